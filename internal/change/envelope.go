package change

import (
	"encoding/binary"
	"errors"
)

// Envelope is messages of one partition, in order, on their way to another shard.
// Each keeps its offset, by which the receiver recognises a duplicate.
type Envelope struct {
	From     Partition
	Identity string
	Messages []Message
}

// An envelope is its format's version, the topic, partition and identity, and then
// for each message its offset, time, key, value and headers. A number is a
// varint, and bytes follow their length, which is -1 for nil.
const envelopeVersion = 1

func appendBytes(dst, b []byte) []byte {
	if b == nil {
		return binary.AppendVarint(dst, -1)
	}
	return append(binary.AppendVarint(dst, int64(len(b))), b...)
}

// StartEnvelope returns an envelope that has no message yet.
func StartEnvelope(from Position) []byte {
	b := binary.AppendVarint(nil, envelopeVersion)
	b = appendBytes(b, []byte(from.Topic))
	b = binary.AppendVarint(b, int64(from.ID))
	return appendBytes(b, []byte(from.Identity))
}

// AppendToEnvelope adds a message.
func AppendToEnvelope(b []byte, m *Message) []byte {
	b = binary.AppendVarint(b, m.Offset)
	b = binary.AppendVarint(b, m.Time)
	b = appendBytes(b, m.Key)
	b = appendBytes(b, m.Value)
	b = binary.AppendVarint(b, int64(len(m.Headers)))
	for _, h := range m.Headers {
		b = appendBytes(appendBytes(b, []byte(h.Name)), h.Value)
	}
	return b
}

type envelopeReader struct {
	rest    []byte
	damaged bool
}

func (r *envelopeReader) fail() {
	r.rest = nil
	r.damaged = true
}

func (r *envelopeReader) number() int64 {
	n, width := binary.Varint(r.rest)
	if width <= 0 {
		r.fail()
		return 0
	}
	r.rest = r.rest[width:]
	return n
}

func (r *envelopeReader) bytes() (b []byte) {
	n := r.number()
	switch {
	case n < -1 || n > int64(len(r.rest)):
		r.fail()
	case n >= 0:
		b, r.rest = r.rest[:n:n], r.rest[n:]
	}
	return b
}

var errNotEnvelope = errors.New("it was not sent by a shard, or by a newer ingestd")

// ReadEnvelope returns an envelope whose messages share b's memory.
func ReadEnvelope(b []byte) (e Envelope, err error) {
	r := envelopeReader{rest: b}
	if r.number() != envelopeVersion {
		return e, errNotEnvelope
	}
	e.From.Topic = string(r.bytes())
	e.From.ID = int32(r.number())
	e.Identity = string(r.bytes())
	for len(r.rest) > 0 {
		m := Message{Topic: e.From.Topic}
		m.Offset = r.number()
		m.Time = r.number()
		m.Key = r.bytes()
		m.Value = r.bytes()
		for n := r.number(); n > 0 && !r.damaged; n-- {
			name := string(r.bytes())
			m.Headers = append(m.Headers, Header{Name: name, Value: r.bytes()})
		}
		m.Next = m.Offset + 1
		e.Messages = append(e.Messages, m)
	}
	if r.damaged {
		return Envelope{}, errNotEnvelope
	}
	return e, nil
}
