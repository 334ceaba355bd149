package apply

import (
	"bytes"
	"fmt"
	"slices"

	"github.com/ingestd/ingestd/internal/catalog"
	"github.com/ingestd/ingestd/internal/change"
	"github.com/ingestd/ingestd/internal/kv"
	"github.com/ingestd/ingestd/internal/sql/exec"
	"github.com/ingestd/ingestd/internal/sqlerr"
	"github.com/ingestd/ingestd/internal/value"
	"github.com/ingestd/ingestd/pipeline/internal/commit"
)

// A table with no key is a multiset: a delete takes away one of the rows that equal its old row, and an update is a delete
// and an insert. Such messages have no key either, so a producer spreads them over the partitions, and a delete can come before
// its insert. It then leaves a debt, which that insert pays. Counting in this way gives one result in any order.

// applyKeyless runs the default rule for the current event, whose table has no key.
func (w *Writer) applyKeyless() (changes exec.Changes, err error) {
	t, e := w.target, &w.event
	if err := w.loadDebts(); err != nil {
		return changes, err
	}
	var stored value.Row
	if e.Op != change.Insert {
		if stored, err = w.takeOldRow(); err != nil {
			return changes, err
		}
	}
	adds := e.Op != change.Delete
	if adds && t.mayHaveDebts {
		paid, err := w.payDebt(w.asStored(e.Row))
		if err != nil {
			return changes, err
		}
		adds = !paid
	}
	event := e.Event
	switch {
	case stored == nil && !adds:
		return changes, nil
	case stored == nil:
		event.Op = change.Insert
		event.Before = nil
		changes, err = t.rule.Apply(&event, exec.Hint{})
	case !adds:
		event.Op = change.Delete
		changes, err = t.rule.ApplyTo(&event, stored)
	default:
		changes, err = t.rule.ApplyTo(&event, stored)
	}
	if err != nil {
		return changes, w.haltIfUnknown(err)
	}
	if t.Dedup.Key != nil {
		w.commitVersion(&w.check, false)
	}
	return changes, w.tx.FireTriggers()
}

// takeOldRow returns the stored row of the current update or delete. If there is none, it records that and returns nil.
func (w *Writer) takeOldRow() (value.Row, error) {
	old, err := w.oldRow()
	if err != nil {
		return nil, err
	}
	if err := w.requireRowIndex(old.Cells(nil)); err != nil {
		return nil, err
	}
	stored, guessed, err := w.findRow(old)
	if err != nil {
		return nil, err
	}
	var newest horizon
	isScattered := len(w.tablePartitions()) > 1
	if isScattered {
		if newest, err = w.advanceHorizon(); err != nil {
			return nil, err
		}
	}
	switch {
	case guessed:
		return stored, w.requireDrift(catalog.Drift{Reason: "the table has no key, and a change at the source could have been of any of several rows that differ only in a replaced column"})
	case stored != nil:
		return stored, nil
	case !w.target.rule.Keeps(old) || w.target.table.TTL.Column != "": // it was never stored, or may have expired
		return nil, nil
	case isScattered:
		return nil, w.addDebt(debt{parts: []debtPart{{count: 1, horizon: newest}}, row: old})
	}
	return nil, w.requireDrift(catalog.Drift{Reason: "the source has changed or deleted a row that the table, which has no key, does not have"})
}

// oldRow returns the row that the current update or delete is about, as the table would have stored it.
func (w *Writer) oldRow() (value.Row, error) {
	e := &w.event
	old := e.Before
	if e.Op == change.Delete {
		old = e.Row
	}
	if old == nil {
		return nil, w.refuseOldRow("is missing")
	}
	after := e.Row.Cells(nil)
	for at, cell := range old.Cells(nil) {
		if isUnavailable(cell) || cell.Unsent() && !after[at].Unsent() {
			return nil, w.refuseOldRow(fmt.Sprintf("lacks column %q", w.target.table.Columns[at].Name))
		}
	}
	return w.asStored(old), nil
}

func (w *Writer) refuseOldRow(fault string) error {
	return sqlerr.New(sqlerr.InvalidReference, "table %q has no primary key, and the old row of this %s %s; "+
		"have the source send whole old rows, as with REPLICA IDENTITY FULL, or give the table a key", w.target.table.Name, w.event.Op, fault)
}

// asStored gives the mirrored columns that an event's row lacks the values that they have in a row which is older than they are.
func (w *Writer) asStored(row value.Row) value.Row {
	t := w.target.table
	stored := value.StartRow(nil, t.Version)
	for at, cell := range row.Cells(nil) {
		switch c := &t.Columns[at]; {
		case !cell.Unsent() || c.Lineage == "":
			stored = append(stored, cell...)
		case c.Initial != nil:
			stored = c.Initial.Append(stored, c.Type)
		default:
			stored = value.AppendCell(stored, value.Value{})
		}
	}
	return stored
}

// requireRowIndex has the current message wait until its table has a complete index of whole rows. That leaves
// out the declared columns that the events lack, whose values are the table's own.
func (w *Writer) requireRowIndex(old []value.Cell) error {
	c, t := w.tx.Catalog(), w.target.table
	index := t.RowIndex()
	isUnsent := func(at int) bool { return old[at].Unsent() && t.Mirror == nil }
	if c.Shards > 0 {
		return sqlerr.New(sqlerr.NotSupported, "table %q has no primary key, so in a cluster the row of this %s may be on any shard; give it one", t.Name, w.event.Op)
	}
	if index != nil && !slices.ContainsFunc(index.Columns, isUnsent) {
		if index.Backfilling {
			w.awaitedBackfill = c
			return commit.ErrWait
		}
		return nil
	}
	sent := slices.DeleteFunc(t.WritableColumns(), isUnsent)
	// Only a schema tells a field that is gone from one that is left out.
	if has := w.batch.HasField(w.index); index != nil && slices.ContainsFunc(index.Columns, func(at int) bool { return isUnsent(at) && (has == nil || has[at]) }) {
		return w.refuseOldRow(fmt.Sprintf("lacks column %q", t.Columns[index.Columns[slices.IndexFunc(index.Columns, isUnsent)]].Name))
	}
	if len(sent) == 0 {
		return w.refuseOldRow("has none of its columns")
	}
	return w.require(c.SetRowIndex(c.Table(t.Name), sent))
}

// maxTwins bounds the search among rows that are equal in all that is indexed.
const maxTwins = 1000

// findRow returns the stored row that is most like an old one, among those that equal it in all that is
// indexed, or nil. guessed says that another is as like it, and would be settled to another value.
func (w *Writer) findRow(old value.Row) (best value.Row, guessed bool, err error) {
	t, cells := w.target.table, old.Cells(nil)
	index := t.RowIndex()
	bestRank, twins := 0, 0
	err = w.tx.Scan(kv.Prefix(t.AppendHash(index.Keyspace().Append(nil), index, cells)), func(key, entry []byte) error {
		row, err := t.Get(w.tx, t.AppendEntryTarget(nil, index, key, entry))
		if row == nil || err != nil {
			return err
		}
		switch rank := likeness(t, row.Cells(nil), cells); {
		case rank > bestRank:
			best, bestRank, guessed = bytes.Clone(row), rank, false
		case rank == equalWhereKnown && bestRank == equalWhereKnown:
			guessed = guessed || !sameReplaced(t, row, best)
		}
		if twins++; bestRank == identical || twins == maxTwins {
			return kv.ErrStop
		}
		return nil
	})
	return best, guessed, kv.IgnoreStop(err)
}

// The degrees to which a stored row is like an old one that has the same hash.
const (
	equalWhereIndexed = iota + 1
	equalWhereKnown
	// equalIfRenamed has each value that is unknown in a replaced column.
	equalIfRenamed
	identical
)

func likeness(t *catalog.Table, stored, old []value.Cell) int {
	text := func(cells []value.Cell, at int) string { return cells[at].Value(t.Columns[at].Type.Kind).String() }
	rank := identical
	for at, cell := range stored {
		switch c := &t.Columns[at]; {
		case !c.FromEvents() || bytes.Equal(cell, old[at]) || old[at].Unsent() || c.Replaced:
		case !cell.Unsent():
			return equalWhereIndexed
		default:
			own := equalWhereKnown
			for other := range t.Columns {
				if t.Columns[other].Replaced && stored[other].IsNull() == old[at].IsNull() && text(stored, other) == text(old, at) {
					own = equalIfRenamed
				}
			}
			rank = min(rank, own)
		}
	}
	return rank
}

func sameReplaced(t *catalog.Table, a, b value.Row) bool {
	other := b.Cells(nil)
	for at, cell := range a.Cells(nil) {
		if t.Columns[at].Replaced && !bytes.Equal(cell, other[at]) {
			return false
		}
	}
	return true
}
