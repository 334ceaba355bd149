package expr

import (
	"strings"
	"unicode"
	"unicode/utf8"

	"github.com/ingestd/ingestd/internal/sqlerr"
	"github.com/ingestd/ingestd/internal/value"
)

func defLike(name string, fold bool) overload {
	return defMetered(name, []value.Type{tText, tText, tText}, tBool, func(env *Env, args meteredArgs) (value.Value, error) {
		v, pattern, escape := args[0], args[1], args[2]
		escapeRune, size := utf8.DecodeRuneInString(escape.Str())
		if size < len(escape.Str()) {
			return null, sqlerr.New(sqlerr.InvalidEscape, "ESCAPE must be empty or one character")
		} else if size == 0 {
			escapeRune = -1
		}
		matched, err := matchLike(env, v.Str(), pattern.Str(), escapeRune, fold)
		return value.NewBool(matched), err
	})
}

// matchLike backtracks only to the latest %, which can absorb whatever an earlier one could. So no
// pattern takes exponential time.
func matchLike(env *Env, s, pattern string, escape rune, fold bool) (bool, error) {
	var retryText, retryPattern string
	for s != "" {
		want, width := utf8.DecodeRuneInString(pattern)
		escaped := width > 0 && want == escape
		if escaped {
			pattern = pattern[width:]
			want, width = utf8.DecodeRuneInString(pattern)
			if width == 0 {
				return false, sqlerr.New(sqlerr.InvalidEscape, "a LIKE pattern must not end with its escape character")
			}
		}
		got, size := utf8.DecodeRuneInString(s)
		switch {
		case want == '%' && !escaped:
			pattern = pattern[width:]
			if pattern == "" {
				return true, nil
			}
			retryText, retryPattern = s, pattern
		case width > 0 && (want == got || want == '_' && !escaped || fold && unicode.ToLower(want) == unicode.ToLower(got)):
			s, pattern = s[size:], pattern[width:]
		case retryPattern == "":
			return false, nil
		default:
			if err := env.charge(len(retryText) - len(s)); err != nil { // what will be read again
				return false, err
			}
			_, size = utf8.DecodeRuneInString(retryText)
			retryText = retryText[size:]
			s, pattern = retryText, retryPattern
		}
	}
	return pattern == "" || escape != '%' && strings.Trim(pattern, "%") == "", nil
}

func likeOverloads() []overload {
	exact := defLike("LIKE", false)
	folded := defLike("ILIKE", true)
	backslash := value.NewText(`\`)
	return []overload{exact, exact.withDefault(backslash), folded, folded.withDefault(backslash)}
}
