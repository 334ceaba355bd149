package expr

import (
	"bytes"
	"slices"

	"github.com/ingestd/ingestd/internal/value"
)

// A fold is the Accumulator of one aggregate function.

// A mergingFold can take over the rows of another.
type mergingFold interface {
	Accumulator
	// state is NULL if there is nothing to merge.
	state() (value.Value, error)
	merge(state value.Value) error
}

// Splits finds these by a type assertion, which a changed method would fail in silence.
var _ = []mergingFold{new(countFold), new(extremeFold), new(bitFold), new(sumFold), new(exactFold), new(exactDispersionFold)}

// StateOf returns that of the accumulator of a call that Splits.
func StateOf(a Accumulator) (value.Value, error) { return a.(mergingFold).state() }

// Merge adds the rows of a state to the accumulator of a call that Splits.
func Merge(a Accumulator, state value.Value) error {
	if state.IsNull() {
		return nil
	}
	return a.(mergingFold).merge(state)
}

type partialFold struct{ mergingFold }

func (f partialFold) Result() (value.Value, error) { return f.state() }

type finalFold struct{ mergingFold }

func (f finalFold) Add(inputs []value.Value) error { return f.merge(inputs[0]) }

// sortingFold holds the rows of a call with ORDER BY, and gives them to the function's own fold in order.
type sortingFold struct {
	call *Aggregate
	rows [][]value.Value
	size int
}

func (f *sortingFold) Add(inputs []value.Value) error {
	const entryBytes = 40
	kept := make([]value.Value, len(inputs))
	for i, v := range inputs {
		if i >= len(f.call.Args) { // a sort key
			v = orderable(v)
		}
		kept[i] = v.Clone()
		f.size += v.Size()
	}
	f.rows = append(f.rows, kept)
	f.size += entryBytes
	return nil
}

func (f *sortingFold) Result() (value.Value, error) {
	args := len(f.call.Args)
	slices.SortStableFunc(f.rows, func(x, y []value.Value) int {
		for i, key := range f.call.Order {
			if order := key.Compare(x[args+i], y[args+i]); order != 0 {
				return order
			}
		}
		return 0
	})
	inner := f.call.function.newFold(f.call)
	for _, row := range f.rows {
		if err := inner.Add(row[:args]); err != nil {
			return null, err
		}
	}
	return inner.Result()
}

func (f *sortingFold) Bytes() int { return f.size }

type countFold struct{ n int64 }

func (f *countFold) Add([]value.Value) error {
	f.n++
	return nil
}

func (f *countFold) merge(n value.Value) error {
	f.n += n.Int()
	return nil
}

func (f *countFold) Result() (value.Value, error) { return value.NewInt(f.n), nil }
func (f *countFold) state() (value.Value, error)  { return f.Result() }
func (f *countFold) Bytes() int                   { return 0 }

type extremeFold struct {
	best value.Value
	sign int
}

func (f *extremeFold) Add(inputs []value.Value) error { return f.merge(inputs[0]) }

func (f *extremeFold) merge(v value.Value) error {
	// Of equal values, such as 1.0 and 1.00, PostgreSQL keeps the last.
	if v != f.best && !replaces(f.best, v, f.sign) {
		f.best = v.Clone()
	}
	return nil
}

func (f *extremeFold) Result() (value.Value, error) { return f.best, nil }
func (f *extremeFold) state() (value.Value, error)  { return f.best, nil }
func (f *extremeFold) Bytes() int                   { return len(f.best.Str()) }

type bitFold struct {
	bits value.Value
	op   func(a, b int64) int64
}

func (f *bitFold) Add(inputs []value.Value) error { return f.merge(inputs[0]) }

func (f *bitFold) merge(v value.Value) error {
	n := v.Int()
	if !f.bits.IsNull() {
		n = f.op(f.bits.Int(), n)
	}
	f.bits = value.NewInt(n)
	return nil
}

func (f *bitFold) Result() (value.Value, error) { return f.bits, nil }
func (f *bitFold) state() (value.Value, error)  { return f.bits, nil }
func (f *bitFold) Bytes() int                   { return 0 }

var (
	addBigints = intArithmetic(tBigint, addInts)
	addReals   = floatArithmetic(tReal, addFloats)
	addDoubles = floatArithmetic(tDouble, addFloats)
	divDoubles = floatArithmetic(tDouble, divideFloats)
)

// newSum returns the fold of sum or avg.
func newSum(call *Aggregate) Accumulator {
	average := call.Name == "avg"
	f := &sumFold{plus: addDoubles, divide: divDoubles}
	switch call.Type.Kind {
	case value.Decimal:
		return &exactFold{average: average}
	case value.Int:
		f.plus = addBigints
	case value.Real:
		f.plus = addReals
	case value.Interval:
		f.plus, f.divide = addIntervals, divideInterval
	}
	if !average {
		f.divide = nil
	}
	return f
}

// sumFold is a sum or, with divide, an average.
type sumFold struct {
	plus, divide func2
	total        value.Value
	n            int64
}

func (f *sumFold) Add(inputs []value.Value) error { return f.addSum(inputs[0], 1) }

func (f *sumFold) addSum(sum value.Value, n int64) (err error) {
	f.n += n
	if f.total.IsNull() {
		f.total = sum.Clone()
		return nil
	}
	f.total, err = f.plus(f.total, sum)
	return err
}

func (f *sumFold) Result() (value.Value, error) {
	if f.divide == nil || f.total.IsNull() {
		return f.total, nil
	}
	return f.divide(f.total, value.NewDouble(float64(f.n)))
}

func (f *sumFold) state() (value.Value, error) { return sumState(f.total, f.n), nil }

func (f *sumFold) merge(state value.Value) error {
	return f.addSum(state.Element(0), state.Element(1).Int())
}

func (f *sumFold) Bytes() int { return 0 }

func sumState(total value.Value, n int64) value.Value {
	if n == 0 {
		return null
	}
	return value.NewArray(total, value.NewInt(n))
}

// exactFold sums integers or decimals without going through text for each row.
type exactFold struct {
	average bool
	// The sum is that of small, which is quick to add to, and of large, which may be nil.
	small smallDecimal
	large *decimal
	// special is the sum of the NaNs and infinities, if there were any.
	special value.Value
	n       int64
}

func (f *exactFold) Add(inputs []value.Value) error { return f.addSum(inputs[0], 1) }

func (f *exactFold) addSum(v value.Value, n int64) (err error) {
	f.n += n
	term, ok := smallDecimal{digits: v.Int()}, true
	if v.Kind() != value.Int {
		term, ok = smallDecimalOf(v)
	}
	switch sum, fits := f.small.plus(term); {
	case ok && fits:
		f.small = sum
	case ok:
		d := decimal{scale: term.scale}
		d.digits.SetInt64(term.digits)
		f.addLarge(&d)
	case isFinite(v):
		var d decimal
		f.addLarge(d.set(v))
	case f.special.IsNull():
		f.special = v.Clone()
	default:
		f.special, err = addDecimals(f.special, v)
	}
	return err
}

func (f *exactFold) addLarge(d *decimal) {
	if f.large == nil {
		f.large = new(decimal)
	}
	f.large.add(d)
}

func (f *exactFold) total() (value.Value, error) {
	switch {
	case f.n == 0 || !f.special.IsNull():
		return f.special, nil
	case f.large == nil:
		return f.small.value(), nil
	}
	return f.small.large().add(f.large).value()
}

func (f *exactFold) Result() (value.Value, error) {
	total, err := f.total()
	if err != nil || !f.average || total.IsNull() {
		return total, err
	}
	return divideDecimals(total, intDecimal(f.n))
}

func (f *exactFold) state() (value.Value, error) {
	total, err := f.total()
	return sumState(total, f.n), err
}

func (f *exactFold) merge(state value.Value) error {
	return f.addSum(state.Element(0), state.Element(1).Int())
}

func (f *exactFold) Bytes() int {
	if f.large == nil {
		return 0
	}
	return f.large.digits.BitLen() / 8
}

type joinFold struct {
	kind value.Kind
	text []byte
}

func (f *joinFold) Add(inputs []value.Value) error {
	s, separator := inputs[0].Str(), inputs[1].Str()
	if f.kind == value.Null {
		f.kind = inputs[0].Kind()
		separator = ""
	}
	if len(f.text)+len(separator)+len(s) > MaxString {
		return errTooLong
	}
	f.text = append(append(f.text, separator...), s...)
	return nil
}

func (f *joinFold) Result() (value.Value, error) {
	return value.FromString(f.kind, string(f.text)), nil
}
func (f *joinFold) Bytes() int { return cap(f.text) }

type arrayFold struct{ packed []byte }

// NewArrayFold returns the accumulator of array_agg.
func NewArrayFold() Accumulator { return new(arrayFold) }

func (f *arrayFold) Add(inputs []value.Value) error {
	if f.packed = value.Pack(f.packed, inputs[0]); len(f.packed) > MaxString {
		return errTooLong
	}
	return nil
}

func (f *arrayFold) Result() (value.Value, error) {
	if f.packed == nil {
		return null, nil
	}
	return value.FromString(value.Array, value.View(bytes.Clone(f.packed))), nil
}

func (f *arrayFold) Bytes() int { return cap(f.packed) }
