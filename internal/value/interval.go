package value

import (
	"cmp"
	"encoding/binary"
	"math"
	"math/bits"
	"strconv"
)

// An Interval has months, days and microseconds, which stay apart because the first two have no
// fixed length. As in PostgreSQL, intervals compare by their length with a month as 30 days, so
// "1 mon", "30 days" and "720:00:00" are one key in three spellings.
const (
	daysPerMonth = 30
	// calendarBytes is the size of the months and the days, which a Value keeps in its string.
	calendarBytes = 8
)

// NewInterval returns an Interval.
func NewInterval(months, days int32, micros int64) Value {
	if months == 0 && days == 0 { // a span of time alone needs no allocation
		return Value{kind: Interval, n: micros, s: "\x00\x00\x00\x00\x00\x00\x00\x00"}
	}
	b := binary.BigEndian.AppendUint64(make([]byte, 0, calendarBytes), uint64(uint32(months))<<32|uint64(uint32(days)))
	return Value{kind: Interval, n: micros, s: View(b)}
}

// Interval returns an Interval's parts.
func (v Value) Interval() (months, days int32, micros int64) {
	packed := binary.BigEndian.Uint64([]byte(v.s))
	return int32(packed >> 32), int32(packed), v.n
}

// int128 is a two's complement integer.
type int128 struct {
	high int64
	low  uint64
}

// plusProduct returns n + a*b, for a b that is not negative.
func (n int128) plusProduct(a, b int64) int128 {
	high, low := bits.Mul64(uint64(a), uint64(b))
	if a < 0 { // the unsigned product took a for a + 2^64
		high -= uint64(b)
	}
	low, carry := bits.Add64(n.low, low, 0)
	return int128{n.high + int64(high+carry), low}
}

func (n int128) compare(other int128) int {
	return cmp.Or(cmp.Compare(n.high, other.high), cmp.Compare(n.low, other.low))
}

// narrow returns the nearest int64, and whether that is n.
func (n int128) narrow() (nearest int64, exact bool) {
	switch {
	case n.high == int64(n.low)>>63:
		return int64(n.low), true
	case n.high < 0:
		return math.MinInt64, false
	}
	return math.MaxInt64, false
}

// length is an Interval's length in microseconds.
func (v Value) length() int128 {
	months, days, micros := v.Interval()
	return int128{micros >> 63, uint64(micros)}.plusProduct(int64(months)*daysPerMonth+int64(days), MicrosPerDay)
}

// appendIntervalKey writes the length as an integer's key. That is the key of the Time with as many
// microseconds, so widening a time to an interval changes no key.
func appendIntervalKey(dst []byte, v Value) []byte {
	length := v.length()
	if n, exact := length.narrow(); exact {
		return appendIntKey(dst, n)
	}
	dst = append(dst, intKeyTag(length.high < 0, 16))
	dst = binary.BigEndian.AppendUint64(dst, uint64(length.high))
	return binary.BigEndian.AppendUint64(dst, length.low)
}

// appendInterval writes PostgreSQL's default style, such as "1 year 2 mons -3 days +04:05:06".
func appendInterval(dst []byte, v Value) []byte {
	months, days, micros := v.Interval()
	start := len(dst)
	afterNegative := false
	open := func(negative bool) {
		if len(dst) > start {
			dst = append(dst, ' ')
		}
		if negative {
			dst = append(dst, '-')
		} else if afterNegative {
			dst = append(dst, '+')
		}
		afterNegative = negative
	}
	for i, n := range [...]int64{int64(months / 12), int64(months % 12), int64(days)} {
		if n == 0 {
			continue
		}
		open(n < 0)
		dst = append(strconv.AppendInt(dst, max(n, -n), 10), [...]string{" year", " mon", " day"}[i]...)
		if n != 1 {
			dst = append(dst, 's')
		}
	}
	if micros != 0 || len(dst) == start {
		open(micros < 0)
		dst = appendClock(dst, uint64(max(micros, -micros)))
	}
	return dst
}

// AppendISOInterval writes an Interval in ISO 8601 with every field, as Debezium does:
// "P1Y2M-3DT4H5M6.78S".
func AppendISOInterval(dst []byte, v Value) []byte {
	months, days, micros := v.Interval()
	dst = append(dst, 'P')
	for i, n := range [...]int64{int64(months / 12), int64(months % 12), int64(days), micros / microsPerHour, micros / microsPerMinute % 60} {
		dst = strconv.AppendInt(dst, n, 10)
		dst = append(dst, [...]string{"Y", "M", "DT", "H", "M"}[i]...)
	}
	rest := micros % microsPerMinute
	if rest < 0 {
		dst = append(dst, '-')
		rest = -rest
	}
	dst = strconv.AppendInt(dst, rest/microsPerSecond, 10)
	dst = appendFraction(dst, uint64(rest%microsPerSecond))
	return append(dst, 'S')
}
