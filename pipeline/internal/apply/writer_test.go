package apply_test

import (
	"fmt"
	"testing"

	"github.com/ingestd/ingestd/checkpoint"
	"github.com/ingestd/ingestd/internal/change"
	"github.com/ingestd/ingestd/pipeline/internal/apply"
	"github.com/ingestd/ingestd/pipeline/internal/commit"
	"github.com/ingestd/ingestd/pipeline/internal/halt"
	"github.com/ingestd/ingestd/pipeline/internal/maintain"
	"github.com/ingestd/ingestd/pipeline/internal/stagetest"
)

func newRig(t *testing.T, table, pipeline string) *stagetest.Rig {
	return stagetest.New(t, stagetest.Table(table)+stagetest.Pipeline("debezium", "table = \"t\"\norder_by = \"source\"\n"+pipeline))
}

func event(op string, lsn, id int, note string) string {
	side := "after"
	if op == "d" {
		side = "before"
	}
	return fmt.Sprintf(`{"op":%q,%q:{"id":%d,"note":%q},"source":{"connector":"postgresql","schema":"public","table":"t","lsn":%d}}`, op, side, id, note, lsn)
}

// applyAll applies messages in one transaction, and returns the error of each.
func applyAll(t *testing.T, r *stagetest.Rig, messages ...string) (errs []error) {
	d := r.Decoder()
	routed, _, err := d.NewRouter().Route(t.Context(), stagetest.Chunk("in", messages...))
	stagetest.Must(t, err)
	batch, _ := d.Decode(routed)
	r.Commit(func(tx *commit.Tx) error {
		w, err := apply.Start(tx, apply.Options{Pipeline: d.Pipeline, Log: r.Log})
		if err != nil {
			return err
		}
		tx.ResetEnv()
		for i := range messages {
			if err := batch.Err(i); err != nil {
				return err
			}
			errs = append(errs, w.Apply(tx, batch, i, apply.NoWait))
		}
		return nil
	})
	return errs
}

func TestEventsAreCountedAndRepeatsSkipped(t *testing.T) {
	r := newRig(t, "", "")
	first := event("c", 1, 1, "old")
	errs := applyAll(t, r, first, event("u", 2, 1, "new"), event("c", 3, 2, ""), event("d", 4, 2, ""), first)
	progress, _ := r.Stored()
	stagetest.Equal(t, "errors", errs, make([]error, 5))
	stagetest.Equal(t, "rows", r.Query("SELECT id, note FROM t"), `1 "new"`)
	stagetest.Equal(t, "totals", progress.Totals, change.Totals{Events: 5, Inserts: 2, Upserts: 1, Deletes: 1, Skipped: 1})
}

func TestAMessageThatFailsIsNotTakenForSeen(t *testing.T) {
	r := newRig(t, "index \"by_note\" {\ncolumns = [\"note\"]\nunique = true\n}", "")
	clash := event("c", 2, 2, "same")
	if errs := applyAll(t, r, event("c", 1, 1, "same"), clash); errs[0] != nil || !commit.IsDataError(errs[1]) {
		t.Fatalf("the errors are %v", errs)
	}
	r.Exec("DELETE FROM t WHERE id = 1")
	stagetest.Must(t, applyAll(t, r, clash)[0])
	progress, _ := r.Stored()
	stagetest.Equal(t, "rows", r.Query("SELECT id FROM t"), "2")
	stagetest.Equal(t, "totals", progress.Totals, change.Totals{Events: 2, Inserts: 2})
}

func TestOnDeleteCanKeepARow(t *testing.T) {
	for setting, halts := range map[string]bool{"ignore": false, "stop": true} {
		r := newRig(t, "", fmt.Sprintf("on_delete = %q", setting))
		errs := applyAll(t, r, event("c", 1, 1, ""), event("d", 2, 1, ""))
		stagetest.Equal(t, setting+" halts", halt.Required(errs[1]), halts)
		stagetest.Equal(t, "rows", r.Query("SELECT id FROM t"), "1")
	}
}

func TestAnEventWaitsWhileItsTableIsHalfTruncated(t *testing.T) {
	r := newRig(t, "", "")
	r.Commit(func(tx *commit.Tx) error {
		maintain.StartTruncation(tx, checkpoint.Truncation{Table: tx.Catalog().Table("t").ID})
		return nil
	})
	stagetest.Is(t, applyAll(t, r, event("c", 1, 1, ""))[0], commit.ErrWait)
}
