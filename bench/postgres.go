package main

import (
	"bufio"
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

// finish times the vacuum and the checkpoint that are due, takes the size without the WAL, checks the table, and stops cleanly.
func (db *database) finish(ctx context.Context, t *trial, r *result) error {
	began := time.Now()
	before := usageOf(db.Process)
	for _, statement := range []string{"VACUUM orders", "CHECKPOINT"} {
		if _, err := db.conn.Exec(ctx, statement); err != nil {
			return err
		}
	}
	if t.timeDeferred {
		rest := usageOf(db.Process).since(before)
		rest.wall = time.Since(began)
		r.addDeferred(rest)
	}
	if err := db.conn.QueryRow(ctx, "SELECT pg_total_relation_size('orders')").Scan(&r.disk); err != nil {
		return err
	}
	return db.checkAndStop(ctx, t.topic.table)
}

func (db *database) checkAndStop(ctx context.Context, want digest) error {
	err := want.check(func(w io.Writer) error {
		_, err := db.conn.PgConn().CopyTo(ctx, w, "COPY orders TO STDOUT (FORMAT csv)")
		return err
	})
	if err != nil {
		return err
	}
	return db.Stop(ctx, syscall.SIGINT)
}

func (t *trial) loader(db *database, topic string, flags ...string) *exec.Cmd {
	return exec.Command(t.program("loader"), append(flags, "-postgres", db.url, "-broker", t.kafka, "-topic", topic, "-partitions", strconv.Itoa(partitions))...)
}

var postgres = contestant{name: "postgres", ingest: func(ctx context.Context, t *trial) (r result, err error) {
	db, err := t.startPostgres(ctx)
	if err != nil {
		return r, err
	}
	defer db.close()
	if r, err = t.timeProgram(ctx, t.loader(db, t.topic.id), db.Process); err != nil {
		return r, err
	}
	err = db.finish(ctx, t, &r)
	return r, err
}}

// followingLoader is PostgreSQL and the loader as a follower.
type followingLoader struct {
	*commitLog
	db     *database
	loader *servers.Process
}

func followWithPostgres(ctx context.Context, b *benchmark, events int, feed *feed) (_ follower, err error) {
	from, err := b.loaded(ctx, postgres, events)
	if err != nil {
		return nil, err
	}
	t, err := from.copyData(ctx, "follower")
	if err != nil {
		return nil, err
	}
	db, err := t.startPostgres(ctx)
	if err != nil {
		return nil, err
	}
	defer func() {
		if err != nil {
			db.close()
		}
	}()
	if _, err := db.conn.Exec(ctx, "DELETE FROM offsets"); err != nil { // they are of another topic
		return nil, err
	}
	cmd := t.loader(db, feed.topic, "-follow")
	stdout, err := cmd.StdoutPipe()
	if err != nil {
		return nil, err
	}
	loader, err := servers.Start(cmd, t.log())
	if err != nil {
		return nil, err
	}
	return followingLoader{readCommits(bufio.NewScanner(stdout)), db, loader}, nil
}

func (f followingLoader) processes() []*servers.Process {
	return []*servers.Process{f.db.Process, f.loader}
}

func (f followingLoader) finish(ctx context.Context, want digest) error {
	f.loader.Kill()
	return f.db.checkAndStop(ctx, want)
}

func (f followingLoader) kill() {
	f.loader.Kill()
	f.db.close()
}
