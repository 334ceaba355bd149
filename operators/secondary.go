package operators

import (
	"bytes"
	"fmt"

	"github.com/ingestd/ingestd/internal/catalog"
	"github.com/ingestd/ingestd/internal/change"
	"github.com/ingestd/ingestd/internal/kv"
)

// entry is a row's entry in an index. Its key is nil if the row has none.
type entry struct{ key, value []byte }

// secondaryUpsert keeps the table's indexes in step with the change. Where the
// old entry equals the new one, nothing is written. A change from the WAL is trusted, and not checked again.
func (t *Txn) secondaryUpsert(c *change.Row, trusted bool) error {
	for _, index := range c.Table.Indexes {
		gone, made, err := t.entries(c, index)
		if err == nil && !trusted && !bytes.Equal(gone.key, made.key) {
			err = t.admit(c, index, made)
		}
		if err != nil {
			return err
		}
		t.writeEntries(gone, made)
		switch {
		case trusted: // its commit record has the count
		case gone.key == nil && made.key != nil:
			t.countEntries(index, 1)
		case gone.key != nil && made.key == nil:
			t.countEntries(index, -1)
		}
	}
	return nil
}

// countEntries adds to an index's size, which is kept like a table's.
func (t *Txn) countEntries(index *catalog.Index, n int64) {
	t.grow(growth{id: index.ID, Size: change.Size{Rows: n}})
}

// admit checks that an index can take a new entry.
func (t *Txn) admit(c *change.Row, index *catalog.Index, e entry) error {
	switch {
	case len(e.key) > kv.MaxKeyBytes:
		return keyTooLong(fmt.Sprintf("index %q", index.Name), c, index.Columns)
	case e.value != nil:
		return t.requireFree(e.key, "unique index "+index.Name, c, index.Columns)
	}
	return nil
}

// entries returns the entry that the change removes and the one that it adds. An
// index that is being backfilled has entries for exactly the rows up to its cursor.
func (t *Txn) entries(c *change.Row, index *catalog.Index) (gone, made entry, err error) {
	hadEntry, getsEntry := c.Old != nil, c.New != nil
	if hadEntry && getsEntry && t.sameCells(index.Columns) && bytes.Equal(c.OldKey, c.NewKey) {
		return gone, made, nil
	}
	if index.Backfilling {
		cursor, err := catalog.ReadCursor(t.writes, index.Keyspace())
		if err != nil {
			return gone, made, err
		}
		hadEntry = hadEntry && bytes.Compare(c.OldKey, cursor.Key) <= 0
		getsEntry = getsEntry && bytes.Compare(c.NewKey, cursor.Key) <= 0
	}
	if hadEntry {
		gone.key, gone.value = c.Table.AppendEntry(t.oldKey[:0], index, t.old, c.OldKey)
		t.oldKey = roomier(t.oldKey, gone.key)
	}
	if getsEntry {
		made.key, made.value = c.Table.AppendEntry(t.newKey[:0], index, t.new, c.NewKey)
		t.newKey = roomier(t.newKey, made.key)
	}
	return gone, made, nil
}

// roomier returns the buffer with the larger capacity, for reuse.
func roomier(a, b []byte) []byte {
	if cap(b) > cap(a) {
		return b
	}
	return a
}

func (t *Txn) sameCells(columns []int) bool {
	for _, at := range columns {
		if !bytes.Equal(t.old[at], t.new[at]) {
			return false
		}
	}
	return true
}

func (t *Txn) writeEntries(gone, made entry) {
	if bytes.Equal(gone.key, made.key) && bytes.Equal(gone.value, made.value) {
		return
	}
	if gone.key != nil {
		t.writes.Delete(gone.key)
	}
	if made.key != nil {
		t.writes.Insert(made.key, made.value)
	}
}
