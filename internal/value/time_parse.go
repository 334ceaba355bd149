package value

import (
	"strings"
	"time"

	"github.com/ingestd/ingestd/internal/sqlerr"
)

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

// LacksZone reports whether a text is that of a finite timestamp with no time zone.
func LacksZone(text string) bool {
	m, err := scanMoment(TimestampTZ, strings.TrimSpace(text))
	return err == nil && !m.hasZone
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
