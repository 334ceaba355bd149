package expr

import (
	"errors"
	"flag"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/cockroachdb/datadriven"
	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"

	"github.com/ingestd/ingestd/internal/sql/syntax"
	"github.com/ingestd/ingestd/internal/sqlerr"
	"github.com/ingestd/ingestd/internal/value"
)

var postgres = flag.String("postgres", "",
	"run testdata/postgres on this server, not on the engine; with -rewrite, record its answers. "+
		"It needs PostgreSQL 15 with TimeZone=UTC, LC_COLLATE=C and LC_CTYPE=C.UTF-8")

// table is the scope of the cases. An expression sees its first row, and an aggregate all three.
var table = columns{
	{"s", "smallint", [3]string{"32767", "2", "NULL"}},
	{"i", "integer", [3]string{"7", "2147483647", "7"}},
	{"b", "bigint", [3]string{"9223372036854775807", "1", "NULL"}},
	{"z", "integer", [3]string{"0", "0", "1"}},
	{"n", "integer", [3]string{"NULL", "NULL", "NULL"}},
	{"d", "decimal(12,2)", [3]string{"12.50", "-0.25", "100.00"}},
	{"r", "real", [3]string{"0.1", "0.2", "NULL"}},
	{"f", "double precision", [3]string{"2.5", "1e-3", "4"}},
	{"t", "text", [3]string{"héllo wörld", "NULL", "abc"}},
	{"v", "varchar(5)", [3]string{"abc", "b", "abc"}},
	{"yes", "boolean", [3]string{"true", "false", "NULL"}},
	{"dt", "date", [3]string{"2024-01-31", "2023-12-31", "NULL"}},
	{"ts", "timestamp", [3]string{"2024-02-29 13:45:30.123456", "2020-01-01 00:00", "NULL"}},
	{"tz", "timestamptz", [3]string{"2026-03-29 00:30:00Z", "1969-12-31 23:59:59.5Z", "NULL"}},
	{"j", "jsonb", [3]string{`{"a":{"b":[1,"two",null,{"c":true}]},"n":1.50,"s":"x\"y"}`, "1.0", "1"}},
}

type column struct {
	name, typ string
	texts     [3]string
}

type columns []column

func must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}

func (cs columns) Bind(node syntax.Expr) (*Expr, error) {
	if ref, ok := node.(*syntax.ColumnRef); ok {
		if slot := cs.slot(ref.Name.Name); slot >= 0 {
			return Column(slot, must(value.ParseType(cs[slot].typ)), cs[slot].name), nil
		}
	}
	return nil, nil
}

func (cs columns) slot(name string) int {
	return slices.IndexFunc(cs, func(c column) bool { return c.name == name })
}

func (cs columns) env(row int) *Env {
	env := &Env{Now: 1767225600_000001, Row: make([]value.Value, len(cs))}
	for i, c := range cs {
		if text := c.texts[row]; text != "NULL" {
			env.Row[i] = must(value.Parse(must(value.ParseType(c.typ)), text))
		}
	}
	return env
}

func compileText(text string) (*Expr, error) {
	node, err := syntax.ParseExpr(text)
	if err != nil {
		return nil, err
	}
	return Compile(node, table)
}

// evaluate runs a line of the command "eval", "aggregate" or "assign", whose lines are `type = expression`.
func evaluate(command, line string) (value.Type, value.Value, error) {
	if command == "aggregate" {
		a, err := NewAggregate(must(syntax.ParseExpr(line)).(*syntax.Call), table)
		if err != nil {
			return value.Type{}, null, err
		}
		acc, seen := a.New(), map[string]bool{}
		for row := range 3 {
			inputs, counts, err := a.Inputs(nil, table.env(row))
			if counts && a.Distinct {
				key := string(must(a.AppendDistinctKey(nil, inputs)))
				counts = !seen[key]
				seen[key] = true
			}
			if counts {
				err = acc.Add(inputs)
			}
			if err != nil {
				return value.Type{}, null, err
			}
		}
		v, err := acc.Result()
		return a.Type, v, err
	}
	target := ""
	if command == "assign" {
		target, line, _ = strings.Cut(line, " = ")
	}
	e, err := compileText(line)
	if err == nil && target != "" {
		e, err = Assign(e, must(value.ParseType(target)), "c")
	}
	if err != nil {
		return value.Type{}, null, err
	}
	v, err := e.Eval(table.env(0))
	return e.Type, v, err
}

func show(t value.Type, text string) string {
	return unbounded(t).String() + " " + strings.ReplaceAll(text, "\n", `\n`)
}

// askEngine gives a type and a text, or an error's code. With messages it gives all of an error.
func askEngine(command, line string, messages bool) string {
	t, v, err := evaluate(command, line)
	e, failed := errors.AsType[*sqlerr.Error](err)
	switch {
	case failed && messages:
		return fmt.Sprintf("error %s at %d: %s", e.Code, e.Pos-1, e.Message)
	case err != nil:
		return "error " + string(sqlerr.CodeOf(err))
	case v.IsNull():
		return show(t, "NULL")
	case t.Kind != value.Null && v.Kind() != t.Kind:
		return fmt.Sprintf("a value of kind %s for type %s", v.Kind(), t)
	}
	return show(t, "<"+ToText(v)+">")
}

func askPostgres(t *testing.T, conn *pgx.Conn, command, line string) string {
	var rows []string
	for row := range 1 + 2*oneIf(command == "aggregate") {
		var cells []string
		for _, c := range table {
			cells = append(cells, fmt.Sprintf("nullif('%s', 'NULL')::%s AS %s", c.texts[row], c.typ, c.name))
		}
		rows = append(rows, "SELECT "+strings.Join(cells, ", "))
	}
	// OFFSET keeps the columns from being folded into constants.
	from := " FROM (" + strings.Join(rows, " UNION ALL ") + " OFFSET 0) source"
	query := fmt.Sprintf("SELECT pg_typeof(%s)::text, (%[1]s)::text%s", line, from)
	if target, e, _ := strings.Cut(line, " = "); command == "assign" {
		must(conn.Exec(t.Context(), "DROP TABLE IF EXISTS pg_temp.target; CREATE TEMP TABLE target (c "+target+")"))
		query = "INSERT INTO target SELECT " + e + from + " RETURNING pg_typeof(c)::text, c::text"
	}
	results, err := conn.PgConn().Exec(t.Context(), query).ReadAll()
	if e, ok := errors.AsType[*pgconn.PgError](err); ok {
		return "error " + e.Code
	} else if err != nil {
		t.Fatal(err)
	}
	typ, _ := value.ParseType(string(results[0].Rows[0][0])) // "unknown" is the zero type
	text := results[0].Rows[0][1]
	switch {
	case text == nil:
		return show(typ, "NULL")
	case typ == tJSON:
		text = []byte(must(value.Parse(tJSON, string(text))).Str())
	}
	return show(typ, "<"+string(text)+">")
}

func runCases(t *testing.T, dir string, answer func(command, line string) string) {
	datadriven.Walk(t, dir, func(t *testing.T, path string) {
		datadriven.RunTest(t, path, func(_ *testing.T, d *datadriven.TestData) string {
			var out strings.Builder
			for line := range strings.SplitSeq(d.Input, "\n") {
				fmt.Fprintln(&out, answer(d.Cmd, line))
			}
			return out.String()
		})
	})
}

// TestSameAsPostgres holds the engine to answers recorded from PostgreSQL 15.
func TestSameAsPostgres(t *testing.T) {
	answer := func(command, line string) string { return askEngine(command, line, false) }
	if *postgres != "" {
		conn := must(pgx.Connect(t.Context(), *postgres))
		defer func() { _ = conn.Close(t.Context()) }()
		answer = func(command, line string) string { return askPostgres(t, conn, command, line) }
	}
	runCases(t, "testdata/postgres", answer)
}

// TestOwnBehaviour covers error messages, limits, and where the engine means to differ.
func TestOwnBehaviour(t *testing.T) {
	runCases(t, "testdata/own", func(command, line string) string { return askEngine(command, line, true) })
}

func FuzzEval(f *testing.F) {
	for _, path := range must(filepath.Glob("testdata/postgres/*")) {
		for block := range strings.SplitSeq(string(must(os.ReadFile(path))), "\n\n") {
			input, _, _ := strings.Cut(block, "\n----")
			for line := range strings.SplitSeq(input, "\n") {
				f.Add(line)
			}
		}
	}
	f.Fuzz(func(t *testing.T, text string) {
		node, err := syntax.ParseExpr(text)
		if err != nil {
			return
		}
		command := "eval"
		if call, ok := node.(*syntax.Call); ok && IsAggregate(call.Name) {
			command = "aggregate"
		}
		typ, v, err := evaluate(command, text)
		if err != nil {
			if sqlerr.CodeOf(err) == "" {
				t.Fatalf("an error without a code: %v", err)
			}
			return
		}
		if v.IsNull() || typ.Kind == value.Null {
			return
		}
		// A result must be what a column of its type could have been read as.
		if again, err := value.Parse(typ, v.String()); err != nil || again.Kind() != v.Kind() || again.String() != v.String() {
			t.Fatalf("%q is not a well-formed %s: %v", v, typ, err)
		}
	})
}
