package sim

import (
	"maps"
	"math/rand/v2"
)

// rotate runs `SET id = (id + 1) % tableKeys` under a deferred primary key. The rows move in any order,
// each as a delete and an insert at one position, so some arrive at a key whose row has yet to leave.
func (t *table) rotate(c *connector) {
	ids := t.keys()
	c.rng.Shuffle(len(ids), func(i, j int) { ids[i], ids[j] = ids[j], ids[i] })
	before := maps.Clone(t.source)
	clear(t.source)
	for _, id := range ids {
		n := before[id]
		to := (id + 1) % tableKeys
		// If another row has arrived here, the delete is of the row that it displaced, and must spare it.
		if _, arrived := t.source[id]; !arrived {
			t.remove(id)
		}
		c.send(t.event("d", []int{id, n}, nil))
		t.source[to] = n
		t.put(to, n)
		c.sendAtSamePosition(t.event("c", nil, []int{to, n}))
	}
}

// replace inserts a row on a key that is in use, under a deferred primary key, and then deletes one of the two.
func (t *table) replace(c *connector, id int) {
	rows := [2]int{t.source[id], (t.source[id] + 1 + c.rng.IntN(99)) % 100}
	t.put(id, rows[1])
	c.send(t.event("c", nil, []int{id, rows[1]}))
	gone := c.rng.IntN(2)
	t.source[id] = rows[1-gone]
	t.put(id, rows[1-gone])
	c.send(t.event("d", []int{id, rows[gone]}, nil))
}

// changeRows runs a statement at the source that an SQL rule can follow too, so no truncate.
func (t *table) changeRows(c *connector) {
	switch draw := c.rng.IntN(8); {
	case draw < 1 && len(t.source) > 0:
		t.delete(c, oneOf(c.rng, t.keys()...))
	case draw < 3 && len(t.source) > 0:
		t.replace(c, oneOf(c.rng, t.keys()...))
	case draw < 5 && len(t.source) > 1:
		t.rotate(c)
	default:
		for range 1 + c.rng.IntN(3) {
			t.write(c, c.rng.IntN(tableKeys), c.rng.IntN(100))
		}
	}
}

// newMerged returns a stream whose table is copied by a MERGE rule.
func newMerged(rng *rand.Rand) stream {
	t := newTable(streamNames[mergedStream])
	c := newConnector(rng, t)
	for c.round = range rounds {
		for range 1 + rng.IntN(3) {
			c.transaction(func() { t.changeRows(c) })
		}
	}
	return c.stream
}
