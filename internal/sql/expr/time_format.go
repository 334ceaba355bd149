package expr

import (
	"fmt"
	"iter"
	"strconv"
	"strings"
	"time"

	"github.com/ingestd/ingestd/internal/sqlerr"
	"github.com/ingestd/ingestd/internal/value"
)

// timePattern is a pattern of to_char, to_date and to_timestamp. It prints a number or a word, padded to width.
type timePattern struct {
	name   string
	width  int
	number func(time.Time) int64
	word   func(time.Time) string
	// ofSpan is the number for an interval.
	ofSpan func(span) int64
	// fraction says that it is the digits after the second's point, which keep their zeros.
	fraction bool
	// zoned says that it tells of the time zone.
	zoned bool
}

func ofDate(u unit) func(time.Time) int64 {
	return func(t time.Time) int64 { return max(dateField(u, t), -dateField(u, t)) }
}

func ofInterval(u unit) func(span) int64 {
	return func(s span) int64 { return intervalField(u, s).whole }
}

func layout(s string) func(time.Time) string { return func(t time.Time) string { return t.Format(s) } }

func hourPattern(name string) timePattern {
	onDial := func(hours int64) int64 { return hours%12 + 12*oneIf(hours%12 == 0) }
	return timePattern{
		name: name, width: 2,
		number: func(t time.Time) int64 { return onDial(int64(t.Hour())) },
		ofSpan: func(s span) int64 { return onDial(s.micros / microsPerHour) },
	}
}

// yearPattern prints as many of a year's last digits as its name is long.
func yearPattern(name string, u unit, modulus int64) timePattern {
	return timePattern{name: name, width: len(name), number: func(t time.Time) int64 { return ofDate(u)(t) % modulus }}
}

func fractionPattern(name string, width int, micros int64) timePattern {
	return timePattern{
		name: name, width: width, fraction: true,
		number: func(t time.Time) int64 { return int64(t.Nanosecond()/1000) / micros },
		ofSpan: func(s span) int64 { return s.micros % microsPerSecond / micros },
	}
}

func secondsPattern(name string) timePattern {
	return timePattern{
		name:   name,
		number: func(t time.Time) int64 { return int64(t.Hour()*3600 + t.Minute()*60 + t.Second()) },
		ofSpan: func(s span) int64 { return s.micros / microsPerSecond },
	}
}

// either returns the word that is one of two.
func either(isSecond func(time.Time) bool, first, second string) func(time.Time) string {
	return func(t time.Time) string {
		if isSecond(t) {
			return second
		}
		return first
	}
}

func isAfternoon(t time.Time) bool { return t.Hour() >= 12 }
func isBC(t time.Time) bool        { return t.Year() <= 0 }

// offsetText is a time's offset from UTC in whole minutes.
func offsetText(t time.Time, withMinutes bool) string {
	_, offset := t.Zone()
	return string(appendOffset(nil, int64(offset/60*60), withMinutes))
}

// julianEpoch is the Julian day of 1970-01-01.
const julianEpoch = 2440588

var romanMonths = strings.Fields("I II III IV V VI VII VIII IX X XI XII")

// timePatterns lists longer names before their prefixes. Those with neither number nor word are
// unsupported PostgreSQL patterns, which are rejected so that they are not mistaken for literal text.
var timePatterns = []timePattern{
	{name: "YYYY", width: 4, number: ofDate(year), ofSpan: ofInterval(year)},
	{name: "Y,YYY"}, yearPattern("YYY", year, 1000), yearPattern("YY", year, 100), yearPattern("Y", year, 10),
	{name: "MONTH", width: 9, word: layout("January")},
	{name: "MON", word: layout("Jan")},
	{name: "MM", width: 2, number: ofDate(month), ofSpan: ofInterval(month)},
	{name: "DAY", width: 9, word: layout("Monday")},
	{name: "DY", word: layout("Mon")},
	{name: "DDD", width: 3, number: ofDate(dayOfYear)},
	{name: "DD", width: 2, number: ofDate(day), ofSpan: ofInterval(day)},
	{name: "D", number: func(t time.Time) int64 { return int64(t.Weekday()) + 1 }},
	{name: "HH24", width: 2, number: func(t time.Time) int64 { return int64(t.Hour()) }, ofSpan: ofInterval(hour)},
	hourPattern("HH12"), hourPattern("HH"),
	{name: "MI", width: 2, number: func(t time.Time) int64 { return int64(t.Minute()) }, ofSpan: ofInterval(minute)},
	secondsPattern("SSSSS"), secondsPattern("SSSS"),
	{
		name: "SS", width: 2,
		number: func(t time.Time) int64 { return int64(t.Second()) },
		ofSpan: func(s span) int64 { return s.micros % microsPerMinute / microsPerSecond },
	},
	fractionPattern("MS", 3, 1e3), fractionPattern("US", 6, 1),
	fractionPattern("FF1", 1, 1e5), fractionPattern("FF2", 2, 1e4), fractionPattern("FF3", 3, 1e3),
	fractionPattern("FF4", 4, 100), fractionPattern("FF5", 5, 10), fractionPattern("FF6", 6, 1),
	{name: "AM", word: layout("PM")}, {name: "A.M.", word: either(isAfternoon, "A.M.", "P.M.")},
	{name: "PM", word: layout("PM")}, {name: "P.M.", word: either(isAfternoon, "A.M.", "P.M.")},
	{name: "AD", word: either(isBC, "AD", "BC")}, {name: "A.D.", word: either(isBC, "A.D.", "B.C.")},
	{name: "BC", word: either(isBC, "AD", "BC")}, {name: "B.C.", word: either(isBC, "A.D.", "B.C.")},
	{name: "IYYY", width: 4, number: ofDate(isoYear)},
	yearPattern("IYY", isoYear, 1000), yearPattern("IY", isoYear, 100),
	{name: "IDDD", width: 3, number: func(t time.Time) int64 { return (dateField(week, t)-1)*7 + isoWeekday(t) }},
	{name: "ID", number: isoWeekday},
	{name: "IW", width: 2, number: ofDate(week)},
	yearPattern("I", isoYear, 10),
	{name: "WW", width: 2, number: func(t time.Time) int64 { return int64(t.YearDay()+6) / 7 }},
	{name: "W", number: func(t time.Time) int64 { return int64(t.Day()+6) / 7 }},
	{name: "Q", number: ofDate(quarter)},
	{name: "CC", width: 2, number: func(t time.Time) int64 { return dateField(century, t) }},
	{name: "J", number: func(t time.Time) int64 { return dayNumber(t.Date()) + julianEpoch }},
	{name: "RM", width: 4, word: func(t time.Time) string { return romanMonths[t.Month()-1] }},
	{name: "TZH", word: func(t time.Time) string { return offsetText(t, true)[:3] }},
	{name: "TZM", word: func(t time.Time) string { return offsetText(t, true)[4:] }},
	{name: "TZ", zoned: true, word: func(t time.Time) string { name, _ := t.Zone(); return name }},
	{name: "OF", word: func(t time.Time) string { return offsetText(t, false) }},
	{name: "FX"},
}

func hasPrefixFold(s, prefix string) bool {
	return strings.EqualFold(s[:min(len(s), len(prefix))], prefix)
}

// A timeToken is a pattern as it is written or, if pattern is nil, plain text.
type timeToken struct {
	pattern *timePattern
	text    string
	// unpadded is set by the prefix FM or TM, and suffix is TH or th.
	unpadded bool
	suffix   string
}

func timeTokens(format string) iter.Seq[timeToken] {
	return func(yield func(timeToken) bool) {
		for format != "" {
			var token timeToken
			if token, format = cutTimeToken(format); !yield(token) {
				return
			}
		}
	}
}

func cutTimeToken(format string) (token timeToken, rest string) {
	prefix := ""
	if hasPrefixFold(format, "FM") || hasPrefixFold(format, "TM") {
		prefix, format = strings.ToUpper(format[:2]), format[2:]
	}
	for i := range timePatterns {
		p := &timePatterns[i]
		if format == "" || format[0]|0x20 != p.name[0]|0x20 || !hasPrefixFold(format, p.name) {
			continue
		}
		token = timeToken{pattern: p, text: format[:len(p.name)], unpadded: prefix == "FM" || prefix == "TM" && p.word != nil}
		if rest = format[len(p.name):]; strings.HasPrefix(rest, "TH") || strings.HasPrefix(rest, "th") {
			token.suffix, rest = rest[:2], rest[2:]
		}
		return token, rest
	}
	token.text, rest = cutPlainText(format)
	return token, rest
}

// cutPlainText splits off the first character of a template, or the text in the double quotes that it starts with.
func cutPlainText(template string) (text, rest string) {
	rest, quoted := strings.CutPrefix(template, `"`)
	if !quoted {
		if strings.HasPrefix(rest, `\"`) {
			rest = rest[1:]
		}
		return rest[:runeOffset(rest, 1)], rest[runeOffset(rest, 1):]
	}
	var inside []byte
	for ; rest != "" && rest[0] != '"'; rest = rest[1:] {
		if rest[0] == '\\' && len(rest) > 1 {
			rest = rest[1:]
		}
		inside = append(inside, rest[0])
	}
	return string(inside), strings.TrimPrefix(rest, `"`)
}

// ordinalSuffix returns what follows some digits in English, in the case of the pattern TH or th.
func ordinalSuffix(digits, pattern string) string {
	n, _ := strconv.Atoi(strings.TrimPrefix(digits[max(len(digits)-2, 0):], "-"))
	suffix := "th"
	if n/10 != 1 && n%10 < 4 {
		suffix = [...]string{"th", "st", "nd", "rd"}[n%10]
	}
	if pattern == "TH" {
		return strings.ToUpper(suffix)
	}
	return suffix
}

func (t timeToken) appendNumber(out []byte, n int64) []byte {
	width := t.pattern.width
	switch {
	case t.pattern.fraction:
	case t.unpadded:
		width = 0
	case n < 0 && t.pattern.name != "DD":
		width++
	}
	start := len(out)
	if out = fmt.Appendf(out, "%0*d", width, n); t.suffix != "" {
		out = append(out, ordinalSuffix(string(out[start:]), t.suffix)...)
	}
	return out
}

func (t timeToken) appendWord(out []byte, word string) []byte {
	width := t.pattern.width
	if t.unpadded {
		width = 0
	}
	if t.text == t.pattern.name {
		word = strings.ToUpper(word)
	} else if t.text[0] != t.pattern.name[0] {
		word = strings.ToLower(word)
	}
	return fmt.Appendf(out, "%-*s", width, word)
}

func (p *timePattern) unsupported() error {
	return sqlerr.New(sqlerr.NotSupported, "the pattern %s is not supported here: put plain text in double quotes", p.name)
}

// formatTimestamp is to_char.
func formatTimestamp(zone *time.Location, v, format value.Value) (value.Value, error) {
	if isInfinite(v) || format.Str() == "" {
		return null, nil
	}
	t := time.UnixMicro(v.Int()).UTC()
	if zone != nil {
		t = t.In(zone)
	}
	var out []byte
	for token := range timeTokens(format.Str()) {
		switch p := token.pattern; {
		case p == nil:
			out = append(out, token.text...)
		case p.number != nil:
			out = token.appendNumber(out, p.number(t))
		case p.word == nil:
			return null, p.unsupported()
		case !p.zoned || v.Kind() == value.TimestampTZ:
			out = token.appendWord(out, p.word(t))
		}
	}
	return newText(string(out))
}

func (p *timePattern) isMeridiem() bool { return p.word != nil && strings.Trim(p.name, "APM.") == "" }

// formatInterval is to_char of an interval, and so of a time of day.
func formatInterval(v, format value.Value) (value.Value, error) {
	if format.Str() == "" {
		return null, nil
	}
	s := spanOf(v)
	var out []byte
	for token := range timeTokens(format.Str()) {
		switch p := token.pattern; {
		case p == nil:
			out = append(out, token.text...)
		case p.ofSpan != nil:
			out = token.appendNumber(out, p.ofSpan(s))
		case p.isMeridiem():
			out = token.appendWord(out, p.word(time.UnixMicro(max(s.micros, 0)).UTC()))
		case p.word != nil:
			return null, sqlerr.New(sqlerr.InvalidDatetime, "the pattern %s does not apply to an interval", p.name)
		default:
			return null, p.unsupported()
		}
	}
	return newText(string(out))
}
