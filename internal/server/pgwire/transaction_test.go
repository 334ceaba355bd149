package pgwire

import (
	"fmt"
	"io"
	"testing"

	"github.com/jackc/pgx/v5"

	"github.com/ingestd/ingestd/config"
)

func TestReadCommittedSeesEachCommitBesideItsOwnWrites(t *testing.T) {
	r := newRig(t)
	c, other := r.connect(), r.connect()
	r.ask(c, "BEGIN; SELECT count(*) FROM t", "BEGIN, [0], SELECT 1, T")
	r.insertRows(other, 3)
	r.ask(c, "UPDATE t SET price = price + 10 WHERE id = 1; SAVEPOINT a; DELETE FROM t WHERE id = 2", "UPDATE 1, SAVEPOINT, DELETE 1, T")
	r.ask(other, "INSERT INTO t (id) VALUES (4)", "INSERT 0 1, I")
	r.ask(c, "SELECT id, price FROM t ORDER BY id", "[1 11.50], [3 3.50], [4 ], SELECT 3, T")

	// A row that it has written changes too, so its update is made again.
	r.ask(other, "UPDATE t SET price = 100 WHERE id = 1", "UPDATE 1, I")
	r.ask(c, "SELECT price FROM t WHERE id < 3", "[110.00], SELECT 1, T")
	r.ask(other, "SELECT price FROM t WHERE id < 3 ORDER BY id", "[100.00], [2.50], SELECT 2, I")
	r.ask(c, "ROLLBACK TO a; COMMIT", "ROLLBACK, COMMIT, I")
	r.ask(other, "SELECT price FROM t WHERE id < 3 ORDER BY id", "[110.00], [2.50], SELECT 2, I")
}

func TestReadCommittedFailsOnceItsWritesNoLongerHold(t *testing.T) {
	r := newRig(t)
	c := r.connect()
	r.ask(c, "BEGIN; INSERT INTO t (id) VALUES (7); SAVEPOINT a; INSERT INTO t (id) VALUES (1)", "BEGIN, INSERT 0 1, SAVEPOINT, INSERT 0 1, T")
	r.insertRows(r.connect(), 1)
	r.ask(c, "SELECT id FROM t", "ERROR 40001, E")
	r.ask(c, "ROLLBACK TO a; SELECT id FROM t ORDER BY id; COMMIT", "ROLLBACK, [1], [7], SELECT 2, COMMIT, I")
}

func TestALargeTransactionRefreshesOnlyForQueries(t *testing.T) {
	r := newRig(t)
	c, other := r.connect(), r.connect()
	r.ask(c, "BEGIN; INSERT INTO t (id) SELECT generate_series(1000, 1100)", "BEGIN, INSERT 0 101, T")
	r.insertRows(other, 1)
	r.ask(c, "SELECT count(*) FROM t", "[102], SELECT 1, T")
	r.ask(other, "INSERT INTO t (id) VALUES (2)", "INSERT 0 1, I")
	r.ask(c, "DELETE FROM t WHERE id = 2; COMMIT", "DELETE 0, ERROR 40001, I")
}

func TestCommitWritesTheSettingsThatEachStatementSaw(t *testing.T) {
	r := newRig(t)
	c := r.connect()
	const insert = "INSERT INTO t (id, name) VALUES (%d, current_setting('app.who') || set_config('app.who', '%s', false))"
	r.ask(c, "BEGIN; SET app.who = a; "+fmt.Sprintf(insert, 1, "b")+";"+fmt.Sprintf(insert, 2, "c")+"; SET app.who = d; COMMIT",
		"BEGIN, SET, INSERT 0 1, INSERT 0 1, SET, COMMIT, I")
	r.ask(c, "SELECT name FROM t ORDER BY id; SHOW app.who", "[ab], [bc], SELECT 2, [d], SHOW, I")
	r.ask(c, "BEGIN; SELECT set_config('app.who', 'e', true); SHOW app.who; COMMIT; SHOW app.who", "BEGIN, [e], SELECT 1, [e], SHOW, COMMIT, [d], SHOW, I")
}

func TestLockNeedsASnapshot(t *testing.T) {
	r := newRig(t)
	c := r.connect()
	r.ask(c, "BEGIN; LOCK t IN ACCESS SHARE MODE", "BEGIN, ERROR 0A000, E")
	r.ask(c, "END; BEGIN ISOLATION LEVEL REPEATABLE READ; LOCK t IN ACCESS SHARE MODE", "ROLLBACK, BEGIN, LOCK TABLE, T")
	r.insertRows(r.connect(), 1)
	r.ask(c, "SELECT count(*) FROM t", "[0], SELECT 1, T")
}

func TestCursorsAndCopyGoBeyondMaxResult(t *testing.T) {
	const count = 5000 // several blocks of a spool
	r := newRig(t)
	c := r.connect()
	r.insertRows(c, count)
	r.reload(func(a *config.API) { a.MaxResult = 4 << 10 })
	r.ask(c, "BEGIN", "BEGIN, T")
	_, err := c.Exec(t.Context(), "DECLARE c CURSOR WITH HOLD FOR SELECT id, name FROM t WHERE id = ANY($1) OR id > $2 ORDER BY id", []int64{1, 2}, 2)
	r.must(err)
	r.ask(c, "COMMIT; MOVE ALL c", fmt.Sprintf("COMMIT, MOVE %d, I", count))
	for want := count; want > 0; {
		var (
			id   int
			name string
		)
		rows, _ := c.Query(t.Context(), "FETCH BACKWARD 70 c")
		tag, err := pgx.ForEachRow(rows, []any{&id, &name}, func() error {
			if id != want || name != fmt.Sprint("name ", want) {
				return fmt.Errorf("row %d is %d, %q", want, id, name)
			}
			want--
			return nil
		})
		if err != nil || tag.RowsAffected() == 0 {
			t.Fatal(tag, err)
		}
	}
	tag, err := c.PgConn().CopyTo(t.Context(), io.Discard, "COPY t TO STDOUT")
	if err != nil || tag.RowsAffected() != count {
		t.Error(tag, err)
	}
}
