package pgwire

import (
	"strings"

	"github.com/ingestd/ingestd/internal/sql/syntax"
	"github.com/ingestd/ingestd/internal/sqlerr"
)

// setCommand makes the statement a command with a fixed tag.
func (s *statement) setCommand(tag string, run func() error) {
	s.command = func(*portal, bool) (string, error) { return tag, run() }
}

// nothingToDo is the work of a command that removes what no session can have.
func nothingToDo() error { return nil }

// readCommand gives the statement a command if it is one of the session's, and returns where that ends.
func (c *conn) readCommand(s *statement, first syntax.Token) (end int, err error) {
	if first.Kind != syntax.WordToken {
		return 0, nil
	}
	p := &commandParser{text: s.text, Token: first}
	p.next()
	switch first.Text {
	case "begin", "start":
		c.readBegin(s, p, first.Text)
	case "abort", "commit", "end", "rollback":
		if first.Text == "abort" && !p.atEnd() && !p.Is("transaction") && !p.Is("work") && !p.Is("and") {
			return 0, nil // the ABORT of ingestd's own SQL
		}
		c.readEnd(s, p, first.Text)
	case "savepoint":
		name := p.name()
		s.setCommand("SAVEPOINT", func() error { return c.addSavepoint(name) })
	case "release":
		name := p.savepointName()
		s.setCommand("RELEASE", func() error { return c.releaseSavepoint(name) })
	case "lock":
		c.readLock(s, p)
	case "set":
		c.readSet(s, p)
	case "reset":
		c.readReset(s, p)
	case "show":
		c.readShow(s, p)
	case "prepare":
		c.readPrepare(s, p)
	case "execute":
		c.readExecute(s, p)
	case "deallocate":
		c.readDeallocate(s, p)
	case "declare":
		c.readDeclare(s, p)
	case "fetch", "move":
		c.readFetch(s, p, first.Text == "move")
	case "close":
		c.readClose(s, p)
	case "copy":
		c.readCopy(s, p)
	case "discard":
		c.readDiscard(s, p)
	case "unlisten":
		if !p.accept("*") {
			p.name()
		}
		s.setCommand("UNLISTEN", nothingToDo)
	case "load", "import", "reassign", "security":
		return 0, sqlerr.At(first.Pos, sqlerr.NotSupported, "%s is not supported", strings.ToUpper(first.Text))
	default:
		return 0, nil
	}
	if !p.atEnd() {
		p.unexpected("the end of the statement")
	}
	return p.Pos, p.err
}

func (c *conn) readBegin(s *statement, p *commandParser, verb string) {
	tag := "BEGIN"
	if verb == "start" {
		p.expect("transaction")
		tag = "START TRANSACTION"
	} else {
		p.acceptAny("transaction", "work")
	}
	modes := p.modes("")
	s.setCommand(tag, func() error { return c.beginBlock(modes) })
}

func (c *conn) readEnd(s *statement, p *commandParser, verb string) {
	s.leavesFailure = true
	if p.Is("prepared") {
		p.fail(sqlerr.NotSupported, "prepared transactions are not supported")
	}
	p.acceptAny("transaction", "work")
	if verb == "rollback" && p.accept("to") {
		name := p.savepointName()
		s.setCommand("ROLLBACK", func() error { return c.rollbackToSavepoint(name) })
		return
	}
	chain := p.acceptAny("and no chain", "and chain") == "and chain"
	s.command = func(*portal, bool) (string, error) { return c.endBlock(verb == "commit" || verb == "end", chain) }
}

func (p *commandParser) savepointName() string {
	if p.accept("savepoint") && p.atEnd() {
		return "savepoint"
	}
	return p.name()
}

// readLock accepts the one lock that a snapshot amounts to: it keeps a table from being dropped, altered or truncated under the reader.
func (c *conn) readLock(s *statement, p *commandParser) {
	p.checkSize()
	p.accept("table")
	tables := commaList(p, p.table)
	if !p.accept("in access share mode") {
		p.fail(sqlerr.NotSupported, "only LOCK TABLE IN ACCESS SHARE MODE is supported, since no client may block ingestion")
	}
	p.accept("nowait")
	s.setCommand("LOCK TABLE", func() error {
		if err := c.requireBlock("LOCK TABLE"); err != nil {
			return err
		}
		if !c.keepsSnapshot() {
			return sqlerr.New(sqlerr.NotSupported, "LOCK TABLE needs REPEATABLE READ or SERIALIZABLE, whose snapshot keeps the table as it is")
		}
		for _, table := range tables {
			noRows := selectAll(table)
			noRows.Limit = &syntax.Literal{Kind: syntax.Number, Text: "0"}
			prepared, err := c.Database.Prepare(noRows, nil, client{c})
			if err != nil {
				return err
			}
			if err := c.runPrepared(prepared, nil, new(lastRow), false); err != nil {
				return err
			}
		}
		return nil
	})
}

func (c *conn) readDiscard(s *statement, p *commandParser) {
	switch p.acceptAny("all", "plans", "sequences", "temp", "temporary") {
	case "all":
		s.setCommand("DISCARD ALL", c.discardAll)
	case "plans":
		s.setCommand("DISCARD PLANS", func() error {
			for _, kept := range c.statements {
				if kept.prepared != nil {
					kept.prepared.DiscardPlan()
				}
			}
			return nil
		})
	case "sequences":
		s.setCommand("DISCARD SEQUENCES", nothingToDo)
	case "temp", "temporary":
		s.setCommand("DISCARD TEMP", nothingToDo)
	default:
		p.unexpected("ALL, PLANS, SEQUENCES or TEMP")
	}
}

func (c *conn) discardAll() error {
	if c.tx.explicit || c.tx.work != nil {
		return sqlerr.New(activeTransaction, "DISCARD ALL cannot run inside a transaction block")
	}
	c.deallocateAll()
	c.closeCursors()
	return c.resetAll()
}
