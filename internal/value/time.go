package value

import (
	"strconv"
	"time"

	"github.com/ingestd/ingestd/internal/sqlerr"
)

// MicrosPerDay is the length of a day.
const MicrosPerDay = 86400 * 1000 * 1000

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
	if fraction := micros % 1e6; fraction != 0 {
		dst = appendPadded(append(dst, '.'), fraction, 6)
		for dst[len(dst)-1] == '0' {
			dst = dst[:len(dst)-1]
		}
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
