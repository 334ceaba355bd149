package apply

import (
	"bytes"
	"cmp"
	"encoding/binary"
	"slices"

	"github.com/ingestd/ingestd/internal/catalog"
	"github.com/ingestd/ingestd/internal/change"
	"github.com/ingestd/ingestd/internal/kv"
	"github.com/ingestd/ingestd/internal/value"
	"github.com/ingestd/ingestd/operators/dedup"
)

// debt is the record of equal rows that have been deleted from a table with no key before their inserts came.
//
// Those inserts may never come, as when the table had no snapshot, and a later row must not pay in their place. But
// a delete takes any of the equal rows, so the insert that is missing can be that of another delete. What bounds
// it is therefore the table's newest delete so far, and not the debt's own.
type debt struct {
	// parts are in the order of their horizons. An insert pays the first that it can, which leaves one for each insert still to come.
	parts []debtPart
	row   value.Row
}

// debtPart is some deletes that share a horizon.
type debtPart struct {
	count   int
	horizon horizon
}

// maxDebtParts bounds a debt's record. Past it the newest parts are merged, so that an old one that is never paid keeps its horizon.
const maxDebtParts = 8

func (d *debt) add(parts []debtPart) {
	d.parts = append(d.parts, parts...)
	slices.SortFunc(d.parts, func(a, b debtPart) int {
		return cmp.Or(cmp.Compare(a.horizon.time, b.horizon.time), bytes.Compare(a.horizon.position, b.horizon.position))
	})
	for last := len(d.parts) - 1; last >= maxDebtParts; last-- {
		d.parts[last].count += d.parts[last-1].count
		d.parts = slices.Delete(d.parts, last-1, last)
	}
}

// horizon is the highest position and the latest time among some changes.
type horizon struct {
	position []byte
	time     int64
}

// precedes reports whether a change is provably later than all of them.
func (h horizon) precedes(v *change.Version) bool {
	switch {
	case v.Snapshot:
		return false
	case v.Position == nil || len(v.Position) != len(h.position):
		return h.time != 0 && v.Time > h.time+catalog.ClockSlack
	}
	return bytes.Compare(v.Position, h.position) > 0 && v.Time >= h.time
}

func (h horizon) addTo(f *fields) {
	f.addBytes(h.position)
	f.addBytes(binary.BigEndian.AppendUint64(nil, uint64(h.time)))
}

func readHorizon(f *fields) horizon {
	return horizon{position: f.bytes(), time: int64(binary.BigEndian.Uint64(f.bytes()))}
}

// advanceHorizon adds the current message to the horizon of its table's deletes, and returns that.
func (w *Writer) advanceHorizon() (h horizon, err error) {
	key := dedup.AppendKey(nil, w.Pipeline.Versions, dedup.KindHorizon, int64(w.target.table.ID))
	record, found, err := w.tx.Dedup().Get(key)
	if err != nil {
		return h, err
	}
	if found {
		h = readHorizon((*fields)(&record.Content))
	}
	v := w.message.Decoded()
	if bytes.Compare(v.Position, h.position) > 0 {
		h.position = v.Position
	}
	h.time = max(h.time, v.Time)
	var content fields
	h.addTo(&content)
	w.tx.Dedup().Put(key, dedup.Record{Content: content})
	return h, nil
}

func (w *Writer) debtsOfTable() []byte {
	return dedup.AppendKey(nil, w.Pipeline.Versions, dedup.KindDebt, int64(w.target.table.ID))
}

// debtsOfIndex starts the keys of the debts whose hashes are those of the table's present index. A migration changes every hash.
func (w *Writer) debtsOfIndex() []byte {
	return value.AppendKey(w.debtsOfTable(), value.NewInt(int64(w.target.table.RowIndex().ID)))
}

func (w *Writer) debtKey(row value.Row) []byte {
	t := w.target.table
	return t.AppendHash(w.debtsOfIndex(), t.RowIndex(), row.Cells(nil))
}

// readDebt returns one with no parts if there is none.
func (w *Writer) readDebt(key []byte) (debt, error) {
	record, found, err := w.tx.Dedup().Get(key)
	if !found || err != nil {
		return debt{}, err
	}
	content := fields(bytes.Clone(record.Content))
	d := debt{row: content.bytes()}
	for len(content) > 0 {
		d.parts = append(d.parts, debtPart{count: int(content.number()), horizon: readHorizon(&content)})
	}
	return d, nil
}

func (w *Writer) putDebt(key []byte, d debt) {
	if len(d.parts) == 0 {
		w.tx.Erase(key)
		return
	}
	var content fields
	content.addBytes(d.row)
	for _, part := range d.parts {
		content.addNumbers(uint32(part.count))
		part.horizon.addTo(&content)
	}
	w.tx.Dedup().Put(key, dedup.Record{Expires: true, Content: content})
	w.target.mayHaveDebts = true
}

func (w *Writer) addDebt(d debt) error {
	key := w.debtKey(d.row)
	known, err := w.readDebt(key)
	if err != nil {
		return err
	}
	d.add(known.parts)
	w.putDebt(key, d)
	return nil
}

// payDebt reports whether the current message's new row has been deleted already.
func (w *Writer) payDebt(row value.Row) (paid bool, err error) {
	key := w.debtKey(row)
	d, err := w.readDebt(key)
	at := slices.IndexFunc(d.parts, func(part debtPart) bool { return !part.horizon.precedes(w.message.Decoded()) })
	if at < 0 || err != nil {
		return false, err
	}
	d.parts[at].count--
	if d.parts[at].count == 0 {
		d.parts = slices.Delete(d.parts, at, at+1)
	}
	w.putDebt(key, d)
	return true, nil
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
		d, err := w.readDebt(key)
		if err != nil {
			return err
		}
		w.tx.Erase(key)
		d.row = t.table.Current(d.row)
		if err := w.addDebt(d); err != nil {
			return err
		}
	}
	t.debtsLoaded = true
	if outdated != nil {
		w.tx.OnRollback(func() { t.debtsLoaded = false })
	}
	return nil
}
