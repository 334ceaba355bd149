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
type words struct {
	text string
	syntax.Token
	err error
}

func (w *words) next() syntax.Token {
	t := w.Token
	if w.err == nil {
		w.Token, w.err = syntax.Lex(w.text, t.End)
	}
	return t
}

func (w *words) atEnd() bool { return w.Kind == syntax.EndToken || w.Is(";") }

// accept consumes all the words of a phrase, or none.
func (w *words) accept(phrase string) bool {
	ahead := *w
	for word := range strings.SplitSeq(phrase, " ") {
		if !ahead.next().Is(word) {
			return false
		}
	}
	*w = ahead
	return true
}

// acceptAny returns the phrase that it consumed, or "".
func (w *words) acceptAny(phrases ...string) string {
	if i := slices.IndexFunc(phrases, w.accept); i >= 0 {
		return phrases[i]
	}
	return ""
}

func (w *words) fail(code sqlerr.Code, format string, args ...any) {
	if w.err == nil {
		w.err = sqlerr.At(w.Pos, code, format, args...)
		w.Token = syntax.Token{}
	}
}

func (w *words) unexpected(wanted string) {
	if w.Kind == syntax.EndToken {
		w.fail(sqlerr.Syntax, "syntax error at end of input: expected %s", wanted)
	} else {
		w.fail(sqlerr.Syntax, "syntax error at or near %.40q: expected %s", w.text[w.Pos:w.End], wanted)
	}
}

func (w *words) name() string {
	if w.Kind != syntax.WordToken && w.Kind != syntax.QuotedToken {
		w.unexpected("a name")
	}
	return w.next().Text
}

// does makes the statement a command with a fixed tag.
func (s *statement) does(tag string, run func() error) {
	s.command = func([]value.Value) (string, error) { return tag, run() }
}

// readCommand gives the statement a command if it is one of the session's, and returns where that ends.
func (c *conn) readCommand(s *statement, first syntax.Token) (end int, err error) {
	if first.Kind != syntax.WordToken {
		return 0, nil
	}
	w := &words{text: s.text, Token: first}
	w.next()
	switch first.Text {
	case "begin", "start":
		tag := "BEGIN"
		noun := w.acceptAny("transaction", "work")
		if noun != "transaction" && first.Text == "start" {
			w.unexpected("TRANSACTION")
		} else if first.Text == "start" {
			tag = "START TRANSACTION"
		}
		modes := w.modes("")
		s.does(tag, func() error { return c.beginBlock(modes) })
	case "abort", "commit", "end", "rollback":
		noun := w.acceptAny("transaction", "work")
		if noun == "" && first.Text == "abort" && !w.atEnd() {
			return 0, nil // the ABORT of ingestd's own SQL
		}
		w.accept("and no chain")
		if w.Is("to") || w.Is("prepared") || w.Is("and") {
			w.fail(sqlerr.NotSupported, "savepoints, prepared transactions and AND CHAIN are not supported")
		}
		s.endsTransaction = true
		s.command = func([]value.Value) (string, error) { return c.endBlock(first.Text == "commit" || first.Text == "end") }
	case "savepoint", "release":
		return 0, sqlerr.At(first.Pos, sqlerr.NotSupported, "savepoints are not supported")
	case "move", "load", "import", "reassign", "security":
		return 0, sqlerr.At(first.Pos, sqlerr.NotSupported, "%s is not supported", strings.ToUpper(first.Text))
	case "set":
		all, local := w.assignments()
		s.does("SET", func() error { return c.assign(all, local) })
	case "reset":
		if w.accept("all") {
			s.does("RESET", c.resetAll)
		} else {
			all := []assignment{{name: w.settingName(), reset: true}}
			s.does("RESET", func() error { return c.assign(all, false) })
		}
	case "show":
		c.readShow(s, w)
	case "deallocate":
		c.readDeallocate(s, w)
	case "discard":
		if !w.accept("all") {
			w.fail(sqlerr.NotSupported, "only DISCARD ALL is supported")
		}
		s.does("DISCARD ALL", c.discardAll)
	default:
		return 0, nil
	}
	if !w.atEnd() {
		w.unexpected("the end of the statement")
	}
	return w.Pos, w.err
}

// modes reads transaction modes, as assignments to the settings whose names start with prefix.
func (w *words) modes(prefix string) (all []assignment) {
	for !w.atEnd() {
		if len(all) > 0 {
			w.accept(",")
		}
		var a assignment
		phrase := w.acceptAny("isolation level", "read only", "read write", "deferrable", "not deferrable")
		switch phrase {
		case "isolation level":
			a.name = isolation
			a.value = w.acceptAny(readCommitted, "read uncommitted", repeatableRead, serializable)
			if a.value == "" {
				w.unexpected("an isolation level")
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
			w.unexpected("a transaction mode")
		}
		a.name = prefix + a.name
		all = append(all, a)
	}
	return all
}

func (w *words) settingName() string {
	switch w.acceptAny("time zone", "transaction isolation level", "session authorization") {
	case "time zone":
		return "timezone"
	case "transaction isolation level":
		return isolation
	case "session authorization":
		return "session_authorization"
	}
	var name strings.Builder
	name.WriteString(w.name())
	for w.accept(".") {
		name.WriteString("." + w.name())
	}
	return strings.ToLower(name.String())
}

// assignments reads what follows SET.
func (w *words) assignments() (all []assignment, local bool) {
	if w.accept("session characteristics as transaction") {
		return w.modes("default_"), false
	}
	local = w.acceptAny("session", "local") == "local"
	var a assignment
	phrase := w.acceptAny("role", "authorization", "constraints", "transaction snapshot", "transaction", "time zone", "names", "schema")
	switch phrase {
	case "transaction":
		return w.modes(""), true
	case "time zone":
		a.name = "timezone"
		a.reset = w.accept("local")
	case "names":
		a.name = "client_encoding"
	case "schema":
		a.name = "search_path"
	case "":
		a.name = w.settingName()
		if w.acceptAny("to", "=") == "" {
			w.unexpected("TO")
		}
	default:
		w.fail(sqlerr.NotSupported, "SET %s is not supported", strings.ToUpper(phrase))
	}
	var parts []string
	a.reset = a.reset || w.accept("default")
	for more := !a.reset; more; more = w.accept(",") {
		sign := w.acceptAny("-", "+")
		if w.atEnd() || w.Kind == syntax.SignToken || w.Kind == syntax.ParamToken {
			w.unexpected("a value")
		}
		parts = append(parts, sign+w.next().Text)
	}
	a.value = strings.Join(parts, ", ")
	return []assignment{a}, local
}

func (c *conn) readShow(s *statement, w *words) {
	if w.accept("all") {
		s.columns = []plan.Column{{Name: "name", Type: textType}, {Name: "setting", Type: textType}, {Name: "description", Type: textType}}
		s.does("SHOW", func() error {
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
	name := w.settingName()
	if w.err == nil && !isSetting(name) {
		w.err = unknownSetting(name)
	}
	s.columns = []plan.Column{{Name: displayName(name), Type: textType}}
	s.does("SHOW", func() error { return c.rows.Row([]value.Value{value.NewText(c.setting(name))}) })
}

func (c *conn) readDeallocate(s *statement, w *words) {
	w.accept("prepare")
	if w.accept("all") {
		s.does("DEALLOCATE ALL", func() error {
			c.deallocateAll()
			return nil
		})
		return
	}
	name := w.name()
	s.does("DEALLOCATE", func() error {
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
