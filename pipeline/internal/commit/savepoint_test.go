package commit_test

import (
	"errors"
	"fmt"
	"slices"
	"testing"

	"github.com/ingestd/ingestd/checkpoint"
	"github.com/ingestd/ingestd/internal/change"
	"github.com/ingestd/ingestd/internal/kv"
	"github.com/ingestd/ingestd/pipeline/internal/commit"
	"github.com/ingestd/ingestd/pipeline/internal/stagetest"
)

var errRefused = errors.New("refused")

// effects is all that edit changes.
type effects struct {
	Rows, Events, Clause, SharedOffset int64
	// Partitions and Truncations have the numbers of the edits that made them.
	Partitions, Truncations []int
}

// effectsOf returns what some edits leave.
func effectsOf(edits []int) (e effects) {
	for _, n := range edits {
		e.Rows++
		e.Events += 1 << n
		e.Clause += 1 << n
		e.SharedOffset += 1 << n
		e.Truncations = append(e.Truncations, n)
	}
	e.Partitions = slices.Sorted(slices.Values(edits))
	return e
}

// edit changes one of each thing that a savepoint covers, in a way that shows its number.
func edit(tx *commit.Tx, n int) error {
	p, err := tx.Pipeline(tx.Catalog().Pipeline("p").ID)
	if err != nil {
		return err
	}
	if p.Clauses == nil {
		p.Clauses = []int64{0}
	}
	p.Events += 1 << n
	p.Clauses[0] += 1 << n
	tx.Offset(p, change.Partition{Topic: "shared"}).Offset += 1 << n
	tx.Offset(p, change.Partition{Topic: "own", ID: int32(n)}).Offset = 1
	tx.SetTruncations(append(slices.Clip(tx.Truncations()), checkpoint.Truncation{Time: int64(n)}))
	return stagetest.Write(tx, fmt.Sprintf("INSERT INTO t (id) VALUES (%d)", n))
}

func storedEffects(t *testing.T, r *stagetest.Rig) (e effects) {
	progress, offsets := r.Stored()
	e.Events = progress.Events
	e.Clause = progress.Clauses[0]
	for _, o := range offsets {
		if o.Topic == "shared" {
			e.SharedOffset = o.Offset
		} else {
			e.Partitions = append(e.Partitions, int(o.ID))
		}
	}
	stagetest.Must(t, r.Read(func(v *commit.View) error {
		for _, truncation := range v.Truncations {
			e.Truncations = append(e.Truncations, int(truncation.Time))
		}
		sizes, err := checkpoint.Sizes(v)
		e.Rows = sizes[v.Catalog.Table("t").ID].Rows
		return err
	}))
	return e
}

// Three savepoints nest, and each edits after the one within it, and in some cases before it too.
// The crash has the state rebuilt from the WAL, so it would show a record that was not undone.
func TestASavepointUndoesAllWithinItAndNothingElse(t *testing.T) {
	for _, c := range []struct {
		failing     []int
		editsBefore bool
		kept        []int
	}{
		{failing: nil, editsBefore: true, kept: []int{0, 1, 2, 3, 6, 5, 4}},
		{failing: []int{3}, editsBefore: true, kept: []int{0, 1, 2, 5, 4}},
		{failing: []int{2}, editsBefore: true, kept: []int{0, 1, 4}},
		{failing: []int{1}, editsBefore: true, kept: []int{0}},
		{failing: []int{3}, kept: []int{0, 5, 4}},
		{failing: []int{2}, kept: []int{0, 4}},
		{failing: []int{1, 3}, kept: []int{0}},
	} {
		t.Run(fmt.Sprint(c.failing, c.editsBefore), func(t *testing.T) {
			r := stagetest.New(t, stagetest.Copy(""))
			var called, undone []int
			number := func(tx *commit.Tx, n int) error {
				tx.AfterCommit(func() { called = append(called, n) })
				tx.OnRollback(func() { undone = append(undone, n) })
				return edit(tx, n)
			}
			var nest func(tx *commit.Tx, depth int) error
			nest = func(tx *commit.Tx, depth int) (err error) {
				if depth > 3 {
					return nil
				}
				err = tx.Atomic(func() (err error) {
					if c.editsBefore {
						err = number(tx, depth)
					}
					err = errors.Join(err, nest(tx, depth+1), number(tx, depth+3))
					if err == nil && slices.Contains(c.failing, depth) {
						return errRefused
					}
					return err
				})
				if errors.Is(err, errRefused) {
					return nil
				}
				return err
			}
			r.Commit(func(tx *commit.Tx) error { return number(tx, 0) })
			r.Commit(func(tx *commit.Tx) error { return nest(tx, 1) })

			stagetest.Equal(t, "callbacks", called, c.kept)
			edits := 4
			if c.editsBefore {
				edits = 7
			}
			stagetest.Equal(t, "rollback callbacks", len(undone), edits-len(c.kept))
			stagetest.Equal(t, "effects", storedEffects(t, r), effectsOf(c.kept))

			// A later edit builds on the applier's memory, and not on the store.
			r.Commit(func(tx *commit.Tx) error { return edit(tx, 7) })
			r.Crash()
			want := effectsOf(append(c.kept, 7))
			stagetest.Equal(t, "effects after a crash", storedEffects(t, r), want)
			stagetest.Equal(t, "rows", r.Query("SELECT sum(1 << id::integer) FROM t"), fmt.Sprint(want.Events))
		})
	}
}

func TestAFailedJobLeavesNothing(t *testing.T) {
	r := stagetest.New(t, stagetest.Copy(""))
	r.Commit(func(tx *commit.Tx) error { return edit(tx, 0) })
	was := r.Catalog()
	key := append(was.Pipeline("p").Keyspace().Append(nil), "key"...)
	err := r.Do(func(tx *commit.Tx) error {
		tx.Put(key, []byte{1})
		tx.AfterCommit(func() { t.Error("a callback was called") })
		return errors.Join(edit(tx, 1), tx.ChangeCatalog(was.ForgetVersions(was.Pipeline("p").ID)), errRefused)
	})
	stagetest.Is(t, err, errRefused)
	r.Commit(func(tx *commit.Tx) error {
		if tx.Catalog() != was || r.Catalog() != was {
			t.Error("the catalog has changed")
		}
		return nil
	})
	r.Crash()
	stagetest.Equal(t, "catalog", r.Catalog().Version, was.Version)
	stagetest.Equal(t, "effects", storedEffects(t, r), effectsOf([]int{0}))
	stagetest.Must(t, r.Read(func(v *commit.View) error {
		return v.Scan(kv.Prefix(key), func(_, _ []byte) error { return errors.New("the key is stored") })
	}))
}
