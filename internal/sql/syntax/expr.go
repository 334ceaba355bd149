package syntax

import (
	"strconv"
	"strings"

	"github.com/ingestd/ingestd/internal/sqlerr"
)

// precedence is PostgreSQL's, from the loosest binding to the tightest.
type precedence uint8

const (
	precNone precedence = iota
	precOr
	precAnd
	precNot
	precIs
	precCompare
	precMatch // BETWEEN, IN, LIKE
	precOther
	precAdd
	precMultiply
	precPower
	precZone
	precSign
	precCast
	precAtom
)

// infixPrecedence takes a sign or a keyword in lower case.
func infixPrecedence(op string) precedence {
	switch op {
	case "or":
		return precOr
	case "and":
		return precAnd
	case "is", "isnull", "notnull":
		return precIs
	case "=", "<>", "<", "<=", ">", ">=":
		return precCompare
	case "between", "in", "like", "ilike", "similar":
		return precMatch
	case "||", "->", "->>", "#>", "#>>", "@>", "<@", "?", "&", "|", "#", "<<", ">>", "~", "~*", "!~", "!~*":
		return precOther
	case "+", "-":
		return precAdd
	case "*", "/", "%":
		return precMultiply
	case "^":
		return precPower
	case "::", "[", "collate":
		return precCast
	}
	return precNone
}

// nextPrecedence is that of the operator that comes next, if one does.
func (p *parser) nextPrecedence() precedence {
	switch {
	case p.tok.kind != WordToken && p.tok.kind != SignToken:
		return precNone
	case p.sees("not"):
		if next := p.peek(); next.kind == WordToken && infixPrecedence(next.text) == precMatch {
			return precMatch
		}
	case p.sees("at", "time", "zone"):
		return precZone
	}
	return infixPrecedence(p.tok.text)
}

func (p *parser) expr() Expr { return p.exprAbove(precNone) }

// exprAfter parses an expression if keyword comes next.
func (p *parser) exprAfter(keyword string) Expr {
	if !p.accept(keyword) {
		return nil
	}
	return p.expr()
}

func (p *parser) exprOrDefault() Expr {
	at := p.at()
	if p.accept("default") {
		return &Default{At: at}
	}
	return p.expr()
}

// exprAbove parses an expression by precedence climbing, consuming operators that bind more tightly
// than floor.
func (p *parser) exprAbove(floor precedence) Expr {
	defer p.leave(p.enter())
	left := p.prefix()
	for {
		prec := p.nextPrecedence()
		if prec <= floor {
			return left
		}
		p.grow()
		left = p.infix(left, prec)
	}
}

func (p *parser) prefix() Expr {
	at := p.at()
	switch {
	case p.accept("not"):
		return &Unary{At: at, Op: Not, X: p.exprAbove(precNot)}
	case p.accept("~"):
		return &Unary{At: at, Op: "~", X: p.exprAbove(precOther)}
	case p.accept("+"):
		return &Unary{At: at, Op: "+", X: p.exprAbove(precSign)}
	case p.accept("-"):
		x := p.exprAbove(precSign)
		// The sign is part of a number, or -2147483648 would not be an integer.
		if n, ok := x.(*Literal); ok && n.Kind == Number {
			text, negative := strings.CutPrefix(n.Text, "-")
			if !negative {
				text = "-" + text
			}
			return &Literal{At: at, Kind: Number, Text: text}
		}
		return &Unary{At: at, Op: "-", X: x}
	}
	return p.atom()
}

// operand parses the right side of an operator.
func (p *parser) operand(prec precedence) Expr {
	if p.sees("any", "(") || p.sees("some", "(") || p.sees("all", "(") {
		p.unsupported("comparing with ANY, SOME or ALL")
	}
	x := p.exprAbove(prec)
	if prec >= precIs && prec <= precMatch && p.nextPrecedence() == prec {
		p.unexpected("parentheses, since comparisons do not chain")
	}
	return x
}

func (p *parser) infix(left Expr, prec precedence) Expr {
	at := p.at()
	switch prec {
	case precIs:
		return p.test(left)
	case precMatch:
		return p.match(left)
	case precZone:
		p.expect("at", "time", "zone")
		return &Call{At: at, Name: "timezone", Args: []Expr{p.operand(prec), left}}
	case precCast:
		p.refuse("collate")
		if !p.accept("::") {
			p.unsupported("a subscript")
		}
		return &Cast{At: at, X: left, Type: p.typeName()}
	}
	op := Op(strings.ToUpper(p.next().text))
	return &Binary{At: at, Op: op, Left: left, Right: p.operand(prec)}
}

func (p *parser) test(x Expr) Expr {
	at := p.at()
	switch p.next().text {
	case "isnull":
		return &Unary{At: at, Op: IsNull, X: x}
	case "notnull":
		return &Unary{At: at, Op: IsNotNull, X: x}
	}
	op := Op("IS ")
	if p.accept("not") {
		op = "IS NOT "
	}
	if p.accept("distinct") {
		p.expect("from")
		return &Binary{At: at, Op: op + "DISTINCT FROM", Left: x, Right: p.operand(precIs)}
	}
	if !p.sees("null") && !p.sees("true") && !p.sees("false") && !p.sees("unknown") {
		p.unexpected("NULL, TRUE, FALSE, UNKNOWN or DISTINCT FROM")
	}
	return &Unary{At: at, Op: op + Op(strings.ToUpper(p.next().text)), X: x}
}

func (p *parser) match(x Expr) Expr {
	at := p.at()
	not := p.accept("not")
	switch {
	case p.sees("similar"):
		p.unsupported("SIMILAR TO")
	case p.accept("between"):
		p.refuse("symmetric")
		low := p.exprAbove(precNot)
		p.expect("and")
		return &Between{At: at, Not: not, X: x, Low: low, High: p.operand(precMatch)}
	case p.accept("in"):
		return p.in(at, not, x)
	}
	like := &Like{At: at, Not: not, Fold: p.next().text == "ilike", X: x, Pattern: p.operand(precMatch)}
	if p.accept("escape") {
		like.Escape = p.operand(precMatch)
	}
	return like
}

func (p *parser) in(at At, not bool, x Expr) Expr {
	p.expect("(")
	var query Query
	var items []Expr
	if p.seesQuery() {
		query = p.query()
	} else {
		items = list(p, p.expr)
		if sub, ok := items[0].(*Subquery); ok && sub.Kind == Scalar && len(items) == 1 {
			query = sub.Query
		}
	}
	p.expect(")")
	if query == nil {
		return &In{At: at, Not: not, X: x, List: items}
	}
	sub := &Subquery{At: at, Kind: InQuery, X: x, Query: query}
	if not {
		p.grow()
		return &Unary{At: at, Op: Not, X: sub}
	}
	return sub
}

func (p *parser) atom() Expr {
	at := p.at()
	switch {
	case p.tok.kind == NumberToken:
		return &Literal{At: at, Kind: Number, Text: p.next().text}
	case p.tok.kind == StringToken:
		return p.stringLiteral()
	case p.tok.kind == ParamToken:
		n, err := strconv.Atoi(p.next().text)
		if err != nil || n < 1 || n > MaxParams {
			fail(at.Pos(), sqlerr.UndefinedParameter, "parameters are numbered from $1 to $%d", MaxParams)
		}
		p.params = max(p.params, n)
		return &Param{At: at, Number: n}
	case p.accept("null"):
		return &Literal{At: at, Kind: Null}
	case p.sees("true") || p.sees("false"):
		return &Literal{At: at, Kind: Bool, Text: p.next().text}
	case p.sees(":"):
		return p.sourceRef()
	case p.accept("("):
		return p.parenthesised(at)
	case p.accept("case"):
		return p.caseExpr(at)
	case p.accept("cast"):
		p.expect("(")
		x := p.expr()
		p.expect("as")
		cast := &Cast{At: at, X: x, Type: p.typeName()}
		p.expect(")")
		return cast
	case p.tok.kind == WordToken && bareFunctions[p.tok.text]:
		return &Call{At: at, Name: p.next().text}
	case !isName(p.tok):
		p.unexpected("an expression")
	}
	return p.named()
}

func (p *parser) stringLiteral() *Literal {
	if p.tok.kind != StringToken {
		p.unexpected("a string")
	}
	return &Literal{At: p.at(), Kind: String, Text: p.next().text}
}

func (p *parser) sourceRef() *SourceRef {
	at := p.at()
	p.expect(":")
	return &SourceRef{At: at, Name: p.label()}
}

func (p *parser) parenthesised(at At) Expr {
	var e Expr
	if p.seesQuery() {
		e = &Subquery{At: at, Query: p.query()}
	} else {
		e = p.expr()
	}
	if p.sees(",") {
		p.unsupported("a row value")
	}
	p.refuse("union", "intersect", "except")
	p.expect(")")
	return e
}

func (p *parser) caseExpr(at At) Expr {
	c := &Case{At: at}
	if !p.sees("when") {
		c.Operand = p.expr()
	}
	for len(c.Whens) == 0 || p.sees("when") {
		p.expect("when")
		condition := p.expr()
		p.expect("then")
		c.Whens = append(c.Whens, When{Condition: condition, Result: p.expr()})
	}
	c.Else = p.exprAfter("else")
	p.expect("end")
	return c
}

// named parses what starts with a name: a call, a typed literal or a column.
func (p *parser) named() Expr {
	at := p.at()
	if p.tok.kind == WordToken {
		switch next := p.peek(); {
		case p.sees("array") && (next.is("[") || next.is("(")):
			p.unsupported("an array")
		case p.sees("row") && next.is("("):
			p.unsupported("a row value")
		case p.sees("exists") && next.is("("):
			p.next()
			return &Subquery{At: at, Kind: Exists, Query: p.queryInParens()}
		case next.is("("):
			return p.call()
		case p.session != nil && sessionWords[p.tok.text]:
			return p.resolveInSession(&Call{At: at, Name: p.next().text})
		case p.session != nil && p.accept("pg_catalog", "."):
			if p.tok.kind != WordToken || !p.peek().is("(") {
				p.unexpected("a function")
			}
			return p.call()
		case next.kind == StringToken || p.seesTypeWords():
			return p.typedLiteral()
		}
	}
	parts := []Ident{p.name()}
	for p.accept(".") {
		parts = append(parts, p.label())
	}
	if p.sees("(") {
		fail(at.Pos(), sqlerr.UndefinedFunction,
			"function %.80q does not exist: function names have no quotes and no schema", joinNames(parts).Name)
	}
	last := len(parts) - 1
	return &ColumnRef{At: at, Table: joinNames(parts[:last]), Name: parts[last]}
}

func (p *parser) seesTypeWords() bool {
	return p.sees("double", "precision") || p.sees("character", "varying") ||
		(p.sees("time") || p.sees("timestamp")) && (p.peek().is("with") || p.peek().is("without"))
}

var intervalUnits = wordSet("year month day hour minute second")

func (p *parser) typedLiteral() Expr {
	at := p.at()
	if (p.sees("x") || p.sees("b")) && p.peek().pos == p.tok.end {
		p.unsupported("a bit string")
	}
	typ := p.typeName()
	literal := p.stringLiteral()
	if typ == "interval" && p.tok.kind == WordToken && intervalUnits[p.tok.text] {
		if _, err := strconv.Atoi(literal.Text); err != nil {
			p.unsupported("a unit after an interval that is not a whole number")
		}
		literal.Text += " " + p.next().text
	}
	return &Cast{At: at, X: literal, Type: typ}
}

func (p *parser) typeName() string {
	if p.tok.kind != WordToken || reserved[p.tok.text] {
		p.unexpected("a type")
	}
	first := p.next().text
	name := first
	if first == "double" && p.sees("precision") || (first == "character" || first == "char") && p.sees("varying") {
		name += " " + p.next().text
	}
	if p.sees("(") {
		name += "(" + strings.Join(listInParens(p, func() string {
			if p.tok.kind != NumberToken {
				p.unexpected("a number")
			}
			return p.next().text
		}), ",") + ")"
	}
	if (first == "time" || first == "timestamp") && (p.sees("with") || p.sees("without", "time")) {
		name += " " + p.next().text + " time zone"
		p.expect("time", "zone")
	}
	if p.sees("[") {
		p.unsupported("an array")
	}
	return name
}
