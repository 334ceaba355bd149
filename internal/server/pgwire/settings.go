package pgwire

import (
	"maps"
	"regexp"
	"slices"
	"strings"
	"time"

	"github.com/jackc/pgx/v5/pgproto3"

	"github.com/ingestd/ingestd/internal/catalog"
	"github.com/ingestd/ingestd/internal/sql/pgcatalog"
	"github.com/ingestd/ingestd/internal/sqlerr"
	"github.com/ingestd/ingestd/internal/timezone"
)

// settings are the values that differ from the initial ones.
type settings struct {
	// startup is what RESET goes back to. committed also has every custom setting that has ever been named.
	startup, committed map[string]string
	changedSettings
	customCount int

	// zone is the one that zoneName means, or nil for UTC. Plans are kept for as long as it is the same pointer.
	zone     *time.Location
	zoneName string

	reported   map[string]string
	unreported bool
}

// changedSettings are what SET and SET LOCAL have changed in this transaction.
type changedSettings struct{ session, local map[string]string }

func (s changedSettings) clone() changedSettings {
	return changedSettings{session: maps.Clone(s.session), local: maps.Clone(s.local)}
}

// size estimates their memory.
func (s changedSettings) size() (bytes int) {
	const overhead = 64
	for _, values := range []map[string]string{s.session, s.local} {
		for name, v := range values {
			bytes += overhead + len(name) + len(v)
		}
	}
	return bytes
}

func (s *settings) restore(earlier changedSettings) {
	s.changedSettings = earlier
	s.noteChange()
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
	s.noteChange()
}

func (s *settings) noteChange() {
	s.unreported = true
	name := s.get(timeZone)
	if name == s.zoneName {
		return
	}
	s.zoneName = name
	s.zone = nil
	if name != "UTC" && name != "Etc/UTC" {
		s.zone, _ = timezone.Load(name) // it has been accepted
	}
}

func (s *settings) get(name string) string {
	if v, ok := s.local[name]; ok {
		return v
	}
	if v, ok := s.session[name]; ok {
		return v
	}
	if isMode(name) {
		name = "default_" + name
	}
	return lookUp(s.committed, name)
}

func (s *settings) has(name string) bool {
	_, defined := definitions[name]
	_, named := s.committed[name]
	return defined || named
}

// define returns a setting's definition, and creates a custom one that is new.
func (s *settings) define(name string) (definition, error) {
	if d, known := definitions[name]; known {
		return d, nil
	}
	switch {
	case s.has(name):
	case len(name) > maxCustomName || !customName.MatchString(name):
		return definition{}, unknownSetting(name)
	case s.customCount == maxCustomSettings:
		return definition{}, sqlerr.New(sqlerr.LimitExceeded, "a session can have at most %d custom settings", maxCustomSettings)
	default:
		s.committed[name] = ""
		s.customCount++
	}
	return customDefinition, nil
}

func (c *conn) setting(name string) string {
	if name == readOnly && c.tx.readOnly || (name == readOnly || name == "default_"+readOnly) && !c.mayWrite() {
		return on
	}
	return c.settings.get(name)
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
		a.name = strings.Clone(a.name) // neither may pin, or change with, the memory that it came in
		v, err := c.checkAssignment(a)
		if err != nil {
			return err
		}
		v = strings.Clone(v)
		if local || isMode(a.name) {
			c.settings.local[a.name] = v
		} else {
			c.settings.session[a.name] = v
			delete(c.settings.local, a.name)
		}
		c.settings.noteChange()
	}
	return nil
}

// checkAssignment returns the canonical form of the value.
func (c *conn) checkAssignment(a assignment) (string, error) {
	d, err := c.settings.define(a.name)
	switch {
	case err != nil:
		return "", err
	case d.accept == nil:
		return "", sqlerr.New(fixedSetting, "parameter %q cannot be changed", a.name)
	case a.reset && isMode(a.name):
		a.value = lookUp(c.settings.committed, "default_"+a.name)
	case a.reset:
		a.value = lookUp(c.settings.startup, a.name)
	}
	v, honoured := d.accept(a.value)
	begun := c.tx.work != nil || len(c.tx.savepoints) > 0
	switch {
	case !honoured && d.partial:
		return "", sqlerr.New(sqlerr.NotSupported, "the value %.80q is not supported for %s, which stays %q", a.value, displayName(a.name), c.setting(a.name))
	case !honoured || checkText(v) != nil:
		return "", sqlerr.New(sqlerr.InvalidParameter, "invalid value for parameter %q: %.80q", displayName(a.name), a.value)
	case isMode(a.name) && begun && v != c.setting(a.name) && (a.name != readOnly || v != on):
		return "", sqlerr.New(activeTransaction, "%s must be set before any query or savepoint", a.name)
	case (a.name == sessionUser || a.name == role && v != d.initial) && v != c.user:
		return "", sqlerr.New(sqlerr.NotSupported, "a session cannot act as another user: connect as that one")
	case a.name == searchPath && !a.reset:
		return v, c.checkSearchPath(v)
	}
	return v, nil
}

// checkSearchPath refuses a path under which PostgreSQL would find other tables than those here.
// A table's name is unique, so the path has no say in which table a name means.
func (c *conn) checkSearchPath(path string) error {
	tables := c.Database.Catalog().Tables
	var (
		unknown string
		found   bool
	)
	for _, schema := range pgcatalog.SplitPath(path) {
		switch schema {
		case "public":
			return nil
		case "$user", "pg_catalog", "information_schema", "pg_temp":
			continue
		}
		unknown = schema
		for _, t := range tables {
			name, inSchema := strings.CutPrefix(t.SourceName(), schema+".")
			found = found || inSchema
			if inSchema && name != t.Name && slices.ContainsFunc(tables, func(other *catalog.Table) bool { return other.Name == name }) {
				return sqlerr.New(sqlerr.NotSupported, "search_path cannot make %q mean the table %q: write its name with its schema", name, t.Name)
			}
		}
	}
	if unknown != "" && !found {
		return sqlerr.New(sqlerr.NotSupported, "there is no schema %.80q, so search_path must also list public", unknown)
	}
	return nil
}

// resetAll leaves the transaction's modes alone.
func (c *conn) resetAll() error {
	var all []assignment
	for _, changed := range []map[string]string{c.settings.committed, c.settings.session, c.settings.local} {
		for name := range changed {
			if d, known := definitions[name]; (!known || d.accept != nil) && !isMode(name) {
				all = append(all, assignment{name: name, reset: true})
			}
		}
	}
	return c.assign(all, false)
}

// startSettings takes the parameters of a startup message.
func (c *conn) startSettings(parameters map[string]string) error {
	c.settings = settings{
		committed:       map[string]string{"server_version": "15.0 (ingestd " + c.Version + ")", sessionUser: c.user},
		changedSettings: changedSettings{session: map[string]string{}, local: map[string]string{}},
		reported:        map[string]string{},
		unreported:      true,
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
	if err := c.assign(all, false); err != nil {
		return err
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
