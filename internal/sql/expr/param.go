package expr

import "github.com/ingestd/ingestd/internal/value"

// Param returns the expression that reads Env.Params[n]. If *t is unknown, the first cast of the
// expression infers it, and the expression must not be evaluated.
func Param(n int, t *value.Type) *Expr {
	return &Expr{Type: *t, Op: OpParam, number: n, traits: stable | hasParam, param: t, eval: func(env *Env) (value.Value, error) { return env.Params[n], nil }}
}

// inferParam records the type of a parameter that has none yet.
func (e *Expr) inferParam(to value.Type) {
	if e.param != nil && e.param.Kind == value.Null {
		*e.param = unbounded(to)
	}
}
