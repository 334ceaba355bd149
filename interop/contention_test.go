//go:build interop && linux

package interop

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"
)

// contendedSchema has triggers that record each change. Their table is unlogged,
// so that the log holds what it would without them.
const contendedSchema = `
CREATE TABLE items (id bigint PRIMARY KEY, state text);
CREATE TABLE visits (id bigint, state text);
CREATE TABLE pings (id bigint, state text);
CREATE UNLOGGED TABLE harness.changes (tbl text, op text, id bigint, was text, became text);
CREATE FUNCTION harness.record() RETURNS trigger LANGUAGE plpgsql AS $$
BEGIN
	IF old.id = new.id THEN
		INSERT INTO harness.changes VALUES (TG_TABLE_NAME, 'update', new.id, old.state, new.state);
		RETURN NULL;
	END IF;
	INSERT INTO harness.changes SELECT TG_TABLE_NAME, 'delete', old.id, old.state, '' WHERE old.id IS NOT NULL;
	INSERT INTO harness.changes SELECT TG_TABLE_NAME, 'insert', new.id, '', new.state WHERE new.id IS NOT NULL;
	RETURN NULL;
END $$;
CREATE TRIGGER record AFTER INSERT OR UPDATE OR DELETE ON items FOR EACH ROW EXECUTE FUNCTION harness.record();
CREATE TRIGGER record AFTER INSERT ON visits FOR EACH ROW EXECUTE FUNCTION harness.record();
CREATE TRIGGER record AFTER INSERT ON pings FOR EACH ROW EXECUTE FUNCTION harness.record();
INSERT INTO items SELECT n, 'a' FROM generate_series(0, 5) AS n;
INSERT INTO visits SELECT 0, 'a' FROM generate_series(1, 3);`

// contended is a PostgreSQL database whose connections contend for the same keys.
type contended struct{ *database }

func newContended(t *testing.T) contended {
	t.Helper()
	return contended{newDatabase(t, "contended", contendedSchema)}
}

// session is a connection with its own stream of random numbers.
type session struct {
	*pgx.Conn
	random *rand.Rand
}

func (db contended) session(t *testing.T, stream uint64) session {
	t.Helper()
	s := session{connectTo(t, db.name), rand.New(rand.NewPCG(*seed, stream))}
	// Deadlocks are common here, and each would stall the traffic for the default second.
	check(t, s.run(t.Context(), "SET deadlock_timeout = '20ms'"))
	return s
}

func (db contended) open(t *testing.T) []*traffic {
	t.Helper()
	deleter, inserter := db.session(t, 0), db.session(t, 1)
	return []*traffic{
		startTraffic(t, 300*time.Millisecond, func(ctx context.Context) error { return insertBehindDelete(ctx, deleter, inserter) }),
		startTraffic(t, 100*time.Millisecond, db.session(t, 2).smallTransaction),
		startTraffic(t, 100*time.Millisecond, db.session(t, 3).smallTransaction),
		startTraffic(t, time.Second, db.session(t, 4).longTransaction),
	}
}

func (s session) run(ctx context.Context, sql string) error {
	_, err := s.Exec(ctx, sql)
	return err
}

// transact rolls back, with no error, if the body loses a conflict with another connection.
func (s session) transact(ctx context.Context, body func() error) error {
	const uniqueViolation, deadlock = "23505", "40P01"
	err := pgx.BeginFunc(ctx, s.Conn, func(pgx.Tx) error { return body() })
	var refusal *pgconn.PgError
	if errors.As(err, &refusal) && (refusal.Code == uniqueViolation || refusal.Code == deadlock) {
		return nil
	}
	return err
}

// copyRows loads rows of the state "a". PostgreSQL logs the rows of one page under one LSN.
func (s session) copyRows(ctx context.Context, table string, n int, id func(i int) int) error {
	var lines strings.Builder
	for i := range n {
		fmt.Fprintf(&lines, "%d\ta\n", id(i))
	}
	_, err := s.PgConn().CopyFrom(ctx, strings.NewReader(lines.String()), "COPY "+table+" (id, state) FROM STDIN")
	return err
}

func (s session) smallTransaction(ctx context.Context) error {
	statements := hotStatements(s.random)
	return s.transact(ctx, func() error { return s.run(ctx, strings.Join(statements, ";")) })
}

// longTransaction stays open while others commit, so its LSNs are below those of events that are sent before it.
func (s session) longTransaction(ctx context.Context) error {
	rows := 50 + s.random.IntN(200)
	visitor := s.random.IntN(hotKeys)
	last := hotStatement(s.random)
	return s.transact(ctx, func() error {
		if err := s.run(ctx, fmt.Sprintf("DELETE FROM items WHERE id >= %d", bulkStart)); err != nil {
			return err
		}
		if err := s.copyRows(ctx, items, rows, func(i int) int { return bulkStart + i }); err != nil {
			return err
		}
		for _, table := range keylessTables {
			if err := s.copyRows(ctx, table, rows/20, func(int) int { return visitor }); err != nil {
				return err
			}
		}
		return s.run(ctx, fmt.Sprintf("SELECT pg_sleep(0.5); UPDATE items SET %s WHERE id >= %d; %s", flip, bulkStart, last))
	})
}

// insertBehindDelete makes a key's LSN fall. The insert logs its row and then
// waits at the unique index, so it commits after a delete that was logged later.
func insertBehindDelete(ctx context.Context, deleter, inserter session) error {
	id := deleter.random.IntN(hotKeys)
	insert := fmt.Sprintf("INSERT INTO items (id, state) VALUES (%d, '%s')", id, pick(deleter.random, states))
	var inserting sync.WaitGroup
	var insertErr error
	err := deleter.transact(ctx, func() error {
		if err := deleter.run(ctx, insert+" ON CONFLICT (id) DO UPDATE SET state = excluded.state"); err != nil {
			return err
		}
		pid := inserter.PgConn().PID()
		waiting, stopWaiting := context.WithCancel(ctx)
		inserting.Go(func() {
			defer stopWaiting()
			insertErr = inserter.transact(ctx, func() error { return inserter.run(ctx, insert) })
		})
		for blocked := false; !blocked && waiting.Err() == nil; {
			if err := deleter.QueryRow(ctx, "SELECT pg_blocking_pids($1) <> '{}'", pid).Scan(&blocked); err != nil {
				return err
			}
		}
		return deleter.run(ctx, fmt.Sprintf("DELETE FROM items WHERE id = %d", id))
	})
	inserting.Wait()
	return errors.Join(err, insertErr)
}

func (db contended) write(t *testing.T, statement string) {
	t.Helper()
	db.exec(t, statement)
}

func (db contended) changes(t *testing.T) []change {
	t.Helper()
	rows, err := db.conn.Query(t.Context(), "SELECT * FROM harness.changes")
	check(t, err)
	changes, err := pgx.CollectRows(rows, pgx.RowToStructByPos[change])
	check(t, err)
	return changes
}

func (db contended) rows(t *testing.T, table string) []row {
	t.Helper()
	result, err := db.conn.Query(t.Context(), "SELECT id, state FROM "+table)
	check(t, err)
	rows, err := pgx.CollectRows(result, pgx.RowToStructByPos[row])
	check(t, err)
	return rows
}
