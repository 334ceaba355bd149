package sim

import "maps"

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
