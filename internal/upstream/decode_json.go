package upstream

import (
	"encoding/base64"
	"encoding/binary"
	"fmt"
	"math"
	"strings"

	"github.com/ingestd/ingestd/internal/value"
)

var jsonType = value.Type{Kind: value.JSON}

// arrayDecoder reads an array as one, or as JSON. Only JSON can have several dimensions, and it has no subscripts.
func arrayDecoder(c *Column, as value.Type) (decoder, Form) {
	n := c.native
	n.array = false
	element := Column{Type: n.plainType(), native: n}
	if as.Kind == value.Array {
		if c.Type.Kind == value.Array {
			element.Type = c.Type.Element()
		}
		decode, form := familyDecoder(&element, as.Element())
		if decode == nil {
			return nil, Unreadable
		}
		decodeElement := func(_ value.Type, text string) (value.Value, error) { return decode(text) }
		return func(text string) (value.Value, error) { return value.ParseArray(as, text, decodeElement) }, form
	}
	decode, _ := familyDecoder(&element, element.Type)
	if as.Kind != value.JSON || decode == nil {
		return nil, Unreadable
	}
	// How other elements are spelled depends on the connector's modes, on whether events have a
	// schema, or on the digits that Java chooses for a float.
	form := Loose
	switch n.family {
	case boolFamily, intFamily, textFamily, enumFamily, uuidFamily:
		form = Exact
	}
	return func(text string) (value.Value, error) { return decodeArray(text, decode) }, form
}

// decodeArray turns PostgreSQL's text of an array into JSON.
func decodeArray(text string, decode decoder) (value.Value, error) {
	if strings.HasPrefix(text, "[") { // bounds that do not start at one, which events lack
		_, text, _ = strings.Cut(text, "=")
	}
	out := make([]byte, 0, len(text)+len(text)/2)
	for text != "" {
		if at := strings.IndexByte("{},", text[0]); at >= 0 {
			out = append(out, "[],"[at])
			text = text[1:]
			continue
		}
		item, rest, null := cutItem(text)
		text = rest
		var element value.Value
		if !null {
			var err error
			if element, err = decode(item); err != nil {
				return element, err
			}
		}
		out = value.AppendJSON(out, element)
	}
	return value.Parse(jsonType, value.View(out))
}

// cutItem takes an element of an array, or a key or a value of an hstore, off the front of text.
func cutItem(text string) (item, rest string, null bool) {
	if !strings.HasPrefix(text, `"`) {
		end := strings.IndexAny(text, ",}")
		if end < 0 {
			end = len(text)
		}
		return text[:end], text[end:], text[:end] == "NULL"
	}
	var unquoted []byte
	for i := 1; i < len(text); i++ {
		if text[i] == '"' {
			return value.View(unquoted), text[i+1:], false
		}
		if text[i] == '\\' && i+1 < len(text) {
			i++
		}
		unquoted = append(unquoted, text[i])
	}
	return value.View(unquoted), "", false
}

// decodeHstore turns "a"=>"b", "c"=>NULL into an object.
func decodeHstore(text string) (value.Value, error) {
	out := []byte{'{'}
	for text != "" {
		key, rest, _ := cutItem(text)
		rest, ok := strings.CutPrefix(rest, "=>")
		if !ok {
			return value.Value{}, errUnfit
		}
		item, rest, null := cutItem(rest)
		out = append(value.AppendQuoted(out, key), ':')
		if null {
			out = append(out, "null"...)
		} else {
			out = value.AppendQuoted(out, item)
		}
		if text, ok = strings.CutPrefix(rest, ", "); ok {
			out = append(out, ',')
		}
	}
	return value.Parse(jsonType, value.View(append(out, '}')))
}

// wkbPoint begins the well-known binary of a point, which two little-endian doubles complete.
const wkbPoint = "\x01\x01\x00\x00\x00"

// decodePoint reads PostgreSQL's (x,y).
func decodePoint(text string) (value.Value, error) {
	stored := []byte("\x00\x00\x00\x00" + wkbPoint)
	for coordinate := range strings.SplitSeq(strings.Trim(text, "()"), ",") {
		v, err := value.Parse(value.Type{Kind: value.Double}, coordinate)
		if err != nil {
			return v, err
		}
		stored = binary.LittleEndian.AppendUint64(stored, math.Float64bits(v.Float()))
	}
	return decodeGeometry(value.View(stored))
}

// decodeGeometry makes Debezium's struct of MySQL's form: four bytes of SRID, and then well-known binary.
func decodeGeometry(text string) (value.Value, error) {
	if len(text) < 4 {
		return value.Value{}, errUnfit
	}
	wkb := []byte(text[4:])
	out := []byte{'{'}
	if coordinates, isPoint := strings.CutPrefix(text[4:], wkbPoint); isPoint && len(coordinates) == 16 {
		for i, name := range []string{`"x":`, `"y":`} {
			bits := binary.LittleEndian.Uint64([]byte(coordinates[8*i:]))
			out = append(out, name...)
			out = append(value.AppendJSON(out, value.NewDouble(math.Float64frombits(bits))), ',')
		}
	}
	srid := "null"
	if number := binary.LittleEndian.Uint32([]byte(text[:4])); number != 0 {
		srid = fmt.Sprint(number)
	}
	out = fmt.Appendf(out, `"wkb":"%s","srid":%s}`, base64.StdEncoding.EncodeToString(wkb), srid)
	return value.FromString(value.JSON, value.View(out)), nil
}
