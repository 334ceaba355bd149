package catalog

import "github.com/ingestd/ingestd/internal/value"

// Encoding says how to read a value whose JSON does not tell.
type Encoding string

// The encodings.
const (
	Days    Encoding = "days"    // a number of days since 1970
	Seconds Encoding = "seconds" // a number of these units since 1970, since midnight for a time, or in an interval
	Millis  Encoding = "millis"
	Micros  Encoding = "micros"
	Nanos   Encoding = "nanos"
	UTC     Encoding = "utc"    // text that names no time zone is in UTC
	Base64  Encoding = "base64" // bytes; for a decimal, those of its unscaled number
	Hex     Encoding = "hex"
	// Unsigned reads a negative integer as the upper half of 64 unsigned bits.
	Unsigned Encoding = "unsigned"
)

// Encodings lists the encodings that a column of the type can have. That of an array applies to its elements.
func Encodings(t value.Type) []Encoding {
	switch t.Kind {
	case value.Array:
		return Encodings(t.Element())
	case value.Date:
		return []Encoding{Days}
	case value.Time, value.Timestamp, value.Interval:
		return []Encoding{Seconds, Millis, Micros, Nanos}
	case value.TimestampTZ:
		return []Encoding{Seconds, Millis, Micros, Nanos, UTC}
	case value.Bytes:
		return []Encoding{Base64, Hex}
	case value.Decimal:
		if t == value.UnsignedBigint {
			return []Encoding{Base64, Unsigned}
		}
		if t.Size > 0 { // the scale must be known
			return []Encoding{Base64}
		}
	}
	return nil
}
