package session_test

import (
	"context"
	"strings"
	"testing"
	"time"

	"github.com/ingestd/ingestd/internal/sql/expr"
	"github.com/ingestd/ingestd/internal/sql/plan"
	"github.com/ingestd/ingestd/internal/sql/syntax"
	"github.com/ingestd/ingestd/internal/sqlerr"
	"github.com/ingestd/ingestd/internal/value"
	"github.com/ingestd/ingestd/pipeline/internal/stagetest"
	"github.com/ingestd/ingestd/pipeline/session"
)

type printedRows []string

func (*printedRows) Columns([]plan.Column) error { return nil }
func (*printedRows) Affected(int64) error        { return nil }

func (p *printedRows) Row(values []value.Value) error {
	*p = append(*p, stagetest.Print(values))
	return nil
}

// runner is an Executor or a Transaction.
type runner interface {
	Run(context.Context, *session.Prepared, []value.Value, session.Results) error
}

type rig struct {
	*stagetest.Rig
	t        *testing.T
	executor *session.Executor
}

func newRig(t *testing.T) *rig {
	r := stagetest.New(t, stagetest.Table(""))
	r.Exec("INSERT INTO t VALUES (1, 'a')")
	return &rig{Rig: r, t: t, executor: session.NewExecutor(r.Engine, nil)}
}

func (r *rig) prepare(sql string) *session.Prepared {
	r.t.Helper()
	statements, err := syntax.Parse(sql)
	stagetest.Must(r.t, err)
	p, err := r.executor.Prepare(statements[0], nil, nil)
	stagetest.Must(r.t, err)
	return p
}

func (r *rig) run(in runner, sql string) string {
	r.t.Helper()
	var rows printedRows
	stagetest.Must(r.t, in.Run(r.t.Context(), r.prepare(sql), nil, &rows))
	return strings.Join(rows, ", ")
}

func (r *rig) begin(strict bool) *session.Transaction {
	tx, err := r.executor.Begin(r.t.Context(), strict)
	stagetest.Must(r.t, err)
	r.t.Cleanup(func() { stagetest.Must(r.t, tx.Close()) })
	return tx
}

func TestAStatementIsDurableOrLeavesNothing(t *testing.T) {
	r := newRig(t)
	stagetest.Equal(t, "returned", r.run(r.executor, "INSERT INTO t (id) VALUES (2) RETURNING id"), "2")
	var rows printedRows
	err := r.executor.Run(t.Context(), r.prepare("INSERT INTO t (id) VALUES (3), (1) RETURNING id"), nil, &rows)
	stagetest.Equal(t, "code", sqlerr.CodeOf(err), sqlerr.UniqueViolation)
	stagetest.Equal(t, "returned by the failed statement", rows, nil)
	r.Crash()
	stagetest.Equal(t, "rows", r.Query("SELECT id FROM t"), "1, 2")
}

func TestATransactionSeesOneViewAndItsOwnWrites(t *testing.T) {
	r := newRig(t)
	tx := r.begin(false)
	r.run(tx, "INSERT INTO t (id) VALUES (2)")
	r.Exec("INSERT INTO t (id) VALUES (3)")
	stagetest.Equal(t, "rows within", r.run(tx, "SELECT id FROM t"), "1, 2")
	stagetest.Equal(t, "rows outside", r.run(r.executor, "SELECT id FROM t"), "1, 3")
	stagetest.Must(t, tx.Commit(t.Context()))
	stagetest.Equal(t, "rows after the commit", r.Query("SELECT id FROM t"), "1, 2, 3")
}

func TestACommitFailsIfWhatTheClientWasToldNoLongerHolds(t *testing.T) {
	for _, c := range []struct {
		name, sql string
		strict    bool
	}{
		{"a write's rows", "UPDATE t SET note = note || 'x' WHERE id = 1 RETURNING note", false},
		{"a strict query's rows", "SELECT note FROM t WHERE id = 1", true},
	} {
		t.Run(c.name, func(t *testing.T) {
			r := newRig(t)
			tx := r.begin(c.strict)
			r.run(tx, "INSERT INTO t (id) VALUES (2)")
			r.run(tx, c.sql)
			r.Exec("UPDATE t SET note = 'b' WHERE id = 1")
			stagetest.Equal(t, "code", sqlerr.CodeOf(tx.Commit(t.Context())), sqlerr.SerializationFailure)
			stagetest.Equal(t, "rows", r.Query("SELECT id, note FROM t"), `1 "b"`)
		})
	}
}

func TestAPreparedStatementRefusesToChangeItsColumns(t *testing.T) {
	r := newRig(t)
	p := r.prepare("SELECT * FROM t")
	r.Configure(stagetest.Table(`column "more" { type = "text" }`))
	stagetest.Says(t, r.executor.Run(t.Context(), p, nil, new(printedRows)), "cached plan must not change result type")
}

type client struct {
	expr.Session
	user string
	zone *time.Location
}

func (c client) User() string         { return c.user }
func (c client) Zone() *time.Location { return c.zone }

func TestASharedPlanAnswersEachClientUnderTheCurrentCatalog(t *testing.T) {
	r := newRig(t)
	const sql = "SELECT current_user, '2026-01-01 00:00+00'::timestamptz::date, t.* FROM t"
	expect := func(c client, want string) {
		t.Helper()
		statements, err := syntax.Parse(sql)
		stagetest.Must(t, err)
		p, err := r.executor.PrepareText(sql, statements[0], nil, c)
		stagetest.Must(t, err)
		var rows printedRows
		stagetest.Must(t, r.executor.Run(t.Context(), p, nil, &rows))
		if rows[0] != want {
			t.Errorf("got %s, want %s", rows[0], want)
		}
	}
	expect(client{user: "reader"}, `"reader" "2026-01-01" 1 "a"`)
	expect(client{user: "writer"}, `"writer" "2026-01-01" 1 "a"`)
	expect(client{user: "reader", zone: time.FixedZone("", -3600)}, `"reader" "2025-12-31" 1 "a"`)
	r.Configure(stagetest.Table(`column "more" { type = "text" }`))
	expect(client{user: "reader"}, `"reader" "2026-01-01" 1 "a" null`)
}

func TestACommitFailsRatherThanStoreOtherRowsThanWereReadBack(t *testing.T) {
	r := newRig(t)
	tx := r.begin(false)
	r.run(tx, "INSERT INTO t SELECT 2, note FROM t WHERE id = 1")
	r.run(tx, "SELECT * FROM t WHERE id = 2")
	r.run(r.executor, "UPDATE t SET note = 'b'")
	if err := tx.Commit(t.Context()); sqlerr.CodeOf(err) != "40001" {
		t.Errorf("the commit gives %v", err)
	}
}

func TestChecksAndDefaultsIgnoreTheSessionsTimeZone(t *testing.T) {
	r := newRig(t)
	r.Configure(stagetest.Table(`column "at" {
		type    = "timestamptz"
		default = "'2024-01-01'"
	}
	check "recent" { sql = "at >= '2024-01-01'" }`))
	inTokyo := func(sql string) (printedRows, error) {
		statements, err := syntax.Parse(sql)
		stagetest.Must(t, err)
		p, err := r.executor.Prepare(statements[0], nil, client{zone: time.FixedZone("", 9*3600)})
		stagetest.Must(t, err)
		var rows printedRows
		err = r.executor.Run(t.Context(), p, nil, &rows)
		return rows, err
	}
	_, err := inTokyo("INSERT INTO t (id, at) VALUES (2, '2023-12-31 16:00+00')")
	stagetest.Says(t, err, "violates check")
	rows, err := inTokyo("INSERT INTO t (id) VALUES (3) RETURNING at")
	if err != nil || rows[0] != `"2024-01-01T00:00:00Z"` {
		t.Errorf("the default is %v, %v", rows, err)
	}
}
