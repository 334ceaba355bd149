package format

import (
	"encoding/base64"
	"slices"
	"unicode/utf8"

	"github.com/ingestd/ingestd/internal/change"
	"github.com/ingestd/ingestd/internal/format/jsonscan"
	"github.com/ingestd/ingestd/internal/value"
)

// meta returns the event's row of change.MetaColumns.
func (d *Decoder) meta(m *change.Message) value.Row {
	start := len(d.rows)
	d.rows = value.StartRow(d.rows, 0)
	for at := range change.MetaColumns {
		v := value.Missing(value.Absent)
		if slices.Contains(d.opts.Meta, at) {
			v = d.metaValue(m, at)
		}
		d.rows = value.AppendCell(d.rows, v)
	}
	return slices.Clip(d.rows[start:])
}

func (d *Decoder) metaValue(m *change.Message, column int) value.Value {
	switch column {
	case change.MetaSnapshot:
		return value.NewBool(d.result.Version.Snapshot)
	case change.MetaTopic:
		return value.NewText(unicodeText([]byte(m.Topic)))
	case change.MetaPartition:
		return value.NewInt(int64(m.Partition))
	case change.MetaOffset:
		return value.NewInt(m.Offset)
	case change.MetaKey:
		if v, _ := d.key.unwrap(m.Key); v.Raw != nil {
			return asJSON(v.Raw)
		}
		return asJSON(m.Key)
	case change.MetaHeaders:
		object := []byte{'{'}
		for i, h := range m.Headers {
			if i > 0 {
				object = append(object, ',')
			}
			var v value.Value
			if h.Value != nil {
				v = value.NewText(unicodeText(h.Value))
			}
			object = value.AppendJSON(append(value.AppendQuoted(object, unicodeText([]byte(h.Name))), ':'), v)
		}
		return value.FromString(value.JSON, string(append(object, '}')))
	}
	return asJSON(d.info.metaSource)
}

// setMetaSource makes `_source` of the members of a message but those named, for
// the formats that have no member for it.
func (d *Decoder) setMetaSource(message jsonscan.Value, without ...string) {
	if !slices.Contains(d.opts.Meta, change.MetaSource) {
		return
	}
	d.info.metaSource = objectWithout(message, func(name []byte) bool { return slices.Contains(without, string(name)) })
}

// objectWithout returns a copy of an object that lacks some members.
func objectWithout(v jsonscan.Value, drop func(name []byte) bool) []byte {
	object := []byte{'{'}
	for name, member := range v.Members() {
		if !drop(name.Str()) {
			object = append(appendName(object, name.Raw), member.Raw...)
		}
	}
	return append(object, '}')
}

// appendName begins a member of the object that is being written at the end of dst.
func appendName(dst, quoted []byte) []byte {
	if dst[len(dst)-1] != '{' {
		dst = append(dst, ',')
	}
	return append(append(dst, quoted...), ':')
}

// asJSON returns JSON as it is, and other bytes as a JSON string.
func asJSON(raw []byte) value.Value {
	if len(raw) == 0 {
		return value.Value{}
	}
	if v, err := value.Parse(value.Type{Kind: value.JSON}, value.View(raw)); err == nil {
		return v
	}
	return value.FromString(value.JSON, string(value.AppendQuoted(nil, unicodeText(raw))))
}

// unicodeText returns UTF-8 as it is, and other bytes as base64.
func unicodeText(raw []byte) string {
	if utf8.Valid(raw) {
		return string(raw)
	}
	return base64.StdEncoding.EncodeToString(raw)
}
