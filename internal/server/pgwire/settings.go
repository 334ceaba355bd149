package pgwire

import (
	"maps"
	"math"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/jackc/pgx/v5/pgproto3"

	"github.com/ingestd/ingestd/internal/sqlerr"
)

const (
	schema = "public"

	isolation  = "transaction_isolation"
	readOnly   = "transaction_read_only"
	deferrable = "transaction_deferrable"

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
	accept   func(string) (string, bool)
	reported bool
}

var isolationLevels = oneOf(readCommitted, "read uncommitted", repeatableRead, serializable)

var definitions = map[string]definition{
	"application_name":                    {accept: func(s string) (string, bool) { return s, len(s) <= 1024 }, reported: true},
	"bytea_output":                        {initial: "hex", accept: oneOf("hex")},
	"client_encoding":                     {initial: "UTF8", accept: acceptEncoding, reported: true},
	"client_min_messages":                 {initial: "notice", accept: oneOf("debug5", "debug4", "debug3", "debug2", "debug1", "log", "notice", "warning", "error")},
	"datestyle":                           {name: "DateStyle", initial: "ISO, MDY", accept: matching(`iso( *, *mdy)?`, "ISO, MDY"), reported: true},
	"default_" + deferrable:               {initial: off, accept: acceptFlag},
	"default_" + isolation:                {initial: readCommitted, accept: isolationLevels},
	"default_" + readOnly:                 {initial: off, accept: acceptFlag, reported: true},
	"extra_float_digits":                  {initial: "1", accept: oneOf("1", "2", "3")},
	"idle_in_transaction_session_timeout": {initial: "0", accept: acceptDuration},
	"in_hot_standby":                      {initial: off, reported: true},
	"integer_datetimes":                   {initial: on, reported: true},
	"intervalstyle":                       {name: "IntervalStyle", initial: "postgres", accept: oneOf("postgres"), reported: true},
	"is_superuser":                        {initial: off, reported: true},
	"lock_timeout":                        {initial: "0", accept: acceptDuration}, // nothing waits for a lock
	"max_identifier_length":               {initial: "63"},
	"search_path":                         {initial: schema, accept: matching(`(("?\$user"?|"?pg_catalog"?) *, *)*"?public"?( *, *"?pg_catalog"?)?`, schema)},
	"server_encoding":                     {initial: "UTF8", reported: true},
	"server_version":                      {initial: "15.0", reported: true},
	"server_version_num":                  {initial: "150000"},
	"session_authorization":               {reported: true},
	"standard_conforming_strings":         {initial: on, accept: matching(`on|true|yes|1`, on), reported: true},
	"statement_timeout":                   {initial: "0", accept: acceptDuration},
	"timezone":                            {name: "TimeZone", initial: "UTC", accept: matching(`(etc/)?(utc|uct|gmt|zulu|universal)|z|(utc|gmt)?[+-]?00?(:00)?`, "UTC"), reported: true},
	deferrable:                            {accept: acceptFlag}, // a transaction that only reads never fails to serialize
	isolation:                             {accept: isolationLevels},
	readOnly:                              {accept: acceptFlag},
}

var settingNames = slices.Sorted(maps.Keys(definitions))

func isSetting(name string) bool { return slices.Contains(settingNames, name) }

func isMode(name string) bool { return name == isolation || name == readOnly || name == deferrable }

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

var durationUnits = map[string]int64{"": 1, "ms": 1, "s": 1000, "min": 60_000, "h": 3_600_000, "d": 86_400_000}

func parseDuration(s string) (time.Duration, bool) {
	digits := strings.TrimRight(s, "msinhd ")
	unit, known := durationUnits[strings.TrimSpace(s[len(digits):])]
	n, err := strconv.ParseUint(digits, 10, 31)
	return time.Duration(int64(n)*unit) * time.Millisecond, known && err == nil && int64(n)*unit <= math.MaxInt32
}

func acceptDuration(s string) (string, bool) {
	_, ok := parseDuration(s)
	return s, ok
}

// settings are the values that differ from the initial ones.
type settings struct {
	// startup is what RESET goes back to.
	startup, committed map[string]string
	// session and local are what SET and SET LOCAL have changed in this transaction.
	session, local map[string]string

	reported   map[string]string
	unreported bool
}

func (s *settings) end(committed bool) {
	if len(s.session)+len(s.local) == 0 {
		return
	}
	if committed {
		maps.Copy(s.committed, s.session)
	}
	clear(s.session)
	clear(s.local)
	s.unreported = true
}

func (c *conn) setting(name string) string {
	if name == readOnly && c.tx.readOnly || (name == readOnly || name == "default_"+readOnly) && !c.mayWrite() {
		return on
	}
	if v, ok := c.settings.local[name]; ok {
		return v
	}
	if v, ok := c.settings.session[name]; ok {
		return v
	}
	if isMode(name) {
		name = "default_" + name
	}
	return lookUp(c.settings.committed, name)
}

func lookUp(values map[string]string, name string) string {
	if v, ok := values[name]; ok {
		return v
	}
	return definitions[name].initial
}

// limit is the server's bound, or the session's if that is tighter.
func (c *conn) limit(name string, server time.Duration) time.Duration {
	if text := c.setting(name); text != "0" {
		if own, _ := parseDuration(text); own > 0 {
			return min(own, server)
		}
	}
	return server
}

// assignment gives a setting a value, or with reset the one that the session started with.
type assignment struct {
	name, value string
	reset       bool
}

func unknownSetting(name string) error {
	return sqlerr.New(sqlerr.UndefinedObject, "unrecognized configuration parameter %.80q", name)
}

func (c *conn) assign(all []assignment, local bool) error {
	for _, a := range all {
		d, known := definitions[a.name]
		switch {
		case !known:
			return unknownSetting(a.name)
		case d.accept == nil:
			return sqlerr.New(fixedSetting, "parameter %q cannot be changed", a.name)
		case a.reset && isMode(a.name):
			a.value = lookUp(c.settings.committed, "default_"+a.name)
		case a.reset:
			a.value = lookUp(c.settings.startup, a.name)
		}
		v, honoured := d.accept(a.value)
		switch {
		case !honoured || checkText(v) != nil:
			return sqlerr.New(sqlerr.NotSupported, "the value %.80q is not supported for %s, which stays %q", a.value, displayName(a.name), c.setting(a.name))
		case isMode(a.name) && c.tx.work != nil && v != c.setting(a.name) && (a.name != readOnly || v != on):
			return sqlerr.New(activeTransaction, "%s must be set before any query", a.name)
		case local || isMode(a.name):
			c.settings.local[a.name] = v
		default:
			c.settings.session[a.name] = v
			delete(c.settings.local, a.name)
		}
		c.settings.unreported = true
	}
	return nil
}

func (c *conn) resetAll() error {
	var all []assignment
	for name, d := range definitions {
		if d.accept != nil && !isMode(name) {
			all = append(all, assignment{name: name, reset: true})
		}
	}
	return c.assign(all, false)
}

// startSettings takes the parameters of a startup message.
func (c *conn) startSettings(parameters map[string]string) error {
	c.settings = settings{
		committed: map[string]string{"server_version": "15.0 (ingestd " + c.Version + ")", "session_authorization": c.user},
		session:   map[string]string{}, local: map[string]string{}, reported: map[string]string{}, unreported: true,
	}
	all, err := readOptions(parameters["options"])
	if err != nil {
		return err
	}
	for name, v := range parameters {
		if name != "user" && name != "database" && name != "options" {
			all = append(all, assignment{name: strings.ToLower(name), value: v})
		}
	}
	for _, a := range all {
		// JDBC sends its machine's zone unasked, and goes by the one that it is told in return.
		if err := c.assign([]assignment{a}, false); err != nil && a.name == "timezone" {
			c.warn(generalWarning, err.Error())
		} else if err != nil {
			return err
		}
	}
	c.settings.end(true)
	c.settings.startup = maps.Clone(c.settings.committed)
	return nil
}

var startupOption = regexp.MustCompile(`^\s*(?:-c\s*|--)([\w.-]+)=((?:\\.|[^\s\\])*)`)

// readOptions reads a series of `-c name=value` and `--name=value`, in which a backslash keeps a space.
func readOptions(options string) (all []assignment, err error) {
	for strings.TrimSpace(options) != "" {
		m := startupOption.FindStringSubmatch(options)
		if m == nil {
			return nil, sqlerr.New(sqlerr.Syntax, "options must be written as -c name=value")
		}
		name := strings.ReplaceAll(strings.ToLower(m[1]), "-", "_")
		all = append(all, assignment{name: name, value: strings.NewReplacer(`\\`, `\`, `\`, "").Replace(m[2])})
		options = options[len(m[0]):]
	}
	return all, nil
}

// reportSettings tells the client of changes to the settings that drivers follow.
func (c *conn) reportSettings() {
	if !c.settings.unreported {
		return
	}
	c.settings.unreported = false
	for _, name := range settingNames {
		if !definitions[name].reported {
			continue
		}
		if told, ok := c.settings.reported[name]; !ok || told != c.setting(name) {
			c.settings.reported[name] = c.setting(name)
			c.send(&pgproto3.ParameterStatus{Name: displayName(name), Value: c.setting(name)})
		}
	}
}
