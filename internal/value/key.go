package value

import (
	"bytes"
	"encoding/binary"
	"math"
	"math/bits"
	"strings"
)

// A key is the encodings of its values, joined. Bytewise order is the order of
// Compare, values that compare equal have one encoding, and none is a prefix of
// another. The encoding leaves out a type's bounds, so widening a type changes
// no key.
const (
	keyPresent = 0x01 // before the kinds that have no leading tag of their own
	keyZero    = 0x80 // an integer's tag is this plus or minus its width
	// keyNull is the whole encoding of NULL. Every other starts lower.
	keyNull = 0xfe
)

// AppendKey appends v's part of a key.
func AppendKey(dst []byte, v Value) []byte {
	switch v.kind {
	case Null, Absent, Unavailable:
		return append(dst, keyNull)
	case Real, Double:
		return binary.BigEndian.AppendUint64(append(dst, keyPresent), orderedFloat(v.Float()))
	case Decimal:
		return appendDecimalKey(dst, v.s)
	case UUID:
		return append(append(dst, keyPresent), v.s...)
	case Text, Bytes, JSON:
		return appendStringKey(append(dst, keyPresent), v.s)
	case Interval:
		return appendIntervalKey(dst, v)
	case Array, Record:
		return appendCompositeKey(dst, v)
	}
	return appendIntKey(dst, v.n)
}

// appendIntKey writes a tag for the sign and width, and then the significant bytes. Wider positive
// numbers get higher tags and wider negative numbers lower ones, which preserves order.
func appendIntKey(dst []byte, n int64) []byte {
	width := (bits.Len64(uint64(n^n>>63)) + 7) / 8
	return appendLow(append(dst, intKeyTag(n < 0, width)), uint64(n), width)
}

func intKeyTag(negative bool, width int) byte {
	if negative {
		return byte(keyZero - 1 - width)
	}
	return byte(keyZero + width)
}

// appendStringKey ends the string with 00 01, and writes a zero inside it as 00 ff.
func appendStringKey(dst []byte, s string) []byte {
	for {
		i := strings.IndexByte(s, 0)
		if i < 0 {
			return append(append(dst, s...), 0, 1)
		}
		dst = append(append(dst, s[:i]...), 0, 0xff)
		s = s[i+1:]
	}
}

// appendDecimalKey writes the class, the count of whole digits, the digits and
// a zero. For a negative number all but the class is inverted.
func appendDecimalKey(dst []byte, s string) []byte {
	class, whole, fraction := splitDecimal(s)
	dst = append(dst, byte(class))
	if class != negative && class != positive {
		return dst
	}
	start := len(dst)
	dst = appendIntKey(dst, int64(len(whole)))
	dst = append(append(append(dst, whole...), fraction...), 0)
	if class == negative {
		for i := start; i < len(dst); i++ {
			dst[i] = ^dst[i]
		}
	}
	return dst
}

// SkipKey returns what follows the first value of key, which is of type t.
func SkipKey(key []byte, t Type) []byte {
	if key[0] == keyNull {
		return key[1:]
	}
	switch t.Kind {
	case Array:
		for key = key[1:]; key[0] != 0; {
			key = SkipKey(key, t.Element())
		}
		return key[1:]
	case Real, Double:
		return key[9:]
	case UUID:
		return key[17:]
	case Text, Bytes, JSON:
		return key[bytes.Index(key, []byte{0, 1})+2:]
	case Decimal:
		var end byte
		switch decimalClass(key[0]) {
		case negative:
			end = 0xff
		case positive:
		default:
			return key[1:]
		}
		digits := key[2+int(key[1]^end)-keyZero:]
		return digits[bytes.IndexByte(digits, end)+1:]
	}
	if key[0] >= keyZero {
		return key[1+int(key[0])-keyZero:]
	}
	return key[keyZero-int(key[0]):]
}

// KeyHolds reports whether CutKey can read a type. Other keys drop what does not count for order, as the sign of a zero.
func KeyHolds(t Type) bool {
	switch t.Kind {
	case Bool, Int, Text, Bytes, UUID, Date, Time, Timestamp, TimestampTZ:
		return true
	}
	return t.Kind == Decimal && t.Size > 0 // whose values all have its scale
}

// CutKey returns the first value of key, which may share its memory, and what follows.
func CutKey(key []byte, t Type) (v Value, rest []byte) {
	rest = SkipKey(key, t)
	body := key[1 : len(key)-len(rest)]
	switch {
	case key[0] == keyNull:
		return Value{}, rest
	case t.Kind == UUID:
		return Value{kind: UUID, s: View(body)}, rest
	case t.Kind == Decimal:
		return Value{kind: Decimal, s: decimalOfKey(decimalClass(key[0]), body, int(t.Scale))}, rest
	case t.Kind == Text || t.Kind == Bytes:
		return Value{kind: t.Kind, s: strings.ReplaceAll(View(body[:len(body)-2]), "\x00\xff", "\x00")}, rest
	}
	v.kind = t.Kind
	if key[0] < keyZero {
		v.n = -1
	}
	for _, b := range body {
		v.n = v.n<<8 | int64(b)
	}
	return v, rest
}

// decimalOfKey is the reverse of appendDecimalKey, for a number of a bounded type. body follows the class.
func decimalOfKey(class decimalClass, body []byte, scale int) string {
	if class == notANumber {
		return "NaN"
	}
	var room [48]byte
	text, whole := room[:0], 0
	var inverted byte
	if class == negative {
		text, inverted = append(text, '-'), 0xff
	}
	if class != zero {
		width := int(body[0]^inverted) - keyZero
		for _, b := range body[1 : 1+width] {
			whole = whole<<8 | int(b^inverted)
		}
		body = body[1+width : len(body)-1]
	}
	if whole == 0 {
		text = append(text, '0')
	}
	for i := range whole + scale {
		if i == whole {
			text = append(text, '.')
		}
		digit := byte('0')
		if i < len(body) {
			digit = body[i] ^ inverted
		}
		text = append(text, digit)
	}
	return string(text)
}

// PrefixEnd returns the first key after all those that start with prefix, which
// must have a byte below 0xff.
func PrefixEnd(prefix []byte) []byte {
	end := bytes.Clone(prefix)
	for end[len(end)-1] == 0xff {
		end = end[:len(end)-1]
	}
	end[len(end)-1]++
	return end
}

// Ordinal maps a value to 64 bits monotonically: a larger value never has a smaller ordinal. Only
// NULL has the largest.
func Ordinal(v Value) uint64 {
	var n uint64
	switch v.kind {
	case Null, Absent, Unavailable:
		return math.MaxUint64
	case Real, Double:
		n = orderedFloat(v.Float())
	case Decimal:
		n = leadingBytes(View(appendDecimalKey(nil, v.s)))
	case Array:
		n = leadingBytes(View(appendCompositeKey(nil, v)))
	case Text, Bytes, UUID, JSON:
		n = leadingBytes(v.s)
	case Interval:
		micros, _ := v.length().narrow()
		n = uint64(micros) ^ 1<<63
	default:
		n = uint64(v.n) ^ 1<<63
	}
	return min(n, math.MaxUint64-1)
}

func leadingBytes(s string) uint64 {
	var b [8]byte
	copy(b[:], s)
	return binary.BigEndian.Uint64(b[:])
}
