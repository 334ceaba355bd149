package pgwire

import (
	"slices"

	"github.com/ingestd/ingestd/internal/sql/plan"
	"github.com/ingestd/ingestd/internal/sql/syntax"
	"github.com/ingestd/ingestd/internal/sql/wiretype"
	"github.com/ingestd/ingestd/internal/sqlerr"
	"github.com/ingestd/ingestd/internal/value"
)

// PREPARE, EXECUTE and DEALLOCATE share their statements with the extended protocol.

func (c *conn) readPrepare(s *statement, p *commandParser) {
	p.checkSize()
	name := p.name()
	if name == "transaction" && p.Kind == syntax.StringToken {
		p.fail(sqlerr.NotSupported, "prepared transactions are not supported")
	}
	declared := optionalList(p, p.typeOID)
	p.expect("as")
	tree := p.statement()
	text := s.text
	s.setCommand("PREPARE", func() error {
		if c.statements[name] != nil {
			return duplicateName(name)
		}
		return c.keepStatement(name, &statement{text: text, tree: tree}, declared)
	})
}

// typeOID reads the name of a parameter's type.
func (p *commandParser) typeOID() uint32 {
	name := delegate(p, syntax.ParseTypeAt)
	if name == "unknown" {
		return 0
	}
	t, err := value.ParseCastType(name)
	if err != nil {
		p.fail(sqlerr.CodeOf(err), "%s", err)
		return 0
	}
	return wiretype.Of(t).ID()
}

func (c *conn) readExecute(s *statement, p *commandParser) {
	p.checkSize()
	name := p.name()
	arguments := optionalList(p, func() syntax.Expr { return delegate(p, syntax.ParseExprAt) })
	s.resolve = func(s *statement) (err error) {
		s.executes, err = c.statement(name)
		switch {
		case err != nil:
			return err
		case s.executes.command != nil || s.executes.prepared == nil:
			return sqlerr.New(sqlerr.NotSupported, "EXECUTE can run only a query or a write")
		case len(arguments) != len(s.executes.params):
			return sqlerr.New(sqlerr.Syntax, "prepared statement %q has %d parameters, and %d were given", name, len(s.executes.params), len(arguments))
		}
		s.columns = s.executes.columns
		return nil
	}
	s.command = func(running *portal, last bool) (string, error) {
		target := running.executes
		values, err := c.evaluate(arguments, target.paramTypes, nil, nil)
		if err != nil {
			return "", err
		}
		c.text = target.text
		return target.verb(), c.runPrepared(target.prepared, values, &c.rows, last)
	}
}

// evaluate returns the values of some expressions, each cast to its type. They may have parameters.
func (c *conn) evaluate(all []syntax.Expr, types, paramTypes []value.Type, params []value.Value) ([]value.Value, error) {
	if len(all) == 0 {
		return nil, nil
	}
	query := &syntax.Select{Header: syntax.Header{Params: len(params)}}
	for i, e := range all {
		query.Items = append(query.Items, syntax.SelectItem{Expr: &syntax.Cast{At: syntax.At(e.Pos()), X: e, Type: types[i].String()}})
	}
	prepared, err := c.Database.Prepare(query, paramTypes, client{c})
	if err != nil {
		return nil, err
	}
	var result lastRow
	// Within a transaction, a subquery must see its writes.
	if c.tx.work != nil {
		err = c.runPrepared(prepared, params, &result, false)
	} else {
		err = c.canceler.finish(c.Database.Run(c.startStatement(), prepared, params, &result))
	}
	if err == nil && result.count != 1 {
		err = sqlerr.New(sqlerr.NotSupported, "a parameter cannot be a set")
	}
	return result.values, err
}

// lastRow is a session.Results that keeps a copy of the last row.
type lastRow struct {
	values []value.Value
	count  int
}

func (*lastRow) Columns([]plan.Column) error { return nil }
func (*lastRow) Affected(int64) error        { return nil }

func (r *lastRow) Row(row []value.Value) error {
	r.count++
	r.values = slices.Clone(row)
	for i, v := range row {
		r.values[i] = v.Clone()
	}
	return nil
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
