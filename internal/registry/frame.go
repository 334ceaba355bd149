package registry

import (
	"encoding/binary"
	"fmt"
	"slices"
	"strconv"

	"github.com/ingestd/ingestd/internal/change"
)

// schemaID names a schema by its number, or else by its GUID. Zero names none.
type schemaID struct {
	number uint32
	guid   [16]byte
}

func (id schemaID) String() string {
	if id.number != 0 {
		return strconv.FormatUint(uint64(id.number), 10)
	}
	return uuidText(id.guid[:])
}

func uuidText(g []byte) string {
	return fmt.Sprintf("%x-%x-%x-%x-%x", g[:4], g[4:6], g[6:8], g[8:10], g[10:])
}

func (id schemaID) path() string {
	if id.number != 0 {
		return "/schemas/ids/" + id.String()
	}
	return "/schemas/guids/" + id.String()
}

// cutID reads an id from the start of b: the magic byte 0 and a number, or the magic byte
// 1 and a GUID. Requiring a positive int32, as registries issue, keeps most binary keys
// from passing for frames.
func cutID(b []byte) (id schemaID, rest []byte, ok bool) {
	switch {
	case len(b) >= 5 && b[0] == 0 && b[1] < 0x80:
		id.number, rest = binary.BigEndian.Uint32(b[1:]), b[5:]
	case len(b) >= 17 && b[0] == 1:
		id.guid, rest = [16]byte(b[1:]), b[17:]
	}
	return id, rest, id != schemaID{}
}

// frame is a key or a value, apart from the id of its schema.
type frame struct {
	id   schemaID
	body []byte
	// inHeader says that the id came in a header. What followed it there is in
	// afterID; otherwise that is the start of body.
	inHeader bool
	afterID  []byte
}

// part is the key or the value of messages.
type part struct {
	name, header string
	of           func(*change.Message) *[]byte
}

var parts = [...]part{
	{"key", "__key_schema_id", func(m *change.Message) *[]byte { return &m.Key }},
	{"value", "__value_schema_id", func(m *change.Message) *[]byte { return &m.Value }},
}

// frame looks for an id in the last header of the part's name, and then in a prefix.
func (p part) frame(m *change.Message) (f frame, framed bool, err error) {
	data := *p.of(m)
	if data == nil {
		return f, false, nil
	}
	for _, h := range slices.Backward(m.Headers) {
		if h.Name != p.header || h.Value == nil {
			continue
		}
		f.body = data
		f.inHeader = true
		f.id, f.afterID, framed = cutID(h.Value)
		if !framed {
			err = fmt.Errorf("the header %s holds no schema id", p.header)
		}
		return f, framed, err
	}
	f.id, f.body, framed = cutID(data)
	return f, framed, nil
}
