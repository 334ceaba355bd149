package apply

import (
	"slices"

	"github.com/ingestd/ingestd/internal/value"
	"github.com/ingestd/ingestd/operators/dedup"
	"github.com/ingestd/ingestd/pipeline/internal/commit"
)

// The insert of a change of key lacks any TOAST value that the update left unchanged. So the
// delete keeps its row in a record, and the insert takes the value from there, or waits for it.

// valuesKey returns the key under which the two halves of a change of key meet, and whether their position is part of it.
func (w *Writer) valuesKey(old value.Row) (key []byte, positioned bool) {
	var position []byte
	if w.target.Dedup.Column == dedup.BySource {
		position = w.message.Decoded().Position
	}
	suffix := value.AppendKey(nil, value.FromString(value.Bytes, string(position)))
	return w.recordKey(dedup.KindKeyChange, w.keyOf(old), suffix), position != nil
}

// keepUnsentValues keeps the row of the current delete. With nil it is the stored row.
func (w *Writer) keepUnsentValues(row value.Row) (err error) {
	key, positioned := w.valuesKey(w.event.Row)
	if key == nil {
		return nil
	}
	if row == nil {
		if row, err = w.storedRow(w.event.Row); err != nil {
			return err
		}
	}
	_, found, err := w.tx.Dedup().Get(key)
	if err != nil {
		return err
	}
	// When the delete is sent again, the key has another row or none.
	if !found || !positioned && row != nil {
		w.tx.Dedup().Put(key, dedup.Record{Expires: true, Content: row})
	}
	return nil
}

func isUnavailable(c value.Cell) bool { return value.Kind(c[0]) == value.Unavailable }

// takeUnsentValues gives the current insert the values that its delete has kept.
func (w *Writer) takeUnsentValues() error {
	e := &w.event
	key, positioned := w.valuesKey(e.Moved)
	if key == nil {
		return nil
	}
	kept, found, err := w.tx.Dedup().Get(key)
	if err != nil {
		return err
	}
	if !found {
		deleteMayCome := w.mode == MayWait && w.tx.Catalog().Shards == 0 && len(w.tablePartitions()) > 1
		if deleteMayCome && slices.ContainsFunc(e.Row.Cells(nil), isUnavailable) {
			return commit.ErrWait
		}
		return nil
	}
	if len(kept.Content) > 0 {
		e.Row = fillRow(e.Row, w.target.table.Current(kept.Content), isUnavailable)
	}
	if !positioned { // nothing else would tell it from the key's next move
		w.tx.Erase(key)
	}
	return nil
}
