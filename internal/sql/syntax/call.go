package syntax

import "github.com/ingestd/ingestd/internal/sqlerr"

// bareFunctions are called without parentheses.
var bareFunctions = wordSet("current_date current_timestamp localtimestamp")

// keywordCalls have a syntax of their own, or are no calls at all, when they stand before a parenthesis.
var keywordCalls = wordSet("array exists row any some operator")

func (p *parser) call() Expr {
	c := &Call{At: p.at()}
	p.acceptSystemSchema()
	if p.peek().is(".") || !isPlainWord(p.tok.text) || keywordCalls[p.tok.text] {
		name := p.tok.text
		if p.accept(name, ".") {
			name += "." + p.tok.text
		}
		fail(c.Pos(), sqlerr.UndefinedFunction, "function %.80q does not exist", name)
	}
	c.Name = p.next().text
	p.expect("(")
	switch c.Name {
	case "extract":
		p.extractArgs(c)
	case "position":
		needle := p.exprAbove(precMatch)
		p.expect("in")
		c.Args = []Expr{needle, p.expr()}
	case "substring":
		p.substringArgs(c)
	case "overlay":
		p.overlayArgs(c)
	case "trim":
		p.trimArgs(c)
	default:
		p.plainArgs(c)
	}
	p.expect(")")
	if c.OrderBy == nil && p.accept("within", "group") {
		p.expect("(")
		if !p.sees("order") {
			p.unexpected("ORDER BY")
		}
		c.WithinGroup = true
		c.OrderBy = p.orderBy()
		p.expect(")")
	}
	if p.accept("filter", "(") {
		p.expect("where")
		c.Filter = p.expr()
		p.expect(")")
	}
	if p.accept("over") {
		c.Over = p.over()
	}
	return c
}

// bareCall parses one of bareFunctions, with any precision.
func (p *parser) bareCall() Expr {
	c := &Call{At: p.at(), Name: p.next().text}
	if c.Name != "current_date" && p.accept("(") {
		if p.tok.kind != NumberToken {
			p.unexpected("a precision")
		}
		c.Args = []Expr{p.atom()}
		p.expect(")")
	}
	return c
}

func (p *parser) plainArgs(c *Call) {
	c.Star = p.accept("*")
	if c.Star || p.sees(")") {
		return
	}
	c.Distinct = !p.accept("all") && p.accept("distinct")
	c.Args = list(p, func() Expr {
		if next := p.peek(); isName(p.tok) && (next.is("=>") || next.is(":=")) {
			c.ArgNames = append(c.ArgNames, p.next().text)
			p.next()
		} else if c.ArgNames != nil {
			fail(p.tok.pos, sqlerr.Syntax, "an argument without a name cannot follow one with a name")
		}
		return p.expr()
	})
	c.OrderBy = p.orderBy()
}

// extractArgs parses `field FROM x`. The field becomes a string literal.
func (p *parser) extractArgs(c *Call) {
	if p.tok.kind != StringToken && !isName(p.tok) {
		p.unexpected("a field such as year")
	}
	field := &Literal{At: p.at(), Kind: String, Text: lower(p.next().text)}
	p.expect("from")
	c.Args = []Expr{field, p.expr()}
}

func (p *parser) substringArgs(c *Call) {
	c.Args = list(p, p.expr)
	if len(c.Args) > 1 {
		return
	}
	from, count := p.exprAfter("from"), p.exprAfter("for")
	if from == nil && count != nil {
		from = p.exprAfter("from")
		if from == nil {
			from = &Literal{At: c.At, Kind: Number, Text: "1"}
		}
	}
	for _, arg := range []Expr{from, count} {
		if arg != nil {
			c.Args = append(c.Args, arg)
		}
	}
}

func (p *parser) overlayArgs(c *Call) {
	c.Args = list(p, p.expr)
	if len(c.Args) == 1 && p.accept("placing") {
		c.Args = append(c.Args, p.expr())
		p.expect("from")
		c.Args = append(c.Args, p.expr())
		if p.accept("for") {
			c.Args = append(c.Args, p.expr())
		}
	}
}

func (p *parser) trimArgs(c *Call) {
	switch {
	case p.accept("leading"):
		c.Name = "ltrim"
	case p.accept("trailing"):
		c.Name = "rtrim"
	default:
		p.accept("both")
		c.Name = "btrim"
	}
	p.accept("from")
	c.Args = list(p, p.expr)
	if len(c.Args) == 1 && p.accept("from") {
		c.Args = []Expr{p.expr(), c.Args[0]}
	}
}
