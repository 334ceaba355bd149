package sim

import (
	"fmt"
	"math/rand/v2"
	"slices"

	"github.com/ingestd/ingestd/pipeline"
	"github.com/ingestd/ingestd/pipeline/repair"
)

const (
	// constantColumn has a default that only DDL tells.
	constantColumn, constantDefault = "fixed", -1
	// computedColumn has one that is an expression, so it is withheld. Its older rows hold their id plus computedBase.
	computedColumn, computedBase = "computed", 1000
)

// newMigrations returns a stream from MySQL that has its DDL, of a table that in some scripts has no key.
func newMigrations(rng *rand.Rand) stream {
	r := oneOf(rng, newRelation("ledger", false), newRelation("journal", true))
	c := newConnector(rng, r)
	c.mysql = true
	c.transaction(func() { r.write(c) })
	statements := []func(*connector){r.change, r.change, r.changeOrTruncate, r.changeOrTruncate, r.alter, r.alter, r.rename}
	for c.round = range rounds {
		for range 3 + rng.IntN(6) {
			c.transaction(func() { oneOf(rng, statements...)(c) })
		}
		if r.withheld == "" && rng.IntN(2) == 0 {
			c.transaction(func() { r.addComputed(c) })
		}
		if r.withheld != "" {
			r.settle(c)
		}
	}
	return c.stream
}

func (r *relation) position(name string) int {
	return slices.IndexFunc(r.columns, func(col column) bool { return col.name == name })
}

// alter adds, drops or renames a column. There are few names, so that they come back.
func (r *relation) alter(c *connector) {
	name := oneOf(c.rng, "a", "b", constantColumn)
	other := map[string]string{"a": "b", "b": "a"}[name]
	switch at := r.position(name); {
	case at < 0 && name == constantColumn:
		for _, row := range r.rows {
			row[name] = constantDefault
		}
		r.add(c, name, fmt.Sprint(" DEFAULT ", constantDefault))
	case at < 0:
		r.add(c, name, "")
	case other != "" && r.position(other) < 0 && c.rng.IntN(2) == 0:
		r.columns[at].name = other
		for _, row := range r.rows {
			if v, found := row[name]; found {
				row[other] = v
				delete(row, name)
			}
		}
		c.sendDDL(r.name, fmt.Sprintf("ALTER TABLE %s RENAME COLUMN %s TO %s", r.name, name, other))
	default:
		r.drop(c, name)
		if c.rng.IntN(2) == 0 && name != constantColumn { // the events alone would show no change
			r.add(c, name, "")
		}
	}
	if c.rng.IntN(2) == 0 {
		r.write(c)
	}
}

func (r *relation) add(c *connector, name, definition string) {
	r.columns = append(r.columns, column{name, "int64"})
	c.sendDDL(r.name, fmt.Sprintf("ALTER TABLE %s ADD COLUMN %s BIGINT%s", r.name, name, definition))
}

func (r *relation) drop(c *connector, name string) {
	at := r.position(name)
	r.columns = slices.Delete(r.columns, at, at+1)
	for _, row := range r.rows {
		delete(row, name)
	}
	r.traits["a dropped column"] = true
	c.sendDDL(r.name, fmt.Sprintf("ALTER TABLE %s DROP COLUMN %s", r.name, name))
}

// rename gives the table a new name, or one that it has had.
func (r *relation) rename(c *connector) {
	from := r.name
	for r.name == from {
		r.name = r.stem + oneOf(c.rng, "", "_b", "_c")
	}
	r.traits["a renamed table"] = true
	c.sendDDL(r.name, fmt.Sprintf("RENAME TABLE %s TO %s", from, r.name))
}

const withheldTrait = "a withheld column"

func (r *relation) addComputed(c *connector) {
	if r.position(computedColumn) >= 0 {
		r.drop(c, computedColumn)
	}
	for _, row := range r.rows {
		row[computedColumn] = row["id"] + computedBase
	}
	r.withheld = computedColumn
	r.add(c, computedColumn, fmt.Sprintf(" DEFAULT (id + %d)", computedBase))
	r.traits[withheldTrait] = true
	r.write(c) // only an event gives the copy the column
}

// settle ends a round. The withheld column is served by itself if every row has been written since, and otherwise in most rounds by a command.
func (r *relation) settle(c *connector) {
	var s step
	if slices.ContainsFunc(r.rows, func(row tuple) bool { return row[computedColumn] >= computedBase }) {
		if c.rng.IntN(3) == 0 {
			return
		}
		request := repair.Settle{Table: r.name, Column: computedColumn, Value: fmt.Sprint("id + ", computedBase)}
		s = step{during: "a settle", command: func(l *life) error { return l.settle(request) }}
	}
	r.serve()
	c.add(s)
}

func (r *relation) serve() {
	r.withheld = ""
	delete(r.traits, withheldTrait)
}

// settle allows for a crash after the last row got its value, since when the column has been served by itself.
func (l *life) settle(request repair.Settle) error {
	status, err := l.shard.Status()
	if err != nil || !slices.ContainsFunc(status.Tables, func(t pipeline.TableStatus) bool { return t.Name == request.Table && t.Withheld != nil }) {
		return err
	}
	_, err = l.shard.Settle(l.ctx, request, noReport)
	return err
}
