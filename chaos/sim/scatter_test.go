package sim

import (
	"encoding/json"
	"fmt"
	"maps"
	"math/rand/v2"
	"slices"
)

// newScattered returns a stream whose table has no key, so that its messages are spread over two partitions.
// The rounds take turns to bring the lines of one, which fixes their order and lets a delete come before its insert.
func newScattered(rng *rand.Rand) stream {
	source := newRelation(streamNames[scatteredStream], true)
	producer := newConnector(rng)
	copied := &rowCounts{name: source.name, counts: map[idAndN]int{}, debts: map[idAndN][]int{}, seen: map[int]bool{}}
	reader := newConnector(rng, copied)
	partitionOf := map[int]int{} // a message that is sent again goes where it went before
	var lines [2][]string        // that have yet to be read
	for reader.round = range rounds {
		from := len(producer.stream)
		if reader.round < rounds-1 { // the last one only catches up
			for range 3 + rng.IntN(6) {
				producer.transaction(func() { source.change(producer) })
			}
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
	copied.mustEqual(source)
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

// rowCounts models the copy of a table with no key as a count of each row.
type rowCounts struct {
	name   string
	counts map[idAndN]int
	// debts has a horizon for each delete that came before its insert. Only an insert up to there cancels it.
	debts        map[idAndN][]int
	newestDelete int
	seen         map[int]bool
}

func (l *rowCounts) count(c rowChange) {
	lsn := c.Source.LSN
	if l.seen[lsn] {
		return
	}
	l.seen[lsn] = true
	if c.Before != nil {
		l.remove(*c.Before, lsn)
	}
	if c.After != nil {
		l.add(*c.After, lsn)
	}
}

func (l *rowCounts) remove(row idAndN, lsn int) {
	l.newestDelete = max(l.newestDelete, lsn)
	if l.counts[row] > 0 {
		l.counts[row]--
		return
	}
	l.debts[row] = append(l.debts[row], l.newestDelete)
}

func (l *rowCounts) add(row idAndN, lsn int) {
	if at := slices.IndexFunc(l.debts[row], func(horizon int) bool { return lsn <= horizon }); at >= 0 {
		l.debts[row] = slices.Delete(l.debts[row], at, at+1)
		return
	}
	l.counts[row]++
}

func (l *rowCounts) record(s *step) {
	copied := newRelation(l.name, true)
	for row, count := range l.counts {
		for range count {
			copied.rows = append(copied.rows, tuple{"id": row.ID, "n": row.N})
		}
	}
	for _, horizons := range l.debts {
		if len(horizons) > 0 {
			copied.traits["a delete ahead of its insert"] = true
		}
	}
	copied.record(s)
}

// mustEqual holds the model, which follows the engine's rule, against the source, which knows nothing of it.
func (l *rowCounts) mustEqual(source *relation) {
	surplus := maps.Clone(l.counts)
	for _, row := range source.rows {
		surplus[idAndN{row["id"], row["n"]}]--
	}
	for row, count := range surplus {
		if count != 0 {
			panic(fmt.Sprintf("with every message read, the copy has %d more of the row %v than its source", count, row))
		}
	}
}
