// Package expr types and evaluates SQL expressions as PostgreSQL 15 does, in
// the time zone UTC and with text ordered by its bytes.
//
// An expression compiles to a tree of closures. It is immutable, so goroutines
// may share it, each with an Env of its own. A result may share memory with
// the row that it came from.
//
// A type of kind Null is PostgreSQL's "unknown": that of a string literal or of
// NULL until its use gives it a type. Its value is a Text or NULL.
package expr

import (
	"context"
	"errors"
	"io"
	"slices"

	"github.com/ingestd/ingestd/internal/sqlerr"
	"github.com/ingestd/ingestd/internal/value"
)

// Env is what an expression is evaluated against.
type Env struct {
	Row, Params []value.Value
	// Now is the statement's time, in microseconds since 1970.
	Now       int64
	NextRowID func() int64
	Random    io.Reader
	// Subquery computes the statement's nth subquery for the current row.
	Subquery func(n int) (value.Value, error)
	// Context, unless nil, cancels the evaluation.
	Context context.Context
	// RefuseLongCalls fails a long call that cannot be cancelled with ErrLongCall, before it starts.
	RefuseLongCalls bool

	// work is what has been charged since the last check for cancellation.
	work int
	// subject is the operand that BETWEEN, IN, CASE or NULLIF is comparing.
	subject value.Value
}

type evalFunc = func(*Env) (value.Value, error)

// Expr is a compiled expression.
type Expr struct {
	Type value.Type

	// eval fails on an unsent value. passthrough, if set, returns it instead.
	eval, passthrough evalFunc
	slots             []int // the slots that it reads, sorted
	volatile          bool
	bare              bool // it is a plain column reference
	constant          bool // val is its value
	val               value.Value
	param             *value.Type // for a parameter, where its inferred type is recorded
	// pos is a string literal's offset plus one.
	pos int
	// foldErr is the error from folding a constant subexpression, such as 1/0. It fails the
	// compilation unless a constant condition around it makes that subexpression unreachable.
	foldErr error
}

var (
	null value.Value

	tBool        = value.Type{Kind: value.Bool}
	tInt         = value.Integer
	tBigint      = value.Bigint
	tReal        = value.Type{Kind: value.Real}
	tDouble      = value.Type{Kind: value.Double}
	tDecimal     = value.Type{Kind: value.Decimal}
	tText        = value.Type{Kind: value.Text}
	tBytes       = value.Type{Kind: value.Bytes}
	tUUID        = value.Type{Kind: value.UUID}
	tDate        = value.Type{Kind: value.Date}
	tTime        = value.Type{Kind: value.Time}
	tTimestamp   = value.Type{Kind: value.Timestamp}
	tTimestampTZ = value.Type{Kind: value.TimestampTZ}
	tJSON        = value.Type{Kind: value.JSON}
	tInterval    = value.Type{Kind: value.Interval}

	intTypes = []value.Type{value.Smallint, tInt, tBigint}
)

// Column returns the expression that reads a slot of the row. Errors call it name.
func Column(slot int, t value.Type, name string) *Expr {
	return &Expr{
		Type:        t,
		slots:       []int{slot},
		bare:        true,
		passthrough: func(env *Env) (value.Value, error) { return env.Row[slot], nil },
		eval: func(env *Env) (value.Value, error) {
			v := env.Row[slot]
			if v.Unsent() {
				return null, unsent(`column "` + name + `"`)
			}
			return v, nil
		},
	}
}

func unsent(what string) error {
	return sqlerr.New(sqlerr.DataException,
		"%s is needed, but the event does not carry its value: have the source send whole rows (in PostgreSQL, REPLICA IDENTITY FULL), or give the pipeline's column a default", what)
}

// Const returns a constant. A Text with the zero Type takes its type from its
// use, as a string literal does.
func Const(v value.Value, t value.Type) *Expr {
	return &Expr{Type: t, constant: true, val: v, eval: func(*Env) (value.Value, error) { return v, nil }}
}

// Func returns an expression that the caller computes from the given slots. It
// is never folded.
func Func(t value.Type, slots []int, eval func(*Env) (value.Value, error)) *Expr {
	return &Expr{
		Type:        t,
		slots:       slices.Compact(slices.Sorted(slices.Values(slots))),
		passthrough: eval,
		eval: func(env *Env) (value.Value, error) {
			v, err := eval(env)
			if v.Unsent() {
				return null, unsent("a column")
			}
			return v, err
		},
	}
}

// Eval returns the expression's value. A bare column, and Assign of one, may
// return a value that is Absent or Unavailable.
func (e *Expr) Eval(env *Env) (value.Value, error) {
	if e.passthrough != nil {
		return e.passthrough(env)
	}
	return e.eval(env)
}

// EvalStrict is Eval for a caller that computes on the value, as a look-up or a sort
// does: a value that is Absent or Unavailable is an error.
func (e *Expr) EvalStrict(env *Env) (value.Value, error) { return e.eval(env) }

// Holds reports whether a condition is true, as opposed to false or NULL.
func (e *Expr) Holds(env *Env) (bool, error) {
	v, err := e.eval(env)
	return err == nil && v.Bool(), err
}

// Slots lists the slots that the expression reads, in rising order. The caller
// must not change the list.
func (e *Expr) Slots() []int { return slices.Clip(e.slots) }

// Volatile reports whether the value depends on the time, a new row identifier or a random number.
func (e *Expr) Volatile() bool { return e.volatile }

// Slot returns the slot of a bare column.
func (e *Expr) Slot() (int, bool) {
	if !e.bare {
		return 0, false
	}
	return e.slots[0], true
}

// Constant returns the value if it is known without an Env.
func (e *Expr) Constant() (value.Value, bool) { return e.val, e.constant }

func (e *Expr) unknown() bool { return e.Type.Kind == value.Null }

func (e *Expr) isNull() bool { return e.constant && e.val.IsNull() }

// maxFolded keeps a short statement from holding on to huge constants.
const maxFolded = 64 << 10

// derive returns the expression that eval computes from args alone, folded if
// they are all constant.
func derive(t value.Type, eval evalFunc, args ...*Expr) *Expr {
	e := &Expr{Type: t, eval: eval}
	constant := true
	for _, a := range args {
		constant = constant && a.constant
		e.volatile = e.volatile || a.volatile
		e.slots = append(e.slots, a.slots...)
		if e.foldErr == nil {
			e.foldErr = a.foldErr
		}
	}
	slices.Sort(e.slots)
	e.slots = slices.Compact(e.slots)
	if constant {
		var v value.Value
		v, e.foldErr = eval(foldingEnv())
		if errors.Is(e.foldErr, ErrLongCall) {
			e.foldErr = nil
			return e
		}
		if e.foldErr == nil && v.Size() <= maxFolded {
			return Const(v, t)
		}
	}
	return e
}

// deriveStrict is derive for an eval that is NULL whenever an argument is.
func deriveStrict(t value.Type, eval evalFunc, args ...*Expr) *Expr {
	e := derive(t, eval, args...)
	if e.foldErr == nil && slices.ContainsFunc(args, (*Expr).isNull) {
		return Const(null, t)
	}
	return e
}

// The functions behind operators and calls. They never see a NULL.
type (
	func1 = func(a value.Value) (value.Value, error)
	func2 = func(a, b value.Value) (value.Value, error)
	func3 = func(a, b, c value.Value) (value.Value, error)
)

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
