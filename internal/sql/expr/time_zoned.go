package expr

import (
	"strings"
	"time"

	"github.com/ingestd/ingestd/internal/value"
)

// The functions of a timestamptz work on the wall clock of the session's time zone, which is nil for UTC.

type zonedFunc2 = func(zone *time.Location, a, b value.Value) (value.Value, error)

// defZoned is def2 for a function that depends on the time zone.
func defZoned(names string, a, b, result value.Type, f zonedFunc2) overload {
	build := func(args []*Expr) evalFunc {
		first, second := args[0].eval, args[1].eval
		return func(env *Env) (value.Value, error) {
			x, err := first(env)
			if err != nil {
				return null, err
			}
			y, err := second(env)
			if err != nil || x.IsNull() || y.IsNull() {
				return null, err
			}
			if err := env.charge(x.Size() + y.Size()); err != nil {
				return null, err
			}
			return f(env.Zone, x, y)
		}
	}
	return overload{names: names, params: []value.Type{a, b}, result: result, build: build}.inZone()
}

// defOfTime is defZoned if t is timestamptz. No zone affects the other types.
func defOfTime(t value.Type, names string, a, b, result value.Type, f zonedFunc2) overload {
	if t == tTimestampTZ {
		return defZoned(names, a, b, result, f)
	}
	return def2(names, a, b, result, func(x, y value.Value) (value.Value, error) { return f(nil, x, y) })
}

// shiftIn moves the wall clock by the months and then by the days, and the instant by the rest.
func shiftIn(zone *time.Location, v value.Value, s span) (_ value.Value, err error) {
	if zone == nil {
		return shift(v, s)
	}
	for _, step := range []span{{months: s.months}, {days: s.days}} {
		if step == (span{}) {
			continue
		}
		if v, err = wallClock(zone, v); err == nil {
			v, err = shift(v, step)
		}
		if err == nil {
			v, err = instant(zone, v)
		}
		if err != nil {
			return null, err
		}
	}
	return shift(v, span{micros: s.micros})
}

// truncateIn keeps the offset from UTC for a unit below a day, so that the two hours that a change of clocks names alike stay apart.
func truncateIn(zone *time.Location, name, v value.Value) (value.Value, error) {
	if zone == nil || isInfinite(v) {
		return truncateTimestamp(name, v)
	}
	clock, err := wallClock(zone, v)
	if err != nil {
		return null, err
	}
	start, err := truncateTimestamp(name, clock)
	if err != nil {
		return null, err
	}
	if u, _ := unitNamed(name, millennium); u >= day {
		return instant(zone, start)
	}
	return newTime(value.TimestampTZ, v.Int()-(clock.Int()-start.Int()), true)
}

func truncateInNamed(name, v, zoneName value.Value) (value.Value, error) {
	if isInfinite(v) {
		return v, nil
	}
	zone, err := zoneNamed(zoneName.Str())
	if err != nil {
		return null, err
	}
	return truncateIn(zone, name, v)
}

// atTimeZone turns an instant into a zone's wall clock, or the reverse.
func atTimeZone(to value.Kind) func2 {
	return func(name, v value.Value) (value.Value, error) {
		if isInfinite(v) {
			return value.FromInt(to, v.Int()), nil
		}
		zone, err := zoneOf(name)
		if err != nil {
			return null, err
		}
		if to == value.TimestampTZ {
			return instant(zone, v)
		}
		return wallClock(zone, v)
	}
}

// makeInstant is make_timestamptz, whose seventh argument may name a zone.
func makeInstant(env *Env, args []value.Value) (value.Value, error) {
	clock, err := makeTimestamp(env, args)
	if err != nil {
		return null, err
	}
	if len(args) < 7 {
		return instant(env.Zone, clock)
	}
	name := args[6].Str()
	if name == "" || name[0] >= '0' && name[0] <= '9' {
		return null, errZone
	}
	zone, err := zoneNamed(name)
	if err != nil {
		return null, err
	}
	if strings.ContainsAny(name[:1], "+-") { // here alone, a bare offset is ahead of UTC
		zone = time.FixedZone("", -int(offsetAt(zone, 0)))
	}
	return instant(zone, clock)
}

// ageToday is age from the start of the current day.
func ageToday(t value.Type) overload {
	o := defMetered("age", []value.Type{t}, tInterval, func(env *Env, args meteredArgs) (value.Value, error) {
		today, err := truncateIn(env.Zone, value.NewText("day"), value.FromInt(value.TimestampTZ, env.Now))
		zone := env.Zone
		if err == nil && t == tTimestamp {
			today, err = wallClock(zone, today)
			zone = nil
		}
		if err != nil {
			return null, err
		}
		return age(zone, today, args[0])
	})
	o.traits = momentary
	return o
}

func zonedOverloads() []overload {
	fields := []value.Type{tInt, tInt, tInt, tInt, tInt, tDouble}
	all := []overload{
		def3("date_trunc", tText, tTimestampTZ, tText, tTimestampTZ, truncateInNamed),
		defN("make_timestamp", fields, tTimestamp, makeTimestamp),
		defN("make_timestamptz", fields, tTimestampTZ, makeInstant).inZone(),
		defN("make_timestamptz", append(fields, tText), tTimestampTZ, makeInstant),
		defZoned("to_timestamp", tText, tText, tTimestampTZ, parseTimestamp),
		def2("to_date", tText, tText, tDate, parseDate),
		def2("to_char", tInterval, tText, tText, formatInterval),
	}
	for _, zone := range []value.Type{tText, tInterval} {
		all = append(all,
			def2("timezone", zone, tTimestampTZ, tTimestamp, atTimeZone(value.Timestamp)),
			def2("timezone", zone, tTimestamp, tTimestampTZ, atTimeZone(value.TimestampTZ)))
	}
	for _, t := range []value.Type{tTimestamp, tTimestampTZ} {
		plus := defOfTime(t, "+", t, tInterval, t, func(zone *time.Location, v, by value.Value) (value.Value, error) {
			return shiftIn(zone, v, spanOf(by))
		})
		all = append(all, plus, plus.swapped("+"),
			defOfTime(t, "-", t, tInterval, t, func(zone *time.Location, v, by value.Value) (value.Value, error) {
				return shiftIn(zone, v, spanOf(by).negated())
			}),
			defOfTime(t, "age", t, t, tInterval, age), ageToday(t),
			defOfTime(t, "date_trunc", tText, t, t, truncateIn),
			defOfTime(t, "to_char", t, tText, tText, formatTimestamp))
	}
	for _, t := range []value.Type{tDate, tTime, tTimestamp, tTimestampTZ, tInterval} {
		all = append(all, defOfTime(t, "extract", tText, t, tDecimal, extractDecimal), defOfTime(t, "date_part", tText, t, tDouble, extractDouble))
	}
	return all
}
