//go:build interop

package clients

import (
	"bytes"
	"encoding/json"
	"errors"
	"flag"
	"net"
	"net/url"
	"os"
	"os/exec"
	"path/filepath"
	"testing"
	"time"

	"github.com/hashicorp/go-hclog"
	"github.com/jackc/pgx/v5"

	"github.com/ingestd/ingestd/config"
	"github.com/ingestd/ingestd/internal/daemon"
)

var rewrite = flag.Bool("rewrite", false, "write psql's output to testdata/session.out")

func TestPsql(t *testing.T) {
	got := run(t, "psql", "--no-psqlrc", "--echo-all", "--file=testdata/session.sql")
	if !bytes.Contains(got, []byte("\nversion 15.")) { // the others have other headings
		if bytes.Count(got, []byte("ERROR:")) != 1 || !bytes.Contains(got, []byte(`"by_status" btree (status, total)`)) {
			t.Errorf("a command has failed:\n%s", got)
		}
		return
	}
	got, _, _ = bytes.Cut(got, []byte(`\echo version`))
	if *rewrite {
		must(t, os.WriteFile("testdata/session.out", got, 0o600))
	}
	want, err := os.ReadFile("testdata/session.out")
	must(t, err)
	if string(got) != string(want) {
		t.Errorf("the output differs from testdata/session.out:\n%s", got)
	}
}

func TestPsycopg(t *testing.T) { run(t, ".tools/bin/python", "testdata/client.py") }

func TestPythonLibraries(t *testing.T) {
	for _, name := range []string{"psycopg2", "psycopg", "asyncpg", "sqlalchemy", "pandas", "django", "adbc", "connectorx", "pgcli"} {
		t.Run(name, func(t *testing.T) { run(t, ".tools/bin/python", "testdata/libraries.py", name) })
	}
}

func TestNodeLibraries(t *testing.T) {
	for _, name := range []string{"pg", "postgres", "knex", "sequelize", "drizzle"} {
		t.Run(name, func(t *testing.T) { run(t, "node", "testdata/libraries.cjs", name) })
	}
}

func TestJDBC(t *testing.T) {
	run(t, "java", "-XX:TieredStopAtLevel=1", "-Duser.timezone=Asia/Kolkata", "-cp", ".tools/postgresql.jar", "testdata/Client.java")
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

const password = "sécret ,="

// run runs a client against a daemon of its own, and returns its output.
func run(t *testing.T, program string, args ...string) []byte {
	t.Parallel()
	return runAgainst(t, start(t), program, args...)
}

func runAgainst(t *testing.T, address, program string, args ...string) []byte {
	host, port, err := net.SplitHostPort(address)
	must(t, err)
	modules, err := filepath.Abs(".tools/node/node_modules")
	must(t, err)
	client := exec.CommandContext(t.Context(), program, args...)
	client.Env = []string{
		"PATH=" + os.Getenv("PATH"), "LC_ALL=C.UTF-8", "HOME=" + t.TempDir(), "NODE_PATH=" + modules,
		"PGHOST=" + host, "PGPORT=" + port, "PGDATABASE=shop", "PGUSER=ann", "PGPASSWORD=" + password,
	}
	output, err := client.CombinedOutput()
	if err != nil {
		t.Fatalf("%v (has install.sh been run?)\n%s", err, output)
	}
	return output
}

// addressLog is a log that passes on the address that the daemon listens on.
type addressLog chan string

func (l addressLog) Write(line []byte) (int, error) {
	var fields struct{ Event, Address string }
	if json.Unmarshal(line, &fields) == nil && fields.Event == "listening" {
		l <- fields.Address
	}
	return len(line), nil
}

// start returns the address of a new daemon, once its tables have their rows.
func start(t *testing.T) (address string) {
	dir := t.TempDir()
	must(t, os.CopyFS(dir, os.DirFS("testdata")))
	c, err := config.Load(filepath.Join(dir, "ingestd.hcl"))
	must(t, err)
	log, ended := make(addressLog, 1), make(chan error, 1)
	go func() {
		defer close(log)
		ended <- daemon.Run(t.Context(), daemon.Options{Config: c, Log: hclog.New(&hclog.LoggerOptions{Output: log, JSONFormat: true})})
	}()
	t.Cleanup(func() { must(t, <-ended) })
	address = <-log
	load(t, address)
	return address
}

func load(t *testing.T, address string) {
	server := url.URL{Scheme: "postgres", User: url.UserPassword("ann", password), Host: address}
	conn, err := pgx.Connect(t.Context(), server.String())
	must(t, err)
	products, err := os.ReadFile("testdata/products.sql")
	must(t, err)
	_, err = conn.Exec(t.Context(), string(products))
	must(t, err)
	for deadline := time.Now().Add(time.Minute); ; time.Sleep(10 * time.Millisecond) {
		var amount int
		if err = conn.QueryRow(t.Context(), "SELECT amount FROM stock").Scan(&amount); err == nil || time.Now().After(deadline) {
			break
		}
	}
	must(t, errors.Join(err, conn.Close(t.Context())))
}
