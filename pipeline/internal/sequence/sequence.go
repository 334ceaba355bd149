// Package sequence decides in which order the messages of a pipeline's partitions are applied.
//
// A message can have to wait: for the rest of its source transaction, for the other half of a change of
// key, or for a truncate of its table. It then stays in its partition's buffer with all that follows it,
// while other partitions go on. An offset moves only as its messages are applied, so a crash loses
// nothing that is buffered.
//
// A Sequencer is a state machine. It reads no clock and no store, and applies nothing: its caller
// pushes batches, asks for the next unit to apply, and says how far it got.
package sequence

import (
	"cmp"
	"slices"
	"strings"
	"time"

	"github.com/ingestd/ingestd/internal/change"
	"github.com/ingestd/ingestd/pipeline/internal/decode"
)

// Timeout is how long a wait goes on without progress before it is taken to be in vain.
const Timeout = 30 * time.Second

// Options say how a pipeline's messages are ordered.
type Options struct {
	// TransactionTopic has the ends of source transactions. If it is empty, partitions are independent.
	TransactionTopic string
	// EndsAmongRows says that the ends share a partition with the rows, as on NATS and in a file.
	EndsAmongRows bool
}

// Sequencer holds the buffers of one pipeline's partitions.
type Sequencer struct {
	Options
	// buffers are in the order of their partitions, so that the same input is applied in the same order.
	buffers     []*buffer
	byPartition map[change.Partition]*buffer
	// progressed says that something has been applied since the blocked buffers were last tried.
	progressed bool
	// lastProgress is when a batch last came, or a source transaction was applied.
	lastProgress time.Time
	// nextEnd is the source transaction that ends next, as of the last Next, or zero if no end has come.
	nextEnd   uint64
	gathering gathering
	// file is where the next batch is spilled, or nil.
	file *batchFile
}

// bufferState is what has come of a buffer's first message since anything else moved.
type bufferState uint8

const (
	// untried may be able to move. An attempt that has to wait leads to blocked.
	untried bufferState = iota
	// blocked has to wait. Progress anywhere leads to untried, and a wait that is in vain to forced.
	blocked
	// forced has been told not to wait, and still could not move. Progress anywhere leads to untried.
	forced
)

// Span is the messages of a batch from From up to To. One that ends at the batch's end moves the offset there, even if it is empty.
type Span struct {
	Batch    *decode.Batch
	From, To int
	// Repeat says that the messages have been applied before, and are only to be counted.
	Repeat bool
}

// Unit is what to apply next: a source transaction, or if that is nil a span, which may stop at any message.
type Unit struct {
	Transaction *Transaction
	Span        Span
	// NoWait says that a message of the span must go on without what it waits for.
	NoWait bool
}

// Facts are what the caller knows at the time of a call.
type Facts struct {
	Now time.Time
	// Exhausted says that no more batches will come.
	Exhausted bool
	// Stalled says that messages may be waiting for work of the applier, such as a truncate, and not for the source.
	Stalled bool
	// Ends returns the source's end offsets, and Reached reports whether a partition has been applied up to one or never will be.
	Ends    func() map[change.Partition]int64
	Reached func(partition change.Partition, end int64) bool
	// Applied reports whether a source transaction has been applied.
	Applied func(transaction uint64) (bool, error)
}

// New returns a sequencer that holds nothing.
func New(opts Options) *Sequencer {
	return &Sequencer{Options: opts, byPartition: map[change.Partition]*buffer{}}
}

// Empty reports whether nothing is buffered.
func (s *Sequencer) Empty() bool { return len(s.buffers) == 0 }

// MustBuffer reports whether a partition's next batch has to be pushed. If not, the caller may apply it at once.
func (s *Sequencer) MustBuffer(partition change.Partition) bool {
	return s.TransactionTopic != "" || s.Holds(partition)
}

// Holds reports whether some of a partition's messages are buffered.
func (s *Sequencer) Holds(partition change.Partition) bool { return s.byPartition[partition] != nil }

// Push buffers a batch. Its messages before next have been applied, which can be so only if nothing of its partition is buffered.
func (s *Sequencer) Push(batch *decode.Batch, next int, now time.Time) {
	partition := batch.End.Partition
	b := s.byPartition[partition]
	if b == nil {
		b = &buffer{partition: partition, head: place{message: next}, lastProgress: now}
		s.byPartition[partition] = b
		at, _ := slices.BinarySearchFunc(s.buffers, b, compareBuffers)
		s.buffers = slices.Insert(s.buffers, at, b)
	}
	hasEnd := slices.ContainsFunc(batch.Parts, func(p decode.Part) bool { return p.Ends })
	b.batches = append(b.batches, &held{Summary: batch.Summary(), batch: batch, hasEnd: hasEnd})
	b.bytes += batch.Bytes
	s.lastProgress = now
}

func compareBuffers(a, b *buffer) int {
	return cmp.Or(strings.Compare(a.partition.Topic, b.partition.Topic), cmp.Compare(a.partition.ID, b.partition.ID))
}

// Retry has every buffer tried again, since something outside the sequencer may have changed.
func (s *Sequencer) Retry() {
	s.progressed = false
	for _, b := range s.buffers {
		b.state = untried
		b.awaited = 0
		b.needed = false
	}
}

// Postpone starts the wait for a source transaction afresh, since it is not the source that keeps it waiting.
func (s *Sequencer) Postpone(now time.Time) { s.lastProgress = now }

// Next returns what can be applied now, or nil. The caller must then call Advance for its span or on its transaction, or Clear.
func (s *Sequencer) Next(facts *Facts) (*Unit, error) {
	if s.TransactionTopic != "" {
		return s.nextOfTransactions(facts)
	}
	return s.nextOfPartitions(facts), nil
}

// Advance says that a span has been applied up to the message next. If that is short of its end, the message has to wait.
func (s *Sequencer) Advance(span Span, next int, now time.Time) {
	b := s.byPartition[span.Batch.End.Partition]
	if next > b.head.message {
		s.noteProgress(b, now)
	}
	b.head.message = next
	if next < span.To && b.state == untried {
		b.state = blocked
	}
	if next == len(span.Batch.Messages) {
		s.pop(b)
	}
}

func (s *Sequencer) noteProgress(b *buffer, now time.Time) {
	s.progressed = true
	b.lastProgress = now
	b.ends = nil
}

// Clear drops all that is buffered.
func (s *Sequencer) Clear() {
	for _, b := range s.buffers {
		for _, h := range b.batches {
			s.release(h)
		}
	}
	s.buffers = nil
	s.gathering.transaction = 0
	clear(s.byPartition)
}

// Backpressure returns the partitions to stop reading, so that the buffers stay near a limit in bytes. It spares those
// that the wait for a source transaction may need, so that the wait can always end.
func (s *Sequencer) Backpressure(limit int) (pause []change.Partition) {
	total := 0
	for _, b := range s.buffers {
		total += b.bytes
		if !b.needed {
			pause = append(pause, b.partition)
		}
	}
	if total < limit {
		return nil
	}
	return pause
}
