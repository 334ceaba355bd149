package expr

import (
	"slices"

	"github.com/ingestd/ingestd/internal/sqlerr"
	"github.com/ingestd/ingestd/internal/value"
)

var errZeroStep = sqlerr.New(sqlerr.InvalidParameter, "the step of a series cannot be zero")

func intSeries(_ *Env, args []value.Value, yield func([]value.Value) error) error {
	stop, step := args[1].Int(), int64(1)
	if len(args) > 2 {
		step = args[2].Int()
	}
	if step == 0 {
		return errZeroStep
	}
	row := make([]value.Value, 1)
	for n, ok := args[0].Int(), true; ok && (step > 0 && n <= stop || step < 0 && n >= stop); n, ok = addInts(n, step) {
		row[0] = value.NewInt(n)
		if err := yield(row); err != nil {
			return err
		}
	}
	return nil
}

// steppedSeries adds the step with the operator + of two types. zero is a step that goes nowhere.
func steppedSeries(t, step value.Type, zero value.Value) RowsFunc {
	return func(env *Env, args []value.Value, yield func([]value.Value) error) error {
		args = append(args, intDecimal(1))
		direction := value.Compare(args[2], zero)
		switch {
		case direction == 0:
			return errZeroStep
		case t.Kind == value.Decimal && slices.ContainsFunc(args, func(v value.Value) bool { return !isFinite(v) }):
			return sqlerr.New(sqlerr.InvalidParameter, "a series takes only finite numbers")
		}
		row := []value.Value{args[0]}
		current := &Expr{Type: t, Op: opOpaque, traits: random, eval: func(*Env) (value.Value, error) { return row[0], nil }}
		next, err := invoke("+", current, Const(args[2], step))
		for err == nil && value.Compare(row[0], args[1]) != direction {
			if err = yield(row); err == nil {
				row[0], err = next.eval(env)
			}
		}
		return err
	}
}

func unnest(name string, args []*Expr, _ []value.Field) (*TableCall, error) {
	if len(args) != 1 || args[0].Type.Kind != value.Array {
		return nil, undefined(name, typesOf(args)...)
	}
	columns := args[0].Type.Fields()
	spreads := columns != nil
	if !spreads {
		columns = []value.Field{{Type: args[0].Type.Element()}}
	}
	return &TableCall{Name: name, Args: args, Columns: columns, rows: func(_ *Env, args []value.Value, yield func([]value.Value) error) error {
		row := make([]value.Value, len(columns))
		for element := range args[0].Elements() {
			row[0] = element
			if spreads {
				clear(row)
				_ = slices.AppendSeq(row[:0], element.Elements())
			}
			if err := yield(row); err != nil {
				return err
			}
		}
		return nil
	}}, nil
}

func seriesFunctions() map[string]tableFunction {
	var series []tableOverload
	add := func(rows RowsFunc, params ...value.Type) {
		series = append(series, returning(params[0], rows, params...))
	}
	for t, rows := range map[value.Type]RowsFunc{tInt: intSeries, tBigint: intSeries, tDecimal: steppedSeries(tDecimal, tDecimal, intDecimal(0))} {
		add(rows, t, t)
		add(rows, t, t, t)
	}
	for _, t := range []value.Type{tTimestamp, tTimestampTZ} {
		add(steppedSeries(t, tInterval, value.NewInterval(0, 0, 0)), t, t, tInterval)
	}
	return map[string]tableFunction{"generate_series": overloaded(series...), "unnest": unnest}
}
