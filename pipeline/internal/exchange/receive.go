package exchange

import (
	"fmt"
	"slices"

	"github.com/ingestd/ingestd/internal/change"
	"github.com/ingestd/ingestd/internal/source"
)

// receive passes on the messages that have not come before, and only then the exchange topic's own offset.
func (r *Reader) receive(chunk *source.Chunk) error {
	for _, m := range chunk.Messages {
		envelope, err := change.ReadEnvelope(m.Value)
		if err != nil {
			return fmt.Errorf("the message at offset %d of topic %q partition %d cannot be read: %w", m.Offset, chunk.End.Topic, chunk.End.ID, err)
		}
		origin := change.Partition{Topic: originPrefix + envelope.From.Topic, ID: envelope.From.ID}
		messages := envelope.Messages
		if had := r.received[origin]; had.Identity == envelope.Identity { // or the topic has been made anew
			messages = slices.DeleteFunc(messages, func(m change.Message) bool { return m.Offset < had.Offset })
		}
		if len(messages) == 0 {
			continue
		}
		end := change.Position{Partition: origin, Offset: messages[len(messages)-1].Next, Identity: envelope.Identity}
		r.received[origin] = end
		r.ready = append(r.ready, Chunk{Chunk: &source.Chunk{Messages: messages, End: end}})
	}
	r.ready = append(r.ready, Chunk{Chunk: &source.Chunk{End: chunk.End}})
	return nil
}
