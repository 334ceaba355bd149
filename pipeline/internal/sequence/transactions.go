package sequence

import (
	"cmp"
	"fmt"
	"iter"
	"slices"

	"github.com/ingestd/ingestd/pipeline/internal/decode"
)

// With a transaction topic, every message is buffered. The topic says in which order transactions ended
// and how many messages each has. Each partition has them in that order too, so the next transaction's
// messages are at the heads of the buffers, and once all are there they make one unit.
//
// After a crash the connector sends some transactions again, whole or in part. The caller remembers which
// have been applied, and a message's number within its transaction tells a second copy. What was sent
// before the crash is a prefix of each partition, so only such repeats can stand before a message that is needed.

// place is a message in a buffer, by the number of its batch there and its number in that.
type place struct{ batch, message int }

// parts yields those of the messages that wait, in order.
func (b *buffer) parts() iter.Seq2[place, decode.Part] {
	return func(yield func(place, decode.Part) bool) {
		from := b.next
		for i, batch := range b.batches {
			for message := from; message < len(batch.Parts); message++ {
				if !yield(place{i, message}, batch.Parts[message]) {
					return
				}
			}
			from = 0
		}
	}
}

// standing is whether a message has to wait for its source transaction.
type standing uint8

const (
	// pending is part of a transaction that has yet to be applied.
	pending standing = iota
	// independent is part of none, as a snapshot's rows are.
	independent
	// repeated is part of one that has been applied.
	repeated
)

func standingOf(part decode.Part, facts *Facts) (standing, error) {
	if part.Transaction == 0 {
		return independent, nil
	}
	applied, err := facts.Applied(part.Transaction)
	if applied {
		return repeated, err
	}
	return pending, err
}

func (s *Sequencer) nextOfTransactions(facts *Facts) (*Unit, error) {
	for b := s.firstUntried(); b != nil; b = s.firstUntried() {
		span, err := b.freeSpan(facts)
		if err != nil {
			return nil, err
		}
		if span != nil {
			return &Unit{Spans: []Span{*span}, NoWait: s.TimedOut(facts)}, nil
		}
		b.state = blocked
		b.awaited = b.batches[0].Parts[b.next].Transaction
	}
	if facts.Stalled {
		return nil, nil
	}
	end, err := s.findEnd(facts)
	if err != nil {
		return nil, err
	}
	s.nextEnd = end.Transaction
	if s.nextEnd == 0 {
		// With no end in sight, only a partition that can bring one is worth reading.
		for _, b := range s.buffers {
			b.needed = s.EndsAmongRows
		}
		return nil, nil
	}
	members, err := s.findMembers(facts)
	if err != nil || int64(len(members)) < end.Step {
		return nil, err
	}
	s.lastProgress = facts.Now
	for _, b := range s.buffers {
		b.needed = false
		if !b.awaitsOtherThan(s.nextEnd) { // once that is applied, its end is a repeat like any other
			b.state = untried
			b.awaited = 0
		}
	}
	return &Unit{Spans: spansOf(members), Transaction: end.Transaction, NoWait: true}, nil
}

// awaitsOtherThan spares a look-up in the store for each of the many partitions that a transaction has no part in.
func (b *buffer) awaitsOtherThan(transaction uint64) bool {
	return b.awaited != 0 && b.awaited != transaction
}

// freeSpan returns the first messages of the buffer's first batch that wait for no transaction and are of one standing, or nil if its first one waits.
func (b *buffer) freeSpan(facts *Facts) (*Span, error) {
	span := &Span{Batch: b.batches[0], From: b.next, To: b.next}
	for _, part := range span.Batch.Parts[b.next:] {
		standing, err := standingOf(part, facts)
		if err != nil {
			return nil, err
		}
		if standing == pending && span.To == span.From {
			return nil, nil
		}
		if standing == pending || span.To > span.From && span.Repeat != (standing == repeated) {
			break
		}
		span.Repeat = standing == repeated
		span.To++
	}
	return span, nil
}

// findEnd returns the end of the next transaction that has yet to be applied, or no part.
func (s *Sequencer) findEnd(facts *Facts) (decode.Part, error) {
	for _, b := range s.buffers {
		if b.partition.Topic != s.TransactionTopic && !s.EndsAmongRows {
			continue
		}
		for _, part := range b.parts() {
			if !part.Ends {
				continue
			}
			if standing, err := standingOf(part, facts); err != nil || standing == pending {
				return part, err
			}
		}
	}
	return decode.Part{}, nil
}

// member is a message of the next transaction.
type member struct {
	buffer *buffer
	place
	step int64
}

// findMembers returns the next transaction's messages that have come, in their order, and notes which partitions may bring more.
func (s *Sequencer) findMembers(facts *Facts) (members []member, err error) {
	found := map[int64]bool{}
	for _, b := range s.buffers {
		b.needed = !b.awaitsOtherThan(s.nextEnd)
		if !b.needed {
			continue
		}
		for at, part := range b.parts() {
			if part.Transaction == s.nextEnd {
				if !part.Ends && !found[part.Step] {
					found[part.Step] = true
					members = append(members, member{b, at, part.Step})
				}
				continue
			}
			standing, err := standingOf(part, facts)
			if err != nil {
				return nil, err
			}
			if standing == pending { // of a later transaction, so this partition has no more of the next
				b.needed = false
				break
			}
		}
	}
	slices.SortFunc(members, func(x, y member) int { return cmp.Compare(x.step, y.step) })
	return members, nil
}

// spansOf returns the spans that apply the members in their order, with whatever stands before each in its buffer.
//
// A message with no key may be sent again to another partition, so a member can stand before
// one of an earlier step. Its partition's order then wins, since passing it over would lose it.
func spansOf(members []member) (spans []Span) {
	add := func(span Span) {
		if len(spans) > 0 {
			if last := &spans[len(spans)-1]; last.Batch == span.Batch && last.Repeat == span.Repeat {
				last.To = span.To
				return
			}
		}
		spans = append(spans, span)
	}
	isMember := func(b *buffer, at place, step int64) bool {
		i, found := slices.BinarySearchFunc(members, step, func(m member, step int64) int { return cmp.Compare(m.step, step) })
		return found && members[i].buffer == b && members[i].place == at
	}
	cursors := map[*buffer]place{}
	for _, m := range members {
		at, started := cursors[m.buffer]
		if !started {
			at = place{0, m.buffer.next}
		}
		for at.batch < m.batch || at.batch == m.batch && at.message <= m.message {
			batch := m.buffer.batches[at.batch]
			if len(batch.Parts) == 0 { // it only moves the offset
				add(Span{Batch: batch})
			} else {
				part := batch.Parts[at.message]
				repeat := at != m.place && part.Transaction != 0 && !isMember(m.buffer, at, part.Step)
				add(Span{Batch: batch, From: at.message, To: at.message + 1, Repeat: repeat})
			}
			at.message++
			if at.message >= len(batch.Parts) {
				at = place{at.batch + 1, 0}
			}
		}
		cursors[m.buffer] = at
	}
	return spans
}

// TimedOut reports whether the wait for a source transaction is taken to be in vain.
func (s *Sequencer) TimedOut(facts *Facts) bool {
	return facts.Exhausted || facts.Now.Sub(s.lastProgress) >= Timeout
}

// CheckOrphans returns an error if some messages can never be applied: those that stand before a message of
// the next transaction to end, since their own transaction would have ended first. It follows a Next that returned nil.
func (s *Sequencer) CheckOrphans() error {
	if s.nextEnd == 0 {
		return nil
	}
	for _, b := range s.buffers {
		var first uint64
		for _, part := range b.parts() {
			first = cmp.Or(first, part.Transaction)
			if part.Transaction == s.nextEnd && first != s.nextEnd {
				return fmt.Errorf("the transaction topic has no end for the events at %q partition %d offset %d; take transaction_topic out until they have passed",
					b.partition.Topic, b.partition.ID, b.batches[0].Messages[b.next].Offset)
			}
		}
	}
	return nil
}
