package deadletter

import (
	"encoding/base64"
	"errors"
	"slices"
	"strings"
	"unicode/utf8"

	"github.com/ingestd/ingestd/internal/change"
	"github.com/ingestd/ingestd/internal/format/jsonscan"
	"github.com/ingestd/ingestd/internal/value"
)

// The encodings of a letter's key, payload and header values.
const (
	asText   = "utf8"
	asBase64 = "base64"   // if one of them is not UTF-8
	withheld = "withheld" // they are not stored, as they may hold an excluded column
)

// storedMessage is the values of the columns that hold a letter's message.
type storedMessage struct{ key, headers, payload, encoding value.Value }

// encodeMessage takes nil for a message that is withheld.
func encodeMessage(m *change.Message) storedMessage {
	if m == nil {
		return storedMessage{headers: value.FromString(value.JSON, "{}"), encoding: value.NewText(withheld)}
	}
	encoding := asText
	if !utf8.Valid(m.Key) || !utf8.Valid(m.Value) || slices.ContainsFunc(m.Headers, func(h change.Header) bool { return !utf8.Valid(h.Value) }) {
		encoding = asBase64
	}
	encode := func(raw []byte) value.Value {
		switch {
		case raw == nil:
			return value.Value{}
		case encoding == asBase64:
			return value.NewText(base64.StdEncoding.EncodeToString(raw))
		}
		return value.NewText(value.View(raw))
	}
	headers := []byte{'{'}
	for i, h := range m.Headers {
		if i > 0 {
			headers = append(headers, ',')
		}
		headers = value.AppendQuoted(headers, strings.ToValidUTF8(h.Name, "\ufffd"))
		headers = append(headers, ':')
		headers = value.AppendJSON(headers, encode(h.Value))
	}
	headers = append(headers, '}')
	return storedMessage{key: encode(m.Key), headers: value.FromString(value.JSON, string(headers)), payload: encode(m.Value), encoding: value.NewText(encoding)}
}

// Withheld reports whether the letter lacks its message.
func (s *Stored) Withheld() bool {
	return s.Row.Cells(nil)[columnEncoding].Value(value.Text).Str() == withheld
}

// WithoutMessage returns the letter's row with its message withheld.
func (s *Stored) WithoutMessage() value.Row {
	none := encodeMessage(nil)
	return s.rowWith(map[int]value.Value{columnKey: none.key, columnHeaders: none.headers, columnPayload: none.payload, columnEncoding: none.encoding})
}

// Message returns the message of a letter that is not Withheld.
func (s *Stored) Message() (m *change.Message, err error) {
	cells := s.Row.Cells(nil)
	encoding := cells[columnEncoding].Value(value.Text).Str()
	decode := func(v value.Value) []byte {
		if v.IsNull() {
			return nil
		}
		if encoding != asBase64 {
			return append([]byte{}, v.Str()...)
		}
		raw, invalid := base64.StdEncoding.DecodeString(v.Str())
		err = errors.Join(err, invalid)
		return raw
	}
	m = &change.Message{
		Topic:  s.Topic,
		Offset: s.Offset,
		Key:    decode(cells[columnKey].Value(value.Text)),
		Value:  decode(cells[columnPayload].Value(value.Text)),
	}
	headers := jsonscan.Value{Raw: []byte(cells[columnHeaders].Value(value.JSON).Str())}
	for name, v := range headers.Members() {
		h := change.Header{Name: string(name.Str())}
		if v.Kind() != jsonscan.Null {
			h.Value = decode(value.NewText(string(v.Str())))
		}
		m.Headers = append(m.Headers, h)
	}
	return m, err
}
