package exec

import (
	"github.com/ingestd/ingestd/internal/spill"
	"github.com/ingestd/ingestd/internal/sql/plan"
)

// hashTable is the build side of a hash join.
type hashTable struct {
	m    *machine
	node *plan.Hash
	// built says that the input has been read.
	built    bool
	rows     spill.Map
	key, row []byte
}

func (h *hashTable) clear() {
	if h != nil {
		h.built = false
		h.rows.Close()
	}
}

// add inserts the current row. A row with a NULL key can match nothing, and is skipped.
func (h *hashTable) add() (err error) {
	var null bool
	h.key, null, err = h.m.appendKey(h.key[:0], h.node.Build)
	if err != nil || null {
		return err
	}
	h.row = h.m.pack(h.row[:0], h.node.Slots)
	return h.rows.Add(h.m.memory, h.key, h.row)
}

// hash compiles a hash join's inner side. The table is built at the first probe.
func (m *machine) hash(n *plan.Hash, yield step) step {
	h := &hashTable{m: m, node: n}
	m.hashes[n] = h
	build := m.compile(n.Input, h.add)
	match := func(row []byte) error {
		m.unpack(row, n.Slots)
		if err := m.tick(); err != nil {
			return err
		}
		return yield()
	}
	return func() (err error) {
		if !h.built {
			h.built = true
			if err := build(); err != nil {
				return err
			}
			if err := h.rows.Optimise(m.memory); err != nil {
				return err
			}
		}
		if h.key, _, err = m.appendKey(h.key[:0], n.Probe); err != nil {
			return err
		}
		return h.rows.Each(h.key, match)
	}
}
