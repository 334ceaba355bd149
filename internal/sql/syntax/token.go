package syntax

// Token is a lexical token, for callers that handle statements which the parser does not. The zero
// Kind is the end of the text.
type Token struct {
	Kind TokenKind
	// Text is in lower case for a word, and has no quotes or escapes.
	Text     string
	Pos, End int
	// Unterminated comes with the error for a quote or a comment that is never closed.
	Unterminated bool
}

// Is reports whether t is the given keyword or sign.
func (t Token) Is(text string) bool { return token{kind: t.Kind, text: t.Text}.is(text) }

// Lex returns the first token at or after pos. With an error, the token has the zero
// Kind and spans the text at fault, so that a lenient caller can go on from its End.
func Lex(text string, pos int) (Token, error) {
	t := lex(text, pos)
	if t.kind == errorToken {
		return Token{Pos: t.pos, End: t.end, Unterminated: t.unterminated}, t.err
	}
	return Token{Kind: t.kind, Text: t.text, Pos: t.pos, End: t.end}, nil
}

// ParseAt parses the one statement that starts at pos.
func ParseAt(text string, pos int) (Statement, error) {
	p := &parser{src: text, tok: lex(text, pos)}
	if err := checkSize(text, p.tok, false); err != nil {
		return nil, err
	}
	return run(p.topStatement)
}

// ParseQueryAt parses a query that starts at pos and may be followed by anything, as one inside COPY is.
func ParseQueryAt(text string, pos int) (Query, error) {
	p := &parser{src: text, tok: lex(text, pos)}
	if err := checkSize(text, p.tok, false); err != nil {
		return nil, err
	}
	return run(func() Query {
		q := p.query()
		q.Head().End = p.lastEnd
		q.Head().Params = p.params
		return q
	})
}
