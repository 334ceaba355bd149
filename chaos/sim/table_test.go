package sim

import (
	"maps"
	"slices"
)

// tableKeys is small, so that most events meet a key that has a history.
const tableKeys = 6

var tableColumns = []column{{"id", "int64"}, {"n", "int64"}}

// table models a source table of two columns, and the declared table that copies it. That has an index on n.
type table struct {
	name           string
	source, stored map[int]int
	// replayed is what the events alone make, without statements, triggers and resyncs.
	replayed map[int]int
}

func newTable(name string) *table {
	return &table{name: name, source: map[int]int{}, stored: map[int]int{}, replayed: map[int]int{}}
}

func (t *table) record(s *step) {
	low := maps.Clone(t.stored)
	maps.DeleteFunc(low, func(_, n int) bool { return n >= 50 })
	s.answers["SELECT * FROM "+t.name] = rowsOf(t.stored, pair)
	s.answers["SELECT * FROM "+t.name+" WHERE n BETWEEN 0 AND 49"] = rowsOf(low, pair)
}

// change runs a statement at the source.
func (t *table) change(c *connector) {
	switch draw := c.rng.IntN(12); {
	case draw < 2:
		t.truncate(c)
	case draw < 4 && len(t.source) > 0:
		t.delete(c, oneOf(c.rng, t.keys()...))
	case draw < 7 && len(t.source) > 1:
		t.rotate(c)
	default:
		for range 1 + c.rng.IntN(3) {
			t.write(c, c.rng.IntN(tableKeys), c.rng.IntN(100))
		}
	}
}

func (t *table) keys() []int { return slices.Sorted(maps.Keys(t.source)) }

func (t *table) event(op string, before, after []int) event {
	return event{table: t.name, op: op, columns: tableColumns, before: before, after: after}
}

func (t *table) write(c *connector, id, n int) {
	e := t.event("c", nil, []int{id, n})
	if old, found := t.source[id]; found {
		e.op = "u"
		e.before = []int{id, old}
	}
	t.source[id] = n
	t.put(id, n)
	c.send(e)
}

func (t *table) delete(c *connector, id int) {
	e := t.event("d", []int{id, t.source[id]}, nil)
	delete(t.source, id)
	t.remove(id)
	c.send(e)
}

func (t *table) truncate(c *connector) {
	clear(t.source)
	clear(t.stored)
	clear(t.replayed)
	c.send(t.event("t", nil, nil))
}

// put and remove are the effects of an event on the copy.
func (t *table) put(id, n int) {
	t.stored[id] = n
	t.replayed[id] = n
}

func (t *table) remove(id int) {
	delete(t.stored, id)
	delete(t.replayed, id)
}
