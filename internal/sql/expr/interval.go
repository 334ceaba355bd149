package expr

import (
	"math"
	"strconv"
	"strings"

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

func intervalOverloads() []overload {
	times := def2("*", tInterval, tDouble, tInterval, func(v, by value.Value) (value.Value, error) {
		return scaleInterval(v, func(f float64) float64 { return f * by.Float() })
	})
	return []overload{
		def2("+", tInterval, tInterval, tInterval, addIntervals),
		def2("-", tInterval, tInterval, tInterval, subtractIntervals),
		def1("-", tInterval, tInterval, func(v value.Value) (value.Value, error) {
			return spanOf(v).negated().value(v.Int() != math.MinInt64)
		}),
		times, times.swapped("*"),
		def2("/", tInterval, tDouble, tInterval, divideInterval),
	}
}

var errIntervalSyntax = sqlerr.New(sqlerr.InvalidDatetime, "invalid input syntax for type interval")

// intervalReader sums up the quantities in an interval's text.
type intervalReader struct {
	span
	seen          uint32 // a bit for each unit, since none may come twice
	bad, overflow bool
}

// parseInterval reads PostgreSQL's form, such as "1 day 02:00" or "2 hours ago",
// and ISO 8601's, such as "P1DT2H".
func parseInterval(text string) (value.Value, error) {
	var r intervalReader
	if rest, iso := strings.CutPrefix(text, "P"); iso {
		date, clock, _ := strings.Cut(rest, "T")
		r.readISO(date, "YMWD", year, month, week, day)
		r.readISO(clock, "HMS", hour, minute, second)
	} else {
		r.readWords(strings.TrimPrefix(strings.TrimSpace(strings.ToLower(text)), "@"))
	}
	switch {
	case r.bad || r.seen == 0:
		return null, errIntervalSyntax
	case r.overflow || !tInt.HoldsInt(r.days) || !tInt.HoldsInt(r.months):
		return null, sqlerr.New(sqlerr.IntervalOverflow, "a field of the interval is out of range")
	}
	return r.value(true)
}

func (r *intervalReader) readISO(text, letters string, units ...unit) {
	for text != "" {
		end := strings.IndexAny(text, letters)
		if end < 0 {
			r.bad = true
			return
		}
		r.add(text[:end], units[strings.IndexByte(letters, text[end])])
		text = text[end+1:]
	}
}

// cutRun splits text after its leading run of chars, and drops the spaces that follow.
func cutRun(text, chars string) (run, rest string) {
	rest = strings.TrimLeft(text, chars)
	return text[:len(text)-len(rest)], strings.TrimLeft(rest, " \t\r\n,")
}

func (r *intervalReader) readWords(text string) {
	const signs, numerals, letters = "+-", "0123456789.:-", "abcdefghijklmnopqrstuvwxyz"
	text, ago := strings.CutSuffix(strings.TrimSpace(text), " ago")
	for text != "" && !r.bad {
		var sign, number, word string
		sign, text = cutRun(text, signs)
		number, text = cutRun(text, numerals)
		word, text = cutRun(text, letters)
		years, months, both := strings.Cut(number, "-")
		switch {
		case word != "":
			r.add(sign+number, unitsByName[word])
		case strings.Contains(number, ":"):
			r.readClock(sign, number)
		case both:
			r.add(sign+years, year)
			r.addBelow(sign, months, month, 12)
		case strings.Contains(text, ":"):
			r.add(sign+number, day)
		default:
			r.add(sign+number, second)
			r.bad = r.bad || text != ""
		}
	}
	if ago {
		r.overflow = r.overflow || r.micros == math.MinInt64
		r.span = r.negated()
	}
}

// readClock reads h:m, h:m:s, or m:s.f.
func (r *intervalReader) readClock(sign, text string) {
	parts := strings.SplitN(text, ":", 3)
	if len(parts) == 2 && strings.Contains(parts[1], ".") {
		parts = []string{"0", parts[0], parts[1]}
	}
	parts = append(parts, "0")
	r.add(sign+parts[0], hour)
	r.addBelow(sign, parts[1], minute, 60)
	r.addBelow(sign, parts[2], second, 61)
}

func (r *intervalReader) addBelow(sign, number string, u unit, limit float64) {
	f, _ := strconv.ParseFloat(number, 64) // add reports what is not a number
	r.overflow = r.overflow || f < 0 || f >= limit
	r.add(sign+number, u)
}

func (r *intervalReader) add(number string, u unit) {
	size := u.size()
	whole, digits, _ := strings.Cut(number, ".")
	_, err := strconv.ParseFloat(number, 64)
	if err != nil || strings.Trim(number, "+-.0123456789") != "" || size == (span{}) || u == quarter || r.seen&(1<<u) != 0 {
		r.bad = true
		return
	}
	r.seen |= 1 << u
	n, _ := strconv.ParseInt(whole, 10, 64) // zero if empty, and the nearest limit if too large
	fraction, _ := strconv.ParseFloat("0."+digits, 64)
	if number[0] == '-' {
		fraction = -fraction
	}
	r.accumulate(&r.months, n, size.months)
	r.accumulate(&r.days, n, size.days)
	r.accumulate(&r.micros, n, size.micros)
	if size.months > 1 {
		r.accumulate(&r.months, int64(math.RoundToEven(fraction*float64(size.months))), 1)
		return
	}
	days, rest := math.Modf(fraction * float64(size.months*daysPerMonth+size.days))
	r.accumulate(&r.days, int64(days), 1)
	r.accumulate(&r.micros, int64(math.RoundToEven(rest*value.MicrosPerDay+fraction*float64(size.micros))), 1)
}

func (r *intervalReader) accumulate(total *int64, n, size int64) {
	product, multiplied := multiplyInts(n, size)
	sum, added := addInts(*total, product)
	*total = sum
	r.overflow = r.overflow || !multiplied || !added || n == math.MaxInt64
}
