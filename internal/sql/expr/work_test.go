package expr

import (
	"context"
	"errors"
	"math/rand/v2"
	"reflect"
	"strings"
	"testing"
	"unicode/utf8"

	"github.com/ingestd/ingestd/internal/sql/syntax"
	"github.com/ingestd/ingestd/internal/value"
)

func TestALongCallIsRefusedBeforeItStarts(t *testing.T) {
	for _, text := range []string{
		`'' ~ repeat('\w{1000}', 300)`,
		"'' ~* repeat('[b-𞥀]', 3000)",
		"ltrim(repeat('é', 1000000), repeat('è', 30000) || 'é')",
		"repeat('x', 60000000)",
		"lpad('x', 60000000)",
		"'' ~* repeat('[b-𞥀]', 100)",
	} {
		if _, err := compiled(text).Eval(&Env{RefuseLongCalls: true}); !errors.Is(err, ErrLongCall) {
			t.Errorf("%s: %v", text, err)
		}
	}
}

func TestComparisonsAndBuildersAreMetered(t *testing.T) {
	long := Column(0, tText, "long")
	equal, err := compare(syntax.Eq, long, long)
	if err != nil {
		t.Fatal(err)
	}
	differ, err := distinct(syntax.IsDistinct, long, long)
	if err != nil {
		t.Fatal(err)
	}
	for name, e := range map[string]*Expr{"=": equal, "IS DISTINCT": differ, "concat_ws": joinText([]*Expr{long, long}), "json_build_array": must(buildJSON("json_build_array", '[', []*Expr{long}))} {
		env := &Env{Context: &cancelledAfter{Context: t.Context()}, Row: []value.Value{value.NewText(strings.Repeat("x", workPerCancelCheck))}}
		if _, err := e.Eval(env); !errors.Is(err, context.Canceled) {
			t.Errorf("%s: %v", name, err)
		}
	}
}

// cancelledAfter is a context that is cancelled once it has been checked so many times.
type cancelledAfter struct {
	context.Context
	checks int
}

func (c *cancelledAfter) Err() error {
	c.checks--
	if c.checks < 0 {
		return context.Canceled
	}
	return nil
}

// Each of these would take minutes. The checks allowed are more than building the arguments takes.
func TestAnEndlessCallIsCancelled(t *testing.T) {
	for _, text := range []string{
		"repeat('x', 3000000) LIKE '%' || repeat('_', 60000) || 'y%'",
		"repeat('x', 3000000) ILIKE '%' || repeat('_', 60000) || 'y%'",
		"repeat('x', 60000) LIKE '%' || repeat('_', 30000) || 'y%'", // short enough to be folded
		"repeat('x', 3000000) ~ '(x|yy){1000}z'",
		"substring(repeat('x', 3000000), '(x|yy){1000}z')",
		"regexp_replace(repeat('a', 1000000), 'a*b|a', '', 'g')",
		"('[' || repeat('0,', 100000) || '1]')::jsonb @> ('[' || repeat('1,', 100000) || '1]')::jsonb",
	} {
		t.Run(text, func(t *testing.T) {
			env := &Env{Context: &cancelledAfter{Context: t.Context(), checks: 20}, RefuseLongCalls: true}
			if _, err := compiled(text).Eval(env); !errors.Is(err, context.Canceled) {
				t.Error(err)
			}
		})
	}
}

func TestCancellationIsNoticedBeforeASeries(t *testing.T) {
	env := &Env{Context: &cancelledAfter{Context: t.Context()}, Random: rand.NewChaCha8([32]byte{})}
	if _, err := compiled("exp(length(gen_random_uuid()::text) / 7.0)").Eval(env); !errors.Is(err, context.Canceled) {
		t.Error(err)
	}
}

func expectSameMatches(t *testing.T, expression, text string, fold bool) {
	t.Helper()
	env := &Env{RefuseLongCalls: true}
	p, err := new(regexpCache).get(env, expression, fold)
	if err != nil {
		return
	}
	got, err := p.findAllMetered(env, text, len(text)+1)
	if want := p.re.FindAllStringSubmatchIndex(text, -1); err != nil || !reflect.DeepEqual(got, want) {
		t.Errorf("%q in %q: got %v and %v, want %v", expression, text, got, err, want)
	}
}

func TestMeteredMatchesAreThePackagesOwn(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 2))
	join := func(parts []string, most int) string {
		var s strings.Builder
		for range random.IntN(most) {
			s.WriteString(parts[random.IntN(len(parts))])
		}
		return s.String()
	}
	operators := strings.Fields(`a b é . ^ $ \b \B * + ? *? | ( ) (a|ab) (b)? (?m) (?U) \Q \n {2} [^a]`)
	letters := []string{"a", "a", "b", "A", "é", " ", "\n"}
	for range 20000 {
		expectSameMatches(t, join(operators, 7), join(letters, 9), random.IntN(2) == 0)
	}
}

func FuzzMeteredMatches(f *testing.F) {
	f.Add(`\b(a|é)*`, "aé ba", true)
	f.Fuzz(func(t *testing.T, expression, text string, fold bool) {
		if len(expression) < 100 && len(text) < 100 && utf8.ValidString(text) {
			expectSameMatches(t, expression, text, fold)
		}
	})
}
