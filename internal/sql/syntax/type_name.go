package syntax

import (
	"strconv"
	"strings"
)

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

// acceptSystemSchema consumes the schema before a built-in function, operator, type or collation.
func (p *parser) acceptSystemSchema() {
	if isName(p.tok) && isSystemSchema(p.tok.text) && p.peek().is(".") {
		p.next()
		p.next()
	}
}

func isSystemSchema(name string) bool { return name == "pg_catalog" || name == "information_schema" }

// isPlainWord reports whether a name means the same without quotes.
func isPlainWord(name string) bool {
	t := lex(name, 0)
	return t.kind == WordToken && t.text == name && !reserved[name]
}

func (p *parser) typeName() string {
	p.acceptSystemSchema()
	if !isName(p.tok) {
		p.unexpected("a type")
	}
	first := p.next()
	name := first.text
	if first.kind == QuotedToken && (name == "char" || !isPlainWord(name) || isSystemSchema(name)) { // "char" is not char
		name = quote(name, `"`)
	}
	if name == "double" && p.sees("precision") || (name == "character" || name == "char") && p.sees("varying") {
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
	if (first.text == "time" || first.text == "timestamp") && (p.sees("with", "time") || p.sees("without", "time")) {
		name += " " + p.next().text + " time zone"
		p.expect("time", "zone")
	}
	isArray := p.accept("array")
	for p.accept("[") { // PostgreSQL ignores sizes and dimensions too
		if p.tok.kind == NumberToken {
			p.next()
		}
		p.expect("]")
		isArray = true
	}
	if isArray {
		name += "[]"
	}
	return name
}
