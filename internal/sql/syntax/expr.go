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
	case "||", "->", "->>", "#>", "#>>", "@>", "<@", "?", "&", "|", "#", "<<", ">>", "~", "~*", "!~", "!~*",
		"~~", "~~*", "!~~", "!~~*", "&&", "?|", "?&", "#-", "^@":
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
	case p.sees("operator", "("):
		return precOther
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
	case p.sees("~"), p.sees("@"):
		return &Unary{At: at, Op: Op(p.next().text), X: p.exprAbove(precOther)}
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
		return p.postfix(left)
	}
	op := p.operator()
	if prec > precAnd && p.seesQuantifier() {
		return p.quantified(at, left, op)
	}
	return &Binary{At: at, Op: op, Left: left, Right: p.operand(prec)}
}

// operator parses a sign, AND, OR or OPERATOR(pg_catalog.sign).
func (p *parser) operator() Op {
	if !p.accept("operator", "(") {
		return Op(strings.ToUpper(p.next().text))
	}
	p.acceptSystemSchema()
	if prec := infixPrecedence(p.tok.text); p.tok.kind != SignToken || prec == precNone || prec == precCast {
		p.unexpected("an operator")
	}
	op := Op(p.next().text)
	p.expect(")")
	return op
}

func (p *parser) seesQuantifier() bool {
	return p.sees("any", "(") || p.sees("some", "(") || p.sees("all", "(")
}

func (p *parser) quantified(at At, x Expr, op Op) Expr {
	q := &Quantified{At: at, Op: op, X: x, All: p.next().is("all")}
	open := p.at()
	p.expect("(")
	q.Array = p.queryOrExpr(open)
	p.expect(")")
	sub, ok := q.Array.(*Subquery)
	switch {
	case !ok || sub.Kind != Scalar:
	case op == Eq && !q.All, op == Ne && q.All:
		return p.inQuery(at, q.All, x, sub)
	default:
		if _, isRow := x.(*Row); isRow {
			fail(at.Pos(), sqlerr.NotSupported, "a row can be compared with the rows of a subquery only by IN, = ANY or <> ALL")
		}
		sub.Kind = ArrayQuery
	}
	return q
}

// byteCollations order text as ingestd does.
var byteCollations = wordSet("C POSIX default ucs_basic")

// postfix parses a cast, a subscript or a collation.
func (p *parser) postfix(x Expr) Expr {
	at := p.at()
	switch {
	case p.accept("::"):
		return &Cast{At: at, X: x, Type: p.typeName()}
	case p.accept("collate"):
		p.acceptSystemSchema()
		if !byteCollations[p.tok.text] {
			p.unsupported(`a collation other than "C"`)
		}
		p.next()
		return x
	}
	p.expect("[")
	s := &Subscript{At: at, X: x}
	if !p.sees(":") {
		s.Low = p.expr()
	}
	if s.Slice = p.accept(":"); s.Slice && !p.sees("]") {
		s.High = p.expr()
	}
	p.expect("]")
	return p.fields(s)
}

// fields parses any `.name` and `.*` after an expression in parentheses, or a subscript.
func (p *parser) fields(x Expr) Expr {
	for at := p.at(); p.accept("."); at = p.at() {
		p.grow()
		if p.accept("*") {
			return &Star{At: at, Of: x}
		}
		x = &FieldRef{At: at, X: x, Name: p.label()}
	}
	return x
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
	case p.accept("similar", "to"):
		pattern := &Call{At: at, Name: "similar_to_escape", Args: []Expr{p.operand(precMatch)}}
		if p.accept("escape") {
			pattern.Args = append(pattern.Args, p.operand(precMatch))
		}
		p.grow()
		return &Binary{At: at, Op: negated(not, "~"), Left: x, Right: pattern}
	case p.accept("between"):
		p.refuse("symmetric")
		low := p.exprAbove(precNot)
		p.expect("and")
		return &Between{At: at, Not: not, X: x, Low: low, High: p.operand(precMatch)}
	case p.accept("in"):
		return p.in(at, not, x)
	case p.sees("similar"):
		p.expect("similar", "to")
	}
	like := &Like{At: at, Not: not, Fold: p.next().text == "ilike", X: x}
	switch {
	case p.seesQuantifier() && like.Fold:
		return p.quantified(at, x, negated(not, "~~*"))
	case p.seesQuantifier():
		return p.quantified(at, x, negated(not, "~~"))
	}
	like.Pattern = p.operand(precMatch)
	if p.accept("escape") {
		like.Escape = p.operand(precMatch)
	}
	return like
}

func negated(not bool, match Op) Op {
	if not {
		return "!" + match
	}
	return match
}

func (p *parser) in(at At, not bool, x Expr) Expr {
	open := p.at()
	p.expect("(")
	isQuery := p.seesQuery()
	items := []Expr{p.queryOrExpr(open)}
	for !isQuery && p.accept(",") {
		items = append(items, p.expr())
	}
	p.expect(")")
	if sub, ok := items[0].(*Subquery); ok && sub.Kind == Scalar && len(items) == 1 {
		return p.inQuery(at, not, x, sub)
	}
	return &In{At: at, Not: not, X: x, List: items}
}

func (p *parser) inQuery(at At, not bool, x Expr, sub *Subquery) Expr {
	sub.At = at
	sub.Kind = InQuery
	sub.X = x
	if not {
		p.grow()
		return &Unary{At: at, Op: Not, X: sub}
	}
	return sub
}

// queryOrExpr parses what follows a parenthesis. A query is given as a scalar subquery.
func (p *parser) queryOrExpr(open At) Expr {
	start := p.tok.pos
	if p.seesQuery() {
		q := p.query()
		return &Subquery{At: open, Query: q, Text: p.src[start:p.lastEnd]}
	}
	e := p.expr()
	if sub, ok := e.(*Subquery); ok && sub.Kind == Scalar && p.continuesQuery() {
		q := p.queryFrom(sub.Query)
		return &Subquery{At: open, Query: q, Text: p.src[start:p.lastEnd]}
	}
	return e
}

// subquery parses the query in parentheses after EXISTS or ARRAY.
func (p *parser) subquery(kind SubqueryKind) Expr {
	at := At(p.next().pos)
	p.expect("(")
	start := p.tok.pos
	sub := &Subquery{At: at, Kind: kind, Query: p.query()}
	sub.Text = p.src[start:p.lastEnd]
	p.expect(")")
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
		return p.bareCall()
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
	isQuery := p.seesQuery()
	e := p.queryOrExpr(at)
	if !isQuery && p.accept(",") {
		e = &Row{At: at, Fields: append([]Expr{e}, list(p, p.expr)...)}
	}
	p.expect(")")
	return p.overlaps(p.fields(e))
}

// overlaps parses any OVERLAPS after a row. It is a call with the fields of both rows.
func (p *parser) overlaps(x Expr) Expr {
	left, isRow := x.(*Row)
	if !isRow || !p.sees("overlaps", "(") && !p.sees("overlaps", "row") {
		return x
	}
	at := At(p.next().pos)
	p.accept("row")
	p.expect("(")
	right := p.exprsUpTo(")")
	if len(left.Fields) != 2 || len(right) != 2 {
		fail(at.Pos(), sqlerr.Syntax, "each side of OVERLAPS needs two values")
	}
	return &Call{At: at, Name: "overlaps", Args: append(left.Fields, right...)}
}

// exprsUpTo parses a list, which may be empty, and the sign that closes it.
func (p *parser) exprsUpTo(closing string) (all []Expr) {
	if !p.sees(closing) {
		all = list(p, p.expr)
	}
	p.expect(closing)
	return all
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

// named parses what starts with a name: a call, a constructor, a typed literal or a column.
func (p *parser) named() Expr {
	at := p.at()
	switch next := p.peek(); {
	case p.accept("array", "["):
		if p.sees("[") {
			p.unsupported("an array of more than one dimension")
		}
		return &Array{At: at, Elements: p.exprsUpTo("]")}
	case p.sees("array", "("):
		return p.subquery(ArrayQuery)
	case p.sees("exists", "("):
		return p.subquery(Exists)
	case p.accept("row", "("):
		return p.overlaps(&Row{At: at, Fields: p.exprsUpTo(")"), Keyword: true})
	case p.seesCallAt(p.tok):
		return p.call()
	case p.tok.kind == WordToken && (next.kind == StringToken || p.seesTypeWords()):
		return p.typedLiteral()
	}
	parts := []Ident{p.name()}
	for p.accept(".") {
		if p.accept("*") {
			return &Star{At: at, Table: joinNames(parts)}
		}
		parts = append(parts, p.label())
	}
	last := len(parts) - 1
	return &ColumnRef{At: at, Table: joinNames(parts[:last]), Name: parts[last]}
}
