package expr

import (
	"slices"

	"github.com/ingestd/ingestd/internal/sql/syntax"
	"github.com/ingestd/ingestd/internal/sqlerr"
	"github.com/ingestd/ingestd/internal/value"
)

// IsAggregate reports whether name, in lower case, is an aggregate function's.
func IsAggregate(name string) bool {
	switch name {
	case "count", "sum", "avg", "min", "max", "bool_and", "every", "bool_or", "string_agg":
		return true
	}
	return false
}

// Aggregate is a compiled call of an aggregate function.
type Aggregate struct {
	Type value.Type
	// Collects says that an accumulator grows with each row.
	Collects bool

	// inputs are the arguments and then the sort keys. count(*) counts a constant.
	inputs   []*Expr
	filter   *Expr
	order    []syntax.Order
	distinct bool
	newFold  func() fold
	all      *Expr // depends on every expression of the call, for Slots
}

// Accumulator computes an aggregate over one group.
type Accumulator interface {
	// Add consumes the current row. It retains none of the row's memory. Under DISTINCT
	// it asks isNew whether the group has yet to meet the row's arguments, which it gives as a key.
	Add(env *Env, isNew func(arguments []byte) (bool, error)) error
	// Result is the aggregate of the rows so far.
	Result() (value.Value, error)
	// Bytes estimates the memory that the accumulator holds.
	Bytes() int
}

// NewAggregate compiles a call whose arguments are in the scope of single rows.
func NewAggregate(call *syntax.Call, scope Scope) (*Aggregate, error) {
	a, err := compiler{scope}.aggregate(call)
	return a, locate(err, call)
}

func (c compiler) aggregate(call *syntax.Call) (*Aggregate, error) {
	args, err := c.all(call.Args...)
	if err != nil {
		return nil, err
	}
	a := &Aggregate{order: call.OrderBy, distinct: call.Distinct, filter: Const(value.NewBool(true), tBool)}
	if call.Name == "count" && len(args) == 0 {
		if !call.Star {
			return nil, sqlerr.New(sqlerr.WrongObjectType, "count needs an argument: write count(*) to count rows")
		}
		args = []*Expr{a.filter}
	}
	o, args, err := resolve(call.Name, aggregateOverloads(call.Name, args), args)
	if err != nil {
		return nil, err
	}
	a.Type = o.result
	a.inputs = args
	a.newFold = foldFor(call.Name, o.params[0], o.result)
	for _, o := range call.OrderBy {
		if call.Distinct && syntax.Format(o.Expr) != syntax.Format(call.Args[0]) {
			return nil, sqlerr.At(o.Expr.Pos(), sqlerr.InvalidReference,
				"an aggregate with DISTINCT can be ordered only by its argument")
		}
		key, err := c.compile(o.Expr)
		if err != nil {
			return nil, err
		}
		a.inputs = append(a.inputs, key)
	}
	// PostgreSQL finds distinct values by sorting them, and that order is visible in string_agg.
	if call.Distinct && call.Name == "string_agg" && a.order == nil {
		a.order = []syntax.Order{{}}
		a.inputs = append(a.inputs, args[0])
	}
	a.Collects = call.Name == "string_agg" || len(a.order) > 0
	if call.Filter != nil {
		if a.filter, err = c.boolean(call.Filter, "the argument of FILTER"); err != nil {
			return nil, err
		}
	}
	if a.all, err = finish(derive(tBool, a.filter.eval, append(slices.Clip(a.inputs), a.filter)...), nil); err != nil {
		return nil, err
	}
	return a, nil
}

// aggregateOverloads returns the signatures of an aggregate function. They have no implementation;
// foldFor supplies it.
func aggregateOverloads(name string, args []*Expr) []overload {
	of := func(param, result value.Type) overload { return overload{params: []value.Type{param}, result: result} }
	switch name {
	case "sum":
		return []overload{
			of(value.Smallint, tBigint), of(tInt, tBigint), of(tBigint, tDecimal), of(tDecimal, tDecimal),
			of(tReal, tReal), of(tDouble, tDouble), of(tInterval, tInterval),
		}
	case "avg":
		return []overload{
			of(value.Smallint, tDecimal), of(tInt, tDecimal), of(tBigint, tDecimal), of(tDecimal, tDecimal),
			of(tDouble, tDouble), of(tInterval, tInterval),
		}
	case "bool_and", "every", "bool_or":
		return []overload{of(tBool, tBool)}
	case "string_agg":
		return []overload{{params: []value.Type{tText, tText}, result: tText}, {params: []value.Type{tBytes, tBytes}, result: tBytes}}
	}
	t := tText
	if len(args) == 1 && !args[0].unknown() {
		t = unbounded(args[0].Type)
	}
	switch {
	case name == "count":
		return []overload{of(t, tBigint)}
	case (name == "min" || name == "max") && t != tBool && t != tJSON:
		return []overload{of(t, t)}
	}
	return nil
}

// Slots lists the slots that the call reads, in rising order.
func (a *Aggregate) Slots() []int { return a.all.Slots() }

// New returns an accumulator that has seen no rows.
func (a *Aggregate) New() Accumulator {
	return &accumulator{Aggregate: a, fold: a.newFold(), row: make([]value.Value, 0, len(a.inputs))}
}

type accumulator struct {
	*Aggregate
	fold fold
	row  []value.Value
	key  []byte
	// held are the rows that wait to be sorted.
	held [][]value.Value
	size int
}

// Estimates of the memory of an accumulator, and of an entry of a list.
const (
	accumulatorBytes = 224
	entryBytes       = 40
)

func (a *accumulator) Add(env *Env, isNew func([]byte) (bool, error)) error {
	if holds, err := a.filter.Holds(env); !holds {
		return err
	}
	row, err := evalAll(a.row, a.inputs, env)
	if err != nil || row[0].IsNull() {
		return err
	}
	defer clear(row)
	if a.distinct {
		if err := a.setKey(row[:len(row)-len(a.order)]); err != nil {
			return err
		}
		if first, err := isNew(a.key); !first || err != nil {
			return err
		}
	}
	if a.order == nil {
		return a.fold.add(row)
	}
	kept := make([]value.Value, len(row))
	for i, v := range row {
		kept[i] = v.Clone()
		a.size += v.Size()
	}
	a.held = append(a.held, kept)
	a.size += entryBytes
	return nil
}

// setKey encodes arguments so that equal ones are the same bytes.
func (a *accumulator) setKey(args []value.Value) error {
	a.key = a.key[:0]
	for _, v := range args {
		if v.Kind() == value.JSON {
			var err error
			if v, err = CanonicalJSON(v); err != nil {
				return err
			}
		}
		a.key = value.AppendKey(a.key, v)
	}
	return nil
}

func (a *accumulator) Result() (value.Value, error) {
	if a.order == nil {
		return a.fold.result()
	}
	slices.SortStableFunc(a.held, a.compareRows)
	f := a.newFold()
	for _, row := range a.held {
		if err := f.add(row); err != nil {
			return null, err
		}
	}
	return f.result()
}

func (a *accumulator) compareRows(x, y []value.Value) int {
	first := len(x) - len(a.order)
	for i, o := range a.order {
		u, v := x[first+i], y[first+i]
		reversed := o.Desc
		if u.IsNull() || v.IsNull() {
			reversed = o.NullsFirst
		}
		if reversed {
			u, v = v, u
		}
		if order := value.Compare(u, v); order != 0 {
			return order
		}
	}
	return 0
}

func (a *accumulator) Bytes() int { return accumulatorBytes + a.size + cap(a.key) + a.fold.bytes() }
