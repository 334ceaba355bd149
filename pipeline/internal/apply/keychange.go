package apply

import (
	"bytes"

	"github.com/ingestd/ingestd/internal/change"
	"github.com/ingestd/ingestd/internal/kv"
	"github.com/ingestd/ingestd/internal/sql/exec"
	"github.com/ingestd/ingestd/internal/sql/plan"
	"github.com/ingestd/ingestd/internal/sqlerr"
	"github.com/ingestd/ingestd/internal/value"
	"github.com/ingestd/ingestd/operators/dedup"
)

// A change of key comes as one update, or as a delete and an insert, often in two partitions.
//
// The new key can be in use for a while. Oracle checks keys at the end of a statement, so
// `SET id = id + 1` moves row 1 onto row 2 before that moves on. PostgreSQL can defer the check to the
// commit, so even a plain insert can find its key in use. And partitions lag behind each other.
//
// This file is the default rule's way through those events. displaced.go keeps the row that had the key,
// toast.go the values that an insert lacks, and keychange_rule.go does the same job for an SQL rule.

// followsDelete reports whether the current message is the second half of a change of key, by its position alone.
func (w *Writer) followsDelete() bool {
	return w.images.Serial != 0 && w.images.Serial == w.offset.DeletedAt
}

// arrivesFromAnotherKey reports whether the current event of the default rule brings a row that had another key.
func (w *Writer) arrivesFromAnotherKey() bool {
	e := &w.event
	return e.Op != change.Delete && (e.Before != nil || e.Moved != nil || e.Op == change.Insert && w.followsDelete())
}

// inDisplacingTransaction reports whether the current message's transaction has put a row on a key in use, in its partition.
func (w *Writer) inDisplacingTransaction() bool {
	return w.images.Transaction != 0 && w.images.Transaction == w.offset.Displacing
}

// hasOnlyKey reports whether the current event's old row tells nothing but its key.
func (w *Writer) hasOnlyKey() bool { return w.images.OnlyKey && !w.message.SendsWholeRows() }

// provesOtherRow reports whether the current event's old row, if its hash is not that of a row that arrived in some shape, must be another row.
// Where no second row is stored it takes that much, since fillers, a placeholder or a migration change the hash too.
func (w *Writer) provesOtherRow(arrivedShape uint16) bool {
	images := w.images
	isWhole := images.Before != 0 && !w.hasOnlyKey() && w.message.OldRow() == dedup.WholeRow
	return isWhole && images.Shape != 0 && images.Shape == arrivedShape
}

// mayChangeKey reports whether an event of the default rule may move a row, or meet two rows on one key.
func (w *Writer) mayChangeKey() bool {
	e := &w.event
	switch {
	case w.target.Format.Key == nil:
		return false
	case e.Before != nil || e.Moved != nil:
		return true
	case e.Op == change.Insert:
		return w.followsDelete() || w.mayFindKeyInUse()
	case w.inDisplacingTransaction():
		return true
	}
	// A change of key that is one update can be in another partition than the delete of the row that it displaced.
	last := w.state.Displacing
	return e.Op == change.Delete && last != nil && *last == w.message.Identity.Transaction && w.message.Decoded().Position != nil
}

// mayFindKeyInUse reports whether a plain insert can be one of a source that defers its key's check. It spares nearly all.
func (w *Writer) mayFindKeyInUse() bool {
	if !w.images.SameKey || !w.check.Apply || w.target.Rule.Write.Strategy == plan.BlindWrite {
		return false
	}
	if w.target.Dedup.InRow && w.check.Stored != nil {
		return *w.check.Stored != nil
	}
	key, _ := exec.CutKey(w.event.Hint.Keys)
	row, err := w.tx.Get(key)
	return row != nil || err != nil // changeKey meets the error again
}

// changeKey is runRule for such an event, whether or not it has passed its version check.
func (w *Writer) changeKey() (exec.Changes, error) {
	e, check := &w.event, &w.check
	switch {
	case w.message.Repeated() && !check.Apply:
		return exec.Changes{}, nil
	case e.Op == change.Delete:
		return w.deleteFromKey()
	case e.Before != nil:
		return w.moveRow()
	case !check.Apply:
		return exec.Changes{}, nil
	case e.Op == change.Update:
		return w.updateOnSharedKey()
	}
	if e.Moved != nil {
		if err := w.takeUnsentValues(); err != nil {
			return exec.Changes{}, err
		}
	}
	if err := w.displace(); err != nil {
		return exec.Changes{}, err
	}
	return w.runRule(check)
}

// deleteFromKey applies a delete, which may be of a displaced row, or of the row that displaced one.
func (w *Writer) deleteFromKey() (exec.Changes, error) {
	e, check := &w.event, &w.check
	left, err := w.leave(e.Row, !check.Apply)
	if err != nil || !left.wasDisplaced && !check.Apply {
		return exec.Changes{}, err
	}
	if e.Moved != nil {
		if err := w.keepUnsentValues(left.row); err != nil {
			return exec.Changes{}, err
		}
	}
	if left.wasDisplaced {
		return exec.Changes{}, w.advanceVersion(e.Row, check)
	}
	if left.successor != nil {
		e.Op = change.Update
		e.Row = left.successor
		e.Hint = exec.Hint{}
	}
	return w.runRule(check)
}

// advanceVersion gives a key the version of an event that was about its displaced row. Otherwise
// that event, sent again, would seem newer than the row that has the key, and be applied to it.
func (w *Writer) advanceVersion(keyed value.Row, check *dedup.Check) error {
	t := w.target
	if !check.Apply || t.Dedup.Column != dedup.BySource { // under a column, the history tells a repeat
		return nil
	}
	trailer := w.tx.Dedup().Trailer(&t.Dedup, check)
	row, err := w.storedRow(keyed)
	if trailer == nil || row == nil {
		return err
	}
	w.tx.ReplaceTrailer(t.table, row, trailer)
	w.commitVersion(check, true)
	return nil
}

// moveRow applies an update that changes the key. It is also the delete of its old key, which has a version check of its own.
func (w *Writer) moveRow() (exec.Changes, error) {
	t, e, check := w.target, &w.event, &w.check
	oldKey := w.keyOf(e.Before)
	if bytes.Equal(oldKey, w.keyOf(e.Row)) { // in another spelling
		return w.runRule(check)
	}
	oldCheck := dedup.Check{Row: e.Before, Op: change.Delete, Value: check.Value, RowKey: oldKey, Apply: check.Apply}
	if t.Dedup.InRow {
		if err := w.tx.Dedup().Compare(&t.Dedup, &w.message, &oldCheck); err != nil {
			return exec.Changes{}, err
		}
	}
	left, err := w.leave(e.Before, !oldCheck.Apply)
	if err != nil {
		return exec.Changes{}, err
	}
	if left.wasDisplaced {
		if err := w.advanceVersion(e.Before, &oldCheck); err != nil {
			return exec.Changes{}, err
		}
	}
	vacatesOldKey := oldCheck.Apply && !left.wasDisplaced
	if !check.Apply {
		if !vacatesOldKey {
			return exec.Changes{}, nil
		}
		return w.vacateOldKey(&oldCheck)
	}
	if left.row != nil {
		e.Row = fillRow(e.Row, left.row, value.Cell.Unsent)
	}
	if !vacatesOldKey {
		e.Before = nil
	} else if t.Dedup.InRow {
		w.commitVersion(&oldCheck, false)
	}
	if err := w.displace(); err != nil {
		return exec.Changes{}, err
	}
	return w.runRule(check)
}

// vacateOldKey applies only the delete of a move that comes too late for its new key.
func (w *Writer) vacateOldKey(oldCheck *dedup.Check) (exec.Changes, error) {
	if w.check.Collided(&w.message) {
		return exec.Changes{}, sqlerr.New(sqlerr.UniqueViolation, "the event moves a row to a key that its own transaction has already moved a row from, in another partition, "+
			"so there is no telling which row has that key; have the producer partition by table, and resync this one")
	}
	e := &w.event
	e.Op = change.Delete
	e.Row = e.Before
	e.Before = nil
	e.Hint = exec.Hint{}
	return w.runRule(oldCheck)
}

func (w *Writer) keyOf(row value.Row) []byte { return w.target.table.AppendKey(nil, row.Cells(nil)) }

// storedRow returns the row that has the key of another, or nil.
func (w *Writer) storedRow(keyed value.Row) (value.Row, error) {
	return w.target.table.Get(w.tx, w.keyOf(keyed))
}

// recordKey returns the key of a record about a row's key, or nil if that would be too long.
func (w *Writer) recordKey(kind dedup.Kind, rowKey, suffix []byte) []byte {
	key := dedup.AppendKey(nil, w.target.Dedup.Keyspace, kind, int64(w.target.table.ID))
	key = append(append(key, rowKey...), suffix...)
	if len(key) > kv.MaxKeyBytes {
		return nil
	}
	return key
}

// fillRow returns a row with the cells that it lacks taken from another of its layout.
func fillRow(row, from value.Row, lacks func(value.Cell) bool) value.Row {
	old := from.Cells(nil)
	filled := value.StartRow(nil, row.Version())
	for at, cell := range row.Cells(nil) {
		if lacks(cell) {
			cell = old[at]
		}
		filled = append(filled, cell...)
	}
	return filled
}
