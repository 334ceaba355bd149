package exec

import (
	"github.com/ingestd/ingestd/internal/spill"
	"github.com/ingestd/ingestd/internal/sql/algebra"
	"github.com/ingestd/ingestd/internal/sql/expr"
	"github.com/ingestd/ingestd/internal/value"
)

// appendSortKey encodes the current row's sort keys so that they compare bytewise: for each, a byte
// that puts NULLs first or last, and then the key encoding, inverted for DESC.
func (m *machine) appendSortKey(dst []byte, keys []expr.SortKey) ([]byte, error) {
	for _, key := range keys {
		v, err := key.EvalStrict(&m.env)
		if err != nil {
			return nil, err
		}
		if v.IsNull() == key.NullsFirst {
			dst = append(dst, 0)
		} else {
			dst = append(dst, 1)
		}
		start := len(dst)
		dst = value.AppendKey(dst, v)
		if key.Desc {
			for i := start; i < len(dst); i++ {
				dst[i] = ^dst[i]
			}
		}
	}
	return dst, nil
}

// sort compiles a stable sort. Under a LIMIT it keeps only the rows that are wanted.
func (m *machine) sort(n *algebra.Sort, yield step) step {
	var sorter spill.Sorter
	var key, row []byte
	input := m.compile(n.Input, func() (err error) {
		if key, err = m.appendSortKey(key[:0], n.Keys); err != nil || !sorter.Wants(key) {
			return err
		}
		row = m.pack(row[:0], n.Carry)
		return sorter.Add(m.memory, key, row)
	})
	output := func(_, row []byte) error {
		m.unpack(row, n.Carry)
		if err := m.tick(); err != nil {
			return err
		}
		return yield()
	}
	return func() error {
		defer sorter.Close()
		sorter.Keep = 0
		if n.Bounds != nil {
			// The limit has already read these, and would have failed on an error.
			if offset, count, _ := m.bounds(n.Bounds); offset < 1<<30 && count < 1<<30 {
				sorter.Keep = int(offset + count)
			}
		}
		if err := input(); err != nil {
			return err
		}
		return sorter.Each(output)
	}
}
