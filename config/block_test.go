package config

import (
	"fmt"
	"strings"
	"testing"
	"time"
)

func TestDurationInDays(t *testing.T) {
	t.Chdir(t.TempDir())
	const day = 24 * time.Hour
	const invalid = 0
	for text, want := range map[string]time.Duration{
		"90d":      90 * day,
		"1.5d":     36 * time.Hour,
		"106751d":  106751 * day, // the most that a time.Duration holds
		"106752d":  invalid,
		"365000d":  invalid,
		"-200000d": invalid,
		"1h2d":     invalid,
	} {
		c, err := loadText(t, fmt.Sprintf(`
data_dir = "data"
table "visits" {
  column "at" { type = "timestamptz" }
  ttl {
    column = "at"
    after  = %q
  }
}`, text))
		switch {
		case err != nil && (want != invalid || !strings.Contains(err.Error(), "Invalid duration")):
			t.Errorf("%s: %v", text, err)
		case err == nil && c.Catalog.Table("visits").TTL.After != want:
			t.Errorf("%s is read as %s", text, c.Catalog.Table("visits").TTL.After)
		}
	}
}
