// Package expr types and evaluates SQL expressions as PostgreSQL 15 does, with text ordered by its bytes.
//
// An expression is a typed tree, which the optimiser can inspect and rewrite. Each node also has the closure
// that evaluates it. A tree is immutable, so goroutines may share it, each with an Env of its own.
// A result may share memory with the row that it came from.
//
// A type of kind Null is PostgreSQL's "unknown": that of a string literal or of
// NULL until its use gives it a type. Its value is a Text or NULL.
package expr

import (
	"errors"
	"slices"

	"github.com/ingestd/ingestd/internal/sql/syntax"
	"github.com/ingestd/ingestd/internal/sqlerr"
	"github.com/ingestd/ingestd/internal/value"
)

type evalFunc = func(*Env) (value.Value, error)

// Expr is a node of an expression.
type Expr struct {
	Type value.Type
	// Op is an operator of package syntax, the name of a function, or one of the constants below.
	Op   syntax.Op
	Args []*Expr

	// def makes the node again for other arguments. It is nil for a leaf.
	def *definition
	// eval fails on an unsent value. passthrough, if set, returns it instead.
	eval, passthrough evalFunc
	slots             []int // the slots that it reads, sorted
	traits            traits
	// size counts the nodes of the tree.
	size     int
	constant bool // val is its value
	val      value.Value
	// label is what a column or a subquery is called, and number is that of a parameter or a subquery.
	label  string
	number int
	param  *value.Type // for a parameter, where its inferred type is recorded
	// pos is a string literal's or a column's offset plus one.
	pos int
	// foldErr is the error from folding a constant subexpression, such as 1/0. It fails the
	// compilation unless a constant condition around it makes that subexpression unreachable.
	foldErr error
}

// The nodes that are neither operators nor functions.
const (
	OpColumn   syntax.Op = "COLUMN"
	OpConst    syntax.Op = "CONST"
	OpParam    syntax.Op = "PARAM"
	OpSubquery syntax.Op = "SUBQUERY"
	OpCast     syntax.Op = "CAST"
	OpCase     syntax.Op = "CASE"
	OpArray    syntax.Op = "ARRAY"
	OpRow      syntax.Op = "ROW"
	// OpIn is a value = ANY (an array), which an IN list is too.
	OpIn syntax.Op = "IN"
	// OpLike has the escape character as a third argument, unless that is the backslash.
	OpLike syntax.Op = "LIKE"

	opQuantified syntax.Op = "QUANTIFIED"
	opOpaque     syntax.Op = "OPAQUE"
	opSubject    syntax.Op = "SUBJECT"
	opLet        syntax.Op = "LET"
)

// traits say what a tree depends on besides its slots. With any of them it is not folded.
type traits uint8

const (
	// stable depends on the parameters or the time zone.
	stable traits = 1 << iota
	// momentary depends on the statement's time, the catalog or the session.
	momentary
	// random can differ between two evaluations for one row, or has an effect.
	random
	hasSubquery
	hasParam
	usesSubject
)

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
	tTexts       = value.ArrayOf(tText)

	intTypes = []value.Type{value.Smallint, tInt, tBigint}
)

// Column returns the expression that reads a slot of the row. Errors call it name.
// Go inlines no call inside the closures of a function that has itself been inlined, so this one must not be.
//
//go:noinline
func Column(slot int, t value.Type, name string) *Expr {
	return &Expr{
		Type:        t,
		Op:          OpColumn,
		slots:       []int{slot},
		label:       name,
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

// Written returns a column as a statement refers to it at an offset.
func (e *Expr) Written(label string, at int) *Expr {
	written := *e
	written.label = label
	written.pos = at + 1
	return &written
}

// Pos returns the offset that Written was given.
func (e *Expr) Pos() int { return max(e.pos-1, 0) }

func unsent(what string) error {
	return sqlerr.New(sqlerr.DataException,
		"%s is needed, but the event does not carry its value: have the source send whole rows (in PostgreSQL, REPLICA IDENTITY FULL), or give the pipeline's column a default", what)
}

// Const returns a constant. A Text with the zero Type takes its type from its
// use, as a string literal does.
func Const(v value.Value, t value.Type) *Expr {
	return &Expr{Type: t, Op: OpConst, constant: true, val: v, eval: func(*Env) (value.Value, error) { return v, nil }}
}

// Bigint returns a constant of that type.
func Bigint(n int64) *Expr { return Const(value.NewInt(n), tBigint) }

// In returns the column of a slot that holds the value of e.
func (e *Expr) In(slot int) *Expr {
	if e.Size() > maxListed {
		return Column(slot, e.Type, "a computed value")
	}
	return Column(slot, e.Type, e.String())
}

// Func returns an expression that the caller computes from the given slots. It
// is never folded or rewritten.
func Func(t value.Type, slots []int, eval func(*Env) (value.Value, error)) *Expr {
	return &Expr{
		Type:        t,
		Op:          opOpaque,
		slots:       slices.Compact(slices.Sorted(slices.Values(slots))),
		traits:      hasSubquery, // which keeps rewrites away from its slots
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

// Subquery returns the expression for a statement's nth subquery, which reads some slots from outside it.
func Subquery(n int, t value.Type, text string, outer []int, isRandom bool, needles []*Expr) *Expr {
	d := &definition{op: OpSubquery, result: t, traits: hasSubquery, slots: outer, number: n, variant: text}
	if isRandom && len(outer) > 0 {
		d.traits |= random
	}
	d.build = func(needles []*Expr) evalFunc {
		return func(env *Env) (value.Value, error) { return env.Subquery(n, needles) }
	}
	return d.apply(needles...)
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

// Volatile reports whether the value depends on the time, the session, a new row identifier or a random number.
func (e *Expr) Volatile() bool { return e.traits&(momentary|random) != 0 }

// Random reports whether two evaluations for one row can differ.
func (e *Expr) Random() bool { return e.traits&random != 0 }

// Stable reports whether the value may depend on the time zone or the parameters.
func (e *Expr) Stable() bool { return e.traits&stable != 0 }

// HasSubquery reports whether it has one.
func (e *Expr) HasSubquery() bool { return e.traits&hasSubquery != 0 }

// HasParam reports whether it reads a parameter.
func (e *Expr) HasParam() bool { return e.traits&hasParam != 0 }

// Fixed reports whether it has one value throughout a statement.
func (e *Expr) Fixed() bool { return len(e.slots) == 0 && e.traits&(random|usesSubject) == 0 }

// Size returns the number of its nodes.
func (e *Expr) Size() int { return max(e.size, 1) }

// Number returns which of the statement's subqueries it is.
func (e *Expr) Number() int { return e.number }

// Slot returns the slot of a bare column.
func (e *Expr) Slot() (int, bool) {
	if e.Op != OpColumn {
		return 0, false
	}
	return e.slots[0], true
}

// Constant returns the value if it is known without an Env.
func (e *Expr) Constant() (value.Value, bool) { return e.val, e.constant }

func (e *Expr) unknown() bool { return e.Type.Kind == value.Null }

func (e *Expr) isNull() bool { return e.constant && e.val.IsNull() }

// A definition is what a node does with its arguments.
type definition struct {
	op     syntax.Op
	result value.Type
	// variant and number tell apart the definitions of one op that differ.
	variant string
	number  int
	// strict says that the result is NULL whenever an argument is.
	strict bool
	traits traits
	// slots are those that it reads itself.
	slots []int
	build func(args []*Expr) evalFunc
}

// maxFolded keeps a short statement from holding on to huge constants.
const maxFolded = 64 << 10

// maxSize is where the count of a tree's nodes stops. Shared subtrees could make it overflow.
const maxSize = 1 << 30

// apply returns the node for some arguments, folded if they are all constant.
func (d *definition) apply(args ...*Expr) *Expr {
	e := &Expr{Type: d.result, Op: d.op, Args: args, def: d, traits: d.traits, slots: slices.Clone(d.slots), number: d.number, size: 1}
	constant := d.traits == 0
	for _, a := range args {
		constant = constant && a.constant
		e.traits |= a.traits
		e.size = min(e.size+a.Size(), maxSize)
		e.slots = append(e.slots, a.slots...)
		if e.foldErr == nil {
			e.foldErr = a.foldErr
		}
	}
	if d.op == opLet {
		e.traits = e.traits&^usesSubject | args[0].traits
	}
	slices.Sort(e.slots)
	e.slots = slices.Compact(e.slots)
	if d.strict && e.foldErr == nil && !e.Random() && slices.ContainsFunc(args, (*Expr).isNull) {
		return Const(null, d.result)
	}
	e.eval = d.build(e.argsToEvaluate())
	if constant {
		return e.fold()
	}
	return e
}

// argsToEvaluate returns the arguments, with those memoised that stay the same while the node's value changes.
func (e *Expr) argsToEvaluate() []*Expr {
	worthKeeping := func(a *Expr) bool { return a.Fixed() && len(a.Args) > 0 }
	if e.Fixed() || !slices.ContainsFunc(e.Args, worthKeeping) {
		return e.Args
	}
	args := slices.Clone(e.Args)
	for i, a := range args {
		if worthKeeping(a) {
			args[i] = memoised(a)
		}
	}
	return args
}

// fold evaluates a node whose arguments are constant.
func (e *Expr) fold() *Expr {
	v, err := e.eval(PlanningEnv())
	switch {
	case errors.Is(err, ErrLongCall):
	case err != nil:
		e.foldErr = err
	case v.Size() <= maxFolded:
		return Const(v, e.Type)
	}
	return e
}

// strict1 returns the node that applies a function to a value that is not NULL.
func strict1(op syntax.Op, result value.Type, f func1, arg *Expr) *Expr {
	build := func(args []*Expr) evalFunc { return apply1(f, args[0].eval) }
	return (&definition{op: op, result: result, strict: true, build: build}).apply(arg)
}

// lenient returns a node that deals with NULL arguments itself.
func lenient(op syntax.Op, result value.Type, eval func(env *Env, args []*Expr) (value.Value, error), args ...*Expr) *Expr {
	return (&definition{op: op, result: result, build: withArgs(eval)}).apply(args...)
}

func withArgs(eval func(*Env, []*Expr) (value.Value, error)) func([]*Expr) evalFunc {
	return func(args []*Expr) evalFunc {
		return func(env *Env) (value.Value, error) { return eval(env, args) }
	}
}
