// Package postgres delivers a table's changes to a table of PostgreSQL.
//
// Delivery is exactly once because each transaction holds both its changes and the
// bookmark after them. The bookmark is a row of the table _ingestd_sinks, which also
// names the connection that owns it. Every transaction locks that row first and updates
// it last, and fails if the owner has changed. Open makes itself the owner, so it waits
// for a transaction in progress and fences all later ones of earlier connections.
package postgres

import (
	"context"
	"crypto/rand"
	"encoding/json"
	"errors"
	"fmt"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"

	"github.com/ingestd/ingestd/config"
	"github.com/ingestd/ingestd/sink/outbound"
)

const (
	// callTimeout bounds a statement. The server is given the same timeout, so that it
	// releases the locks of a connection that has vanished.
	callTimeout = time.Minute
	// rewriteTimeout bounds one that goes through all of the table's rows.
	rewriteTimeout = time.Hour
	connectTimeout = 10 * time.Second
	closeTimeout   = 2 * time.Second
)

type sink struct {
	*config.PostgresSink
	name    string
	timeout time.Duration
	conn    *pgx.Conn
	owner   string

	table *outbound.Table
	// target, bookmarks and columns are quoted.
	target, bookmarks string
	columns           []string
	// resolution has, by column index, the microseconds to which the destination rounds a
	// time. Only columns that state a precision have an entry.
	resolution map[int]int64
	// isJSONB says, by column index, that the destination has jsonb or an array of it.
	isJSONB map[int]bool
	// prepared has the names of statements by their text.
	prepared map[string]string
}

// New returns a sink that has yet to connect.
func New(c *config.Sink) outbound.Sink {
	return &sink{
		PostgresSink: c.Postgres,
		name:         c.Name,
		timeout:      callTimeout,
		owner:        rand.Text(),
		prepared:     map[string]string{},
		resolution:   map[int]int64{},
		isJSONB:      map[int]bool{},
	}
}

func (s *sink) Open(ctx context.Context, t *outbound.Table) (terms outbound.Terms, err error) {
	s.table = t
	for _, c := range t.Columns {
		if err := config.CheckPostgresName(c.Name); err != nil {
			return terms, fmt.Errorf("column %q: %w; rename it", c.Name, err)
		}
		s.columns = append(s.columns, pgx.Identifier{c.Name}.Sanitize())
	}
	if err := s.connect(ctx); err != nil {
		return terms, err
	}
	if err := s.ensureBookmarkTable(ctx); err != nil {
		return terms, err
	}
	terms.Bookmark, err = s.takeOver(ctx)
	return terms, err
}

func (s *sink) connect(ctx context.Context) error {
	c, err := pgx.ParseConfig(s.URL)
	if err != nil { // whose text may hold the password
		return errors.New("url is not a connection string, or names a file that cannot be read")
	}
	if !s.AllowPlaintext && config.PostgresLeaks(&c.Config) { // a password file may have appeared since the configuration was checked
		return errors.New("without TLS, the password would cross the network in the clear; add sslmode=verify-full to the url, or set allow_plaintext = true")
	}
	c.DefaultQueryExecMode = pgx.QueryExecModeExec
	c.RuntimeParams["client_encoding"] = "UTF8"
	if c.RuntimeParams["application_name"] == "" {
		c.RuntimeParams["application_name"] = "ingestd"
	}
	if c.ConnectTimeout == 0 {
		c.ConnectTimeout = connectTimeout
	}
	return s.call(ctx, "connect", func(ctx context.Context) (err error) {
		s.conn, err = pgx.ConnectConfig(ctx, c)
		return err
	})
}

// call gives one exchange with the server its time limit, and says what its error means.
func (s *sink) call(ctx context.Context, what string, do func(context.Context) error) error {
	return s.callWithin(ctx, s.timeout, what, do)
}

func (s *sink) callWithin(ctx context.Context, limit time.Duration, what string, do func(context.Context) error) error {
	ctx, cancel := context.WithTimeout(ctx, limit)
	defer cancel()
	err := do(ctx)
	if err == nil {
		return nil
	}
	if errors.Is(ctx.Err(), context.DeadlineExceeded) {
		err = fmt.Errorf("no answer in %s", limit)
	}
	return fmt.Errorf("table %q in PostgreSQL: cannot %s: %w", s.Table, what, err)
}

func (s *sink) exec(ctx context.Context, what, sql string, args ...any) (tag pgconn.CommandTag, err error) {
	err = s.call(ctx, what, func(ctx context.Context) error {
		tag, err = s.conn.Exec(ctx, sql, args...)
		return err
	})
	return tag, err
}

// rewrite runs a statement that may go through all rows, and so may quote one in its error.
func (s *sink) rewrite(ctx context.Context, what, sql string) error {
	return s.callWithin(ctx, rewriteTimeout, what, func(ctx context.Context) error {
		_, err := s.conn.Exec(ctx, fmt.Sprintf("SET LOCAL statement_timeout = %d; %s; SET LOCAL statement_timeout = %d", rewriteTimeout.Milliseconds(), sql, s.timeout.Milliseconds()))
		return withoutValues(err)
	})
}

func (s *sink) begin(ctx context.Context) error {
	_, err := s.exec(ctx, "begin", fmt.Sprintf(`BEGIN ISOLATION LEVEL READ COMMITTED; SET LOCAL statement_timeout = %[1]d;
		SET LOCAL idle_in_transaction_session_timeout = %[1]d; SET LOCAL lock_timeout = %[2]d`, s.timeout.Milliseconds(), s.timeout.Milliseconds()/2))
	return err
}

func (s *sink) commit(ctx context.Context) error {
	return s.call(ctx, "commit", func(ctx context.Context) error {
		_, err := s.conn.Exec(ctx, "COMMIT")
		return withoutValues(err) // a deferred trigger runs now
	})
}

func (s *sink) Begin(ctx context.Context, replace bool) ([]outbound.Writer, error) {
	if err := s.begin(ctx); err != nil {
		return nil, err
	}
	tag, err := s.exec(ctx, "lock its bookmark", "SELECT FROM "+s.bookmarks+whereOwned+" FOR UPDATE", s.Table, s.owner, s.target)
	if err := s.checkOwned(tag, err); err != nil {
		return nil, err
	}
	if replace { // TRUNCATE would keep readers out until the commit
		if err := s.rewrite(ctx, "clear it", "DELETE FROM "+s.target); err != nil {
			return nil, err
		}
	}
	return []outbound.Writer{&writer{sink: s, snapshot: replace}}, nil
}

func (s *sink) Commit(ctx context.Context, _ []outbound.Fragment, bookmark outbound.Bookmark) error {
	text, err := json.Marshal(bookmark)
	if err != nil {
		return err
	}
	tag, err := s.exec(ctx, "set its bookmark", "UPDATE "+s.bookmarks+" SET mark = $4"+whereOwned, s.Table, s.owner, s.target, string(text))
	if err := s.checkOwned(tag, err); err != nil {
		return err
	}
	return s.commit(ctx)
}

func (s *sink) Close() {
	if s.conn != nil {
		ctx, cancel := context.WithTimeout(context.Background(), closeTimeout)
		defer cancel()
		_ = s.conn.Close(ctx) // the socket is closed in any case, which ends the transaction
	}
}

// withoutValues drops the server's message where that may quote a row.
func withoutValues(err error) error {
	e, ok := errors.AsType[*pgconn.PgError](err)
	if !ok || len(e.Code) != 5 {
		return err
	}
	// The messages of these SQLSTATE classes name objects but no values, unless they come
	// from a RAISE in PL/pgSQL.
	switch e.Code[:2] {
	case "08", "23", "25", "40", "42", "53", "54", "55", "57", "58":
		if e.Routine != "exec_stmt_raise" {
			return fmt.Errorf("%s (SQLSTATE %s)", e.Message, e.Code)
		}
	}
	return fmt.Errorf("the server refused a row with SQLSTATE %s; its own log has the message, which may hold values", e.Code)
}
