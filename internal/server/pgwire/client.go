package pgwire

import (
	"strings"
	"time"
)

// client is a connection as its statements see it. It implements expr.Session.
type client struct{ conn *conn }

func (c client) User() string         { return c.conn.user }
func (c client) Database() string     { return c.conn.database }
func (c client) ProcessID() int32     { return int32(c.conn.id) }
func (c client) MayWrite() bool       { return c.conn.mayWrite() }
func (c client) Zone() *time.Location { return c.conn.settings.zone }
func (client) SettingNames() []string { return settingNames }

func (c client) Setting(name string) (string, error) {
	name = strings.ToLower(name)
	if !c.conn.settings.has(name) {
		return "", unknownSetting(name)
	}
	return c.conn.setting(name), nil
}

func (c client) Set(name, value string, local bool) error {
	return c.conn.assign([]assignment{{name: strings.ToLower(name), value: value}}, local)
}

func (c client) Reset(name string, local bool) error {
	return c.conn.assign([]assignment{{name: strings.ToLower(name), reset: true}}, local)
}
