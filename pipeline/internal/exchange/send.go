package exchange

import (
	"context"
	"slices"

	"github.com/ingestd/ingestd/checkpoint"
	"github.com/ingestd/ingestd/internal/change"
	"github.com/ingestd/ingestd/internal/source"
	"github.com/ingestd/ingestd/pipeline/internal/decode"
)

// UnplacedError halts a pipeline on a message whose shard cannot be told. The message has
// not been sent, so that under a mended configuration it can still go the right way.
type UnplacedError struct {
	Partition change.Partition
	Offset    int64
	Cause     error
}

func (e *UnplacedError) Error() string { return e.Cause.Error() }

// sender packs messages into envelopes, one for each shard and chunk.
type sender struct {
	decoder   *decode.Decoder
	addresser decode.Addresser
	send      Send
	// deletedKeys has the hash of the key that each partition's last message deleted, or zero.
	deletedKeys map[change.Partition]uint64

	// envelopes are by shard, and bytes is their size.
	envelopes [][][]byte
	bytes     int
	// packed has the offsets to move once the envelopes are sent.
	packed []Chunk
}

func newSender(decoder *decode.Decoder, send Send, stored []checkpoint.Offset) *sender {
	s := &sender{
		decoder:     decoder,
		addresser:   decoder.NewAddresser(),
		send:        send,
		deletedKeys: map[change.Partition]uint64{},
		envelopes:   make([][][]byte, decoder.Pipeline.Whole.Catalog.Shards),
	}
	for _, o := range stored {
		s.deletedKeys[o.Partition] = o.DeletedKey
	}
	return s
}

func (s *sender) pending() bool { return len(s.packed) > 0 }

// pack takes a chunk's messages, up to any that it returns an *UnplacedError for.
func (s *sender) pack(ctx context.Context, chunk *source.Chunk) (unplaced error) {
	if err := s.decoder.FetchSchemas(ctx, chunk); err != nil {
		return err
	}
	if chunk.Release != nil {
		defer chunk.Release()
	}
	end := chunk.End
	forwarded := &Forwarded{DeletedKey: s.deletedKeys[end.Partition]}
	envelopes := make([][]byte, len(s.envelopes))
	shards := make([]bool, len(s.envelopes))
	for i := range chunk.Messages {
		m := &chunk.Messages[i]
		m.Partition = end.ID
		if err := s.address(m, end.Partition, shards, forwarded); err != nil {
			unplaced = &UnplacedError{Partition: end.Partition, Offset: m.Offset, Cause: err}
			if i == 0 {
				return unplaced
			}
			end.Offset = chunk.Messages[i-1].Next
			end.ResumeToken = chunk.Messages[i-1].ResumeToken
			break
		}
		for shard, wanted := range shards {
			if wanted {
				envelopes[shard] = s.appendMessage(envelopes[shard], chunk, i)
			}
		}
	}
	for shard, envelope := range envelopes {
		if envelope != nil {
			s.envelopes[shard] = append(s.envelopes[shard], envelope)
			s.bytes += len(envelope)
		}
	}
	s.deletedKeys[end.Partition] = forwarded.DeletedKey
	s.packed = append(s.packed, Chunk{Chunk: &source.Chunk{End: end}, Forwarded: forwarded})
	return unplaced
}

// appendMessage adds one of a chunk's messages to an envelope, which it starts if that is nil.
func (s *sender) appendMessage(envelope []byte, chunk *source.Chunk, i int) []byte {
	m := &chunk.Messages[i]
	if envelope == nil {
		const overhead, mostReserved = 64, 1 << 20
		evenShare := (len(m.Value) + overhead) * (len(chunk.Messages) - i) / len(s.envelopes)
		envelope = slices.Grow(change.StartEnvelope(chunk.End), min(evenShare, mostReserved))
	}
	return change.AppendToEnvelope(envelope, m)
}

// address sets the shards that a message goes to. That is none if it only repeats the delete before it.
func (s *sender) address(m *change.Message, in change.Partition, shards []bool, forwarded *Forwarded) error {
	clear(shards)
	seen, err := s.addresser.Address(m, shards)
	repeat := seen.Tombstone && seen.KeyHash != 0 && seen.KeyHash == forwarded.DeletedKey
	forwarded.DeletedKey = 0
	if seen.Delete {
		forwarded.DeletedKey = seen.KeyHash
	}
	switch {
	case s.decoder.IsSkipped(m, in):
		clear(shards)
	case repeat:
		clear(shards)
		forwarded.Repeats++
		return nil
	case err != nil && s.decoder.Pipeline.Config.DeadLetters:
		clear(shards)
	case err != nil:
		return err
	}
	if !slices.Contains(shards, true) { // it is counted, or fails, on this shard
		shards[s.decoder.Engine.Shard] = true
		if len(m.Value) > change.MaxMessageBytes { // whole, it might not fit in the exchange topic
			m.Value = m.Value[:change.MaxMessageBytes+1]
		}
	}
	return nil
}

// flush sends the envelopes, and returns the offsets that may then move.
func (s *sender) flush(ctx context.Context) ([]Chunk, error) {
	if s.bytes > 0 {
		if err := s.send(ctx, s.decoder.Pipeline.Config.Exchange, s.envelopes); err != nil {
			return nil, err
		}
	}
	sent := s.packed
	s.envelopes = make([][][]byte, len(s.envelopes))
	s.bytes = 0
	s.packed = nil
	return sent, nil
}
