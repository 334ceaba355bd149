package pipeline

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"time"

	"github.com/ingestd/ingestd/internal/catalog"
	"github.com/ingestd/ingestd/internal/change"
	"github.com/ingestd/ingestd/internal/sql/exec"
	"github.com/ingestd/ingestd/internal/sqlerr"
	"github.com/ingestd/ingestd/internal/value"
)

// A client's write runs in the applier, where no event is applied meanwhile. So it gets a time
// slice, which grows only with the rows that it writes, and memory bounds those.
//
// A write that overruns its slice is undone, and runs again beside the applier on a snapshot, for as
// long as it likes. The applier then makes its row changes, unless one of those rows has changed since.

const (
	// baseSlice is also about how long all clients together can keep one batch from its events.
	baseSlice = 50 * time.Millisecond
	// slicePerRecord is several times what it takes to write a row.
	slicePerRecord = 20 * time.Microsecond
	// writeAttempts is how often a write is tried before a conflict is the client's to handle.
	writeAttempts = 3
	sliceGrowth   = 4
)

var errSliceOverrun = errors.New("the write has overrun its time slice")

var errSlowAndLarge = sqlerr.New(sqlerr.LimitExceeded, "the write is too slow to run among the events, and too large to run beside them; work on fewer rows at a time")

// timeSlice is the context of a client's statements in the applier. Only that goroutine calls Err.
// It goes by the machine's own clock, since it measures work.
type timeSlice struct {
	context.Context
	batch   *batch
	ends    time.Time
	records int
}

func (b *batch) newSlice(ctx context.Context, length time.Duration) *timeSlice {
	return &timeSlice{Context: ctx, batch: b, ends: time.Now().Add(length), records: b.records.Len()}
}

func (s *timeSlice) Err() error {
	written := time.Duration(s.batch.records.Len() - s.records)
	if time.Since(s.ends) > written*slicePerRecord {
		return errSliceOverrun
	}
	return s.Context.Err()
}

// Apply implements exec.Txn. A draft keeps the changes of its statements and triggers, but not of join indexes, which follow from them.
func (b *batch) Apply(c *change.Row) error {
	if b.isDraft && b.Bytes() > b.shard.budget.statement/2 { // it needs the memory more, and its slice will be long
		b.isDraft, b.drafted, b.draftedBytes = false, nil, 0
	}
	if b.isDraft {
		kept := change.Row{Table: c.Table, OldKey: bytes.Clone(c.OldKey), NewKey: bytes.Clone(c.NewKey), Old: bytes.Clone(c.Old), New: bytes.Clone(c.New), Blind: c.Blind}
		b.drafted = append(b.drafted, kept)
		const overhead = 128
		b.draftedBytes += overhead + len(c.OldKey) + len(c.NewKey) + len(c.Old) + len(c.New)
	}
	return b.Txn.Apply(c)
}

// Bytes implements exec.Txn.
func (b *batch) Bytes() int { return b.Txn.Bytes() + b.draftedBytes }

// applyDraft makes the changes that a draft made under a catalog. Their triggers have run there.
func (b *batch) applyDraft(ctx context.Context, under *catalog.Catalog, changes []change.Row) error {
	if b.catalog != under {
		return errConcurrentChange
	}
	env := b.bind(ctx)
	b.nextRowID() // which stores a higher one than any that the draft took
	start := b.Bytes()
	defer b.DiscardTriggers()
	for _, c := range changes {
		if b.awaitsSweep([]*catalog.Table{c.Table}) {
			return errHeld
		}
		if c.Old != nil {
			stored, err := c.Table.Get(b, c.OldKey)
			if err != nil {
				return err
			}
			if !sameCells(stored, c.Old) {
				return errConcurrentChange
			}
			c.Old = stored
		}
		err := b.Apply(&c)
		if sqlerr.CodeOf(err) == sqlerr.UniqueViolation { // the key was free in the snapshot
			return errConcurrentChange
		}
		if b.DiscardTriggers(); err == nil {
			err = env.CheckMemory(b.Bytes() - start)
		}
		if err != nil {
			return err
		}
	}
	return nil
}

func sameCells(a, b value.Row) bool {
	if a == nil {
		return false
	}
	a, _ = a.CutTrailer()
	b, _ = b.CutTrailer()
	return bytes.Equal(a, b)
}

// write runs a statement that writes.
func (s *Shard) write(ctx context.Context, r *run) error {
	inApplier := func(slice context.Context, b *batch) error { return r.write(b.bind(slice), b) }
	return s.inSlices(ctx, inApplier, func() error { return s.draftAndApply(ctx, r) })
}

// inSlices runs a write in the applier, or beside it if it overruns. After a conflict there its slice is
// longer, so that a write of middling cost, or a quick one on a stalled machine, gets through on busy rows.
func (s *Shard) inSlices(ctx context.Context, inApplier func(context.Context, *batch) error, beside func() error) (err error) {
	slice := s.budget.slice
	for range writeAttempts {
		err = s.await(ctx, func() error {
			return s.do(func(b *batch) error { return inApplier(b.newSlice(ctx, slice), b) })
		})
		if !errors.Is(err, errSliceOverrun) {
			return err
		}
		if err = beside(); !errors.Is(err, errConcurrentChange) {
			return err
		}
		slice *= sliceGrowth
	}
	return err
}

func (s *Shard) draftAndApply(ctx context.Context, r *run) (err error) {
	t, err := s.Begin(ctx, false)
	if err != nil {
		return err
	}
	defer func() { err = cmp.Or(err, t.Close()) }()
	if err := t.startDraft(); err != nil {
		return err
	}
	env := s.readEnv(ctx)
	env.Claim = &exec.Claim{Pool: &s.clients}
	defer env.Claim.Release()
	if err := r.write(env, t.draft); err != nil {
		return err
	}
	changes, whole := t.draft.drafted, t.draft.isDraft
	if t.dropDraft(); !whole {
		return errSlowAndLarge
	}
	return t.applyChanges(ctx, changes)
}

func (t *Transaction) applyChanges(ctx context.Context, changes []change.Row) error {
	return t.shard.await(ctx, func() error {
		return t.shard.do(func(b *batch) error { return b.applyDraft(ctx, t.view.catalog, changes) })
	})
}
