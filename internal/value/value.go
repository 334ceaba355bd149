package value

import (
	"cmp"
	"math"
	"strings"
)

// Value is one SQL value. The zero Value is NULL. A value read from a row
// shares the row's memory; Clone makes it independent.
type Value struct {
	kind Kind
	n    int64
	s    string
}

// Infinity is the Int of an infinite Date, Timestamp or TimestampTZ, and
// -Infinity that of minus infinity.
const Infinity = math.MaxInt64

// Missing returns the value of kind Null, Absent or Unavailable.
func Missing(k Kind) Value { return Value{kind: k} }

// NewBool returns a Bool.
func NewBool(b bool) Value {
	if b {
		return Value{kind: Bool, n: 1}
	}
	return Value{kind: Bool}
}

// NewInt returns an Int. Its width is its type's concern.
func NewInt(n int64) Value { return Value{kind: Int, n: n} }

// NewReal returns a Real.
func NewReal(f float32) Value { return Value{kind: Real, n: int64(math.Float64bits(float64(f)))} }

// NewDouble returns a Double.
func NewDouble(f float64) Value { return Value{kind: Double, n: int64(math.Float64bits(f))} }

// NewText returns a Text. s must be valid UTF-8.
func NewText(s string) Value { return Value{kind: Text, s: s} }

// FromInt returns a Date from days since 1970, a Time from microseconds since
// midnight, or a Timestamp or TimestampTZ from microseconds since 1970.
// CheckTime tells whether it is in range.
func FromInt(k Kind, n int64) Value { return Value{kind: k, n: n} }

// FromString returns a value from the form that Str gives: raw bytes for Bytes
// and UUID, compact text for JSON, and for a Decimal plain digits with no
// exponent, extra leading zero or negative zero, or NaN, Infinity or -Infinity.
func FromString(k Kind, s string) Value { return Value{kind: k, s: s} }

// Kind returns the value's kind.
func (v Value) Kind() Kind { return v.kind }

// IsNull reports whether the value is NULL.
func (v Value) IsNull() bool { return v.kind == Null }

// Unsent reports whether the value is Absent or Unavailable.
func (v Value) Unsent() bool { return v.kind == Absent || v.kind == Unavailable }

// Bool returns a Bool's truth.
func (v Value) Bool() bool { return v.n != 0 }

// Int returns an Int's number, or what FromInt was given.
func (v Value) Int() int64 { return v.n }

// Float returns a Real's or a Double's number.
func (v Value) Float() float64 { return math.Float64frombits(uint64(v.n)) }

// Str returns a Text's string, or what FromString was given.
func (v Value) Str() string { return v.s }

// Clone returns the value with memory of its own.
func (v Value) Clone() Value {
	v.s = strings.Clone(v.s)
	return v
}

// Size estimates the bytes of memory that the value holds.
func (v Value) Size() int { return 32 + len(v.s) }

// Compare orders two values of one kind as their keys sort: NULL last, NaN
// above every number, and text by its bytes.
func Compare(a, b Value) int {
	switch {
	case a.kind == Null && b.kind == Null:
		return 0
	case a.kind == Null:
		return 1
	case b.kind == Null:
		return -1
	}
	switch a.kind {
	case Real, Double:
		return cmp.Compare(orderedFloat(a.Float()), orderedFloat(b.Float()))
	case Decimal:
		return compareDecimals(a.s, b.s)
	case Text, Bytes, UUID, JSON:
		return strings.Compare(a.s, b.s)
	case Interval:
		return a.length().compare(b.length())
	case Array, Record:
		return compareComposites(a, b)
	}
	return cmp.Compare(a.n, b.n)
}

// orderedFloat maps floats to integers of the same order, with one zero and one NaN.
func orderedFloat(f float64) uint64 {
	switch {
	case math.IsNaN(f):
		return math.MaxUint64
	case f >= 0:
		return math.Float64bits(f) | 1<<63
	}
	return ^math.Float64bits(f)
}
