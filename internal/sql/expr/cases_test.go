package expr

import (
	"cmp"
	"errors"
	"flag"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"unicode/utf8"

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
	{"ints", "integer[]", [3]string{"{3,NULL,1,3}", "{}", "NULL"}},
	{"words", "text[]", [3]string{`{a,"b c",""}`, "{a}", "NULL"}},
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

// A testCase is a line of the command "eval", "aggregate", "rows" or "assign", whose lines are `type = expression`.
// The command's argument zone=NAME is the session's time zone.
type testCase struct{ command, zone, line string }

func (c testCase) env(row int) *Env {
	env := table.env(row)
	if c.zone != "UTC" {
		env.Zone = must(zoneNamed(c.zone))
	}
	return env
}

func (c testCase) evaluate() (value.Type, value.Value, error) {
	target, line := "", c.line
	switch c.command {
	case "aggregate":
		return c.aggregate()
	case "rows":
		return c.rows()
	case "assign":
		target, line, _ = strings.Cut(line, " = ")
	}
	e, err := compileText(line)
	if err == nil && target != "" {
		e, err = Assign(e, must(value.ParseType(target)), "c")
	}
	if err != nil {
		return value.Type{}, null, err
	}
	v, err := e.Eval(c.env(0))
	return e.Type, v, err
}

func (c testCase) aggregate() (value.Type, value.Value, error) {
	a, err := NewAggregate(must(syntax.ParseExpr(c.line)).(*syntax.Call), table)
	if err != nil {
		return value.Type{}, null, err
	}
	v, err := c.accumulate(a, 0, 1, 2)
	if err != nil || !a.Splits() {
		return a.Type, v, err
	}
	partial, final := a.Split(0)
	merger := final.New()
	for _, rows := range [][]int{{0, 1}, {}, {2}} {
		if state := must(c.accumulate(partial, rows...)); !state.IsNull() {
			must(0, merger.Add([]value.Value{state}))
		}
	}
	if merged := must(merger.Result()); merged.String() != v.String() {
		return a.Type, null, fmt.Errorf("%s in parts, but %s as a whole", merged, v)
	}
	return a.Type, v, nil
}

func (c testCase) accumulate(a *Aggregate, rows ...int) (value.Value, error) {
	acc, seen := a.New(), map[string]bool{}
	for _, row := range rows {
		inputs, counts, err := a.Inputs(nil, c.env(row))
		if counts && a.Distinct {
			key := string(a.AppendDistinctKey(nil, inputs))
			counts = !seen[key]
			seen[key] = true
		}
		if counts {
			err = acc.Add(inputs)
		}
		if err != nil {
			return null, err
		}
	}
	return acc.Result()
}

// rows returns the first rows of a set-returning function as a json array of objects.
func (c testCase) rows() (value.Type, value.Value, error) {
	const most = 100
	call, err := NewTableCall(must(syntax.ParseExpr(c.line)).(*syntax.Call), nil, table)
	if err != nil {
		return value.Type{}, null, err
	}
	columns := slices.Clone(call.Columns)
	columns[0].Name = cmp.Or(columns[0].Name, "r")
	var records []value.Value
	env := c.env(0)
	err = call.Run(env, func(row []value.Value) error {
		if records = append(records, value.NewRecord(columns, row)); len(records) > most {
			return errTooLong
		}
		return nil
	})
	return tJSON, value.FromString(value.JSON, string(appendJSON(nil, value.NewArray(records...), env.Zone))), err
}

// show puts the keys of a jsonb in one order, since PostgreSQL has its own.
func show(t value.Type, text string) string {
	if t.Kind == value.JSON {
		text = must(value.Parse(tJSON, text)).Str()
	}
	if t == value.JSONB {
		w := jsonWriter{env: new(Env), members: jsonbMembers}
		must(0, w.write(document(value.NewText(text)), 0))
		text = string(w.out)
	}
	return unbounded(t).String() + " <" + strings.ReplaceAll(text, "\n", `\n`) + ">"
}

// askEngine gives a type and a text, or an error's code. With messages it gives all of an error.
func (c testCase) askEngine(messages bool) string {
	t, v, err := c.evaluate()
	e, failed := errors.AsType[*sqlerr.Error](err)
	switch {
	case failed && messages:
		return fmt.Sprintf("error %s at %d: %s", e.Code, e.Pos-1, e.Message)
	case failed:
		return "error " + string(e.Code)
	case err != nil:
		return err.Error()
	case v.IsNull():
		return unbounded(t).String() + " NULL"
	case t.Kind != value.Null && v.Kind() != t.Kind:
		return fmt.Sprintf("a value of kind %s for type %s", v.Kind(), t)
	}
	return show(t, TextIn(c.env(0).Zone, v))
}

func (c testCase) askPostgres(t *testing.T, conn *pgx.Conn) string {
	var rows []string
	for row := range 1 + 2*oneIf(c.command == "aggregate") {
		var cells []string
		for _, c := range table {
			cells = append(cells, fmt.Sprintf("nullif('%s', 'NULL')::%s AS %s", c.texts[row], c.typ, c.name))
		}
		rows = append(rows, "SELECT "+strings.Join(cells, ", "))
	}
	// OFFSET keeps the columns from being folded into constants.
	from := " FROM (" + strings.Join(rows, " UNION ALL ") + " OFFSET 0) source"
	query := fmt.Sprintf("SELECT pg_typeof(%s)::text, (%[1]s)::text%s", c.line, from)
	switch target, e, _ := strings.Cut(c.line, " = "); c.command {
	case "assign":
		must(conn.Exec(t.Context(), "DROP TABLE IF EXISTS pg_temp.target; CREATE TEMP TABLE target (c "+target+")"))
		query = "INSERT INTO target SELECT " + e + from + " RETURNING pg_typeof(c)::text, c::text"
	case "rows":
		query = "SELECT 'json', coalesce(json_agg(whole), '[]')" + from + ", LATERAL (SELECT * FROM " + c.line + " r) whole"
	}
	must(conn.Exec(t.Context(), "SET timezone = '"+c.zone+"'"))
	results, err := conn.PgConn().Exec(t.Context(), query).ReadAll()
	if e, ok := errors.AsType[*pgconn.PgError](err); ok {
		return "error " + e.Code
	} else if err != nil {
		t.Fatal(err)
	}
	typ, _ := value.ParseCastType(string(results[0].Rows[0][0])) // "unknown" is the zero type
	if text := results[0].Rows[0][1]; text != nil {
		return show(typ, string(text))
	}
	return unbounded(typ).String() + " NULL"
}

func runCases(t *testing.T, dir string, answer func(testCase) string) {
	datadriven.Walk(t, dir, func(t *testing.T, path string) {
		datadriven.RunTest(t, path, func(t *testing.T, d *datadriven.TestData) string {
			zone := "UTC"
			d.MaybeScanArgs(t, "zone", &zone)
			var out strings.Builder
			for line := range strings.SplitSeq(d.Input, "\n") {
				fmt.Fprintln(&out, answer(testCase{d.Cmd, zone, line}))
			}
			return out.String()
		})
	})
}

// TestSameAsPostgres holds the engine to answers recorded from PostgreSQL 15.
func TestSameAsPostgres(t *testing.T) {
	answer := func(c testCase) string { return c.askEngine(false) }
	if *postgres != "" {
		conn := must(pgx.Connect(t.Context(), *postgres))
		defer func() { _ = conn.Close(t.Context()) }()
		answer = func(c testCase) string { return c.askPostgres(t, conn) }
	}
	runCases(t, "testdata/postgres", answer)
}

// TestOwnBehaviour covers error messages, limits, and where the engine means to differ.
func TestOwnBehaviour(t *testing.T) {
	runCases(t, "testdata/own", func(c testCase) string { return c.askEngine(true) })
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
		} else if ok && ReturnsSet(call.Name, nil) {
			command = "rows"
		}
		typ, v, err := testCase{command, "UTC", text}.evaluate()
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

// FuzzTemplates reaches the small languages inside arguments more directly than FuzzEval does.
func FuzzTemplates(f *testing.F) {
	f.Add("2024-02-29 1:05 pm -05", "YYYY-MM-DD HH:MI AM TZH")
	f.Add("Friday 1st 060", `FMDay DDth "of" DDD`)
	f.Add("-1234.5", "FMS9,990.09th")
	f.Add("3", "%2$-*1$s %L %I %%")
	f.Add("#", `%#"[a_]#"(b|c)`)
	var calls []*Expr
	for _, text := range []string{
		"to_timestamp(t, v)", "to_date(t, v)", "to_char(tz, v)", "to_char(ts - tz, v)", "to_char(t::decimal, v)", "to_char(t::real, v)",
		"format(v, t, i)", "similar_to_escape(v, t)", "t::timestamptz",
	} {
		calls = append(calls, compiled(text))
	}
	f.Fuzz(func(t *testing.T, text, template string) {
		if !utf8.ValidString(text) || !utf8.ValidString(template) {
			return
		}
		env := table.env(0)
		env.Row[table.slot("t")], env.Row[table.slot("v")] = value.NewText(text), value.NewText(template)
		for _, call := range calls {
			if v, err := call.Eval(env); err != nil && sqlerr.CodeOf(err) == "" || !utf8.ValidString(v.Str()) {
				t.Fatalf("%s gave %q, %v", call, v, err)
			}
		}
	})
}
