package pgwire

import (
	"fmt"
	"testing"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgproto3"
)

// reference connects to the rig or, with -record, to PostgreSQL, which must give the same answers.
func (r *rig) reference() *pgx.Conn {
	if *record {
		return r.connectToPostgres()
	}
	return r.connect()
}

func TestCursorCommandsFindBoundPortals(t *testing.T) {
	r := newRig(t)
	c := r.reference()
	const numbers = "SELECT generate_series(1, 9)"
	bind := func(sql string) {
		r.ask(c, "BEGIN", "BEGIN, T")
		r.exchange(c, "T", &pgproto3.Parse{Query: sql}, &pgproto3.Bind{DestinationPortal: "p"}, &pgproto3.Sync{})
	}
	execute := func(rows uint32, want string) {
		t.Helper()
		r.exchange(c, want, &pgproto3.Execute{Portal: "p", MaxRows: rows}, &pgproto3.Sync{})
	}
	end := func() { r.ask(c, "ROLLBACK", "ROLLBACK, I") }

	bind(numbers)
	r.ask(c, "MOVE FORWARD 3 p", "MOVE 3, T")
	execute(2, "[4], [5], suspended, T")
	r.exchange(c, "[6], FETCH 1, T", pipelined("FETCH p")...)
	execute(0, "[7], [8], [9], SELECT 3, T")
	r.ask(c, "CLOSE p; FETCH p", "CLOSE CURSOR, ERROR 34000, E")
	end()

	bind(numbers)
	execute(2, "[1], [2], suspended, T")
	r.ask(c, "FETCH ABSOLUTE 4 p; MOVE ALL p", "[4], FETCH 1, MOVE 5, T")
	r.ask(c, "FETCH PRIOR p", "ERROR 55000, E")
	end()

	bind("SELECT 1")
	execute(0, "[1], SELECT 1, T")
	r.ask(c, "FETCH p", "FETCH 0, T")
	execute(0, "SELECT 0, T")
	end()

	bind("SHOW statement_timeout")
	r.ask(c, "FETCH ALL p", "[0], FETCH 1, T")
	end()

	bind("INSERT INTO t (id) VALUES (1), (2) RETURNING id")
	r.ask(c, "FETCH p; SELECT count(*) FROM t", "[1], FETCH 1, [2], SELECT 1, T")
	end()

	bind("MOVE p")
	execute(0, "ERROR 55000, E")
	end()

	r.ask(c, "BEGIN", "BEGIN, T")
	r.exchange(c, "[7], FETCH 1, T", &pgproto3.Parse{Query: "SELECT 7"},
		&pgproto3.Bind{DestinationPortal: "p", ResultFormatCodes: []int16{pgproto3.BinaryFormat}}, &pgproto3.Query{String: "FETCH p"})
}

func TestParametersOfJSONBAreDescribedAsJSONB(t *testing.T) {
	r := newRig(t)
	c := r.reference()
	for sql, want := range map[string]string{
		"doc @> $1, $2 <@ doc, doc || $3, doc -> 'a' @> $4, $5 || doc":      "[3802 3802 3802 3802 3802]",
		"doc = $1, doc IN ($2, $3), coalesce(doc, $4), doc = ANY ($5)":      "[3802 3802 3802 3802 3807]",
		"jsonb_set(doc, $1, $2), jsonb_insert($3, '{a}', $4), doc - $5":     "[1009 3802 3802 3802 25]",
		"jsonb_array_length($1), jsonb_typeof($2), jsonb_pretty($3)":        "[3802 3802 3802]",
		"jsonb_extract_path($1, $2), jsonb_strip_nulls($3), jsonb_each($4)": "[3802 25 3802 3802]",
		"(SELECT a FROM jsonb_to_recordset($1) AS r (a int)), $2 ? 'a'":     "[3802 3802]",
		"json_typeof($1), (SELECT a FROM json_to_record($2) AS r (a int))":  "[114 114]",
	} {
		described, err := c.PgConn().Prepare(t.Context(), "", "SELECT "+sql+" FROM (SELECT '{}'::jsonb AS doc) AS d", nil)
		r.must(err)
		if got := fmt.Sprint(described.ParamOIDs); got != want {
			t.Errorf("%s: got %s, want %s", sql, got, want)
		}
	}
}
