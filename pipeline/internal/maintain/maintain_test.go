package maintain_test

import (
	"fmt"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/ingestd/ingestd/checkpoint"
	"github.com/ingestd/ingestd/internal/catalog"
	"github.com/ingestd/ingestd/internal/value"
	"github.com/ingestd/ingestd/pipeline/internal/commit"
	"github.com/ingestd/ingestd/pipeline/internal/maintain"
	"github.com/ingestd/ingestd/pipeline/internal/stagetest"
)

// fill inserts rows whose notes are all equal, and that take several chunks.
func fill(r *stagetest.Rig) {
	r.Commit(func(tx *commit.Tx) error {
		tx.Engine().Budget.Batch = 64 << 10 // here, since only the applier reads it
		var rows []string
		for id := range 100 {
			rows = append(rows, fmt.Sprintf("(%d, '%0100d')", id, 0))
		}
		return stagetest.Write(tx, "INSERT INTO t VALUES "+strings.Join(rows, ", "))
	})
}

func TestABackfillWaitsForDiskSpace(t *testing.T) {
	var low atomic.Bool
	r := stagetest.New(t, stagetest.Table(""), &maintain.Backfills{DiskLow: low.Load})
	fill(r)
	low.Store(true)
	r.Configure(stagetest.Table(`index "by_note" { columns = ["note"] }`))
	r.Exec("DELETE FROM t WHERE id = 0")
	stagetest.Equal(t, "backfills started", r.Events.Count("fill_started"), 0)

	low.Store(false)
	r.Wake()
	_, err := r.AwaitBackfills(t.Context())
	stagetest.Must(t, err)
	if r.Events.Count("fill_progress") == 0 {
		t.Error("the backfill took one chunk")
	}
	stagetest.Equal(t, "entries", r.Query(fmt.Sprintf("SELECT count(*) FROM t WHERE note = '%0100d'", 0)), "99")
}

func TestAFailedBackfillLeavesItsIndexOut(t *testing.T) {
	r := stagetest.New(t, stagetest.Table(""), &maintain.Backfills{DiskLow: func() bool { return false }})
	fill(r)
	r.Configure(stagetest.Table("index \"by_note\" {\ncolumns = [\"note\"]\nunique = true\n}"))
	settled, err := r.AwaitBackfills(t.Context())
	stagetest.Must(t, err)
	stagetest.Equal(t, "failures", len(settled.Failures), 1)
	stagetest.Equal(t, "indexes", len(settled.Table("t").Indexes), 0)
}

func TestATruncationGoesOnAfterACrash(t *testing.T) {
	r := stagetest.New(t, stagetest.Copy(""))
	fill(r)
	p := r.Pipeline()
	r.Commit(func(tx *commit.Tx) error {
		maintain.StartTruncation(tx, checkpoint.Truncation{Pipeline: p.ID, Table: tx.Catalog().Table("t").ID, Versions: p.Versions})
		return new(maintain.Truncations).Step(tx)
	})
	if left := r.Query("SELECT count(*) FROM t"); left == "0" || left == "100" {
		t.Fatalf("one chunk has left %s rows", left)
	}
	r.Crash(new(maintain.Truncations))
	stagetest.Must(t, r.ReadSettled(t.Context(), func(*commit.View) error { return nil }))
	progress, _ := r.Stored()
	stagetest.Equal(t, "rows", r.Query("SELECT count(*) FROM t"), "0")
	stagetest.Equal(t, "deletes", progress.Deletes, 100)
}

func TestAPurgeKeepsRowsThatAreNotDueOrThatATriggerRefuses(t *testing.T) {
	r := stagetest.New(t, stagetest.Table("")+`
		table "trail" {
		  column "n" { type = "bigint" }
		}
		trigger "divide" {
		  table = "t"
		  after = "delete"
		  sql   = "INSERT INTO trail VALUES (1 / old.id)"
		}`)
	fill(r)
	table := r.Catalog().Table("t")
	purge := &maintain.Purge{Engine: r.Engine, Table: table.ID}
	purge.StillDue = func(_ *commit.Tx, _ *catalog.Table, _ []byte, row value.Row) (bool, error) {
		return row.Cells(nil)[0].Value(value.Int).Int() != 50, nil
	}
	for id := range int64(101) {
		stagetest.Must(t, purge.Add(t.Context(), table.EndKey(value.AppendKey(table.Keyspace().Append(nil), value.NewInt(id)))))
	}
	stagetest.Must(t, purge.Flush(t.Context()))
	stagetest.Equal(t, "deleted and refused", []int64{purge.Deleted, purge.Refused}, []int64{98, 1})
	stagetest.Says(t, purge.Refusal, "division by zero")
	stagetest.Equal(t, "rows", r.Query("SELECT id FROM t"), "0, 50")
	stagetest.Equal(t, "triggers fired", r.Query("SELECT count(*) FROM trail"), "98")
}

func TestRowsExpireByTheEnginesClock(t *testing.T) {
	r := stagetest.New(t, stagetest.Table(`column "at" { type = "timestamptz" }
		ttl {
		  column = "at"
		  after  = "1h"
		}`))
	r.Exec("INSERT INTO t (id, at) VALUES (1, now()), (2, NULL)")
	for _, step := range []struct {
		elapsed time.Duration
		rows    string
	}{{time.Hour - time.Microsecond, "1, 2"}, {time.Hour, "2"}} {
		r.SetClock(step.elapsed)
		stagetest.Must(t, maintain.ExpireAllRows(t.Context(), r.Engine))
		stagetest.Equal(t, "rows", r.Query("SELECT id FROM t"), step.rows)
	}
}
