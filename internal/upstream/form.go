package upstream

import (
	"strings"

	"github.com/ingestd/ingestd/internal/sql/expr"
	"github.com/ingestd/ingestd/internal/value"
)

// Form says how a value that is read from the database relates to the one that an event brings.
type Form uint8

// The forms.
const (
	// Unreadable values cannot be given the form that events have.
	Unreadable Form = iota
	// Loose values are right, but a connector can spell them otherwise, so they are not compared.
	Loose
	// Exact values are equal to an event's, as SQL compares them.
	Exact
	// Padded values are little-endian bits, which are equal apart from zeros at their end.
	Padded
	// respelled values are MySQL's JSON, which is equal apart from how a few scalars are written.
	respelled
)

// Compared reports whether a difference between two values of the form is a real one.
func (f Form) Compared() bool { return f >= Exact }

// AppendCanonical appends bytes that are the same for two values of one type just if they are equal.
func (f Form) AppendCanonical(dst []byte, v value.Value) []byte {
	return value.AppendKey(dst, f.canonical(v))
}

func (f Form) canonical(v value.Value) value.Value {
	if v.Kind() == value.Array {
		v, _ = v.MapElements(func(element value.Value) (value.Value, error) { return f.canonical(element), nil })
	}
	if f == Padded && v.Kind() == value.Bytes {
		v = value.FromString(value.Bytes, strings.TrimRight(v.Str(), "\x00"))
	}
	if v.Kind() == value.JSON {
		if canonical, err := expr.CanonicalJSON(v); err == nil { // one that is too deep counts by its text
			v = canonical
			if f == respelled {
				v = respell(v)
			}
		}
	}
	return v
}
