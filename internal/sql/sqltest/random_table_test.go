package sqltest

import (
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"time"

	"github.com/ingestd/ingestd/internal/value"
)

// generator makes random tables and statements whose outcome SQL settles.
//
// Expressions cannot fail, so it does not matter when or whether they are computed.
// A statement can fail in one class of error only, unless it takes its rows in a
// stated order. Equal values have one spelling wherever any of them may be picked.
type generator struct {
	*rand.Rand
	tables  []*table
	aliases int
	commons []common
}

func newGenerator(seed uint64) *generator {
	g := &generator{Rand: rand.New(rand.NewPCG(seed, 0))}
	for i := range 3 {
		g.tables = append(g.tables, g.newTable(fmt.Sprint("t", i)))
	}
	return g
}

func (g *generator) chance(percent int) bool { return g.IntN(100) < percent }

func pick[T any](g *generator, from ...T) T { return from[g.IntN(len(from))] }

// some returns from 1 to most of the items, in a random order.
func some[T any](g *generator, from []T, most int) []T {
	from = slices.Clone(from)
	g.Shuffle(len(from), func(i, j int) { from[i], from[j] = from[j], from[i] })
	return from[:min(len(from), 1+g.IntN(most))]
}

func where[T any](from []T, keep func(T) bool) []T {
	return slices.DeleteFunc(slices.Clone(from), func(item T) bool { return !keep(item) })
}

func each[T, U any](from []T, f func(T) U) (to []U) {
	for _, item := range from {
		to = append(to, f(item))
	}
	return to
}

func commas(parts []string) string { return strings.Join(parts, ", ") }

// family is types whose values mix in an expression. It is the name of the widest.
type family string

const (
	ints       family = "bigint"
	decimals   family = "decimal"
	floats     family = "float8"
	texts      family = "text"
	bools      family = "boolean"
	blobs      family = "bytea"
	uuids      family = "uuid"
	dates      family = "date"
	times      family = "time"
	stamps     family = "timestamp"
	instants   family = "timestamptz"
	spans      family = "interval"
	jsons      family = "jsonb"
	intArrays  family = "integer[]"
	textArrays family = "text[]"
	// shares are floats whose sums are not exact.
	shares family = "double precision"
)

var arrayOf = map[family]family{ints: intArrays, texts: textArrays}

func (f family) isArray() bool { return strings.HasSuffix(string(f), "[]") }

// text returns the family's nth value. The values are not in order, and the first few hold the odd ones.
func (f family) text(n int) string {
	signed := n * (1 - 2*(n%5/4))
	moment := time.Date(1970, 1, 1, 7*signed, 0, 0, n%3*250_000_000, time.UTC)
	switch f {
	case ints:
		return fmt.Sprint(signed)
	case decimals:
		return fmt.Sprintf("%.3f", float64(signed)/2)
	case floats: // quarters, whose sums are exact in any order
		if odd := map[int]string{7: "NaN", 9: "Infinity", 11: "-Infinity"}[n]; odd != "" {
			return odd
		}
		return fmt.Sprint(float64(signed) / 4)
	case shares:
		return fmt.Sprint(float64(n) / 8)
	case intArrays:
		if n == 1 {
			return "{}"
		}
		return fmt.Sprintf([]string{"{%d}", "{1,%d}", "{NULL,%d}", "{%d,2,NULL}"}[n%4], n)
	case textArrays:
		return fmt.Sprintf([]string{"{a,b%d}", `{"",%d}`, `{"a b",NULL,%d}`, `{"NULL","\"%d"}`}[n%4], n)
	case texts:
		return []string{"a", "", "ab", "B", "é", "a b", "a%", "z'"}[n%8] + strings.Repeat(string(rune('a'+n/8%26)), min(n/8, 1))
	case bools:
		return fmt.Sprint(n%2 == 0)
	case blobs:
		return `\x` + []string{"", "00", "ff", "0000", "00ff", "fe", "01"}[n%7] + strings.Repeat(fmt.Sprintf("%02x", n/7), min(n/7, 1))
	case uuids:
		return fmt.Sprintf("%02x000000-0000-4000-8000-%012x", n*85%256, n)
	case dates:
		return time.Date(1970, 1, 1+signed, 0, 0, 0, 0, time.UTC).Format(time.DateOnly)
	case times:
		return moment.Add(time.Duration(n) * time.Minute).Format("15:04:05.999")
	case spans: // no two are equal, as either database may keep either spelling of one length
		return fmt.Sprintf("%d mons %d days %d hours %d ms", n%3-1, n%4*10-10, n%5*200-400, n)
	case stamps:
		return moment.Format("2006-01-02T15:04:05.999")
	case instants:
		return moment.Format("2006-01-02T15:04:05.999Z")
	}
	// Keys are in jsonb's order, so that both keep the same text.
	return fmt.Sprintf([]string{`{"a":%d}`, `[%d,null]`, `{"a":"x","b":{"c":%d}}`, `"s%d"`, `%d`}[n%5], n)
}

// text returns the column's nth value as a query prints it, so that equal values have equal texts.
func (c *column) text(n int) string {
	t, _ := value.ParseType(c.sqlType.name)
	v, err := value.Parse(t, c.family.text(n))
	if err != nil {
		panic(err)
	}
	return string(value.AppendText(nil, v))
}

func quote(text string) string {
	if text == null {
		return null
	}
	return "'" + strings.ReplaceAll(text, "'", "''") + "'"
}

type sqlType struct {
	name, prefix string
	family       family
	// fit is the format that brings any value of the family within the type's bounds.
	fit string
}

var (
	integer  = sqlType{"integer", "i", ints, "(%s %% 100)"}
	sqlTypes = []sqlType{
		integer, integer, {"smallint", "s", ints, "(%s %% 100)"}, {"bigint", "b", ints, "(%s %% 1000000)"},
		{"decimal(8,2)", "m", decimals, "(%s %% 1000)"}, {"decimal", "n", decimals, "round(%s %% 1000, 3)"},
		{"real", "r", floats, "%s"}, {"double precision", "f", floats, "%s"},
		{"text", "x", texts, "left(%s, 12)"}, {"text", "x", texts, "left(%s, 12)"}, {"varchar(4)", "v", texts, "left(%s, 4)"},
		{"boolean", "o", bools, "%s"}, {"bytea", "y", blobs, "%s"}, {"uuid", "u", uuids, "%s"}, {"date", "d", dates, "%s"},
		{"time", "h", times, "%s"}, {"timestamp", "p", stamps, "%s"}, {"timestamptz", "z", instants, "%s"}, {"jsonb", "j", jsons, "%s"},
		{"interval", "w", spans, "%s"}, {"integer[]", "e", intArrays, "%s"}, {"text[]", "g", textArrays, "%s"},
	}
)

type column struct {
	sqlType
	name string
	at   int
	// unique says that the column is part of the primary key or of a unique index.
	notNull, unique bool
	// byDefault is its default, and check names forbidden, which is the family's value number 3. Each may be empty.
	byDefault, check, forbidden string
}

type index struct {
	name    string
	columns []*column
	unique  bool
}

type table struct {
	name    string
	columns []*column
	key     []*column
	indexes []index
	filter  *column // of its range filter, or nil
	// rows is what the table holds. Statements draw values from it, so that they find rows.
	rows [][]string
}

func (t *table) setRows(rows [][]string) {
	t.rows = slices.SortedFunc(slices.Values(rows), slices.Compare)
}

// keys returns the primary key, if there is one, and the indexes.
func (t *table) keys() []index {
	if t.key == nil {
		return t.indexes
	}
	return append([]index{{t.name + "_pkey", t.key, true}}, t.indexes...)
}

func (t *table) uniqueKeys() []index { return where(t.keys(), func(x index) bool { return x.unique }) }

func names(columns []*column) []string {
	return each(columns, func(c *column) string { return c.name })
}

func (g *generator) newTable(name string) *table {
	t, seen := &table{name: name}, map[string]int{}
	for at := range 4 + g.IntN(4) {
		c := &column{sqlType: pick(g, sqlTypes...), at: at, notNull: g.chance(20)}
		if at == 0 {
			c.sqlType = integer // so that any two tables can be joined
		}
		seen[c.prefix]++
		c.name = fmt.Sprint(c.prefix, seen[c.prefix])
		if g.chance(30) {
			c.byDefault = quote(c.family.text(g.IntN(3)))
		}
		if c.family != bools && c.family != jsons && g.chance(15) {
			c.forbidden = c.text(3)
			c.check = c.name + " <> " + quote(c.forbidden) + pick(g, "", " OR i1 IS NULL", " OR i1 > 20")
		}
		t.columns = append(t.columns, c)
	}
	uniqueColumns := func(most int) []*column {
		columns := some(g, where(t.columns, func(c *column) bool { return c.family != bools }), most)
		for _, c := range columns {
			c.unique = true
		}
		return columns
	}
	if g.chance(80) {
		t.key = uniqueColumns(pick(g, 1, 3))
		for _, c := range t.key {
			c.notNull = true
		}
	}
	if g.chance(30) {
		t.filter = pick(g, where(t.columns, func(c *column) bool { return slices.Contains([]family{ints, dates, stamps, instants}, c.family) })...)
	}
	for i := range g.IntN(4) {
		x := index{name: fmt.Sprintf("%s_index%d", name, i), columns: some(g, t.columns, 3), unique: g.chance(30)}
		if x.unique {
			x.columns = uniqueColumns(2)
		}
		t.indexes = append(t.indexes, x)
	}
	return t
}

func (g *generator) hcl() string {
	var b strings.Builder
	list := func(columns []*column) string { return `["` + strings.Join(names(columns), `", "`) + `"]` }
	for _, t := range g.tables {
		fmt.Fprintf(&b, "table %q {\n", t.name)
		for _, c := range t.columns {
			fmt.Fprintf(&b, "column %q {\ntype = %q\nnullable = %t\n", c.name, c.sqlType.name, !c.notNull)
			if c.byDefault != "" {
				fmt.Fprintf(&b, "default = %q\n", c.byDefault)
			}
			b.WriteString("}\n")
			if c.check != "" {
				fmt.Fprintf(&b, "check %q { sql = %q }\n", c.name, c.check)
			}
		}
		if t.key != nil {
			fmt.Fprintf(&b, "primary_key = %s\n", list(t.key))
		}
		if t.filter != nil {
			fmt.Fprintf(&b, "range_filter = %q\n", t.filter.name)
		}
		for _, x := range t.indexes {
			fmt.Fprintf(&b, "index %q {\ncolumns = %s\nunique = %t\n}\n", x.name, list(x.columns), x.unique)
		}
		b.WriteString("}\n")
	}
	return b.String()
}

func (g *generator) ddl() string {
	var b strings.Builder
	for _, t := range g.tables {
		parts := each(t.columns, func(c *column) string {
			return c.name + " " + c.sqlType.name + when(c.notNull, " NOT NULL") +
				when(c.byDefault != "", " DEFAULT "+c.byDefault) + when(c.check != "", " CHECK ("+c.check+")")
		})
		if t.key != nil {
			parts = append(parts, "PRIMARY KEY ("+commas(names(t.key))+")")
		}
		if t.filter != nil {
			fmt.Fprintf(&b, "-- with a range filter on %s\n", t.filter.name)
		}
		fmt.Fprintf(&b, "CREATE TEMP TABLE %s (%s);\n", t.name, commas(parts))
		for _, x := range t.indexes {
			if x.unique {
				fmt.Fprintf(&b, "ALTER TABLE %s ADD CONSTRAINT %s UNIQUE (%s);\n", t.name, x.name, commas(names(x.columns)))
			} else {
				fmt.Fprintf(&b, "CREATE INDEX %s ON %s (%s);\n", x.name, t.name, commas(names(x.columns)))
			}
		}
	}
	return b.String()
}

func when(condition bool, text string) string {
	if condition {
		return text
	}
	return ""
}
