package pipeline

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/cespare/xxhash/v2"

	"github.com/ingestd/ingestd/checkpoint"
	"github.com/ingestd/ingestd/internal/change"
	"github.com/ingestd/ingestd/internal/source"
)

// relay runs a pipeline whose events must travel to the shards that own their rows.
//
// It applies nothing that it reads from its own topics. It sends each message, whole,
// through the pipeline's exchange topic, and moves its offset once Kafka has committed
// that. So no stored state, and no snapshot, is ahead of what was sent.
//
// It applies what the exchange brings. Where a message came from counts as one more
// partition, whose offset commits with the rows. A sender that starts again from an
// older state repeats its messages in the same order, and that offset stops them.
type relay struct {
	*feed
	decoder *decoder
	// had is how far each origin has been passed on to the applier.
	had map[change.Partition]change.Position
	// deleted is the hash of the key that a partition's last message deleted, or zero.
	deleted map[change.Partition]uint64

	envelopes [][][]byte // by shard
	bytes     int
	sent      []*delivery
}

// originPrefix tells the partition that messages came from, from the same one as this shard reads it. No Kafka topic has a colon.
const originPrefix = "from:"

func isOrigin(o checkpoint.Offset) bool { return strings.HasPrefix(o.Topic, originPrefix) }

// Under backlog a relay sends this much at once, unless nothing comes for so long.
const (
	relayBytes = 4 << 20
	relayGap   = 10 * time.Millisecond
)

func (f *feed) relay(ctx context.Context, at map[change.Partition]int64, stored []checkpoint.Offset) error {
	r := &relay{
		feed: f, decoder: f.newDecoder(), had: map[change.Partition]change.Position{}, deleted: map[change.Partition]uint64{},
		envelopes: make([][][]byte, f.whole.Catalog.Shards),
	}
	for _, o := range stored {
		r.had[o.Partition], r.deleted[o.Partition] = o.Position, o.DeletedKey
	}
	for {
		chunk, err := r.next(ctx)
		backlog := false
		if chunk != nil {
			at[chunk.End.Partition] = chunk.End.Offset
			ends := f.reader.Ends()
			if chunk.End.Topic == f.config.Exchange {
				err = r.receive(ctx, chunk, lag(at, ends) >= backlogOffsets)
			} else {
				err = r.pack(ctx, chunk)
			}
			backlog = lag(at, ends) > 0
		}
		if stuck := errors.As(err, new(unplaced)); stuck || err == nil && r.sent != nil && (!backlog || r.bytes >= relayBytes) {
			err = cmp.Or(r.send(ctx, backlog), err)
		}
		if err != nil {
			return err
		}
	}
}

// next returns nil if parcels are waiting and no chunk is at hand.
func (r *relay) next(ctx context.Context) (*source.Chunk, error) {
	if err := r.shard.queue.waitForRoom(ctx); err != nil {
		return nil, err
	}
	waiting := ctx
	if r.sent != nil {
		var cancel context.CancelFunc
		waiting, cancel = context.WithTimeout(ctx, relayGap)
		defer cancel()
	}
	chunk, err := r.reader.Read(waiting)
	if err != nil && errors.Is(err, waiting.Err()) {
		return nil, ctx.Err()
	}
	if err == nil {
		err = r.shard.intake.pass(ctx)
	}
	if err != nil {
		return nil, err
	}
	return chunk, nil
}

// unplaced halts a pipeline on a message whose shard cannot be told. It has not
// been sent, so that under a mended configuration it can still go the right way.
type unplaced struct {
	error
	in     change.Partition
	offset int64
}

func (r *relay) pack(ctx context.Context, chunk *source.Chunk) (stuck error) {
	if r.registry != nil {
		if err := r.registry.Fetch(ctx, chunk.Messages); err != nil {
			return err
		}
	}
	d := &delivery{feed: r.feed, decoded: make(chan struct{}), end: chunk.End, relayed: &relayed{deleted: r.deleted[chunk.End.Partition]}}
	envelopes, wanted := make([][]byte, len(r.envelopes)), make([]bool, len(r.envelopes))
	for i := range chunk.Messages {
		m := &chunk.Messages[i]
		m.Partition = chunk.End.ID
		clear(wanted)
		repeat, err := r.address(m, wanted, d.relayed)
		if r.skips[change.Origin{Topic: m.Topic, Partition: m.Partition, Offset: m.Offset}] || err != nil && r.config.DeadLetters {
			repeat, err = false, nil
			clear(wanted)
		}
		if err != nil {
			if stuck = (unplaced{err, chunk.End.Partition, m.Offset}); i > 0 {
				d.end.Offset, d.end.ResumeToken = chunk.Messages[i-1].Next, chunk.Messages[i-1].ResumeToken
			} else {
				d = nil
			}
			break
		}
		if repeat {
			d.relayed.repeats++
			continue
		}
		if !slices.Contains(wanted, true) { // it is counted, or fails, at home
			wanted[r.shard.opts.Shard] = true
			if len(m.Value) > change.MaxMessageBytes { // whole, it might not fit in the exchange
				m.Value = m.Value[:change.MaxMessageBytes+1]
			}
		}
		for shard := range envelopes {
			if wanted[shard] && envelopes[shard] == nil {
				envelopes[shard] = slices.Grow(change.StartEnvelope(chunk.End), (len(m.Value)+64)*(len(chunk.Messages)-i)/len(envelopes)%(1<<20))
			}
			if wanted[shard] {
				envelopes[shard] = change.AppendToEnvelope(envelopes[shard], m)
			}
		}
	}
	for shard, envelope := range envelopes {
		if envelope != nil {
			r.envelopes[shard], r.bytes = append(r.envelopes[shard], envelope), r.bytes+len(envelope)
		}
	}
	if chunk.Release != nil {
		chunk.Release()
	}
	if d != nil {
		close(d.decoded)
		r.deleted[chunk.End.Partition], r.sent = d.relayed.deleted, append(r.sent, d)
	}
	return stuck
}

// relayed is what a delivery stores of messages that were sent on.
type relayed struct {
	deleted uint64
	// repeats counts the tombstones that came right after their deletes, and go nowhere.
	repeats int64
}

// address marks the shards that a message concerns, unless it only repeats the delete before it.
func (r *relay) address(m *change.Message, wanted []bool, last *relayed) (repeat bool, err error) {
	w, deleted := r.decoder, last.deleted
	last.deleted = 0
	if w.translator != nil {
		if m, err = w.translator.Translate(m); err != nil {
			return false, err
		}
	}
	route := w.of(r.route)
	result, err := route.decoder.Decode(m)
	if result.Tombstone && xxhash.Sum64(m.Key)|1 == deleted {
		return true, nil
	}
	if result.Delete && len(m.Key) > 0 {
		last.deleted = xxhash.Sum64(m.Key) | 1
	}
	if r.config.SourceTable != "" && result.Table != "" && !r.config.Takes(result.Table) {
		return false, nil
	}
	for i := 0; i < len(result.Events) && err == nil; i++ {
		var to destination
		to, err = w.destination(route, &result.Events[i], len(wanted))
		for shard := range wanted {
			wanted[shard] = wanted[shard] || to.all || shard == to.owner || shard == to.former
		}
	}
	return false, err
}

func (r *relay) send(ctx context.Context, backlog bool) error {
	if r.bytes > 0 {
		if err := r.shard.opts.Send(ctx, r.config.Exchange, r.envelopes); err != nil {
			return err
		}
	}
	for _, d := range r.sent {
		r.shard.queue.push(d, backlog)
	}
	r.envelopes, r.bytes, r.sent = make([][][]byte, len(r.envelopes)), 0, nil
	return nil
}

// receive passes on the messages that have not come before, and only then the exchange's own offset.
func (r *relay) receive(ctx context.Context, chunk *source.Chunk, backlog bool) error {
	backlog = backlog || r.reader.Ends()[chunk.End.Partition] > chunk.End.Offset+1 // an offset here stands for many events
	for _, m := range chunk.Messages {
		p, err := change.ReadEnvelope(m.Value)
		if err != nil {
			return fmt.Errorf("the message at offset %d of topic %q partition %d cannot be read: %w", m.Offset, chunk.End.Topic, chunk.End.ID, err)
		}
		origin := change.Partition{Topic: originPrefix + p.From.Topic, ID: p.From.ID}
		if had := r.had[origin]; had.Identity == p.Identity { // or the topic has been made anew
			p.Messages = slices.DeleteFunc(p.Messages, func(m change.Message) bool { return m.Offset < had.Offset })
		}
		if len(p.Messages) == 0 {
			continue
		}
		r.had[origin] = change.Position{Partition: origin, Offset: p.Messages[len(p.Messages)-1].Next, Identity: p.Identity}
		if err := r.submit(ctx, &source.Chunk{Messages: p.Messages, End: r.had[origin]}, nil, true); err != nil {
			return err
		}
	}
	return r.submit(ctx, &source.Chunk{End: chunk.End}, nil, backlog)
}
