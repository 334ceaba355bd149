package commit_test

import (
	"context"
	"sync/atomic"
	"testing"

	"github.com/ingestd/ingestd/internal/change"
	"github.com/ingestd/ingestd/pipeline/internal/commit"
	"github.com/ingestd/ingestd/pipeline/internal/stagetest"
)

// task is ready while it has steps left.
type task struct {
	left atomic.Int32
	step func(*commit.Tx) error
}

func (k *task) Readiness(*commit.State) commit.Readiness {
	if k.left.Load() > 0 {
		return commit.Ready
	}
	return commit.Idle
}

func (k *task) Step(tx *commit.Tx) error {
	k.left.Add(-1)
	return k.step(tx)
}

// trace records who has worked in each transaction.
type trace map[*commit.Tx]string

func (tr trace) task(name string) *task {
	return &task{step: func(tx *commit.Tx) error {
		tr[tx] += name
		return nil
	}}
}

func TestJobsGoFirstAndThenEveryTaskInOrder(t *testing.T) {
	tr := trace{}
	r := stagetest.New(t, stagetest.Copy(""), tr.task("a"), tr.task("b"))
	var own *commit.Tx
	r.Commit(func(tx *commit.Tx) error {
		own = tx
		tr[tx] += "job "
		return nil
	})
	stagetest.Equal(t, "work", tr[own], "job ab")
}

func TestAChangeOfTheCatalogEndsItsTransaction(t *testing.T) {
	tr := trace{}
	r := stagetest.New(t, stagetest.Copy(""), tr.task("a"))
	var own *commit.Tx
	r.Commit(func(tx *commit.Tx) error {
		own = tx
		return tx.ChangeCatalog(tx.Catalog().ForgetVersions(tx.Catalog().Pipeline("p").ID))
	})
	stagetest.Equal(t, "work after the change", tr[own], "")
	version := r.Catalog().Version
	r.Crash()
	stagetest.Equal(t, "version after a crash", r.Catalog().Version, version)
}

func TestAReadyTaskGetsTransactionsUntilItIsIdle(t *testing.T) {
	var committed atomic.Int32
	k := &task{step: func(tx *commit.Tx) error {
		tx.AfterCommit(func() { committed.Add(1) })
		return nil
	}}
	r := stagetest.Open(t)
	r.Run(k)
	k.left.Store(3)
	r.Wake()
	r.Until(func() bool { return committed.Load() >= 3 })
	r.Commit(func(*commit.Tx) error { return nil })
	stagetest.Equal(t, "transactions", committed.Load(), 4)
}

func TestAnErrorOfATaskFailsTheEngine(t *testing.T) {
	r := stagetest.Open(t)
	r.Run(&task{step: func(*commit.Tx) error { return errRefused }})
	stagetest.Is(t, r.Do(func(*commit.Tx) error { return nil }), errRefused)
	stagetest.Is(t, r.Close(), errRefused)
	r.Engine = nil
}

func TestATransactionThatChangesNothingIsNotLogged(t *testing.T) {
	r := stagetest.New(t, stagetest.Copy(""))
	last := r.WAL().LastLSN()
	r.Exec("DELETE FROM t WHERE id = 1")
	stagetest.Equal(t, "LSN", r.WAL().LastLSN(), last)
}

func TestOffsetsAreAcknowledgedOnceStoredAndBeforeOtherCallbacks(t *testing.T) {
	r := stagetest.New(t, stagetest.Copy(""))
	id := r.Pipeline().ID
	var calls []string
	r.Commit(func(tx *commit.Tx) error {
		tx.AfterCommit(func() { calls = append(calls, "callback") })
		p, err := tx.Pipeline(id)
		if err != nil {
			return err
		}
		p.Committed = func(positions []change.Position) {
			_, stored, err := r.Progress(id)
			if err != nil || len(stored) != 1 || len(positions) != 1 || stored[0].Position != positions[0] {
				t.Errorf("%v is acknowledged while %v is stored: %v", positions, stored, err)
			}
			calls = append(calls, "acknowledgement")
		}
		tx.Offset(p, change.Partition{Topic: "in"}).Offset = 7
		tx.Offset(p, change.Partition{Topic: "gone"}).Gone = true
		return nil
	})
	stagetest.Equal(t, "calls", calls, []string{"acknowledgement", "callback"})
}

func TestAChunkThatWaitsIsUndoneAndRunAgain(t *testing.T) {
	r := stagetest.New(t, stagetest.Copy(""))
	r.Exec("INSERT INTO t VALUES (1, '')")
	calls := 0
	stagetest.Must(t, r.DoInChunks(t.Context(), func(tx *commit.Tx) (bool, error) {
		calls++
		if err := stagetest.Write(tx, "UPDATE t SET note = note || 'x'"); err != nil {
			return false, err
		}
		if calls == 2 {
			return true, commit.ErrWait
		}
		return calls == 4, nil
	}))
	stagetest.Equal(t, "note", r.Query("SELECT note FROM t"), `"xxx"`)
}

func TestChunksEndWithTheirContext(t *testing.T) {
	r := stagetest.New(t, stagetest.Copy(""))
	ctx, cancel := context.WithCancel(t.Context())
	defer cancel()
	err := r.DoInChunks(ctx, func(*commit.Tx) (bool, error) {
		cancel()
		return false, commit.ErrWait
	})
	stagetest.Is(t, err, context.Canceled)
}

func TestGeneratedKeysDoNotGoBackAfterACrash(t *testing.T) {
	r := stagetest.New(t, stagetest.Copy(""))
	var before int64
	r.Commit(func(tx *commit.Tx) error {
		before = tx.NextRowID()
		return stagetest.Write(tx, "INSERT INTO t (id) VALUES (1)")
	})
	r.Crash()
	if after := r.NextRowID(); after <= before {
		t.Errorf("key %d follows %d", after, before)
	}
}
