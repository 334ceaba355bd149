package expr

import (
	"cmp"
	"slices"
	"strconv"
	"strings"

	"github.com/ingestd/ingestd/internal/sql/syntax"
	"github.com/ingestd/ingestd/internal/value"
)

// Comparable casts both sides as a = b does, so that value.Compare and the key
// encoding apply to them. A side whose values need no change comes back as it is.
func Comparable(a, b *Expr) (*Expr, *Expr, error) {
	a, b, err := align(syntax.Eq, a, b)
	if err == nil {
		err = cmp.Or(a.foldErr, b.foldErr)
	}
	if err != nil {
		return nil, nil, err
	}
	return a, b, nil
}

// align casts both operands to the type that they are compared as.
func align(op syntax.Op, a, b *Expr) (*Expr, *Expr, error) {
	t, ok := comparisonType(a, b)
	if !ok {
		return nil, nil, undefined(string(op), a.Type, b.Type)
	}
	a, err := comparableAs(a, t)
	if err != nil {
		return nil, nil, err
	}
	b, err = comparableAs(b, t)
	return a, b, err
}

func comparisonType(a, b *Expr) (value.Type, bool) {
	s, t := unbounded(a.Type), unbounded(b.Type)
	switch {
	case a.unknown() && b.unknown():
		return tText, true
	case a.unknown():
		return t, true
	case b.unknown() || s.Kind == t.Kind:
		return s, true
	case s == tReal && isNumber(t), t == tReal && isNumber(s):
		return tDouble, true
	case s == tTimestamp && t == tTimestampTZ, s == tTimestampTZ && t == tTimestamp:
		// In UTC either cast is exact. Leaving the column uncast lets an index be used.
		if b.bare && !a.bare {
			return t, true
		}
		return s, true
	case castContext(s, t) == implicit:
		return t, true
	}
	return s, castContext(t, s) == implicit
}

func comparableAs(e *Expr, t value.Type) (*Expr, error) {
	var err error
	if e.Type.Kind != t.Kind {
		if e, err = cast(e, t, assignment); err != nil {
			return nil, err
		}
	}
	if t == tJSON {
		return deriveStrict(t, apply1(CanonicalJSON, e.eval), e), nil
	}
	return e, nil
}

// outcomes has a bit for each of less, equal and greater that makes a comparison true.
var outcomes = map[syntax.Op]uint8{
	syntax.Lt: 0b001, syntax.Eq: 0b010, syntax.Gt: 0b100, syntax.Le: 0b011, syntax.Ne: 0b101, syntax.Ge: 0b110,
}

// ordering prepares a and b for comparison, and returns the function that orders their values.
func ordering(op syntax.Op, a, b *Expr) (x, y *Expr, order func(x, y value.Value) int, err error) {
	switch {
	// Casting these integers would allocate their digits for every row.
	case a.Type.Kind == value.Int && b.Type.Kind == value.Decimal && !a.constant:
		return a, b, orderIntAndDecimal, nil
	case a.Type.Kind == value.Decimal && b.Type.Kind == value.Int && !b.constant:
		return a, b, func(x, y value.Value) int { return -orderIntAndDecimal(y, x) }, nil
	}
	if a, b, err = align(op, a, b); err != nil {
		return nil, nil, nil, err
	}
	switch a.Type.Kind {
	case value.Bool, value.Int, value.Date, value.Time, value.Timestamp, value.TimestampTZ:
		return a, b, func(x, y value.Value) int { return cmp.Compare(x.Int(), y.Int()) }, nil
	}
	return a, b, value.Compare, nil
}

func orderIntAndDecimal(n, d value.Value) int {
	whole, fraction, _ := strings.Cut(d.Str(), ".")
	m, err := strconv.ParseInt(whole, 10, 64)
	if err != nil || m == n.Int() && strings.Trim(fraction, "0") != "" {
		// d lies beyond n, as seen from zero.
		return -signOf(d)
	}
	return cmp.Compare(n.Int(), m)
}

func compare(op syntax.Op, a, b *Expr) (*Expr, error) {
	a, b, order, err := ordering(op, a, b)
	if err != nil {
		return nil, err
	}
	wanted := outcomes[op]
	left := a.eval
	right := b.eval
	return deriveStrict(tBool, func(env *Env) (value.Value, error) {
		x, err := left(env)
		if err != nil {
			return null, err
		}
		y, err := right(env)
		if err != nil || x.IsNull() || y.IsNull() {
			return null, err
		}
		if err := env.charge(x.Size() + y.Size()); err != nil {
			return null, err
		}
		return value.NewBool(wanted>>(order(x, y)+1)&1 != 0), nil
	}, a, b), nil
}

func distinct(a, b *Expr, want bool) (*Expr, error) {
	a, b, order, err := ordering(syntax.Eq, a, b)
	if err != nil {
		return nil, err
	}
	return derive(tBool, func(env *Env) (value.Value, error) {
		x, err := a.eval(env)
		if err != nil {
			return null, err
		}
		y, err := b.eval(env)
		if err != nil {
			return null, err
		}
		if err := env.charge(x.Size() + y.Size()); err != nil {
			return null, err
		}
		differ := x.IsNull() != y.IsNull() || !x.IsNull() && order(x, y) != 0
		return value.NewBool(differ == want), nil
	}, a, b), nil
}

// withSubject compiles a body that uses x several times, but evaluates x once. Otherwise nesting
// would double the work at every level.
func withSubject(x *Expr, compile func(subject *Expr) (*Expr, error)) (*Expr, error) {
	if x.constant || x.bare {
		return compile(x)
	}
	body, err := compile(&Expr{Type: x.Type, eval: func(env *Env) (value.Value, error) { return env.subject, nil }})
	if err != nil || body.constant && x.foldErr == nil {
		return body, err
	}
	return derive(body.Type, func(env *Env) (value.Value, error) {
		v, err := x.eval(env)
		if err != nil {
			return null, err
		}
		outer := env.subject
		env.subject = v
		v, err = body.eval(env)
		env.subject = outer
		return v, err
	}, x, body), nil
}

func (c compiler) between(n *syntax.Between) (*Expr, error) {
	args, err := c.all(n.X, n.Low, n.High)
	if err != nil {
		return nil, err
	}
	return withSubject(args[0], func(x *Expr) (*Expr, error) {
		low, err := compare(syntax.Ge, x, args[1])
		if err != nil {
			return nil, err
		}
		high, err := compare(syntax.Le, x, args[2])
		if err != nil {
			return nil, err
		}
		return negateIf(n.Not, connect(syntax.And, low, high)), nil
	})
}

func (c compiler) in(n *syntax.In) (*Expr, error) {
	args, err := c.all(append([]syntax.Expr{n.X}, n.List...)...)
	if err != nil {
		return nil, err
	}
	return withSubject(args[0], func(x *Expr) (*Expr, error) {
		tests, items, err := searchFixed(x, args[1:])
		if err != nil {
			return nil, err
		}
		for _, item := range items {
			equal, err := compare(syntax.Eq, x, item)
			if err != nil {
				return nil, err
			}
			tests = append(tests, equal)
		}
		return negateIf(n.Not, connect(syntax.Or, tests...)), nil
	})
}

// searchFixed optimises the items of an IN list that read no column. As in PostgreSQL, two or more
// of them are cast to a type in common with x, if there is one. It returns a binary search over
// them if they are all constant, and the items that must still be compared one by one.
func searchFixed(x *Expr, items []*Expr) (search, rest []*Expr, err error) {
	var fixed, varying []*Expr
	for _, item := range items {
		if len(item.slots) == 0 {
			fixed = append(fixed, item)
		} else {
			varying = append(varying, item)
		}
	}
	all := append(slices.Clip(fixed), x)
	t, mismatch := commonType(all)
	usable := mismatch == nil && !slices.ContainsFunc(all, func(e *Expr) bool { return castContext(e.Type, t) != implicit })
	if len(fixed) < 2 || !usable {
		return nil, items, nil
	}
	for i, e := range all {
		if all[i], err = comparableAs(e, t); err != nil {
			return nil, nil, err
		}
	}
	x = all[len(fixed)]
	all = all[:len(fixed)]
	if slices.ContainsFunc(all, func(e *Expr) bool { return !e.constant }) {
		// A failing constant is an error even after an item that matches.
		slices.SortStableFunc(all, func(a, b *Expr) int { return cmp.Compare(oneIf(b.foldErr != nil), oneIf(a.foldErr != nil)) })
		return nil, append(all, varying...), nil
	}
	sorted := make([]value.Value, len(all))
	for i, e := range all {
		sorted[i] = e.val
	}
	slices.SortFunc(sorted, value.Compare)
	missing := value.NewBool(false)
	if sorted[len(sorted)-1].IsNull() {
		missing = null
	}
	find := func(v value.Value) (value.Value, error) {
		if _, found := slices.BinarySearchFunc(sorted, v, value.Compare); found {
			return value.NewBool(true), nil
		}
		return missing, nil
	}
	return []*Expr{deriveStrict(tBool, apply1(find, x.eval), x)}, varying, nil
}

func oneIf(b bool) int64 { return value.NewBool(b).Int() }

// extreme is GREATEST for the sign 1 and LEAST for -1. It skips NULLs.
func extreme(args []*Expr, sign int) (*Expr, error) {
	args, err := unify(args)
	if err != nil {
		return nil, err
	}
	return derive(args[0].Type, func(env *Env) (value.Value, error) {
		best := null
		for _, a := range args {
			v, err := a.eval(env)
			if err != nil {
				return null, err
			}
			if replaces(v, best, sign) {
				best = v
			}
		}
		return best, nil
	}, args...), nil
}

func replaces(v, best value.Value, sign int) bool {
	return !v.IsNull() && (best.IsNull() || value.Compare(v, best) == sign)
}
