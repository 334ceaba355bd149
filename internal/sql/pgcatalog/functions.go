package pgcatalog

import (
	"slices"
	"strings"

	"github.com/ingestd/ingestd/internal/sql/expr"
	"github.com/ingestd/ingestd/internal/value"
)

var (
	tText = value.Type{Kind: value.Text}
	tBool = value.Type{Kind: value.Bool}
	null  value.Value
)

// A call is one evaluation of a function.
type call struct {
	viewpoint
	args []value.Value
}

// function is one signature.
type function struct {
	names      string // separated by spaces
	params     []value.Type
	result     value.Type
	eval       func(call) (value.Value, error)
	takesNulls bool
	hasEffect  bool
	// rows takes the place of eval for a function that returns a set. Its result is then a record of the columns.
	rows expr.RowsFunc
}

func define(names string, result value.Type, eval func(call) (value.Value, error), params ...value.Type) function {
	return function{names: names, params: params, result: result, eval: eval}
}

func (f function) yielding(rows expr.RowsFunc) function {
	f.rows = rows
	return f
}

// always is the body of a function whose answer is the same for whatever ingestd has.
func always(v value.Value) func(call) (value.Value, error) {
	return func(call) (value.Value, error) { return v, nil }
}

// functions is set by init, since pg_proc lists them.
var functions = map[string][]function{}

func init() {
	for _, f := range slices.Concat(sessionFunctions(), nameFunctions(), describingFunctions(), procedureFunctions(), privilegeFunctions(), sizeFunctions()) {
		for name := range strings.FieldsSeq(f.names) {
			functions[name] = append(functions[name], f)
		}
	}
}

// Functions implements expr.Library.
func (s *System) Functions(name string) (all []expr.Function) {
	for _, f := range functions[name] {
		all = append(all, expr.Function{
			Params: f.params, Result: f.result, TakesNulls: f.takesNulls, HasEffect: f.hasEffect,
			Columns: f.result.Fields(), Rows: f.rows,
			Call: func(env *expr.Env, args []value.Value) (value.Value, error) {
				return f.eval(call{s.seenFrom(env), args})
			},
		})
	}
	return all
}
