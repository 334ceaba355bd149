package catalog

import (
	"encoding/binary"
	"slices"

	"github.com/cespare/xxhash/v2"

	"github.com/ingestd/ingestd/internal/value"
)

// A table with no key finds the row of an update or a delete by all its values, in a hashed index. It gets
// that index with its first such event, so that a table which is only ever inserted into does not pay for it.

// RowIndex returns the index of whole rows, or nil.
func (t *Table) RowIndex() *Index {
	if i := slices.IndexFunc(t.Indexes, func(x *Index) bool { return x.Hashed }); i >= 0 {
		return t.Indexes[i]
	}
	return nil
}

// OrderedIndexes returns the indexes that a query can use.
func (t *Table) OrderedIndexes() []*Index {
	if t.RowIndex() == nil {
		return t.Indexes
	}
	return slices.DeleteFunc(slices.Clone(t.Indexes), func(x *Index) bool { return x.Hashed })
}

// AddRowIndex returns the change that gives a table its index of whole rows, which is then backfilled.
func (c *Catalog) AddRowIndex(t *Table) *Change {
	return c.amend(func(next *Catalog) {
		index := next.Table(t.Name).addRowIndex()
		index.ID = next.newID()
		index.Backfilling = true
	})
}

func (t *Table) addRowIndex() *Index {
	index := &Index{Name: "_rows", Columns: t.WritableColumns(), Hashed: true}
	t.Indexes = append(t.Indexes, index)
	return index
}

// AppendHash appends what a hashed index has of a row. It is stored, so the way that it is computed cannot change.
func (t *Table) AppendHash(dst []byte, x *Index, cells []value.Cell) []byte {
	start := len(dst)
	for _, at := range x.Columns {
		dst = value.AppendKey(dst, cells[at].Value(t.Columns[at].Type.Kind))
	}
	return binary.BigEndian.AppendUint64(dst[:start], xxhash.Sum64(dst[start:]))
}

const hashBytes = 8
