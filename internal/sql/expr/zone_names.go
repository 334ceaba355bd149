package expr

import (
	"strings"
	"time"

	"github.com/ingestd/ingestd/internal/sqlerr"
	"github.com/ingestd/ingestd/internal/timezone"
	"github.com/ingestd/ingestd/internal/value"
)

var errZone = sqlerr.New(sqlerr.InvalidParameter, "time zone not recognized: use a name such as UTC or Europe/Berlin")

// zoneAbbreviations has the minutes that the usual ones are ahead of UTC, as PostgreSQL has them by default.
var zoneAbbreviations = map[string]int{
	"Z": 0, "UT": 0, "GMT": 0, "BST": 60, "WAT": 60, "CEST": 120, "SAST": 120, "EEST": 180, "EAT": 180,
	"HKT": 480, "AWST": 480, "JST": 540, "KST": 540, "ACST": 570, "ACDT": 630, "AEST": 600, "AEDT": 660, "NZST": 720, "NZDT": 780,
	"BRT": -180, "ADT": -180, "AST": -240, "EDT": -240, "EST": -300, "CDT": -300, "CST": -360, "MDT": -360, "MST": -420,
	"PDT": -420, "PST": -480, "AKDT": -480, "AKST": -540, "HST": -600,
}

// zoneNamed returns the zone that a name, an abbreviation or an offset in POSIX's style stands for.
func zoneNamed(name string) (*time.Location, error) {
	if strings.EqualFold(name, "utc") {
		return time.UTC, nil
	}
	if minutes, ok := zoneAbbreviations[strings.ToUpper(name)]; ok {
		return time.FixedZone(strings.ToUpper(name), minutes*60), nil
	}
	if zone, _ := timezone.Load(name); zone != nil {
		return zone, nil
	}
	return nil, errZone
}

// zoneOf returns the zone that a text names, or that is an interval ahead of UTC.
func zoneOf(v value.Value) (*time.Location, error) {
	if v.Kind() == value.Text {
		return zoneNamed(v.Str())
	}
	s := spanOf(v)
	if s.months != 0 || s.days != 0 || !tInt.HoldsInt(s.micros/microsPerSecond) {
		return nil, sqlerr.New(sqlerr.InvalidParameter, "an interval that stands for a time zone must not have months or days")
	}
	return time.FixedZone("", int(s.micros/microsPerSecond)), nil
}

// parseWithZoneName reads a timestamptz that ends in the name of its zone. It reports whether the text has that form.
func parseWithZoneName(s string) (v value.Value, ok bool, err error) {
	s = strings.TrimSpace(s)
	last := strings.LastIndexByte(s, ' ')
	if last < 0 || s[last+1] < 'A' || !value.LacksZone(s[:last]) {
		return null, false, nil
	}
	zone, err := zoneNamed(s[last+1:])
	if err != nil {
		return null, strings.Contains(s, "/"), err
	}
	if v, err = value.ParseTime(value.Timestamp, strings.TrimSpace(s[:last])); err == nil {
		v, err = instant(zone, v)
	}
	return v, true, err
}
