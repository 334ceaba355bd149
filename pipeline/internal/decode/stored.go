package decode

import (
	"bytes"
	"encoding/binary"
	"slices"
	"unsafe"

	"github.com/ingestd/ingestd/internal/change"
	"github.com/ingestd/ingestd/internal/spill"
)

// Stored is a batch whose long lists are in a temporary file.
type Stored struct {
	// header is the batch without them.
	header       Batch
	file         *spill.File
	parts, lists spill.Block
}

// pointerFree are the elements of those lists. Only this process reads them back, so they are written as they lie in memory.
type pointerFree interface {
	Message | Part | packedEvent | change.Identity | byte
}

func appendList[T pointerFree](dst []byte, list []T) []byte {
	var element T
	return spill.AppendField(dst, unsafe.Slice((*byte)(unsafe.Pointer(unsafe.SliceData(list))), len(list)*int(unsafe.Sizeof(element))))
}

// cutList returns a copy of the list that b begins with, or nil for an empty one.
func cutList[T pointerFree](b []byte) (list []T, rest []byte) {
	field, rest := spill.CutField(b)
	if field == nil {
		return nil, rest
	}
	var element T
	list = make([]T, len(field)/int(unsafe.Sizeof(element)))
	copy(unsafe.Slice((*byte)(unsafe.Pointer(unsafe.SliceData(list))), len(field)), field)
	return list, rest
}

// Store writes a batch to a file.
func (b *Batch) Store(file *spill.File) (s *Stored, err error) {
	s = &Stored{file: file, header: Batch{
		End: b.End, Time: b.Time, SourceTime: b.SourceTime, Bytes: b.Bytes, routing: b.routing, names: b.names, schemas: b.schemas,
	}}
	encoded := appendList(make([]byte, 0, b.Bytes), b.Parts)
	if s.parts, err = file.Append(encoded); err != nil {
		return nil, err
	}
	encoded = appendList(encoded[:0], b.Messages)
	encoded = appendList(encoded, b.events)
	encoded = appendList(encoded, b.data)
	encoded = appendList(encoded, b.identities)
	encoded = appendList(encoded, b.versions)
	for message, original := range b.originals {
		encoded = appendOriginal(binary.AppendUvarint(encoded, uint64(message)), original)
	}
	s.lists, err = file.Append(encoded)
	return s, err
}

// Parts reads only those of the batch.
func (s *Stored) Parts() ([]Part, error) {
	encoded, err := s.file.Read(s.parts, nil)
	if err != nil {
		return nil, err
	}
	parts, _ := cutList[Part](encoded)
	return parts, nil
}

// Load reads the batch.
func (s *Stored) Load() (b *Batch, err error) {
	b = new(s.header)
	if b.Parts, err = s.Parts(); err != nil {
		return nil, err
	}
	rest, err := s.file.Read(s.lists, nil)
	if err != nil {
		return nil, err
	}
	b.Messages, rest = cutList[Message](rest)
	b.events, rest = cutList[packedEvent](rest)
	b.data, rest = cutList[byte](rest)
	b.identities, rest = cutList[change.Identity](rest)
	b.versions, rest = cutList[byte](rest)
	b.originals = map[int]*change.Message{}
	for rest = bytes.Clone(rest); len(rest) > 0; {
		message, width := binary.Uvarint(rest)
		b.originals[int(message)], rest = cutOriginal(rest[width:])
	}
	return b, nil
}

func appendOriginal(dst []byte, m *change.Message) []byte {
	dst = appendNullable(appendNullable(dst, m.Key), m.Value)
	dst = binary.AppendUvarint(dst, uint64(len(m.Headers)))
	for _, h := range m.Headers {
		dst = appendNullable(spill.AppendField(dst, []byte(h.Name)), h.Value)
	}
	return dst
}

func cutOriginal(b []byte) (m *change.Message, rest []byte) {
	m = new(change.Message)
	m.Key, rest = cutNullable(b)
	m.Value, rest = cutNullable(rest)
	headers, width := binary.Uvarint(rest)
	rest = rest[width:]
	for range headers {
		var name, value []byte
		name, rest = spill.CutField(rest)
		value, rest = cutNullable(rest)
		m.Headers = append(m.Headers, change.Header{Name: string(name), Value: value})
	}
	return m, rest
}

// appendNullable keeps nil apart from empty, as a tombstone is from an empty message.
func appendNullable(dst, b []byte) []byte {
	if b == nil {
		return append(dst, 0)
	}
	return append(binary.AppendUvarint(dst, uint64(len(b))+1), b...)
}

func cutNullable(b []byte) (field, rest []byte) {
	length, width := binary.Uvarint(b)
	if length == 0 {
		return nil, b[width:]
	}
	end := width + int(length) - 1
	return slices.Clip(b[width:end]), b[end:]
}
