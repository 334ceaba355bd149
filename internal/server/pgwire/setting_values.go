package pgwire

import (
	"maps"
	"math"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/ingestd/ingestd/internal/timezone"
)

const (
	isolation   = "transaction_isolation"
	readOnly    = "transaction_read_only"
	deferrable  = "transaction_deferrable"
	timeZone    = "timezone"
	searchPath  = "search_path"
	role        = "role"
	sessionUser = "session_authorization"

	readCommitted  = "read committed"
	repeatableRead = "repeatable read"
	serializable   = "serializable"

	on, off = "on", "off"
)

// definition describes a setting.
type definition struct {
	// name is the spelling that clients are told, if not all in lower case.
	name    string
	initial string
	// accept returns the canonical form of a value that is honoured. It is nil if the setting is fixed.
	accept func(string) (string, bool)
	// partial says that PostgreSQL has values which are not honoured here.
	partial  bool
	reported bool
}

var isolationLevels = oneOf(readCommitted, "read uncommitted", repeatableRead, serializable)

var definitions = map[string]definition{
	"application_name":                    {accept: atMost(1024), reported: true},
	"bytea_output":                        {initial: "hex", accept: oneOf("hex"), partial: true},
	"client_encoding":                     {initial: "UTF8", accept: acceptEncoding, partial: true, reported: true},
	"client_min_messages":                 {initial: "notice", accept: oneOf("debug5", "debug4", "debug3", "debug2", "debug1", "debug", "log", "info", "notice", "warning", "error")},
	"datestyle":                           {name: "DateStyle", initial: "ISO, MDY", accept: matching(`iso( *, *(mdy|us))?|mdy|us`, "ISO, MDY"), partial: true, reported: true},
	"default_" + deferrable:               {initial: off, accept: acceptFlag},
	"default_" + isolation:                {initial: readCommitted, accept: isolationLevels},
	"default_" + readOnly:                 {initial: off, accept: acceptFlag, reported: true},
	"extra_float_digits":                  {initial: "1", accept: oneOf("1", "2", "3"), partial: true},
	"idle_in_transaction_session_timeout": {initial: "0", accept: acceptDuration},
	"idle_session_timeout":                {initial: "0", accept: oneOf("0"), partial: true},
	"in_hot_standby":                      {initial: off, reported: true},
	"integer_datetimes":                   {initial: on, reported: true},
	"intervalstyle":                       {name: "IntervalStyle", initial: "postgres", accept: oneOf("postgres"), partial: true, reported: true},
	"is_superuser":                        {initial: off, reported: true},
	"lc_collate":                          {initial: "C"},
	"lc_ctype":                            {initial: "C"},
	"max_identifier_length":               {initial: "63"},
	"max_index_keys":                      {initial: "32"},
	"server_encoding":                     {initial: "UTF8", reported: true},
	"server_version":                      {initial: "15.0", reported: true},
	"server_version_num":                  {initial: "150000"},
	"standard_conforming_strings":         {initial: on, accept: matching(`on|true|yes|1`, on), partial: true, reported: true},
	"statement_timeout":                   {initial: "0", accept: acceptDuration},
	deferrable:                            {accept: acceptFlag}, // a transaction that only reads never fails to serialize
	isolation:                             {accept: isolationLevels},
	readOnly:                              {accept: acceptFlag},
	role:                                  {initial: "none", accept: atMost(1024)},
	searchPath:                            {initial: `"$user", public`, accept: atMost(1024)},
	sessionUser:                           {accept: atMost(1024), reported: true},
	timeZone:                              {name: "TimeZone", initial: "UTC", accept: acceptZone, reported: true},

	// Every value of these holds, since what they permit or bound never happens here.
	"check_function_bodies": {initial: on, accept: acceptFlag},
	"escape_string_warning": {initial: off, accept: matching(`off|false|no|0`, off), partial: true},
	"jit":                   {initial: off, accept: acceptFlag},
	"lock_timeout":          {initial: "0", accept: acceptDuration},
	"row_security":          {initial: on, accept: acceptFlag},
	"synchronize_seqscans":  {initial: on, accept: acceptFlag},
	"synchronous_commit":    {initial: on, accept: oneOf(on, off, "local", "remote_write", "remote_apply")},
	"xmloption":             {initial: "content", accept: oneOf("content", "document")},
}

var settingNames = slices.Sorted(maps.Keys(definitions))

// An application's own settings have a dot in their names, and any text as their value.
var (
	customName       = regexp.MustCompile(`^[\pL_][\pL\d_$]*(\.[\pL_][\pL\d_$]*)+$`)
	customDefinition = definition{accept: atMost(64 << 10)}
)

const maxCustomSettings, maxCustomName = 256, 255

func isMode(name string) bool { return name == isolation || name == readOnly || name == deferrable }

func atMost(bytes int) func(string) (string, bool) {
	return func(s string) (string, bool) { return s, len(s) <= bytes }
}

// acceptZone also takes a number of hours east of Greenwich.
func acceptZone(s string) (string, bool) {
	if hours, err := strconv.ParseFloat(s, 64); err == nil && math.Abs(hours) < 1000 {
		s = timezone.OffsetName(int(hours * 3600))
	}
	zone, canonical := timezone.Load(s)
	return canonical, zone != nil
}

type durationUnit struct {
	name   string
	length time.Duration
}

var durationUnits = []durationUnit{{"d", 24 * time.Hour}, {"h", time.Hour}, {"min", time.Minute}, {"s", time.Second}, {"ms", time.Millisecond}, {"", time.Millisecond}}

func parseDuration(s string) (time.Duration, bool) {
	number := strings.TrimRight(s, "msinhd ")
	unit := slices.IndexFunc(durationUnits, func(u durationUnit) bool { return u.name == strings.TrimSpace(s[len(number):]) })
	n, err := strconv.ParseFloat(number, 64)
	if unit < 0 || err != nil {
		return 0, false
	}
	millis := math.Round(n * float64(durationUnits[unit].length.Milliseconds()))
	return time.Duration(millis) * time.Millisecond, millis >= 0 && millis <= math.MaxInt32
}

// acceptDuration gives it in the largest unit that divides it.
func acceptDuration(s string) (string, bool) {
	d, ok := parseDuration(s)
	if !ok || d == 0 {
		return "0", ok
	}
	unit := durationUnits[slices.IndexFunc(durationUnits, func(u durationUnit) bool { return d%u.length == 0 })]
	return strconv.FormatInt(int64(d/unit.length), 10) + unit.name, true
}

func displayName(name string) string {
	if d := definitions[name]; d.name != "" {
		return d.name
	}
	return name
}

func oneOf(values ...string) func(string) (string, bool) {
	return func(s string) (string, bool) {
		s = strings.ToLower(s)
		return s, slices.Contains(values, s)
	}
}

func matching(pattern, canonical string) func(string) (string, bool) {
	spellings := regexp.MustCompile(`(?i)^(` + pattern + `)$`)
	return func(s string) (string, bool) { return canonical, spellings.MatchString(s) }
}

// acceptEncoding takes SQL_ASCII too, which asks for no conversion.
func acceptEncoding(s string) (string, bool) {
	switch strings.ToLower(strings.Trim(s, "'")) {
	case "utf8", "utf-8", "utf_8", "unicode":
		return "UTF8", true
	}
	return "SQL_ASCII", strings.EqualFold(s, "SQL_ASCII")
}

func acceptFlag(s string) (string, bool) {
	switch strings.ToLower(s) {
	case on, "true", "yes", "1":
		return on, true
	case off, "false", "no", "0":
		return off, true
	}
	return "", false
}
