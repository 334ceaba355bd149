package exec

import (
	"github.com/ingestd/ingestd/internal/sql/plan"
)

// hashTable is the build side of a hash join. rows is nil until the input has been read.
type hashTable struct {
	account
	node *plan.Hash
	rows map[string][][]byte
	key  []byte
}

func (h *hashTable) clear() {
	if h != nil {
		h.rows = nil
		h.release()
	}
}

// add inserts the current row. A row with a NULL key can match nothing, and is skipped.
func (h *hashTable) add() (err error) {
	var null bool
	h.key, null, err = h.m.appendKey(h.key[:0], h.node.Build)
	if err != nil || null {
		return err
	}
	row := h.m.pack(nil, h.node.Slots)
	h.rows[string(h.key)] = append(h.rows[string(h.key)], row)
	return h.hold(len(h.key) + cap(row) + mapOverhead)
}

// hash compiles a hash join's inner side. The table is built at the first probe.
func (m *machine) hash(n *plan.Hash, yield step) step {
	h := &hashTable{account: account{m: m}, node: n}
	m.hashes[n] = h
	build := m.compile(n.Input, h.add)
	return func() (err error) {
		if h.rows == nil {
			h.rows = map[string][][]byte{}
			if err := build(); err != nil {
				return err
			}
		}
		if h.key, _, err = m.appendKey(h.key[:0], n.Probe); err != nil {
			return err
		}
		for _, row := range h.rows[string(h.key)] {
			m.unpack(row, n.Slots)
			if err := m.tick(); err != nil {
				return err
			}
			if err := yield(); err != nil {
				return err
			}
		}
		return nil
	}
}
