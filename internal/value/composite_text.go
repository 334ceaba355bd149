package value

import (
	"bytes"
	"regexp"
	"strings"

	"github.com/ingestd/ingestd/internal/sqlerr"
)

const spaces = " \t\n\r\v\f"

// AppendComposite writes an Array as {1,"a b",NULL} or a Record as (1,"a b",). appendElement writes what is not NULL.
func AppendComposite(dst []byte, v Value, appendElement func([]byte, Value) []byte) []byte {
	opening, separator, closing := "{", ",", "}"
	switch {
	case v.kind == Record:
		opening, closing = "(", ")"
	case v.FirstIndex() == 0:
		opening, separator, closing = "", " ", ""
	}
	dst = append(dst, opening...)
	gap := ""
	for element := range v.Elements() {
		dst = append(dst, gap...)
		gap = separator
		switch start := len(dst); {
		case !element.IsNull():
			dst = quoteElement(appendElement(dst, element), start, v.kind)
		case v.kind == Array:
			dst = append(dst, "NULL"...)
		}
	}
	return append(dst, closing...)
}

// quoteElement puts the text from start on in quotes, if it needs them.
func quoteElement(dst []byte, start int, in Kind) []byte {
	special := `{},"\` + spaces
	if in == Record {
		special = `(),"\` + spaces
	}
	text := dst[start:]
	if len(text) > 0 && !bytes.ContainsAny(text, special) && (in == Record || !bytes.EqualFold(text, []byte("null"))) {
		return dst
	}
	text = bytes.Clone(text)
	dst = append(dst[:start], '"')
	for _, c := range text {
		switch {
		case c == '"' && in == Record:
			dst = append(dst, '"')
		case c == '"' || c == '\\':
			dst = append(dst, '\\')
		}
		dst = append(dst, c)
	}
	return append(dst, '"')
}

// AppendCompositeJSON writes an Array as an array and a Record as an object.
func AppendCompositeJSON(dst []byte, v Value, appendElement func([]byte, Value) []byte) []byte {
	gap := ""
	if v.kind == Array {
		dst = append(dst, '[')
		for element := range v.Elements() {
			dst = appendElement(append(dst, gap...), element)
			gap = ","
		}
		return append(dst, ']')
	}
	dst = append(dst, '{')
	for name, field := range v.Members() {
		dst = appendElement(append(AppendQuoted(append(dst, gap...), name), ':'), field)
		gap = ","
	}
	return append(dst, '}')
}

// MaxArrayBytes bounds an array that is read from text. It can be far larger than that text, as with a decimal's exponent.
const MaxArrayBytes = 64 << 20

// The errors of arrays that the type cannot hold.
var (
	ErrDimensions = sqlerr.New(sqlerr.NotSupported, "an array can have only one dimension")
	ErrBounds     = sqlerr.New(sqlerr.NotSupported, "an array starts at subscript 1, and cannot be given bounds")
	ErrArraySize  = sqlerr.New(sqlerr.LimitExceeded, "an array can take at most %d MiB", MaxArrayBytes>>20)
)

var errArrayText = sqlerr.New(sqlerr.InvalidText, `an array is written as {1,2} or {one,"two words",NULL}`)

// explicitBounds matches the start of an array such as [0:1]={1,2}.
var explicitBounds = regexp.MustCompile(`^\s*(\[[-+:\d]+\])+\s*=`)

// ParseArray reads what AppendComposite writes of an Array.
func ParseArray(t Type, text string, parseElement func(Type, string) (Value, error)) (Value, error) {
	if t.isVector() {
		v, err := ParseArray(ArrayOf(t.Element()), "{"+strings.Join(strings.Fields(text), ",")+"}", parseElement)
		v.n = 1
		return v, err
	}
	rest, opened := strings.CutPrefix(strings.Trim(text, spaces), "{")
	rest, closed := strings.CutSuffix(rest, "}")
	if !opened && explicitBounds.MatchString(text) {
		return Value{}, ErrBounds
	}
	if !opened || !closed {
		return Value{}, errArrayText
	}
	var packed []byte
	for more := strings.Trim(rest, spaces) != ""; more; {
		written, quoted, after, err := cutArrayElement(strings.TrimLeft(rest, spaces))
		var element Value
		if err == nil && (quoted || !strings.EqualFold(written, "null")) {
			element, err = parseElement(t.Element(), written)
		}
		if err != nil {
			return Value{}, err
		}
		if packed = Pack(packed, element); len(packed) > MaxArrayBytes {
			return Value{}, ErrArraySize
		}
		rest, more = strings.CutPrefix(after, ",")
	}
	return FromString(Array, View(packed)), nil
}

// cutArrayElement reads up to the comma after an element, or to the end. quoted is also set if it has an escape.
func cutArrayElement(s string) (element string, quoted bool, rest string, err error) {
	if strings.HasPrefix(s, "{") {
		return "", false, "", ErrDimensions
	}
	s, inQuotes := strings.CutPrefix(s, `"`)
	quoted = inQuotes
	var text []byte
	kept := 0 // white space after an element is not part of it, unless it is quoted
	for ; s != "" && (inQuotes || s[0] != ','); s = s[1:] {
		switch c := s[0]; {
		case c == '\\' && len(s) > 1:
			s = s[1:]
			text = append(text, s[0])
			quoted = true
		case c == '"' && inQuotes:
			rest = strings.TrimLeft(s[1:], spaces)
			if rest != "" && rest[0] != ',' {
				return "", false, "", errArrayText
			}
			return string(text), true, rest, nil
		case inQuotes:
			text = append(text, c)
		case strings.IndexByte(`{}"\`, c) >= 0:
			return "", false, "", errArrayText
		default:
			text = append(text, c)
			if strings.IndexByte(spaces, c) >= 0 {
				continue
			}
		}
		kept = len(text)
	}
	if inQuotes || kept == 0 {
		return "", false, "", errArrayText
	}
	return string(text[:kept]), quoted, s, nil
}
