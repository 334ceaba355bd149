package syntax

import "github.com/ingestd/ingestd/internal/sqlerr"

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

var outerJoins = map[string]JoinKind{"left": LeftJoin, "right": RightJoin, "full": FullJoin}

func (p *parser) seesJoin() bool {
	return p.tok.kind == WordToken && outerJoins[p.tok.text] != InnerJoin || p.sees("join") || p.sees("inner") || p.sees("cross") || p.sees("natural")
}

func (p *parser) joins() Source {
	defer p.leave(p.enter())
	left := p.source()
	for p.seesJoin() {
		j := &Join{At: p.at(), Left: left}
		cross := p.accept("cross")
		j.Natural = !cross && p.accept("natural")
		if !cross && !p.accept("inner") && outerJoins[p.tok.text] != InnerJoin {
			j.Kind = outerJoins[p.next().text]
			p.accept("outer")
		}
		p.expect("join")
		if cross || j.Natural {
			j.Right = p.source()
		} else {
			j.Right = p.joins() // as in a JOIN b JOIN c ON … ON …
			p.joinCondition(j)
		}
		left = j
		p.grow()
	}
	return left
}

func (p *parser) joinCondition(j *Join) {
	switch {
	case p.accept("using"):
		j.Using = listInParens(p, p.name)
	case p.accept("on"):
		j.On = p.expr()
	default:
		p.unexpected("ON or USING")
	}
}

func (p *parser) source() Source {
	at := p.at()
	lateral := p.sees("lateral") && (p.peek().is("(") || p.seesCallAt(p.peek()))
	if lateral {
		p.next()
	}
	switch {
	case p.accept("("):
		return p.sourceInParens(at, lateral)
	case p.accept("rows", "from"):
		return p.functions(at, listInParens(p, p.atom))
	case p.seesCallAt(p.tok), p.sees("cast", "("):
		return p.functions(at, []Expr{p.atom()})
	case p.sees("only") && isBareAlias(p.peek()):
		p.next() // no table has children
	}
	t := &Table{At: at, Name: p.tableName()}
	t.Alias, t.Columns = p.aliasAndColumns()
	p.refuse("tablesample")
	return t
}

// seesCallAt reports whether a name, which may have a schema, and a parenthesis start at t.
func (p *parser) seesCallAt(t token) bool {
	if !isName(t) {
		return false
	}
	if t = lex(p.src, t.end); t.is(".") {
		t = lex(p.src, lex(p.src, t.end).end)
	}
	return t.is("(")
}

func (p *parser) sourceInParens(at At, lateral bool) Source {
	var inner Source
	if p.seesQuery() {
		inner = &Derived{At: at, Query: p.query()}
	} else {
		inner = p.joins()
	}
	d, _ := inner.(*Derived)
	if d != nil && d.Alias.Name != "" {
		d = nil
	}
	if d != nil && p.continuesQuery() {
		d.Query = p.queryFrom(d.Query)
	}
	p.expect(")")
	if d == nil && !p.sees("as") && !isBareAlias(p.tok) {
		return inner
	}
	if d == nil {
		d = &Derived{At: at, Query: selectAll(inner)}
		p.grow()
	}
	d.Lateral = d.Lateral || lateral
	d.Alias, d.Columns = p.aliasAndColumns()
	return d
}

func (p *parser) functions(at At, calls []Expr) *Functions {
	f := &Functions{At: at, Calls: calls, Ordinality: p.accept("with", "ordinality")}
	if p.sees("as", "(") {
		p.next()
	} else if f.Alias = p.tableAlias(); f.Alias.Name == "" {
		return f
	}
	if !p.sees("(") {
		return f
	}
	f.Columns = listInParens(p, func() Ident {
		name := p.name()
		if !p.sees(",") && !p.sees(")") {
			f.Types = append(f.Types, p.typeName())
		}
		return name
	})
	if f.Types != nil && len(f.Types) != len(f.Columns) {
		fail(at.Pos(), sqlerr.Syntax, "give a type to every column of the function, or to none")
	}
	return f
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
