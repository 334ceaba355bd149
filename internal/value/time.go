package value

import (
	"strconv"
	"strings"
	"time"

	"github.com/ingestd/ingestd/internal/sqlerr"
)

// MicrosPerDay is the length of a day.
const MicrosPerDay = 86400 * 1000 * 1000

// Dates run from PostgreSQL's first, in 4714 BC, to the last year whose
// microseconds since 1970 fit 64 bits, 294246.
const (
	firstDay = -2440588
	lastDay  = 106751981
)

// CheckTime returns an error if a Date, Time, Timestamp or TimestampTZ is out of range.
func CheckTime(v Value) error {
	var ok bool
	switch {
	case v.kind == Time:
		ok = v.n >= 0 && v.n <= MicrosPerDay
	case v.n == Infinity || v.n == -Infinity:
		ok = true
	case v.kind == Date:
		ok = v.n >= firstDay && v.n <= lastDay
	default:
		ok = v.n >= firstDay*MicrosPerDay && v.n < (lastDay+1)*MicrosPerDay
	}
	if !ok {
		return timeOverflow(v.kind)
	}
	return nil
}

func timeOverflow(k Kind) error {
	return sqlerr.New(sqlerr.DatetimeOverflow, "value out of range for type %s", k)
}

func floorDiv(n, d int64) (quotient, rest int64) {
	quotient, rest = n/d, n%d
	if rest < 0 {
		return quotient - 1, rest + d
	}
	return quotient, rest
}

// moment is the parsed text of a date or time.
type moment struct {
	hasDate, hasTime, hasZone bool
	days, micros              int64
	zone                      int64 // microseconds east of UTC
	leap                      bool
	finer                     bool // there were digits past the microsecond that are not zero
	roundUp                   bool // and they come to half of one or more
}

// timeScanner reads ISO 8601 and the forms that databases print.
type timeScanner struct {
	rest     string
	bad      bool
	overflow bool
}

func (s *timeScanner) take(prefix string) bool {
	if len(s.rest) < len(prefix) || !strings.EqualFold(s.rest[:len(prefix)], prefix) {
		return false
	}
	s.rest = s.rest[len(prefix):]
	return true
}

// expect consumes prefix, or marks the text as malformed.
func (s *timeScanner) expect(prefix string) {
	if !s.bad && !s.take(prefix) {
		s.bad = true
	}
}

// digits counts the digits that come next, without consuming them.
func (s *timeScanner) digits() int {
	n := 0
	for n < len(s.rest) && s.rest[n]-'0' <= 9 {
		n++
	}
	return n
}

// number consumes from fewest to most digits. A value above limit is an overflow.
func (s *timeScanner) number(fewest, most int, limit int64) int64 {
	width := min(s.digits(), most)
	s.bad = s.bad || width < fewest
	var n int64
	for i := range width {
		n = n*10 + int64(s.rest[i]-'0')
	}
	s.rest = s.rest[width:]
	s.overflow = s.overflow || n > limit
	return n
}

func (s *timeScanner) date(m *moment, bc bool) {
	year := s.number(4, 7, 300000)
	s.expect("-")
	month := s.number(1, 2, 12)
	s.expect("-")
	day := s.number(1, 2, 31)
	s.overflow = s.overflow || year == 0 || month == 0
	if bc {
		year = 1 - year
	}
	t := time.Date(int(year), time.Month(month), int(day), 0, 0, 0, 0, time.UTC)
	m.hasDate = true
	m.days = t.Unix() / 86400
	s.overflow = s.overflow || t.Day() != int(day) || m.days < firstDay || m.days > lastDay
}

func (s *timeScanner) clock(m *moment) {
	seconds := s.number(1, 2, 24) * 3600
	s.expect(":")
	seconds += s.number(1, 2, 59) * 60
	if s.take(":") {
		second := s.number(1, 2, 60)
		seconds += second
		m.leap = second == 60
		if s.take(".") {
			width := s.digits()
			fraction := s.rest[:width]
			s.rest = s.rest[width:]
			s.bad = s.bad || width == 0
			for i := range 6 {
				m.micros *= 10
				if i < width {
					m.micros += int64(fraction[i] - '0')
				}
			}
			if width > 6 {
				m.finer = strings.Trim(fraction[6:], "0") != ""
				m.roundUp = fraction[6] >= '5'
			}
		}
	}
	m.hasTime = true
	m.micros += seconds * 1e6
	s.overflow = s.overflow || m.micros > MicrosPerDay
}

func (s *timeScanner) zone(m *moment) {
	s.rest = strings.TrimLeft(s.rest, " ")
	if s.rest == "" {
		return
	}
	m.hasZone = true
	if s.take("Z") || s.take("UTC") || s.take("GMT") {
		return
	}
	west := s.take("-")
	if !west {
		s.expect("+")
	}
	seconds := s.number(1, 2, 15) * 3600
	if s.take(":") || s.rest != "" {
		seconds += s.number(2, 2, 59) * 60
	}
	if s.take(":") {
		seconds += s.number(2, 2, 59)
	}
	m.zone = seconds * 1e6
	if west {
		m.zone = -m.zone
	}
}

func scanMoment(k Kind, text string) (moment, error) {
	var m moment
	text, bc := strings.CutSuffix(text, " BC")
	s := timeScanner{rest: text}
	if n := s.digits(); n < len(text) && text[n] == ':' {
		s.clock(&m)
	} else {
		s.date(&m, bc)
		if s.take("T") || s.take(" ") && s.digits() > 0 {
			s.clock(&m)
		}
	}
	s.zone(&m)
	switch {
	case s.bad || s.rest != "" || k == Time && !m.hasTime || k != Time && !m.hasDate:
		return m, invalid(k)
	case s.overflow:
		return m, timeOverflow(k)
	}
	return m, nil
}

// parseTime reads a Date, Time, Timestamp or TimestampTZ. Where exact is set, a
// part of the text that the kind cannot keep is an error; otherwise it is
// rounded or dropped, as a cast does.
func parseTime(k Kind, text string, exact bool) (Value, error) {
	if special, ok := parseNonFinite(text); ok && k != Time && special != "NaN" {
		if special == "Infinity" {
			return FromInt(k, Infinity), nil
		}
		return FromInt(k, -Infinity), nil
	}
	m, err := scanMoment(k, text)
	if err != nil {
		return Value{}, err
	}
	if exact {
		if err := m.fits(k); err != nil {
			return Value{}, err
		}
	}
	if m.roundUp {
		m.micros++
	}
	v := Value{kind: k}
	switch k {
	case Date:
		v.n = m.days
	case Time:
		v.n = m.micros
	case Timestamp:
		v.n = m.days*MicrosPerDay + m.micros
	default:
		v.n = m.days*MicrosPerDay + m.micros - m.zone
	}
	return v, CheckTime(v)
}

// ErrNoZone is Parse's error for a TimestampTZ whose text names no time zone.
var ErrNoZone = sqlerr.New(sqlerr.InvalidDatetime, "the time has no zone, which type timestamptz needs")

// fits returns an error if kind k would lose part of m.
func (m moment) fits(k Kind) error {
	var lost string
	switch {
	case k == TimestampTZ && !m.hasZone:
		return ErrNoZone
	case m.leap:
		lost = "a leap second"
	case m.finer:
		lost = "digits finer than a microsecond"
	case k != TimestampTZ && m.zone != 0:
		lost = "a time zone"
	case k == Date && m.micros != 0:
		lost = "a time of day"
	case k == Time && m.hasDate:
		lost = "a date"
	default:
		return nil
	}
	return sqlerr.New(sqlerr.InvalidDatetime, "the value has %s, which type %s would lose", lost, k)
}

func appendTime(dst []byte, v Value) []byte {
	switch {
	case v.kind == Time:
		return appendClock(dst, uint64(v.n))
	case v.n == Infinity:
		return append(dst, "infinity"...)
	case v.n == -Infinity:
		return append(dst, "-infinity"...)
	}
	days := v.n
	micros := int64(0)
	if v.kind != Date {
		days, micros = floorDiv(v.n, MicrosPerDay)
	}
	year, month, day := time.Unix(days*86400, 0).UTC().Date()
	dst = appendPadded(dst, uint64(max(year, 1-year)), 4)
	dst = appendPadded(append(dst, '-'), uint64(month), 2)
	dst = appendPadded(append(dst, '-'), uint64(day), 2)
	if v.kind != Date {
		dst = appendClock(append(dst, 'T'), uint64(micros))
	}
	if v.kind == TimestampTZ {
		dst = append(dst, 'Z')
	}
	if year < 1 {
		dst = append(dst, " BC"...)
	}
	return dst
}

func appendClock(dst []byte, micros uint64) []byte {
	seconds := micros / 1e6
	dst = appendPadded(dst, seconds/3600, 2)
	dst = appendPadded(append(dst, ':'), seconds/60%60, 2)
	dst = appendPadded(append(dst, ':'), seconds%60, 2)
	if fraction := micros % 1e6; fraction != 0 {
		dst = appendPadded(append(dst, '.'), fraction, 6)
		for dst[len(dst)-1] == '0' {
			dst = dst[:len(dst)-1]
		}
	}
	return dst
}

func appendPadded(dst []byte, n uint64, width int) []byte {
	bound := uint64(10)
	for range width - 1 {
		if n < bound {
			dst = append(dst, '0')
		}
		bound *= 10
	}
	return strconv.AppendUint(dst, n, 10)
}

// appendInterval writes PostgreSQL's default style, such as "1 year 2 mons -3 days +04:05:06".
func appendInterval(dst []byte, v Value) []byte {
	months, days, micros := v.Interval()
	start := len(dst)
	afterNegative := false
	open := func(negative bool) {
		if len(dst) > start {
			dst = append(dst, ' ')
		}
		if negative {
			dst = append(dst, '-')
		} else if afterNegative {
			dst = append(dst, '+')
		}
		afterNegative = negative
	}
	for i, n := range [...]int64{int64(months / 12), int64(months % 12), int64(days)} {
		if n == 0 {
			continue
		}
		open(n < 0)
		dst = append(strconv.AppendInt(dst, max(n, -n), 10), [...]string{" year", " mon", " day"}[i]...)
		if n != 1 {
			dst = append(dst, 's')
		}
	}
	if micros != 0 || len(dst) == start {
		open(micros < 0)
		dst = appendClock(dst, uint64(max(micros, -micros)))
	}
	return dst
}
