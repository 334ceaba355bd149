package value

import (
	"math"
	"math/bits"
	"strconv"
	"strings"

	"github.com/ingestd/ingestd/internal/sqlerr"
)

// intervalUnit is a unit in an interval's text.
type intervalUnit uint8

const (
	noUnit intervalUnit = iota
	microsecondUnit
	millisecondUnit
	secondUnit
	minuteUnit
	hourUnit
	dayUnit
	weekUnit
	monthUnit
	yearUnit
	decadeUnit
	centuryUnit
	millenniumUnit
)

// unitSizes gives each unit's spellings, and its size in one of an interval's parts.
var unitSizes = [...]struct {
	names                string
	months, days, micros int64
}{
	microsecondUnit: {names: "microsecond microseconds us usec usecs", micros: 1},
	millisecondUnit: {names: "millisecond milliseconds ms msec msecs", micros: 1000},
	secondUnit:      {names: "second seconds s sec secs", micros: microsPerSecond},
	minuteUnit:      {names: "minute minutes m min mins", micros: microsPerMinute},
	hourUnit:        {names: "hour hours h hr hrs", micros: microsPerHour},
	dayUnit:         {names: "day days d", days: 1},
	weekUnit:        {names: "week weeks w", days: 7},
	monthUnit:       {names: "month months mon mons", months: 1},
	yearUnit:        {names: "year years y yr yrs", months: 12},
	decadeUnit:      {names: "decade decades", months: 120},
	centuryUnit:     {names: "century centuries", months: 1200},
	millenniumUnit:  {names: "millennium millennia", months: 12000},
}

var intervalUnits = func() map[string]intervalUnit {
	byName := map[string]intervalUnit{}
	for u, size := range unitSizes {
		for name := range strings.FieldsSeq(size.names) {
			byName[name] = intervalUnit(u)
		}
	}
	return byName
}()

// intervalReader sums up the quantities in an interval's text.
type intervalReader struct {
	months, days, micros   int64
	seen                   uint32 // a bit for each unit, since none may come twice
	bad, overflow, rounded bool
}

// parseInterval reads PostgreSQL's form, such as "1 day 02:00" or "2 hours ago", and ISO 8601's,
// such as "P1DT2H". Where exact is set, a fraction that would be rounded is an error.
func parseInterval(text string, exact bool) (Value, error) {
	var r intervalReader
	if rest, iso := strings.CutPrefix(text, "P"); iso {
		date, clock, _ := strings.Cut(rest, "T")
		r.readISO(date, "YMWD", yearUnit, monthUnit, weekUnit, dayUnit)
		r.readISO(clock, "HMS", hourUnit, minuteUnit, secondUnit)
	} else {
		r.readWords(strings.TrimPrefix(strings.TrimSpace(strings.ToLower(text)), "@"))
	}
	switch {
	case r.bad || r.seen == 0:
		return Value{}, invalid(Interval)
	case r.overflow || !Integer.HoldsInt(r.days) || !Integer.HoldsInt(r.months):
		return Value{}, sqlerr.New(sqlerr.IntervalOverflow, "a field of the interval is out of range")
	case exact && r.rounded:
		return Value{}, sqlerr.New(sqlerr.InvalidDatetime,
			"the value has digits finer than a microsecond, or years that are no whole months, which type interval would lose")
	}
	return NewInterval(int32(r.months), int32(r.days), r.micros), nil
}

func (r *intervalReader) readISO(text, letters string, units ...intervalUnit) {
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
			r.add(sign+number, intervalUnits[word])
		case strings.Contains(number, ":"):
			r.readClock(sign, number)
		case both:
			r.add(sign+years, yearUnit)
			r.addBelow(sign, months, monthUnit, 12)
		case strings.Contains(text, ":"):
			r.add(sign+number, dayUnit)
		default:
			r.add(sign+number, secondUnit)
			r.bad = r.bad || text != ""
		}
	}
	if ago {
		r.negate()
	}
}

// readClock reads h:m, h:m:s, or m:s.f.
func (r *intervalReader) readClock(sign, text string) {
	parts := strings.SplitN(text, ":", 3)
	if len(parts) == 2 && strings.Contains(parts[1], ".") {
		parts = []string{"0", parts[0], parts[1]}
	}
	parts = append(parts, "0")
	r.add(sign+parts[0], hourUnit)
	r.addBelow(sign, parts[1], minuteUnit, 60)
	r.addBelow(sign, parts[2], secondUnit, 61)
}

func (r *intervalReader) addBelow(sign, number string, u intervalUnit, limit float64) {
	f, _ := strconv.ParseFloat(number, 64) // add reports what is not a number
	r.overflow = r.overflow || f < 0 || f >= limit
	r.add(sign+number, u)
}

func (r *intervalReader) negate() {
	r.overflow = r.overflow || r.micros == math.MinInt64
	r.months = -r.months
	r.days = -r.days
	r.micros = -r.micros
}

// add follows PostgreSQL: a fraction of a year becomes months, and any other days and microseconds.
func (r *intervalReader) add(number string, u intervalUnit) {
	size := unitSizes[u]
	whole, digits, _ := strings.Cut(number, ".")
	_, err := strconv.ParseFloat(number, 64)
	if err != nil || strings.Trim(number, "+-.0123456789") != "" || u == noUnit || r.seen&(1<<u) != 0 {
		r.bad = true
		return
	}
	r.seen |= 1 << u
	n, _ := strconv.ParseInt(whole, 10, 64) // zero if empty, and the nearest limit if too large
	r.overflow = r.overflow || n == math.MaxInt64 || n == math.MinInt64
	r.accumulate(&r.months, n, size.months)
	r.accumulate(&r.days, n, size.days)
	r.accumulate(&r.micros, n, size.micros)
	if digits == "" {
		return
	}
	fraction, _ := strconv.ParseFloat("0."+digits, 64)
	if number[0] == '-' {
		fraction = -fraction
	}
	if size.months > 1 {
		r.rounded = r.rounded || !isWholePart(digits, size.months)
		r.accumulate(&r.months, int64(math.RoundToEven(fraction*float64(size.months))), 1)
		return
	}
	sizeInDays := size.months*daysPerMonth + size.days
	r.rounded = r.rounded || !isWholePart(digits, sizeInDays*MicrosPerDay+size.micros)
	days, rest := math.Modf(fraction * float64(sizeInDays))
	r.accumulate(&r.days, int64(days), 1)
	r.accumulate(&r.micros, int64(math.RoundToEven(rest*MicrosPerDay+fraction*float64(size.micros))), 1)
}

// isWholePart reports whether size times the fraction with these digits is a whole number.
func isWholePart(digits string, size int64) bool {
	digits = strings.TrimRight(digits, "0")
	if len(digits) > 18 { // no unit's size has that many factors of 2 or of 5
		return false
	}
	numerator, _ := strconv.ParseUint(digits, 10, 64) // zero if empty
	high, low := bits.Mul64(numerator, uint64(size))
	return bits.Rem64(high, low, uint64(math.Pow10(len(digits)))) == 0
}

func (r *intervalReader) accumulate(total *int64, n, size int64) {
	sum, exact := int128{*total >> 63, uint64(*total)}.plusProduct(n, size).narrow()
	*total = sum
	r.overflow = r.overflow || !exact
}
