package syntax

import (
	"strings"

	"github.com/ingestd/ingestd/internal/sqlerr"
)

func (p *parser) startsQuery(t token) bool {
	return t.is("select") || t.is("with") || t.is("values") && lex(p.src, t.end).is("(")
}

func (p *parser) seesQuery() bool { return p.startsQuery(p.tok) }

func (p *parser) seesQueryInParens() bool {
	t := p.tok
	for n := 0; t.is("(") && n < MaxDepth; n++ {
		t = lex(p.src, t.end)
	}
	return p.startsQuery(t)
}

func (p *parser) query() Query {
	defer p.leave(p.enter())
	p.refuse("with")
	var q Query
	var s *Select
	switch {
	case p.sees("select"):
		s = p.selectCore()
		q = s
	case p.sees("values"):
		q = p.values()
	case p.sees("("):
		q = p.queryInParens()
	default:
		p.unexpected("SELECT or VALUES")
	}
	if p.sees("order") || p.sees("limit") || p.sees("offset") || p.sees("fetch") {
		if s == nil {
			at := At(q.Pos())
			s = &Select{Header: Header{At: at}, Items: []SelectItem{{Expr: &Star{At: at}}}, From: &Derived{At: at, Query: q}}
			q = s
			p.grow()
		}
		s.OrderBy = p.orderBy()
		p.limits(s)
	}
	p.refuse("union", "intersect", "except")
	if p.sees("for") {
		p.unsupported("locking with FOR UPDATE or FOR SHARE")
	}
	return q
}

func (p *parser) queryInParens() Query {
	p.expect("(")
	q := p.query()
	p.expect(")")
	return q
}

func (p *parser) selectCore() *Select {
	s := &Select{Header: p.header()}
	p.expect("select")
	if p.sees("distinct", "on") {
		p.unsupported("DISTINCT ON")
	}
	s.Distinct = !p.accept("all") && p.accept("distinct")
	s.Items = list(p, p.selectItem)
	if p.sees("into") {
		fail(p.tok.pos, sqlerr.NotSupported, "SELECT INTO is not supported: tables are declared in HCL")
	}
	s.From = p.sourcesAfter("from")
	s.Where = p.exprAfter("where")
	if p.accept("group") {
		p.expect("by")
		s.GroupBy = list(p, func() Expr {
			if p.sees("rollup", "(") || p.sees("cube", "(") || p.sees("grouping", "sets") {
				p.unsupported("grouping by ROLLUP, CUBE or GROUPING SETS")
			}
			return p.expr()
		})
	}
	s.Having = p.exprAfter("having")
	p.refuse("window")
	return s
}

func (p *parser) selectItem() SelectItem {
	if star := p.star(); star != nil {
		return SelectItem{Expr: star}
	}
	item := SelectItem{Expr: p.expr()}
	if p.accept("as") || isBareAlias(p.tok) {
		item.Alias = p.label()
	}
	return item
}

// star parses `*` or `table.*` if that comes next.
func (p *parser) star() *Star {
	t := p.tok
	for isName(t) || t.kind == WordToken && t.pos > p.tok.pos {
		dot := lex(p.src, t.end)
		if !dot.is(".") {
			return nil
		}
		t = lex(p.src, dot.end)
	}
	if !t.is("*") {
		return nil
	}
	at := p.at()
	var parts []Ident
	for !p.accept("*") {
		parts = append(parts, p.label())
		p.expect(".")
	}
	return &Star{At: at, Table: joinNames(parts)}
}

func (p *parser) orderBy() []Order {
	if !p.accept("order") {
		return nil
	}
	p.expect("by")
	return list(p, func() Order {
		o := Order{Expr: p.expr()}
		o.Desc = !p.accept("asc") && p.accept("desc")
		o.NullsFirst = o.Desc
		if p.accept("nulls") {
			o.NullsFirst = p.accept("first")
			if !o.NullsFirst && !p.accept("last") {
				p.unexpected("FIRST or LAST")
			}
		}
		return o
	})
}

// limits parses LIMIT or FETCH, and OFFSET, in either order.
func (p *parser) limits(s *Select) {
	limited := false
	for {
		switch {
		case !limited && p.accept("limit"):
			limited = true
			if !p.accept("all") {
				s.Limit = p.expr()
			}
		case !limited && (p.accept("fetch", "first") || p.accept("fetch", "next")):
			limited = true
			s.Limit = &Literal{At: p.at(), Kind: Number, Text: "1"}
			if !p.acceptRows() {
				s.Limit = p.expr()
				if !p.acceptRows() {
					p.unexpected("ROWS")
				}
			}
			p.expect("only")
		case s.Offset == nil && p.accept("offset"):
			s.Offset = p.expr()
			p.acceptRows()
		default:
			return
		}
	}
}

func (p *parser) acceptRows() bool { return p.accept("row") || p.accept("rows") }

func (p *parser) values() *Values {
	v := &Values{Header: p.header()}
	p.expect("values")
	for {
		at := p.tok.pos
		row := p.row()
		if len(v.Rows) > 0 && len(row) != len(v.Rows[0]) {
			fail(at, sqlerr.Syntax, "VALUES lists must all be the same length")
		}
		v.Rows = append(v.Rows, row)
		if !p.accept(",") {
			return v
		}
	}
}

func (p *parser) row() []Expr { return listInParens(p, p.exprOrDefault) }

// sourcesAfter parses sources separated by commas if keyword comes next.
func (p *parser) sourcesAfter(keyword string) Source {
	if !p.accept(keyword) {
		return nil
	}
	defer p.leave(p.enter())
	left := p.joins()
	for p.sees(",") {
		left = &Join{At: At(p.next().pos), Left: left, Right: p.joins()}
		p.grow()
	}
	return left
}

func (p *parser) joins() Source {
	defer p.leave(p.enter())
	left := p.source()
	for {
		j := &Join{At: p.at(), Left: left}
		cross := false
		switch {
		case p.sees("right") || p.sees("full") || p.sees("natural"):
			p.unsupported(strings.ToUpper(p.tok.text) + " JOIN")
		case p.accept("cross"):
			cross = true
		case p.accept("left"):
			p.accept("outer")
			j.Outer = true
		case !p.accept("inner") && !p.sees("join"):
			return left
		}
		p.expect("join")
		j.Right = p.source()
		switch {
		case cross:
		case p.accept("using"):
			j.Using = listInParens(p, p.name)
		case p.accept("on"):
			j.On = p.expr()
		default:
			p.unexpected("ON or USING")
		}
		left = j
		p.grow()
	}
}

func (p *parser) source() Source {
	at := p.at()
	if p.sees("lateral", "(") {
		p.unsupported("LATERAL")
	}
	if !p.accept("(") {
		t := &Table{At: at, Name: p.tableName()}
		if p.sees("(") {
			fail(at.Pos(), sqlerr.NotSupported, "a function in FROM is not supported")
		}
		t.Alias, t.Columns = p.aliasAndColumns()
		p.refuse("tablesample")
		return t
	}
	var inner Source
	if p.seesQuery() {
		inner = &Derived{At: at, Query: p.query()}
	} else {
		inner = p.joins()
	}
	p.expect(")")
	if d, ok := inner.(*Derived); ok && d.Alias.Name == "" {
		d.Alias, d.Columns = p.aliasAndColumns()
	} else if p.sees("as") || isBareAlias(p.tok) {
		p.unsupported("an alias for a join")
	}
	return inner
}

// tableName parses `crm.people` or `/crm/people`.
func (p *parser) tableName() Ident {
	at := p.at()
	var parts []Ident
	separator := "/"
	if !p.sees("/") {
		separator = "."
		parts = []Ident{p.name()}
	}
	for p.accept(separator) {
		parts = append(parts, p.label())
	}
	name := joinNames(parts)
	name.At = at
	return name
}

func (p *parser) tableAlias() Ident {
	if p.accept("as") || isBareAlias(p.tok) {
		return p.name()
	}
	return Ident{}
}

func (p *parser) aliasAndColumns() (Ident, []Ident) {
	alias := p.tableAlias()
	if alias.Name == "" {
		return alias, nil
	}
	return alias, p.optionalNames()
}

func (p *parser) optionalNames() []Ident {
	if !p.sees("(") {
		return nil
	}
	return listInParens(p, p.name)
}
