package pipeline

import (
	"cmp"
	"context"
	"errors"
	"math/rand/v2"
	"slices"

	"github.com/cespare/xxhash/v2"

	"github.com/ingestd/ingestd/checkpoint"
	"github.com/ingestd/ingestd/internal/change"
	"github.com/ingestd/ingestd/internal/overlay"
	"github.com/ingestd/ingestd/internal/sql/exec"
	"github.com/ingestd/ingestd/internal/sql/plan"
	"github.com/ingestd/ingestd/internal/sqlerr"
	"github.com/ingestd/ingestd/internal/value"
	"github.com/ingestd/ingestd/operators"
)

// Transaction is a client's series of statements over one state of the store.
//
// It holds no lock, so that no client can stall ingestion. Its writes go to a
// draft, which only it reads. Commit runs them again in the applier, as one job,
// and gives up unless each has the outcome that the client was told. If that overruns
// its time slice, the draft's own changes are made instead.
//
// It is not safe for concurrent use, and after an error it can only be closed.
type Transaction struct {
	shard  *Shard
	view   *view
	now    int64
	strict bool
	draft  *batch // nil until the first write
	steps  []step
	held   int
	// claim covers what it keeps between statements.
	claim exec.Claim
}

// step is a statement that has run, with all that it took by chance.
type step struct {
	prepared *Prepared
	params   []value.Value
	seed     [32]byte
	rowIDs   []int64
	outcome  uint64
}

// Begin starts a transaction. A strict one that writes commits only if its queries too would still give the same rows.
func (s *Shard) Begin(ctx context.Context, strict bool) (*Transaction, error) {
	v, err := s.openSwept(ctx)
	if err != nil {
		return nil, err
	}
	s.gather(v)
	return &Transaction{shard: s, view: v, now: s.opts.Now().UnixMicro(), strict: strict, claim: exec.Claim{Pool: &s.clients}}, nil
}

// Run is Shard.Run within the transaction.
func (t *Transaction) Run(ctx context.Context, p *Prepared, params []value.Value, out Results) error {
	if err := t.shard.admitStatement(p); err != nil {
		return err
	}
	if p.Writes && t.draft == nil {
		if err := t.startDraft(); err != nil {
			return err
		}
	}
	s := step{prepared: p, params: params, seed: t.shard.seeds.next()}
	env := t.env(ctx, &s, func() int64 {
		s.rowIDs = append(s.rowIDs, t.shard.nextRowID())
		return s.rowIDs[len(s.rowIDs)-1]
	})
	env.Claim = &exec.Claim{Pool: &t.shard.clients}
	var err error
	s.outcome, err = t.run(env, t.draft, &s, out)
	if env.Claim.Release(); err != nil {
		return cmp.Or(ctx.Err(), err)
	}
	if p.Writes || t.strict && !p.explained {
		s.params, t.held = slices.Clone(params), t.held+128+8*len(s.rowIDs)
		for i, v := range params {
			s.params[i], t.held = v.Clone(), t.held+v.Size()
		}
		t.steps = append(t.steps, s)
	}
	if env.Claim = &t.claim; t.draft != nil {
		return env.CheckMemory(t.held + t.draft.Bytes())
	}
	return env.CheckMemory(t.held)
}

func (t *Transaction) startDraft() error {
	planning, err := t.view.planning()
	if err != nil {
		return err
	}
	derived, err := operators.Derive(planning)
	if err != nil {
		return err
	}
	t.shard.advanceRowID(t.now)
	t.draft = &batch{applier: &applier{shard: t.shard, catalog: planning.Catalog, sizes: planning.Sizes, derived: derived}, writes: overlay.New(t.view.Reader.(overlay.Store), nil), isDraft: true}
	t.draft.Txn = operators.Begin(t.draft.writes, &t.draft.records)
	return nil
}

func (t *Transaction) env(ctx context.Context, s *step, nextRowID func() int64) exec.Env {
	return exec.Env{Context: ctx, Now: t.now, NextRowID: nextRowID, Random: rand.NewChaCha8(s.seed), MemoryLimit: t.shard.budget.statement}
}

// run runs a step in a batch, or with none on the view, and returns a digest of its outcome. out may be nil.
func (t *Transaction) run(env exec.Env, b *batch, s *step, out Results) (uint64, error) {
	told := &outcome{out: out, sum: xxhash.New(), ignoreRows: s.prepared.explained}
	r, err := newRun(s.prepared, s.params, told)
	switch {
	case err != nil:
	case b == nil:
		err = r.read(env, t.view, t.view.shape, t.view.planning)
	case r.Writes:
		err = r.write(env, b)
	default:
		err = r.read(env, b, shape{b.catalog, b.sweeps}, b.surePlanning)
	}
	if err == nil {
		err = r.report()
	}
	return told.sum.Sum64(), err
}

var errConcurrentChange = sqlerr.New(sqlerr.SerializationFailure, "could not serialize access: rows that the transaction used have changed since it began; run it again")

// Commit makes the transaction's writes durable, all or none. It must still be closed.
func (t *Transaction) Commit(ctx context.Context) error {
	if t.draft == nil {
		return nil
	}
	changes, whole := t.draft.drafted, t.draft.isDraft
	t.dropDraft()
	return t.shard.inSlices(ctx, t.replay, func() error { return t.commitDraft(ctx, changes, whole) })
}

// commitDraft makes the draft's own changes. whole says that it kept them all.
func (t *Transaction) commitDraft(ctx context.Context, changes []change.Row, whole bool) error {
	switch {
	case !whole:
		return errSlowAndLarge
	case !t.strict:
		return t.applyChanges(ctx, changes)
	}
	// What it read cannot be checked in time, so it holds only if nothing at all has changed.
	position, err := checkpoint.LSN(t.view)
	if err != nil {
		return err
	}
	return t.shard.do(func(b *batch) error {
		if b.position != position || b.records.Len() > 0 {
			return errConcurrentChange
		}
		return b.applyDraft(ctx, t.view.catalog, changes)
	})
}

func (t *Transaction) replay(ctx context.Context, b *batch) error {
	b.bind(ctx) // so that the next event binds its own surroundings again
	start := b.Bytes()
	for i := range t.steps {
		s := &t.steps[i]
		rowIDs := s.rowIDs
		env := t.env(ctx, s, func() (id int64) {
			if id = b.nextRowID(); len(rowIDs) > 0 { // which also stores a higher one than any drafted
				id, rowIDs = rowIDs[0], rowIDs[1:]
			}
			return id
		})
		switch sum, err := t.run(env, b, s, nil); {
		case err != nil:
			return err
		case sum != s.outcome:
			return errConcurrentChange
		}
		if err := env.CheckMemory(b.Bytes() - start); err != nil {
			return err
		}
	}
	return nil
}

func (t *Transaction) dropDraft() {
	if t.draft != nil {
		t.draft.writes.Close()
		t.draft.writes.Release()
		t.draft = nil
	}
}

// Close ends the transaction, and gives up its writes unless it has committed.
func (t *Transaction) Close() error {
	t.claim.Release()
	if t.dropDraft(); t.view == nil {
		return errors.New("the transaction is closed")
	}
	v := t.view
	t.view = nil
	return v.close()
}

// outcome passes results on to out, which may be nil, and sums them up.
type outcome struct {
	out        Results
	sum        *xxhash.Digest
	ignoreRows bool
	packed     []byte
}

func (d *outcome) add(values ...value.Value) {
	d.packed = d.packed[:0]
	for _, v := range values {
		d.packed = value.Pack(d.packed, v)
	}
	_, _ = d.sum.Write(d.packed) // it cannot fail
}

func (d *outcome) Columns(columns []plan.Column) error {
	if d.out == nil {
		return nil
	}
	return d.out.Columns(columns)
}

func (d *outcome) Row(row []value.Value) error {
	if !d.ignoreRows {
		d.add(row...)
	}
	if d.out == nil {
		return nil
	}
	return d.out.Row(row)
}

func (d *outcome) Affected(n int64) error {
	if d.add(value.NewInt(n)); d.out == nil {
		return nil
	}
	return d.out.Affected(n)
}
