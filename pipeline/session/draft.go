package session

import (
	"bytes"
	"context"
	"errors"

	"github.com/ingestd/ingestd/internal/catalog"
	"github.com/ingestd/ingestd/internal/change"
	"github.com/ingestd/ingestd/internal/overlay"
	"github.com/ingestd/ingestd/internal/sql/exec"
	"github.com/ingestd/ingestd/internal/sql/plan"
	"github.com/ingestd/ingestd/internal/sqlerr"
	"github.com/ingestd/ingestd/operators"
	"github.com/ingestd/ingestd/pipeline/internal/commit"
	"github.com/ingestd/ingestd/wal"
)

// draft is a client's own writes over a view. It runs the operators, so that the client sees constraints, triggers
// and join indexes at work, but nothing of it is stored. It implements target.
type draft struct {
	*operators.Txn
	engine   *commit.Engine
	writes   *overlay.Overlay
	planning plan.Context
	derived  *operators.Derived
	// changes is nil once the draft has grown too large to keep them.
	changes *changeList
}

// changeList is the row changes of a draft's statements and triggers. Those of join indexes follow from them.
type changeList struct {
	catalog *catalog.Catalog
	rows    []change.Row
	bytes   int
}

// newDraft takes a view in which no table is half truncated.
func newDraft(e *commit.Engine, v *commit.View) (*draft, error) {
	planning, err := v.Planning()
	if err != nil {
		return nil, err
	}
	derived, err := operators.Derive(planning)
	if err != nil {
		return nil, err
	}
	e.AdvanceRowID()
	writes := overlay.New(v.Reader, nil)
	return &draft{
		Txn:      operators.Begin(writes, new(wal.Batch)),
		engine:   e,
		writes:   writes,
		planning: planning,
		derived:  derived,
		changes:  &changeList{catalog: v.Catalog},
	}, nil
}

func (d *draft) Planning() plan.Context                 { return d.planning }
func (*draft) ReachesTruncation(...*catalog.Table) bool { return false }
func (d *draft) SetEnv(env exec.Env)                    { d.Bind(d.derived, env, d) }

func (d *draft) Prefetch(keys [][]byte, mostlyNew bool) error {
	return d.engine.Prefetch(d.writes, keys, mostlyNew)
}

func (d *draft) Bytes() int {
	if d.changes == nil {
		return d.Txn.Bytes()
	}
	return d.Txn.Bytes() + d.changes.bytes
}

func (d *draft) Apply(c *change.Row) error {
	if d.Bytes() > d.engine.Budget.Statement/2 { // it needs the memory more, and its time slice will be long
		d.changes = nil
	}
	if d.changes != nil {
		d.changes.add(c)
	}
	return d.Txn.Apply(c)
}

// finish frees the draft, and returns its changes, or nil if it has not kept them all.
func (d *draft) finish() *changeList {
	d.writes.Close()
	d.writes.Release()
	return d.changes
}

func (l *changeList) add(c *change.Row) {
	const overhead = 128
	l.rows = append(l.rows, change.Row{
		Table:  c.Table,
		OldKey: bytes.Clone(c.OldKey),
		NewKey: bytes.Clone(c.NewKey),
		Old:    bytes.Clone(c.Old),
		New:    bytes.Clone(c.New),
		Blind:  c.Blind,
	})
	l.bytes += overhead + len(c.OldKey) + len(c.NewKey) + len(c.Old) + len(c.New)
}

// applyTo makes the changes in the applier, unless one of their rows has changed since the draft's view.
// Join indexes are computed again there, from the rows as they are now, so they get a time slice too.
func (l *changeList) applyTo(ctx context.Context, tx *commit.Tx) error {
	if tx.Catalog() != l.catalog {
		return errConflict
	}
	env := tx.NewEnv(newTimeSlice(ctx, tx, tx.Engine().Budget.JoinSlice))
	tx.SetEnv(env)
	tx.NextRowID() // which stores a higher one than any that the draft took
	start := tx.Bytes()
	for _, c := range l.rows {
		err := applyDrafted(tx, c)
		if errors.Is(err, errSliceOverrun) {
			return errSlowJoins
		}
		if err != nil {
			return err
		}
		if err := env.CheckMemory(tx.Bytes() - start); err != nil {
			return err
		}
	}
	return nil
}

func applyDrafted(tx *commit.Tx, c change.Row) error {
	if tx.ReachesTruncation(c.Table) {
		return commit.ErrWait
	}
	if c.Old != nil {
		stored, err := c.Table.Get(tx, c.OldKey)
		if err != nil {
			return err
		}
		if !stored.SameCells(c.Old) {
			return errConflict
		}
		c.Old = stored // its trailer may be newer
	}
	err := tx.Apply(&c)
	tx.DiscardTriggers() // they have run in the draft
	if sqlerr.CodeOf(err) == sqlerr.UniqueViolation {
		return errConflict // the key was free in the view
	}
	return err
}
