package apply

import (
	"bytes"
	"encoding/binary"
	"hash/crc32"
	"slices"

	"github.com/ingestd/ingestd/internal/change"
	"github.com/ingestd/ingestd/internal/kv"
	"github.com/ingestd/ingestd/internal/sql/exec"
	"github.com/ingestd/ingestd/internal/sqlerr"
	"github.com/ingestd/ingestd/internal/value"
	"github.com/ingestd/ingestd/operators/dedup"
	"github.com/ingestd/ingestd/pipeline/internal/commit"
)

// A change of key comes as one update, or as a delete and an insert, often in two partitions.
//
// The new key can be in use for a moment. Oracle checks keys at the end of a statement, so
// `SET id = id + 1` moves row 1 onto row 2 before that moves on, and partitions lag behind each
// other. The row that had the key is then displaced: it is set aside in a record. When the
// same transaction, or an earlier one, takes a row from that key, it is the displaced one that leaves.

// mayChangeKey reports whether an event of the default rule may be part of a change of key.
func (w *Writer) mayChangeKey() bool {
	e := &w.event
	switch {
	case w.target.Rule.Lookup == nil || w.target.Format.Key == nil:
		return false
	case e.Before != nil || e.Moved != nil:
		return true
	case e.Op == change.Insert: // without Debezium's headers, only the position ties the two halves together
		return w.message.FollowsDelete
	}
	return e.Op == change.Delete && w.message.Decoded().Position != nil && w.state.Displacing != nil && *w.state.Displacing == w.message.Identity.Transaction
}

// changeKey is runRule for such an event, whether or not it has passed its version check.
func (w *Writer) changeKey() (exec.Changes, error) {
	e, check := &w.event, &w.check
	switch {
	case w.message.Repeated() && !check.Apply:
		return exec.Changes{}, nil
	case e.Op == change.Delete:
		return w.leaveKey()
	case e.Before != nil:
		return w.moveRow()
	case !check.Apply:
		return exec.Changes{}, nil
	}
	if e.Moved != nil {
		mayWait := w.mode == MayWait && w.tx.Catalog().Shards == 0 && len(w.tablePartitions()) > 1
		if err := w.takeValues(mayWait); err != nil {
			return exec.Changes{}, err
		}
	}
	if err := w.displace(); err != nil {
		return exec.Changes{}, err
	}
	return w.runRule(check)
}

// leaveKey applies a delete.
func (w *Writer) leaveKey() (exec.Changes, error) {
	e, check := &w.event, &w.check
	row, displaced, err := w.takeDisplaced(e.Row, !check.Apply)
	if err != nil || !displaced && !check.Apply {
		return exec.Changes{}, err
	}
	if e.Moved != nil {
		if err := w.leaveValues(row); err != nil {
			return exec.Changes{}, err
		}
	}
	if displaced {
		return exec.Changes{}, w.advanceVersion(e.Row, check)
	}
	return w.runRule(check)
}

// advanceVersion gives a key the version of the event that took its displaced row. Otherwise
// that event, sent again, would seem newer than the row that has the key, and delete it.
func (w *Writer) advanceVersion(keyed value.Row, check *dedup.Check) error {
	if !check.Apply || w.target.Dedup.Column != dedup.BySource { // under a column, the history tells a repeat
		return nil
	}
	trailer := w.tx.Dedup().Trailer(&w.target.Dedup, check)
	row, err := w.storedRow(keyed)
	if trailer == nil || row == nil {
		return err
	}
	w.tx.ReplaceTrailer(w.target.table, row, trailer)
	w.tx.Dedup().Commit(&w.target.Dedup, check, true, w.tx.Catalog().Pipelines)
	return nil
}

// moveRow applies an update that changes the key. It is also the delete of its old key, which has a version check of its own.
func (w *Writer) moveRow() (exec.Changes, error) {
	e, check := &w.event, &w.check
	oldKey := w.target.table.AppendKey(nil, e.Before.Cells(nil))
	if bytes.Equal(oldKey, w.target.table.AppendKey(nil, e.Row.Cells(nil))) { // in another spelling
		if !check.Apply {
			return exec.Changes{}, nil
		}
		return w.runRule(check)
	}
	left := dedup.Check{Row: e.Before, Op: change.Delete, Value: check.Value, RowKey: oldKey, Apply: check.Apply}
	if w.target.Dedup.InRow {
		if err := w.tx.Dedup().Compare(&w.target.Dedup, &w.message, &left); err != nil {
			return exec.Changes{}, err
		}
	}
	row, displaced, err := w.takeDisplaced(e.Before, !left.Apply)
	if err != nil {
		return exec.Changes{}, err
	}
	if displaced {
		if err := w.advanceVersion(e.Before, &left); err != nil {
			return exec.Changes{}, err
		}
	}
	leaves := left.Apply && !displaced
	if !check.Apply {
		if !leaves {
			return exec.Changes{}, nil
		}
		if check.Collided(&w.message) {
			return exec.Changes{}, sqlerr.New(sqlerr.UniqueViolation, "the event moves a row to a key that its own transaction has already moved a row from, in another partition, "+
				"so there is no telling which row has that key; have the producer partition by table, and resync this one")
		}
		e.Op, e.Row, e.Before = change.Delete, e.Before, nil
		e.Hint = exec.Hint{}
		return w.runRule(&left)
	}
	if row != nil {
		e.Row = fillRow(e.Row, row, value.Cell.Unsent)
	}
	if !leaves {
		e.Before = nil
	} else if w.target.Dedup.InRow {
		w.tx.Dedup().Commit(&w.target.Dedup, &left, false, w.tx.Catalog().Pipelines)
	}
	if err := w.displace(); err != nil {
		return exec.Changes{}, err
	}
	return w.runRule(check)
}

// keyRecord returns the key of a record about a row's key, or nil if that would be too long.
func (w *Writer) keyRecord(kind dedup.Kind, row value.Row, suffix []byte) []byte {
	key := append(w.target.table.AppendKey(dedup.AppendKey(nil, w.target.Dedup.Keyspace, kind, int64(w.target.table.ID)), row.Cells(nil)), suffix...)
	if len(key) > kv.MaxKeyBytes {
		return nil
	}
	return key
}

func (w *Writer) storedRow(keyed value.Row) (value.Row, error) {
	return w.target.table.Get(w.tx, w.target.table.AppendKey(nil, keyed.Cells(nil)))
}

// displacement is the record of a row whose key another has taken.
type displacement struct {
	transaction uint32
	// arrivedText is the hash of the arriving row as it was sent, or zero if that cannot tell the two apart. arrivedCells is that of its cells.
	arrivedText, arrivedCells uint32
	// row is empty if `where` may have kept it out.
	row value.Row
}

func hashCells(row value.Row) uint32 {
	row, _ = row.CutTrailer()
	return crc32.ChecksumIEEE(row)
}

// displace sets aside any row that has the key of the current event's.
func (w *Writer) displace() error {
	arriving, id := w.event.Row, &w.message.Identity
	row, err := w.storedRow(arriving)
	key := w.keyRecord(dedup.KindDisplaced, arriving, nil)
	if err != nil || key == nil || w.message.Repeated() {
		return err
	}
	d := displacement{id.Transaction, id.After, hashCells(arriving), row}
	if w.event.Partial || row.SameCells(arriving) {
		d.arrivedText = 0
	}
	if row == nil && (d.arrivedText == 0 || !w.mayBeKeptOut()) {
		return nil
	}
	w.state.Displacing = &d.transaction
	var content []byte
	for _, n := range [...]uint32{d.transaction, d.arrivedText, d.arrivedCells} {
		content = binary.BigEndian.AppendUint32(content, n)
	}
	w.tx.Dedup().Put(key, dedup.Record{Expires: true, Content: append(content, row...)})
	return nil
}

// mayBeKeptOut reports whether the source can have a row at the current event's new key that the table lacks. MySQL
// checks a key as each row changes. So does a PostgreSQL table that sends only keys, since a deferrable key is no replica identity.
func (w *Writer) mayBeKeptOut() bool {
	return w.config.Where != "" && w.message.Decoded().Log != change.Binlog && !w.message.DeletesHaveOnlyKeys()
}

// takeDisplaced reports whether the row that the current event takes from a key is one
// that was displaced from there, and returns it if it was stored. late says that the key has a newer row.
func (w *Writer) takeDisplaced(leaving value.Row, late bool) (row value.Row, displaced bool, err error) {
	key := w.keyRecord(dedup.KindDisplaced, leaving, nil)
	if key == nil {
		return nil, false, nil
	}
	record, found, err := w.tx.Dedup().Get(key)
	if !found {
		return nil, false, err
	}
	number := func(i int) uint32 { return binary.BigEndian.Uint32(record.Content[4*i:]) }
	d := displacement{number(0), number(1), number(2), record.Content[12:]}
	if late && len(d.row) > 0 && w.message.Predates(&w.target.Dedup, d.row) { // a repeat, which is about a row that had the key earlier still
		return nil, false, nil
	}
	w.tx.Erase(key)
	stored, err := w.storedRow(leaving)
	if err != nil {
		return nil, false, err
	}
	id, version := &w.message.Identity, w.message.Decoded()
	unchanged := stored != nil && hashCells(stored) == d.arrivedCells
	switch {
	case late:
	case len(d.row) == 0 && (!unchanged || id.OnlyKey): // nothing shows that there was a row to keep out
		return nil, false, nil
	case d.arrivedText != 0 && d.arrivedText == id.Before: // the displaced row was stale
		return nil, false, nil
	case d.transaction == id.Transaction && (d.transaction != 0 || version.Position != nil):
	case d.arrivedText == 0 || id.Before == 0 || version.Log != change.OtherLog:
		return nil, false, nil
	default: // not every producer tells transactions apart, but the row that arrived is unchanged, and is not the one described
		if !unchanged {
			return nil, false, nil
		}
	}
	if len(d.row) == 0 {
		return nil, true, nil
	}
	return w.target.table.Current(d.row), true, nil
}

// valuesKey returns the key under which the two halves of a change of key meet, and whether their position is part of it.
func (w *Writer) valuesKey(old value.Row) (key []byte, positioned bool) {
	var position []byte
	if w.target.Dedup.Column == dedup.BySource {
		position = w.message.Decoded().Position
	}
	return w.keyRecord(dedup.KindKeyChange, old, value.AppendKey(nil, value.FromString(value.Bytes, string(position)))), position != nil
}

// leaveValues keeps the row of a delete for the insert under its new key, which may lack an unchanged value. With nil it is the stored row.
func (w *Writer) leaveValues(row value.Row) error {
	e := &w.event
	key, positioned := w.valuesKey(e.Row)
	if key == nil {
		return nil
	}
	_, found, err := w.tx.Dedup().Get(key)
	if row == nil && err == nil {
		row, err = w.storedRow(e.Row)
	}
	// When the delete is sent again, the key has another row or none.
	if !found || !positioned && row != nil {
		w.tx.Dedup().Put(key, dedup.Record{Expires: true, Content: row})
	}
	return err
}

// takeValues gives an insert the values that its delete has left. With mayWait it waits for that if it lacks one.
func (w *Writer) takeValues(mayWait bool) error {
	e := &w.event
	key, positioned := w.valuesKey(e.Moved)
	if key == nil {
		return nil
	}
	unavailable := func(c value.Cell) bool { return value.Kind(c[0]) == value.Unavailable }
	left, found, err := w.tx.Dedup().Get(key)
	switch {
	case err != nil:
		return err
	case !found && mayWait && slices.ContainsFunc(e.Row.Cells(nil), unavailable):
		return commit.ErrWait
	case !found:
		return nil
	}
	if len(left.Content) > 0 {
		e.Row = fillRow(e.Row, w.target.table.Current(left.Content), unavailable)
	}
	if !positioned { // nothing else would tell it from the key's next move
		w.tx.Erase(key)
	}
	return nil
}

// fillRow returns a row with the cells that it lacks taken from another of its layout.
func fillRow(row, from value.Row, lacks func(value.Cell) bool) value.Row {
	old, filled := from.Cells(nil), value.StartRow(nil, row.Version())
	for at, cell := range row.Cells(nil) {
		if lacks(cell) {
			cell = old[at]
		}
		filled = append(filled, cell...)
	}
	return filled
}
