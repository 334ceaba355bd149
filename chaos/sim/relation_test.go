package sim

import (
	"context"
	"fmt"
	"maps"
	"math"
	"slices"
	"strings"

	"github.com/ingestd/ingestd/internal/sql/plan"
	"github.com/ingestd/ingestd/internal/sql/syntax"
	"github.com/ingestd/ingestd/internal/value"
	"github.com/ingestd/ingestd/pipeline"
)

// relation models a source table that may have no key, and whose name and columns may change.
// Its copy has the generated column total, and in a mirror an index on abs(id - n).
type relation struct {
	// stem is its first name, and starts every later one.
	stem, name string
	keyless    bool
	columns    []column
	rows       []tuple
	// withheld is the column that the copy does not serve, if there is one.
	withheld string
	// traits are what it has been through.
	traits map[string]bool
}

// tuple is a row, by the names of its columns. It lacks those that are NULL.
type tuple map[string]int

// null stands for NULL in the row of an event.
const null = math.MinInt

func newRelation(name string, keyless bool) *relation {
	return &relation{stem: name, name: name, keyless: keyless, columns: slices.Clone(tableColumns), traits: map[string]bool{}}
}

// A relation's queries have its stem in braces, in the place of its present name.
func (r *relation) record(s *step) {
	var all, near, ids []string
	for _, row := range r.rows {
		served := maps.Clone(row)
		delete(served, r.withheld)
		served["total"] = row["id"] + row["n"]
		all = append(all, served.text(r.name))
		if apart := row["id"] - row["n"]; apart == 1 || apart == -1 {
			near = append(near, served.text(r.name))
		}
		ids = append(ids, tuple{"id": row["id"]}.text(r.name))
	}
	from := " FROM {" + r.stem + "}"
	s.answers["SELECT *"+from] = all
	s.answers["SELECT *"+from+" WHERE abs(id - n) = 1"] = near
	if !r.keyless { // a row that is being mended may have either value, but must be there
		s.answers["SELECT id"+from] = ids
	}
	s.traits = slices.AppendSeq(s.traits, maps.Keys(r.traits))
}

// text leaves out what a row would hold in a column that is younger than it, since a mirror may add one ahead of its event.
func (t tuple) text(table string) string {
	shown := maps.Clone(t)
	maps.DeleteFunc(shown, func(name string, v int) bool { return name == constantColumn && v == constantDefault })
	return fmt.Sprint(table, " ", map[string]int(shown))
}

func (r *relation) event(op string, before, after tuple) event {
	return event{table: r.name, op: op, columns: r.columns, before: r.values(before), after: r.values(after), stamped: r.keyless}
}

func (r *relation) values(row tuple) (values []int) {
	if row == nil {
		return nil
	}
	for _, col := range r.columns {
		v, found := row[col.name]
		if !found {
			v = null
		}
		values = append(values, v)
	}
	return values
}

// change inserts, updates or deletes a row at the source.
func (r *relation) change(c *connector) {
	if len(r.rows) == 0 || c.rng.IntN(2) == 0 {
		r.write(c)
		return
	}
	at := c.rng.IntN(len(r.rows))
	if r.keyless {
		r.traits["an index of whole rows"] = true
	}
	if c.rng.IntN(2) == 0 {
		r.replace(c, at, nil)
		return
	}
	row := r.draw(c)
	row["id"] = r.rows[at]["id"]
	r.replace(c, at, row)
}

// write inserts a row, or updates the one that has its key.
func (r *relation) write(c *connector) {
	row := r.draw(c)
	if at := slices.IndexFunc(r.rows, func(old tuple) bool { return old["id"] == row["id"] }); at >= 0 && !r.keyless {
		r.replace(c, at, row)
		return
	}
	r.rows = append(r.rows, row)
	c.send(r.event("c", nil, row))
}

// draw returns a row. Without a key there are so few that many are equal.
func (r *relation) draw(c *connector) tuple {
	limit := 2 * tableKeys
	if r.keyless {
		limit = 2
	}
	row := tuple{}
	for _, col := range r.columns {
		row[col.name] = c.rng.IntN(limit)
	}
	return row
}

// replace updates a row, or with nil deletes it.
func (r *relation) replace(c *connector, at int, row tuple) {
	e := r.event("u", r.rows[at], row)
	r.rows[at] = row
	if row == nil {
		e.op = "d"
		r.rows = slices.Delete(r.rows, at, at+1)
	}
	c.send(e)
}

// changeOrTruncate is change, with a truncate now and then.
func (r *relation) changeOrTruncate(c *connector) {
	if c.rng.IntN(10) > 0 {
		r.change(c)
		return
	}
	r.rows = nil
	c.send(r.event("t", nil, nil))
}

// askRelation answers a query of a relation, under whatever name its copy has. One that is still to come has no rows.
func askRelation(ctx context.Context, shard *pipeline.Shard, status *pipeline.Status, sql string) (rows, error) {
	before, rest, _ := strings.Cut(sql, "{")
	stem, after, _ := strings.Cut(rest, "}")
	var found tuples
	for _, t := range status.Tables {
		if !strings.HasPrefix(t.Name, stem) {
			continue
		}
		found.table = t.Name
		statements, err := syntax.Parse(before + t.Name + after)
		if err == nil {
			err = shard.Exec(ctx, statements[0], &found)
		}
		if err != nil {
			return nil, err
		}
	}
	slices.Sort(found.rows)
	return found.rows, nil
}

// tuples holds each row as the text of a tuple.
type tuples struct {
	rows
	table   string
	columns []plan.Column
}

func (t *tuples) Columns(columns []plan.Column) error {
	t.columns = columns
	return nil
}

func (t *tuples) Row(values []value.Value) error {
	row := tuple{}
	for at, v := range values {
		switch name := t.columns[at].Name; {
		case !v.IsNull():
			row[name] = int(v.Int())
		case name == constantColumn:
			return mismatchf("%s has a NULL in column %s, which has a default", t.table, name)
		}
	}
	t.rows = append(t.rows, row.text(t.table))
	return nil
}
