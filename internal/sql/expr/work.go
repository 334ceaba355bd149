package expr

import (
	"context"
	"errors"
	"slices"

	"github.com/ingestd/ingestd/internal/value"
)

// Function calls are metered, so that a statement notices cancellation however few rows it reads. A
// unit of work is about one byte examined. Most calls take time in proportion to their arguments, and
// are charged before they run. The others, such as pattern matches, charge as they go.

const (
	// workPerCancelCheck is about a millisecond of work, or less.
	workPerCancelCheck = 64 << 10
	// longCall is the work of a call that holds up its goroutine for as long as a client's write may.
	longCall = 16 << 20
)

// ErrLongCall is the error of an Env with RefuseLongCalls.
var ErrLongCall = errors.New("a function call would take too long")

// charge accounts for work that cannot be interrupted, and is about to be done. It is small enough to be inlined.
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

// foldBudget is the context of constant folding. Planning cannot be cancelled, so a slow constant is left for the run.
type foldBudget struct {
	context.Context
	checks int
}

func (b *foldBudget) Err() error {
	b.checks++
	if b.checks > longCall/workPerCancelCheck {
		return ErrLongCall
	}
	return nil
}

// PlanningEnv returns an environment that allows only so much work in all.
func PlanningEnv() *Env {
	return &Env{Context: &foldBudget{Context: context.Background()}, RefuseLongCalls: true}
}

// meteredArgs is an array, so that a call allocates nothing.
type meteredArgs [4]value.Value

type meteredFunc = func(*Env, meteredArgs) (value.Value, error)

// defMetered defines a function whose work can far exceed the size of its arguments. It must charge env for that.
func defMetered(names string, params []value.Type, result value.Type, f meteredFunc) overload {
	return overload{names: names, params: params, result: result, build: buildMetered(f, false)}
}

// defWithNulls is defMetered for a function that is given NULLs too.
func defWithNulls(names string, params []value.Type, result value.Type, f meteredFunc) overload {
	return overload{names: names, params: params, result: result, takesNulls: true, build: buildMetered(f, true)}
}

func buildMetered(f meteredFunc, takesNulls bool) func([]*Expr) evalFunc {
	return func(args []*Expr) evalFunc {
		return func(env *Env) (value.Value, error) {
			var array meteredArgs
			values, err := evalAll(array[:0], args, env)
			if err != nil || !takesNulls && slices.ContainsFunc(values, value.Value.IsNull) {
				return null, err
			}
			if err := env.chargeFor(values); err != nil {
				return null, err
			}
			return f(env, array)
		}
	}
}

func (env *Env) chargeFor(args []value.Value) error {
	size := 0
	for _, v := range args {
		size += v.Size()
	}
	return env.charge(size)
}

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
