package expr

import (
	"math"
	"time"

	"github.com/ingestd/ingestd/internal/sqlerr"
	"github.com/ingestd/ingestd/internal/value"
)

// isInfinite is for dates and timestamps. An interval has no infinity.
func isInfinite(v value.Value) bool {
	return v.Kind() != value.Interval && (v.Int() == value.Infinity || v.Int() == -value.Infinity)
}

// newTime returns a finite date or timestamp, or an error if it is out of range or ok is false.
func newTime(k value.Kind, n int64, ok bool) (value.Value, error) {
	v := value.FromInt(k, n)
	if !ok || isInfinite(v) {
		return null, timeOverflow(k)
	}
	return v, value.CheckTime(v)
}

// atDay returns the timestamp some microseconds after the start of a day.
func atDay(k value.Kind, days, micros int64) (value.Value, error) {
	start, multiplied := multiplyInts(days, value.MicrosPerDay)
	n, added := addInts(start, micros)
	return newTime(k, n, multiplied && added)
}

func calendar(days int64) time.Time { return time.Unix(days*secondsPerDay, 0).UTC() }

// dayNumber counts days since 1970. Months and days past their ends carry over.
func dayNumber(y int, m time.Month, d int) int64 {
	return time.Date(y, m, d, 0, 0, 0, 0, time.UTC).Unix() / secondsPerDay
}

func daysIn(y int, m time.Month) int { return int(dayNumber(y, m+1, 1) - dayNumber(y, m, 1)) }

// shift adds s to a timestamp. A day that the new month lacks becomes its last.
func shift(v value.Value, s span) (value.Value, error) {
	if isInfinite(v) {
		return v, nil
	}
	days, micros := floorDiv(v.Int(), value.MicrosPerDay)
	if s.months != 0 {
		y, m, d := calendar(days).Date()
		m += time.Month(s.months)
		days = dayNumber(y, m, min(d, daysIn(y, m)))
	}
	moreDays, moreMicros := floorDiv(s.micros, value.MicrosPerDay)
	return atDay(v.Kind(), days+s.days+moreDays, micros+moreMicros)
}

func addInterval(v, by value.Value) (value.Value, error) { return shift(v, spanOf(by)) }

func subtractInterval(v, by value.Value) (value.Value, error) { return shift(v, spanOf(by).negated()) }

var errInfinite = sqlerr.New(sqlerr.DatetimeOverflow, "cannot compute with an infinite date or timestamp")

func subtractTimestamps(a, b value.Value) (value.Value, error) {
	if isInfinite(a) || isInfinite(b) {
		return null, errInfinite
	}
	n, ok := subtractInts(a.Int(), b.Int())
	return span{days: n / value.MicrosPerDay, micros: n % value.MicrosPerDay}.value(ok)
}

// age subtracts field by field, borrowing from the earlier time's month.
func age(zone *time.Location, a, b value.Value) (value.Value, error) {
	if isInfinite(a) || isInfinite(b) {
		return null, errInfinite
	}
	late, err := wallClock(zone, value.FromInt(a.Kind(), max(a.Int(), b.Int())))
	if err != nil {
		return null, err
	}
	early, err := wallClock(zone, value.FromInt(a.Kind(), min(a.Int(), b.Int())))
	if err != nil {
		return null, err
	}
	lateDay, lateClock := floorDiv(late.Int(), value.MicrosPerDay)
	earlyDay, earlyClock := floorDiv(early.Int(), value.MicrosPerDay)
	y1, m1, d1 := calendar(lateDay).Date()
	y0, m0, d0 := calendar(earlyDay).Date()
	s := span{int64(12*(y1-y0) + int(m1-m0)), int64(d1 - d0), lateClock - earlyClock}
	if s.micros < 0 {
		s.days--
		s.micros += value.MicrosPerDay
	}
	if s.days < 0 {
		s.months--
		s.days += int64(daysIn(y0, m0))
	}
	if a.Int() < b.Int() {
		s = s.negated()
	}
	return s.value(true)
}

func addDays(sign int64) func2 {
	return func(v, days value.Value) (value.Value, error) {
		if isInfinite(v) {
			return v, nil
		}
		return newTime(value.Date, v.Int()+sign*days.Int(), true)
	}
}

// addToTime adds or subtracts an interval to a time of day, wrapping at midnight.
func addToTime(sign int64) func2 {
	return func(v, by value.Value) (value.Value, error) {
		_, n := floorDiv(v.Int()+sign*(by.Int()%value.MicrosPerDay), value.MicrosPerDay)
		return value.FromInt(value.Time, n), nil
	}
}

func fromEpoch(v value.Value) (value.Value, error) {
	if f := v.Float(); math.IsInf(f, 0) {
		return value.FromInt(value.TimestampTZ, int64(math.Copysign(1, f))*value.Infinity), nil
	}
	// PostgreSQL rounds after moving to its own epoch, the year 2000.
	const epoch = 946_684_800
	n, ok := floatToInt(math.RoundToEven((v.Float() - epoch) * 1e6))
	n, added := addInts(n, epoch*microsPerSecond)
	return newTime(value.TimestampTZ, n, ok && added)
}

var errField = sqlerr.New(sqlerr.DatetimeOverflow, "a field of the date or time is out of range")

func makeDate(yearValue, monthValue, dayValue value.Value) (value.Value, error) {
	y := int(yearValue.Int())
	m := time.Month(monthValue.Int())
	d := int(dayValue.Int())
	if y < 0 {
		y++
	}
	if yearValue.Int() == 0 || m < 1 || m > 12 || d < 1 || d > daysIn(y, m) {
		return null, errField
	}
	return newTime(value.Date, dayNumber(y, m, d), true)
}

func makeTime(hours, minutes, seconds value.Value) (value.Value, error) {
	h := hours.Int()
	m := minutes.Int()
	s := seconds.Float()
	valid := h >= 0 && m >= 0 && m < 60 && s >= 0 && s <= 60 // false for NaN
	if !valid {
		return null, errField
	}
	return newTime(value.Time, h*microsPerHour+m*microsPerMinute+int64(math.RoundToEven(s*1e6)), true)
}

func makeTimestamp(_ *Env, args []value.Value) (value.Value, error) {
	date, err := makeDate(args[0], args[1], args[2])
	if err != nil {
		return null, err
	}
	clock, err := makeTime(args[3], args[4], args[5])
	if err != nil {
		return null, err
	}
	return atDay(value.Timestamp, date.Int(), clock.Int())
}

func dateBin(stride, v, origin value.Value) (value.Value, error) {
	s := spanOf(stride)
	days, multiplied := multiplyInts(s.days, value.MicrosPerDay)
	width, added := addInts(days, s.micros)
	distance, subtracted := subtractInts(v.Int(), origin.Int())
	switch {
	case isInfinite(v):
		return v, nil
	case isInfinite(origin):
		return null, errInfinite
	case s.months != 0:
		return null, sqlerr.New(sqlerr.NotSupported, "the stride of date_bin cannot have months or years")
	case !multiplied || !added || !subtracted:
		return null, timeOverflow(value.Interval)
	case width <= 0:
		return null, sqlerr.New(sqlerr.DatetimeOverflow, "the stride of date_bin must be greater than zero")
	}
	_, past := floorDiv(distance, width)
	n, ok := subtractInts(v.Int(), past)
	return newTime(v.Kind(), n, ok)
}

func timeOverloads() []overload {
	fromDate := func(f func2) func2 {
		return func(date, by value.Value) (value.Value, error) { return f(convertTime(date, value.Timestamp), by) }
	}
	sums := []overload{
		def2("+", tDate, tInt, tDate, addDays(1)),
		def2("+", tDate, tInterval, tTimestamp, fromDate(addInterval)),
		def2("+", tDate, tTime, tTimestamp, fromDate(func(v, clock value.Value) (value.Value, error) {
			return shift(v, span{micros: clock.Int()})
		})),
		def2("+", tTime, tInterval, tTime, addToTime(1)),
	}
	all := []overload{
		def2("-", tDate, tInt, tDate, addDays(-1)),
		def2("-", tDate, tInterval, tTimestamp, fromDate(subtractInterval)),
		def2("-", tDate, tDate, tInt, func(a, b value.Value) (value.Value, error) {
			if isInfinite(a) || isInfinite(b) {
				return null, errInfinite
			}
			return value.NewInt(a.Int() - b.Int()), nil
		}),
		def2("-", tTime, tInterval, tTime, addToTime(-1)),
		def2("-", tTime, tTime, tInterval, func(a, b value.Value) (value.Value, error) {
			return span{micros: a.Int() - b.Int()}.value(true)
		}),
		def1("to_timestamp", tDouble, tTimestampTZ, fromEpoch),
		def3("make_date", tInt, tInt, tInt, tDate, makeDate),
		def3("make_time", tInt, tInt, tDouble, tTime, makeTime),
		def2("date_trunc", tText, tInterval, tInterval, truncateInterval),
	}
	for _, o := range sums {
		all = append(all, o, o.swapped("+"))
	}
	for _, t := range []value.Type{tTimestamp, tTimestampTZ} {
		all = append(all, def2("-", t, t, tInterval, subtractTimestamps), def3("date_bin", tInterval, t, t, t, dateBin))
	}
	for _, t := range []value.Type{tDate, tTime, tTimestamp, tTimestampTZ, tInterval} {
		all = append(all, def1("isfinite", t, tBool, func(v value.Value) (value.Value, error) { return value.NewBool(!isInfinite(v)), nil }))
	}
	return all
}
