package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"time"

	"github.com/jackc/pgx/v5/pgconn"
	"golang.org/x/sync/errgroup"

	"github.com/ingestd/ingestd/internal/servers"
)

// waitTimeout bounds a server's start and stop. It is there to end a hung run.
const waitTimeout = 3 * time.Minute

// postgresSettings match ingestd's default 512 MiB. Parallel query stays on, as by default.
var postgresSettings = []string{
	"shared_buffers=384MB",
	"work_mem=32MB",
	// The data is cached, so a random read costs little more than a sequential one.
	"random_page_cost=1.1",
	// Compiling costs queries this short more than it saves.
	"jit=off",
	// The loader vacuums, and nothing is written afterwards.
	"autovacuum=off",
	// These only shorten the loading.
	"wal_level=minimal",
	"max_wal_senders=0",
}

// A workspace is a folder with both servers' data.
type workspace struct {
	dir string
	// binary is ingestd.
	binary string
	tables []table
}

// A server is ingestd or PostgreSQL, running.
type server struct {
	*servers.Process
	name, url string
}

func (w workspace) path(name string) string { return filepath.Join(w.dir, name) }

func (w workspace) config() string { return w.path("ingestd.hcl") }

func (w workspace) schema() string {
	var hcl strings.Builder
	for _, t := range w.tables {
		hcl.WriteString(t.hcl())
	}
	return hcl.String()
}

// configure writes ingestd's configuration: the tables, and some more blocks.
func (w workspace) configure(blocks string) error {
	return os.WriteFile(w.config(), []byte("data_dir = \"ingestd\"\n\n"+w.schema()+blocks), 0o600)
}

func (w workspace) command(name string, args ...string) *exec.Cmd {
	return exec.Command(w.binary, append([]string{name, "-c", w.config()}, args...)...)
}

func (w workspace) runCommand(ctx context.Context, cmd *exec.Cmd) error {
	p, err := servers.Start(cmd, w.path("ingestd.log"))
	if err != nil {
		return err
	}
	return p.Wait(ctx)
}

// loaded reports whether an earlier run finished loading these tables.
func (w workspace) loaded() bool {
	schema, err := os.ReadFile(w.path("loaded"))
	return err == nil && string(schema) == w.schema()
}

// load replaces both servers' data.
func (w workspace) load(ctx context.Context) error {
	for _, name := range []string{"loaded", "ingestd", "postgres", "rows"} {
		if err := os.RemoveAll(w.path(name)); err != nil {
			return err
		}
	}
	loading, ctx := errgroup.WithContext(ctx)
	loading.Go(func() error { return w.loadIngestd(ctx) })
	loading.Go(func() error { return w.loadPostgres(ctx) })
	if err := loading.Wait(); err != nil {
		return err
	}
	return os.WriteFile(w.path("loaded"), []byte(w.schema()), 0o600)
}

// loadIngestd ingests a file for each table, and compacts the store.
func (w workspace) loadIngestd(ctx context.Context) error {
	if err := os.Mkdir(w.path("rows"), 0o700); err != nil {
		return err
	}
	blocks := []string{`source "file" "rows" {}`}
	for _, t := range w.tables {
		name := "rows/" + t.name + ".jsonl"
		file, err := os.Create(w.path(name))
		if err != nil {
			return err
		}
		if err := errors.Join(t.writeJSON(file), file.Close(), ctx.Err()); err != nil {
			return err
		}
		blocks = append(blocks, fmt.Sprintf("pipeline %q {\n  source = \"rows\"\n  topics = [%q]\n  format = \"json\"\n  table = %[1]q\n}\n", t.name, name))
	}
	if err := w.configure(strings.Join(blocks, "\n")); err != nil {
		return err
	}
	if err := w.runCommand(ctx, w.command("run", "--until-caught-up")); err != nil {
		return err
	}
	if err := w.runCommand(ctx, w.command("compact")); err != nil {
		return err
	}
	return os.RemoveAll(w.path("rows"))
}

func (w workspace) loadPostgres(ctx context.Context) (err error) {
	if err := os.Mkdir(w.path("postgres"), 0o700); err != nil {
		return err
	}
	s, err := w.startPostgres(ctx)
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, s.stop()) }()
	conn, err := pgconn.Connect(ctx, s.url)
	if err != nil {
		return err
	}
	defer func() { _ = conn.Close(ctx) }()
	for _, t := range w.tables {
		if err := copyTable(ctx, conn, t); err != nil {
			return fmt.Errorf("load %s into PostgreSQL: %w", t.name, err)
		}
	}
	return conn.Exec(ctx, "VACUUM (FREEZE, ANALYZE)").Close()
}

func copyTable(ctx context.Context, conn *pgconn.PgConn, t table) error {
	create, indexes := t.ddl()
	if err := conn.Exec(ctx, create).Close(); err != nil {
		return err
	}
	from, to := io.Pipe()
	defer func() { _ = from.Close() }()
	go func() { to.CloseWithError(t.writeCopy(to)) }()
	if _, err := conn.CopyFrom(ctx, from, "COPY "+t.name+" FROM STDIN"); err != nil {
		return err
	}
	return conn.Exec(ctx, indexes).Close()
}

func (w workspace) startPostgres(ctx context.Context) (*server, error) {
	ctx, cancel := context.WithTimeout(ctx, waitTimeout)
	defer cancel()
	s, err := servers.StartPostgres(ctx, w.path("postgres"), w.path("postgres.log"), postgresSettings...)
	if err != nil {
		return nil, err
	}
	return &server{s.Process, "postgres", servers.PostgresURL(s.Address, "postgres")}, nil
}

// startIngestd returns once it answers. Unless profile is empty, it writes a CPU profile there as it stops.
func (w workspace) startIngestd(ctx context.Context, profile string) (*server, error) {
	address, err := servers.FreeAddress()
	if err != nil {
		return nil, err
	}
	// Each connection sets its own, shorter timeout.
	if err := w.configure(fmt.Sprintf("api {\n  postgres   = %q\n  timeout    = \"1h\"\n  max_result = \"1GiB\"\n}\n", address)); err != nil {
		return nil, err
	}
	cmd := w.command("run")
	if profile != "" {
		cmd = w.command("run", "--cpu-profile", profile)
	}
	// In a group of its own it misses a terminal's interrupt, and so is stopped only once.
	cmd.SysProcAttr = &syscall.SysProcAttr{Setpgid: true}
	p, err := servers.Start(cmd, w.path("ingestd.log"))
	if err != nil {
		return nil, err
	}
	s := &server{p, "ingestd", servers.PostgresURL(address, "postgres")}
	ctx, cancel := context.WithTimeout(ctx, waitTimeout)
	defer cancel()
	if err := p.AwaitPostgres(ctx, s.url); err != nil {
		return nil, err
	}
	return s, nil
}

// stop shuts the server down cleanly, so that its next start has nothing to recover.
func (s *server) stop() error {
	ctx, cancel := context.WithTimeout(context.Background(), waitTimeout)
	defer cancel()
	if err := s.Stop(ctx, syscall.SIGINT); err != nil {
		return fmt.Errorf("stop %s: %w", s.name, err)
	}
	return nil
}
