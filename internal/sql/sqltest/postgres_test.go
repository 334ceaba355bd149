package sqltest

import (
	"errors"
	"flag"
	"fmt"
	"maps"
	"os"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/jackc/pgx/v5/pgconn"

	"github.com/ingestd/ingestd/internal/sql/plan"
	"github.com/ingestd/ingestd/internal/sql/wiretype"
	"github.com/ingestd/ingestd/internal/sqlerr"
	"github.com/ingestd/ingestd/internal/value"
)

var (
	statementCount = flag.Int("statements", 3000, "how many random statements to compare with PostgreSQL")
	firstSeed      = flag.Uint64("seed", 1, "the seed of the first round of random statements; each round takes the next")
)

const (
	dsnVariable = "INGESTD_TEST_POSTGRES"
	// A round has tables and a shard of its own, so its seed alone repeats it.
	statementsPerRound = 100
)

// TestSameAsPostgres runs random statements here and on PostgreSQL. Each must give
// the same columns, rows, count and table, or an error of the same class.
func TestSameAsPostgres(t *testing.T) {
	pg, tallies := connect(t), map[string]*tally{}
	rounds := uint64((*statementCount + statementsPerRound - 1) / statementsPerRound)
	failures := 0
	for seed := *firstSeed; seed < *firstSeed+rounds && failures < 8; seed++ {
		if !t.Run(fmt.Sprint("seed=", seed), func(t *testing.T) { compareRound(t, pg, seed, tallies) }) {
			failures++
		}
	}
	var all tally
	for _, kind := range slices.Sorted(maps.Keys(tallies)) {
		n := tallies[kind]
		t.Logf("%-12s %s", kind, n)
		all.add(*n)
		if kind != invalidKind && n.statements >= 100 && n.touched*2 < n.statements {
			t.Errorf("fewer than half of the statements of kind %s touched a row", kind)
		}
	}
	t.Logf("%-12s %s", "all", &all)
	if all.statements >= 1000 && all.touched*3 < all.statements*2 {
		t.Error("fewer than two thirds of the statements touched a row")
	}
}

func compareRound(t *testing.T, pg postgres, seed uint64, tallies map[string]*tally) {
	g, r := newGenerator(seed), newHarness(t)
	r.spills, r.divides = seed%2 == 1, seed%4 >= 2
	r.restart()
	r.must(r.configure(g.hcl()))
	r.must(pg.exec(t, "DISCARD TEMP").err)
	r.must(pg.exec(t, g.ddl()).err)
	zone := []string{"UTC", "America/New_York", "Asia/Kolkata"}[seed%3]
	r.must(pg.exec(t, "SET timezone = '"+zone+"'").err)
	r.setZone(zone)
	var writes []string
	for i := range statementsPerRound {
		if i == statementsPerRound/2 {
			r.restart() // so that rows are read from table files too
		}
		s := g.statement()
		fail := func(problem string) {
			t.Fatalf("%s\n\nstatement:\n%s;\n\nschema:\n%s\nwrites before it:\n%s\nrepeat with -seed %d -statements %d",
				problem, s.sql, g.ddl(), strings.Join(writes, ""), seed, statementsPerRound)
		}
		sql, params := s.sql, []string(nil)
		if g.chance(30) {
			sql, params = withParameters(sql)
		}
		want := pg.exec(t, sql, params...)
		if d := difference(r.exec(sql, params...), want, s.ordered); d != "" {
			fail(d)
		}
		if tallies[s.kind] == nil {
			tallies[s.kind] = new(tally)
		}
		tallies[s.kind].count(want)
		if s.target == nil {
			continue
		}
		all := "SELECT * FROM " + s.target.name
		stored := pg.exec(t, all)
		if d := difference(r.exec(all), stored, false); d != "" {
			fail("in the table afterwards: " + d)
		}
		if err := r.verify(); err != nil {
			fail(err.Error())
		}
		s.target.setRows(stored.rows)
		if want.affected > 0 {
			writes = append(writes, s.sql+";\n")
		}
	}
}

var typedLiteral = regexp.MustCompile(`'((?:[^']|'')*)'(::(?:integer\[\]|text\[\]|text|decimal|date|timestamptz))?`)

// withParameters turns some kinds of literal into parameters. Equal ones become one, as they may be a key of GROUP BY.
func withParameters(sql string) (_ string, params []string) {
	var literals []string
	sql = typedLiteral.ReplaceAllStringFunc(sql, func(literal string) string {
		parts := typedLiteral.FindStringSubmatch(literal)
		if parts[2] == "" {
			return literal
		}
		if !slices.Contains(literals, literal) {
			literals, params = append(literals, literal), append(params, strings.ReplaceAll(parts[1], "''", "'"))
		}
		return fmt.Sprint("$", slices.Index(literals, literal)+1, parts[2])
	})
	return sql, params
}

// difference says how two outcomes differ, or returns "".
func difference(got, want *result, ordered bool) string {
	a, b := got.lines(ordered), want.lines(ordered)
	if slices.Equal(a, b) {
		return ""
	}
	same := 0
	for same < min(len(a), len(b)) && a[same] == b[same] {
		same++
	}
	return fmt.Sprintf("%d rows (error: %v), want %d (error: %v). From the first difference:\n got %q\nwant %q",
		len(got.rows), got.err, len(want.rows), want.err, a[same:min(same+4, len(a))], b[same:min(same+4, len(b))])
}

// lines returns all of the outcome that is compared.
func (r *result) lines(ordered bool) []string {
	if r.err != nil {
		return []string{"error of class " + r.errorClass()}
	}
	lines := []string{fmt.Sprint("affected ", r.affected)}
	for _, c := range r.columns {
		t := c.Type
		if t.Kind == value.Array {
			t = t.Element()
		}
		if t.Kind != value.Int {
			t = value.Type{Kind: t.Kind}
		}
		lines = append(lines, fmt.Sprint("column ", c.Name, " ", c.Type.Kind, " ", t))
	}
	head := len(lines)
	for _, row := range r.rows {
		lines = append(lines, strings.Join(row, " | "))
	}
	if !ordered {
		slices.Sort(lines[head:])
	}
	return lines
}

func (r *result) errorClass() string {
	if code := sqlerr.CodeOf(r.err); code != "" {
		return string(code[:2])
	}
	return "none: " + r.err.Error()
}

// tally counts what became of statements, so that the test cannot pass on errors and empty results alone.
type tally struct {
	statements, succeeded, touched int
	errors                         map[string]int // by class
}

func (n *tally) count(r *result) {
	switch {
	case r.err != nil:
		n.add(tally{statements: 1, errors: map[string]int{r.errorClass(): 1}})
	case r.affected > 0 || len(r.rows) > 0:
		n.add(tally{statements: 1, succeeded: 1, touched: 1})
	default:
		n.add(tally{statements: 1, succeeded: 1})
	}
}

func (n *tally) add(other tally) {
	n.statements, n.succeeded, n.touched = n.statements+other.statements, n.succeeded+other.succeeded, n.touched+other.touched
	if n.errors == nil {
		n.errors = map[string]int{}
	}
	for class, count := range other.errors {
		n.errors[class] += count
	}
}

func (n *tally) String() string {
	share := func(part int) float64 { return 100 * float64(part) / float64(n.statements) }
	return fmt.Sprintf("%6d statements, %5.1f%% succeeded, %5.1f%% returned or changed rows; errors by class: %s",
		n.statements, share(n.succeeded), share(n.touched), strings.TrimPrefix(fmt.Sprint(n.errors), "map"))
}

// postgres is a session that makes only temporary tables, so any database will do.
type postgres struct{ conn *pgconn.PgConn }

func connect(t *testing.T) postgres {
	dsn := os.Getenv(dsnVariable)
	if dsn == "" {
		const notice = "skipping the comparison with PostgreSQL: set " + dsnVariable + " to a DSN, or use .ci/run"
		// Without -v, go test shows nothing that a passing package prints.
		if terminal, err := os.OpenFile("/dev/tty", os.O_WRONLY, 0); err == nil {
			fmt.Fprintln(terminal, "sqltest:", notice)
			_ = terminal.Close()
		}
		t.Skip(notice)
	}
	conn, err := pgconn.Connect(t.Context(), dsn)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = conn.Conn().Close() })
	pg := postgres{conn}
	fit := pg.exec(t, `SET timezone = 'UTC'; SET datestyle = 'ISO'; SET jit = off;
		SELECT current_setting('server_version_num')::int >= 150000 AND 'Z' < 'a' AND upper('é') = 'É'`)
	if fit.err != nil || fit.rows[0][0] != "true" {
		t.Fatalf("%s must name PostgreSQL 15 or later, made with --lc-collate=C --lc-ctype=C.UTF-8 (error: %v)", dsnVariable, fit.err)
	}
	return pg
}

// exec returns the outcome of the last statement in sql, with its values printed as ingestd prints them.
func (pg postgres) exec(t *testing.T, sql string, params ...string) *result {
	var r *result
	var err error
	if params != nil {
		reader := pg.conn.ExecParams(t.Context(), sql, each(params, func(text string) []byte { return []byte(text) }), nil, nil, nil)
		r = readResult(t, reader)
		_, err = reader.Close()
	} else {
		results := pg.conn.Exec(t.Context(), sql)
		for results.NextResult() {
			r = readResult(t, results.ResultReader())
		}
		err = results.Close()
	}
	if e, ok := errors.AsType[*pgconn.PgError](err); ok {
		return &result{err: sqlerr.New(sqlerr.Code(e.Code), "%s", e.Message)}
	} else if err != nil {
		t.Fatal(err)
	}
	return r
}

func readResult(t *testing.T, reader *pgconn.ResultReader) *result {
	r := new(result)
	for _, field := range reader.FieldDescriptions() {
		sent, _ := wiretype.ByOID(field.DataTypeOID)
		c := plan.Column{Name: field.Name, Type: sent.Type}
		if sent.IsArray {
			c.Type = value.ArrayOf(c.Type)
		}
		r.columns = append(r.columns, c)
	}
	for reader.NextRow() {
		row := make([]value.Value, len(r.columns))
		for i, text := range reader.Values() {
			var err error
			if text != nil {
				row[i], err = value.Parse(r.columns[i].Type, string(text))
			}
			if err != nil {
				t.Fatalf("reading %q as %s: %v", text, r.columns[i].Type, err)
			}
		}
		_ = r.Row(row)
	}
	// An error comes again when all results are closed.
	if tag, _ := reader.Close(); !tag.Select() {
		r.affected = tag.RowsAffected()
	}
	return r
}
