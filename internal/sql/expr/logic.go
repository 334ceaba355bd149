package expr

import (
	"slices"

	"github.com/ingestd/ingestd/internal/sql/syntax"
	"github.com/ingestd/ingestd/internal/value"
)

func negateIf(negate bool, x *Expr) *Expr {
	if !negate {
		return x
	}
	return strict1(syntax.Not, tBool, func(v value.Value) (value.Value, error) { return value.NewBool(!v.Bool()), nil }, x)
}

// NullTest is IS NULL or IS NOT NULL.
func NullTest(op syntax.Op, x *Expr) *Expr { return truthTest(op, x, null, op == syntax.IsNull) }

// truthTest is IS [NOT] NULL, TRUE or FALSE. want is false for IS NOT.
func truthTest(op syntax.Op, x *Expr, against value.Value, want bool) *Expr {
	return lenient(op, tBool, func(env *Env, args []*Expr) (value.Value, error) {
		v, err := args[0].eval(env)
		return value.NewBool((v.Kind() == against.Kind() && v.Bool() == against.Bool()) == want), err
	}, x)
}

// Connect is AND or OR of any number of conditions. It evaluates from the left and stops once the result is known.
func Connect(op syntax.Op, args ...*Expr) *Expr {
	decisive := value.NewBool(op == syntax.Or)
	otherwise := value.NewBool(op != syntax.Or)
	args = slices.DeleteFunc(slices.Clone(args), func(a *Expr) bool { return a.constant && a.val == otherwise })
	switch len(args) {
	case 0:
		return Const(otherwise, tBool)
	case 1:
		return args[0]
	}
	for _, a := range args {
		if a.foldErr != nil {
			break
		}
		if a.constant && a.val == decisive {
			return a
		}
	}
	return lenient(op, tBool, func(env *Env, args []*Expr) (value.Value, error) {
		result := otherwise
		for _, a := range args {
			switch v, err := a.eval(env); {
			case err != nil:
				return null, err
			case v.IsNull():
				result = null
			case v.Bool() == decisive.Bool():
				return v, nil
			}
		}
		return result, nil
	}, args...)
}

func (c compiler) caseExpr(n *syntax.Case) (*Expr, error) {
	if n.Operand == nil {
		return c.arms(n, func(node syntax.Expr) (*Expr, error) { return c.boolean(node, "the argument of WHEN") })
	}
	operand, err := c.compile(n.Operand)
	if err != nil {
		return nil, err
	}
	if operand.unknown() {
		operand = retype(operand, tText)
	}
	return withSubject(operand, func(x *Expr) (*Expr, error) {
		return c.arms(n, func(node syntax.Expr) (*Expr, error) {
			candidate, err := c.compile(node)
			if err != nil {
				return nil, err
			}
			return Binary(syntax.Eq, x, candidate)
		})
	})
}

func (c compiler) arms(n *syntax.Case, condition func(syntax.Expr) (*Expr, error)) (*Expr, error) {
	last := len(n.Whens)
	conditions, results := make([]*Expr, last), make([]*Expr, last+1)
	var err error
	for i, w := range n.Whens {
		if conditions[i], err = condition(w.Condition); err != nil {
			return nil, err
		}
		if results[i], err = c.compile(w.Result); err != nil {
			return nil, err
		}
	}
	results[last] = Const(null, value.Type{})
	if n.Else != nil {
		if results[last], err = c.compile(n.Else); err != nil {
			return nil, err
		}
	}
	if results, err = unify(results); err != nil {
		return nil, err
	}
	return choose(conditions, results[:last], results[last]), nil
}

// choose gives the result of the first condition that holds. It drops the arms
// that constant conditions rule out.
func choose(conditions, results []*Expr, otherwise *Expr) *Expr {
	var arms []*Expr // a condition, its result, and so on
	for i, condition := range conditions {
		if !condition.constant {
			arms = append(arms, condition, results[i])
		} else if condition.val.Bool() {
			otherwise = results[i]
			break
		}
	}
	return lenient(OpCase, otherwise.Type, func(env *Env, args []*Expr) (value.Value, error) {
		last := len(args) - 1
		for i := 0; i < last; i += 2 {
			if holds, err := args[i].Holds(env); err != nil {
				return null, err
			} else if holds {
				return args[i+1].eval(env)
			}
		}
		return args[last].eval(env)
	}, append(arms, otherwise)...)
}

// When returns a value where a condition holds, and elsewhere NULL.
func When(condition, result *Expr) *Expr {
	return choose([]*Expr{condition}, []*Expr{result}, Const(null, result.Type))
}

// Coalesce is the first of its arguments that is not NULL.
func Coalesce(args []*Expr) (*Expr, error) {
	args, err := unify(args)
	if err != nil {
		return nil, err
	}
	if i := slices.IndexFunc(args, func(a *Expr) bool { return a.constant && !a.isNull() }); i >= 0 {
		args = args[:i+1]
	}
	return lenient("coalesce", args[0].Type, func(env *Env, args []*Expr) (value.Value, error) {
		for _, a := range args {
			if v, err := a.eval(env); err != nil || !v.IsNull() {
				return v, err
			}
		}
		return null, nil
	}, args...), nil
}

func nullIf(a, b *Expr) (*Expr, error) {
	// The result has the type that PostgreSQL's = takes on its left.
	t := a.Type
	if compared, ok := comparisonType(a, b); ok && t.Kind != compared.Kind &&
		(a.unknown() || t.Kind == value.Int || t.Kind == value.Decimal || t == tTime) {
		t = compared
	}
	a, err := cast(a, t, implicit)
	if err != nil {
		return nil, err
	}
	return withSubject(a, func(x *Expr) (*Expr, error) {
		equal, err := compare(syntax.Eq, x, b)
		if err != nil {
			return nil, err
		}
		return choose([]*Expr{equal}, []*Expr{Const(null, t)}, x), nil
	})
}
