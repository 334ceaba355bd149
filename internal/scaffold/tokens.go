package scaffold

import (
	"bytes"
	"errors"
	"fmt"
	"regexp"
	"strings"
	"unicode"
	"unicode/utf8"

	"golang.org/x/text/encoding/charmap"
	textunicode "golang.org/x/text/encoding/unicode"
	"golang.org/x/text/transform"

	"github.com/ingestd/ingestd/internal/sql/syntax"
)

// token is a word, a quoted name, a string, a number or a sign of SQL.
type token struct {
	// text is in lower case for a word, and empty for a string.
	text   string
	quoted bool
}

// tokens is what is left of a statement, or of a part of one.
type tokens []token

// take consumes the words if they come next, and reports whether they did.
func (t *tokens) take(words ...string) bool {
	for i, word := range words {
		if i >= len(*t) || (*t)[i] != (token{text: word}) {
			return false
		}
	}
	*t = (*t)[len(words):]
	return true
}

func (t *tokens) next() (text string) {
	if len(*t) > 0 {
		text = (*t)[0].text
		*t = (*t)[1:]
	}
	return text
}

// name takes a name, with its schema if it has one.
func (t *tokens) name() (schema, name string) {
	name = t.next()
	for t.take(".") {
		schema = name
		name = t.next()
	}
	return schema, name
}

// list takes a list in parentheses, and returns its items. It returns nil if none comes next, or it is not closed.
func (t *tokens) list() (items []tokens) {
	if !t.take("(") {
		return nil
	}
	start, depth := 0, 0
	for i, tok := range *t {
		switch {
		case tok.quoted:
		case tok.text == "(" || tok.text == "[":
			depth++
		case depth > 0 && (tok.text == ")" || tok.text == "]"):
			depth--
		case depth == 0 && (tok.text == "," || tok.text == ")"):
			items = append(items, (*t)[start:i])
			start = i + 1
			if tok.text == ")" {
				*t = (*t)[start:]
				return items
			}
		}
	}
	return nil
}

// has reports whether the words come anywhere.
func (t tokens) has(words ...string) bool {
	for ; len(t) > 0; t = t[1:] {
		if t.take(words...) {
			return true
		}
	}
	return false
}

// decode returns a dump as UTF-8 with plain newlines, however a shell or an editor saved it.
func decode(raw []byte) (string, error) {
	if bytes.HasPrefix(raw, []byte("PGDMP")) || bytes.HasPrefix(raw, []byte("\x1f\x8b")) {
		return "", errors.New("it is an archive, not SQL; run pg_dump --schema-only with the plain format and no compression")
	}
	fallback := textunicode.UTF8.NewDecoder()
	if !utf8.Valid(raw) {
		fallback = charmap.Windows1252.NewDecoder()
	}
	text, _, err := transform.Bytes(textunicode.BOMOverride(fallback), raw)
	if err != nil || bytes.IndexByte(text, 0) >= 0 {
		return "", errors.New("it is not text; save it as UTF-8")
	}
	return strings.NewReplacer("\r\n", "\n", "\r", "\n").Replace(string(text)), nil
}

var endOfCopy = regexp.MustCompile(`\n[ \t]*\\\.`)

// eachStatement splits SQL at its semicolons. It leaves out comments, psql's commands and the rows of a COPY.
func eachStatement(sql string, visit func(tokens) error) error {
	var statement tokens
	start := 0
	fail := func(at int, err error) error { return fmt.Errorf("line %d: %w", 1+strings.Count(sql[:at], "\n"), err) }
	for i := 0; i < len(sql); {
		tok, pos, end, err := nextToken(sql, i)
		if err != nil {
			return fail(pos, err)
		}
		if len(statement) == 0 {
			start = pos
		}
		i = end
		switch {
		case tok == token{}:
		case tok != token{text: ";"}:
			statement = append(statement, tok)
		case statement.has("from", "stdin") && statement.take("copy"):
			terminator := endOfCopy.FindStringIndex(sql[i:])
			if terminator == nil {
				return fail(start, errors.New("the rows of a COPY never end"))
			}
			i += terminator[1]
			statement = nil
		default:
			if err := visit(statement); err != nil {
				return fail(start, err)
			}
			statement = nil
		}
	}
	if len(statement) > 0 {
		return fail(start, errors.New("the last statement has no semicolon, so the dump may be cut short"))
	}
	return nil
}

// nextToken returns the first token at or after from, and its span. The token is zero for text that means nothing.
//
// A dump holds SQL that ingestd cannot run, such as the operators of extensions,
// so what the lexer rejects is kept as it is written, unless it is never closed.
func nextToken(sql string, from int) (tok token, pos, end int, err error) {
	t, _ := syntax.Lex(sql, from)
	raw := sql[t.Pos:t.End]
	switch {
	case t.Unterminated:
		return token{}, t.Pos, t.End, errors.New("a quote or a comment is never closed")
	case t.Kind == syntax.StringToken:
		return token{quoted: true}, t.Pos, t.End, nil
	case t.Kind == syntax.QuotedToken, raw == `""`:
		return token{text: t.Text, quoted: true}, t.Pos, t.End, nil
	case raw == `\`: // a psql command runs to the end of its line
		line, _, _ := strings.Cut(sql[t.Pos:], "\n")
		return token{}, t.Pos, t.Pos + len(line), nil
	case strings.HasSuffix(raw, "'"): // a string whose escapes the lexer rejects
		return token{quoted: true}, t.Pos, t.End, nil
	}
	// The lexer takes all that is not ASCII for letters, so a word may hold blanks.
	blank := strings.IndexFunc(raw, isBlank)
	switch {
	case blank == 0:
		raw = raw[:len(raw)-len(strings.TrimLeftFunc(raw, isBlank))]
		return token{}, t.Pos, t.Pos + len(raw), nil
	case blank > 0:
		raw = raw[:blank]
	}
	return token{text: strings.ToLower(raw)}, t.Pos, t.Pos + len(raw), nil
}

// isBlank includes what editors leave in a file: no-break spaces, byte order marks and DOS's end-of-file mark.
func isBlank(r rune) bool { return unicode.IsSpace(r) || r == '\ufeff' || r == '\x1a' }
