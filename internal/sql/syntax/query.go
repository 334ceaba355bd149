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
	return p.queryAfter(p.with())
}

// queryAfter parses the query that a WITH, which may be nil, is for.
func (p *parser) queryAfter(with *With) Query {
	plain := p.sees("select")
	first := p.simpleQuery()
	q := p.setOperations(first, false)
	if s, ok := q.(*Select); ok && (plain || s.With == nil && s.OrderBy == nil && s.Limit == nil && s.Offset == nil) {
		p.orderAndLimits(s)
	} else {
		q = p.ordered(q)
	}
	if p.sees("for") {
		p.unsupported("locking with FOR UPDATE or FOR SHARE")
	}
	if with == nil {
		return q
	}
	if q.Head().With != nil {
		q = p.selectFrom(q)
	}
	q.Head().With = with
	return q
}

// continuesQuery reports whether what comes next makes a query in parentheses part of a larger one.
func (p *parser) continuesQuery() bool {
	return p.sees("union") || p.sees("intersect") || p.sees("except") || p.seesOrderOrLimit()
}

// queryFrom parses the rest of a query whose first operand has been read.
func (p *parser) queryFrom(first Query) Query { return p.ordered(p.setOperations(first, false)) }

func (p *parser) seesOrderOrLimit() bool {
	return p.sees("order") || p.sees("limit") || p.sees("offset") || p.sees("fetch")
}

func (p *parser) ordered(q Query) Query {
	if !p.seesOrderOrLimit() {
		return q
	}
	s := p.selectFrom(q)
	p.orderAndLimits(s)
	return s
}

func (p *parser) orderAndLimits(s *Select) {
	s.OrderBy = p.orderBy()
	p.limits(s)
}

func (p *parser) selectFrom(q Query) *Select {
	p.grow()
	return selectAll(&Derived{At: At(q.Pos()), Query: q})
}

func selectAll(from Source) *Select {
	at := At(from.Pos())
	return &Select{Header: Header{At: at}, Items: []SelectItem{{Expr: &Star{At: at}}}, From: from}
}

// setOperations parses the operations after a first operand. INTERSECT binds more tightly than the others.
func (p *parser) setOperations(left Query, onlyIntersect bool) Query {
	for p.sees("intersect") || !onlyIntersect && (p.sees("union") || p.sees("except")) {
		s := &SetOperation{Header: p.header(), Left: left}
		s.Op = SetOp(strings.ToUpper(p.next().text))
		s.All = !p.accept("distinct") && p.accept("all")
		s.Right = p.simpleQuery()
		if s.Op != Intersect {
			s.Right = p.setOperations(s.Right, true)
		}
		left = s
		p.grow()
	}
	return left
}

func (p *parser) simpleQuery() Query {
	switch at := p.at(); {
	case p.sees("select"):
		return p.selectCore()
	case p.sees("values"):
		return p.values()
	case p.accept("table"):
		return selectAll(&Table{At: at, Name: p.tableName()})
	case !p.accept("("):
		p.unexpected("SELECT or VALUES")
	}
	q := p.query()
	p.expect(")")
	return q
}

// with parses a WITH clause if one comes next.
func (p *parser) with() *With {
	if !p.accept("with") {
		return nil
	}
	recursive := !p.peek().is("as") && !p.peek().is("(") && p.accept("recursive")
	return &With{Recursive: recursive, Tables: list(p, p.commonTable)}
}

func (p *parser) commonTable() CommonTable {
	t := CommonTable{Name: p.name(), Columns: p.optionalNames()}
	p.expect("as")
	t.Materialized = !p.accept("not", "materialized") && p.accept("materialized")
	p.expect("(")
	if p.seesWrite() {
		p.unsupported("a write inside WITH")
	}
	t.Query = p.query()
	p.expect(")")
	p.refuse("search", "cycle")
	return t
}

func (p *parser) selectCore() *Select {
	s := &Select{Header: p.header()}
	p.expect("select")
	if p.accept("distinct", "on") {
		s.DistinctOn = listInParens(p, p.expr)
	} else {
		s.Distinct = !p.accept("all") && p.accept("distinct")
	}
	if s.Distinct || !p.sees("from") {
		s.Items = list(p, p.selectItem)
	}
	if p.sees("into") {
		fail(p.tok.pos, sqlerr.NotSupported, "SELECT INTO is not supported: tables are declared in HCL")
	}
	s.From = p.sourcesAfter("from")
	s.Where = p.exprAfter("where")
	if p.accept("group") {
		p.expect("by")
		s.DistinctSets = !p.accept("all") && p.accept("distinct")
		p.groupBy(s)
	}
	s.Having = p.exprAfter("having")
	if p.accept("window") {
		s.Windows = list(p, p.namedWindow)
	}
	return s
}

func (p *parser) selectItem() SelectItem {
	if at := p.at(); p.accept("*") {
		return SelectItem{Expr: &Star{At: at}}
	}
	item := SelectItem{Expr: p.expr()}
	if p.accept("as") || isBareAlias(p.tok) {
		item.Alias = p.label()
	}
	return item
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
			if p.sees("with") {
				p.unsupported("FETCH … WITH TIES")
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
