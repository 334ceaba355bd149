package expr

import (
	"errors"
	"io"
	"regexp"
	resyntax "regexp/syntax"
	"strings"
	"sync/atomic"
	"unicode/utf8"

	"github.com/ingestd/ingestd/internal/sqlerr"
	"github.com/ingestd/ingestd/internal/value"
)

// The work of compiling a regular expression. Each byte can name a large class, and it takes far longer to fold that one's case.
const (
	workPerPatternByte = 4 << 10
	workPerFoldedByte  = 64 << 10
	workPerInstruction = 256
)

// maxDirectMatch is the most work that a match may need, at worst, to go by the package's fast paths.
// They cannot be interrupted, so a longer match reads its text through a meteredText.
const maxDirectMatch = 4 << 20

// pattern is a compiled regular expression.
type pattern struct {
	text string
	fold bool
	re   *regexp.Regexp
	// size bounds the work for each character matched.
	size int
	// afterRune is re for a text that begins one character early. It is compiled when first needed.
	afterRune atomic.Pointer[regexp.Regexp]
}

// regexpCache holds the last pattern that one call site compiled.
type regexpCache struct{ last atomic.Pointer[pattern] }

func (c *regexpCache) get(env *Env, text string, fold bool) (*pattern, error) {
	if last := c.last.Load(); last != nil && last.text == text && last.fold == fold {
		return last, nil
	}
	workPerByte := workPerPatternByte
	if fold || strings.Contains(text, "(?") { // which can turn folding on
		workPerByte = workPerFoldedByte
	}
	if err := env.charge(len(text) * workPerByte); err != nil {
		return nil, err
	}
	flags := "(?s)"
	if fold {
		flags = "(?si)"
	}
	source := flags + text
	tree, err := resyntax.Parse(source, resyntax.Perl)
	if err != nil {
		return nil, invalidRegexp(err)
	}
	p := &pattern{text: source[len(flags):], fold: fold, size: instructions(tree)}
	if p.re, err = p.compile(env, source); err != nil {
		return nil, err
	}
	c.last.Store(p)
	return p, nil
}

func (p *pattern) compile(env *Env, source string) (*regexp.Regexp, error) {
	if err := env.charge(p.size * workPerInstruction); err != nil {
		return nil, err
	}
	re, err := regexp.Compile(source)
	if err != nil {
		return nil, invalidRegexp(err)
	}
	return re, nil
}

func invalidRegexp(err error) error {
	reason := resyntax.ErrInternalError
	if e, ok := errors.AsType[*resyntax.Error](err); ok {
		reason = e.Code // the whole error quotes the pattern, which may come from a row
	}
	return sqlerr.New(sqlerr.InvalidRegexp, "invalid regular expression: %s", reason)
}

// instructions estimates the length of an expression's program, in which repeats are written out.
func instructions(tree *resyntax.Regexp) int {
	n := 1
	if tree.Op == resyntax.OpLiteral {
		n = len(tree.Rune)
	}
	for _, sub := range tree.Sub {
		n += instructions(sub)
	}
	if tree.Op == resyntax.OpRepeat {
		n *= max(tree.Min, tree.Max, 1)
	}
	return n
}

// meteredText charges for each character that a match reads, and ends early if that fails.
type meteredText struct {
	env         *Env
	rest        string
	workPerRune int
	err         error
}

func (t *meteredText) ReadRune() (r rune, size int, err error) {
	if t.err == nil {
		t.err = t.env.charge(t.workPerRune)
	}
	if t.err != nil || t.rest == "" {
		return 0, 0, io.EOF
	}
	r, size = utf8.DecodeRuneInString(t.rest)
	t.rest = t.rest[size:]
	return r, size, nil
}

func (p *pattern) findMetered(env *Env, re *regexp.Regexp, s string) ([]int, error) {
	text := meteredText{env: env, rest: s, workPerRune: p.size}
	at := re.FindReaderSubmatchIndex(&text)
	return at, text.err
}

// find returns the offsets of the first match and of its groups, or nil.
func (p *pattern) find(env *Env, s string) ([]int, error) {
	work := len(s) * p.size
	if work > maxDirectMatch {
		return p.findMetered(env, p.re, s)
	}
	if err := env.charge(work); err != nil {
		return nil, err
	}
	return p.re.FindStringSubmatchIndex(s), nil
}

func (p *pattern) matches(env *Env, s string) (bool, error) {
	work := len(s) * p.size
	if work > maxDirectMatch {
		at, err := p.findMetered(env, p.re, s)
		return at != nil, err
	}
	if err := env.charge(work); err != nil {
		return false, err
	}
	return p.re.MatchString(s), nil
}

// findAll returns up to n matches. The search for each can read to the end of the text.
func (p *pattern) findAll(env *Env, s string, n int) ([][]int, error) {
	searches := min(n, len(s)+1)
	if len(s)*p.size > maxDirectMatch/searches {
		return p.findAllMetered(env, s, n)
	}
	if err := env.charge(len(s) * p.size * searches); err != nil {
		return nil, err
	}
	return p.re.FindAllStringSubmatchIndex(s, n), nil
}

// findAllMetered gives what [regexp.Regexp.FindAllStringSubmatchIndex] does.
func (p *pattern) findAllMetered(env *Env, s string, n int) ([][]int, error) {
	var all [][]int
	previousEnd := -1
	for from := 0; from <= len(s) && len(all) < n; {
		at, err := p.findFrom(env, s, from)
		if at == nil || err != nil {
			return all, err
		}
		start, end := at[0], at[1]
		if start < end || start != previousEnd { // an empty match right after another does not count
			all = append(all, at)
		}
		previousEnd = end
		if end > from {
			from = end
		} else {
			_, size := utf8.DecodeRuneInString(s[from:])
			from += max(size, 1)
		}
	}
	return all, nil
}

// findFrom finds the first match that starts at an offset or later. It reads from the character
// before, which ^ and \b depend on.
func (p *pattern) findFrom(env *Env, s string, from int) ([]int, error) {
	if from == 0 {
		return p.findMetered(env, p.re, s)
	}
	re, err := p.compileAfterRune(env)
	if err != nil {
		return nil, err
	}
	_, size := utf8.DecodeLastRuneInString(s[:from])
	base := from - size
	at, err := p.findMetered(env, re, s[base:])
	if at == nil || err != nil {
		return nil, err
	}
	at = at[2:] // the first group is the match
	for i := range at {
		if at[i] >= 0 {
			at[i] += base
		}
	}
	return at, nil
}

func (p *pattern) compileAfterRune(env *Env) (*regexp.Regexp, error) {
	if re := p.afterRune.Load(); re != nil {
		return re, nil
	}
	// Printing the tree closes whatever the pattern leaves open, such as a \Q.
	tree, err := resyntax.Parse(p.re.String(), resyntax.Perl)
	if err != nil {
		return nil, invalidRegexp(err)
	}
	re, err := p.compile(env, `\A(?s:.+?)(`+tree.String()+`)`)
	p.afterRune.Store(re)
	return re, err
}

// cached gives each use of an overload a cache of its own.
func cached(define func(*regexpCache) overload) overload {
	o := define(nil)
	o.build = func(args []*Expr) evalFunc { return define(new(regexpCache)).build(args) }
	return o
}

type regexpFunc func(env *Env, p *pattern, s string) (value.Value, error)

func defRegexp(names string, result value.Type, fold bool, f regexpFunc) overload {
	return cached(func(cache *regexpCache) overload {
		return defMetered(names, []value.Type{tText, tText}, result, func(env *Env, args meteredArgs) (value.Value, error) {
			p, err := cache.get(env, args[1].Str(), fold)
			if err != nil {
				return null, err
			}
			return f(env, p, args[0].Str())
		})
	})
}

func matchIs(wanted bool) regexpFunc {
	return func(env *Env, p *pattern, s string) (value.Value, error) {
		matched, err := p.matches(env, s)
		return value.NewBool(matched == wanted), err
	}
}

// firstMatch returns what the first group matched, or the pattern if it has none.
func firstMatch(env *Env, p *pattern, s string) (value.Value, error) {
	at, err := p.find(env, s)
	group := 2 * min(p.re.NumSubexp(), 1)
	if err != nil || at == nil || at[group] < 0 {
		return null, err
	}
	return value.NewText(s[at[group]:at[group+1]]), nil
}

func (c *regexpCache) replace(env *Env, args meteredArgs) (value.Value, error) {
	s := args[0].Str()
	replacement := args[2].Str()
	matches, err := c.search(env, s, args[1].Str(), args[3].Str(), allIfFlagged)
	if err != nil {
		return null, err
	}
	var out []byte
	done := 0
	for _, at := range matches {
		if err := env.charge(len(replacement)); err != nil {
			return null, err
		}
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

func regexpOverloads() []overload {
	replace := cached(func(cache *regexpCache) overload {
		return defMetered("regexp_replace", []value.Type{tText, tText, tText, tText}, tText, cache.replace)
	})
	return []overload{
		defRegexp("~ regexp_like", tBool, false, matchIs(true)), defRegexp("~*", tBool, true, matchIs(true)),
		defRegexp("!~", tBool, false, matchIs(false)), defRegexp("!~*", tBool, true, matchIs(false)),
		defRegexp("substring", tText, false, firstMatch),
		replace, replace.withDefault(value.NewText("")),
	}
}
