package expr

import (
	"slices"

	"github.com/ingestd/ingestd/internal/sql/syntax"
	"github.com/ingestd/ingestd/internal/sqlerr"
	"github.com/ingestd/ingestd/internal/value"
)

// RowsFunc computes the rows of a set-returning function, none of whose arguments is NULL. A row is valid only while it is yielded.
type RowsFunc func(env *Env, args []value.Value, yield func(row []value.Value) error) error

// TableCall is a call of a set-returning function.
type TableCall struct {
	Name string
	Args []*Expr
	// Columns has one with no name if the function returns plain values.
	Columns []value.Field

	rows       RowsFunc
	takesNulls bool
}

// A tableFunction binds a call. defined are the columns that the query gives the function, or nil.
type tableFunction func(name string, args []*Expr, defined []value.Field) (*TableCall, error)

var tableFunctions = merged(seriesFunctions(), arrayTableFunctions(), regexpTableFunctions(), jsonTableFunctions())

// tableOverload is a signature of a set-returning function.
type tableOverload struct {
	params  []value.Type
	columns []value.Field
	rows    RowsFunc
}

// returning returns the signature of a function that yields plain values.
func returning(result value.Type, rows RowsFunc, params ...value.Type) tableOverload {
	return tableOverload{params, []value.Field{{Type: result}}, rows}
}

// overloaded returns the function that has some signatures.
func overloaded(all ...tableOverload) tableFunction {
	overloads := make([]overload, len(all))
	for i := range all {
		overloads[i] = overload{params: all[i].params, table: &all[i]}
	}
	return func(name string, args []*Expr, _ []value.Field) (*TableCall, error) {
		o, args, err := resolve(name, overloads, args)
		if err != nil {
			return nil, err
		}
		return &TableCall{Name: name, Args: args, Columns: o.table.columns, rows: o.table.rows}, nil
	}
}

// takingNulls returns f for a function that is given NULLs too.
func (f tableFunction) takingNulls() tableFunction {
	return func(name string, args []*Expr, defined []value.Field) (*TableCall, error) {
		call, err := f(name, args, defined)
		if err == nil {
			call.takesNulls = true
		}
		return call, err
	}
}

func (c compiler) tableFunction(name string) tableFunction {
	if f := tableFunctions[name]; f != nil {
		return f
	}
	var overloads []tableOverload
	for _, f := range c.library(name) {
		if f.Rows != nil {
			overloads = append(overloads, tableOverload{f.Params, f.Columns, f.Rows})
		}
	}
	if overloads == nil {
		return nil
	}
	return overloaded(overloads...)
}

// ReturnsSet reports whether a name is that of a set-returning function.
func ReturnsSet(name string, scope Scope) bool { return compiler{scope}.tableFunction(name) != nil }

// NewTableCall compiles a call of a function for which ReturnsSet holds.
func NewTableCall(call *syntax.Call, defined []value.Field, scope Scope) (*TableCall, error) {
	c := compiler{scope}
	args, err := c.arguments(call)
	if err != nil {
		return nil, locate(err, call)
	}
	t, err := c.tableFunction(call.Name)(call.Name, args, defined)
	if err == nil && defined != nil && !slices.Equal(t.Columns, defined) {
		err = sqlerr.New(sqlerr.Syntax, "the types of the columns of %s cannot be given", call.Name)
	}
	return t, locate(err, call)
}

// Map returns the call with each of its arguments rewritten.
func (t TableCall) Map(rewrite func(*Expr) *Expr) *TableCall {
	t.Args = MapAll(t.Args, rewrite)
	return &t
}

// Run yields the rows for the current row's arguments. There are none if one of those is NULL.
func (t *TableCall) Run(env *Env, yield func(row []value.Value) error) error {
	args, err := evalAll(make([]value.Value, 0, len(t.Args)), t.Args, env)
	if err != nil || !t.takesNulls && slices.ContainsFunc(args, value.Value.IsNull) {
		return err
	}
	if err := env.chargeFor(args); err != nil {
		return err
	}
	return t.rows(env, args, yield)
}

// Estimate returns how many rows the call is expected to yield.
func (t *TableCall) Estimate() float64 {
	const usual = 10
	if len(t.Args) == 0 || slices.ContainsFunc(t.Args, func(a *Expr) bool { return !a.constant }) {
		return usual
	}
	switch first := t.Args[0].val; {
	case t.Name == "generate_series" && len(t.Args) == 2 && first.Kind() == value.Int:
		return max(float64(t.Args[1].val.Int())-float64(first.Int())+1, 0)
	case first.Kind() == value.Array:
		return float64(first.Len())
	}
	return usual
}

func (t *TableCall) String() string { return t.Name + "(" + listText(t.Args) + ")" }

// OneValue returns a call that yields one row with a value, as an ordinary function in FROM does.
func OneValue(name string, e *Expr) *TableCall {
	rows := func(_ *Env, args []value.Value, yield func([]value.Value) error) error { return yield(args) }
	return &TableCall{Name: name, Args: []*Expr{e}, Columns: []value.Field{{Type: e.Type}}, rows: rows, takesNulls: true}
}

// Repeat returns a call that yields as many rows as a bigint says.
func Repeat(times *Expr) *TableCall {
	args := []*Expr{Const(value.NewInt(1), tBigint), times, Const(value.NewInt(1), tBigint)}
	return &TableCall{Name: "generate_series", Args: args, Columns: []value.Field{{Type: tBigint}}, rows: intSeries}
}
