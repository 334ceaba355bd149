package pgwire

import (
	"errors"
	"fmt"
	"slices"
	"strings"
	"testing"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"
	"github.com/jackc/pgx/v5/pgproto3"

	"github.com/ingestd/ingestd/config"
)

var conversation = [][2]string{
	{" ; -- nothing", "empty, I"},
	{"INSERT INTO public.t (id) VALUES (1), (2) RETURNING id", "[1], [2], INSERT 0 2, I"},
	{`UPDATE "public"."t" SET name = 'x' WHERE public.t.id = 1; DELETE FROM t WHERE id = 2`, "UPDATE 1, DELETE 1, I"},
	{"MERGE INTO t USING (VALUES (1)) s(id) ON t.id = s.id WHEN MATCHED THEN UPDATE SET price = 2", "MERGE 1, I"},
	{"SELECT left(pg_catalog.version(), 15), current_schema(), current_user, current_database()", "[PostgreSQL 15.0 public ann shop], SELECT 1, I"},
	{"SELECT $1", "ERROR 42P02, I"},
	{"SELECT '\xff'", "ERROR 22021, I"},

	// Several statements are one transaction, and none runs if one does not parse.
	{"INSERT INTO t (id) VALUES (3); INSERT INTO t (id) VALUES (1)", "INSERT 0 1, ERROR 23505, I"},
	{"INSERT INTO t (id) VALUES (3); COMMIT; SELEC", "ERROR 42601, I"},
	{"INSERT INTO t (id) VALUES (3); COMMIT; INSERT INTO t (id) VALUES (4); SELECT 1/0", "INSERT 0 1, WARNING 25P01, COMMIT, INSERT 0 1, ERROR 22012, I"},
	{"INSERT INTO t (id) VALUES (5); BEGIN", "INSERT 0 1, BEGIN, T"},
	{"SELECT id FROM t ORDER BY id; ABORT", "[1], [3], [5], SELECT 3, ROLLBACK, I"},
	{"SELECT id FROM t ORDER BY id", "[1], [3], SELECT 2, I"},
	{"ABORT 'no' WHERE true", "ERROR P0001, I"},

	{"START TRANSACTION ISOLATION LEVEL SERIALIZABLE, READ ONLY DEFERRABLE; SHOW TRANSACTION ISOLATION LEVEL", "START TRANSACTION, [serializable], SHOW, T"},
	{"DELETE FROM t", "ERROR 25006, E"},
	{"SELECT 1", "ERROR 25P02, E"},
	{"COMMIT", "ROLLBACK, I"},
	{"BEGIN; BEGIN; SELECT 1; SET TRANSACTION ISOLATION LEVEL SERIALIZABLE", "BEGIN, WARNING 25001, BEGIN, [1], SELECT 1, ERROR 25001, E"},
	{"END; SHOW transaction_isolation", "ROLLBACK, [read committed], SHOW, I"},

	{"SET application_name = 'a''b'; SET TIME ZONE 'Etc/UTC'; SET extra_float_digits TO 3", "SET, SET, SET, application_name=a'b, TimeZone=Etc/UTC, I"},
	{"BEGIN; SET application_name = x; ROLLBACK; SELECT current_setting('application_name')", "BEGIN, SET, ROLLBACK, [a'b], SELECT 1, I"},
	{"BEGIN; SET LOCAL statement_timeout = '5s'; SHOW statement_timeout; COMMIT; SHOW statement_timeout", "BEGIN, SET, [5s], SHOW, COMMIT, [0], SHOW, I"},
	{"SET SESSION CHARACTERISTICS AS TRANSACTION READ ONLY", "SET, default_transaction_read_only=on, I"},
	{"DELETE FROM t", "ERROR 25006, I"},
	{"DISCARD ALL", "DISCARD ALL, application_name=, default_transaction_read_only=off, TimeZone=UTC, I"},
	{`SET search_path = "$user", public; RESET search_path`, "SET, RESET, I"},
	{"SET nonsense = 1", "ERROR 42704, I"},
	{"SET server_version = 1", "ERROR 55P02, I"},
	{"DEALLOCATE nothing", "ERROR 26000, I"},
}

func TestSimpleProtocol(t *testing.T) {
	r := newRig(t)
	c := r.connect()
	for _, step := range conversation {
		r.ask(c, step[0], step[1])
	}
	for _, sql := range []string{
		"COPY t FROM STDIN", "COPY t TO '/tmp/t'", "LISTEN a", "CREATE TABLE u ()", "PREPARE TRANSACTION 'a'", "LOCK t", "LOCK t IN SHARE MODE",
		"SET ROLE root", "SET SESSION AUTHORIZATION root", "SET client_encoding = LATIN1", "SET DateStyle = German", "SET search_path = other",
		"SET standard_conforming_strings = off", "SET extra_float_digits = -1", "SET TRANSACTION SNAPSHOT 'a'",
	} {
		r.ask(c, sql, "ERROR 0A000, I")
	}
}

func TestErrorPositionCountsCharacters(t *testing.T) {
	r := newRig(t)
	_, err := r.connect().Exec(t.Context(), "SELECT 'éé'; SELECT nope FROM t")
	if e, ok := errors.AsType[*pgconn.PgError](err); !ok || e.Code != "42703" || e.Position != 21 {
		t.Errorf("got %#v", err)
	}
}

func TestExecutesBeforeOneSyncAreOneTransaction(t *testing.T) {
	r := newRig(t)
	c := r.connect()
	r.exchange(c, "INSERT 0 1, I", pipelined("INSERT INTO t (id) VALUES (1)")...)
	r.ask(c, "SELECT 1", "[1], SELECT 1, I")
	if n := r.db.begun.Load(); n != 0 {
		t.Errorf("lone statements began %d transactions", n)
	}
	r.exchange(c, "INSERT 0 1, ERROR 23505, I", pipelined("INSERT INTO t (id) VALUES (2)", "INSERT INTO t (id) VALUES (1)", "SELECT 1")...)
	r.exchange(c, "INSERT 0 1, empty, [1], [3], SELECT 2, I", pipelined("INSERT INTO t (id) VALUES (3)", "", "SELECT id FROM t ORDER BY id")...)
	r.ask(r.connect(), "SELECT count(*) FROM t", "[2], SELECT 1, I")
	r.exchange(c, "ERROR 42601, I", pipelined("SELECT 1; SELECT 2")...)
}

func TestPreparedStatements(t *testing.T) {
	r := newRig(t)
	c := r.connect()
	sync := &pgproto3.Sync{}
	parse := &pgproto3.Parse{Name: "s", Query: "SELECT current_setting('lock_timeout')"}
	r.exchange(c, "ERROR 42P05, I", parse, parse, sync)
	r.ask(c, "SET lock_timeout = 7", "SET, I")
	r.exchange(c, "[7ms], SELECT 1, I", &pgproto3.Bind{PreparedStatement: "s"}, &pgproto3.Execute{}, sync)
	r.exchange(c, "ERROR 08P01, I", &pgproto3.Bind{PreparedStatement: "s", Parameters: [][]byte{nil}}, &pgproto3.Execute{}, sync)
	r.exchange(c, "ERROR 22023, I", &pgproto3.Bind{PreparedStatement: "s", ResultFormatCodes: []int16{2}}, sync)
	r.ask(c, "DEALLOCATE s", "DEALLOCATE, I")
	r.exchange(c, "ERROR 26000, I", &pgproto3.Bind{PreparedStatement: "s"}, sync)
	r.exchange(c, "ERROR 0A000, I", &pgproto3.Parse{Query: "SELECT $1", ParameterOIDs: []uint32{600}}, sync)
	r.exchange(c, "INSERT 0 1, ERROR 55000, I", &pgproto3.Parse{Query: "INSERT INTO t (id) VALUES (1)"}, &pgproto3.Bind{}, &pgproto3.Execute{}, &pgproto3.Execute{}, sync)
}

func TestWhatAConnectionHoldsIsBounded(t *testing.T) {
	r := newRig(t)
	c := r.connect()
	huge := slices.Repeat([][]byte{[]byte("1e131000")}, 5000)
	r.exchange(c, "ERROR 54000, I", &pgproto3.Parse{Query: "SELECT 1", ParameterOIDs: slices.Repeat([]uint32{1700}, len(huge))}, &pgproto3.Bind{Parameters: huge}, &pgproto3.Sync{})
	r.ask(c, strings.Repeat("END;", maxStatements+1), "ERROR 54000, I")

	r.reload(func(a *config.API) { a.MaxRequest = 2 << 20 })
	var many []pgproto3.FrontendMessage
	for i := range 70 {
		many = append(many, &pgproto3.Parse{Name: fmt.Sprint(i), Query: "END --" + strings.Repeat("x", 1<<20)})
	}
	r.exchange(c, "ERROR 54000, I", append(many, &pgproto3.Sync{})...)
	r.ask(c, "DEALLOCATE ALL", "DEALLOCATE ALL, I")
	r.exchange(c, "I", many[0], &pgproto3.Sync{})
}

func TestPortalWithRowLimit(t *testing.T) {
	r := newRig(t)
	c := r.connect()
	r.insertRows(c, 5)
	sync, fetch := &pgproto3.Sync{}, &pgproto3.Execute{Portal: "p", MaxRows: 2}
	bind := &pgproto3.Bind{DestinationPortal: "p", PreparedStatement: "s"}
	r.ask(c, "BEGIN", "BEGIN, T")
	r.exchange(c, "[1], [2], suspended, T", &pgproto3.Parse{Name: "s", Query: "SELECT id FROM t ORDER BY id"}, bind, fetch, sync)
	r.ask(c, "SELECT 9", "[9], SELECT 1, T")
	r.exchange(c, "[3], [4], suspended, [5], SELECT 1, SELECT 0, T", fetch, fetch, fetch, sync)
	r.ask(c, "COMMIT", "COMMIT, I")
	r.exchange(c, "ERROR 34000, I", fetch, sync)

	r.reload(func(a *config.API) { a.MaxResult = 50 }) // four rows
	r.exchange(c, "[1], [2], suspended, I", bind, fetch, sync)
	r.exchange(c, "[1], [2], suspended, [3], [4], suspended, [5], SELECT 1, I", bind, fetch, fetch, fetch, sync)
	r.ask(c, "SELECT id FROM t ORDER BY id", "[1], [2], [3], [4], ERROR 54000, I")
}

func TestRepeatableReadSeesOneSnapshot(t *testing.T) {
	r := newRig(t)
	reader, writer := r.connect(), r.connect()
	r.insertRows(writer, 3)
	r.ask(reader, "BEGIN READ ONLY, ISOLATION LEVEL REPEATABLE READ; SELECT count(*) FROM t", "BEGIN, [3], SELECT 1, T")
	r.ask(writer, "DELETE FROM t", "DELETE 3, I")
	r.ask(reader, "SELECT count(*) FROM t; COMMIT; SELECT count(*) FROM t", "[3], SELECT 1, COMMIT, [0], SELECT 1, I")
}

func TestOnlyStrictLevelsCheckWhatWasRead(t *testing.T) {
	for level, want := range map[string]string{readCommitted: "COMMIT, I", repeatableRead: "ERROR 40001, I", serializable: "ERROR 40001, I"} {
		r := newRig(t)
		c := r.connect()
		r.ask(c, "BEGIN ISOLATION LEVEL "+level+"; SELECT count(*) FROM t; INSERT INTO t (id) VALUES (9)", "BEGIN, [0], SELECT 1, INSERT 0 1, T")
		r.insertRows(r.connect(), 1)
		r.ask(c, "COMMIT", want)
	}
}

func TestHostileTextStaysText(t *testing.T) {
	r := newRig(t)
	table, column := pgx.Identifier{"public", `we"ird; --é`}.Sanitize(), `a'b" c`
	for _, mode := range []string{"cache_statement", "exec", "simple_protocol"} {
		c := r.connect("default_query_exec_mode=" + mode)
		for _, text := range []string{"", `'; DELETE FROM t; --`, `\'`, `$1 $$ /*`, "\r\n\t\x1b[2J", "\u202e𝄞\ufeff", `%s "`} {
			_, err := c.Exec(t.Context(), "INSERT INTO "+table+" VALUES ($1)", text)
			r.must(err)
			rows, _ := c.Query(t.Context(), fmt.Sprintf("DELETE FROM %s WHERE %s = $1 RETURNING *", table, pgx.Identifier{column}.Sanitize()), text)
			if got, err := pgx.CollectExactlyOneRow(rows, pgx.RowToMap); err != nil || got[column] != text {
				t.Errorf("%s: %q came back as %q, %v", mode, text, got, err)
			}
		}
	}
}

func TestEveryPrefixOfACommandIsAnswered(t *testing.T) {
	r := newRig(t)
	c := r.connect()
	for _, transcript := range transcripts(t) {
		for _, script := range queriesOf(transcript) {
			for sql := range strings.SplitSeq(script, ";") {
				for end := range sql {
					if answer := r.summarise(c, false, &pgproto3.Query{String: "ABORT;" + sql[:end]}); strings.Contains(answer, string(internalError)) {
						t.Fatalf("%s: %s", sql[:end], answer)
					}
				}
			}
		}
	}
}

func FuzzQuery(f *testing.F) {
	for _, step := range conversation {
		f.Add(step[0])
	}
	for _, transcript := range transcripts(f) {
		for _, sql := range queriesOf(transcript) {
			f.Add(sql)
		}
	}
	f.Fuzz(func(t *testing.T, text string) {
		c := &conn{service: &service{}, api: &config.API{}}
		if _, err := c.split(text); err != nil && response("ERROR", err, text).Code == string(internalError) {
			t.Errorf("%v has no SQLSTATE", err)
		}
	})
}
