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
		const maxPlain = 256 // bounds the work of a search for each byte of the text
		if p := pattern.Str(); !fold && escapeRune == '\\' && len(p) < maxPlain && strings.IndexByte(p, '_') < 0 && strings.IndexByte(p, '\\') < 0 {
			return value.NewBool(matchPlainLike(v.Str(), p)), nil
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

// LikeRange returns the least text that an OpLike can match, and a text above all those. ok is false if the pattern is known to give no bounds.
func LikeRange(like *Expr) (low, high *Expr, ok bool) {
	bound := func(name, suffix string) *Expr {
		o := defN(name, nil, tText, func(_ *Env, args []value.Value) (value.Value, error) {
			escape := `\`
			if len(args) > 1 {
				escape = args[1].Str()
			}
			return value.NewText(likePrefix(args[0].Str(), escape) + suffix), nil
		})
		return o.applied(name, like.Args[1:])
	}
	low = bound("like_low", "")
	return low, bound("like_high", "\xff"), !low.constant || low.val.Str() != "" // no character starts with that byte
}

// likePrefix returns the text that a pattern has before its first wildcard.
func likePrefix(pattern, escape string) string {
	var prefix []byte
	for pattern != "" {
		rest, escaped := strings.CutPrefix(pattern, escape)
		if escaped && escape != "" {
			pattern = rest
		} else if pattern[0] == '%' || pattern[0] == '_' {
			break
		}
		_, size := utf8.DecodeRuneInString(pattern)
		prefix = append(prefix, pattern[:size]...)
		pattern = pattern[size:]
	}
	return string(prefix)
}

// matchPlainLike matches a pattern whose only special character is %.
func matchPlainLike(s, pattern string) bool {
	first, pattern, wild := strings.Cut(pattern, "%")
	s, starts := strings.CutPrefix(s, first)
	if !starts || !wild {
		return starts && s == ""
	}
	for {
		part, rest, more := strings.Cut(pattern, "%")
		if !more {
			return strings.HasSuffix(s, part)
		}
		if _, s, starts = strings.Cut(s, part); !starts {
			return false
		}
		pattern = rest
	}
}

func likeOverloads() []overload {
	exact := defLike("LIKE", false)
	folded := defLike("ILIKE", true)
	backslash := value.NewText(`\`)
	return []overload{exact, exact.withDefault(backslash), folded, folded.withDefault(backslash)}
}
