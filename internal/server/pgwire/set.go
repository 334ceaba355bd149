package pgwire

import (
	"strings"

	"github.com/ingestd/ingestd/internal/sql/expr"
	"github.com/ingestd/ingestd/internal/sql/plan"
	"github.com/ingestd/ingestd/internal/sql/syntax"
	"github.com/ingestd/ingestd/internal/sqlerr"
	"github.com/ingestd/ingestd/internal/timezone"
	"github.com/ingestd/ingestd/internal/value"
)

// modes reads transaction modes, as assignments to the settings whose names start with prefix.
func (p *commandParser) modes(prefix string) (all []assignment) {
	for !p.atEnd() {
		if len(all) > 0 {
			p.accept(",")
		}
		var a assignment
		phrase := p.acceptAny("isolation level", "read only", "read write", "deferrable", "not deferrable")
		switch phrase {
		case "isolation level":
			a.name = isolation
			a.value = p.acceptAny(readCommitted, "read uncommitted", repeatableRead, serializable)
			if a.value == "" {
				p.unexpected("an isolation level")
			}
		case "read only":
			a.name, a.value = readOnly, on
		case "read write":
			a.name, a.value = readOnly, off
		case "deferrable":
			a.name, a.value = deferrable, on
		case "not deferrable":
			a.name, a.value = deferrable, off
		default:
			p.unexpected("a transaction mode")
		}
		a.name = prefix + a.name
		all = append(all, a)
	}
	return all
}

func (p *commandParser) settingName() string {
	switch p.acceptAny("time zone", "transaction isolation level", "session authorization") {
	case "time zone":
		return timeZone
	case "transaction isolation level":
		return isolation
	case "session authorization":
		return sessionUser
	}
	var name strings.Builder
	name.WriteString(p.name())
	for p.accept(".") {
		name.WriteString("." + p.name())
	}
	return strings.ToLower(name.String())
}

func (c *conn) readSet(s *statement, p *commandParser) {
	var all []assignment
	// scoped names a form that lasts only as long as the transaction.
	var scoped string
	if p.accept("local") {
		scoped = "SET LOCAL"
	}
	switch p.acceptAny("session characteristics as transaction", "transaction snapshot", "constraints", "session transaction", "transaction") {
	case "session characteristics as transaction":
		all = p.modes("default_")
	case "transaction snapshot":
		p.fail(sqlerr.NotSupported, "SET TRANSACTION SNAPSHOT is not supported")
	case "constraints":
		p.fail(sqlerr.NotSupported, "SET CONSTRAINTS is not supported")
	case "session transaction", "transaction":
		all = p.modes("")
		scoped = "SET TRANSACTION"
	default:
		all = []assignment{p.assignment()}
	}
	s.command = func(_ *portal, last bool) (string, error) {
		if scoped != "" && last && !c.inBlock() {
			c.warn(noActiveTransaction, scoped+" can only be used in transaction blocks")
		}
		return "SET", c.assign(all, scoped != "")
	}
}

var phraseSettings = map[string]string{
	"session authorization": sessionUser, "session session authorization": sessionUser, "names": "client_encoding", "schema": searchPath,
}

// assignment reads a setting and its value.
func (p *commandParser) assignment() (a assignment) {
	phrase := p.acceptAny("session authorization", "session session authorization", "names", "schema", "session time zone", "time zone")
	switch phrase {
	case "session time zone", "time zone":
		return p.zoneAssignment()
	case "":
		p.accept("session")
		a.name = p.settingName()
		if p.acceptAny("to", "=") == "" && a.name != role {
			p.unexpected("TO")
		}
	default:
		a.name = phraseSettings[phrase]
	}
	a.reset = p.accept("default")
	if a.reset {
		return a
	}
	parts := commaList(p, p.settingValue)
	if a.name == searchPath {
		for i, part := range parts {
			parts[i] = expr.QuoteIdent(part)
		}
	} else if len(parts) > 1 && a.name != "datestyle" {
		p.fail(sqlerr.InvalidParameter, "SET %.80s takes only one argument", a.name)
	}
	a.value = strings.Join(parts, ", ")
	return a
}

func (p *commandParser) settingValue() string {
	sign := p.acceptAny("-", "+")
	if p.atEnd() || p.Kind == syntax.SignToken || p.Kind == syntax.ParamToken {
		p.unexpected("a value")
	}
	return sign + p.next().Text
}

// zoneAssignment reads what follows SET TIME ZONE.
func (p *commandParser) zoneAssignment() assignment {
	a := assignment{name: timeZone}
	switch p.acceptAny("local", "default", "interval") {
	case "":
		a.value = p.settingValue()
	case "interval":
		text := p.stringConstant()
		if p.acceptAny("hour to minute", "hour") != "" && !strings.ContainsAny(text, ": ") {
			text += " hours"
		}
		offset, err := value.ParseInterval(text)
		if err != nil {
			p.fail(sqlerr.InvalidDatetime, "%s", err)
			return a
		}
		months, days, micros := offset.Interval()
		if months != 0 || days != 0 {
			p.fail(sqlerr.InvalidParameter, "the interval of a time zone cannot have months or days")
		}
		a.value = timezone.OffsetName(int(micros / 1e6))
	default:
		a.reset = true
	}
	return a
}

func (c *conn) readReset(s *statement, p *commandParser) {
	if p.accept("all") {
		s.setCommand("RESET", c.resetAll)
		return
	}
	all := []assignment{{name: p.settingName(), reset: true}}
	s.setCommand("RESET", func() error { return c.assign(all, false) })
}

func (c *conn) readShow(s *statement, p *commandParser) {
	if p.accept("all") {
		s.columns = []plan.Column{{Name: "name", Type: textType}, {Name: "setting", Type: textType}, {Name: "description", Type: textType}}
		s.setCommand("SHOW", func() error {
			for _, name := range settingNames {
				if err := c.rows.Row([]value.Value{value.NewText(displayName(name)), value.NewText(c.setting(name)), {}}); err != nil {
					return err
				}
			}
			return nil
		})
		return
	}
	name := p.settingName()
	s.columns = []plan.Column{{Name: displayName(name), Type: textType}}
	s.resolve = func(*statement) error {
		_, err := client{c}.Setting(name)
		return err
	}
	s.setCommand("SHOW", func() error { return c.rows.Row([]value.Value{value.NewText(c.setting(name))}) })
}
