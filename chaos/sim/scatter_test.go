package sim

import (
	"encoding/json"
	"math/rand/v2"
)

// newScattered returns a stream whose table has no key, so that its messages are spread over two partitions.
// The rounds take turns to bring the lines of one, which fixes their order and lets a delete come before its insert.
func newScattered(rng *rand.Rand) stream {
	source := newRelation(streamNames[scatteredStream], true)
	producer := newConnector(rng)
	copied := &rowCounts{name: source.name, counts: map[idAndN]int{}, seen: map[int]bool{}}
	reader := newConnector(rng, copied)
	partitionOf := map[int]int{} // a message that is sent again goes where it went before
	var lines [2][]string        // that have yet to be read
	for reader.round = range rounds {
		from := len(producer.stream)
		for range 3 + rng.IntN(6) {
			producer.transaction(func() { source.change(producer) })
		}
		for _, s := range producer.stream[from:] {
			lsn := changeOf(s.line).Source.LSN
			if _, found := partitionOf[lsn]; !found {
				partitionOf[lsn] = rng.IntN(len(lines))
			}
			lines[partitionOf[lsn]] = append(lines[partitionOf[lsn]], s.line)
		}
		partition := reader.round % len(lines)
		for _, line := range lines[partition] {
			copied.count(changeOf(line))
			reader.add(step{line: line, partition: partition})
		}
		lines[partition] = nil
	}
	return reader.stream
}

type idAndN struct{ ID, N int }

// rowChange is what the model reads of a message.
type rowChange struct {
	Before, After *idAndN
	Source        struct{ LSN int }
}

func changeOf(line string) rowChange {
	var message struct{ Payload rowChange }
	_ = json.Unmarshal([]byte(line), &message) // the connector has written it
	return message.Payload
}

// rowCounts models the copy of a table with no key as a count of each row. One below zero is a debt.
type rowCounts struct {
	name   string
	counts map[idAndN]int
	seen   map[int]bool
}

func (l *rowCounts) count(c rowChange) {
	if l.seen[c.Source.LSN] {
		return
	}
	l.seen[c.Source.LSN] = true
	if c.Before != nil {
		l.counts[*c.Before]--
	}
	if c.After != nil {
		l.counts[*c.After]++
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
