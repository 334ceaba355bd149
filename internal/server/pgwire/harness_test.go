package pgwire

import (
	"context"
	"errors"
	"fmt"
	"net"
	"os"
	"path/filepath"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/cockroachdb/pebble/v2/vfs"
	"github.com/hashicorp/go-hclog"
	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"
	"github.com/jackc/pgx/v5/pgproto3"

	"github.com/ingestd/ingestd/config"
	"github.com/ingestd/ingestd/internal/budget"
	"github.com/ingestd/ingestd/internal/server"
	"github.com/ingestd/ingestd/internal/value"
	"github.com/ingestd/ingestd/pipeline"
	"github.com/ingestd/ingestd/pipeline/session"
)

const tables = `
data_dir = "data"
api {
  postgres = "127.0.0.1:0"
  writes   = true
}
table "t" {
  column "id" { type = "bigint" }
  column "name" { type = "text" }
  column "price" { type = "decimal(12,2)" }
  column "code" { type = "varchar(5)" }
  primary_key = ["id"]
}
table "g" {
  column "id" { type = "integer" }
  column "twice" {
    type      = "integer"
    generated = "id * 2"
  }
  primary_key = ["id"]
}
table "we\"ird; --é" {
  column "a'b\" c" { type = "text" }
}
`

// spy is a database that lets a test see, and step into, what is asked of it.
type spy struct {
	server.Database
	begun atomic.Int64
	onRun atomic.Pointer[func()]
}

func (s *spy) Begin(ctx context.Context, strict bool) (*session.Transaction, error) {
	s.begun.Add(1)
	return s.Database.Begin(ctx, strict)
}

func (s *spy) Run(ctx context.Context, p *session.Prepared, params []value.Value, out session.Results) error {
	if hook := s.onRun.Swap(nil); hook != nil {
		(*hook)()
	}
	return s.Database.Run(ctx, p, params, out)
}

// rig is a server over a shard in memory. Closing the shard fails if a snapshot was left open.
type rig struct {
	testing.TB
	address string
	api     atomic.Pointer[config.API]
	db      spy
}

func newRig(t testing.TB) *rig { return newRigAt(t, "tcp", "127.0.0.1:0") }

func newRigAt(t testing.TB, network, address string) *rig {
	r := &rig{TB: t}
	path := filepath.Join(t.TempDir(), "ingestd.hcl")
	r.must(os.WriteFile(path, []byte(tables), 0o600))
	c, err := config.Load(path)
	r.must(err)
	shard, err := pipeline.Open(pipeline.Options{FS: vfs.NewMem(), Dir: "data", Budget: budget.Of(256 << 20), Workers: 1, Log: hclog.NewNullLogger(), Now: time.Now})
	r.must(err)
	r.must(shard.Configure(c))
	listener, err := net.Listen(network, address)
	r.must(err)
	r.address, r.db.Database = listener.Addr().String(), shard
	r.api.Store(&c.API)
	done := make(chan struct{})
	go func() {
		defer close(done)
		Serve(t.Context(), listener, server.Options{Database: &r.db, API: r.api.Load, Log: hclog.NewNullLogger(), Version: "test"})
	}()
	t.Cleanup(func() {
		<-done
		r.must(shard.Close())
	})
	return r
}

func (r *rig) must(err error) {
	r.Helper()
	if err != nil {
		r.Fatal(err)
	}
}

func (r *rig) reload(change func(*config.API)) {
	api := *r.api.Load()
	change(&api)
	r.api.Store(&api)
}

// dial takes settings in the form of a connection string.
func (r *rig) dial(settings string) (*pgx.Conn, error) {
	host, port, _ := net.SplitHostPort(r.address)
	c, err := pgx.Connect(r.Context(), fmt.Sprintf("host='%s' port='%s' user=ann dbname=shop %s", host, port, settings))
	if err == nil {
		r.Cleanup(func() { _ = c.Close(context.Background()) })
	}
	return c, err
}

func (r *rig) connect(settings ...string) *pgx.Conn {
	r.Helper()
	c, err := r.dial(strings.Join(settings, " "))
	r.must(err)
	return c
}

func codeOf(err error) string {
	if e, ok := errors.AsType[*pgconn.PgError](err); ok {
		return e.Code
	}
	return fmt.Sprint(err)
}

func (r *rig) refused(err error, code string) {
	r.Helper()
	if codeOf(err) != code {
		r.Errorf("got %v, want the error %s", err, code)
	}
}

// exchange sends messages, and compares a summary of the answers up to a ReadyForQuery or the connection's end.
func (r *rig) exchange(c *pgx.Conn, want string, messages ...pgproto3.FrontendMessage) {
	r.Helper()
	if summary := r.summarise(c, false, messages...); summary != want {
		r.Errorf("%.300s\n got %.300s\nwant %s", fmt.Sprint(messages[:min(1, len(messages))]), summary, want)
	}
}

// summarise describes the answers on one line. With details, it has the columns and quotes the values.
func (r *rig) summarise(c *pgx.Conn, details bool, messages ...pgproto3.FrontendMessage) string {
	r.Helper()
	cell := "%s"
	if details {
		cell = "%q"
	}
	client := c.PgConn().Frontend()
	for _, m := range messages {
		client.Send(m)
	}
	r.must(client.Flush())
	var (
		got     []string
		columns string
	)
	for ready := false; !ready; {
		message, err := client.Receive()
		if err != nil {
			break
		}
		switch m := message.(type) {
		case *pgproto3.DataRow:
			got = append(got, fmt.Sprintf(cell, m.Values))
		case *pgproto3.RowDescription:
			for _, f := range m.Fields {
				columns += fmt.Sprintf(" %s:%d/%d", f.Name, f.DataTypeOID, f.Format)
			}
		case *pgproto3.CopyOutResponse:
			got = append(got, fmt.Sprint("copy ", m.ColumnFormatCodes))
		case *pgproto3.CopyData:
			got = append(got, fmt.Sprintf("%q", m.Data))
		case *pgproto3.CopyDone:
			got = append(got, "done")
		case *pgproto3.CommandComplete:
			if !details {
				columns = ""
			}
			got, columns = append(got, string(m.CommandTag)+columns), ""
		case *pgproto3.ErrorResponse:
			got = append(got, m.Severity+" "+m.Code)
		case *pgproto3.NoticeResponse:
			got = append(got, m.Severity+" "+m.Code)
		case *pgproto3.ParameterStatus:
			got = append(got, m.Name+"="+m.Value)
		case *pgproto3.PortalSuspended:
			got = append(got, "suspended")
		case *pgproto3.EmptyQueryResponse:
			got = append(got, "empty")
		case *pgproto3.ReadyForQuery:
			got, ready = append(got, string(m.TxStatus)), true
		}
	}
	return strings.Join(got, ", ")
}

func (r *rig) ask(c *pgx.Conn, sql, want string) {
	r.Helper()
	r.exchange(c, want, &pgproto3.Query{String: sql})
}

// insertRows gives t the rows 1 to n.
func (r *rig) insertRows(c *pgx.Conn, n int) {
	r.Helper()
	rows := make([]string, n)
	for i := range rows {
		rows[i] = fmt.Sprintf("(%d, 'name %[1]d', %[1]d.5, 'abc')", i+1)
	}
	r.ask(c, "INSERT INTO t VALUES "+strings.Join(rows, ","), fmt.Sprintf("INSERT 0 %d, I", n))
}

// pipelined returns the messages that run the statements before one Sync.
func pipelined(statements ...string) (messages []pgproto3.FrontendMessage) {
	for _, sql := range statements {
		messages = append(messages, &pgproto3.Parse{Query: sql}, &pgproto3.Bind{}, &pgproto3.Execute{})
	}
	return append(messages, &pgproto3.Sync{})
}
