package timezone

import (
	"testing"
	"time"
)

func offsetOf(zone *time.Location) int {
	_, offset := time.Date(2026, time.January, 1, 0, 0, 0, 0, zone).Zone()
	return offset
}

func TestLoad(t *testing.T) {
	for _, c := range []struct {
		name, canonical string
		offset          int
	}{
		{"utc", "UTC", 0}, {"america/new_york", "America/New_York", -5 * 3600}, {"Etc/GMT-3", "Etc/GMT-3", 3 * 3600},
		{"GMT-05:30", "GMT-05:30", 19800}, {"utc+1", "UTC+1", -3600}, {"<-00:25:21>+00:25:21", OffsetName(-1521), -1521},
	} {
		if zone, canonical := Load(c.name); canonical != c.canonical || offsetOf(zone) != c.offset {
			t.Errorf("%+v: got %v", c, zone)
		}
	}
	for _, name := range []string{"", "Local", "localtime", "Europe", "Europe//Paris", "../UTC", "GMT+168", "GMT+1:60", "CET-1CEST,M3.5.0,M10.5.0/3"} {
		if zone, _ := Load(name); zone != nil {
			t.Errorf("%q was taken for %v", name, zone)
		}
	}
}

// FuzzLoad checks that a zone's canonical name means that zone.
func FuzzLoad(f *testing.F) {
	for _, name := range []string{"asia/tokyo", "gmt-2:30", "<+03>-3"} {
		f.Add(name)
	}
	f.Fuzz(func(t *testing.T, name string) {
		zone, canonical := Load(name)
		if zone == nil {
			return
		}
		if again, _ := Load(canonical); again == nil || offsetOf(again) != offsetOf(zone) {
			t.Errorf("%q is %v, which is %v", name, zone, again)
		}
	})
}
