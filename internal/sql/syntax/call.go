package syntax

// bareFunctions are called without parentheses.
var bareFunctions = wordSet("current_date current_timestamp localtimestamp")

func (p *parser) call() Expr {
	c := &Call{At: p.at(), Name: p.next().text}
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
	case "trim":
		p.trimArgs(c)
	default:
		p.plainArgs(c)
	}
	p.expect(")")
	if p.sees("within", "group") {
		p.unsupported("WITHIN GROUP")
	}
	if p.accept("filter", "(") {
		p.expect("where")
		c.Filter = p.expr()
		p.expect(")")
	}
	if p.sees("over") {
		p.unsupported("a window function (OVER)")
	}
	return p.resolveInSession(c)
}

func (p *parser) plainArgs(c *Call) {
	c.Star = p.accept("*")
	if c.Star || p.sees(")") {
		return
	}
	c.Distinct = !p.accept("all") && p.accept("distinct")
	c.Args = list(p, p.expr)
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
