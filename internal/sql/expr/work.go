package expr

import (
	"errors"

	"github.com/ingestd/ingestd/internal/value"
)

// Function calls are metered, so that a statement notices cancellation however few rows it reads. A
// unit of work is about one byte examined. A call is charged before it runs, since it cannot be
// interrupted.

const (
	// workPerCancelCheck is under a millisecond of work.
	workPerCancelCheck = 64 << 10
	// longCall is some tens of milliseconds of work.
	longCall = 16 << 20
)

// ErrLongCall is the error of an Env with RefuseLongCalls.
var ErrLongCall = errors.New("a function call would take too long")

// charge accounts for a call that is about to run. It is small enough to be inlined.
func (env *Env) charge(work int) error {
	env.work += work
	if env.work < workPerCancelCheck {
		return nil
	}
	return env.checkWork()
}

func (env *Env) checkWork() error {
	work := env.work
	env.work = 0
	if env.RefuseLongCalls && work > longCall {
		return ErrLongCall
	}
	if env.Context == nil {
		return nil
	}
	return env.Context.Err()
}

// costing returns o with an estimate of its work from its first two arguments. It is for a function
// whose work can far exceed their size.
func (o overload) costing(work func(x, y value.Value) int) overload {
	build := o.build
	o.build = func(args []*Expr) evalFunc {
		first := *args[0]
		first.eval = func(env *Env) (value.Value, error) {
			x, err := args[0].eval(env)
			env.firstArg = x
			return x, err
		}
		second := *args[1]
		second.eval = func(env *Env) (value.Value, error) {
			x := env.firstArg
			y, err := args[1].eval(env)
			if err != nil || x.IsNull() || y.IsNull() {
				return y, err
			}
			return y, env.charge(work(x, y))
		}
		return build(append([]*Expr{&first, &second}, args[2:]...))
	}
	return o
}

// sizesMultiplied is the work of matching each part of x against each part of y.
func sizesMultiplied(x, y value.Value) int { return len(x.Str()) * len(y.Str()) }

// slow returns o with a check for cancellation before each call. It is for a function that takes
// milliseconds even on short arguments.
func (o overload) slow() overload {
	build := o.build
	o.build = func(args []*Expr) evalFunc {
		eval := build(args)
		return func(env *Env) (value.Value, error) {
			if err := env.charge(workPerCancelCheck); err != nil {
				return null, err
			}
			return eval(env)
		}
	}
	return o
}
