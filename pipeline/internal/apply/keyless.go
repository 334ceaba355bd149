package apply

import (
	"bytes"
	"errors"

	"github.com/ingestd/ingestd/internal/catalog"
	"github.com/ingestd/ingestd/internal/change"
	"github.com/ingestd/ingestd/internal/kv"
	"github.com/ingestd/ingestd/internal/sql/exec"
	"github.com/ingestd/ingestd/internal/sqlerr"
	"github.com/ingestd/ingestd/internal/value"
	"github.com/ingestd/ingestd/pipeline/internal/commit"
	"github.com/ingestd/ingestd/pipeline/internal/halt"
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
	if err := w.requireRowIndex(); err != nil {
		return nil, err
	}
	stored, err := w.findRow(old)
	switch {
	case stored != nil || err != nil:
		return stored, err
	case !w.target.rule.Keeps(old) || w.target.table.TTL.Column != "": // it was never stored, or may have expired
		return nil, nil
	case len(w.tablePartitions()) > 1:
		return nil, w.addDebts(old, 1)
	}
	return nil, w.requireDrift(catalog.Drift{Reason: "the source has changed or deleted a row that the table, which has no key, does not have"})
}

// oldRow returns the row that the current update or delete is about, as the table would have stored it.
func (w *Writer) oldRow() (value.Row, error) {
	t, e := w.target.table, &w.event
	old := e.Before
	if e.Op == change.Delete {
		old = e.Row
	}
	const cure = "have the source send whole old rows, as with REPLICA IDENTITY FULL, or give the table a key"
	if old == nil {
		return nil, sqlerr.New(sqlerr.InvalidReference, "table %q has no primary key, and this %s has no old row to find its row by; %s", t.Name, e.Op, cure)
	}
	cells := old.Cells(nil)
	for _, at := range t.WritableColumns() {
		if c := &t.Columns[at]; isUnavailable(cells[at]) || cells[at].Unsent() && c.Default != "" {
			return nil, sqlerr.New(sqlerr.InvalidReference, "table %q has no primary key, and the old row of this %s lacks column %q; %s", t.Name, e.Op, c.Name, cure)
		}
	}
	return w.asStored(old), nil
}

// asStored gives the columns that an event's row lacks the values that they have in a row which is older than they are.
func (w *Writer) asStored(row value.Row) value.Row {
	t := w.target.table
	stored := value.StartRow(nil, t.Version)
	for at, cell := range row.Cells(nil) {
		switch c := &t.Columns[at]; {
		case !cell.Unsent() || !c.FromEvents():
			stored = append(stored, cell...)
		case c.Lineage != "" && c.Initial != nil:
			stored = c.Initial.Append(stored, c.Type)
		default:
			stored = value.AppendCell(stored, value.Value{})
		}
	}
	return stored
}

// requireRowIndex has the current message wait until its table has a complete index of whole rows.
func (w *Writer) requireRowIndex() error {
	c, t := w.tx.Catalog(), w.target.table
	switch index := t.RowIndex(); {
	case c.Shards > 0:
		return sqlerr.New(sqlerr.NotSupported, "table %q has no primary key, so in a cluster the row of this %s may be on any shard; give it one", t.Name, w.event.Op)
	case index == nil && w.Pipeline.Shadow:
		return halt.Setting(errors.New("the table has no primary key, and has never had an update or a delete; start the rebuild again once its pipeline has applied one"))
	case index == nil:
		return w.require(c.AddRowIndex(t))
	case index.Backfilling:
		w.awaitedBackfill = c
		return commit.ErrWait
	}
	return nil
}

// maxTwins bounds the search among rows that are equal in all that is served.
const maxTwins = 1000

// findRow returns a stored row that equals an old one, or nil. Among equals, it
// prefers one that also has its withheld values, and then one that may have them.
func (w *Writer) findRow(old value.Row) (best value.Row, err error) {
	t, cells := w.target.table, old.Cells(nil)
	index := t.RowIndex()
	bestRank, twins := 0, 0
	err = w.tx.Scan(kv.Prefix(t.AppendHash(index.Keyspace().Append(nil), index, cells)), func(key, entry []byte) error {
		row, err := t.Get(w.tx, t.AppendEntryTarget(nil, index, key, entry))
		if row == nil || err != nil {
			return err
		}
		if rank := likeness(t, row.Cells(nil), cells); rank > bestRank {
			best = bytes.Clone(row)
			bestRank = rank
		}
		if twins++; bestRank == identical || twins == maxTwins {
			return kv.ErrStop
		}
		return nil
	})
	return best, kv.IgnoreStop(err)
}

// The degrees to which a stored row is like an old one that has the same hash.
const (
	equalWhereServed = iota + 1
	equalWhereKnown
	identical
)

func likeness(t *catalog.Table, stored, old []value.Cell) int {
	rank := identical
	for at, cell := range stored {
		switch c := &t.Columns[at]; {
		case !c.FromEvents() || c.Replaced || bytes.Equal(cell, old[at]):
		case cell.Unsent():
			rank = equalWhereKnown
		default:
			return equalWhereServed
		}
	}
	return rank
}
