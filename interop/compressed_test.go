//go:build interop && linux

package interop

import (
	"context"
	"database/sql"
	"errors"
	"fmt"
	"math/rand/v2"
	"strings"
	"testing"
	"time"

	"github.com/go-sql-driver/mysql"
)

// compressedSchema has triggers that record each change in a temporary table of the
// connection. A logged table would cut each statement's rows into one binlog event each.
// The binlog leaves out an update that changes nothing, and so do the triggers.
const compressedSchema = `
CREATE TABLE items (id bigint PRIMARY KEY, state varchar(1));
CREATE TABLE visits (id bigint, state varchar(1));
CREATE TABLE pings (id bigint, state varchar(1));
CREATE TRIGGER pinged AFTER INSERT ON pings FOR EACH ROW INSERT INTO changes VALUES ('pings', 'insert', new.id, '', new.state);
CREATE TRIGGER visited AFTER INSERT ON visits FOR EACH ROW INSERT INTO changes VALUES ('visits', 'insert', new.id, '', new.state);
CREATE TRIGGER inserted AFTER INSERT ON items FOR EACH ROW INSERT INTO changes VALUES ('items', 'insert', new.id, '', new.state);
CREATE TRIGGER deleted AFTER DELETE ON items FOR EACH ROW INSERT INTO changes VALUES ('items', 'delete', old.id, old.state, '');
CREATE TRIGGER updated AFTER UPDATE ON items FOR EACH ROW
	IF old.id <> new.id THEN
		INSERT INTO changes VALUES ('items', 'delete', old.id, old.state, ''), ('items', 'insert', new.id, '', new.state);
	ELSEIF old.state <> new.state THEN
		INSERT INTO changes VALUES ('items', 'update', new.id, old.state, new.state);
	END IF`

// compressed is a MySQL database whose binlog holds each transaction as one compressed event.
type compressed struct {
	*mysqlDatabase
	writers []writer
}

// writer is a connection with its own stream of random numbers.
type writer struct {
	conn   *sql.Conn
	random *rand.Rand
}

func newCompressed(t *testing.T, gtidMode string) compressed {
	t.Helper()
	db := compressed{mysqlDatabase: newMySQL(t, "compressed", compressedSchema,
		"binlog_transaction_compression=ON", "enforce_gtid_consistency=ON", "gtid_mode="+gtidMode)}
	for stream := range uint64(3) {
		conn, err := db.pool.Conn(t.Context())
		check(t, err)
		t.Cleanup(func() { _ = conn.Close() })
		_, err = conn.ExecContext(t.Context(), "CREATE TEMPORARY TABLE changes (tbl text, op text, id bigint, was text, became text)")
		check(t, err)
		db.writers = append(db.writers, writer{conn, rand.New(rand.NewPCG(*seed, stream))})
	}
	check(t, db.writers[0].transact(t.Context(),
		"INSERT INTO items VALUES (0, 'a'), (1, 'a'), (2, 'b')",
		"INSERT INTO items VALUES "+numberedRows(toggleStart, 10),
		"INSERT INTO visits VALUES (0, 'a'), (0, 'a'), (0, 'a')"))
	return db
}

func (db compressed) open(t *testing.T) []*traffic {
	t.Helper()
	return []*traffic{
		startTraffic(t, 100*time.Millisecond, db.writers[0].smallTransaction),
		startTraffic(t, 100*time.Millisecond, db.writers[1].smallTransaction),
		startTraffic(t, 2*time.Second, db.writers[2].largeTransaction),
	}
}

// transact rolls back, with no error, if a statement loses a conflict with another connection.
func (w writer) transact(ctx context.Context, statements ...string) error {
	const duplicateKey, deadlock = 1062, 1213
	tx, err := w.conn.BeginTx(ctx, nil)
	if err != nil {
		return err
	}
	for _, statement := range statements {
		_, err := tx.ExecContext(ctx, statement)
		var refusal *mysql.MySQLError
		if errors.As(err, &refusal) && (refusal.Number == duplicateKey || refusal.Number == deadlock) {
			return tx.Rollback()
		}
		if err != nil {
			return errors.Join(err, tx.Rollback())
		}
	}
	return tx.Commit()
}

func (w writer) smallTransaction(ctx context.Context) error {
	return w.transact(ctx, hotStatements(w.random)...)
}

// toggleStart is the first id of the rows that each large transaction flips back and forth.
const toggleStart = 100

// largeTransaction changes each of its keys many times, and is long enough for Connect to stop within it.
func (w writer) largeTransaction(ctx context.Context) error {
	rows := 30 + w.random.IntN(100)
	statements := []string{
		fmt.Sprintf("DELETE FROM items WHERE id >= %d", bulkStart),
		"INSERT INTO items VALUES " + numberedRows(bulkStart, rows),
		insertIdentical(w.random, rows/10),
	}
	for _, state := range []string{"b", "a", "c", "a", "d"} {
		statements = append(statements,
			fmt.Sprintf("UPDATE items SET state = '%s' WHERE id >= %d", state, bulkStart),
			fmt.Sprintf("UPDATE items SET %s WHERE id >= %d AND id < %d", flip, toggleStart, bulkStart))
	}
	return w.transact(ctx, statements...)
}

// numberedRows returns the VALUES of n rows of the state "a", with ids from first on.
func numberedRows(first, n int) string {
	rows := make([]string, n)
	for i := range rows {
		rows[i] = fmt.Sprintf("(%d, 'a')", first+i)
	}
	return strings.Join(rows, ", ")
}

func (db compressed) write(t *testing.T, statement string) {
	t.Helper()
	check(t, db.writers[0].transact(t.Context(), statement))
}

func (db compressed) changes(t *testing.T) []change {
	t.Helper()
	var changes []change
	for _, w := range db.writers {
		rows, err := w.conn.QueryContext(t.Context(), "SELECT * FROM changes")
		check(t, err)
		for rows.Next() {
			var c change
			check(t, rows.Scan(&c.Table, &c.Op, &c.ID, &c.Was, &c.Became))
			changes = append(changes, c)
		}
		check(t, errors.Join(rows.Err(), rows.Close()))
	}
	return changes
}

func (db compressed) rows(t *testing.T, table string) []row {
	t.Helper()
	result, err := db.pool.QueryContext(t.Context(), "SELECT id, state FROM "+table)
	check(t, err)
	var rows []row
	for result.Next() {
		var r row
		check(t, result.Scan(&r.ID, &r.State))
		rows = append(rows, r)
	}
	check(t, errors.Join(result.Err(), result.Close()))
	return rows
}
