package upstream

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strconv"
	"strings"

	"github.com/jackc/pgx/v5/pgconn"

	"github.com/ingestd/ingestd/config"
)

// postgres is a Database.
type postgres struct {
	reader
	upstream *config.Upstream
}

func newPostgres(u *config.Upstream) *postgres {
	db := &postgres{upstream: u}
	db.connect = db.dial
	db.dialect = postgresDialect{}
	return db
}

// postgresSettings override those of the server, the role and the URL. They go with the startup
// message, since a pooler would pass the effect of SET on to its other clients.
var postgresSettings = map[string]string{
	"default_transaction_read_only": "on",
	"default_transaction_isolation": "read committed",
	"lock_timeout":                  strconv.FormatInt(lockTimeout.Milliseconds(), 10),
	// A table without a key is read by one statement, at the caller's pace.
	"statement_timeout": "0",
	// A policy then fails a read, instead of hiding rows.
	"row_security": "off",
	// No user's function or operator can stand in for a built-in one.
	"search_path": "pg_catalog",

	"client_encoding":       "UTF8",
	"timezone":              "UTC",
	"datestyle":             "ISO, YMD",
	"intervalstyle":         "postgres",
	"extra_float_digits":    "3",
	"bytea_output":          "hex",
	"quote_all_identifiers": "off",

	// With poor statistics, the planner would sort the rest of a table for each page.
	"enable_sort":                     "off",
	"jit":                             "off",
	"max_parallel_workers_per_gather": "0",
}

func (db *postgres) dial(ctx context.Context) (connection, error) {
	c, err := db.upstream.Postgres()
	if err != nil {
		return nil, err
	}
	maps.DeleteFunc(c.RuntimeParams, func(name, _ string) bool { return postgresSettings[strings.ToLower(name)] != "" })
	maps.Copy(c.RuntimeParams, postgresSettings)
	if c.RuntimeParams["application_name"] == "" {
		c.RuntimeParams["application_name"] = "ingestd"
	}
	if c.ConnectTimeout == 0 {
		c.ConnectTimeout = connectTimeout
	}
	raw, err := pgconn.ConnectConfig(ctx, c)
	if err != nil {
		return nil, err
	}
	conn := postgresConnection{raw}
	err = conn.query(ctx, standbyWithoutSlot, nil, func([][]byte) error { return errStandby })
	if err != nil {
		conn.close()
		return nil, err
	}
	return conn, nil
}

const standbyWithoutSlot = `SELECT WHERE pg_is_in_recovery() AND NOT EXISTS (
	SELECT FROM pg_replication_slots s
	WHERE slot_type = 'logical' AND database = current_database() AND ` + notSynced + `)`

// notSynced leaves out the copies of a primary's slots, which servers before version 17 have no column for.
const notSynced = `NOT (pg_is_in_recovery() AND to_jsonb(s) @> '{"synced": true}')`

var errStandby = errors.New("it is a standby with no logical slot of its own, so the events can be ahead of it; " +
	"name the server that the connector reads")

type postgresConnection struct{ raw *pgconn.PgConn }

func (c postgresConnection) query(ctx context.Context, sql string, args []argument, visit rowVisitor) error {
	values := make([][]byte, len(args))
	oids := make([]uint32, len(args))
	for i, arg := range args {
		values[i] = fmt.Append([]byte{}, arg.value)
		oids[i] = arg.oid
	}
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	result := c.raw.ExecParams(ctx, sql, values, oids, nil, nil)
	for result.NextRow() {
		if err := visit(result.Values()); err != nil {
			cancel() // or closing would read the rest
			_, _ = result.Close()
			return err
		}
	}
	_, err := result.Close()
	var refusal *pgconn.PgError
	switch {
	case err != nil && ctx.Err() != nil:
		return ctx.Err()
	case errors.As(err, &refusal):
		return postgresError(refusal, c.raw.IsClosed())
	}
	return err
}

func (c postgresConnection) close() {
	ctx, cancel := context.WithTimeout(context.Background(), connectTimeout)
	defer cancel()
	_ = c.raw.Close(ctx)
	select {
	case <-c.raw.CleanupDone(): // an interrupted statement has been cancelled at the server
	case <-ctx.Done():
	}
}

// valueFreeClasses are the classes of SQLSTATE whose messages name objects at most.
var valueFreeClasses = []string{"08", "0A", "25", "28", "3D", "3F", "40", "42", "53", "55", "57"}

// syntaxError is also what the input functions of some extensions raise.
const syntaxError = "42601"

func postgresError(e *pgconn.PgError, fatal bool) error {
	stripped := &serverError{code: e.Code, fatal: fatal}
	if e.Code != syntaxError && slices.ContainsFunc(valueFreeClasses, func(class string) bool { return strings.HasPrefix(e.Code, class) }) {
		stripped.message = e.Message
	}
	return stripped
}
