package main

import (
	"context"
	"embed"
	"io"
	"os"
	"os/exec"
	"strconv"
	"strings"
	"syscall"
	"time"

	"github.com/jackc/pgx/v5"

	"github.com/ingestd/ingestd/internal/servers"
)

//go:embed peers
var peers embed.FS

func peerFile(name string) string {
	text, err := peers.ReadFile("peers/" + name)
	if err != nil {
		panic(err)
	}
	return string(text)
}

// settingsIn returns a file's lines of the form name=value.
func settingsIn(name string) (settings []string) {
	for line := range strings.Lines(peerFile(name)) {
		line = strings.TrimSpace(line)
		if line != "" && line[0] != '#' {
			settings = append(settings, line)
		}
	}
	return settings
}

// A database is a trial's PostgreSQL.
type database struct {
	*servers.Server
	url  string
	conn *pgx.Conn
}

// startPostgres makes the tables if the trial has none yet.
func (t *trial) startPostgres(ctx context.Context) (*database, error) {
	fresh := os.Mkdir(t.data(), 0o700) == nil
	server, err := servers.StartPostgres(ctx, t.data(), t.path("postgres.log"), settingsIn("postgresql.conf")...)
	if err != nil {
		return nil, err
	}
	db := &database{Server: server, url: servers.PostgresURL(server.Address, "postgres")}
	if db.conn, err = pgx.Connect(ctx, db.url); err != nil {
		server.Kill()
		return nil, err
	}
	if fresh {
		if _, err := db.conn.Exec(ctx, peerFile("schema.sql")); err != nil {
			db.close()
			return nil, err
		}
	}
	return db, nil
}

func (db *database) close() {
	_ = db.conn.Close(context.Background())
	db.Kill()
}

// finish times the checkpoint that is due, takes the size without the WAL, checks the table, and stops cleanly.
func (db *database) finish(ctx context.Context, t *trial, r *result) error {
	began := time.Now()
	before := usageOf(db.Process)
	if _, err := db.conn.Exec(ctx, "CHECKPOINT"); err != nil {
		return err
	}
	if t.timeDeferred {
		checkpoint := usageOf(db.Process).since(before)
		checkpoint.wall = time.Since(began)
		r.addDeferred(checkpoint)
	}
	if err := db.conn.QueryRow(ctx, "SELECT pg_total_relation_size('orders')").Scan(&r.disk); err != nil {
		return err
	}
	err := t.topic.table.check(func(w io.Writer) error {
		_, err := db.conn.PgConn().CopyTo(ctx, w, "COPY orders TO STDOUT (FORMAT csv)")
		return err
	})
	if err != nil {
		return err
	}
	return db.Stop(ctx, syscall.SIGINT)
}

var postgres = contestant{name: "postgres", ingest: func(ctx context.Context, t *trial) (r result, err error) {
	db, err := t.startPostgres(ctx)
	if err != nil {
		return r, err
	}
	defer db.close()
	loader := exec.Command(t.program("loader"), "-postgres", db.url, "-broker", t.kafka, "-topic", t.topic.id, "-partitions", strconv.Itoa(partitions))
	if r, err = t.timeProgram(ctx, loader, db.Process); err != nil {
		return r, err
	}
	err = db.finish(ctx, t, &r)
	return r, err
}}
