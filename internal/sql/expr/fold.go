package expr

import "github.com/ingestd/ingestd/internal/value"

// fold is the state of one aggregate function.
type fold interface {
	// add takes the arguments, of which the first is not NULL.
	add(args []value.Value) error
	result() (value.Value, error)
	// bytes is the memory held beyond the fold's own.
	bytes() int
}

func foldFor(name string, param, result value.Type) func() fold {
	average := name == "avg"
	switch {
	case name == "count":
		return func() fold { return new(countFold) }
	case name == "max" || name == "bool_or":
		return func() fold { return &extremeFold{sign: 1} }
	case name == "string_agg":
		return func() fold { return new(joinFold) }
	case name != "sum" && !average:
		return func() fold { return &extremeFold{sign: -1} }
	case result == tDecimal:
		return func() fold { return &exactFold{average: average} }
	}
	plus := floatArithmetic(result, addFloats)
	divide := floatArithmetic(result, divideFloats)
	switch param.Kind {
	case value.Int:
		plus = intArithmetic(result, addInts)
	case value.Interval:
		plus, divide = addIntervals, divideInterval
	}
	if !average {
		divide = nil
	}
	return func() fold { return &sumFold{plus: plus, divide: divide} }
}

type countFold struct{ n int64 }

func (f *countFold) add([]value.Value) error {
	f.n++
	return nil
}

func (f *countFold) result() (value.Value, error) { return value.NewInt(f.n), nil }
func (f *countFold) bytes() int                   { return 0 }

type extremeFold struct {
	best value.Value
	sign int
}

func (f *extremeFold) add(args []value.Value) error {
	// Of equal values, such as 1.0 and 1.00, PostgreSQL keeps the last.
	if v := args[0]; v != f.best && !replaces(f.best, v, f.sign) {
		f.best = v.Clone()
	}
	return nil
}

func (f *extremeFold) result() (value.Value, error) { return f.best, nil }
func (f *extremeFold) bytes() int                   { return len(f.best.Str()) }

// sumFold is a sum or, with divide, an average.
type sumFold struct {
	plus, divide func2
	total        value.Value
	n            int64
}

func (f *sumFold) add(args []value.Value) (err error) {
	f.n++
	if f.total.IsNull() {
		f.total = args[0].Clone()
		return nil
	}
	f.total, err = f.plus(f.total, args[0])
	return err
}

func (f *sumFold) result() (value.Value, error) {
	if f.divide == nil || f.total.IsNull() {
		return f.total, nil
	}
	return f.divide(f.total, value.NewDouble(float64(f.n)))
}

func (f *sumFold) bytes() int { return 0 }

// exactFold sums integers or decimals without going through text for each row.
type exactFold struct {
	average bool
	total   decimal
	// special is the sum of the NaNs and infinities, if there were any.
	special value.Value
	n       int64
}

func (f *exactFold) add(args []value.Value) (err error) {
	f.n++
	var d decimal
	switch v := args[0]; {
	case v.Kind() == value.Int:
		d.digits.SetInt64(v.Int())
	case isFinite(v):
		d.set(v)
	case f.special.IsNull():
		f.special = v.Clone()
	default:
		f.special, err = addDecimals(f.special, v)
	}
	f.total.add(&d)
	return err
}

func (f *exactFold) result() (value.Value, error) {
	if f.n == 0 || !f.special.IsNull() {
		return f.special, nil
	}
	total, err := f.total.value()
	if err != nil || !f.average {
		return total, err
	}
	return divideDecimals(total, intDecimal(f.n))
}

func (f *exactFold) bytes() int { return f.total.digits.BitLen() / 8 }

type joinFold struct {
	kind value.Kind
	text []byte
}

func (f *joinFold) add(args []value.Value) error {
	s, separator := args[0].Str(), args[1].Str()
	if f.kind == value.Null {
		f.kind = args[0].Kind()
		separator = ""
	}
	if len(f.text)+len(separator)+len(s) > MaxString {
		return errTooLong
	}
	f.text = append(append(f.text, separator...), s...)
	return nil
}

func (f *joinFold) result() (value.Value, error) {
	return value.FromString(f.kind, string(f.text)), nil
}
func (f *joinFold) bytes() int { return cap(f.text) }
