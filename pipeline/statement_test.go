package pipeline

import (
	"fmt"
	"slices"
	"strings"
	"testing"

	"github.com/ingestd/ingestd/internal/sql/syntax"
	"github.com/ingestd/ingestd/internal/sqlerr"
	"github.com/ingestd/ingestd/internal/value"
	"github.com/ingestd/ingestd/pipeline/session"
)

const accounts = `
table "a" {
  column "id" { type = "bigint" }
  column "n" { type = "decimal(8,2)" }
  column "at" { type = "timestamptz" }
  %s
  primary_key = ["id"]
}
table "log" {
  column "u" { type = "uuid" }
}`

func (r *rig) parse(sql string) syntax.Statement {
	r.t.Helper()
	statements, err := syntax.Parse(sql)
	r.must(err)
	return statements[0]
}

func (r *rig) prepare(sql string) *session.Prepared {
	r.t.Helper()
	p, err := r.shard.Prepare(r.parse(sql), nil, nil)
	r.must(err)
	return p
}

func newAccounts(t *testing.T) *rig {
	r := newRig(t)
	r.restart()
	r.level(fmt.Sprintf(accounts, ""))
	r.query("INSERT INTO a (id, n) VALUES (1, 10), (2, 20)")
	return r
}

func TestParametersTakeTheirTypesFromTheirUse(t *testing.T) {
	r := newAccounts(t)
	for sql, want := range map[string]string{
		"SELECT * FROM a WHERE id = $1 AND at > $2 LIMIT $3":                          "[bigint timestamptz bigint]",
		"SELECT $1, $3::int + 1":                                                      "[text text integer]",
		"SELECT * FROM a WHERE id IN ($1, $2) OR n BETWEEN $3 AND 4 OR $4":            "[bigint bigint decimal boolean]",
		"INSERT INTO a VALUES ($1, $2, $3), ($4, 1, NULL)":                            "[bigint decimal timestamptz bigint]",
		"UPSERT INTO a (id, n) SELECT $1, $2":                                         "[bigint decimal]",
		"UPDATE a SET n = n + $2 WHERE id = $1 RETURNING upper($3)":                   "[bigint decimal text]",
		"INSERT INTO a (id) VALUES ($1) ON CONFLICT (id) DO UPDATE SET at = $2":       "[bigint timestamptz]",
		"EXPLAIN DELETE FROM a WHERE id = (SELECT max(id) FROM a WHERE n < $1)":       "[decimal]",
		"SELECT coalesce($1, id), count(*) FROM a WHERE $1 IS NULL GROUP BY id, $2+1": "[bigint integer]",
	} {
		if got := fmt.Sprint(r.prepare(sql).Params); got != want {
			t.Errorf("%s: %s, want %s", sql, got, want)
		}
	}
	var steps printedRows
	r.must(r.shard.Run(t.Context(), r.prepare("EXPLAIN SELECT n FROM a WHERE id = $1"), []value.Value{{}}, &steps))
	if !strings.Contains(steps[0], "primary key") {
		t.Errorf("a parameter does not find its row by key: %q", steps)
	}
}

func TestAPreparedStatementFollowsTheSchemaOrSaysThatItCannot(t *testing.T) {
	r := newAccounts(t)
	one, all, params := r.prepare("SELECT n FROM a WHERE id = $1"), r.prepare("SELECT * FROM a"), []value.Value{value.NewInt(2)}
	r.level(fmt.Sprintf(accounts, `column "more" { type = "int" }`))
	var rows printedRows
	if r.must(r.shard.Run(t.Context(), one, params, &rows)); !slices.Equal(rows, printedRows{`"20.00"`}) {
		t.Errorf("rows %q", rows)
	}
	if err := r.shard.Run(t.Context(), all, nil, &rows); sqlerr.CodeOf(err) != sqlerr.NotSupported {
		t.Errorf("other columns than were promised: %v", err)
	}
}

func TestAPreparedReadByKeyKeepsNothingFromItsLastRun(t *testing.T) {
	r := newAccounts(t)
	p := r.prepare("SELECT DISTINCT sum(n), (SELECT $1 + 0) FROM a WHERE id IN ($1::bigint, 2) ORDER BY 1 LIMIT 1")
	for _, c := range [][2]int64{{1, 30}, {2, 20}, {3, 20}, {1, 30}} {
		var rows printedRows
		r.must(r.shard.Run(t.Context(), p, []value.Value{value.NewInt(c[0])}, &rows))
		if want := fmt.Sprintf(`"%d.00" %d`, c[1], c[0]); !slices.Equal(rows, printedRows{want}) {
			t.Errorf("rows %q, want %q", rows, want)
		}
	}
}

type client struct {
	rig *rig
	txn *session.Transaction
}

func (r *rig) begin(strict bool) client {
	txn, err := r.shard.Begin(r.t.Context(), strict)
	r.must(err)
	r.t.Cleanup(func() { r.must(txn.Close()) })
	return client{r, txn}
}

func (c client) ask(sql string) (rows printedRows) {
	c.rig.t.Helper()
	c.rig.must(c.txn.Run(c.rig.t.Context(), c.rig.prepare(sql), nil, &rows))
	return rows
}

func TestATransactionSeesOneStateAndItsOwnWrites(t *testing.T) {
	r := newAccounts(t)
	c := r.begin(false)
	r.query("INSERT INTO a (id, n) VALUES (3, 30)")
	c.ask("UPDATE a SET n = n + 1 WHERE id = 1")
	if got := c.ask("SELECT sum(n) FROM a"); got[0] != `"31.00"` {
		t.Errorf("it sees %q", got)
	}
}

func TestACommitRepeatsUnreadWritesOnTheLatestRows(t *testing.T) {
	r := newAccounts(t)
	c := r.begin(false)
	c.ask("UPDATE a SET n = n + 1 WHERE id = 1")
	made := c.ask("INSERT INTO log VALUES (gen_random_uuid()) RETURNING _rowid, u")
	r.query("UPDATE a SET n = n + 100 WHERE id = 1")
	r.expectRows("SELECT * FROM log", nil)
	r.must(c.txn.Commit(t.Context()))
	r.expectRows("SELECT n FROM a WHERE id = 1", []string{`"111.00"`})
	r.expectRows("SELECT _rowid, u FROM log", made)
}

func TestATransactionThatWouldNowGoOtherwiseChangesNothing(t *testing.T) {
	for _, c := range []struct {
		sql    string
		strict bool
		want   sqlerr.Code
	}{
		{"UPDATE a SET n = 0 WHERE id = 2", false, sqlerr.SerializationFailure},
		{"UPDATE a SET n = n + 1 WHERE id = 1 RETURNING n", false, sqlerr.SerializationFailure},
		{"INSERT INTO a (id) VALUES (3)", false, sqlerr.UniqueViolation},
		{"SELECT n FROM a WHERE id = 1", true, sqlerr.SerializationFailure},
		{"SELECT n FROM a WHERE id = 1", false, ""},
	} {
		r := newAccounts(t)
		client := r.begin(c.strict)
		client.ask("INSERT INTO log VALUES (NULL)")
		client.ask(c.sql)
		r.query("UPDATE a SET n = 5 WHERE id = 1; UPDATE a SET id = 3 WHERE id = 2")
		err := client.txn.Commit(t.Context())
		if rows := r.query("SELECT 1 FROM log"); sqlerr.CodeOf(err) != c.want || (len(rows) == 1) != (c.want == "") {
			t.Errorf("%s: %v, and %d rows", c.sql, err, len(rows))
		}
	}
}
