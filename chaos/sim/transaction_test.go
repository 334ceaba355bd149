package sim

import (
	"fmt"
	"maps"
	"slices"
	"strings"
)

// openTransaction is a source transaction that is announced on a transaction topic.
type openTransaction struct {
	id int
	// steps has the step of each event's first copy, and counts the number of events by table.
	steps  []int
	counts map[string]int
}

// announce sends the events of body between a BEGIN and an END.
func (c *connector) announce(body func()) {
	t := &openTransaction{id: c.committed, counts: map[string]int{}}
	c.open = t
	c.publish(fmt.Sprintf(`{"status":"BEGIN","id":"%d:%d"}`, t.id, c.lsn))
	body()
	for _, s := range c.stream[t.steps[0]:t.steps[len(t.steps)-1]] {
		s.partial = true
	}
	var tables []string
	for _, name := range slices.Sorted(maps.Keys(t.counts)) {
		tables = append(tables, fmt.Sprintf(`{"data_collection":"public.%s","event_count":%d}`, name, t.counts[name]))
	}
	c.publish(fmt.Sprintf(`{"status":"END","id":"%d:%d","event_count":%d,"data_collections":[%s]}`, t.id, c.lsn, len(t.steps), strings.Join(tables, ",")))
	c.open = nil
}

// enrol counts the event that is about to be sent, and returns its envelope's "transaction" member.
func (c *connector) enrol(e event) string {
	t := c.open
	t.steps = append(t.steps, len(c.stream))
	t.counts[e.table]++
	return fmt.Sprintf(`"transaction":{"id":"%d:%d","total_order":%d,"data_collection_order":%d}`, t.id, c.lsn, len(t.steps), t.counts[e.table])
}
