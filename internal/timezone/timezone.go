// Package timezone reads the names of time zones as PostgreSQL does.
package timezone

import (
	"fmt"
	"regexp"
	"strconv"
	"strings"
	"sync"
	"time"
	_ "time/tzdata" // named zones must work in a container that has no zone files
)

// maxHours is PostgreSQL's bound on an offset.
const maxHours = 167

var (
	// named holds the zones loaded so far, by their names in lower case.
	named sync.Map
	// ianaName keeps out paths, whose endless spellings would fill the cache.
	ianaName = regexp.MustCompile(`^[A-Za-z][\w+-]{0,19}(/[A-Za-z][\w+-]{0,29}){0,2}$`)
	wordHead = regexp.MustCompile(`(^|[/_-])[a-z]`)
	posix    = regexp.MustCompile(`^([A-Za-z]{0,16}|<[\w:+-]{1,16}>)([+-]?)(\d{1,3})(?::([0-5]?\d))?(?::([0-5]?\d))?$`)
)

// Load returns the zone with an IANA name, or with a fixed offset in POSIX style, such as GMT+2.
// POSIX counts hours west of Greenwich. The zone is nil if the name is unknown.
func Load(name string) (zone *time.Location, canonical string) {
	if zone := loadNamed(name); zone != nil {
		return zone, zone.String()
	}
	parts := posix.FindStringSubmatch(name)
	if parts == nil {
		return nil, ""
	}
	seconds := 0
	for _, digits := range parts[3:] {
		n, _ := strconv.Atoi(digits) // a part that is left out is zero
		seconds = 60*seconds + n
	}
	if seconds/3600 > maxHours {
		return nil, ""
	}
	if parts[2] != "-" {
		seconds = -seconds
	}
	return time.FixedZone(strings.ToUpper(strings.Trim(parts[1], "<>")), seconds), strings.ToUpper(name)
}

func loadNamed(name string) *time.Location {
	lower := strings.ToLower(name)
	if zone, ok := named.Load(lower); ok {
		return zone.(*time.Location)
	}
	// The machine's own zone would make results differ between machines.
	if lower == "local" || !ianaName.MatchString(name) {
		return nil
	}
	for _, spelling := range spellings(name) {
		if zone, err := time.LoadLocation(strings.Clone(spelling)); err == nil {
			first, _ := named.LoadOrStore(strings.Clone(lower), zone)
			return first.(*time.Location)
		}
	}
	return nil
}

// spellings guesses how the database capitalises a name, since it cannot be listed.
func spellings(name string) []string {
	title := wordHead.ReplaceAllStringFunc(strings.ToLower(name), strings.ToUpper)
	all := []string{strings.ToUpper(name), title}
	if region, place, ok := strings.Cut(title, "/"); ok {
		all = append(all, strings.ToUpper(region)+"/"+place, region+"/"+strings.ToUpper(place), title[:1]+name[1:])
	}
	return all
}

// OffsetName returns the POSIX name of the zone that is some seconds ahead of UTC.
func OffsetName(seconds int) string {
	east, west := "+", "-"
	if seconds < 0 {
		east, west, seconds = west, east, -seconds
	}
	offset := fmt.Sprintf("%02d", seconds/3600)
	if seconds%3600 != 0 {
		offset += fmt.Sprintf(":%02d", seconds/60%60)
	}
	if seconds%60 != 0 {
		offset += fmt.Sprintf(":%02d", seconds%60)
	}
	return "<" + east + offset + ">" + west + offset
}
