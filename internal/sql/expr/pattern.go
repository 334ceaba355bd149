package expr

import (
	"errors"
	"regexp"
	resyntax "regexp/syntax"
	"strings"
	"sync/atomic"
	"unicode"
	"unicode/utf8"

	"github.com/ingestd/ingestd/internal/sqlerr"
	"github.com/ingestd/ingestd/internal/value"
)

func like(fold bool) func3 {
	return func(v, pattern, escape value.Value) (value.Value, error) {
		escapeRune, size := utf8.DecodeRuneInString(escape.Str())
		if size < len(escape.Str()) {
			return null, sqlerr.New(sqlerr.InvalidEscape, "ESCAPE must be empty or one character")
		} else if size == 0 {
			escapeRune = -1
		}
		matched, err := matchLike(v.Str(), pattern.Str(), escapeRune, fold)
		return value.NewBool(matched), err
	}
}

// matchLike backtracks only to the latest %, which can absorb whatever an earlier one could. So no
// pattern takes exponential time.
func matchLike(s, pattern string, escape rune, fold bool) (bool, error) {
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
			_, size = utf8.DecodeRuneInString(retryText)
			retryText = retryText[size:]
			s, pattern = retryText, retryPattern
		}
	}
	return pattern == "" || escape != '%' && strings.Trim(pattern, "%") == "", nil
}

// regexpCache holds the last pattern that one call site compiled.
type regexpCache struct{ last atomic.Pointer[cachedRegexp] }

type cachedRegexp struct {
	pattern string
	fold    bool
	re      *regexp.Regexp
}

func (c *regexpCache) get(pattern string, fold bool) (*regexp.Regexp, error) {
	if last := c.last.Load(); last != nil && last.pattern == pattern && last.fold == fold {
		return last.re, nil
	}
	flags := "(?s)"
	if fold {
		flags = "(?si)"
	}
	source := flags + pattern
	re, err := regexp.Compile(source)
	if err != nil {
		reason := resyntax.ErrInternalError
		if e, ok := errors.AsType[*resyntax.Error](err); ok {
			reason = e.Code // the whole error quotes the pattern, which may come from a row
		}
		return nil, sqlerr.New(sqlerr.InvalidRegexp, "invalid regular expression: %s", reason)
	}
	c.last.Store(&cachedRegexp{pattern: source[len(flags):], fold: fold, re: re})
	return re, nil
}

// cached gives each use of an overload a cache of its own.
func cached(define func(*regexpCache) overload) overload {
	o := define(nil)
	o.build = func(args []*Expr) evalFunc { return define(new(regexpCache)).build(args) }
	return o
}

func defRegexp(names string, result value.Type, fold bool, f func(re *regexp.Regexp, s string) value.Value) overload {
	return cached(func(cache *regexpCache) overload {
		return def2(names, tText, tText, result, func(v, pattern value.Value) (value.Value, error) {
			re, err := cache.get(pattern.Str(), fold)
			if err != nil {
				return null, err
			}
			return f(re, v.Str()), nil
		})
	}).costing(regexpWork)
}

// maxRepeat is how many times a regular expression may repeat its parts with braces.
const maxRepeat = 1000

// regexpWork bounds the work of a match, which is the text's length times the compiled pattern's.
func regexpWork(text, pattern value.Value) int {
	work := sizesMultiplied(text, pattern)
	if strings.Contains(pattern.Str(), "{") {
		return work * maxRepeat
	}
	return work
}

// firstMatch returns what the first group matched, or the pattern if it has none.
func firstMatch(re *regexp.Regexp, s string) value.Value {
	at := re.FindStringSubmatchIndex(s)
	group := 2 * min(re.NumSubexp(), 1)
	if at == nil || at[group] < 0 {
		return null
	}
	return value.NewText(s[at[group]:at[group+1]])
}

// maxReplacements bounds the matches of regexp_replace, whose offsets are all in memory at once.
const maxReplacements = 1 << 20

func (c *regexpCache) replace(args []value.Value) (value.Value, error) {
	s := args[0].Str()
	replacement := args[2].Str()
	flags := args[3].Str()
	if strings.Trim(flags, "gi") != "" {
		return null, sqlerr.New(sqlerr.InvalidParameter, "the flags of regexp_replace may be g and i")
	}
	re, err := c.get(args[1].Str(), strings.Contains(flags, "i"))
	if err != nil {
		return null, err
	}
	most := 1
	if strings.Contains(flags, "g") {
		most = maxReplacements + 1
	}
	matches := re.FindAllStringSubmatchIndex(s, most)
	if len(matches) > maxReplacements {
		return null, sqlerr.New(sqlerr.LimitExceeded, "regexp_replace may replace %d matches at most", maxReplacements)
	}
	var out []byte
	done := 0
	for _, at := range matches {
		out = expand(append(out, s[done:at[0]]...), replacement, s, at)
		done = at[1]
		if len(out) > MaxString {
			return null, errTooLong
		}
	}
	return newText(string(out) + s[done:])
}

// expand appends a replacement, in which \1 to \9 are groups and \& is the
// whole match. It stops once out is too long.
func expand(out []byte, replacement, s string, at []int) []byte {
	for i := 0; i < len(replacement) && len(out) <= MaxString; i++ {
		if replacement[i] == '\\' && i+1 < len(replacement) {
			if group := strings.IndexByte("&123456789", replacement[i+1]); group >= 0 {
				i++
				if 2*group < len(at) && at[2*group] >= 0 {
					out = append(out, s[at[2*group]:at[2*group+1]]...)
				}
				continue
			}
			if replacement[i+1] == '\\' {
				i++
			}
		}
		out = append(out, replacement[i])
	}
	return out
}

func patternOverloads() []overload {
	matches := func(re *regexp.Regexp, s string) value.Value { return value.NewBool(re.MatchString(s)) }
	misses := func(re *regexp.Regexp, s string) value.Value { return value.NewBool(!re.MatchString(s)) }
	exact := def3("LIKE", tText, tText, tText, tBool, like(false)).costing(sizesMultiplied)
	folded := def3("ILIKE", tText, tText, tText, tBool, like(true)).costing(sizesMultiplied)
	replace := cached(func(cache *regexpCache) overload {
		return defN("regexp_replace", []value.Type{tText, tText, tText, tText}, tText, cache.replace)
	}).costing(regexpWork)
	backslash := value.NewText(`\`)
	return []overload{
		exact, exact.withDefault(backslash), folded, folded.withDefault(backslash),
		defRegexp("~ regexp_like", tBool, false, matches), defRegexp("~*", tBool, true, matches),
		defRegexp("!~", tBool, false, misses), defRegexp("!~*", tBool, true, misses),
		defRegexp("substring", tText, false, firstMatch),
		replace, replace.withDefault(value.NewText("")),
	}
}
