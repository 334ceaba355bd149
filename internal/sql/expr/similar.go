package expr

import (
	"strings"
	"unicode/utf8"

	"github.com/ingestd/ingestd/internal/sqlerr"
	"github.com/ingestd/ingestd/internal/value"
)

// similarSpellings has the characters that mean something else in a regular expression than in a pattern of SIMILAR TO.
var similarSpellings = map[rune]string{'%': ".*", '_': ".", '(': "(?:", '\\': `\\`, '.': `\.`, '^': `\^`, '$': `\$`}

// similarToRegexp translates a pattern of SIMILAR TO. Two escaped double quotes mark the part that substring returns.
func similarToRegexp(pattern, escape value.Value) (value.Value, error) {
	if runeCount(escape.Str()) > 1 {
		return null, sqlerr.New(sqlerr.InvalidEscape, "ESCAPE must be empty or one character")
	}
	var out strings.Builder
	marks := []string{"){1,1}?(", "){1,1}(?:"}
	escaped, inClass := false, false
	for _, r := range pattern.Str() {
		text := string(r)
		switch {
		case escaped && r == '"' && !inClass:
			if len(marks) == 0 {
				return null, sqlerr.New(sqlerr.InvalidEscapeUse, "a pattern may have two escaped double quotes at most")
			}
			text, marks, escaped = marks[0], marks[1:], false
		case escaped:
			if escaped = false; r < utf8.RuneSelf { // no other character can be escaped, or needs to be
				text = `\` + text
			}
		case text == escape.Str():
			text, escaped = "", true
		case r == '[' || r == ']':
			inClass = r == '['
		case similarSpellings[r] != "" && (!inClass || r == '\\'):
			text = similarSpellings[r]
		}
		out.WriteString(text)
	}
	return newText("^(?:" + out.String() + ")$")
}
