package pgwire

import (
	"cmp"
	"math"
	"strconv"

	"github.com/jackc/pgx/v5/pgproto3"

	"github.com/ingestd/ingestd/internal/sql/syntax"
	"github.com/ingestd/ingestd/internal/sqlerr"
	"github.com/ingestd/ingestd/internal/value"
)

// A cursor is a portal whose query has run to its end, into a spool. So it shows the rows as of its DECLARE,
// whatever the transaction does next, and can move both ways. FETCH and MOVE also take a portal that
// Bind made, which as in PostgreSQL moves only forward.

// cursorOptions are those of DECLARE.
type cursorOptions struct {
	binary, forwardOnly, hold bool
}

// allRows is the count of ALL. It leaves room to add a position.
const allRows = math.MaxInt64 / 2

func (c *conn) readDeclare(s *statement, p *commandParser) {
	name := p.name()
	var options cursorOptions
	for more := true; more; {
		switch p.acceptAny("binary", "no scroll", "scroll", "insensitive", "asensitive") {
		case "binary":
			options.binary = true
		case "no scroll":
			options.forwardOnly = true
		case "":
			more = false
		}
	}
	p.expect("cursor")
	options.hold = p.acceptAny("with hold", "without hold") == "with hold"
	p.expect("for")
	s.tree = p.query()
	s.command = func(running *portal, last bool) (string, error) {
		return "DECLARE CURSOR", c.declare(name, options, running, last)
	}
}

func (c *conn) declare(name string, options cursorOptions, running *portal, last bool) error {
	if !options.hold && last {
		if err := c.requireBlock("DECLARE CURSOR"); err != nil {
			return err
		}
	}
	if c.portals[name] != nil {
		return sqlerr.New(duplicatePortal, "cursor %q already exists", name)
	}
	query := &statement{tree: running.tree, columns: running.prepared.Columns}
	cursor := &portal{statement: query, cursor: &options, weight: running.weightAs(name), started: true, tag: selectTag}
	if options.binary {
		cursor.formats = formats{pgproto3.BinaryFormat}
	}
	if err := c.addPortal(name, cursor); err != nil {
		return err
	}
	// After an error, the end of the transaction or the rollback to a savepoint drops the portal.
	if err := c.startSpool(cursor); err != nil {
		return err
	}
	return c.runPrepared(running.prepared, running.values, cursor.rest, last)
}

// movement is the direction of FETCH or MOVE.
type movement struct {
	// count is negative for going back, or with absolute for counting from the end.
	count int64
	// jump says that only the row at the destination is fetched.
	jump, absolute bool
}

func (p *commandParser) movement() movement {
	switch word := p.acceptAny("next", "prior", "first", "last", "absolute", "relative", "forward", "backward"); word {
	case "next":
		return movement{count: 1}
	case "prior":
		return movement{count: -1}
	case "first":
		return movement{count: 1, jump: true, absolute: true}
	case "last":
		return movement{count: -1, jump: true, absolute: true}
	case "absolute", "relative":
		return movement{count: p.rowCount(), jump: true, absolute: word == "absolute"}
	default:
		count := int64(1)
		if p.accept("all") {
			count = allRows
		} else if p.Kind == syntax.NumberToken || p.Is("-") || p.Is("+") {
			count = p.rowCount()
		}
		if word == "backward" {
			count = -count
		}
		return movement{count: count, jump: count == 0}
	}
}

func (p *commandParser) rowCount() int64 {
	sign := p.acceptAny("-", "+")
	count, err := strconv.ParseInt(sign+p.Text, 10, 64)
	if p.Kind != syntax.NumberToken || err != nil {
		p.unexpected("a number of rows")
	}
	p.next()
	return min(max(count, -allRows), allRows)
}

func (c *conn) readFetch(s *statement, p *commandParser, moveOnly bool) {
	m := p.movement()
	p.acceptAny("from", "in")
	name := p.name()
	if moveOnly {
		s.command = func(running *portal, _ bool) (string, error) {
			cursor, err := c.startedCursor(name)
			if err == nil {
				_, _, running.affected, err = cursor.move(m)
			}
			return moveTag, err
		}
		return
	}
	s.resolve = func(s *statement) error {
		s.fetches = nil
		s.columns = nil
		if cursor := c.portals[name]; cursor != nil { // it may yet be declared before the statement is bound
			s.fetches = cursor
			s.columns = cursor.columns
		}
		return nil
	}
	s.command = func(running *portal, _ bool) (string, error) {
		cursor, err := c.startedCursor(name)
		if err != nil {
			return "", err
		}
		if cursor != running.fetches {
			return "", sqlerr.New(sqlerr.NotReady, "cursor %q was declared after this FETCH was bound", name)
		}
		return fetchTag, c.fetch(cursor, m)
	}
}

// startedCursor returns a portal to move in. One that no Execute has started is run into its spool.
func (c *conn) startedCursor(name string) (*portal, error) {
	p := c.portals[name]
	switch {
	case p == nil:
		return nil, sqlerr.New(undefinedPortal, "cursor %q does not exist", name)
	case p.running:
		return nil, sqlerr.New(sqlerr.NotReady, "portal %q cannot fetch from itself", name)
	case p.columns == nil:
		return nil, sqlerr.New(sqlerr.NotReady, "portal %q returns no rows", name)
	case p.started:
		return p, nil
	}
	fetching := c.rows
	c.rows = rowWriter{conn: c, portal: p, holdsAll: true}
	err := c.start(p, false)
	c.rows = fetching
	if err != nil {
		c.dropPortal(name) // lest it be resumed after a rollback to a savepoint
	}
	return p, err
}

// move changes the position. The rows to fetch are count of them, from first on in steps of 1 or -1.
func (p *portal) move(m movement) (first, step, count int64, err error) {
	from := p.position
	afterLast := p.rowCount() + 1
	to := from + m.count
	if m.absolute && m.count >= 0 {
		to = m.count
	} else if m.absolute {
		to = afterLast + m.count
	}
	to = min(max(to, 0), afterLast)
	onRow := to > 0 && to < afterLast
	if (p.cursor == nil || p.cursor.forwardOnly) && (m.count < 0 || to < from || to == from && onRow) {
		return 0, 0, 0, sqlerr.New(sqlerr.NotReady, "cursor can only scan forward")
	}
	p.position = to
	switch {
	case m.jump && onRow:
		return to, 1, 1, nil
	case m.jump:
		return 0, 0, 0, nil
	case m.count > 0:
		return from + 1, 1, max(min(to, afterLast-1)-from, 0), nil
	}
	return from - 1, -1, max(from-max(to, 1), 0), nil
}

// fetch sends rows from a portal's spool.
func (c *conn) fetch(from *portal, m movement) error {
	at, step, count, err := from.move(m)
	if err != nil {
		return err
	}
	ctx := c.startStatement()
	row := make([]value.Value, len(from.columns))
	for ; count > 0 && err == nil; count-- {
		err = cmp.Or(ctx.Err(), from.rest.Read(at-1-from.unkept, row))
		if err == nil {
			err = c.rows.Row(row)
		}
		at += step
	}
	return c.canceler.finish(err)
}

func (c *conn) readClose(s *statement, p *commandParser) {
	if p.accept("all") {
		s.setCommand("CLOSE CURSOR ALL", func() error {
			c.closeCursors()
			return nil
		})
		return
	}
	name := p.name()
	s.setCommand("CLOSE CURSOR", func() error {
		_, err := c.portal(name)
		c.dropPortal(name)
		return err
	})
}

// closeCursors drops every portal but the one that is running.
func (c *conn) closeCursors() {
	c.dropPortals(func(p *portal) bool { return p != c.rows.portal })
}
