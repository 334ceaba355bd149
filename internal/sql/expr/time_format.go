package expr

import (
	"fmt"
	"strings"
	"time"

	"github.com/ingestd/ingestd/internal/sqlerr"
	"github.com/ingestd/ingestd/internal/value"
)

// timePattern is a pattern of to_char. It prints a number or a word, padded to width.
type timePattern struct {
	name   string
	width  int
	number func(time.Time) int64
	word   func(time.Time) string
}

func ofDate(u unit) func(time.Time) int64 {
	return func(t time.Time) int64 { return max(dateField(u, t), -dateField(u, t)) }
}

func layout(s string) func(time.Time) string { return func(t time.Time) string { return t.Format(s) } }

func hour12(t time.Time) int64 { return int64(t.Hour()+11)%12 + 1 }

// timePatterns lists longer names before their prefixes. Those with neither number nor word are
// unsupported PostgreSQL patterns, which are rejected so that they are not mistaken for literal text.
var timePatterns = []timePattern{
	{name: "IDDD"}, {name: "SSSS"}, {name: "Y,YYY"}, {name: "TZH"}, {name: "TZM"},
	{name: "YYYY", width: 4, number: ofDate(year)},
	{name: "IYYY", width: 4, number: ofDate(isoYear)},
	{name: "YYY"}, {name: "IY"},
	{name: "YY", width: 2, number: func(t time.Time) int64 { return ofDate(year)(t) % 100 }},
	{name: "MONTH", width: 9, word: layout("January")},
	{name: "MON", word: layout("Jan")},
	{name: "MM", width: 2, number: ofDate(month)},
	{name: "DAY", width: 9, word: layout("Monday")},
	{name: "DY", word: layout("Mon")},
	{name: "DDD", width: 3, number: ofDate(dayOfYear)},
	{name: "DD", width: 2, number: ofDate(day)},
	{name: "D", number: func(t time.Time) int64 { return int64(t.Weekday()) + 1 }},
	{name: "ID", number: isoWeekday},
	{name: "IW", width: 2, number: ofDate(week)},
	{name: "Q", number: ofDate(quarter)},
	{name: "HH24", width: 2, number: func(t time.Time) int64 { return int64(t.Hour()) }},
	{name: "HH12", width: 2, number: hour12},
	{name: "HH", width: 2, number: hour12},
	{name: "MI", width: 2, number: func(t time.Time) int64 { return int64(t.Minute()) }},
	{name: "SS", width: 2, number: func(t time.Time) int64 { return int64(t.Second()) }},
	{name: "MS", width: 3, number: func(t time.Time) int64 { return int64(t.Nanosecond() / 1e6) }},
	{name: "US", width: 6, number: func(t time.Time) int64 { return int64(t.Nanosecond() / 1e3) }},
	{name: "AM", word: layout("PM")},
	{name: "PM", word: layout("PM")},
	{name: "A.M."}, {name: "P.M."}, {name: "A.D."}, {name: "B.C."}, {name: "AD"}, {name: "BC"}, {name: "CC"}, {name: "FF"},
	{name: "FX"}, {name: "OF"}, {name: "RM"}, {name: "TH"}, {name: "TM"}, {name: "TZ"}, {name: "I"}, {name: "J"}, {name: "W"}, {name: "Y"},
}

func hasPrefixFold(s, prefix string) bool {
	return strings.EqualFold(s[:min(len(s), len(prefix))], prefix)
}

func (p timePattern) append(out []byte, t time.Time, written string, padded bool) []byte {
	// Fractions of a second keep their zeros.
	if !padded && p.name != "MS" && p.name != "US" {
		p.width = 0
	}
	if p.number != nil {
		return fmt.Appendf(out, "%0*d", p.width, p.number(t))
	}
	word := p.word(t)
	if written == p.name {
		word = strings.ToUpper(word)
	} else if written[0] != p.name[0] {
		word = strings.ToLower(word)
	}
	return fmt.Appendf(out, "%-*s", p.width, word)
}

// formatTimestamp is to_char.
func formatTimestamp(v, format value.Value) (value.Value, error) {
	rest := format.Str()
	if isInfinite(v) || rest == "" {
		return null, nil
	}
	t := time.UnixMicro(v.Int()).UTC()
	var out []byte
next:
	for rest != "" {
		padded := !hasPrefixFold(rest, "FM")
		if !padded {
			rest = rest[2:]
		}
		for _, p := range timePatterns {
			if !hasPrefixFold(rest, p.name) {
				continue
			}
			if p.number == nil && p.word == nil {
				return null, sqlerr.New(sqlerr.NotSupported,
					"the pattern %s of to_char is not supported: put plain text in double quotes", p.name)
			}
			out = p.append(out, t, rest[:len(p.name)], padded)
			rest = rest[len(p.name):]
			continue next
		}
		if quoted, ok := strings.CutPrefix(rest, `"`); ok {
			quoted, rest, _ = strings.Cut(quoted, `"`)
			out = append(out, quoted...)
		} else if rest != "" {
			out = append(out, rest[0])
			rest = rest[1:]
		}
	}
	return newText(string(out))
}
