package syntax

import (
	"strconv"
	"strings"
	"unicode/utf16"
	"unicode/utf8"

	"github.com/ingestd/ingestd/internal/sqlerr"
)

// TokenKind is the lexical class of a token.
type TokenKind uint8

// The kinds of token.
const (
	EndToken    TokenKind = iota
	errorToken            // reported only when the parser gets to it
	WordToken             // text is in lower case
	QuotedToken           // a name in double quotes
	StringToken
	NumberToken
	ParamToken // text is the digits
	SignToken
)

type token struct {
	kind     TokenKind
	text     string
	pos, end int
	hints    []Ident // from the comments before the token
	err      *sqlerr.Error
	// unterminated says that err is about a quote or a comment that is never closed.
	unterminated bool
}

// is reports whether t is the given keyword or sign.
func (t token) is(text string) bool {
	return (t.kind == WordToken || t.kind == SignToken) && t.text == text
}

const byteOrderMark = "\uFEFF"

// signs lists longer signs before those they start with.
var signs = []string{
	"(", ")", ",", ";", "->>", "#>>", "!~~*", "!~~", "~~*", "~~", "!~*", "::", ":=", "=>", "&&", "?|", "?&", "#-", "^@", "<=", ">=", "<>", "!=", "||", "->", "#>", "<<", ">>", "@>", "<@",
	"!~", "~*", "=", "<", ">", "+", "-", "*", "/", "%", "^", ".", ":", "&", "|", "#", "~", "?", "@", "[", "]",
}

// lex returns the first token at or after pos. It keeps no state, so looking
// ahead is lexing again.
func lex(src string, pos int) token {
	var hints []Ident
	for pos < len(src) {
		rest := src[pos:]
		switch {
		case isSpace(rest[0]):
			pos++
		case strings.HasPrefix(rest, byteOrderMark):
			pos += len(byteOrderMark)
		case strings.HasPrefix(rest, "--"):
			n := strings.IndexAny(rest, "\r\n")
			if n < 0 {
				n = len(rest)
			}
			pos += n
		case strings.HasPrefix(rest, "/*"):
			n := commentLength(rest)
			if n < 0 {
				return unterminated(src, pos, "/* comment")
			}
			if rest[2] == '+' {
				hints = appendHints(hints, src, pos+3, pos+n-2)
			}
			pos += n
		default:
			t := lexToken(src, pos)
			if t.kind != errorToken && (!utf8.ValidString(t.text) || strings.IndexByte(t.text, 0) >= 0) {
				t.kind = errorToken
				t.err = sqlerr.At(pos, sqlerr.InvalidEncoding, "invalid byte sequence for encoding UTF8")
			}
			t.hints = hints
			return t
		}
	}
	return token{kind: EndToken, pos: pos, end: pos, hints: hints}
}

func bad(pos, end int, format string, args ...any) token {
	return token{kind: errorToken, pos: pos, end: end, err: sqlerr.At(pos, sqlerr.Syntax, format, args...)}
}

func unterminated(src string, pos int, what string) token {
	t := bad(pos, len(src), "unterminated %s", what)
	t.unterminated = true
	return t
}

// commentLength measures the block comment that s starts with, or returns -1
// if it has no end. Comments nest.
func commentLength(s string) int {
	depth := 0
	for i := 0; i+1 < len(s); i++ {
		switch s[i : i+2] {
		case "/*":
			depth++
			i++
		case "*/":
			i++
			depth--
			if depth == 0 {
				return i + 1
			}
		}
	}
	return -1
}

func appendHints(hints []Ident, src string, pos, end int) []Ident {
	for pos < end {
		next := skip(src[:end], pos, func(c byte) bool { return !isSpace(c) && c != ',' })
		if next > pos {
			hints = append(hints, Ident{At: At(pos), Name: lower(src[pos:next])})
		}
		pos = next + 1
	}
	return hints
}

func lexToken(src string, pos int) token {
	c := src[pos]
	next := byteAt(src, pos+1)
	switch {
	case c == '\'':
		return lexQuoted(src, pos, StringToken, "string")
	case c == '"':
		t := lexQuoted(src, pos, QuotedToken, "identifier")
		if t.kind == QuotedToken && t.text == "" {
			return bad(pos, t.end, "zero-length quoted identifier")
		}
		return t
	case c|0x20 == 'e' && next == '\'':
		return lexEscaped(src, pos)
	case isLetter(c):
		end := skip(src, pos, isWordPart)
		return token{kind: WordToken, text: lower(src[pos:end]), pos: pos, end: end}
	case isDigit(c) || c == '.' && isDigit(next):
		return lexNumber(src, pos)
	case c == '$' && isDigit(next):
		end := skip(src, pos+1, isDigit)
		if isLetter(byteAt(src, end)) {
			return bad(pos, end, "trailing junk after parameter")
		}
		return token{kind: ParamToken, text: src[pos+1 : end], pos: pos, end: end}
	case c == '$':
		if end := skip(src, pos+1, func(c byte) bool { return isLetter(c) || isDigit(c) }); byteAt(src, end) == '$' {
			body, _, ok := strings.Cut(src[end+1:], src[pos:end+1])
			if !ok {
				return unterminated(src, pos, "dollar-quoted string")
			}
			return token{kind: StringToken, text: body, pos: pos, end: pos + 2*(end+1-pos) + len(body)}
		}
	}
	for _, s := range signs {
		if s[0] == c && strings.HasPrefix(src[pos:], s) {
			if s == "!=" {
				s = "<>"
			}
			return token{kind: SignToken, text: s, pos: pos, end: pos + len(s)}
		}
	}
	return bad(pos, pos+1, "syntax error at or near %q", src[pos:pos+1])
}

func lexNumber(src string, pos int) token {
	end := skip(src, pos, isDigit)
	if byteAt(src, end) == '.' {
		end = skip(src, end+1, isDigit)
	}
	if byteAt(src, end)|0x20 == 'e' {
		digits := end + 1
		if c := byteAt(src, digits); c == '+' || c == '-' {
			digits++
		}
		if isDigit(byteAt(src, digits)) {
			end = skip(src, digits, isDigit)
		}
	}
	if isLetter(byteAt(src, end)) {
		return bad(pos, end, "trailing junk after numeric literal")
	}
	return token{kind: NumberToken, text: src[pos:end], pos: pos, end: end}
}

// lexQuoted reads up to the quote that closes the one at pos. A doubled quote
// stands for itself.
func lexQuoted(src string, pos int, kind TokenKind, what string) token {
	quote := src[pos : pos+1]
	for end := pos + 1; ; end++ {
		n := strings.Index(src[end:], quote)
		if n < 0 {
			return unterminated(src, pos, "quoted "+what)
		}
		end += n + 1
		if byteAt(src, end) != quote[0] {
			return token{kind: kind, text: strings.ReplaceAll(src[pos+1:end-1], quote+quote, quote), pos: pos, end: end}
		}
	}
}

// lexEscaped reads E'...'. A bad escape is reported once the string's end is
// known, so that the rest of the string is not taken for SQL.
func lexEscaped(src string, pos int) token {
	var text []byte
	badEscape := -1
	for i := pos + 2; i < len(src); {
		switch c := src[i]; {
		case c == '\'' && byteAt(src, i+1) == '\'':
			text = append(text, c)
			i += 2
		case c == '\'' && badEscape >= 0:
			return bad(badEscape, i+1, `invalid Unicode escape: write \uXXXX or \UXXXXXXXX`)
		case c == '\'':
			return token{kind: StringToken, text: string(text), pos: pos, end: i + 1}
		case c == '\\' && byteAt(src, i+1)|0x20 == 'u':
			r, n := unicodeEscape(src[i:])
			if utf16.IsSurrogate(r) {
				low, m := unicodeEscape(src[i+n:])
				if pair := utf16.DecodeRune(r, low); pair != utf8.RuneError {
					r = pair
					n += m
				}
			}
			if (r == 0 || !utf8.ValidRune(r)) && badEscape < 0 {
				badEscape = i
			}
			text = utf8.AppendRune(text, r)
			i += max(n, 2)
		case c == '\\' && i+1 < len(src):
			b, n := byteEscape(src[i+1:])
			text = append(text, b)
			i += 1 + n
		default:
			text = append(text, c)
			i++
		}
	}
	return unterminated(src, pos, "quoted string")
}

// unicodeEscape reads \uXXXX or \UXXXXXXXX, and returns zeros for anything else.
func unicodeEscape(s string) (r rune, length int) {
	switch {
	case strings.HasPrefix(s, `\u`):
		length = 6
	case strings.HasPrefix(s, `\U`):
		length = 10
	}
	if length == 0 || len(s) < length {
		return 0, 0
	}
	n, err := strconv.ParseUint(s[2:length], 16, 31)
	if err != nil {
		return 0, 0
	}
	return rune(n), length
}

// byteEscape reads what follows a backslash.
func byteEscape(s string) (b byte, length int) {
	if i := strings.IndexByte("bfnrt", s[0]); i >= 0 {
		return "\b\f\n\r\t"[i], 1
	}
	start, base := 0, 8
	if s[0] == 'x' {
		start, base = 1, 16
	}
	for end := min(3, len(s)); end > start; end-- {
		if n, err := strconv.ParseUint(s[start:end], base, 16); err == nil {
			return byte(n), end
		}
	}
	return s[0], 1
}

func skip(s string, pos int, while func(byte) bool) int {
	for pos < len(s) && while(s[pos]) {
		pos++
	}
	return pos
}

func byteAt(s string, i int) byte {
	if i < len(s) {
		return s[i]
	}
	return 0
}

func isSpace(c byte) bool    { return c == ' ' || '\t' <= c && c <= '\r' }
func isDigit(c byte) bool    { return '0' <= c && c <= '9' }
func isUpper(c byte) bool    { return 'A' <= c && c <= 'Z' }
func isLetter(c byte) bool   { return 'a' <= c && c <= 'z' || isUpper(c) || c == '_' || c >= 0x80 }
func isWordPart(c byte) bool { return isLetter(c) || isDigit(c) || c == '$' }

// lower folds only ASCII letters, so that no other letter can spell a keyword.
func lower(s string) string {
	if skip(s, 0, func(c byte) bool { return !isUpper(c) }) == len(s) {
		return s
	}
	b := []byte(s)
	for i, c := range b {
		if isUpper(c) {
			b[i] = c | 0x20
		}
	}
	return string(b)
}
