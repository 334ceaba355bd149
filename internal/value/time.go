package value

import (
	"strconv"
	"time"

	"github.com/ingestd/ingestd/internal/sqlerr"
)

// MicrosPerDay is the length of a day.
const MicrosPerDay = 24 * microsPerHour

const (
	microsPerSecond = 1_000_000
	microsPerMinute = 60 * microsPerSecond
	microsPerHour   = 60 * microsPerMinute
)

// Dates run from PostgreSQL's first, in 4714 BC, to the last year whose
// microseconds since 1970 fit 64 bits, 294246.
const (
	firstDay = -2440588
	lastDay  = 106751981
)

// CheckTime returns an error if a Date, Time, Timestamp or TimestampTZ is out of range.
func CheckTime(v Value) error {
	var ok bool
	switch {
	case v.kind == Time:
		ok = v.n >= 0 && v.n <= MicrosPerDay
	case v.n == Infinity || v.n == -Infinity:
		ok = true
	case v.kind == Date:
		ok = v.n >= firstDay && v.n <= lastDay
	default:
		ok = v.n >= firstDay*MicrosPerDay && v.n < (lastDay+1)*MicrosPerDay
	}
	if !ok {
		return timeOverflow(v.kind)
	}
	return nil
}

func timeOverflow(k Kind) error {
	return sqlerr.New(sqlerr.DatetimeOverflow, "value out of range for type %s", k)
}

func floorDiv(n, d int64) (quotient, rest int64) {
	quotient, rest = n/d, n%d
	if rest < 0 {
		return quotient - 1, rest + d
	}
	return quotient, rest
}

func appendTime(dst []byte, v Value) []byte {
	switch {
	case v.kind == Time:
		return appendClock(dst, uint64(v.n))
	case v.n == Infinity:
		return append(dst, "infinity"...)
	case v.n == -Infinity:
		return append(dst, "-infinity"...)
	}
	days := v.n
	micros := int64(0)
	if v.kind != Date {
		days, micros = floorDiv(v.n, MicrosPerDay)
	}
	year, month, day := time.Unix(days*86400, 0).UTC().Date()
	dst = appendPadded(dst, uint64(max(year, 1-year)), 4)
	dst = appendPadded(append(dst, '-'), uint64(month), 2)
	dst = appendPadded(append(dst, '-'), uint64(day), 2)
	if v.kind != Date {
		dst = appendClock(append(dst, 'T'), uint64(micros))
	}
	if v.kind == TimestampTZ {
		dst = append(dst, 'Z')
	}
	if year < 1 {
		dst = append(dst, " BC"...)
	}
	return dst
}

func appendClock(dst []byte, micros uint64) []byte {
	seconds := micros / 1e6
	dst = appendPadded(dst, seconds/3600, 2)
	dst = appendPadded(append(dst, ':'), seconds/60%60, 2)
	dst = appendPadded(append(dst, ':'), seconds%60, 2)
	return appendFraction(dst, micros%1e6)
}

// appendFraction writes the microseconds of a second after a point, without trailing zeros.
func appendFraction(dst []byte, micros uint64) []byte {
	if micros == 0 {
		return dst
	}
	dst = appendPadded(append(dst, '.'), micros, 6)
	for dst[len(dst)-1] == '0' {
		dst = dst[:len(dst)-1]
	}
	return dst
}

func appendPadded(dst []byte, n uint64, width int) []byte {
	bound := uint64(10)
	for range width - 1 {
		if n < bound {
			dst = append(dst, '0')
		}
		bound *= 10
	}
	return strconv.AppendUint(dst, n, 10)
}
