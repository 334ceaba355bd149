package registry

import (
	"encoding/json"
	"maps"
	"slices"
)

// avroDefaultProperty holds a field's default as JSON text, so that the parser does not validate it.
const avroDefaultProperty = "ingestd.default"

// defaultOf returns a field's default exactly as a body with that value is translated,
// or nothing if the field has none or it does not fit the type.
func (t *avroType) defaultOf(properties map[string]any) string {
	text, _ := properties[avroDefaultProperty].(string)
	tree, err := parseJSON(text)
	var w writer
	if err != nil || tree == nil || !t.writeDefault(&w, tree) {
		return ""
	}
	return string(w.buf)
}

// writeDefault reports whether v, in Avro's JSON form, is a value of the type.
func (t *avroType) writeDefault(w *writer, v any) bool {
	if t.kind == avroOption { // converters do not always put the default's branch first
		i := slices.IndexFunc(t.members, func(m avroMember) bool { return (m.kind == avroNull) == (v == nil) })
		return i >= 0 && t.members[i].writeDefault(w, v)
	}
	switch v := v.(type) {
	case nil:
		w.raw("null")
		return t.kind == avroNull
	case bool:
		w.bool(v)
		return t.kind == avroBoolean
	case json.Number:
		return w.number(t.slot.kind, string(v))
	case string:
		return t.writeDefaultText(w, v)
	case []any:
		w.open('[')
		for _, element := range v {
			w.next()
			if t.kind != avroArray || !t.element.writeDefault(w, element) {
				return false
			}
		}
		w.close(']')
		return t.kind == avroArray
	case map[string]any:
		return t.writeDefaultObject(w, v)
	}
	return false
}

func (t *avroType) writeDefaultText(w *writer, text string) bool {
	switch t.kind {
	case avroString, avroEnum:
		return w.text(text) == nil
	case avroBytes, avroFixed: // one character a byte
		var b []byte
		for _, r := range text {
			if r > 0xff {
				return false
			}
			b = append(b, byte(r))
		}
		w.bytes(b)
		return true
	}
	return w.number(t.slot.kind, text) // NaN and the infinities
}

func (t *avroType) writeDefaultObject(w *writer, object map[string]any) bool {
	members := t.members
	if t.kind == avroMap {
		for _, name := range slices.Sorted(maps.Keys(object)) {
			members = append(members, avroMember{t.element, name, labelOf(name)})
		}
	} else if t.kind != avroRecord {
		return false
	}
	w.open('{')
	for _, m := range members {
		w.label(m.label)
		if !m.writeDefault(w, object[m.name]) {
			return false
		}
	}
	w.close('}')
	return true
}
