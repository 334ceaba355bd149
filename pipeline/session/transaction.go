package session

import (
	"cmp"
	"context"
	"errors"
	"math/rand/v2"
	"slices"
	"time"

	"github.com/ingestd/ingestd/checkpoint"
	"github.com/ingestd/ingestd/internal/kv"
	"github.com/ingestd/ingestd/internal/spill"
	"github.com/ingestd/ingestd/internal/sql/exec"
	"github.com/ingestd/ingestd/internal/value"
	"github.com/ingestd/ingestd/pipeline/internal/commit"
)

// Transaction is a client's series of statements over one view, unless Refresh moves it to a later one.
// It is optimistic, so that no client can stall ingestion.
//
// Its writes go to a draft, which only it reads. Commit runs them again in the applier, as one job, and
// gives up unless each has the outcome that the client was told, and writes any rows that the client has read back. If that overruns its time slice, the
// draft's own changes are made instead.
//
// It is not safe for concurrent use, and after an error it can only be closed or rolled back to a savepoint.
type Transaction struct {
	executor *Executor
	// view is nil once the transaction is closed.
	view      *commit.View
	rows      kv.Reader
	closeRows func()
	// now is the time of all its statements.
	now    int64
	strict bool
	// draft is nil until the first write.
	draft *draft
	// sawOwnRows says that a query has read a table that the draft has changed.
	sawOwnRows bool

	// steps are dropped once they outgrow their memory, which tooLong then says. Only the draft's changes can be committed after that.
	steps      []step
	stepShare  spill.Share
	tooLong    bool
	savepoints []savepoint
	// memory is that of the steps and of the statement that is running.
	memory *spill.Memory
}

// step is a statement that has run, with all that it takes to run it again to the same end.
type step struct {
	prepared *Prepared
	params   []value.Value
	zone     *time.Location
	// settings is nil for a client that has none.
	settings *recordedSettings
	// made is its plan, as another could give its rows in another order.
	made   *planned
	seed   [32]byte
	rowIDs []int64
	// outcome is the digest of its results.
	outcome uint64
	// written is the digest of the rows that it wrote in the draft.
	written uint64
}

// Begin starts a transaction. A strict one that writes commits only if its queries too would still give the same rows.
func (x *Executor) Begin(ctx context.Context, strict bool) (*Transaction, error) {
	v, err := x.engine.SettledView(ctx)
	if err != nil {
		return nil, err
	}
	t := &Transaction{executor: x, view: v, now: x.engine.Now().UnixMicro(), strict: strict, memory: x.newMemory()}
	t.rows, t.closeRows = x.rowsOf(v)
	return t, nil
}

// Run is Executor.Run within the transaction.
func (t *Transaction) Run(ctx context.Context, p *Prepared, params []value.Value, out Results) (err error) {
	engine := t.executor.engine
	if err := t.executor.admit(p); err != nil {
		return err
	}
	if p.Writes && t.draft == nil {
		if t.draft, err = t.executor.newDraft(t.view); err != nil {
			return err
		}
	}
	p.expire(engine.Now())
	t.executor.working.Add(1)
	defer t.executor.working.Add(-1)
	s := step{prepared: p, params: params, zone: p.zone(), seed: engine.NewSeed()}
	if p.client != nil {
		s.settings = &recordedSettings{Session: p.client}
	}
	env := t.newEnv(ctx, &s, func() int64 {
		id := engine.NextRowID()
		s.rowIDs = append(s.rowIDs, id)
		return id
	})
	s.outcome, err = s.run(env, t.source(), t.draft, out)
	if err != nil {
		return cmp.Or(ctx.Err(), err)
	}
	if p.Writes || t.strict && !p.explained {
		t.keep(s)
	}
	if !p.Writes && t.draft != nil && slices.ContainsFunc(s.made.Tables, t.draft.changes.mayReach) {
		t.sawOwnRows = true
	}
	return nil
}

// source returns what the transaction's queries read.
func (t *Transaction) source() source {
	if t.draft == nil {
		return t.executor.viewSource(t.view, t.rows)
	}
	return t.draft.source(t.view)
}

func (t *Transaction) newEnv(ctx context.Context, s *step, nextRowID func() int64) exec.Env {
	return exec.Env{Context: ctx, Now: t.now, NextRowID: nextRowID, Random: rand.NewChaCha8(s.seed), Memory: t.memory, Storage: t.executor.storage()}
}

// planBytes is about what a small statement takes, with its plan.
const planBytes = 4 << 10

// keep adds a step, with copies of its parameters.
func (t *Transaction) keep(s step) {
	const overhead = 128
	if t.tooLong {
		return
	}
	size := overhead + 8*len(s.rowIDs)
	if n := len(t.steps); n == 0 || t.steps[n-1].made != s.made {
		size += planBytes
	}
	if s.settings != nil {
		size += s.settings.size()
	}
	params := make([]value.Value, len(s.params))
	for i, v := range s.params {
		params[i] = v.Clone()
		size += v.Size()
	}
	s.params = params
	t.steps = append(t.steps, s)
	if t.stepShare.Grow(t.memory, size) {
		t.tooLong = true
		t.steps = nil
		t.stepShare.Release()
	}
}

// run runs a step that reads from a source or writes to a target, and returns the digest of its results. out may be nil.
func (s *step) run(env exec.Env, from source, to target, out Results) (outcome uint64, err error) {
	results := newDigest(out, s.prepared.explained)
	r, err := newRun(s.prepared, s.params, results)
	if err != nil {
		return 0, err
	}
	defer r.returned.Close()
	r.zone, r.made = s.zone, s.made
	if s.settings != nil {
		r.session = s.settings
		defer s.settings.rewind()
	}
	r.returnedMemory = env.Memory
	size := from.planning.Size
	if r.Writes {
		size = to.Planning().Size
		s.written = 0
		err = r.write(env, digestingTarget{to, &s.written})
	} else {
		err = r.read(env, from)
	}
	if err != nil {
		return 0, err
	}
	s.made = r.made
	err = r.report(size)
	return results.sum.Sum64(), err
}

// rerun runs a step again, and fails unless it has the same outcome.
func (s *step) rerun(env exec.Env, from source, to target) error {
	outcome, err := s.run(env, from, to, nil)
	if err == nil && outcome != s.outcome {
		return errConflict
	}
	return err
}

// sameRowIDs gives the row IDs that the step took at first, and then those of next.
// It calls next each time, which in the applier also stores a higher ID than any drafted.
func (s *step) sameRowIDs(next func() int64) func() int64 {
	drafted := s.rowIDs
	return func() int64 {
		id := next()
		if len(drafted) > 0 {
			id = drafted[0]
			drafted = drafted[1:]
		}
		return id
	}
}

// Commit makes the transaction's writes durable, all or none. It must still be closed.
func (t *Transaction) Commit(ctx context.Context) error {
	if t.draft == nil {
		return nil
	}
	changes := t.draft.finish()
	t.draft = nil
	defer changes.close()
	if t.tooLong {
		return t.commitChanges(ctx, changes)
	}
	return t.executor.inSlices(ctx, t.replay, func() (int, error) { return changes.records, t.commitChanges(ctx, changes) })
}

// replay runs the steps again in the applier.
func (t *Transaction) replay(ctx context.Context, tx *commit.Tx) error {
	from := source{rows: tx, Metadata: commit.Metadata{Catalog: tx.Catalog(), Truncations: tx.Truncations()}, planning: tx.Planning()}
	for i := range t.steps {
		s := new(t.steps[i])
		env := t.newEnv(ctx, s, s.sameRowIDs(tx.NextRowID))
		env.RefuseLongCalls = true
		if err := s.rerun(env, from, tx); err != nil {
			return err
		}
		if t.sawOwnRows && s.written != t.steps[i].written {
			return errConflict
		}
	}
	return nil
}

// commitChanges makes the draft's own changes.
func (t *Transaction) commitChanges(ctx context.Context, changes *draftedChanges) error {
	lsn, err := checkpoint.LSN(t.view)
	if err != nil {
		return err
	}
	return t.executor.engine.DoWhenReady(ctx, func(tx *commit.Tx) error {
		// What a strict one has read cannot be checked in time, so it holds only if nothing at all has changed.
		if t.strict && !tx.UnchangedSince(lsn) {
			return errConflict
		}
		return changes.applyTo(ctx, tx)
	})
}

// Close ends the transaction, and gives up its writes unless it has committed.
func (t *Transaction) Close() error {
	if t.view == nil {
		return errors.New("the transaction is closed")
	}
	t.stepShare.Release()
	t.replaceDraft(nil)
	t.closeRows()
	v := t.view
	t.view = nil
	return v.Close()
}
