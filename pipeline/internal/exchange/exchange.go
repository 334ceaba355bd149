// Package exchange carries a pipeline's messages to the shards of a cluster that own their rows.
//
// A shard applies nothing that it reads from the pipeline's own topics. It sends each message, whole,
// through the pipeline's exchange topic, and moves its offset only once Kafka has committed that. So no
// stored state, and no snapshot, is ahead of what was sent.
//
// It applies what the exchange topic brings. Where a message came from, its origin, counts as one more
// partition, whose offset commits with the rows. A sender that starts again from an older state
// repeats its messages in the same order, and that offset stops them.
package exchange

import (
	"cmp"
	"context"
	"errors"
	"strings"
	"time"

	"github.com/ingestd/ingestd/checkpoint"
	"github.com/ingestd/ingestd/internal/change"
	"github.com/ingestd/ingestd/internal/source"
	"github.com/ingestd/ingestd/pipeline/internal/decode"
)

// Send commits envelopes, by the shard that each is for, to a topic.
type Send func(ctx context.Context, topic string, envelopes [][][]byte) error

// originPrefix tells the partition that messages came from, from the same one as this shard reads it. No Kafka topic has a colon.
const originPrefix = "from:"

// IsOrigin reports whether a stored offset is that of an origin, which no source knows.
func IsOrigin(o checkpoint.Offset) bool { return strings.HasPrefix(o.Topic, originPrefix) }

// Under backlog a reader sends this much at once, unless nothing comes for so long.
const (
	sendBytes = 4 << 20
	sendGap   = 10 * time.Millisecond
)

// Chunk is messages to apply, or an offset to move.
type Chunk struct {
	*source.Chunk
	// Forwarded is set if the messages up to the chunk's end have been sent to their shards.
	Forwarded *Forwarded
}

// Forwarded is what a shard stores of messages that it has sent on.
type Forwarded struct {
	// DeletedKey is as in a checkpoint.Offset.
	DeletedKey uint64
	// Repeats counts the tombstones that came right after their deletes, and went nowhere.
	Repeats int64
}

// Source is what a Reader reads.
type Source interface {
	Read(context.Context) (*source.Chunk, error)
	// Lag returns the offsets that are yet to be read.
	Lag() int64
}

// Reader wraps the reader of a pipeline's own topics and its exchange topic. It is not safe for concurrent use.
type Reader struct {
	source Source
	topic  string
	sender *sender
	// received is how far each origin has been passed on.
	received map[change.Partition]change.Position

	// ready has the chunks to return, and err what to return after them.
	ready []Chunk
	err   error
}

// NewReader returns the reader of a pipeline that goes on from its stored offsets.
func NewReader(from Source, decoder *decode.Decoder, send Send, stored []checkpoint.Offset) *Reader {
	r := &Reader{
		source:   from,
		topic:    decoder.Pipeline.Config.Exchange,
		sender:   newSender(decoder, send, stored),
		received: map[change.Partition]change.Position{},
	}
	for _, o := range stored {
		r.received[o.Partition] = o.Position
	}
	return r
}

// Read returns the next chunk.
func (r *Reader) Read(ctx context.Context) (Chunk, error) {
	for len(r.ready) == 0 {
		if r.err != nil {
			return Chunk{}, r.err
		}
		r.err = r.step(ctx)
	}
	next := r.ready[0]
	r.ready[0] = Chunk{}
	r.ready = r.ready[1:]
	return next, nil
}

// Buffered reports whether Read has a chunk at hand.
func (r *Reader) Buffered() bool { return len(r.ready) > 0 }

// step reads at most one chunk, and sends the envelopes if it is time to.
func (r *Reader) step(ctx context.Context) error {
	chunk, err := r.poll(ctx)
	switch {
	case err != nil:
		return err
	case chunk == nil:
		return r.flush(ctx)
	case chunk.End.Topic == r.topic:
		err = r.receive(chunk)
	default:
		err = r.sender.pack(ctx, chunk)
	}
	if errors.As(err, new(*UnplacedError)) { // all before that message still goes
		return cmp.Or(r.flush(ctx), err)
	}
	if err == nil && (r.source.Lag() == 0 || r.sender.bytes >= sendBytes) {
		return r.flush(ctx)
	}
	return err
}

// poll returns nil if envelopes are waiting and no chunk is at hand.
func (r *Reader) poll(ctx context.Context) (*source.Chunk, error) {
	if !r.sender.pending() {
		return r.source.Read(ctx)
	}
	briefly, cancel := context.WithTimeout(ctx, sendGap)
	defer cancel()
	chunk, err := r.source.Read(briefly)
	if err != nil && errors.Is(err, briefly.Err()) {
		return nil, ctx.Err()
	}
	return chunk, err
}

func (r *Reader) flush(ctx context.Context) error {
	sent, err := r.sender.flush(ctx)
	r.ready = append(r.ready, sent...)
	return err
}
