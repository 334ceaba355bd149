package exchange

import (
	"context"
	"errors"
	"fmt"
	"io"
	"slices"
	"testing"

	"github.com/ingestd/ingestd/checkpoint"
	"github.com/ingestd/ingestd/internal/change"
	"github.com/ingestd/ingestd/internal/source"
	"github.com/ingestd/ingestd/pipeline/internal/decode"
	"github.com/ingestd/ingestd/pipeline/internal/stagetest"
)

// Nothing connects to these addresses: the tests only need a configuration that has an exchange topic.
const clustered = `
source "kafka" "main" { brokers = ["localhost:9092"] }
snapshots { dir = "snapshots" }
cluster {
  name   = "test"
  source = "main"
  shards = 2
  listen = "127.0.0.1:8640"
  secret = "only for these tests"
}
pipeline "p" {
  source = "main"
  topics = ["in"]
  format = "debezium"
  table  = "t"
}
`

// fakeSource gives its chunks, and then io.EOF.
type fakeSource []*source.Chunk

func (s *fakeSource) Read(context.Context) (*source.Chunk, error) {
	if len(*s) == 0 {
		return nil, io.EOF
	}
	chunk := (*s)[0]
	*s = (*s)[1:]
	return chunk, nil
}

func (s *fakeSource) Lag() int64 { return int64(len(*s)) }

type rig struct {
	t       *testing.T
	decoder *decode.Decoder
	stored  []checkpoint.Offset
	// trace has each send, and each chunk that the reader has returned, in order.
	trace   []string
	sendErr error
	// sent has the offsets of the messages that each shard was sent.
	sent [2][]int64
}

func newRig(t *testing.T) *rig {
	return &rig{t: t, decoder: stagetest.New(t, clustered+stagetest.Table("")).Decoder()}
}

func (r *rig) send(_ context.Context, _ string, envelopes [][][]byte) error {
	if r.sendErr != nil {
		return r.sendErr
	}
	r.trace = append(r.trace, "send")
	for shard, list := range envelopes {
		for _, encoded := range list {
			envelope, err := change.ReadEnvelope(encoded)
			stagetest.Must(r.t, err)
			r.sent[shard] = append(r.sent[shard], offsetsOf(envelope.Messages)...)
		}
	}
	return nil
}

func offsetsOf(messages []change.Message) (offsets []int64) {
	for _, m := range messages {
		offsets = append(offsets, m.Offset)
	}
	return offsets
}

func (r *rig) allSent() []int64 { return slices.Sorted(slices.Values(slices.Concat(r.sent[:]...))) }

// read returns the error that ends the reading.
func (r *rig) read(chunks ...*source.Chunk) error {
	reader := NewReader(new(fakeSource(chunks)), r.decoder, r.send, r.stored)
	for {
		chunk, err := reader.Read(r.t.Context())
		if err != nil {
			return err
		}
		topic := chunk.End.Topic
		if topic == r.decoder.Pipeline.Config.Exchange {
			topic = "exchange"
		}
		line := fmt.Sprintf("%s %v to %d", topic, offsetsOf(chunk.Messages), chunk.End.Offset)
		if f := chunk.Forwarded; f != nil {
			line += fmt.Sprintf(", %d repeats", f.Repeats)
		}
		r.trace = append(r.trace, line)
	}
}

func insert(id int) string { return fmt.Sprintf(`{"op":"c","after":{"id":%d,"note":""}}`, id) }

// inserts returns the messages of topic "in" between two offsets, each for a row of its own.
func inserts(from, to int) *source.Chunk {
	var values []string
	for id := range to {
		values = append(values, insert(id))
	}
	chunk := stagetest.Chunk("in", values...)
	chunk.Messages = chunk.Messages[from:]
	return chunk
}

func TestOffsetsMoveOnlyAfterTheSend(t *testing.T) {
	r := newRig(t)
	stagetest.Is(t, r.read(inserts(0, 4), inserts(4, 8)), io.EOF)
	stagetest.Equal(t, "trace", r.trace, []string{"send", "in [] to 4, 0 repeats", "in [] to 8, 0 repeats"})
	stagetest.Equal(t, "sent", r.allSent(), []int64{0, 1, 2, 3, 4, 5, 6, 7})
	for shard, offsets := range r.sent {
		if len(offsets) == 0 || !slices.IsSorted(offsets) {
			t.Errorf("shard %d was sent %v", shard, offsets)
		}
	}
}

func TestAFailedSendMovesNoOffset(t *testing.T) {
	r := newRig(t)
	r.sendErr = errors.New("an outage")
	stagetest.Is(t, r.read(inserts(0, 4)), r.sendErr)
	stagetest.Equal(t, "trace", r.trace, nil)
}

func TestAllBeforeAnUnplacedMessageIsSent(t *testing.T) {
	r := newRig(t)
	err := r.read(stagetest.Chunk("in", insert(1), "bad", insert(2)))
	if unplaced, ok := errors.AsType[*UnplacedError](err); !ok || unplaced.Offset != 1 || unplaced.Partition.Topic != "in" {
		t.Errorf("the error is %#v", err)
	}
	stagetest.Equal(t, "trace", r.trace, []string{"send", "in [] to 1, 0 repeats"})
	stagetest.Equal(t, "sent", r.allSent(), []int64{0})
}

func TestASkippedMessageGoesToItsOwnShard(t *testing.T) {
	r := newRig(t)
	r.decoder.Skips = map[change.Origin]bool{{Topic: "in"}: true}
	stagetest.Is(t, r.read(stagetest.Chunk("in", "bad")), io.EOF)
	stagetest.Equal(t, "sent", r.sent, [2][]int64{{0}, nil})
}

func TestTheTombstoneOfADeleteIsNotSent(t *testing.T) {
	r := newRig(t)
	chunk := stagetest.Chunk("in", `{"op":"d","before":{"id":1}}`, "")
	chunk.Messages[0].Key = []byte(`{"id":1}`)
	chunk.Messages[1].Key = []byte(`{"id":1}`)
	chunk.Messages[1].Value = nil
	stagetest.Is(t, r.read(chunk), io.EOF)
	stagetest.Equal(t, "trace", r.trace, []string{"send", "in [] to 2, 1 repeats"})
	stagetest.Equal(t, "sent", r.allSent(), []int64{0})
}

func envelopeOf(identity string, chunk *source.Chunk) string {
	chunk.End.Identity = identity
	envelope := change.StartEnvelope(chunk.End)
	for i := range chunk.Messages {
		envelope = change.AppendToEnvelope(envelope, &chunk.Messages[i])
	}
	return string(envelope)
}

func TestRepeatsAreDroppedUnlessTheirTopicIsNew(t *testing.T) {
	r := newRig(t)
	r.stored = []checkpoint.Offset{{Position: change.Position{Partition: change.Partition{Topic: "from:in"}, Offset: 1, Identity: "old"}}}
	stagetest.Is(t, r.read(stagetest.Chunk(r.decoder.Pipeline.Config.Exchange,
		envelopeOf("old", inserts(0, 3)),
		envelopeOf("old", inserts(1, 3)),
		envelopeOf("old", inserts(2, 4)),
		envelopeOf("new", inserts(0, 1)),
	)), io.EOF)
	stagetest.Equal(t, "trace", r.trace, []string{"from:in [1 2] to 3", "from:in [3] to 4", "from:in [0] to 1", "exchange [] to 4"})
}

func TestAnUnreadableEnvelopeIsNotPassedOver(t *testing.T) {
	r := newRig(t)
	stagetest.Says(t, r.read(stagetest.Chunk(r.decoder.Pipeline.Config.Exchange, envelopeOf("", inserts(0, 1)), "\xff")), "offset 1")
	stagetest.Equal(t, "trace", r.trace, []string{"from:in [0] to 1"})
}
