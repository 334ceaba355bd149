package expr

import "github.com/ingestd/ingestd/internal/value"

// The functions behind operators and calls. They never see a NULL.
type (
	func1 = func(a value.Value) (value.Value, error)
	func2 = func(a, b value.Value) (value.Value, error)
	func3 = func(a, b, c value.Value) (value.Value, error)
)

//go:noinline
func apply1(f func1, a evalFunc) evalFunc {
	return func(env *Env) (value.Value, error) {
		x, err := a(env)
		if err != nil || x.IsNull() {
			return null, err
		}
		if err := env.charge(x.Size()); err != nil {
			return null, err
		}
		return f(x)
	}
}

func apply2(f func2, a, b evalFunc) evalFunc {
	return func(env *Env) (value.Value, error) {
		x, err := a(env)
		if err != nil {
			return null, err
		}
		y, err := b(env)
		if err != nil || x.IsNull() || y.IsNull() {
			return null, err
		}
		if err := env.charge(x.Size() + y.Size()); err != nil {
			return null, err
		}
		return f(x, y)
	}
}

func apply3(f func3, a, b, c evalFunc) evalFunc {
	return func(env *Env) (value.Value, error) {
		x, err := a(env)
		if err != nil {
			return null, err
		}
		y, err := b(env)
		if err != nil {
			return null, err
		}
		z, err := c(env)
		if err != nil || x.IsNull() || y.IsNull() || z.IsNull() {
			return null, err
		}
		if err := env.charge(x.Size() + y.Size() + z.Size()); err != nil {
			return null, err
		}
		return f(x, y, z)
	}
}

// evalAll appends the values of args to dst.
func evalAll(dst []value.Value, args []*Expr, env *Env) ([]value.Value, error) {
	for _, a := range args {
		v, err := a.eval(env)
		if err != nil {
			return nil, err
		}
		dst = append(dst, v)
	}
	return dst, nil
}
