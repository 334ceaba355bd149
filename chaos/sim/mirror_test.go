package sim

import (
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/ingestd/ingestd/pipeline"
)

// mirrored models a table that a mirror makes at its first row, and that gains columns and wider types.
type mirrored struct {
	name    string
	columns []column
	made    bool
	// A row has the columns of the time when it was written. Later ones are NULL.
	rows map[int][]int
}

func newMirrored(name string) *mirrored {
	return &mirrored{name: name, columns: []column{{"id", "int64"}, {"c1", "int32"}}, rows: map[int][]int{}}
}

func (m *mirrored) record(s *step) {
	s.answers["SELECT * FROM "+m.name] = rowsOf(m.rows, func(_ int, row []int) string { return strings.Trim(fmt.Sprint(row), "[]") })
	if s.columns == nil {
		s.columns = map[string][]string{}
	}
	var names []string
	for _, col := range m.columns {
		if m.made {
			names = append(names, col.name)
		}
	}
	s.columns[m.name] = names
}

// change runs a statement at the source, and returns its event for the caller to send.
func (m *mirrored) change(c *connector) (e event) {
	id := c.rng.IntN(tableKeys)
	e = event{table: m.name, op: "c", before: m.rows[id]}
	switch draw := c.rng.IntN(8); {
	case draw == 0: // also before the table is made
		e.op = "t"
		e.before = nil
		clear(m.rows)
	case draw == 1 && e.before != nil:
		e.op = "d"
		delete(m.rows, id)
	default:
		if e.before != nil {
			e.op = "u"
		}
		m.alter(c)
		e.after = []int{id}
		for _, col := range m.columns[1:] {
			v := c.rng.IntN(100)
			if col.kind == "int64" {
				v += 1 << 40 // which fits only if the column was widened
			}
			e.after = append(e.after, v)
		}
		m.made = true
		m.rows[id] = e.after
	}
	e.columns = m.columns
	return e
}

// alter now and then adds a column or widens one.
func (m *mirrored) alter(c *connector) {
	switch c.rng.IntN(6) {
	case 0, 1:
		m.columns = append(m.columns, column{fmt.Sprint("c", len(m.columns)), "int32"})
	case 2:
		m.columns[c.rng.IntN(len(m.columns))].kind = "int64"
	}
}

// catalogue models two mirrored tables, and a trigger on the items that counts the labels.
// The trigger is left out until the mirror has made both.
type catalogue struct {
	name          string
	items, labels *mirrored
	counts        []string
}

func newCatalogue(name string) *catalogue {
	return &catalogue{name: name, items: newMirrored(name + "_items"), labels: newMirrored(name + "_labels")}
}

func (g *catalogue) record(s *step) {
	g.items.record(s)
	g.labels.record(s)
	// Under transaction_topic the trigger can start for earlier events, which still wait for their transaction.
	if g.name != streamNames[depotStream] {
		s.answers["SELECT * FROM "+g.name+"_counts"] = slices.Clone(g.counts)
	}
}

func (g *catalogue) changeItem(c *connector) {
	e := g.items.change(c)
	if e.op == "c" && g.labels.made {
		g.counts = append(g.counts, pair(e.after[0], len(g.labels.rows)))
	}
	c.send(e)
}

func (g *catalogue) changeLabel(c *connector) { c.send(g.labels.change(c)) }

// columnsOf returns the names of a table's columns, or nil if there is no such table.
func columnsOf(status *pipeline.Status, table string) (names []string) {
	for _, t := range status.Tables {
		if t.Name == table {
			for _, col := range t.Columns {
				names = append(names, col.Name)
			}
		}
	}
	return names
}

// checkColumns allows for a mirror that changes a table in a batch before that of the event.
// Each table has at least the columns of one step, and at most those of another.
func checkColumns(status *pipeline.Status, least, most *step) error {
	startsWith := func(all, first []string) bool { return len(first) <= len(all) && slices.Equal(all[:len(first)], first) }
	for _, table := range slices.Sorted(maps.Keys(least.columns)) {
		if got := columnsOf(status, table); !startsWith(got, least.columns[table]) || !startsWith(most.columns[table], got) {
			return mismatchf("%s has the columns %q, want from %q to %q", table, got, least.columns[table], most.columns[table])
		}
	}
	return nil
}

// withoutLastNulls returns rows as they were before their table gained columns.
func withoutLastNulls(all rows) rows {
	for i := range all {
		for strings.HasSuffix(all[i], " null") {
			all[i] = strings.TrimSuffix(all[i], " null")
		}
	}
	slices.Sort(all)
	return all
}
