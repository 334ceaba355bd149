package main

import (
	"bufio"
	"fmt"
	"io"
	"iter"
	"math/rand/v2"
	"strconv"
	"strings"
)

// A scale is TPC-H's scale factor, which sizes the application's tables too.
type scale float64

const (
	// minScale leaves enough suppliers for each part to have four.
	minScale = 0.001
	// maxScale keeps every key within an integer column.
	maxScale = 100
)

// of scales a count that is given for scale 1.
func (s scale) of(n int) int { return int(float64(n)*float64(s) + 0.5) }

// A table is defined once for both servers.
type table struct {
	name string
	// columns are each a name and a type. They are NOT NULL unless "null" follows.
	columns []string
	// key and indexes are column names, separated by spaces.
	key     string
	indexes []string
	// rows yields the same rows each time.
	rows iter.Seq[row]
}

// A row is its values as text. Each is printable ASCII without a backslash, so that COPY needs no escapes.
type row []string

// null is NULL in a row, as COPY writes it.
const null = `\N`

func allTables(s scale) []table { return append(tpchTables(s), appTables(s)...) }

func splitColumn(column string) (name, dataType string, nullable bool) {
	words := strings.Fields(column)
	return words[0], words[1], words[len(words)-1] == "null"
}

func (t table) indexName(index string) string {
	return t.name + "_by_" + strings.ReplaceAll(index, " ", "_")
}

// hcl declares the table to ingestd.
func (t table) hcl() string {
	list := func(names string) string { return `["` + strings.ReplaceAll(names, " ", `", "`) + `"]` }
	var b strings.Builder
	fmt.Fprintf(&b, "table %q {\n", t.name)
	for _, column := range t.columns {
		name, dataType, nullable := splitColumn(column)
		fmt.Fprintf(&b, "  column %q {\n    type     = %q\n    nullable = %t\n  }\n", name, dataType, nullable)
	}
	fmt.Fprintf(&b, "  primary_key = %s\n", list(t.key))
	for _, index := range t.indexes {
		fmt.Fprintf(&b, "  index %q { columns = %s }\n", t.indexName(index), list(index))
	}
	return b.String() + "}\n\n"
}

// ddl declares the table to PostgreSQL. Its indexes are built after the rows are in, which packs them best.
func (t table) ddl() (create, indexes string) {
	list := func(names string) string { return strings.ReplaceAll(names, " ", ", ") }
	var columns []string
	for _, column := range t.columns {
		if _, _, nullable := splitColumn(column); !nullable {
			column += " not null"
		}
		columns = append(columns, column)
	}
	statements := []string{fmt.Sprintf("ALTER TABLE %s ADD PRIMARY KEY (%s)", t.name, list(t.key))}
	for _, index := range t.indexes {
		statements = append(statements, fmt.Sprintf("CREATE INDEX %s ON %s (%s)", t.indexName(index), t.name, list(index)))
	}
	return fmt.Sprintf("CREATE TABLE %s (%s)", t.name, strings.Join(columns, ", ")), strings.Join(statements, "; ")
}

// writeCopy writes the rows in COPY's text format.
func (t table) writeCopy(w io.Writer) error {
	buffered := bufio.NewWriter(w)
	for r := range t.rows {
		if _, err := buffered.WriteString(strings.Join(r, "\t") + "\n"); err != nil {
			return err
		}
	}
	return buffered.Flush()
}

// writeJSON writes the rows as JSON Lines.
func (t table) writeJSON(w io.Writer) error {
	labels, quoted := make([]string, len(t.columns)), make([]bool, len(t.columns))
	for i, column := range t.columns {
		name, dataType, _ := splitColumn(column)
		labels[i] = `,"` + name + `":`
		quoted[i] = dataType != "integer" && dataType != "bigint"
	}
	labels[0] = "{" + labels[0][1:]
	buffered := bufio.NewWriter(w)
	var line []byte
	for r := range t.rows {
		line = line[:0]
		for i, v := range r {
			line = append(line, labels[i]...)
			switch {
			case v == null:
				line = append(line, "null"...)
			case quoted[i]:
				line = strconv.AppendQuote(line, v)
			default:
				line = append(line, v...)
			}
		}
		line = append(line, "}\n"...)
		if _, err := buffered.Write(line); err != nil {
			return err
		}
	}
	return buffered.Flush()
}

// random draws a table's values.
type random struct{ *rand.Rand }

// generate yields the rows that each key from 1 to n gives, from a generator with this seed.
func generate(seed uint64, n int, rowsOf func(r random, key int) []row) iter.Seq[row] {
	return func(yield func(row) bool) {
		r := random{rand.New(rand.NewPCG(seed, seed))}
		for key := 1; key <= n; key++ {
			for _, generated := range rowsOf(r, key) {
				if !yield(generated) {
					return
				}
			}
		}
	}
}

// between includes both ends.
func (r random) between(low, high int) int { return low + r.IntN(high-low+1) }

func (r random) pick(choices ...string) string { return choices[r.IntN(len(choices))] }

var words = strings.Fields(`accounts after along among beside blithely bold busy carefully daring deposits doze even excuses
	express final foxes furiously haggle ideas instructions ironic nag packages pending platelets quickly quiet regular
	requests silent sleep slyly special the theodolites thin unusual wake warthogs`)

// text is words, cut to a length between low and high.
func (r random) text(low, high int) string {
	length := r.between(low, high)
	b := make([]byte, 0, length+16)
	for len(b) < length {
		b = append(append(b, r.pick(words...)...), ' ')
	}
	return string(b[:length])
}

func number(n int) string { return strconv.Itoa(n) }

func money(cents int) string { return strconv.FormatFloat(float64(cents)/100, 'f', 2, 64) }
