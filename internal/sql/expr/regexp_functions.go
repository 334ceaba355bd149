package expr

import (
	"iter"
	"strings"

	"github.com/ingestd/ingestd/internal/sqlerr"
	"github.com/ingestd/ingestd/internal/value"
)

// maxMatches bounds the matches of one call, whose offsets are all in memory at once.
const maxMatches = 1 << 20

// A matchCount says how many matches a function looks for.
type matchCount uint8

const (
	firstOnly matchCount = iota
	// allIfFlagged looks for all with the flag g, which the others refuse.
	allIfFlagged
	allMatches
)

// search returns the offsets of a pattern's matches in a text, and of their groups.
func (c *regexpCache) search(env *Env, s, pattern, flags string, count matchCount) ([][]int, error) {
	global := strings.Contains(flags, "g")
	switch {
	case strings.Trim(flags, "gic") != "":
		return nil, sqlerr.New(sqlerr.InvalidParameter, "the flags of a regular expression may be g, i and c")
	case global && count != allIfFlagged:
		return nil, sqlerr.New(sqlerr.InvalidParameter, "only regexp_replace and regexp_matches take the flag g")
	}
	p, err := c.get(env, pattern, strings.LastIndexByte(flags, 'i') > strings.LastIndexByte(flags, 'c'))
	if err != nil {
		return nil, err
	}
	most := 1
	if global || count == allMatches {
		most = maxMatches + 1
	}
	matches, err := p.findAll(env, s, most)
	if len(matches) > maxMatches {
		return nil, sqlerr.New(sqlerr.LimitExceeded, "a regular expression may match %d times at most", maxMatches)
	}
	return matches, err
}

// groupsOf returns an array of what each group matched, or of the whole match if there are no groups.
func groupsOf(s string, at []int) (value.Value, error) {
	if len(at) > 2 {
		at = at[2:]
	}
	return collectArray(func(yield func(value.Value) bool) {
		for i := 0; i < len(at); i += 2 {
			group := null
			if at[i] >= 0 {
				group = value.NewText(s[at[i]:at[i+1]])
			}
			if !yield(group) {
				return
			}
		}
	})
}

// partsBetween yields the parts of a text between matches. An empty match at either end splits nothing off.
func partsBetween(s string, matches [][]int) iter.Seq[value.Value] {
	return func(yield func(value.Value) bool) {
		done := 0
		for _, at := range matches {
			if at[0] == len(s) || at[1] == done {
				continue
			}
			if !yield(value.NewText(s[done:at[0]])) {
				return
			}
			done = at[1]
		}
		yield(value.NewText(s[done:]))
	}
}

// defSearch defines a function of a text, a pattern and flags, which may be left out.
func defSearch(name string, result value.Type, count matchCount, f func(s string, matches [][]int) (value.Value, error)) []overload {
	o := cached(func(cache *regexpCache) overload {
		return defMetered(name, []value.Type{tText, tText, tText}, result, func(env *Env, args meteredArgs) (value.Value, error) {
			matches, err := cache.search(env, args[0].Str(), args[1].Str(), args[2].Str(), count)
			if err != nil {
				return null, err
			}
			return f(args[0].Str(), matches)
		})
	})
	return []overload{o.withDefault(value.NewText("")), o}
}

func searchOverloads() []overload {
	similar := def2("similar_to_escape", tText, tText, tText, similarToRegexp)
	all := []overload{similar, similar.withDefault(value.NewText(`\`))}
	all = append(all, defSearch("regexp_like", tBool, firstOnly, func(_ string, matches [][]int) (value.Value, error) {
		return value.NewBool(len(matches) > 0), nil
	})[1])
	all = append(all, defSearch("regexp_substr", tText, firstOnly, func(s string, matches [][]int) (value.Value, error) {
		if len(matches) == 0 {
			return null, nil
		}
		return value.NewText(s[matches[0][0]:matches[0][1]]), nil
	})[0])
	all = append(all, defSearch("regexp_match", tTexts, firstOnly, func(s string, matches [][]int) (value.Value, error) {
		if len(matches) == 0 {
			return null, nil
		}
		return groupsOf(s, matches[0])
	})...)
	return append(all, defSearch("regexp_split_to_array", tTexts, allMatches, func(s string, matches [][]int) (value.Value, error) {
		return collectArray(partsBetween(s, matches))
	})...)
}

// searchRows is defSearch for a set-returning function.
func searchRows(result value.Type, count matchCount, f func(s string, matches [][]int, yield func([]value.Value) error) error) tableFunction {
	return func(name string, args []*Expr, defined []value.Field) (*TableCall, error) {
		cache := new(regexpCache)
		rows := func(env *Env, args []value.Value, yield func([]value.Value) error) error {
			args = append(args, null)
			matches, err := cache.search(env, args[0].Str(), args[1].Str(), args[2].Str(), count)
			if err != nil {
				return err
			}
			return f(args[0].Str(), matches, yield)
		}
		return overloaded(returning(result, rows, tText, tText), returning(result, rows, tText, tText, tText))(name, args, defined)
	}
}

func regexpTableFunctions() map[string]tableFunction {
	return map[string]tableFunction{
		"regexp_matches": searchRows(tTexts, allIfFlagged, func(s string, matches [][]int, yield func([]value.Value) error) error {
			for _, at := range matches {
				groups, err := groupsOf(s, at)
				if err == nil {
					err = yield([]value.Value{groups})
				}
				if err != nil {
					return err
				}
			}
			return nil
		}),
		"regexp_split_to_table": searchRows(tText, allMatches, func(s string, matches [][]int, yield func([]value.Value) error) error {
			return yieldEach(partsBetween(s, matches), yield)
		}),
	}
}
