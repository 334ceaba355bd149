package expr

import (
	"math"
	"strings"
	"time"

	"github.com/ingestd/ingestd/internal/sqlerr"
	"github.com/ingestd/ingestd/internal/value"
)

// unit is a unit of time or, after millennium, another field of a date.
type unit uint8

const (
	noUnit unit = iota
	microsecond
	millisecond
	second
	minute
	hour
	day
	week
	month
	quarter
	year
	decade
	century
	millennium
	epoch
	isoYear
	dayOfWeek
	isoDayOfWeek
	dayOfYear
	zoneOffset
	zoneHours
	zoneMinutes
)

var unitsByName = func() map[string]unit {
	byName := map[string]unit{}
	for u, names := range [...]string{
		microsecond: "microsecond microseconds us usec usecs", millisecond: "millisecond milliseconds ms msec msecs",
		second: "second seconds s sec secs", minute: "minute minutes m min mins", hour: "hour hours h hr hrs",
		day: "day days d", week: "week weeks w", month: "month months mon mons", quarter: "quarter qtr",
		year: "year years y yr yrs", decade: "decade decades", century: "century centuries", millennium: "millennium millennia",
		epoch: "epoch", isoYear: "isoyear", dayOfWeek: "dow", isoDayOfWeek: "isodow", dayOfYear: "doy",
		zoneOffset: "timezone", zoneHours: "timezone_hour", zoneMinutes: "timezone_minute",
	} {
		for name := range strings.FieldsSeq(names) {
			byName[name] = unit(u)
		}
	}
	return byName
}()

var unitSizes = [zoneMinutes + 1]span{
	microsecond: {micros: 1}, millisecond: {micros: 1000}, second: {micros: microsPerSecond},
	minute: {micros: microsPerMinute}, hour: {micros: microsPerHour}, day: {days: 1}, week: {days: 7},
	month: {months: 1}, quarter: {months: 3}, year: {months: 12}, decade: {months: 120},
	century: {months: 1200}, millennium: {months: 12000},
}

// size is zero for a field that is not a unit.
func (u unit) size() span { return unitSizes[u] }

// unitNamed parses the name of a unit. Units after last are rejected.
func unitNamed(name value.Value, last unit) (unit, error) {
	if u := unitsByName[strings.ToLower(name.Str())]; u != noUnit && u <= last {
		return u, nil
	}
	return noUnit, sqlerr.New(sqlerr.InvalidParameter, "unit of time not recognized: use one such as year, month, day, hour or second")
}

func unitUnsupported(k value.Kind) error {
	return sqlerr.New(sqlerr.NotSupported, "that unit of time is not supported for type %s", k)
}

func isoWeekday(t time.Time) int64 { return int64(t.Weekday()+6)%7 + 1 }

func truncateTimestamp(name, v value.Value) (value.Value, error) {
	if isInfinite(v) {
		return v, nil
	}
	u, err := unitNamed(name, millennium)
	if err != nil {
		return null, err
	}
	days, clock := floorDiv(v.Int(), value.MicrosPerDay)
	switch size := u.size(); {
	case u < day:
		return atDay(v.Kind(), days, clock-clock%size.micros)
	case u == week:
		days -= isoWeekday(calendar(days)) - 1
	case u > week:
		y, m, _ := calendar(days).Date()
		months := int64(y)*12 + int64(m-1)
		// Centuries and millennia start with their year 1, decades with their year 0.
		_, past := floorDiv(months-12*oneIf(u >= century), size.months)
		days = dayNumber(0, time.Month(months-past+1), 1)
	}
	return atDay(v.Kind(), days, 0)
}

func truncateInterval(name, v value.Value) (value.Value, error) {
	u, err := unitNamed(name, millennium)
	s := spanOf(v)
	switch size := u.size(); {
	case err != nil:
		return null, err
	case u < day:
		s.micros -= s.micros % size.micros
	case u == day:
		s.micros = 0
	case u == week:
		return null, unitUnsupported(value.Interval)
	default:
		s = span{months: s.months - s.months%size.months}
	}
	return s.value(true)
}

// field is the number whole + part / 10^scale. An infinite one is only a sign.
type field struct {
	whole, part    int64
	scale          int
	null, infinite bool
}

func extractDecimal(zone *time.Location, name, v value.Value) (value.Value, error) {
	f, err := extract(zone, name, v)
	switch {
	case err != nil || f.null:
		return null, err
	case f.infinite:
		return toDecimal(value.NewDouble(math.Inf(int(f.whole))))
	}
	var whole, part decimal
	whole.digits.SetInt64(f.whole)
	part.digits.SetInt64(f.part)
	part.scale = f.scale
	return whole.add(&part).value()
}

func extractDouble(zone *time.Location, name, v value.Value) (value.Value, error) {
	if v.Kind() == value.Date {
		v = convertTime(v, value.Timestamp)
	}
	f, err := extract(zone, name, v)
	switch {
	case err != nil || f.null:
		return null, err
	case f.infinite:
		return value.NewDouble(math.Inf(int(f.whole))), nil
	}
	return value.NewDouble(float64(f.whole) + float64(f.part)/math.Pow10(f.scale)), nil
}

func extract(zone *time.Location, name, v value.Value) (field, error) {
	u, err := unitNamed(name, zoneMinutes)
	switch k := v.Kind(); {
	case err != nil:
		return field{}, err
	case k == value.Date && (u < day || u >= zoneOffset), k == value.Time && u >= day && u != epoch,
		k == value.Interval && (u == week || u > epoch), k != value.TimestampTZ && u >= zoneOffset && !isInfinite(v):
		return field{}, unitUnsupported(k)
	case isInfinite(v):
		// Fields that grow monotonically are infinite too. Cyclic ones are NULL.
		return field{whole: v.Int() / value.Infinity, infinite: true, null: u < year || u > isoYear}, nil
	case k == value.Interval:
		return intervalField(u, spanOf(v)), nil
	case k == value.Date && u == epoch:
		return field{whole: v.Int() * secondsPerDay}, nil
	case k == value.Date:
		return field{whole: dateField(u, calendar(v.Int()))}, nil
	case u == epoch:
		return field{part: v.Int(), scale: 6}, nil
	case k == value.Time:
		return clockField(u, v.Int()), nil
	}
	local, err := wallClock(zone, v)
	if err != nil {
		return field{}, err
	}
	if offset := (local.Int() - v.Int()) / microsPerSecond; u >= zoneOffset {
		return field{whole: [...]int64{offset, offset / 3600, offset / 60 % 60}[u-zoneOffset]}, nil
	}
	days, clock := floorDiv(local.Int(), value.MicrosPerDay)
	if u < day {
		return clockField(u, clock), nil
	}
	return field{whole: dateField(u, calendar(days))}, nil
}

func clockField(u unit, micros int64) field {
	switch u {
	case hour:
		return field{whole: micros / microsPerHour}
	case minute:
		return field{whole: micros % microsPerHour / microsPerMinute}
	}
	return field{part: micros % microsPerMinute, scale: 3 * int(u-microsecond)}
}

func intervalField(u unit, s span) field {
	switch {
	case u < day:
		return clockField(u, s.micros)
	case u == day:
		return field{whole: s.days}
	case u == month:
		return field{whole: s.months % 12}
	case u == quarter:
		return field{whole: s.months%12/3 + 1}
	case u == epoch:
		const secondsPerYear = 365.25 * secondsPerDay
		return field{
			whole: s.months/12*secondsPerYear + (s.months%12*daysPerMonth+s.days)*secondsPerDay,
			part:  s.micros,
			scale: 6,
		}
	}
	return field{whole: s.months / u.size().months}
}

// ordinal numbers a year's period from 1 upward and from -1 downward, with no zero.
func ordinal(y int, period int64) int64 {
	n, _ := floorDiv(int64(y)-1, period)
	return n + oneIf(n >= 0)
}

func dateField(u unit, t time.Time) int64 {
	weekYear, weekNumber := t.ISOWeek()
	switch u {
	case day:
		return int64(t.Day())
	case week:
		return int64(weekNumber)
	case month:
		return int64(t.Month())
	case quarter:
		return int64(t.Month()+2) / 3
	case decade:
		n, _ := floorDiv(int64(t.Year()), 10)
		return n
	case year, century, millennium:
		return ordinal(t.Year(), u.size().months/12)
	case isoYear:
		return ordinal(weekYear, 1)
	case dayOfWeek:
		return int64(t.Weekday())
	case isoDayOfWeek:
		return isoWeekday(t)
	}
	return int64(t.YearDay())
}
