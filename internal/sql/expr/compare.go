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
	case b.unknown():
		return s, true
	case s.Kind == t.Kind && s.Elem == t.Elem:
		return s, sameKinds(s, t)
	case s == tReal && isNumber(t), t == tReal && isNumber(s):
		return tDouble, true
	case castContext(s, t) == implicit:
		return t, true
	}
	return s, castContext(t, s) == implicit
}

const opCanonical syntax.Op = "canonical"

func comparableAs(e *Expr, t value.Type) (*Expr, error) {
	var err error
	if e.Type.Kind != t.Kind || e.Type.Elem != t.Elem {
		if e, err = cast(e, t, assignment); err != nil {
			return nil, err
		}
	}
	if t.Kind == value.JSON && e.Op != opCanonical {
		return strict1(opCanonical, t, CanonicalJSON, e), nil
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
	case value.JSON:
		if op != syntax.Eq && op != syntax.Ne { // for which their canonical texts will do
			return a, b, Compare, nil
		}
	case value.Array, value.Record:
		return a, b, Compare, nil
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
	build := func(args []*Expr) evalFunc {
		left, right := args[0].eval, args[1].eval
		return func(env *Env) (value.Value, error) {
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
		}
	}
	return (&definition{op: op, result: tBool, strict: true, build: build}).apply(a, b), nil
}

func distinct(op syntax.Op, a, b *Expr) (*Expr, error) {
	a, b, order, err := ordering(syntax.Eq, a, b)
	if err != nil {
		return nil, err
	}
	return lenient(op, tBool, func(env *Env, args []*Expr) (value.Value, error) {
		x, err := args[0].eval(env)
		if err != nil {
			return null, err
		}
		y, err := args[1].eval(env)
		if err != nil {
			return null, err
		}
		if err := env.charge(x.Size() + y.Size()); err != nil {
			return null, err
		}
		differ := x.IsNull() != y.IsNull() || !x.IsNull() && order(x, y) != 0
		return value.NewBool(differ == (op == syntax.IsDistinct)), nil
	}, a, b), nil
}

// maxRepeated is the size up to which a tree is simply repeated wherever it is used. The optimiser can then see what is compared.
const maxRepeated = 16

// withSubject compiles a body that uses x several times, but evaluates a large x once. Otherwise nesting
// would double the work at every level.
func withSubject(x *Expr, compile func(subject *Expr) (*Expr, error)) (*Expr, error) {
	if x.Size() <= maxRepeated && x.traits&(random|hasSubquery) == 0 && x.foldErr == nil {
		return compile(x)
	}
	subject := &Expr{Type: x.Type, Op: opSubject, traits: usesSubject, eval: func(env *Env) (value.Value, error) { return env.subject, nil }}
	if x.Op == OpRow {
		subject = spread(subject)
	}
	body, err := compile(subject)
	if err != nil || body.constant && x.foldErr == nil {
		return body, err
	}
	return lenient(opLet, body.Type, func(env *Env, args []*Expr) (value.Value, error) {
		v, err := args[0].eval(env)
		if err != nil {
			return null, err
		}
		outer := env.subject
		env.subject = v
		v, err = args[1].eval(env)
		env.subject = outer
		return v, err
	}, x, body), nil
}

// spread returns the row constructor of a record's fields.
func spread(record *Expr) *Expr {
	fields := make([]*Expr, len(record.Type.Fields()))
	for at := range fields {
		fields[at] = Field(record, at)
	}
	return Row(nil, fields)
}

func (c compiler) between(n *syntax.Between) (*Expr, error) {
	args, err := c.all(n.X, n.Low, n.High)
	if err != nil {
		return nil, err
	}
	return withSubject(args[0], func(x *Expr) (*Expr, error) {
		low, err := Binary(syntax.Ge, x, args[1])
		if err != nil {
			return nil, err
		}
		high, err := Binary(syntax.Le, x, args[2])
		if err != nil {
			return nil, err
		}
		return negateIf(n.Not, Connect(syntax.And, low, high)), nil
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
			equal, err := Binary(syntax.Eq, x, item)
			if err != nil {
				return nil, err
			}
			tests = append(tests, equal)
		}
		return negateIf(n.Not, Connect(syntax.Or, tests...)), nil
	})
}

// searchFixed makes one search of the items of an IN list that read no column. As in PostgreSQL, two or more
// of them are cast to a type in common with x, if there is one. It also returns the items that must still be compared one by one.
func searchFixed(x *Expr, items []*Expr) (search, rest []*Expr, err error) {
	var fixed []*Expr
	for _, item := range items {
		if len(item.slots) == 0 {
			fixed = append(fixed, item)
		} else {
			rest = append(rest, item)
		}
	}
	all := append(slices.Clip(fixed), x)
	t, mismatch := commonType(all)
	usable := mismatch == nil && !slices.ContainsFunc(all, func(e *Expr) bool { return castContext(e.Type, t) != implicit })
	if len(fixed) < 2 || !usable || t.Kind == value.Array || t.Kind == value.Record {
		return nil, items, nil
	}
	if fixed, err = castAll(fixed, unbounded(t)); err != nil {
		return nil, nil, err
	}
	if x.Type.Kind != t.Kind {
		if x, err = cast(x, t, implicit); err != nil {
			return nil, nil, err
		}
	}
	found, err := member(x, arrayOf(value.ArrayOf(unbounded(t)), fixed))
	return []*Expr{found}, rest, err
}

func oneIf(b bool) int64 { return value.NewBool(b).Int() }

// extreme is GREATEST for the sign 1 and LEAST for -1. It skips NULLs.
func extreme(name syntax.Op, args []*Expr, sign int) (*Expr, error) {
	args, err := unify(args)
	if err != nil {
		return nil, err
	}
	return lenient(name, args[0].Type, func(env *Env, args []*Expr) (value.Value, error) {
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
	return !v.IsNull() && (best.IsNull() || Compare(v, best) == sign)
}
