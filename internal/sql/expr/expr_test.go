package expr

import (
	"bytes"
	"slices"
	"strings"
	"testing"

	"github.com/ingestd/ingestd/internal/sql/syntax"
	"github.com/ingestd/ingestd/internal/sqlerr"
	"github.com/ingestd/ingestd/internal/value"
)

func compiled(text string) *Expr { return must(compileText(text)) }

func TestUnsentValues(t *testing.T) {
	for _, kind := range []value.Kind{value.Absent, value.Unavailable} {
		env := table.env(0)
		env.Row[table.slot("i")] = value.Missing(kind)
		refused := func(what string, err error) {
			t.Helper()
			if err == nil || !strings.Contains(err.Error(), `column "i"`) || !strings.Contains(err.Error(), "REPLICA IDENTITY FULL") {
				t.Errorf("%s of %s: got %v", what, kind, err)
			}
		}
		for _, to := range []value.Type{tInt, tBigint, value.Smallint, tText} {
			e := must(Assign(compiled("i"), to, "c"))
			if v, err := e.Eval(env); err != nil || v.Kind() != kind {
				t.Errorf("%s assigned to %s: got %s, %v", kind, to, v.Kind(), err)
			}
			_, err := e.EvalStrict(env)
			refused("Need", err)
		}
		for _, text := range []string{
			"i + 1", "i IS NULL", "coalesce(i, 1)", "i = 1", "i IS DISTINCT FROM 1", "i IN (1, 2)", "i::text",
			"CASE WHEN yes THEN i END", "CASE WHEN true THEN i END", "concat(i)", "greatest(i)", "json_build_array(i)",
		} {
			_, err := compiled(text).Eval(env)
			refused(text, err)
		}
		_, _, err := aggregateOf("count(i)").Inputs(nil, env)
		refused("count", err)
		if _, err := compiled("CASE WHEN yes THEN 1 ELSE i END").Eval(env); err != nil {
			t.Errorf("an arm that is not taken: %v", err)
		}
	}
}

func aggregateOf(text string) *Aggregate {
	return must(NewAggregate(must(syntax.ParseExpr(text)).(*syntax.Call), table))
}

func TestComparableSparesColumns(t *testing.T) {
	for _, c := range []struct {
		column, other string
		spared        bool
	}{
		{"s", "b", true}, {"i", "'1'", true}, {"v", "t", true}, {"v", "'longer than five'", true}, {"d", "1", true},
		{"d", "1.005", true}, {"tz", "localtimestamp", true}, {"tz", "dt", true}, {"f", "1.5", true},
		{"ts", "now()", false}, {"i", "1.5", false}, {"dt", "ts", false}, {"r", "0.1", false}, {"j", "'1'", false},
	} {
		column, other := compiled(c.column), compiled(c.other)
		a, b, err := Comparable(column, other)
		if err != nil || (a == column) != c.spared || a.Type.Kind != b.Type.Kind {
			t.Errorf("%s = %s: got %+v, %+v, %v", c.column, c.other, a, b, err)
		}
		if _, b, _ = Comparable(other, column); (b == column) != c.spared {
			t.Errorf("%s = %s: spared is not %v", c.other, c.column, c.spared)
		}
	}
	if _, _, err := Comparable(compiled("i"), compiled("t")); sqlerr.CodeOf(err) != sqlerr.UndefinedFunction {
		t.Errorf("integer = text: got %v", err)
	}
}

func TestUnify(t *testing.T) {
	for texts, want := range map[string]string{
		"1|b|NULL": "bigint", "1|'2.5'|1.0": "decimal", "'a'|NULL": "text", "v|v": "varchar(5)", "v|'abcdef'": "text", "1|t": "42804",
	} {
		var es []*Expr
		for text := range strings.SplitSeq(texts, "|") {
			es = append(es, compiled(text))
		}
		es, err := Unify(es...)
		if err != nil && string(sqlerr.CodeOf(err)) != want || slices.ContainsFunc(es, func(e *Expr) bool { return e.Type.String() != want }) {
			t.Errorf("%s: got %v, %v, want %s", texts, es, err, want)
		}
	}
}

func TestProperties(t *testing.T) {
	e := compiled("b - i * (i + s)")
	if _, bare := e.Slot(); bare || e.Volatile() || !slices.Equal(e.Slots(), []int{0, 1, 2}) {
		t.Errorf("got %+v", e)
	}
	if slot, bare := compiled("(d)").Slot(); !bare || slot != table.slot("d") {
		t.Errorf("Slot of a column: %d, %v", slot, bare)
	}
	if v, ok := compiled("length('a' || 2 * 50)").Constant(); !ok || v.Int() != 4 {
		t.Errorf("not folded: %v", v)
	}
	for _, text := range []string{"now() - interval '1 day'", "current_date", "1 + unique_rowid()", "gen_random_uuid()::text", "random()"} {
		if _, constant := compiled(text).Constant(); constant || !compiled(text).Volatile() {
			t.Errorf("%s is not volatile", text)
		}
	}
	if e := compiled("i"); must(Assign(e, tInt, "c")) != e {
		t.Error("Assign to the same type is not the identity")
	}
	if _, err := Condition(must(syntax.ParseExpr("i")), table); sqlerr.CodeOf(err) != sqlerr.DatatypeMismatch {
		t.Errorf("an integer as a condition: got %v", err)
	}
	for text, want := range map[string]bool{"yes": true, "NOT yes": false, "n = 1": false, "NULL": false, "'on'": true} {
		if got := must(must(Condition(must(syntax.ParseExpr(text)), table)).Holds(table.env(0))); got != want {
			t.Errorf("Holds(%s) = %v", text, got)
		}
	}
}

// grouped binds i + 1 as a whole, as the scope above a GROUP BY does.
type grouped struct{}

func (grouped) Bind(node syntax.Expr) (*Expr, error) {
	if syntax.Format(node) == "i + 1" {
		return Func(tInt, []int{3}, func(*Env) (value.Value, error) { return value.NewInt(21), nil }), nil
	}
	return nil, nil
}

func TestBindSeesInnerNodes(t *testing.T) {
	e := must(Compile(must(syntax.ParseExpr("2 * (I+1)")), grouped{}))
	if v := must(e.Eval(&Env{})); v.Int() != 42 || !slices.Equal(e.Slots(), []int{3}) {
		t.Errorf("got %v from slots %v", v, e.Slots())
	}
}

func TestVolatileFunctionsReadTheEnv(t *testing.T) {
	var id int64
	env := table.env(0)
	env.NextRowID = func() int64 { id++; return id }
	env.Random = bytes.NewReader(bytes.Repeat([]byte{0xff}, 16))
	e := compiled("concat_ws('|', now(), current_date, gen_random_uuid(), unique_rowid() BETWEEN 1 AND 1, " +
		"unique_rowid() IN (z, i, 2), CASE unique_rowid() WHEN 0 THEN 0 WHEN 3 THEN 3 END, nullif(unique_rowid(), 0))")
	want := "2026-01-01 00:00:00.000001+00|2026-01-01|ffffffff-ffff-4fff-bfff-ffffffffffff|t|t|3|4"
	if got := must(e.Eval(env)).Str(); got != want {
		t.Errorf("got %s, want %s", got, want)
	}
}

func TestDeepNestingTakesLinearWork(t *testing.T) {
	const depth = 300
	text := strings.Repeat("(", depth) + "yes" + strings.Repeat(" BETWEEN yes AND true)", depth)
	if !must(compiled(text).Holds(table.env(0))) {
		t.Error("does not hold")
	}
}

func TestAccumulatorBytes(t *testing.T) {
	for text, least := range map[string]int{"string_agg(t, '')": 100_000,
		"string_agg(t, '' ORDER BY i)": 100_000, "max(t)": 1000} {
		call, env := aggregateOf(text), table.env(0)
		acc := call.New()
		for i := range 100 {
			env.Row[table.slot("t")] = value.NewText(strings.Repeat("x", 1000+i))
			if err := acc.Add(inputsOf(call, env)); err != nil {
				t.Fatal(err)
			}
		}
		if got := acc.Bytes(); got < least || got > 2*least {
			t.Errorf("%s holds %d bytes, want about %d", text, got, least)
		}
	}
}

var hotExpressions = []string{
	"i * 3 + s / 2 - z % 5",
	"yes AND i > 5 AND (t = 'x' OR NOT v <> 'abc') AND n IS NULL",
	"CASE i + 1 WHEN 1 THEN 0 WHEN 8 THEN coalesce(n, greatest(i, z)) END",
	"i + 1 BETWEEN z AND b AND i IN (1, 7, 9) AND v IN ('a', 'abc') AND i IS DISTINCT FROM n",
	"d > 10 AND b > 1.5 AND f * 2 >= i",
	"ts + interval '1 month 2 hours' < now() AND dt + i > ts::date AND date_trunc('month', tz) < tz",
	"t LIKE 'h%w_rld' AND t ILIKE '%WÖR%' AND j->'a'->'b'->>1 = 'two'",
}

func TestHotPathsDoNotAllocate(t *testing.T) {
	env := table.env(0)
	for _, text := range hotExpressions {
		e := compiled(text)
		if n := testing.AllocsPerRun(10, func() { must(e.Eval(env)) }); n > 0 {
			t.Errorf("%s: %v allocations", text, n)
		}
	}
	for _, text := range []string{"count(*)", "sum(i)", "sum(b)", "sum(d)", "max(ts)", "avg(f) FILTER (WHERE yes)"} {
		acc, inputs := aggregateOf(text).New(), inputsOf(aggregateOf(text), env)
		if n := testing.AllocsPerRun(10, func() { must(0, acc.Add(inputs)) }); n > 0 {
			t.Errorf("%s: %v allocations", text, n)
		}
	}
}

func BenchmarkEval(b *testing.B) {
	env := table.env(0)
	for _, text := range append([]string{"i + 1", "d + d", "d * 1.19"}, hotExpressions...) {
		e := compiled(text)
		b.Run(text, func(b *testing.B) {
			b.ReportAllocs()
			for b.Loop() {
				must(e.Eval(env))
			}
		})
	}
}

// A json value can be what no event may be: nested past the decoder's limit, or not Unicode.
func TestJSONThatTheEventDecoderRefuses(t *testing.T) {
	deep := strings.Repeat("[", 2000) + strings.Repeat("]", 2000)
	for text, want := range map[string]string{
		`'{"a":` + deep + `,"b":2}'::json ->> 'b'`:   "2",
		`'[` + deep + `]'::json ->> 0`:               deep,
		`'{"\ud800":1,"a":"x\ud800"}'::json ->> 'a'`: "x\ufffd",
	} {
		if got := must(compiled(text).Eval(table.env(0))).Str(); got != want {
			t.Errorf("%.40s: got %.40q, want %.40q", text, got, want)
		}
	}
}

func inputsOf(call *Aggregate, env *Env) []value.Value {
	inputs, _, err := call.Inputs(nil, env)
	return must(inputs, err)
}
