package operators

import (
	"bytes"

	"github.com/ingestd/ingestd/checkpoint"
	"github.com/ingestd/ingestd/internal/catalog"
	"github.com/ingestd/ingestd/internal/change"
	"github.com/ingestd/ingestd/internal/kv"
	"github.com/ingestd/ingestd/internal/sql/exec"
	"github.com/ingestd/ingestd/internal/value"
)

// Backfill takes the next rows into an index or a join index, for as long as it
// reads and writes no more than about maxBytes. It returns the rows taken so far
// in all, and whether those are all. After an error the caller must roll back.
func (t *Txn) Backfill(f catalog.Backfill, maxBytes int) (rows int64, done bool, err error) {
	cursor, err := checkpoint.ReadCursor(t, f.Keyspace())
	if err != nil {
		return 0, false, err
	}
	span := f.From.Keyspace().Range()
	if cursor.Key != nil {
		span.Low = value.PrefixEnd(cursor.Key)
	}
	var chunk []change.Row
	read := 0
	err = t.Scan(span, func(key, row []byte) error {
		if read > maxBytes {
			return kv.ErrStop
		}
		read += 128 + len(key) + len(row)
		chunk = append(chunk, change.Row{Table: f.From, NewKey: bytes.Clone(key), New: bytes.Clone(f.From.Current(row))})
		return nil
	})
	if done, err = err == nil, kv.Stopped(err); err != nil {
		return 0, false, err
	}
	start := t.Bytes()
	for i := range chunk {
		if i > 0 && t.Bytes()-start > maxBytes {
			done = false
			break
		}
		if err := t.fillRow(f, &chunk[i]); err != nil {
			return 0, false, err
		}
		cursor = checkpoint.Cursor{Rows: cursor.Rows + 1, Key: chunk[i].NewKey}
	}
	key, val := cursor.Entry(f.Keyspace())
	t.Put(key, val)
	return cursor.Rows, done, nil
}

func (t *Txn) fillRow(f catalog.Backfill, c *change.Row) error {
	if f.Index == nil {
		j := t.derived.joins[f.Table.ID]
		return t.reconcile(j, func(want exec.JoinedRow) error { return j.OfLeft(c.New, want) })
	}
	var e entry
	t.split(c)
	if e.key, e.value = f.Table.AppendEntry(t.newKey[:0], f.Index, t.new, c.NewKey); e.key == nil {
		return nil
	}
	t.newKey = e.key
	if err := t.admit(c, f.Index, e); err != nil {
		return err
	}
	t.Put(e.key, e.value)
	return nil
}
