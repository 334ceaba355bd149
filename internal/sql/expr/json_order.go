package expr

import (
	"cmp"
	"maps"
	"slices"
	"strings"

	"github.com/ingestd/ingestd/internal/format/jsonscan"
	"github.com/ingestd/ingestd/internal/value"
)

// AppendKey is value.AppendKey for sorting and grouping. It orders JSON as jsonb does, where a stored key has its text.
func AppendKey(dst []byte, v value.Value) []byte { return value.AppendKey(dst, orderable(v)) }

// Compare orders two values of one kind as AppendKey does.
func Compare(a, b value.Value) int { return value.Compare(orderable(a), orderable(b)) }

// orderable returns a value with each document in it replaced by bytes that sort as that should.
func orderable(v value.Value) value.Value {
	switch v.Kind() {
	case value.JSON:
		key := []byte{rankOfEmptyArray}
		if v.Str() != "[]" {
			key = appendJSONKey(nil, document(v), 0)
		}
		return value.FromString(value.Bytes, value.View(key))
	case value.Array, value.Record:
		if !hasDocument(v) {
			return v
		}
		var packed []byte
		for element := range v.Elements() {
			packed = value.Pack(packed, orderable(element))
		}
		return value.FromString(value.Array, value.View(packed)) // a record sorts as the array of its fields
	}
	return v
}

func hasDocument(composite value.Value) bool {
	for element := range composite.Elements() {
		if kind := element.Kind(); kind == value.JSON || (kind == value.Array || kind == value.Record) && hasDocument(element) {
			return true
		}
	}
	return false
}

// The order of jsonb's kinds. PostgreSQL puts an empty array first, but only where that is the whole document.
const (
	rankOfEmptyArray byte = iota
	rankOfNull
	rankOfString
	rankOfNegative
	rankOfZero
	rankOfPositive
	rankOfBoolean
	rankOfArray
	rankOfObject
	rankOfTooDeep
)

func appendJSONKey(dst []byte, doc jsonscan.Value, depth int) []byte {
	text := func(dst []byte, s string) []byte { return value.AppendKey(dst, value.NewText(s)) }
	count := func(dst []byte, n int) []byte { return value.AppendKey(dst, value.NewInt(int64(n))) }
	switch kind := doc.Kind(); {
	case kind == jsonscan.Null:
		return append(dst, rankOfNull)
	case kind == jsonscan.String:
		return text(append(dst, rankOfString), unquote(doc))
	case kind == jsonscan.Number:
		return appendNumberKey(dst, value.View(doc.Raw))
	case kind == jsonscan.Bool:
		return append(dst, rankOfBoolean, doc.Raw[0])
	case depth == maxJSONDepth:
		return text(append(dst, rankOfTooDeep), value.View(doc.Raw))
	case kind == jsonscan.Array:
		elements := slices.Collect(doc.Elements())
		dst = count(append(dst, rankOfArray), len(elements))
		for _, element := range elements {
			dst = appendJSONKey(dst, element, depth+1)
		}
		return dst
	}
	members := map[string]jsonscan.Value{}
	for key, member := range doc.Members() {
		members[unquote(key)] = member
	}
	dst = count(append(dst, rankOfObject), len(members))
	shorterFirst := func(a, b string) int { return cmp.Or(cmp.Compare(len(a), len(b)), strings.Compare(a, b)) }
	for _, name := range slices.SortedFunc(maps.Keys(members), shorterFirst) {
		dst = appendJSONKey(text(dst, name), members[name], depth+1)
	}
	return dst
}

// appendNumberKey writes the place of the first digit, and then the digits. For a negative number those are inverted.
func appendNumberKey(dst []byte, number string) []byte {
	digits, exponent := significantDigits(number)
	if digits == "" {
		return append(dst, rankOfZero)
	}
	key := value.AppendKey(nil, value.NewInt(exponent+int64(len(digits))))
	key = append(append(key, digits...), 0)
	if number[0] != '-' {
		return append(append(dst, rankOfPositive), key...)
	}
	dst = append(dst, rankOfNegative)
	for _, b := range key {
		dst = append(dst, ^b)
	}
	return dst
}
