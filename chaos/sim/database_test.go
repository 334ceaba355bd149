package sim

import (
	"math/rand/v2"
	"slices"
)

// newDatabase returns a stream whose pipeline copies several tables. Its configuration is testdata/database.hcl.
func newDatabase(rng *rand.Rand, stream int) stream {
	name := streamNames[stream]
	stock := newTable(name + "_stock")
	audits := &audits{name: name, stock: stock}
	catalogue := newCatalogue(name)
	c := newConnector(rng, stock, audits, catalogue)
	c.announces = stream == depotStream
	statements := []func(*connector){stock.change, stock.change, audits.insert, catalogue.changeItem, catalogue.changeItem, catalogue.changeLabel}
	if c.announces { // other streams have tables with no key outside transactions
		visits := newRelation(name+"_visits", true)
		c.models = append(c.models, visits)
		visits.record(c.stream[0])
		statements = append(statements, visits.changeOrTruncate, visits.changeOrTruncate)
	}
	for c.round = range rounds {
		for range 2 + rng.IntN(4) {
			c.transaction(func() {
				for range 1 + rng.IntN(3) {
					oneOf(rng, statements...)(c)
				}
			})
		}
	}
	return c.stream
}

// audits models a table whose trigger counts the stock and adds a row to it.
// If the trigger ran during a truncate, its count would be too high and its row could be lost.
type audits struct {
	name    string
	stock   *table
	tallies []string
}

func (a *audits) record(s *step) {
	s.answers["SELECT * FROM "+a.name+"_tallies"] = slices.Clone(a.tallies)
}

func (a *audits) insert(c *connector) {
	id := 100 + len(a.tallies) // above the keys that the source uses
	a.tallies = append(a.tallies, pair(id, len(a.stock.stored)))
	a.stock.stored[id] = 0
	c.send(event{table: a.name + "_audits", op: "c", columns: tableColumns[:1], after: []int{id}})
}
