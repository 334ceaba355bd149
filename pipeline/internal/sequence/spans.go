package sequence

import (
	"iter"
	"slices"
	"time"

	"github.com/ingestd/ingestd/pipeline/internal/decode"
)

// Transaction is a source transaction all of whose messages have come. It is to be applied whole or not at all.
type Transaction struct {
	ID       uint64
	Messages int

	sequencer *Sequencer
	// cursors has one for each buffer that has some of its messages.
	cursors []*memberCursor
}

// memberCursor goes through a transaction's messages in one buffer. It holds no more than two batches in memory.
type memberCursor struct {
	*buffer
	// next is the first message that is in no span yet, and batch the one that it is in, or nil.
	next  place
	batch *decode.Batch
	// member is the first message from there on that may be one to apply, and step its step. parts are those of its batch, or nil.
	member place
	step   int64
	parts  []decode.Part
}

// Spans yields the spans that apply the messages by their steps, with whatever stands before each in its buffer.
//
// A message with no key may be sent again to another partition, so one can stand before
// another of an earlier step. Its partition's order then wins, since passing it over would lose it.
func (t *Transaction) Spans() iter.Seq2[Span, error] {
	return func(yield func(Span, error) bool) {
		var taken stepSet
		joined := spanJoiner{yield: yield}
		active := slices.Clone(t.cursors)
		for taken.count < t.Messages && !joined.stopped {
			c, err := t.earliest(&active, &taken)
			if err == nil {
				taken.add(c.step)
				err = c.takeMember(&joined)
			}
			if err != nil {
				if joined.flush() {
					yield(Span{}, err)
				}
				return
			}
		}
		joined.flush()
	}
}

// earliest returns the cursor whose next member has the lowest step, and removes those that have none left.
func (t *Transaction) earliest(active *[]*memberCursor, taken *stepSet) (first *memberCursor, err error) {
	for i := 0; i < len(*active); {
		c := (*active)[i]
		if c.parts == nil || taken.has(c.step) {
			found, err := c.findMember(t.ID, taken)
			if err != nil {
				return nil, err
			}
			if !found {
				*active = slices.Delete(*active, i, i+1)
				continue
			}
		}
		if first == nil || c.step < first.step {
			first = c
		}
		i++
	}
	return first, nil
}

// findMember moves member on to a message of a transaction whose step has not been taken.
func (c *memberCursor) findMember(transaction uint64, taken *stepSet) (found bool, err error) {
	for !c.search.last.precedes(c.member) {
		if c.parts == nil {
			if c.parts, err = c.at(c.member.batch).parts(); err != nil {
				return false, err
			}
		}
		if c.member.message == len(c.parts) {
			c.member = place{batch: c.member.batch + 1}
			c.parts = nil
			continue
		}
		if part := c.parts[c.member.message]; part.Transaction == transaction && !part.Ends && !taken.has(part.Step) {
			c.step = part.Step
			return true, nil
		}
		c.member.message++
	}
	return false, nil
}

// takeMember adds the messages up to and including member.
func (c *memberCursor) takeMember(to *spanJoiner) (err error) {
	for !c.member.precedes(c.next) {
		if c.batch == nil {
			if c.batch, err = c.at(c.next.batch).load(); err != nil {
				return err
			}
		}
		if parts := c.batch.Parts; len(parts) == 0 { // it only moves the offset
			to.add(Span{Batch: c.batch})
		} else {
			repeat := c.next != c.member && parts[c.next.message].Transaction != 0
			to.add(Span{Batch: c.batch, From: c.next.message, To: c.next.message + 1, Repeat: repeat})
		}
		c.next.message++
		if c.next.message >= len(c.batch.Parts) {
			c.next = place{batch: c.next.batch + 1}
			c.batch = nil
		}
	}
	return nil
}

// spanJoiner yields spans, and makes one of those that follow each other.
type spanJoiner struct {
	yield   func(Span, error) bool
	open    Span
	stopped bool
}

func (j *spanJoiner) add(span Span) {
	if j.open.Batch == span.Batch && j.open.Repeat == span.Repeat {
		j.open.To = span.To
		return
	}
	j.flush()
	j.open = span
}

// flush reports whether more is wanted.
func (j *spanJoiner) flush() bool {
	if j.open.Batch != nil && !j.stopped {
		j.stopped = !j.yield(j.open, nil)
	}
	j.open = Span{}
	return !j.stopped
}

// Advance says that all of the spans have been applied. It calls finished with each batch that they took to its end.
func (t *Transaction) Advance(now time.Time, finished func(decode.Summary)) {
	s := t.sequencer
	for _, c := range t.cursors {
		if c.head.precedes(c.next) {
			s.noteProgress(c.buffer, now)
		}
		for c.head.batch < c.next.batch {
			finished(c.batches[0].Summary)
			s.pop(c.buffer)
		}
		c.head = c.next
	}
	s.gathering.transaction = 0
}

// stepSet is a set of steps. They mostly follow one another, so it keeps 64 in a word.
type stepSet struct {
	words map[int64]uint64
	count int
}

func (s *stepSet) has(step int64) bool { return s.words[step>>6]>>(step&63)&1 == 1 }

func (s *stepSet) add(step int64) {
	if s.has(step) {
		return
	}
	if s.words == nil {
		s.words = map[int64]uint64{}
	}
	s.words[step>>6] |= 1 << (step & 63)
	s.count++
}
