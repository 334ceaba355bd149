package sim

import "math/rand/v2"

// newResnapshots returns a stream whose connector is now and then away while rows are deleted, and then
// takes a snapshot. The first attempt at that may be killed. Its pipeline has on_snapshot = "replace".
func newResnapshots(rng *rand.Rand) stream {
	t := newTable(streamNames[resnapshotsStream])
	c := newConnector(rng, t)
	for c.round = range rounds {
		for range 1 + rng.IntN(2) {
			c.transaction(func() { t.changeRows(c) })
		}
		if c.round > 0 && len(t.source) > 2 {
			t.snapshot(c, rng.IntN(2))
			delete(t.source, oneOf(rng, t.keys()...)) // no event tells of it
		}
		if len(t.source) > 0 {
			t.snapshot(c, len(t.source))
		} else {
			c.transaction(func() { t.write(c, 0, 0) })
			t.snapshot(c, 1)
		}
	}
	return c.stream
}

// snapshot sends the first rows of the source at one position. If that is all of them, the copy loses the others with the last.
func (t *table) snapshot(c *connector, rows int) {
	const absence = 100_000 // in milliseconds, which the connector takes from its positions
	c.lsn += absence
	c.committed = c.lsn
	for i, id := range t.keys()[:rows] {
		e := t.event("r", nil, []int{id, t.source[id]})
		t.put(id, t.source[id])
		switch {
		case i == len(t.source)-1:
			e.snapshot = "last"
			for stored := range t.stored {
				if _, found := t.source[stored]; !found {
					t.remove(stored)
				}
			}
		case i == 0:
			e.snapshot = "first"
		}
		c.sendAtSamePosition(e)
	}
	c.transaction(func() {})
}
