package expr

import (
	"bytes"
	"encoding/hex"
	"errors"
	"strconv"
	"strings"
	"time"

	"github.com/ingestd/ingestd/internal/sqlerr"
	"github.com/ingestd/ingestd/internal/value"
)

// ToText is TextIn for UTC.
func ToText(v value.Value) string { return TextIn(nil, v) }

// TextIn gives what a cast to text does in a time zone, which for times and bytes is not what the sql command prints.
func TextIn(zone *time.Location, v value.Value) string {
	switch v.Kind() {
	case value.Text, value.Decimal, value.JSON:
		return v.Str()
	case value.Bool:
		return v.String()
	}
	return string(AppendOutput(nil, v, zone))
}

// AppendOutput writes a value that is not NULL as PostgreSQL sends it in text format.
func AppendOutput(dst []byte, v value.Value, zone *time.Location) []byte {
	switch v.Kind() {
	case value.Bool:
		return append(dst, "ft"[v.Int()])
	case value.Bytes:
		return hex.AppendEncode(append(dst, `\x`...), []byte(v.Str()))
	case value.Timestamp, value.TimestampTZ:
		return appendTimestamp(dst, v, zone, false)
	case value.Array, value.Record:
		return value.AppendComposite(dst, v, func(dst []byte, element value.Value) []byte { return AppendOutput(dst, element, zone) })
	}
	return value.AppendText(dst, v)
}

// appendTimestamp writes PostgreSQL's ISO style or, for json, that of XML Schema.
func appendTimestamp(dst []byte, v value.Value, zone *time.Location, inJSON bool) []byte {
	if isInfinite(v) {
		return value.AppendText(dst, v)
	}
	var offset int64
	if zone != nil && v.Kind() == value.TimestampTZ {
		seconds, _ := floorDiv(v.Int(), microsPerSecond)
		offset = offsetAt(zone, seconds)
	}
	start := len(dst)
	dst, isBC := bytes.CutSuffix(value.AppendText(dst, value.FromInt(value.Timestamp, v.Int()+offset*microsPerSecond)), []byte(" BC"))
	if !inJSON {
		dst[start+bytes.IndexByte(dst[start:], 'T')] = ' '
	}
	if v.Kind() == value.TimestampTZ {
		dst = appendOffset(dst, offset, inJSON)
	}
	if isBC {
		dst = append(dst, " BC"...)
	}
	return dst
}

// FromTextIn is FromText in a time zone, which is that of a timestamptz whose text names none.
func FromTextIn(zone *time.Location, t value.Type, s string) (value.Value, error) {
	if t.Kind == value.Array {
		return value.ParseArray(t, s, func(t value.Type, s string) (value.Value, error) { return FromTextIn(zone, t, s) })
	}
	v, err := FromText(t, s)
	if err != nil || zone == nil || t.Kind != value.TimestampTZ || !value.LacksZone(s) {
		return v, err
	}
	return instant(zone, v)
}

// FromText reads a value as PostgreSQL does, where that differs from how an
// event's field is read. It leaves t's bounds to the caller.
func FromText(t value.Type, s string) (value.Value, error) {
	switch t.Kind {
	case value.Int:
		n, err := strconv.ParseInt(strings.TrimSpace(s), 10, 64)
		if errors.Is(err, strconv.ErrRange) {
			return null, outOfRange(t)
		} else if err != nil {
			return null, invalidText(t)
		}
		return value.NewInt(n), nil
	case value.Bool:
		word := strings.ToLower(strings.TrimSpace(s))
		for _, full := range []string{"true", "false", "yes", "no", "on", "off"} {
			if word != "" && word != "o" && strings.HasPrefix(full, word) {
				s = full
			}
		}
	case value.Bytes:
		if digits, ok := strings.CutPrefix(s, `\x`); ok {
			return decodeHex(digits)
		}
		return decodeEscaped(s)
	case value.Date, value.Time, value.Timestamp, value.TimestampTZ:
		if t != tTime && strings.EqualFold(strings.TrimSpace(s), "epoch") {
			return value.FromInt(t.Kind, 0), nil
		}
		v, err := value.ParseTime(t.Kind, s)
		if err != nil && t.Kind == value.TimestampTZ {
			if v, named, err := parseWithZoneName(s); named {
				return v, err
			}
		}
		return v, err
	case value.Interval:
		return value.ParseInterval(s)
	case value.Array:
		return FromTextIn(nil, t, s)
	case value.Record:
		return null, sqlerr.New(sqlerr.NotSupported, "a record cannot be read from text")
	}
	return value.Parse(t, s)
}

func invalidText(t value.Type) error {
	return sqlerr.New(sqlerr.InvalidText, "invalid input syntax for type %s", t)
}
