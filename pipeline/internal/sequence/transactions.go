package sequence

import (
	"cmp"
	"fmt"

	"github.com/ingestd/ingestd/pipeline/internal/decode"
)

// With a transaction topic, every message is buffered. The topic says in which order transactions ended
// and how many messages each has. Each partition has them in that order too, so the next transaction's
// messages are at the heads of the buffers, and once all are there they make one unit.
//
// After a crash the connector sends some transactions again, whole or in part. The caller remembers which
// have been applied, and a message's number within its transaction tells a second copy. What was sent
// before the crash is a prefix of each partition, so only such repeats can stand before a message that is needed.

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
			return &Unit{Span: *span, NoWait: s.TimedOut(facts)}, nil
		}
		b.state = blocked
		b.awaited = b.batches[0].batch.Parts[b.head.message].Transaction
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
	if err := s.gather(facts); err != nil || int64(s.gathering.steps.count) < end.Step {
		return nil, err
	}
	s.lastProgress = facts.Now
	whole := &Transaction{ID: s.nextEnd, Messages: s.gathering.steps.count, sequencer: s}
	for _, b := range s.buffers {
		if b.search.gathering == s.gathering.number && b.search.found {
			whole.cursors = append(whole.cursors, &memberCursor{buffer: b, next: b.head, member: b.head})
		}
		b.needed = false
		if !b.awaitsOtherThan(s.nextEnd) { // once that is applied, its end is a repeat like any other
			b.state = untried
			b.awaited = 0
		}
	}
	return &Unit{Transaction: whole}, nil
}

// awaitsOtherThan spares a look-up in the store for each of the many partitions that a transaction has no part in.
func (b *buffer) awaitsOtherThan(transaction uint64) bool {
	return b.awaited != 0 && b.awaited != transaction
}

// freeSpan returns the first messages of the buffer's first batch that wait for no transaction and are of one standing, or nil if its first one waits.
func (b *buffer) freeSpan(facts *Facts) (*Span, error) {
	first, err := b.first()
	if err != nil {
		return nil, err
	}
	span := &Span{Batch: first, From: b.head.message, To: b.head.message}
	for _, part := range first.Parts[span.From:] {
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
		if end, err := b.findEnd(facts); err != nil || end.Ends {
			return end, err
		}
	}
	return decode.Part{}, nil
}

func (b *buffer) findEnd(facts *Facts) (decode.Part, error) {
	for i, h := range b.batches {
		if !h.hasEnd {
			continue
		}
		parts, err := h.parts()
		if err != nil {
			return decode.Part{}, err
		}
		if i == 0 {
			parts = parts[b.head.message:]
		}
		for _, part := range parts {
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

// gathering is what has come of the next transaction. It is kept from call to call, so that each message is looked at once.
type gathering struct {
	transaction uint64
	steps       stepSet
	// number tells it from the earlier ones.
	number int
}

// search is how far a gathering has looked into a buffer.
type search struct {
	gathering int
	next      place
	// found says that there is a message of the transaction, and last is the last of those.
	found bool
	last  place
	// ended says that a later transaction has begun, so the partition has no more of this one.
	ended bool
}

// gather notes the steps of the next transaction that have come, and which partitions may bring more.
func (s *Sequencer) gather(facts *Facts) (err error) {
	g := &s.gathering
	if g.transaction != s.nextEnd {
		*g = gathering{transaction: s.nextEnd, number: g.number + 1}
	}
	for _, b := range s.buffers {
		b.needed = false
		if b.awaitsOtherThan(g.transaction) {
			continue
		}
		if b.search.gathering != g.number {
			b.search = search{gathering: g.number}
		}
		if err := g.extend(b, facts); err != nil {
			return err
		}
		b.needed = !b.search.ended
	}
	return nil
}

// extend goes on with the search of a buffer.
func (g *gathering) extend(b *buffer, facts *Facts) (err error) {
	search := &b.search
	if search.ended {
		return nil
	}
	search.next, err = b.scan(search.next, func(at place, part decode.Part) (bool, error) {
		if part.Transaction != g.transaction {
			standing, err := standingOf(part, facts)
			search.ended = standing == pending && err == nil
			return !search.ended, err
		}
		if !part.Ends {
			g.steps.add(part.Step)
			search.found = true
			search.last = at
		}
		return true, nil
	})
	return err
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
		_, err := b.scan(b.head, func(_ place, part decode.Part) (bool, error) {
			first = cmp.Or(first, part.Transaction)
			if part.Transaction == s.nextEnd && first != s.nextEnd {
				return false, fmt.Errorf("the transaction topic has no end for the events at %q partition %d offset %d; take transaction_topic out until they have passed",
					b.partition.Topic, b.partition.ID, b.batches[0].batch.Messages[b.head.message].Offset)
			}
			return first != s.nextEnd, nil
		})
		if err != nil {
			return err
		}
	}
	return nil
}
