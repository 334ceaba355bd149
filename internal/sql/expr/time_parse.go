package expr

import (
	"cmp"
	"strconv"
	"strings"
	"time"

	"github.com/ingestd/ingestd/internal/sqlerr"
	"github.com/ingestd/ingestd/internal/value"
)

// timeReader reads a text by the template of to_date or to_timestamp. As in PostgreSQL, any separator matches
// any other or none, and either the text or the template may end early.
type timeReader struct {
	text, rest string
	// spare counts the spaces that were skipped and that the template has not accounted for.
	spare int
	// fields has what was read. A zone's offset is signed only in west.
	fields map[unit]int64
	// onDial says that the hour is from 1 to 12.
	onDial, afternoon, west bool
}

// timeFields says which field each numeric pattern that can be read sets.
var timeFields = map[string]unit{
	"YYYY": year, "YY": year, "MM": month, "DD": day, "DDD": dayOfYear, "HH24": hour, "HH12": hour, "HH": hour,
	"MI": minute, "SS": second, "MS": millisecond, "US": microsecond, "FF3": millisecond, "FF6": microsecond,
	"TZH": zoneHours, "TZM": zoneMinutes,
}

func badTimeText(p *timePattern) error {
	return sqlerr.New(sqlerr.InvalidDatetime, "the text does not match the pattern %s", p.name)
}

// isSeparator reports whether a text starts with a space or with punctuation.
func isSeparator(s string) bool {
	return s != "" && s[0] < 0x7f && !isDigit(s[0]) && (s[0]|0x20 < 'a' || s[0]|0x20 > 'z')
}

func isDigit(c byte) bool { return c >= '0' && c <= '9' }

func (r *timeReader) skipSpaces() {
	rest := strings.TrimLeft(r.rest, " \t\n\r")
	r.spare += len(r.rest) - len(rest)
	r.rest = rest
}

func readTime(text, template string) (*timeReader, error) {
	r := &timeReader{text: text, rest: text, fields: map[unit]int64{}}
	r.skipSpaces()
	for template != "" && r.rest != "" {
		quoted := template[0] == '"'
		var token timeToken
		if token, template = cutTimeToken(template); token.pattern == nil {
			r.skipPlain(token.text, quoted)
			continue
		}
		r.skipSpaces()
		next, _ := cutTimeToken(template)
		abuts := next.pattern != nil && next.pattern.number != nil || next.text != "" && isDigit(next.text[0])
		if err := r.readField(token, abuts && !token.unpadded && token.suffix == ""); err != nil {
			return nil, err
		}
		r.spare = 0
		r.skipSpaces()
	}
	return r, nil
}

// skipPlain passes over what stands for the plain text of a template.
func (r *timeReader) skipPlain(plain string, quoted bool) {
	if !quoted && isSeparator(plain) {
		if isSeparator(r.rest) {
			r.rest = r.rest[1:]
		} else {
			r.spare--
		}
		return
	}
	count := int(runeCount(plain))
	covered := min(max(r.spare, 0), count)
	r.spare -= covered
	r.rest = r.rest[runeOffset(r.rest, int64(count-covered)):]
}

// readField reads one pattern's word or number. fixed says that digits follow, so that its width ends it.
func (r *timeReader) readField(token timeToken, fixed bool) error {
	p := token.pattern
	switch {
	case p.name == "MONTH" || p.name == "MON":
		n, err := r.readWord(p, 12, func(i int) time.Time { return time.Date(0, time.Month(i+1), 1, 0, 0, 0, 0, time.UTC) })
		return cmp.Or(err, r.set(p, month, int64(n+1)))
	case p.name == "DAY" || p.name == "DY":
		_, err := r.readWord(p, 7, func(i int) time.Time { return calendar(int64(i)) })
		return err
	case p.isMeridiem():
		n, err := r.readWord(p, 2, func(i int) time.Time { return calendar(0).Add(time.Duration(i) * 12 * time.Hour) })
		r.onDial, r.afternoon = true, n == 1
		return err
	case timeFields[p.name] == noUnit:
		return p.unsupported()
	case p.name == "TZH":
		// A separator of the template may have taken the sign.
		r.west = strings.HasPrefix(r.rest, "-") || r.spare > 0 && strings.HasSuffix(r.text[:len(r.text)-len(r.rest)], "-")
		r.rest = strings.TrimLeft(r.rest, "+-")
	case p.name == "HH12" || p.name == "HH":
		r.onDial = true
	}
	n, err := r.readNumber(p, fixed)
	if token.suffix != "" {
		r.rest = r.rest[runeOffset(r.rest, 2):]
	}
	return cmp.Or(err, r.set(p, timeFields[p.name], n))
}

// readWord finds which of some times a pattern would print as the next word.
func (r *timeReader) readWord(p *timePattern, count int, nth func(int) time.Time) (int, error) {
	for i := range count {
		if word := p.word(nth(i)); hasPrefixFold(r.rest, word) {
			r.rest = r.rest[len(word):]
			return i, nil
		}
	}
	return 0, badTimeText(p)
}

func (r *timeReader) readNumber(p *timePattern, fixed bool) (int64, error) {
	width := len(r.rest) - len(strings.TrimLeft(r.rest, "0123456789"))
	if full := max(p.width, 2); fixed && width < full || width == 0 {
		return 0, badTimeText(p)
	} else if fixed {
		width = full
	}
	n, err := strconv.ParseInt(r.rest[:width], 10, 32)
	if err != nil {
		return 0, errField
	}
	r.rest = r.rest[width:]
	for ; p.fraction && width < p.width; width++ {
		n *= 10
	}
	if p.name == "YY" && width < 4 { // the nearest year to 2020
		n += []int64{2000, 1900, 2000, 1000}[oneIf(n >= 70)+oneIf(n >= 100)+oneIf(n >= 520)]
	}
	return n, nil
}

func (r *timeReader) set(p *timePattern, u unit, n int64) error {
	if old := r.fields[u]; old != 0 && old != n {
		return sqlerr.New(sqlerr.InvalidDatetime, "the text has two values for the field of %s", p.name)
	}
	r.fields[u] = n
	return nil
}

// result returns the day and the time of day. A field that was not read is at its least, and the year is then 1 BC.
func (r *timeReader) result() (date value.Value, micros int64, err error) {
	f := r.fields
	if r.onDial && (f[hour] < 1 || f[hour] > 12) {
		return null, 0, sqlerr.New(sqlerr.InvalidDatetime, "an hour of the 12-hour clock is from 1 to 12: use HH24")
	} else if r.onDial {
		f[hour] = f[hour]%12 + 12*oneIf(r.afternoon)
	}
	fraction := f[millisecond]*1000 + f[microsecond]
	if f[hour] > 23 || max(f[minute], f[second]) > 59 || fraction >= microsPerSecond {
		return null, 0, errField
	}
	if f[dayOfYear] != 0 {
		if f[year] == 0 {
			return null, 0, sqlerr.New(sqlerr.InvalidDatetime, "a day of the year needs a year")
		}
		y, m, d := calendar(dayNumber(int(f[year]), 1, int(f[dayOfYear]))).Date()
		if int64(y) != f[year] {
			return null, 0, errField
		}
		f[month], f[day] = max(f[month], int64(m)*oneIf(f[month] <= 1)), max(f[day], int64(d)*oneIf(f[day] <= 1))
	}
	date, err = makeDate(value.NewInt(cmp.Or(f[year], -1)), value.NewInt(max(f[month], 1)), value.NewInt(max(f[day], 1)))
	return date, f[hour]*microsPerHour + f[minute]*microsPerMinute + f[second]*microsPerSecond + fraction, err
}

// parseDate is to_date.
func parseDate(text, template value.Value) (value.Value, error) {
	r, err := readTime(text.Str(), template.Str())
	if err != nil {
		return null, err
	}
	date, _, err := r.result()
	return date, err
}

// parseTimestamp is to_timestamp of a text.
func parseTimestamp(zone *time.Location, text, template value.Value) (value.Value, error) {
	r, err := readTime(text.Str(), template.Str())
	if err != nil {
		return null, err
	}
	date, micros, err := r.result()
	if err != nil {
		return null, err
	}
	hours, hasHours := r.fields[zoneHours]
	if minutes, hasMinutes := r.fields[zoneMinutes]; hours > 15 || minutes > 59 {
		return null, sqlerr.New(sqlerr.InvalidZoneOffset, "the offset of the time zone is out of range")
	} else if hasHours || hasMinutes {
		zone = time.FixedZone("", int((hours*3600+minutes*60)*(1-2*oneIf(r.west))))
	}
	clock, err := atDay(value.Timestamp, date.Int(), micros)
	if err != nil {
		return null, err
	}
	return instant(zone, clock)
}
