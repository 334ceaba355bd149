package cluster_test

import (
	"context"
	"fmt"
	"strings"
	"testing"

	"github.com/jackc/pgx/v5"
)

func TestTransactionsReadAtTheirIsolationLevelAndCannotWrite(t *testing.T) {
	s := newSite(t, 2, `
table "t" {
  column "id" { type = "bigint" }
  primary_key = ["id"]
}
pipeline "p" {
  source = "main"
  topics = ["t"]
  format = "json"
  table  = "t"
}`, "t")
	m := s.join()
	s.settle(m)
	load := func(rows int) {
		s.publish("t", rows, func(i int) (int, string) { return i, fmt.Sprintf(`{"id":%d}`, i) })
		m.shows("SELECT count(*) FROM t", fmt.Sprint(rows))
	}
	begin := func(level string) *pgx.Conn {
		c, err := pgx.Connect(t.Context(), "postgres://ann@"+m.postgres)
		check(t, err)
		t.Cleanup(func() { check(t, c.Close(context.Background())) })
		_, err = c.Exec(t.Context(), "BEGIN ISOLATION LEVEL "+level+"; SAVEPOINT a; DECLARE c CURSOR FOR SELECT count(*) FROM t")
		check(t, err)
		return c
	}
	expect := func(c *pgx.Conn, sql string, want int) {
		t.Helper()
		var got int
		if err := c.QueryRow(t.Context(), sql).Scan(&got); err != nil || got != want {
			t.Errorf("%s gives %d, %v, want %d", sql, got, err, want)
		}
	}
	load(4)
	committed, repeatable := begin("READ COMMITTED"), begin("REPEATABLE READ")
	load(8)
	expect(committed, "SELECT count(*) FROM t", 8)
	expect(committed, "FETCH c", 4)
	expect(repeatable, "SELECT count(*) FROM t", 4)

	if _, err := committed.Exec(t.Context(), "DELETE FROM t"); err == nil || !strings.Contains(err.Error(), "a cluster takes no ad hoc write") {
		t.Errorf("a write gave %v", err)
	}
	_, err := committed.Exec(t.Context(), "ROLLBACK TO a")
	check(t, err)
	expect(committed, "SELECT count(*) FROM t", 8)
	_, err = committed.Exec(t.Context(), "COMMIT")
	check(t, err)
}
