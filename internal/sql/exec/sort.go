package exec

import (
	"bytes"
	"cmp"
	"slices"

	"github.com/ingestd/ingestd/internal/sql/plan"
	"github.com/ingestd/ingestd/internal/value"
)

// sortRow is a row's sort key followed by its packed values. arrival breaks ties, which makes the
// sort stable.
type sortRow struct {
	bytes   []byte
	keyLen  int
	arrival int
}

func compareRows(a, b sortRow) int {
	return cmp.Or(bytes.Compare(a.bytes[:a.keyLen], b.bytes[:b.keyLen]), cmp.Compare(a.arrival, b.arrival))
}

// appendSortKey encodes the current row's sort keys so that they compare bytewise: for each, a byte
// that puts NULLs first or last, and then the key encoding, inverted for DESC.
func (m *machine) appendSortKey(dst []byte, keys []plan.SortKey) ([]byte, error) {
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

// sort compiles an in-memory sort. Under a LIMIT it is a top-N sort: whenever the buffer grows to a
// little over twice the rows wanted, it is sorted and cut back.
func (m *machine) sort(n *plan.Sort, yield step) step {
	memory := account{m: m}
	var rows []sortRow
	var scratch []byte
	var arrived, keep int // keep is zero to keep all
	input := m.compile(n.Input, func() (err error) {
		if scratch, err = m.appendSortKey(scratch[:0], n.Keys); err != nil {
			return err
		}
		keyLen := len(scratch)
		scratch = m.pack(scratch, n.Slots)
		rows = append(rows, sortRow{bytes.Clone(scratch), keyLen, arrived})
		arrived++
		grown := len(scratch) + listOverhead
		if keep > 0 && len(rows) >= 2*keep+256 {
			slices.SortFunc(rows, compareRows)
			for _, row := range rows[keep:] {
				grown -= len(row.bytes) + listOverhead
			}
			rows = rows[:keep]
		}
		return memory.hold(grown)
	})
	return func() error {
		defer func() {
			rows = nil
			memory.release()
		}()
		keep = 0
		if n.Limit != nil {
			// The limit has already read these, and would have failed on an error.
			if offset, count, _ := m.bounds(n.Limit); offset < 1<<30 && count < 1<<30 {
				keep = int(offset + count)
			}
		}
		if err := input(); err != nil {
			return err
		}
		slices.SortFunc(rows, compareRows)
		for _, row := range rows {
			m.unpack(row.bytes[row.keyLen:], n.Slots)
			if err := yield(); err != nil {
				return err
			}
		}
		return nil
	}
}
