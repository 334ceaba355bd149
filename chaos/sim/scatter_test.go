package sim

import (
	"encoding/json"
	"math/rand/v2"
)

// newScattered returns a stream whose table has no key, so that its messages are spread over two partitions.
// A round reads one and then the other, so a delete can come before its insert.
func newScattered(rng *rand.Rand) stream {
	source := newRelation(streamNames[scatteredStream], true)
	producer := newConnector(rng)
	copied := &rowCounts{name: source.name, counts: map[idAndN]int{}, seen: map[string]bool{}}
	reader := newConnector(rng, copied)
	partitionOf := map[string]int{} // a message that is sent again goes where it went before
	for reader.round = range rounds {
		from := len(producer.stream)
		for range 3 + rng.IntN(6) {
			producer.transaction(func() { source.change(producer) })
		}
		var lines [2][]string
		for _, s := range producer.stream[from:] {
			if _, found := partitionOf[s.line]; !found {
				partitionOf[s.line] = rng.IntN(len(lines))
			}
			lines[partitionOf[s.line]] = append(lines[partitionOf[s.line]], s.line)
		}
		for partition := range lines {
			for _, line := range lines[partition] {
				copied.count(line)
				reader.add(step{line: line, partition: partition})
			}
		}
	}
	return reader.stream
}

type idAndN struct{ ID, N int }

// rowCounts models the copy of a table with no key as a count of each row. One below zero is a debt.
type rowCounts struct {
	name   string
	counts map[idAndN]int
	seen   map[string]bool
}

func (l *rowCounts) count(line string) {
	var message struct {
		Payload struct{ Before, After *idAndN }
	}
	if l.seen[line] || json.Unmarshal([]byte(line), &message) != nil {
		return
	}
	l.seen[line] = true
	if row := message.Payload.Before; row != nil {
		l.counts[*row]--
	}
	if row := message.Payload.After; row != nil {
		l.counts[*row]++
	}
}

func (l *rowCounts) record(s *step) {
	copied := newRelation(l.name, true)
	for row, count := range l.counts {
		for range count {
			copied.rows = append(copied.rows, tuple{"id": row.ID, "n": row.N})
		}
		if count < 0 {
			copied.traits["a delete ahead of its insert"] = true
		}
	}
	copied.record(s)
}
