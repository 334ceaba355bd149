// Package source reads messages from Kafka, NATS and files, from positions
// that the store keeps.
package source

import (
	"context"
	"fmt"
	"time"

	"github.com/hashicorp/go-hclog"

	"github.com/ingestd/ingestd/config"
	"github.com/ingestd/ingestd/internal/change"
)

// Options say what one pipeline reads.
type Options struct {
	Source config.Source
	// Pipeline names the Kafka group that Committed reports to. If it is empty,
	// nothing is reported, and the source's Start does not apply.
	Pipeline string
	// Topics may be patterns, as Matches defines them.
	Topics []string
	// Bounded makes Read end at the end offsets that Start saw, and makes a
	// source that stays out of reach an error instead of a wait.
	Bounded bool
	// Shards, unless zero, keeps a Kafka reader to the partitions whose number leaves Shard when divided by it.
	// With Aligned, a topic whose partitions they cannot share evenly is an error.
	Shard, Shards int
	Aligned       bool
	// Others is how many more readers share the memory for reading ahead.
	Others int
	// BatchBytes is the most that one of a Kafka producer's batches may expand to.
	BatchBytes int
	Log        hclog.Logger
}

// startApplies reports whether a start from these positions passes over old messages.
func (o Options) startApplies(stored []change.Position) bool {
	return len(stored) == 0 && o.Pipeline != "" && o.Source.Start != config.Start{}
}

// Chunk is a run of messages of one partition, in order. It is the unit of
// parallel decoding, so it holds about 512 KiB at most, or one larger message.
type Chunk struct {
	// Messages is empty where only the position moves, or a partition is new.
	Messages []change.Message
	// End is the position after the chunk. It may lie past the last message.
	End change.Position
	// Release hands the messages' memory back for reuse. Any goroutine may call
	// it, at most once. A chunk that is never released is garbage collected.
	Release func()
}

// Span is the part of a partition that the source still holds. Reading from
// either end accepts whatever has been dropped so far.
type Span struct {
	First, End change.Position
}

// HasGaps reports whether messages are known to have been dropped from within the span, other than by compaction.
func (s Span) HasGaps() bool { return s.First.Backlog.End > 0 }

// Reader reads the topics of one pipeline. Failures that can pass are logged
// and waited out, so any error but the context's halts the pipeline.
type Reader interface {
	// Start checks the stored positions against the source, and returns where
	// each partition is read from. One with no stored position starts at its
	// first message, and is lost if it has appeared and been trimmed since the last
	// start. Stored positions of other topics are ignored.
	//
	// With no stored position at all it is a pipeline's first start, and the
	// source's Start applies. For a Kafka topic or pattern that it waits for, it returns
	// a position at offset 0, so that the next start knows that it has been waiting.
	Start(ctx context.Context, stored []change.Position) ([]change.Position, error)
	// Read waits for the next chunk. A bounded reader ends with io.EOF.
	Read(ctx context.Context) (*Chunk, error)
	// Ends returns the newest known end offset of each partition. It is filled
	// by Start, stays fresh while Read is not being called, never blocks on the
	// network, and is safe for concurrent use.
	Ends() map[change.Partition]int64
	// Committed reports positions that are on disk, for the broker's lag
	// dashboards. It never blocks and is safe for concurrent use.
	Committed(positions []change.Position)
	// Pause sets the partitions that Read leaves alone for now, in place of any set
	// before. Chunks that were already fetched may still come. It never blocks, is safe
	// for concurrent use, and wakes a Read that has a partition to go on with.
	Pause(partitions []change.Partition)
	// Spans asks the source what it holds now, so that an operator can move a
	// pipeline to either end. It needs no Start.
	Spans(ctx context.Context) ([]Span, error)
	// At returns, for each partition, the position of the first message that the
	// broker took at or after t, or its end if there is none. On Kafka a message's
	// time is its timestamp. It needs no Start, and fails for files.
	At(ctx context.Context, t time.Time) ([]change.Position, error)
	Close()
}

// LostError says that a position no longer means what it did: messages after it
// have been dropped, or the cluster, topic, stream or file is another one, or has shrunk.
// Going on is the operator's choice.
type LostError struct {
	Position change.Position
	Reason   string
	// Compacted says that only deletes were lost: the source still holds each key's last value.
	Compacted bool
}

func lostf(pos change.Position, format string, args ...any) *LostError {
	return &LostError{Position: pos, Reason: fmt.Sprintf(format, args...)}
}

func (e *LostError) Error() string {
	return fmt.Sprintf("cannot resume %q partition %d at offset %d: %s",
		e.Position.Topic, e.Position.ID, e.Position.Offset, e.Reason)
}
