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

// Session is offered every call. It returns the result of one that depends on the client, such as current_user, or else nil.
type Session func(*Call) Expr

// sessionWords are calls with no parentheses where there is a Session.
var sessionWords = wordSet("current_user current_role session_user current_schema current_catalog")

// ParseAt parses the one statement that starts at pos.
func ParseAt(text string, pos int, session Session) (Statement, error) {
	p := &parser{src: text, tok: lex(text, pos), session: session}
	if err := checkSize(text, p.tok, false); err != nil {
		return nil, err
	}
	return run(p.topStatement)
}

// resolveInSession lets the session supply the result of a call.
func (p *parser) resolveInSession(c *Call) *Call {
	if p.session != nil {
		c.Known = p.session(c)
	}
	return c
}
