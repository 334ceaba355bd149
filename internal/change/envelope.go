package change

import (
	"encoding/binary"
	"errors"
)

// Envelope is messages of one partition, in order, on their way to another shard.
// Each keeps its offset, by which the receiver knows one that it has had.
type Envelope struct {
	From     Partition
	Identity string
	Messages []Message
}

// A parcel is its format's version, the topic, partition and identity, and then
// for each message its offset, time, key, value and headers. A number is a
// varint, and bytes follow their length, which is -1 for nil.
const parcelVersion = 1

func appendBytes(dst, b []byte) []byte {
	if b == nil {
		return binary.AppendVarint(dst, -1)
	}
	return append(binary.AppendVarint(dst, int64(len(b))), b...)
}

// StartEnvelope returns a parcel that has no message yet.
func StartEnvelope(from Position) []byte {
	b := appendBytes(binary.AppendVarint(nil, parcelVersion), []byte(from.Topic))
	return appendBytes(binary.AppendVarint(b, int64(from.ID)), []byte(from.Identity))
}

// AppendToEnvelope adds a message.
func AppendToEnvelope(b []byte, m *Message) []byte {
	b = binary.AppendVarint(binary.AppendVarint(b, m.Offset), m.Time)
	b = binary.AppendVarint(appendBytes(appendBytes(b, m.Key), m.Value), int64(len(m.Headers)))
	for _, h := range m.Headers {
		b = appendBytes(appendBytes(b, []byte(h.Name)), h.Value)
	}
	return b
}

type parcelReader struct {
	rest    []byte
	damaged bool
}

func (r *parcelReader) number() int64 {
	n, width := binary.Varint(r.rest)
	if width <= 0 {
		r.rest, r.damaged = nil, true
		return 0
	}
	r.rest = r.rest[width:]
	return n
}

func (r *parcelReader) bytes() (b []byte) {
	switch n := r.number(); {
	case n < -1 || n > int64(len(r.rest)):
		r.rest, r.damaged = nil, true
	case n >= 0:
		b, r.rest = r.rest[:n:n], r.rest[n:]
	}
	return b
}

var errNoParcel = errors.New("it was not sent by a shard, or by a newer ingestd")

// ReadEnvelope returns a parcel whose messages share b's memory.
func ReadEnvelope(b []byte) (p Envelope, err error) {
	r := parcelReader{rest: b}
	if r.number() != parcelVersion {
		return p, errNoParcel
	}
	p.From.Topic, p.From.ID, p.Identity = string(r.bytes()), int32(r.number()), string(r.bytes())
	for len(r.rest) > 0 {
		m := Message{Topic: p.From.Topic, Offset: r.number(), Time: r.number(), Key: r.bytes(), Value: r.bytes()}
		for n := r.number(); n > 0 && !r.damaged; n-- {
			m.Headers = append(m.Headers, Header{string(r.bytes()), r.bytes()})
		}
		m.Next = m.Offset + 1
		p.Messages = append(p.Messages, m)
	}
	if r.damaged {
		return Envelope{}, errNoParcel
	}
	return p, nil
}
