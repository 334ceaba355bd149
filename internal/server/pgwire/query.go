package pgwire

import (
	"cmp"
	"errors"
	"slices"

	"github.com/jackc/pgx/v5/pgproto3"

	"github.com/ingestd/ingestd/internal/sql/syntax"
	"github.com/ingestd/ingestd/internal/sqlerr"
	"github.com/ingestd/ingestd/internal/value"
	"github.com/ingestd/ingestd/pipeline/session"
)

// A connection's statements and portals may together weigh maxRetained plus max_request.
// The weight of each estimates its memory: its bytes plus baseWeight.
const (
	maxRetained = 64 << 20
	baseWeight  = 4 << 10
)

var errRetainsTooMuch = sqlerr.New(sqlerr.LimitExceeded, "the connection holds too much in prepared statements, portals, cursors, savepoints and parameters: close some")

// portal is a statement with its parameters' values.
type portal struct {
	*statement
	values  []value.Value
	formats formats
	weight  int64

	// serial counts the connection's portals up to this one.
	serial int64
	// cursor is nil unless DECLARE made it. held says that it has outlived its transaction.
	cursor *cursorOptions
	held   bool

	started, running bool
	// rest has a cursor's rows, or those that a row limit held back. position is that of the last one
	// fetched, from 1. It is 0 before the first row, and one more than their number after the last.
	// unkept counts the rows before those of rest, which the first Execute sent as they came.
	rest             *session.Spool
	position, unkept int64
	tag              string
	affected         int64
}

// formats are format codes: none for text throughout, one for all, or one each.
type formats []int16

func (f formats) of(i int) int16 {
	if len(f) == 0 {
		return pgproto3.TextFormat
	}
	return f[min(i, len(f)-1)]
}

func (f formats) check(n int, what string) error {
	if len(f) > 1 && len(f) != n {
		return sqlerr.New(protocolViolation, "bind message has %d formats for %d %s", len(f), n, what)
	}
	if slices.ContainsFunc(f, func(code int16) bool { return code != pgproto3.TextFormat && code != pgproto3.BinaryFormat }) {
		return sqlerr.New(sqlerr.InvalidParameter, "unsupported format code")
	}
	return nil
}

// query is the simple protocol.
func (c *conn) query(text string) error {
	c.dropStatement("")
	c.dropPortal("")
	all, err := c.split(text)
	if err == nil && len(all) == 0 {
		c.send(&pgproto3.EmptyQueryResponse{})
	}
	c.inScript = len(all) > 1
	defer func() { c.inScript = false }()
	for i, s := range all {
		c.text = s.text
		if err := c.prepare(s, nil); err != nil {
			return err
		}
		if len(s.params) > 0 {
			return sqlerr.New(sqlerr.UndefinedParameter, "there is no parameter $%d", len(s.params))
		}
		p := &portal{statement: s}
		if s.fetches != nil && s.fetches.cursor != nil { // only here does a cursor choose its format
			p.formats = s.fetches.formats
		}
		if s.columns != nil {
			c.describeRows(s, p.formats)
		}
		if err := c.run(p, 0, i == len(all)-1); err != nil {
			return err
		}
		all[i] = nil // a long script need not keep its plans
	}
	return err
}

func (c *conn) parse(m *pgproto3.Parse) error {
	if m.Name == "" {
		c.dropStatement("")
	} else if c.statements[m.Name] != nil {
		return duplicateName(m.Name)
	}
	all, err := c.split(m.Query)
	if err != nil {
		return err
	}
	if len(all) > 1 {
		return sqlerr.New(sqlerr.Syntax, "cannot insert multiple commands into a prepared statement")
	}
	s := &statement{} // an empty query
	if len(all) == 1 {
		s = all[0]
	}
	c.text = s.text
	if err := c.keepStatement(m.Name, s, m.ParameterOIDs); err != nil {
		return err
	}
	c.send(&pgproto3.ParseComplete{})
	return nil
}

func duplicateName(name string) error {
	return sqlerr.New(duplicateStatement, "prepared statement %q already exists", name)
}

// keepStatement prepares a statement under a name that is free.
func (c *conn) keepStatement(name string, s *statement, declared []uint32) error {
	if err := c.prepare(s, declared); err != nil {
		return err
	}
	if err := c.retain(s.weightAs(name)); err != nil {
		return err
	}
	c.statements[name] = s
	return nil
}

func (s *statement) weightAs(name string) int64 {
	return int64(baseWeight + len(name) + len(s.text) + 16*len(s.params))
}

func (c *conn) retain(weight int64) error {
	if c.retained+weight > maxRetained+c.api.MaxRequest {
		return errRetainsTooMuch
	}
	c.retained += weight
	return nil
}

func (c *conn) statement(name string) (*statement, error) {
	if s := c.statements[name]; s != nil {
		return s, nil
	}
	return nil, sqlerr.New(undefinedStatement, "prepared statement %q does not exist", name)
}

func (c *conn) portal(name string) (*portal, error) {
	if p := c.portals[name]; p != nil {
		return p, nil
	}
	if c.tx.failed { // which has taken its portals with it
		return nil, errFailedTransaction
	}
	return nil, sqlerr.New(undefinedPortal, "portal %q does not exist", name)
}

func (c *conn) dropStatement(name string) {
	if s := c.statements[name]; s != nil {
		c.retained -= s.weightAs(name)
		delete(c.statements, name)
	}
}

func (c *conn) dropPortal(name string) {
	if p := c.portals[name]; p != nil {
		c.retained -= p.weight
		p.rest.Close()
		delete(c.portals, name)
	}
}

func (c *conn) dropPortals(chosen func(*portal) bool) {
	for name, p := range c.portals {
		if chosen(p) {
			c.dropPortal(name)
		}
	}
}

// addPortal takes a name that is free.
func (c *conn) addPortal(name string, p *portal) error {
	if err := c.retain(p.weight); err != nil {
		return err
	}
	c.lastPortal++
	p.serial = c.lastPortal
	c.portals[name] = p
	return nil
}

// startSpool gives a portal that has been added a place for rows.
func (c *conn) startSpool(p *portal) error {
	if err := c.retain(session.SpoolBytes); err != nil {
		return err
	}
	p.weight += session.SpoolBytes
	p.rest = c.Database.NewSpool()
	return nil
}

func (c *conn) bind(m *pgproto3.Bind) error {
	s, err := c.statement(m.PreparedStatement)
	switch {
	case err != nil:
		return err
	case m.DestinationPortal == "":
		c.dropPortal("")
	case c.portals[m.DestinationPortal] != nil:
		return sqlerr.New(duplicatePortal, "portal %q already exists", m.DestinationPortal)
	}
	if len(m.Parameters) != len(s.params) {
		return sqlerr.New(protocolViolation, "bind message supplies %d parameters, but the prepared statement requires %d", len(m.Parameters), len(s.params))
	}
	p := &portal{statement: s, values: make([]value.Value, len(s.params)), formats: m.ResultFormatCodes, weight: s.weightAs(m.DestinationPortal)}
	given := formats(m.ParameterFormatCodes)
	if err := c.checkNotAborted(s); err != nil {
		return err
	}
	if err := given.check(len(s.params), "parameters"); err != nil {
		return err
	}
	if s.resolve != nil {
		p.statement = new(*s)
		if err := c.prepare(p.statement, s.params); err != nil {
			return err
		}
	}
	if err := p.formats.check(len(p.columns), "columns"); err != nil && p.columns != nil {
		return err
	}
	for i, data := range m.Parameters {
		if p.values[i], err = c.parameter(s.paramTypes[i], given.of(i), data); err != nil {
			return sqlerr.New(cmp.Or(sqlerr.CodeOf(err), internalError), "parameter $%d: %s", i+1, err)
		}
		p.weight += int64(p.values[i].Size())
		if p.weight > maxRetained+c.api.MaxRequest { // a short numeric can have many digits
			break
		}
	}
	if err := c.addPortal(m.DestinationPortal, p); err != nil {
		return err
	}
	c.send(&pgproto3.BindComplete{})
	return nil
}

// parameter decodes one. A regclass or the like is sent as a name or an OID, and needs the catalog for the other.
func (c *conn) parameter(t value.Type, format int16, data []byte) (value.Value, error) {
	element, written := t, textType
	if t.Kind == value.Array {
		element, written = t.Element(), value.ArrayOf(textType)
	}
	if !element.NamesObject() {
		return decode(t, format, data, c.settings.zone)
	}
	sent := textType
	if format == pgproto3.BinaryFormat {
		written, sent = t, value.OID
	}
	lookUpObject := func(v value.Value) (value.Value, error) {
		cast, err := c.evaluate([]syntax.Expr{&syntax.Param{Number: 1}}, []value.Type{element}, []value.Type{sent}, []value.Value{v})
		if err != nil {
			return value.Value{}, err
		}
		return cast[0], nil
	}
	v, err := decode(written, format, data, nil)
	switch {
	case err != nil || v.IsNull():
		return v, err
	case t.Kind == value.Array:
		return v.MapElements(lookUpObject)
	}
	return lookUpObject(v)
}

func (c *conn) describe(m *pgproto3.Describe) error {
	switch m.ObjectType {
	case 'S':
		s, err := c.statement(m.Name)
		if err == nil {
			c.send(&pgproto3.ParameterDescription{ParameterOIDs: s.params})
			c.describeRows(s, nil)
		}
		return err
	case 'P':
		p, err := c.portal(m.Name)
		if err == nil {
			c.describeRows(p.statement, p.formats)
		}
		return err
	}
	return sqlerr.New(protocolViolation, "invalid subtype %d of a describe message", m.ObjectType)
}

func (c *conn) close(m *pgproto3.Close) error {
	switch m.ObjectType {
	case 'S':
		c.dropStatement(m.Name)
	case 'P':
		c.dropPortal(m.Name)
	default:
		return sqlerr.New(protocolViolation, "invalid subtype %d of a close message", m.ObjectType)
	}
	c.send(&pgproto3.CloseComplete{})
	return nil
}

func (c *conn) execute(name string, limit int64, last bool) error {
	p, err := c.portal(name)
	if err != nil {
		return err
	}
	c.text = p.text
	return c.run(p, limit, last)
}

// run sends a portal's next rows, all of them unless limit is positive.
// last says that no other statement follows before the client's turn.
func (c *conn) run(p *portal, limit int64, last bool) error {
	err := c.checkNotAborted(p.statement)
	if err != nil {
		return err
	}
	alone := last && !c.tx.explicit && c.tx.work == nil
	c.rows = rowWriter{conn: c, portal: p, limit: limit, lastExecute: alone}
	switch {
	case p.tree == nil && p.command == nil:
		c.send(&pgproto3.EmptyQueryResponse{})
		return nil
	case p.started && p.columns == nil:
		err = sqlerr.New(sqlerr.NotReady, "the portal has already been run")
	case p.started && limit > 0:
		err = c.fetch(p, movement{count: limit})
	case p.started:
		err = c.fetch(p, movement{count: allRows})
	default:
		err = c.start(p, last)
	}
	if err != nil && !errors.Is(err, errRowLimit) {
		c.dropPortals(func(other *portal) bool { return other == p }) // lest it be resumed after a rollback to a savepoint
	}
	if errors.Is(err, errRowLimit) || err == nil && p.position < p.rowCount() {
		c.send(&pgproto3.PortalSuspended{})
		return nil
	}
	if err == nil && last && !c.tx.explicit { // before the tag, which a client takes for success
		err = c.commit()
	}
	if err != nil {
		return err
	}
	return c.rows.complete()
}

// start runs a portal's statement to its end, into c.rows.
func (c *conn) start(p *portal, last bool) (err error) {
	p.running = true
	if p.command != nil {
		p.tag, err = p.command(p, last)
	} else {
		p.tag = p.verb()
		err = c.runPrepared(p.prepared, p.values, &c.rows, last)
	}
	p.started, p.running = true, false
	p.unkept = c.rows.sent
	p.position = p.unkept
	if !c.rows.full() {
		p.position++
	}
	return err
}

// rowCount is the number of rows in the result of a portal that has started.
func (p *portal) rowCount() int64 {
	if p.rest == nil {
		return p.unkept
	}
	return p.unkept + p.rest.Len()
}
