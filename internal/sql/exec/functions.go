package exec

import (
	"github.com/ingestd/ingestd/internal/spill"
	"github.com/ingestd/ingestd/internal/sql/algebra"
	"github.com/ingestd/ingestd/internal/value"
)

// functions compiles set-returning functions. The first yields its rows as it makes them, and the others are run before it.
func (m *machine) functions(n *algebra.Functions, yield step) step {
	others := make([]spill.List, len(n.Calls)-1)
	readers := make([]spill.ListReader, len(others))
	var ordinal int64
	// next yields the first function's current row, with the next of each other one.
	next := func() error {
		for i := range others {
			if ordinal >= int64(others[i].Len()) {
				m.setNull(n.Slots[i+1])
				continue
			}
			row, err := readers[i].Next()
			if err != nil {
				return err
			}
			m.unpack(row, n.Slots[i+1])
		}
		if ordinal++; n.Ordinal >= 0 {
			m.env.Row[n.Ordinal] = value.NewInt(ordinal)
		}
		if err := m.tick(); err != nil {
			return err
		}
		return yield()
	}
	first := func(row []value.Value) error {
		for i, slot := range n.Slots[0] {
			m.env.Row[slot] = row[i]
		}
		return next()
	}
	return func() (err error) {
		longest := 0
		for i := range others {
			defer others[i].Close()
			if err := n.Calls[i+1].Run(&m.env, m.packInto(&others[i])); err != nil {
				return err
			}
			readers[i] = others[i].Reader()
			longest = max(longest, others[i].Len())
		}
		ordinal = 0
		for err = n.Calls[0].Run(&m.env, first); err == nil && ordinal < int64(longest); err = next() {
			m.setNull(n.Slots[0])
		}
		return err
	}
}

func (m *machine) packInto(list *spill.List) Rows {
	var packed []byte
	return func(row []value.Value) error {
		packed = packed[:0]
		for _, v := range row {
			packed = value.Pack(packed, v)
		}
		if err := m.tick(); err != nil {
			return err
		}
		return list.Add(m.memory, packed)
	}
}
