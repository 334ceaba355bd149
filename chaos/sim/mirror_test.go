package sim

import (
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/ingestd/ingestd/pipeline"
)

// mirrored models a table that a mirror makes at its first row, and that gains columns, wider types and new names.
type mirrored struct {
	name    string
	columns []column
	made    bool
	// A row has the columns of the time when it was written. Later ones have their defaults.
	rows map[int][]int
}

func newMirrored(name string) *mirrored {
	return &mirrored{name: name, columns: []column{{"id", "int64"}, {"c1", "int32"}}, rows: map[int][]int{}}
}

func (m *mirrored) record(s *step) {
	s.answers["SELECT * FROM "+m.name] = rowsOf(m.rows, func(_ int, row []int) string {
		var values []string
		for at, v := range row {
			values = append(values, m.columns[at].json(v))
		}
		return strings.Join(values, " ")
	})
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
			if strings.HasPrefix(col.kind, "int64") {
				v += 1 << 40 // which fits only if the column was widened
			}
			e.after = append(e.after, v)
		}
		m.made = true
		m.rows[id] = e.after
	}
	e.columns = m.columns
	e.hasDefaults = true
	return e
}

// renamed is added to a column's name by each rename.
const renamed = "r"

// defaultOf returns the default of the mirrored column at a position. Every third is required, and the others are NULL.
func defaultOf(at int) string {
	if at > 0 && at%3 == 0 {
		return "-1"
	}
	return "null"
}

// alter now and then adds a column, which may be an array, widens one or renames one.
func (m *mirrored) alter(c *connector) {
	switch c.rng.IntN(6) {
	case 0, 1:
		added := column{fmt.Sprint("c", len(m.columns)), "int32"}
		if len(m.columns)%3 == 2 { // which has no default
			added.kind += "[]"
		}
		m.columns = append(m.columns, added)
	case 2:
		widened := &m.columns[c.rng.IntN(len(m.columns))]
		widened.kind = strings.Replace(widened.kind, "int32", "int64", 1)
	case 3:
		if between := len(m.columns) - 2; between > 0 { // a new name for the last would be withheld
			m.columns[1+c.rng.IntN(between)].name += renamed
		}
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
	startsWith := func(all, first []string) bool {
		return len(first) <= len(all) && slices.EqualFunc(all[:len(first)], first, func(later, earlier string) bool {
			return strings.HasPrefix(later, earlier) && strings.TrimRight(later, renamed) == strings.TrimRight(earlier, renamed)
		})
	}
	for _, table := range slices.Sorted(maps.Keys(least.columns)) {
		if got := columnsOf(status, table); !startsWith(got, least.columns[table]) || !startsWith(most.columns[table], got) {
			return mismatchf("%s has the columns %q, want from %q to %q", table, got, least.columns[table], most.columns[table])
		}
	}
	return nil
}

// withoutLastDefaults returns rows as they were before their table gained columns.
func withoutLastDefaults(all rows) rows {
	for i := range all {
		values := strings.Fields(all[i])
		for values[len(values)-1] == defaultOf(len(values)-1) {
			values = values[:len(values)-1]
		}
		all[i] = strings.Join(values, " ")
	}
	slices.Sort(all)
	return all
}
