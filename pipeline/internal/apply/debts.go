package apply

import (
	"bytes"

	"github.com/ingestd/ingestd/internal/kv"
	"github.com/ingestd/ingestd/internal/value"
	"github.com/ingestd/ingestd/operators/dedup"
)

// A debt is the record of a row that has been deleted from a table with no key before its insert came. It holds a count and the row.
// Its key has the row's hash, and the identifier of the index that the hash is for, since a migration changes every hash.

func (w *Writer) debtsOfTable() []byte {
	return dedup.AppendKey(nil, w.Pipeline.Versions, dedup.KindDebt, int64(w.target.table.ID))
}

func (w *Writer) debtsOfIndex() []byte {
	return value.AppendKey(w.debtsOfTable(), value.NewInt(int64(w.target.table.RowIndex().ID)))
}

func (w *Writer) debtKey(row value.Row) []byte {
	t := w.target.table
	return t.AppendHash(w.debtsOfIndex(), t.RowIndex(), row.Cells(nil))
}

// addDebts adds to the count of a row's debts, or with a negative number takes from it.
func (w *Writer) addDebts(row value.Row, n int) error {
	key := w.debtKey(row)
	known, found, err := w.tx.Dedup().Get(key)
	if err != nil {
		return err
	}
	if found {
		n += int((*fields)(&known.Content).number())
	}
	if n == 0 {
		w.tx.Erase(key)
		return nil
	}
	var content fields
	content.addNumbers(uint32(n))
	content.addBytes(row)
	w.tx.Dedup().Put(key, dedup.Record{Expires: true, Content: content})
	w.target.mayHaveDebts = true
	return nil
}

// payDebt reports whether a new row has been deleted already.
func (w *Writer) payDebt(row value.Row) (paid bool, err error) {
	if _, found, err := w.tx.Dedup().Get(w.debtKey(row)); !found || err != nil {
		return false, err
	}
	return true, w.addDebts(row, -1)
}

// loadDebts finds out, once for each catalog, whether the table has debts, and hashes those from before a migration again.
func (w *Writer) loadDebts() error {
	t := w.target
	if t.debtsLoaded || t.table.RowIndex() == nil {
		return nil
	}
	var outdated [][]byte
	present := w.debtsOfIndex()
	err := w.tx.Scan(kv.Prefix(w.debtsOfTable()), func(key, _ []byte) error {
		t.mayHaveDebts = true
		if bytes.HasPrefix(key, present) { // the newest index has the highest identifier
			return kv.ErrStop
		}
		outdated = append(outdated, bytes.Clone(key))
		return nil
	})
	if err := kv.IgnoreStop(err); err != nil {
		return err
	}
	for _, key := range outdated {
		record, _, err := w.tx.Dedup().Get(key)
		if err != nil {
			return err
		}
		content := fields(bytes.Clone(record.Content))
		count := content.number()
		w.tx.Erase(key)
		if err := w.addDebts(t.table.Current(content.bytes()), int(count)); err != nil {
			return err
		}
	}
	t.debtsLoaded = true
	if outdated != nil {
		w.tx.OnRollback(func() { t.debtsLoaded = false })
	}
	return nil
}
