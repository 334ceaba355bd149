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

// SetRowIndex returns the change that gives a table a new index of whole rows, which is then backfilled. Any rebuild of the table has to start again with it.
func (c *Catalog) SetRowIndex(t *Table, columns []int) *Change {
	return c.amend(func(next *Catalog) {
		index := newRowIndex(columns)
		index.ID = next.newID()
		index.Backfilling = true
		changed := next.edit(t.Name)
		changed.Indexes = append(changed.OrderedIndexes(), index)
		if next.Rebuild != nil && next.Rebuild.Of == t.ID {
			next.Rebuild = nil
		}
	})
}

func newRowIndex(columns []int) *Index { return &Index{Name: "_rows", Columns: columns, Hashed: true} }

// keepRowIndex gives the next version of a table the index that the last had. A mirror's has all that is served, and a declared table's the columns that it had.
func (t *Table) keepRowIndex(old *Table) {
	had := old.RowIndex()
	if had == nil || !t.Keyless() {
		return
	}
	columns := t.WritableColumns()
	if t.Mirror == nil {
		columns = slices.DeleteFunc(columns, func(at int) bool {
			return !slices.ContainsFunc(had.Columns, func(was int) bool { return old.Columns[was].ID == t.Columns[at].ID })
		})
	}
	t.Indexes = append(t.Indexes, newRowIndex(columns))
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
