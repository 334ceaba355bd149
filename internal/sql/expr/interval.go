package expr

import (
	"math"
	"slices"

	"github.com/ingestd/ingestd/internal/sqlerr"
	"github.com/ingestd/ingestd/internal/value"
)

const (
	microsPerSecond = 1_000_000
	microsPerMinute = 60 * microsPerSecond
	microsPerHour   = 60 * microsPerMinute
	secondsPerDay   = 86400
	daysPerMonth    = 30
)

// span is an interval taken apart. Its parts stay apart because months and
// days have no fixed length.
type span struct{ months, days, micros int64 }

func spanOf(v value.Value) span {
	months, days, micros := v.Interval()
	return span{int64(months), int64(days), micros}
}

func timeOverflow(k value.Kind) error {
	return sqlerr.New(sqlerr.DatetimeOverflow, "value out of range for type %s", k)
}

// value returns s, or an error if s is too large or ok is false.
func (s span) value(ok bool) (value.Value, error) {
	if !ok || !tInt.HoldsInt(s.months) || !tInt.HoldsInt(s.days) {
		return null, timeOverflow(value.Interval)
	}
	return value.NewInterval(int32(s.months), int32(s.days), s.micros), nil
}

func (s span) negated() span { return span{-s.months, -s.days, -s.micros} }

func addIntervals(a, b value.Value) (value.Value, error) {
	x, y := spanOf(a), spanOf(b)
	micros, ok := addInts(x.micros, y.micros)
	return span{x.months + y.months, x.days + y.days, micros}.value(ok)
}

func subtractIntervals(a, b value.Value) (value.Value, error) {
	x, y := spanOf(a), spanOf(b)
	micros, ok := subtractInts(x.micros, y.micros)
	return span{x.months - y.months, x.days - y.days, micros}.value(ok)
}

// scaleInterval scales each part, and hands fractions down to the next smaller one.
func scaleInterval(v value.Value, scale func(float64) float64) (value.Value, error) {
	toMicro := func(f float64) float64 { return math.RoundToEven(f*1e6) / 1e6 }
	s := spanOf(v)
	months, monthFraction := math.Modf(scale(float64(s.months)))
	days, dayFraction := math.Modf(scale(float64(s.days)))
	moreDays, moreFraction := math.Modf(toMicro(monthFraction * daysPerMonth))
	seconds := toMicro((dayFraction + moreFraction) * secondsPerDay)
	carried := math.Trunc(seconds / secondsPerDay)
	seconds -= carried * secondsPerDay
	micros, ok := floatToInt(math.RoundToEven(float64(scale(float64(s.micros))) + float64(seconds*1e6)))
	ok = ok && math.Abs(months) < 1<<32 && math.Abs(days) < 1<<32
	return span{int64(months), int64(days + moreDays + carried), micros}.value(ok)
}

func divideInterval(v, by value.Value) (value.Value, error) {
	if by.Float() == 0 {
		return null, errDivisionByZero
	}
	return scaleInterval(v, func(f float64) float64 { return f / by.Float() })
}

// makeInterval takes years, months, weeks, days, hours, minutes and seconds.
func makeInterval(_ *Env, args []value.Value) (value.Value, error) {
	seconds, converted := floatToInt(math.RoundToEven(args[6].Float() * microsPerSecond))
	micros, added := addInts(args[4].Int()*microsPerHour+args[5].Int()*microsPerMinute, seconds)
	return span{args[0].Int()*12 + args[1].Int(), args[2].Int()*7 + args[3].Int(), micros}.value(converted && added)
}

// carry moves whole multiples of size from a smaller part into a larger one, and gives both the same sign.
func carry(larger, smaller, size int64) (int64, int64) {
	larger, smaller = larger+smaller/size, smaller%size
	switch {
	case larger > 0 && smaller < 0:
		return larger - 1, smaller + size
	case larger < 0 && smaller > 0:
		return larger + 1, smaller - size
	}
	return larger, smaller
}

func justifyHours(v value.Value) (value.Value, error) {
	s := spanOf(v)
	s.days, s.micros = carry(s.days, s.micros, value.MicrosPerDay)
	return s.value(true)
}

func justifyDays(v value.Value) (value.Value, error) {
	s := spanOf(v)
	s.months, s.days = carry(s.months, s.days, daysPerMonth)
	return s.value(true)
}

func justifyInterval(v value.Value) (value.Value, error) {
	s := spanOf(v)
	days, micros := carry(s.months*daysPerMonth+s.days, s.micros, value.MicrosPerDay)
	return span{days / daysPerMonth, days % daysPerMonth, micros}.value(true)
}

func intervalOverloads() []overload {
	times := def2("*", tInterval, tDouble, tInterval, func(v, by value.Value) (value.Value, error) {
		return scaleInterval(v, func(f float64) float64 { return f * by.Float() })
	})
	all := []overload{
		def1("justify_hours", tInterval, tInterval, justifyHours),
		def1("justify_days", tInterval, tInterval, justifyDays),
		def1("justify_interval", tInterval, tInterval, justifyInterval),
		def2("+", tInterval, tInterval, tInterval, addIntervals),
		def2("-", tInterval, tInterval, tInterval, subtractIntervals),
		def1("-", tInterval, tInterval, func(v value.Value) (value.Value, error) {
			return spanOf(v).negated().value(v.Int() != math.MinInt64)
		}),
		times, times.swapped("*"),
		def2("/", tInterval, tDouble, tInterval, divideInterval),
	}
	maker := defN("make_interval", []value.Type{tInt, tInt, tInt, tInt, tInt, tInt, tDouble}, tInterval, makeInterval)
	all = append(all, maker)
	for _, p := range slices.Backward(namedParameters["make_interval"]) {
		maker = maker.withDefault(p.fallback.val)
		all = append(all, maker)
	}
	return all
}
