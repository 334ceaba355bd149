//go:build interop && linux

package interop

import (
	"context"
	"fmt"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/jackc/pgx/v5"

	"github.com/ingestd/ingestd/internal/servers"
)

var postgresAddress shared[string]

// postgres starts PostgreSQL with logical decoding, and returns its address.
func postgres(t *testing.T) string {
	t.Helper()
	return postgresAddress.get(t, func() string {
		server, err := servers.StartPostgres(patiently(t), folder(t, "postgres"), logOf("postgres"),
			"wal_level=logical", "fsync=off", "shared_buffers=32MB", "max_replication_slots=100")
		check(t, err)
		adopt("postgres", server.Process)
		return server.Address
	})
}

func connectTo(t *testing.T, database string) *pgx.Conn {
	t.Helper()
	conn, err := pgx.Connect(t.Context(), servers.PostgresURL(postgres(t), database))
	check(t, err)
	t.Cleanup(func() { _ = conn.Close(context.Background()) })
	return conn
}

// database is one test's own. Its name is also the prefix of its topics.
type database struct {
	name string
	conn *pgx.Conn
}

func newDatabase(t *testing.T, stem, schema string) *database {
	t.Helper()
	name := unique(stem)
	_, err := connectTo(t, "postgres").Exec(t.Context(), "CREATE DATABASE "+name)
	check(t, err)
	db := &database{name, connectTo(t, name)}
	db.exec(t, "CREATE SCHEMA harness; CREATE TABLE harness.marks (id serial PRIMARY KEY)")
	db.exec(t, schema)
	return db
}

func (db *database) exec(t *testing.T, sql string) {
	t.Helper()
	_, err := db.conn.Exec(t.Context(), sql)
	check(t, err)
}

func (db *database) topics(tables []string) []string {
	var topics []string
	for _, table := range tables {
		topics = append(topics, db.name+".public."+table)
	}
	return topics
}

func (db *database) connectorSettings(t *testing.T) map[string]string {
	t.Helper()
	return map[string]string{
		"connector.class":   "io.debezium.connector.postgresql.PostgresConnector",
		"database.hostname": "127.0.0.1",
		"database.port":     portOf(postgres(t)),
		"database.user":     "postgres",
		"database.dbname":   db.name,
		"database.sslmode":  "disable",
		"plugin.name":       "pgoutput",
		"slot.name":         db.name,
		"topic.prefix":      db.name,
	}
}

func (db *database) logEnd(t *testing.T) (lsn int64) {
	t.Helper()
	check(t, db.conn.QueryRow(t.Context(), "SELECT (pg_current_wal_insert_lsn() - '0/0')::bigint").Scan(&lsn))
	return lsn
}

func (db *database) positionOf(offset storedOffset) int64 { return offset.CommitLSN }

func (db *database) heartbeat(t *testing.T) {
	t.Helper()
	db.exec(t, "INSERT INTO harness.marks DEFAULT VALUES")
}

// traffic repeats a step in the background.
type traffic struct {
	steps atomic.Int64
	// between is held during a step. Whoever takes it finds no transaction of the traffic open.
	between sync.Mutex
	stop    func()
}

func startTraffic(t *testing.T, pause time.Duration, step func(context.Context) error) *traffic {
	t.Helper()
	quit, done := make(chan struct{}), make(chan struct{})
	tr := &traffic{stop: sync.OnceFunc(func() {
		close(quit)
		<-done
	})}
	t.Cleanup(tr.stop)
	ctx := context.WithoutCancel(t.Context())
	go func() {
		defer close(done)
		for {
			select {
			case <-quit:
				return
			case <-time.After(pause):
			}
			tr.between.Lock()
			err := step(ctx)
			tr.between.Unlock()
			if err != nil {
				t.Errorf("the traffic has stopped: %v", err)
				return
			}
			tr.steps.Add(1)
		}
	}()
	return tr
}

// whilePaused calls f while none of the traffics has a transaction open.
func whilePaused(traffics []*traffic, f func()) {
	for _, tr := range traffics {
		tr.between.Lock()
		defer tr.between.Unlock()
	}
	f()
}

// advance waits for n more steps.
func (tr *traffic) advance(t *testing.T, n int) {
	t.Helper()
	goal := tr.steps.Load() + int64(n)
	eventually(t, "the traffic", func() error {
		if t.Failed() {
			t.FailNow()
		}
		if left := goal - tr.steps.Load(); left > 0 {
			return fmt.Errorf("%d steps are left", left)
		}
		return nil
	})
}
