package exec

import (
	"bytes"

	"github.com/ingestd/ingestd/internal/spill"
	"github.com/ingestd/ingestd/internal/sql/algebra"
)

// A stamp tells whether a result that has been kept still holds. It does until one of the outer slots that it came from changes.
type stamp struct {
	valid       bool
	was, values []byte
}

// isCurrent reports whether the slots are as they were at the last renew.
func (s *stamp) isCurrent(m *machine, outer []int) bool {
	if !s.valid || len(outer) == 0 {
		return s.valid
	}
	s.values = m.pack(s.values[:0], outer)
	return bytes.Equal(s.was, s.values)
}

func (s *stamp) renew(m *machine, outer []int) {
	s.was = m.pack(s.was[:0], outer)
	s.valid = true
}

// hashTable is the build side of a hash join.
type hashTable struct {
	m     *machine
	node  *algebra.Hash
	input step
	stamp
	rows spill.Map
	// borrowed is another machine's table, which this one only reads, or nil.
	borrowed *spill.Map
	key, row []byte
}

func (h *hashTable) clear() {
	h.valid = false
	h.rows.Close()
}

// add inserts the current row. A row with a NULL key can match nothing, and is skipped.
func (h *hashTable) add() (err error) {
	var null bool
	h.key, null, err = h.m.appendKey(h.key[:0], h.node.Build)
	if err != nil || null {
		return err
	}
	h.row = h.m.pack(h.row[:0], h.node.Carry)
	return h.rows.Add(h.m.memory, h.key, h.row)
}

// build reads the input, unless the table is current.
func (h *hashTable) build() error {
	if h.isCurrent(h.m, h.node.Outer) {
		return nil
	}
	h.clear()
	if err := h.input(); err != nil {
		return err
	}
	h.renew(h.m, h.node.Outer)
	return h.rows.Optimise(h.m.memory)
}

// hash compiles a hash join's inner side. The table is built at the first probe.
func (m *machine) hash(n *algebra.Hash, yield step) step {
	h := &hashTable{m: m, node: n}
	m.hashes[n] = h
	m.kept = append(m.kept, h)
	h.input = m.compile(n.Input, h.add)
	match := m.unpacking(n.Carry, yield)
	return func() (err error) {
		rows := h.borrowed
		if rows == nil {
			if rows, err = &h.rows, h.build(); err != nil {
				return err
			}
		}
		if h.key, _, err = m.appendKey(h.key[:0], n.Probe); err != nil {
			return err
		}
		return rows.Each(h.key, match)
	}
}
