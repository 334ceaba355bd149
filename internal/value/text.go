package value

import (
	"bytes"
	"encoding/base64"
	"encoding/hex"
	"encoding/json"
	"errors"
	"math"
	"strconv"
	"strings"
	"unicode/utf8"

	"github.com/ingestd/ingestd/internal/sqlerr"
)

// Parse reads the text that AppendText writes, and the other usual spellings of a value. It never
// rounds or truncates: a value that the type cannot hold exactly is an error, except that a float
// becomes the nearest one. The result may share text's memory.
func Parse(t Type, text string) (Value, error) {
	if t.Kind == Array {
		return ParseArray(t, text, Parse)
	}
	v, err := parse(t, text)
	if err != nil {
		return Value{}, err
	}
	return t.Fit(v)
}

// ParseTime reads a Date, Time, Timestamp or TimestampTZ as a cast does: a part
// that the kind cannot keep is rounded or dropped, and no zone means UTC.
func ParseTime(k Kind, text string) (Value, error) {
	return parseTime(k, strings.TrimSpace(text), false)
}

// ParseInterval reads an Interval as a cast does: a fraction that it cannot keep is rounded.
func ParseInterval(text string) (Value, error) { return parseInterval(text, false) }

var errNotUTF8 = sqlerr.New(sqlerr.InvalidEncoding, "the text is not valid UTF-8")

func parse(t Type, text string) (Value, error) {
	if t.Kind == Text {
		if !utf8.ValidString(text) {
			return Value{}, errNotUTF8
		}
		return NewText(text), nil
	}
	text = strings.TrimSpace(text)
	switch t.Kind {
	case Bool:
		switch strings.ToLower(text) {
		case "true", "t", "yes", "y", "on", "1":
			return NewBool(true), nil
		case "false", "f", "no", "n", "off", "0":
			return NewBool(false), nil
		}
	case Int:
		return parseInt(t, text)
	case Real, Double:
		return parseFloat(t, text)
	case Decimal:
		return parseDecimal(text)
	case Bytes:
		return parseBytes(text)
	case UUID:
		digits := strings.ReplaceAll(strings.TrimSuffix(strings.TrimPrefix(text, "{"), "}"), "-", "")
		if b, err := hex.DecodeString(digits); err == nil && len(b) == 16 {
			return FromString(UUID, string(b)), nil
		}
	case Date, Time, Timestamp, TimestampTZ:
		return parseTime(t.Kind, text, true)
	case Interval:
		return parseInterval(text, true)
	case JSON:
		if !utf8.ValidString(text) {
			return Value{}, errNotUTF8
		}
		var compact bytes.Buffer
		if json.Compact(&compact, []byte(text)) == nil {
			return FromString(JSON, compact.String()), nil
		}
	}
	return Value{}, invalid(t.Kind)
}

// parseInt also takes 1.0 and 1e3, which are whole numbers however they are written.
func parseInt(t Type, text string) (Value, error) {
	if n, err := strconv.ParseInt(text, 10, 64); err == nil {
		return NewInt(n), nil
	}
	d, err := parseDecimal(text)
	if sqlerr.CodeOf(err) == sqlerr.InvalidText {
		return Value{}, sqlerr.New(sqlerr.InvalidText, "invalid input syntax for type %s", t)
	}
	whole, fraction, _ := strings.Cut(d.s, ".")
	if strings.Trim(fraction, "0") != "" {
		return Value{}, sqlerr.New(sqlerr.InvalidText, "the value has a fraction, which type %s would lose", t)
	}
	n, err := strconv.ParseInt(whole, 10, 64)
	if err != nil {
		return Value{}, outOfRange(t)
	}
	return NewInt(n), nil
}

func parseFloat(t Type, text string) (Value, error) {
	if special, ok := parseNonFinite(text); ok {
		text = special
	} else if strings.ContainsAny(text, "xX_") {
		return Value{}, invalid(t.Kind)
	}
	bits := 64
	if t.Kind == Real {
		bits = 32
	}
	f, err := strconv.ParseFloat(text, bits)
	if f == 0 && err == nil {
		mantissa, _, _ := strings.Cut(strings.ToLower(text), "e")
		if strings.ContainsAny(mantissa, "123456789") {
			err = strconv.ErrRange
		}
	}
	switch {
	case errors.Is(err, strconv.ErrRange):
		return Value{}, outOfRange(t)
	case err != nil:
		return Value{}, invalid(t.Kind)
	}
	return Value{kind: t.Kind, n: int64(math.Float64bits(f))}, nil
}

// parseBytes reads base64 in either alphabet, or hex after \x. No text is valid in two of them with
// different meanings.
func parseBytes(text string) (Value, error) {
	var b []byte
	var err error
	switch digits, isHex := strings.CutPrefix(text, `\x`); {
	case isHex:
		b, err = hex.DecodeString(digits)
	case strings.ContainsAny(text, "-_"):
		b, err = base64.URLEncoding.DecodeString(text)
	default:
		b, err = base64.StdEncoding.DecodeString(text)
	}
	if err != nil {
		return Value{}, sqlerr.New(sqlerr.InvalidText, "the value is not base64, which type bytea is read from")
	}
	return FromString(Bytes, string(b)), nil
}

// AppendText writes the value as the sql command prints it. NULL is no text.
func AppendText(dst []byte, v Value) []byte {
	switch v.kind {
	case Bool:
		return strconv.AppendBool(dst, v.Bool())
	case Int:
		if v.s == "" { // or it is a named OID
			return strconv.AppendInt(dst, v.n, 10)
		}
	case Array, Record:
		return AppendComposite(dst, v, AppendText)
	case Real, Double:
		return appendFloat(dst, v)
	case Bytes:
		return base64.StdEncoding.AppendEncode(dst, []byte(v.s))
	case UUID:
		for i := range len(v.s) {
			if i == 4 || i == 6 || i == 8 || i == 10 {
				dst = append(dst, '-')
			}
			dst = append(dst, hexDigits[v.s[i]>>4], hexDigits[v.s[i]&15])
		}
		return dst
	case Date, Time, Timestamp, TimestampTZ:
		return appendTime(dst, v)
	case Interval:
		return appendInterval(dst, v)
	}
	return append(dst, v.s...)
}

func (v Value) String() string { return string(AppendText(nil, v)) }

// appendFloat writes the shortest digits that read back the same, with an
// exponent where PostgreSQL uses one.
func appendFloat(dst []byte, v Value) []byte {
	f := v.Float()
	bits := 64
	limit := 1e15
	if v.kind == Real {
		bits = 32
		limit = 1e6
	}
	switch size := math.Abs(f); {
	case math.IsInf(f, 1):
		return append(dst, "Infinity"...)
	case math.IsInf(f, -1):
		return append(dst, "-Infinity"...)
	case size != 0 && (float32(size) < 1e-4 && size < 1e-4 || size >= limit):
		return strconv.AppendFloat(dst, f, 'e', -1, bits)
	}
	return strconv.AppendFloat(dst, f, 'f', -1, bits)
}

// AppendJSON writes the value as `sql --format json` prints it.
func AppendJSON(dst []byte, v Value) []byte {
	switch v.kind {
	case Null, Absent, Unavailable:
		return append(dst, "null"...)
	case Text:
		return AppendQuoted(dst, v.s)
	case Bool, JSON:
		return AppendText(dst, v)
	case Int:
		if v.s != "" {
			return AppendQuoted(dst, v.s)
		}
		return AppendText(dst, v)
	case Array, Record:
		return AppendCompositeJSON(dst, v, AppendJSON)
	case Real, Double:
		if f := v.Float(); !math.IsInf(f, 0) && !math.IsNaN(f) {
			return AppendText(dst, v)
		}
	}
	return append(AppendText(append(dst, '"'), v), '"')
}

const hexDigits = "0123456789abcdef"

// AppendQuoted writes s, which must be valid UTF-8, as a JSON string.
func AppendQuoted(dst []byte, s string) []byte {
	dst = append(dst, '"')
	for i := range len(s) {
		switch c := s[i]; {
		case c == '"' || c == '\\':
			dst = append(dst, '\\', c)
		case c == '\n':
			dst = append(dst, '\\', 'n')
		case c == '\r':
			dst = append(dst, '\\', 'r')
		case c == '\t':
			dst = append(dst, '\\', 't')
		case c < ' ':
			dst = append(dst, '\\', 'u', '0', '0', hexDigits[c>>4], hexDigits[c&15])
		default:
			dst = append(dst, c)
		}
	}
	return append(dst, '"')
}
