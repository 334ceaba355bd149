package pgwire

import (
	"slices"
	"strings"

	"github.com/ingestd/ingestd/internal/sql/plan"
	"github.com/ingestd/ingestd/internal/sql/syntax"
	"github.com/ingestd/ingestd/internal/sqlerr"
	"github.com/ingestd/ingestd/internal/value"
)

// commandParser reads the commands that the session answers itself. Its first error
// is sticky: after it, the parser sees only the end of the input.
type commandParser struct {
	text string
	syntax.Token
	err error
}

func (p *commandParser) next() syntax.Token {
	t := p.Token
	if p.err == nil {
		p.Token, p.err = syntax.Lex(p.text, t.End)
	}
	return t
}

func (p *commandParser) atEnd() bool { return p.Kind == syntax.EndToken || p.Is(";") }

// accept consumes all the words of a phrase, or none.
func (p *commandParser) accept(phrase string) bool {
	ahead := *p
	for word := range strings.SplitSeq(phrase, " ") {
		if !ahead.next().Is(word) {
			return false
		}
	}
	*p = ahead
	return true
}

// acceptAny returns the phrase that it consumed, or "".
func (p *commandParser) acceptAny(phrases ...string) string {
	if i := slices.IndexFunc(phrases, p.accept); i >= 0 {
		return phrases[i]
	}
	return ""
}

func (p *commandParser) fail(code sqlerr.Code, format string, args ...any) {
	if p.err == nil {
		p.err = sqlerr.At(p.Pos, code, format, args...)
		p.Token = syntax.Token{}
	}
}

func (p *commandParser) unexpected(wanted string) {
	if p.Kind == syntax.EndToken {
		p.fail(sqlerr.Syntax, "syntax error at end of input: expected %s", wanted)
	} else {
		p.fail(sqlerr.Syntax, "syntax error at or near %.40q: expected %s", p.text[p.Pos:p.End], wanted)
	}
}

func (p *commandParser) name() string {
	if p.Kind != syntax.WordToken && p.Kind != syntax.QuotedToken {
		p.unexpected("a name")
	}
	return p.next().Text
}

// setCommand makes the statement a command with a fixed tag.
func (s *statement) setCommand(tag string, run func() error) {
	s.command = func([]value.Value) (string, error) { return tag, run() }
}

// readCommand gives the statement a command if it is one of the session's, and returns where that ends.
func (c *conn) readCommand(s *statement, first syntax.Token) (end int, err error) {
	if first.Kind != syntax.WordToken {
		return 0, nil
	}
	p := &commandParser{text: s.text, Token: first}
	p.next()
	switch first.Text {
	case "begin", "start":
		tag := "BEGIN"
		noun := p.acceptAny("transaction", "work")
		if noun != "transaction" && first.Text == "start" {
			p.unexpected("TRANSACTION")
		} else if first.Text == "start" {
			tag = "START TRANSACTION"
		}
		modes := p.modes("")
		s.setCommand(tag, func() error { return c.beginBlock(modes) })
	case "abort", "commit", "end", "rollback":
		noun := p.acceptAny("transaction", "work")
		if noun == "" && first.Text == "abort" && !p.atEnd() {
			return 0, nil // the ABORT of ingestd's own SQL
		}
		p.accept("and no chain")
		if p.Is("to") || p.Is("prepared") || p.Is("and") {
			p.fail(sqlerr.NotSupported, "savepoints, prepared transactions and AND CHAIN are not supported")
		}
		s.endsTransaction = true
		s.command = func([]value.Value) (string, error) { return c.endBlock(first.Text == "commit" || first.Text == "end") }
	case "savepoint", "release":
		return 0, sqlerr.At(first.Pos, sqlerr.NotSupported, "savepoints are not supported")
	case "move", "load", "import", "reassign", "security":
		return 0, sqlerr.At(first.Pos, sqlerr.NotSupported, "%s is not supported", strings.ToUpper(first.Text))
	case "set":
		all, local := p.assignments()
		s.setCommand("SET", func() error { return c.assign(all, local) })
	case "reset":
		if p.accept("all") {
			s.setCommand("RESET", c.resetAll)
		} else {
			all := []assignment{{name: p.settingName(), reset: true}}
			s.setCommand("RESET", func() error { return c.assign(all, false) })
		}
	case "show":
		c.readShow(s, p)
	case "deallocate":
		c.readDeallocate(s, p)
	case "discard":
		if !p.accept("all") {
			p.fail(sqlerr.NotSupported, "only DISCARD ALL is supported")
		}
		s.setCommand("DISCARD ALL", c.discardAll)
	default:
		return 0, nil
	}
	if !p.atEnd() {
		p.unexpected("the end of the statement")
	}
	return p.Pos, p.err
}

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
		return "timezone"
	case "transaction isolation level":
		return isolation
	case "session authorization":
		return "session_authorization"
	}
	var name strings.Builder
	name.WriteString(p.name())
	for p.accept(".") {
		name.WriteString("." + p.name())
	}
	return strings.ToLower(name.String())
}

// assignments reads what follows SET.
func (p *commandParser) assignments() (all []assignment, local bool) {
	if p.accept("session characteristics as transaction") {
		return p.modes("default_"), false
	}
	local = p.acceptAny("session", "local") == "local"
	var a assignment
	phrase := p.acceptAny("role", "authorization", "constraints", "transaction snapshot", "transaction", "time zone", "names", "schema")
	switch phrase {
	case "transaction":
		return p.modes(""), true
	case "time zone":
		a.name = "timezone"
		a.reset = p.accept("local")
	case "names":
		a.name = "client_encoding"
	case "schema":
		a.name = "search_path"
	case "":
		a.name = p.settingName()
		if p.acceptAny("to", "=") == "" {
			p.unexpected("TO")
		}
	default:
		p.fail(sqlerr.NotSupported, "SET %s is not supported", strings.ToUpper(phrase))
	}
	var parts []string
	a.reset = a.reset || p.accept("default")
	for more := !a.reset; more; more = p.accept(",") {
		sign := p.acceptAny("-", "+")
		if p.atEnd() || p.Kind == syntax.SignToken || p.Kind == syntax.ParamToken {
			p.unexpected("a value")
		}
		parts = append(parts, sign+p.next().Text)
	}
	a.value = strings.Join(parts, ", ")
	return []assignment{a}, local
}

func (c *conn) readShow(s *statement, p *commandParser) {
	if p.accept("all") {
		s.columns = []plan.Column{{Name: "name", Type: textType}, {Name: "setting", Type: textType}, {Name: "description", Type: textType}}
		s.setCommand("SHOW", func() error {
			var firstErr error
			for _, name := range settingNames {
				err := c.rows.Row([]value.Value{value.NewText(displayName(name)), value.NewText(c.setting(name)), {}})
				if firstErr == nil {
					firstErr = err
				}
			}
			return firstErr
		})
		return
	}
	name := p.settingName()
	if p.err == nil && !isSetting(name) {
		p.err = unknownSetting(name)
	}
	s.columns = []plan.Column{{Name: displayName(name), Type: textType}}
	s.setCommand("SHOW", func() error { return c.rows.Row([]value.Value{value.NewText(c.setting(name))}) })
}

func (c *conn) readDeallocate(s *statement, p *commandParser) {
	p.accept("prepare")
	if p.accept("all") {
		s.setCommand("DEALLOCATE ALL", func() error {
			c.deallocateAll()
			return nil
		})
		return
	}
	name := p.name()
	s.setCommand("DEALLOCATE", func() error {
		_, err := c.statement(name)
		c.dropStatement(name)
		return err
	})
}

func (c *conn) deallocateAll() {
	for name := range c.statements {
		if name != "" {
			c.dropStatement(name)
		}
	}
}

func (c *conn) discardAll() error {
	if c.tx.explicit || c.tx.work != nil {
		return sqlerr.New(activeTransaction, "DISCARD ALL cannot run inside a transaction block")
	}
	c.deallocateAll()
	return c.resetAll()
}
