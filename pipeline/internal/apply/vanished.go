package apply

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"slices"

	"github.com/ingestd/ingestd/internal/catalog"
	"github.com/ingestd/ingestd/internal/format"
	"github.com/ingestd/ingestd/internal/kv"
	"github.com/ingestd/ingestd/internal/value"
	"github.com/ingestd/ingestd/operators/dedup"
	"github.com/ingestd/ingestd/pipeline/internal/commit"
	"github.com/ingestd/ingestd/pipeline/internal/halt"
)

// A declared column that no event has is the user's own. One that the events' schemas have had and then lack has been dropped
// or renamed at the source, and would go stale without a sign. So a record keeps the point at which each field was first seen,
// and a schema that lacks it and is provably later has the column withheld.

const reasonVanished = "the source's events no longer have its field, so its values are not kept up to date; if the field was renamed, set the column's `from`"

// fieldPrefix starts the keys of the records of a declared column's field. There is one for each source table, as shards migrate one by one.
func fieldPrefix(versions kv.Keyspace, t *catalog.Table, c *catalog.Column) []byte {
	return value.AppendKey(dedup.AppendKey(nil, versions, dedup.KindField, int64(t.ID)), value.NewText(c.Field()))
}

// HasVanished reports whether a withheld column of a declared table still reads the field that its events have lost.
func HasVanished(in kv.Reader, versions kv.Keyspace, t *catalog.Table, column int) (bool, error) {
	err := in.Scan(kv.Prefix(fieldPrefix(versions, t, &t.Columns[column])), func(_, _ []byte) error { return kv.ErrStop })
	return errors.Is(err, kv.ErrStop), kv.IgnoreStop(err)
}

// ServeDeclared serves a declared column again. It stays served if its field does not come back. This must be the last that a job does.
func ServeDeclared(tx *commit.Tx, t *catalog.Table, column int) error {
	var keys [][]byte
	for _, p := range tx.Catalog().Pipelines {
		err := tx.Scan(kv.Prefix(fieldPrefix(p.Keyspace(), t, &t.Columns[column])), func(key, _ []byte) error {
			keys = append(keys, bytes.Clone(key))
			return nil
		})
		if err != nil {
			return err
		}
	}
	for _, key := range keys {
		tx.Erase(key)
	}
	return tx.ChangeCatalog(tx.Catalog().Withhold(t, []int{column}, ""))
}

// checkFields looks at the schema of the current message, which the default rule applies to a declared table.
func (w *Writer) checkFields() error {
	t, has := w.target, w.batch.HasField(w.index)
	source := w.message.Source
	if has == nil || slices.Equal(has, t.knownFields[source]) || w.Pipeline.Shadow {
		return nil
	}
	point := format.PointOf(w.message.Decoded())
	var vanished []int
	undecided := false
	for _, at := range t.table.WritableColumns() {
		c := &t.table.Columns[at]
		if c.Withheld != "" || slices.Contains(t.table.Key, at) { // the message's key can have that
			continue
		}
		key := value.AppendKey(fieldPrefix(w.Pipeline.Versions, t.table, c), value.NewInt(int64(source)))
		record, found, err := w.tx.Dedup().Get(key)
		if err != nil {
			return err
		}
		switch {
		case has[at] && !found:
			content, _ := json.Marshal(point) // it is plain data
			w.tx.Dedup().Put(key, dedup.Record{Content: content})
		case !has[at] && found:
			var seen catalog.Point
			if err := json.Unmarshal(record.Content, &seen); err != nil {
				return err
			}
			if seen.Before(&point) || !seen.Ordered() && !point.Ordered() && len(w.tablePartitions()) == 1 && !w.Retries {
				vanished = append(vanished, at)
			}
			undecided = true
		}
	}
	if vanished != nil {
		return w.withhold(vanished)
	}
	if !undecided {
		t.knownFields[source] = has
		w.tx.OnRollback(func() { clear(t.knownFields) })
	}
	return nil
}

func (w *Writer) withhold(columns []int) error {
	c, t := w.tx.Catalog(), w.target.table
	if c.Shards > 0 {
		return halt.Setting(fmt.Errorf("the source's events no longer have the field of column %q, and one shard cannot withhold it from the cluster's readers; "+
			"drop the column, or if the field was renamed set its `from`, and reload", t.Columns[columns[0]].Name))
	}
	return w.require(c.Withhold(t, columns, reasonVanished))
}
