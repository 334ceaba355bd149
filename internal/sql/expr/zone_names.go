package expr

import (
	"regexp"
	"strconv"
	"strings"
	"sync"
	"time"
	_ "time/tzdata" // named zones must work in a container that has no zone files

	"github.com/ingestd/ingestd/internal/sqlerr"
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

// posixZone matches a zone such as UTC+2 or -05:30, whose offset is what it is behind UTC.
var posixZone = regexp.MustCompile(`^([A-Za-z]+|<[^>]*>)?([+-]?)(\d{1,2})(?::([0-5]?\d))?(?::([0-5]?\d))?$`)

// zones holds the locations loaded so far, by name.
var zones sync.Map

// zoneNamed returns the zone that a name, an abbreviation or an offset in POSIX's style stands for.
func zoneNamed(name string) (*time.Location, error) {
	if strings.EqualFold(name, "utc") {
		return time.UTC, nil
	}
	if zone, ok := zones.Load(name); ok {
		return zone.(*time.Location), nil
	}
	if minutes, ok := zoneAbbreviations[strings.ToUpper(name)]; ok {
		return time.FixedZone(strings.ToUpper(name), minutes*60), nil
	}
	if parts := posixZone.FindStringSubmatch(name); parts != nil {
		behind := 0
		for _, digits := range parts[3:] {
			n, _ := strconv.Atoi(digits) // zero if it is left out
			behind = behind*60 + n
		}
		if parts[2] == "-" {
			behind = -behind
		}
		return time.FixedZone(strings.ToUpper(strings.Trim(parts[1], "<>")), -behind), nil
	}
	if zone := loadZone(name); zone != nil {
		return zone, nil
	}
	if zone := loadZone(initcap(name)); zone != nil {
		return zone, nil
	}
	return nil, errZone
}

func loadZone(name string) *time.Location {
	if zone, ok := zones.Load(name); ok {
		return zone.(*time.Location)
	}
	// The machine's own zone would make results differ between machines, and
	// endless spellings of one path would fill the cache.
	if name == "" || name[0] < 'A' || name[0] > 'Z' || name == "Local" || strings.Contains(name, ".") || strings.Contains(name, "//") {
		return nil
	}
	name = strings.Clone(name)
	zone, err := time.LoadLocation(name)
	if err != nil {
		return nil
	}
	zones.Store(name, zone)
	return zone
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
