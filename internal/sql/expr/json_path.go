package expr

import (
	"bytes"
	"cmp"
	"encoding/json"
	"iter"
	"slices"
	"strconv"
	"unsafe"

	"github.com/ingestd/ingestd/internal/format/jsonscan"
	"github.com/ingestd/ingestd/internal/value"
)

// document returns a json value for walking. Every json value is valid and compact, so it
// needs no scan. It shares the value's memory, which nothing may write to.
func document(v value.Value) jsonscan.Value {
	text := v.Str()
	return jsonscan.Value{Raw: unsafe.Slice(unsafe.StringData(text), len(text))}
}

// unquote returns a string's characters. A json value may hold half of a
// surrogate pair, which jsonscan refuses to decode and SQL reads as U+FFFD.
func unquote(quoted jsonscan.Value) string {
	if quoted.Plain || bytes.IndexByte(quoted.Raw, '\\') < 0 {
		return value.View(quoted.Raw[1 : len(quoted.Raw)-1])
	}
	var s string
	_ = json.Unmarshal(quoted.Raw, &s) // it is valid
	return s
}

func isJSONString(doc jsonscan.Value, text string) bool {
	return doc.Kind() == jsonscan.String && unquote(doc) == text
}

func jsonArrayLength(doc jsonscan.Value) (n int64) {
	for range doc.Elements() {
		n++
	}
	return n
}

// jsonMember returns the last member of that name, as PostgreSQL does.
func jsonMember(doc jsonscan.Value, name string) (found jsonscan.Value) {
	for key, member := range doc.Members() {
		if unquote(key) == name {
			found = member
		}
	}
	return found
}

// jsonbMembers yields an object's members as PostgreSQL's jsonb has them: the last of each name, with shorter names first.
func jsonbMembers(doc jsonscan.Value) iter.Seq2[jsonscan.Value, jsonscan.Value] {
	type entry struct {
		name        string
		key, member jsonscan.Value
	}
	var entries []entry
	for key, member := range doc.Members() {
		entries = append(entries, entry{unquote(key), key, member})
	}
	slices.SortStableFunc(entries, func(a, b entry) int { return cmp.Or(len(a.name)-len(b.name), cmp.Compare(a.name, b.name)) })
	return func(yield func(key, member jsonscan.Value) bool) {
		for i, e := range entries {
			if (i+1 == len(entries) || entries[i+1].name != e.name) && !yield(e.key, e.member) {
				return
			}
		}
	}
}

// jsonElement counts from 0, or back from -1.
func jsonElement(doc jsonscan.Value, n int64) jsonscan.Value {
	if n < 0 {
		n += jsonArrayLength(doc)
	}
	for element := range doc.Elements() {
		if n == 0 {
			return element
		}
		n--
	}
	return jsonscan.Value{}
}

// jsonStep takes one step of a path: a member's name or an element's number.
func jsonStep(doc jsonscan.Value, step string) jsonscan.Value {
	if doc.Kind() != jsonscan.Array {
		return jsonMember(doc, step)
	}
	n, err := strconv.ParseInt(step, 10, 32)
	if err != nil {
		return jsonscan.Value{}
	}
	return jsonElement(doc, n)
}

// jsonTypeNames are the results of json_typeof.
var jsonTypeNames = [...]string{
	jsonscan.Null:    "null",
	jsonscan.Bool:    "boolean",
	jsonscan.Number:  "number",
	jsonscan.String:  "string",
	jsonscan.Array:   "array",
	jsonscan.Members: "object",
}

func jsonType(doc jsonscan.Value) string { return jsonTypeNames[doc.Kind()] }
