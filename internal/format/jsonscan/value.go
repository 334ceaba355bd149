package jsonscan

import (
	"encoding/binary"
	"errors"
	"iter"
	"unicode/utf16"
	"unicode/utf8"
)

// Value is a JSON value that has been checked, here or elsewhere, as it was written.
type Value struct {
	// Raw is empty for a member that is absent.
	Raw []byte
	// Plain says that a string is ASCII with no escape, or that a number has no
	// fraction or exponent.
	Plain bool
}

// Kind is the type of a JSON value.
type Kind uint8

// The kinds.
const (
	Absent Kind = iota
	Null
	Bool
	Number
	String
	Array
	Members
)

func (k Kind) String() string {
	return [...]string{"nothing", "null", "a boolean", "a number", "a string", "an array", "an object"}[k]
}

var kinds = func() (kinds [256]Kind) {
	for c := range kinds {
		kinds[c] = Number
	}
	kinds['n'] = Null
	kinds['t'] = Bool
	kinds['f'] = Bool
	kinds['"'] = String
	kinds['['] = Array
	kinds['{'] = Members
	return kinds
}()

// Kind returns the value's kind.
func (v Value) Kind() Kind {
	if len(v.Raw) == 0 {
		return Absent
	}
	return kinds[v.Raw[0]]
}

// Int returns a plain number of up to 18 digits.
func (v Value) Int() (n int64, ok bool) {
	digits := v.Raw
	if !v.Plain || digits[0] == '"' || len(digits) > 18 {
		return 0, false
	}
	if digits[0] == '-' {
		digits = digits[1:]
	}
	if len(digits) < 8 {
		for _, c := range digits {
			n = n*10 + int64(c-'0')
		}
	} else {
		// The first word is shifted so that it keeps only the digits that whole words would leave over.
		first := (len(digits)-1)%8 + 1
		n = eightDigits(binary.LittleEndian.Uint64(digits) << (64 - 8*first))
		for digits = digits[first:]; len(digits) >= 8; digits = digits[8:] {
			n = n*1e8 + eightDigits(binary.LittleEndian.Uint64(digits))
		}
	}
	if v.Raw[0] == '-' {
		n = -n
	}
	return n, true
}

// eightDigits reads a word of digits or zero bytes. Neighbouring digits, then pairs, then fours, are each joined by one multiplication.
func eightDigits(w uint64) int64 {
	w &= ones * 0x0f
	w = w * (1 + 10<<8) >> 8 & 0x00ff00ff00ff00ff
	w = w * (1 + 100<<16) >> 16 & 0x0000ffff0000ffff
	return int64(w * (1 + 10000<<32) >> 32)
}

// LeadingDigits returns the whole number that text begins with, which is absent if there is none.
func LeadingDigits(text []byte) Value {
	end := skipDigits(text, 0)
	if end < 0 {
		return Value{}
	}
	return Value{Raw: text[:end], Plain: true}
}

// Elements yields the elements of an array, and nothing for any other value.
func (v Value) Elements() iter.Seq[Value] {
	return func(yield func(Value) bool) {
		if v.Kind() != Array {
			return
		}
		for i := skipSpace(v.Raw, 1); i < len(v.Raw)-1; {
			var element Value
			element, i = v.part(i)
			if !yield(element) {
				return
			}
		}
	}
}

// Members yields the names and values of an object's members, and nothing for any other value.
func (v Value) Members() iter.Seq2[Value, Value] {
	return func(yield func(name, member Value) bool) {
		if v.Kind() != Members {
			return
		}
		for i := skipSpace(v.Raw, 1); i < len(v.Raw)-1; {
			var name, member Value
			name, i = v.part(i)
			member, i = v.part(i)
			if !yield(name, member) {
				return
			}
		}
	}
}

// part returns the value at i, and the index past the comma, colon or closer after it.
func (v Value) part(i int) (Value, int) {
	var end int
	var plain bool
	switch v.Raw[i] {
	case '"': // most parts are strings, and this saves them a call
		end, plain = skipString(v.Raw, i)
	case '{', '[':
		end = skipCheckedContainer(v.Raw, i)
	default:
		end, plain = skipValue(v.Raw, i, 0)
	}
	return Value{Raw: v.Raw[i:end], Plain: plain}, skipSpace(v.Raw, skipSpace(v.Raw, end)+1)
}

// skipCheckedContainer passes an object or an array that is known to be valid. It only
// counts brackets, and so takes any depth: SQL's json values are not bound by MaxDepth.
func skipCheckedContainer(b []byte, i int) int {
	depth := 0
	for {
		switch b[i] {
		case '"':
			i, _ = skipString(b, i)
			continue
		case '{', '[':
			depth++
		case '}', ']':
			depth--
			if depth == 0 {
				return i + 1
			}
		}
		i++
	}
}

// Str returns a string's characters, which may share Raw's memory. It returns
// none for another kind of value, or for a string that is not Unicode.
func (v Value) Str() []byte {
	if v.Kind() != String {
		return nil
	}
	if v.Plain {
		return v.Raw[1 : len(v.Raw)-1]
	}
	return v.unescaped()
}

func (v Value) unescaped() []byte {
	text, _ := v.Text(new([]byte))
	return text
}

// Is reports whether the value is that string, or the literal or number of that spelling.
func (v Value) Is(text string) bool {
	if v.Kind() == String {
		return string(v.Str()) == text
	}
	return string(v.Raw) == text
}

var errNotUnicode = errors.New("the string is not valid Unicode")

// Text returns a string's characters. They are part of Raw, or else built in scratch.
func (v Value) Text(scratch *[]byte) ([]byte, error) {
	s := v.Raw[1 : len(v.Raw)-1]
	if v.Plain {
		return s, nil
	}
	text := (*scratch)[:0]
	for i := 0; i < len(s); i++ {
		if s[i] != '\\' {
			text = append(text, s[i])
			continue
		}
		i++
		if s[i] != 'u' {
			text = append(text, escaped[s[i]])
			continue
		}
		r := hex4(s[i+1:])
		i += 4
		if utf16.IsSurrogate(r) {
			if len(s) < i+7 || s[i+1] != '\\' || s[i+2] != 'u' {
				return nil, errNotUnicode
			}
			r = utf16.DecodeRune(r, hex4(s[i+3:]))
			i += 6
			if r == utf8.RuneError {
				return nil, errNotUnicode
			}
		}
		text = utf8.AppendRune(text, r)
	}
	*scratch = text
	if !utf8.Valid(text) {
		return nil, errNotUnicode
	}
	return text, nil
}

var escaped = [...]byte{'"': '"', '\\': '\\', '/': '/', 'b': '\b', 'f': '\f', 'n': '\n', 'r': '\r', 't': '\t'}

// hex4 reads four hex digits, or returns -1.
func hex4(b []byte) (r rune) {
	if len(b) < 4 {
		return -1
	}
	for _, c := range b[:4] {
		letter := c | 0x20
		switch {
		case c-'0' <= 9:
			r = r<<4 | rune(c-'0')
		case letter-'a' <= 5:
			r = r<<4 | rune(letter-'a'+10)
		default:
			return -1
		}
	}
	return r
}
