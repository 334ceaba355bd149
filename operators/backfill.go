package operators

import (
	"github.com/ingestd/ingestd/internal/catalog"
	"github.com/ingestd/ingestd/internal/change"
	"github.com/ingestd/ingestd/internal/sql/exec"
)

// Backfill adds the next chunk of rows to an index or a join index, reading and writing
// about maxBytes at most. It returns the number of rows backfilled since the start, and
// whether the backfill is complete. After an error the caller must roll back.
func (t *Txn) Backfill(f catalog.Backfill, maxBytes int) (rows int64, done bool, err error) {
	cursor, err := catalog.ReadCursor(t, f.Keyspace())
	if err != nil {
		return 0, false, err
	}
	chunk, done, err := t.ReadChunk(f.From, cursor.Key, maxBytes)
	if err != nil {
		return 0, false, err
	}
	start := t.Bytes()
	for i, stored := range chunk {
		if i > 0 && (t.Bytes()-start > maxBytes || t.Spilled()) {
			done = false
			break
		}
		if err := t.backfillRow(f, &change.Row{Table: f.From, NewKey: stored.Key, New: stored.Row}); err != nil {
			return 0, false, err
		}
		cursor.Rows++
		cursor.Key = stored.Key
	}
	t.Put(catalog.CursorKey(f.Keyspace()), cursor.Encode())
	return cursor.Rows, done, nil
}

func (t *Txn) backfillRow(f catalog.Backfill, c *change.Row) error {
	if f.Index == nil {
		j := t.derived.joins[f.Table.ID]
		return t.reconcile(j, func(want exec.JoinedRow) error { return j.OfLeft(c.New, want) })
	}
	var e entry
	t.split(c)
	e.key, e.value = f.Table.AppendEntry(t.newKey[:0], f.Index, t.new, c.NewKey)
	if e.key == nil {
		return nil
	}
	t.newKey = e.key
	if err := t.admit(c, f.Index, e); err != nil {
		return err
	}
	t.Put(e.key, e.value)
	t.countEntries(f.Index, 1)
	return nil
}
