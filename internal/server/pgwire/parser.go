package pgwire

import (
	"slices"
	"strings"

	"github.com/ingestd/ingestd/internal/sql/syntax"
	"github.com/ingestd/ingestd/internal/sqlerr"
)

// commandParser reads the commands that the session answers itself. Its first error
// is sticky: after it, the parser sees only the end of the input.
type commandParser struct {
	text string
	syntax.Token
	err error
}

func (p *commandParser) next() syntax.Token {
	t := p.Token
	if p.err == nil {
		p.Token, p.err = syntax.Lex(p.text, t.End)
	}
	return t
}

func (p *commandParser) atEnd() bool { return p.Kind == syntax.EndToken || p.Is(";") }

// accept consumes all the words of a phrase, or none.
func (p *commandParser) accept(phrase string) bool {
	ahead := *p
	for word := range strings.SplitSeq(phrase, " ") {
		if !ahead.next().Is(word) {
			return false
		}
	}
	*p = ahead
	return true
}

// acceptAny returns the phrase that it consumed, or "".
func (p *commandParser) acceptAny(phrases ...string) string {
	if i := slices.IndexFunc(phrases, p.accept); i >= 0 {
		return phrases[i]
	}
	return ""
}

func (p *commandParser) fail(code sqlerr.Code, format string, args ...any) {
	if p.err == nil {
		p.err = sqlerr.At(p.Pos, code, format, args...)
		p.Token = syntax.Token{}
	}
}

func (p *commandParser) unexpected(wanted string) {
	if p.Kind == syntax.EndToken {
		p.fail(sqlerr.Syntax, "syntax error at end of input: expected %s", wanted)
	} else {
		p.fail(sqlerr.Syntax, "syntax error at or near %.40q: expected %s", p.text[p.Pos:p.End], wanted)
	}
}

func (p *commandParser) name() string {
	if p.Kind != syntax.WordToken && p.Kind != syntax.QuotedToken {
		p.unexpected("a name")
	}
	return p.next().Text
}

func (p *commandParser) expect(phrase string) {
	if !p.accept(phrase) {
		p.unexpected(strings.ToUpper(phrase))
	}
}

func (p *commandParser) stringConstant() string {
	if p.Kind != syntax.StringToken {
		p.unexpected("a string")
	}
	return p.next().Text
}

// identifier is name for one that is matched as SQL's own names are.
func (p *commandParser) identifier() syntax.Ident {
	id := syntax.Ident{At: syntax.At(p.Pos), Quoted: p.Kind == syntax.QuotedToken}
	id.Name = p.name()
	return id
}

// commaList reads one or more items.
func commaList[T any](p *commandParser, item func() T) (all []T) {
	for more := true; more; more = p.accept(",") {
		all = append(all, item())
	}
	return all
}

// optionalList reads a list in parentheses, if there is one.
func optionalList[T any](p *commandParser, item func() T) []T {
	if !p.accept("(") {
		return nil
	}
	defer p.expect(")")
	return commaList(p, item)
}

// delegate has the SQL parser read the next part.
func delegate[T any](p *commandParser, parse func(text string, pos int) (T, int, error)) (part T) {
	if p.err != nil {
		return part
	}
	if p.Kind == syntax.EndToken {
		p.unexpected("more")
		return part
	}
	part, p.End, p.err = parse(p.text, p.Pos)
	if p.err != nil {
		p.Token = syntax.Token{}
	}
	p.next()
	return part
}

func (p *commandParser) query() syntax.Statement {
	return delegate(p, func(text string, pos int) (syntax.Statement, int, error) {
		q, err := syntax.ParseQueryAt(text, pos)
		if err != nil {
			return nil, 0, err
		}
		return q, q.Head().End, nil
	})
}

func (p *commandParser) statement() syntax.Statement {
	return delegate(p, func(text string, pos int) (syntax.Statement, int, error) {
		s, err := syntax.ParseAt(text, pos)
		if err != nil {
			return nil, 0, err
		}
		return s, s.Head().End, nil
	})
}

func (p *commandParser) table() *syntax.Table {
	p.accept("only") // no table has descendants
	name := delegate(p, syntax.ParseTableNameAt)
	return &syntax.Table{At: name.At, Name: name}
}

// checkSize bounds a command that has lists, as the SQL parser bounds its own statements.
func (p *commandParser) checkSize() {
	if p.err == nil && p.Kind != syntax.EndToken {
		if p.err = syntax.CheckSizeAt(p.text, p.Pos); p.err != nil {
			p.Token = syntax.Token{}
		}
	}
}
