package expr

import (
	"fmt"
	"time"

	"github.com/ingestd/ingestd/internal/value"
)

// offsetAt returns how many seconds a zone is ahead of UTC at an instant in seconds.
func offsetAt(zone *time.Location, seconds int64) int64 {
	_, offset := time.Unix(seconds, 0).In(zone).Zone()
	return int64(offset)
}

// wallClock returns the Timestamp that a zone's clocks show at a TimestampTZ. A nil zone is UTC.
func wallClock(zone *time.Location, v value.Value) (value.Value, error) {
	if zone == nil || isInfinite(v) {
		return value.FromInt(value.Timestamp, v.Int()), nil
	}
	seconds, _ := floorDiv(v.Int(), microsPerSecond)
	n, ok := addInts(v.Int(), offsetAt(zone, seconds)*microsPerSecond)
	return newTime(value.Timestamp, n, ok)
}

// instant is the reverse of wallClock. A time that a change of clocks repeats gets the offset after
// the change, and one that it skips the offset before.
func instant(zone *time.Location, v value.Value) (value.Value, error) {
	if zone == nil || isInfinite(v) {
		return value.FromInt(value.TimestampTZ, v.Int()), nil
	}
	seconds, _ := floorDiv(v.Int(), microsPerSecond)
	offset := offsetAt(zone, seconds+secondsPerDay)
	if offsetAt(zone, seconds-offset) != offset {
		offset = offsetAt(zone, seconds-secondsPerDay)
	}
	n, ok := addInts(v.Int(), -offset*microsPerSecond)
	return newTime(value.TimestampTZ, n, ok)
}

// appendOffset writes seconds ahead of UTC as +01, +05:30 or -00:25:21. withMinutes writes even those that are zero.
func appendOffset(dst []byte, offset int64, withMinutes bool) []byte {
	sign := '+'
	if offset < 0 {
		sign, offset = '-', -offset
	}
	dst = fmt.Appendf(dst, "%c%02d", sign, offset/3600)
	if withMinutes || offset%3600 != 0 {
		dst = fmt.Appendf(dst, ":%02d", offset/60%60)
	}
	if offset%60 != 0 {
		dst = fmt.Appendf(dst, ":%02d", offset%60)
	}
	return dst
}

// mentionsInstant reports whether the text of a type's values can depend on the time zone.
func mentionsInstant(t value.Type) bool {
	return t.Kind == value.TimestampTZ || t.Elem == value.TimestampTZ || t.Kind == value.Record || t.Elem == value.Record
}

// zoneTraits returns the traits of a function that turns its arguments into text.
func zoneTraits(args []*Expr) traits {
	for _, a := range args {
		if mentionsInstant(a.Type) {
			return stable
		}
	}
	return 0
}

// Loosen returns a bound on a column of dates or times that admits every value whose cast, to the type of bound, is within that.
// sign is 1 for an upper bound and -1 for a lower one. The result is inclusive.
func Loosen(bound *Expr, column value.Type, sign int64) *Expr {
	// maxShift is more than any change of clocks, which is what keeps a cast from preserving order.
	const maxShift = 25 * microsPerHour
	eval := func(env *Env, args []*Expr) (value.Value, error) {
		v, err := args[0].eval(env)
		if err != nil || v.IsNull() {
			return null, err
		}
		if v.Kind() == value.TimestampTZ && env.Zone != nil && !isInfinite(v) {
			seconds, _ := floorDiv(v.Int(), microsPerSecond)
			offset := offsetAt(env.Zone, seconds)
			for _, shift := range []int64{-maxShift, maxShift} {
				if other := offsetAt(env.Zone, seconds+shift/microsPerSecond); (other-offset)*sign > 0 {
					offset = other
				}
			}
			v = value.FromInt(value.Timestamp, v.Int()+offset*microsPerSecond)
		}
		return convertTime(v, column.Kind), nil
	}
	return (&definition{op: "loosen", result: column, number: int(sign), traits: stable, strict: true, build: withArgs(eval)}).apply(bound)
}

// InUTC returns e as it is in UTC, whatever the session's time zone.
func InUTC(e *Expr) *Expr {
	if !e.Stable() && !e.Volatile() {
		return e
	}
	return lenient("utc", e.Type, func(env *Env, args []*Expr) (value.Value, error) {
		defer func(zone *time.Location) { env.Zone = zone }(env.Zone)
		env.Zone = nil
		return args[0].eval(env)
	}, e)
}
