package expr

import (
	"encoding/hex"
	"errors"
	"strconv"
	"strings"

	"github.com/ingestd/ingestd/internal/sqlerr"
	"github.com/ingestd/ingestd/internal/value"
)

// ToText gives PostgreSQL's text of a value, which for times and bytes is not
// the one that the sql command prints.
func ToText(v value.Value) string {
	switch v.Kind() {
	case value.Text, value.Decimal, value.JSON:
		return v.Str()
	case value.Bytes:
		return `\x` + hex.EncodeToString([]byte(v.Str()))
	case value.Timestamp, value.TimestampTZ:
		return strings.Replace(strings.Replace(v.String(), "T", " ", 1), "Z", "+00", 1)
	}
	return v.String()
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
		return value.ParseTime(t.Kind, s)
	case value.Interval:
		return value.ParseInterval(s)
	}
	return value.Parse(t, s)
}

func invalidText(t value.Type) error {
	return sqlerr.New(sqlerr.InvalidText, "invalid input syntax for type %s", t)
}
