package algebra

import (
	"math/bits"
	"slices"

	"github.com/ingestd/ingestd/internal/sql/expr"
)

// Slots is a set of slots. It is immutable, and nil is the empty one.
type Slots []uint64

// SlotsOf returns the set of some slots.
func SlotsOf(slots ...int) Slots { return Slots(nil).With(slots...) }

// Read returns the slots that some expressions read.
func Read(exprs ...*expr.Expr) (s Slots) {
	for _, e := range exprs {
		s = s.add(e.Slots())
	}
	return s
}

// add changes s in place.
func (s Slots) add(slots []int) Slots {
	for _, slot := range slots {
		for len(s) <= slot/64 {
			s = append(s, 0)
		}
		s[slot/64] |= 1 << (slot % 64)
	}
	return s
}

// With returns the set with more slots.
func (s Slots) With(slots ...int) Slots { return slices.Clone(s).add(slots) }

// Union returns the slots of either set.
func (s Slots) Union(other Slots) Slots {
	if len(s) < len(other) {
		s, other = other, s
	}
	s = slices.Clone(s)
	for i, word := range other {
		s[i] |= word
	}
	return s
}

// Intersect returns the slots of both sets.
func (s Slots) Intersect(other Slots) Slots {
	s = slices.Clone(s[:min(len(s), len(other))])
	for i := range s {
		s[i] &= other[i]
	}
	return s
}

// Without returns the slots that the other set lacks.
func (s Slots) Without(other Slots) Slots {
	s = slices.Clone(s)
	for i := range min(len(s), len(other)) {
		s[i] &^= other[i]
	}
	return s
}

// Has reports whether a slot is in the set.
func (s Slots) Has(slot int) bool { return slot/64 < len(s) && s[slot/64]&(1<<(slot%64)) != 0 }

// Meets reports whether two sets have a slot in common.
func (s Slots) Meets(other Slots) bool {
	for i := range min(len(s), len(other)) {
		if s[i]&other[i] != 0 {
			return true
		}
	}
	return false
}

// Feeds reports whether e reads a slot of the set.
func (s Slots) Feeds(e *expr.Expr) bool { return slices.ContainsFunc(e.Slots(), s.Has) }

// Covers reports whether e reads no other slot.
func (s Slots) Covers(e *expr.Expr) bool {
	return !slices.ContainsFunc(e.Slots(), func(slot int) bool { return !s.Has(slot) })
}

// List returns the slots in rising order.
func (s Slots) List() (slots []int) {
	for i, word := range s {
		for ; word != 0; word &= word - 1 {
			slots = append(slots, i*64+bits.TrailingZeros64(word))
		}
	}
	return slots
}
