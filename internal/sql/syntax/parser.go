package syntax

import (
	"iter"
	"strings"

	"github.com/ingestd/ingestd/internal/sqlerr"
)

const (
	// MaxLength is the most bytes that a statement may have.
	MaxLength = 16 << 20
	// MaxTokens bounds its words, values and signs, each of which takes up to 200 bytes once planned.
	MaxTokens = 1_000_000
	// MaxDepth bounds nesting. Each operator of a chain such as 1+1+1, each
	// join, each query and each pair of parentheses is a level.
	MaxDepth = 1000
	// MaxParams is the highest n of $n, which the Postgres wire protocol sets.
	MaxParams = 65535
)

// Parse parses statements separated by semicolons. The whole text must be
// within MaxLength and MaxTokens.
func Parse(text string) ([]Statement, error) {
	if len(text) > MaxLength {
		return nil, tooLong(0)
	}
	if err := checkSize(text, lex(text, 0), true); err != nil {
		return nil, err
	}
	var all []Statement
	for s, err := range Script(text) {
		if err != nil {
			return nil, err
		}
		all = append(all, s)
	}
	return all, nil
}

// Script parses one statement at a time, so that those before a syntax error
// can run. An error ends the sequence. Offsets count from the start of text,
// and the limits apply to each statement.
func Script(text string) iter.Seq2[Statement, error] {
	return func(yield func(Statement, error) bool) {
		for pos := 0; ; {
			first := lex(text, pos)
			if first.kind == EndToken {
				return
			}
			if first.is(";") {
				pos = first.end
				continue
			}
			if err := checkSize(text, first, false); err != nil {
				yield(nil, err)
				return
			}
			p := &parser{src: text, tok: first}
			s, err := run(p.topStatement)
			if !yield(s, err) || err != nil {
				return
			}
			pos = p.tok.end
		}
	}
}

// checkSize enforces MaxLength and MaxTokens without building a tree. It measures the statement
// that starts at first or, if all is set, the whole rest of the text.
func checkSize(text string, first token, all bool) error {
	// Every token has at least one byte, so a text this short is within both limits.
	if len(text)-first.pos <= MaxTokens {
		return nil
	}
	n := 0
	for t := first; t.kind != EndToken && (all || !t.is(";")); t = lex(text, t.end) {
		n++
		switch {
		case t.end-first.pos > MaxLength:
			return tooLong(first.pos)
		case n > MaxTokens:
			return sqlerr.At(first.pos, sqlerr.LimitExceeded,
				"statement has more than the limit of %d words, values and signs; send fewer rows at a time", MaxTokens)
		}
	}
	return nil
}

func tooLong(pos int) error {
	return sqlerr.At(pos, sqlerr.LimitExceeded, "statement is longer than the limit of %d MiB", MaxLength>>20)
}

// ParseExpr parses a text that is one expression.
func ParseExpr(text string) (Expr, error) {
	if len(text) > MaxLength {
		return nil, tooLong(0)
	}
	p := &parser{src: text, tok: lex(text, 0)}
	return run(func() Expr {
		e := p.expr()
		if p.tok.kind != EndToken {
			p.unexpected("the end of the expression")
		}
		return e
	})
}

// Complete reports whether text ends with a semicolon that is outside any
// string or comment, which is when a shell should stop asking for more lines.
func Complete(text string) bool {
	complete := false
	for t := lex(text, 0); t.kind != EndToken; t = lex(text, t.end) {
		complete = t.is(";")
	}
	return complete
}

// parser reads one statement. Its methods fail by panicking with a failure,
// which run turns back into an error.
type parser struct {
	src     string
	tok     token
	lastEnd int
	hints   []Ident
	params  int
	// depth counts the levels open around the current token, and height the
	// levels of the tallest tree finished inside the innermost of them. A chain
	// of operators grows in height while its depth stays the same.
	depth, height int
}

type failure struct{ err *sqlerr.Error }

func run[T any](parse func() T) (result T, err error) {
	defer func() {
		switch r := recover().(type) {
		case nil:
		case failure:
			err = r.err
		default:
			panic(r)
		}
	}()
	return parse(), nil
}

func fail(pos int, code sqlerr.Code, format string, args ...any) {
	panic(failure{sqlerr.At(pos, code, format, args...)})
}

func (p *parser) unsupported(what string) {
	fail(p.tok.pos, sqlerr.NotSupported, "%s is not supported", what)
}

// refuse fails if the current token is one of words.
func (p *parser) refuse(words ...string) {
	for _, w := range words {
		if p.tok.is(w) {
			p.unsupported(strings.ToUpper(w))
		}
	}
}

func (p *parser) unexpected(wanted string) {
	switch p.tok.kind {
	case errorToken:
		panic(failure{p.tok.err})
	case EndToken:
		fail(p.tok.pos, sqlerr.Syntax, "syntax error at end of input: expected %s", wanted)
	}
	fail(p.tok.pos, sqlerr.Syntax, "syntax error at or near %.40q: expected %s", p.src[p.tok.pos:p.tok.end], wanted)
}

// enter opens a nesting level. Pass its result to leave.
func (p *parser) enter() (outer int) {
	outer = p.height
	p.height = 0
	p.depth++
	p.checkDepth()
	return outer
}

func (p *parser) leave(outer int) {
	p.depth--
	p.height = max(outer, p.height+1)
}

// grow counts a node that is put on top of what this level has parsed.
func (p *parser) grow() {
	p.height++
	p.checkDepth()
}

func (p *parser) checkDepth() {
	if p.depth+p.height > MaxDepth {
		fail(p.tok.pos, sqlerr.TooComplex, "statement is nested more deeply than the limit of %d levels", MaxDepth)
	}
}

func (p *parser) at() At { return At(p.tok.pos) }

func (p *parser) peek() token { return lex(p.src, p.tok.end) }

// next consumes the current token and returns it.
func (p *parser) next() token {
	t := p.tok
	p.hints = append(p.hints, t.hints...)
	p.lastEnd = t.end
	p.tok = lex(p.src, t.end)
	return t
}

// sees reports whether the next tokens are these keywords or signs.
func (p *parser) sees(words ...string) bool {
	t := p.tok
	for i, w := range words {
		if i > 0 {
			t = lex(p.src, t.end)
		}
		if !t.is(w) {
			return false
		}
	}
	return true
}

// accept consumes all of words or none.
func (p *parser) accept(words ...string) bool {
	if !p.sees(words...) {
		return false
	}
	for range words {
		p.next()
	}
	return true
}

func (p *parser) expect(words ...string) {
	for _, w := range words {
		switch {
		case p.accept(w):
		case isLetter(w[0]):
			p.unexpected(strings.ToUpper(w))
		default:
			p.unexpected(`"` + w + `"`)
		}
	}
}

// list parses one or more items separated by commas.
func list[T any](p *parser, item func() T) []T {
	items := []T{item()}
	for p.accept(",") {
		items = append(items, item())
	}
	return items
}

func listInParens[T any](p *parser, item func() T) []T {
	p.expect("(")
	items := list(p, item)
	p.expect(")")
	return items
}

func wordSet(words string) map[string]bool {
	set := map[string]bool{}
	for w := range strings.FieldsSeq(words) {
		set[w] = true
	}
	return set
}

var (
	// reserved words are names only in quotes, after a dot or after AS in a
	// select list. PostgreSQL reserves each of them too.
	reserved = wordSet(`all and as asc case cast current_date current_timestamp default desc distinct do else end
		except false from group having in intersect into limit localtimestamp not null on or order returning select
		then true union using when where with`)
	// clauseWords are names, but need AS to be an alias, since they may go on
	// with the statement where an alias could stand.
	clauseWords = wordSet(`between collate cross fetch for full ilike inner is isnull join left like natural notnull
		offset outer over right set similar tablesample values window`)
)

func isName(t token) bool { return t.kind == QuotedToken || t.kind == WordToken && !reserved[t.text] }

func isBareAlias(t token) bool { return isName(t) && (t.kind == QuotedToken || !clauseWords[t.text]) }

func (p *parser) name() Ident {
	if p.tok.kind == WordToken && reserved[p.tok.text] {
		p.unexpected("a name (a reserved word needs double quotes)")
	}
	return p.label()
}

// label parses a name in a place where no keyword could be meant.
func (p *parser) label() Ident {
	if p.tok.kind != WordToken && p.tok.kind != QuotedToken {
		p.unexpected("a name")
	}
	t := p.next()
	if t.kind == QuotedToken {
		return Ident{At: At(t.pos), Name: t.text, Quoted: true}
	}
	return Ident{At: At(t.pos), Name: p.src[t.pos:t.end]}
}

func joinNames(parts []Ident) Ident {
	if len(parts) == 0 {
		return Ident{}
	}
	id := Ident{At: parts[0].At}
	names := make([]string, len(parts))
	for i, part := range parts {
		names[i] = part.Name
		id.Quoted = id.Quoted || part.Quoted
	}
	id.Name = strings.Join(names, ".")
	return id
}
