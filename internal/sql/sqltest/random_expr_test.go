package sqltest

import (
	"fmt"
	"slices"
	"strings"
)

// term is a column or an expression.
type term struct {
	sql    string
	family family
	// witness is a value that it probably has in some row. The terms of a table take theirs from one row.
	witness string
}

func sqlOf(terms []term) []string { return each(terms, func(t term) string { return t.sql }) }

// scope is what an expression can use.
type scope struct {
	terms []term
	// keys has the terms of each primary key and index.
	keys [][]term
	// subqueries is how deeply they may still nest.
	subqueries int
}

func (s scope) with(other scope) scope {
	return scope{slices.Concat(s.terms, other.terms), slices.Concat(s.keys, other.keys), min(s.subqueries, other.subqueries)}
}

func (s scope) nested(subqueries int) scope {
	s.subqueries = subqueries
	return s
}

func (s scope) of(f family) []term { return where(s.terms, func(t term) bool { return t.family == f }) }

func (g *generator) alias() string {
	g.aliases++
	return fmt.Sprint("a", g.aliases)
}

// scopeOf returns a table's columns, each behind prefix.
func (g *generator) scopeOf(t *table, prefix string) scope {
	s, row := scope{subqueries: 2}, g.storedRow(t)
	s.terms = each(t.columns, func(c *column) term { return term{prefix + c.name, c.family, row[c.at]} })
	for _, x := range t.keys() {
		s.keys = append(s.keys, each(x.columns, func(c *column) term { return s.terms[c.at] }))
	}
	return s
}

func (g *generator) storedRow(t *table) []string {
	if len(t.rows) == 0 {
		return each(t.columns, func(c *column) string { return c.family.text(0) })
	}
	return pick(g, t.rows...)
}

func typed(f family, text string) string {
	switch {
	case f == ints && text != null:
		return "(" + text + ")"
	case f == shares:
		return quote(text) + "::float8"
	case f == floats: // a real widens to the other, and no value here loses by it
		return quote(text) + "::real"
	}
	return quote(text) + "::" + string(f)
}

func (g *generator) literal(f family) string {
	if g.chance(4) {
		return typed(f, null)
	}
	return typed(f, f.text(g.IntN(12)))
}

// forms are each family's operations. A family in braces stands for an expression of it.
var forms = map[family][]string{
	ints: {
		"({bigint} + {bigint})", "({bigint} - {bigint})", "({bigint} * 3)", "({bigint} / 2)", "({bigint} % 5)", "abs({bigint})",
		"length({text})", "length({bytea})", "({date} - {date})", "{decimal}::bigint", "{boolean}::integer",
		"({integer[]})[{bigint} % 4]",
	},
	decimals: {"({decimal} + {decimal})", "({decimal} - {bigint})", "({decimal} * 1.5)", "({decimal} / 3)", "round({decimal}, 1)", "{bigint}::decimal"},
	floats:   {"({float8} + 0.25::real)", "({float8} - 1::float8)", "abs({float8})"},
	texts: {
		"({text} || {text})", "upper({text})", "lower({text})", "substr({text}, 2)", "replace({text}, 'a', 'B')",
		"{bigint}::text", "{date}::text", "concat({text}, {bigint})", "jsonb_typeof({jsonb})", "({jsonb} -> 'b' ->> 'c')",
	},
	intArrays:  {"ARRAY[{bigint} % 100, {bigint} % 100]::integer[]", "({integer[]})[2:]", "({integer[]})[:1]"},
	textArrays: {"ARRAY[{text}::text]", "{integer[]}::text[]"},
	dates:      {"({date} + 1)", "({date} - 2)", "{timestamp}::date"},
	times:      {"({time} + interval '90 minutes')", "{timestamp}::time"},
	stamps:     {"({timestamp} + interval '7 hours')", "date_trunc('day', {timestamp})", "({date} + {time})", "{timestamptz}::timestamp"},
	instants:   {"({timestamptz} - interval '1 day')", "{timestamp}::timestamptz"},
	jsons:      {"({jsonb} -> 'a')", "jsonb_extract_path({jsonb}, '0')"},
}

func (g *generator) expr(s scope, f family, depth int) string {
	if depth == 0 || g.chance(35) {
		if terms := s.of(f); len(terms) > 0 && g.chance(85) {
			return pick(g, terms...).sql
		}
		return g.literal(f)
	}
	choices := forms[f]
	switch {
	case f == bools:
		return g.condition(s, depth-1)
	case s.subqueries > 0 && g.chance(12):
		return g.scalarSubquery(s, f)
	case choices == nil || g.chance(30):
		choices = []string{"coalesce({}, {})", "nullif({}, {})", "(CASE WHEN {boolean} THEN {} ELSE {} END)", "(CASE WHEN {boolean} THEN {} END)"}
		choices = append(choices, "greatest({}, {})", "least({}, {})")
	}
	return g.fill(s, strings.ReplaceAll(pick(g, choices...), "{}", "{"+string(f)+"}"), depth-1)
}

// fill puts an expression in the place of each family in braces.
func (g *generator) fill(s scope, form string, depth int) string {
	parts := strings.Split(form, "{")
	for i, part := range parts[1:] {
		operand, rest, _ := strings.Cut(part, "}")
		parts[i+1] = g.expr(s, family(operand), depth) + rest
	}
	return strings.Join(parts, "")
}

// term returns one of the scope's terms, or an expression in which equal values print alike.
func (g *generator) term(s scope) term {
	t := pick(g, s.terms...)
	if g.chance(35) {
		// The term stays in it, as a constant would be a position in GROUP BY.
		t.sql = oneSpelling(t.family, "coalesce("+g.expr(s, t.family, 2)+", "+t.sql+")")
	}
	return t
}

// oneSpelling keeps 1.5 and 1.50 from meeting where either may stand for both.
func oneSpelling(f family, sql string) string {
	if f == decimals {
		return "round(" + sql + ", 3)"
	}
	return sql
}

// kin is another family that one can be compared with.
var kin = map[family]family{ints: decimals, decimals: ints, floats: ints, dates: stamps, stamps: dates, instants: stamps}

// near returns a constant to compare a term with: mostly its witness.
func (g *generator) near(t term) string {
	switch {
	case t.witness == null || g.chance(10):
		if other, ok := kin[t.family]; ok && g.chance(50) {
			return g.literal(other)
		}
		return g.literal(t.family)
	case g.chance(50):
		return quote(t.witness)
	}
	return typed(t.family, t.witness)
}

// test returns a condition on one term, of a kind that a key or an index could serve.
func (g *generator) test(t term) string {
	switch n := g.IntN(10); {
	case t.witness == null && g.chance(80):
		return t.sql + " IS NULL"
	case n < 3:
		return g.compare(t.sql, "=", g.near(t))
	case n < 5:
		return fmt.Sprintf("%s IN (%s, %s, %s)", t.sql, g.near(t), g.literal(t.family), g.literal(t.family))
	case n < 6:
		return fmt.Sprintf("%s BETWEEN %s AND %s", t.sql, g.near(t), g.near(t))
	case n < 7:
		return fmt.Sprintf("%s >= %s AND %[1]s %[3]s %s", t.sql, g.near(t), pick(g, "<", "<=", "<="), g.near(t))
	}
	return g.compare(t.sql, pick(g, "<", "<=", "<=", ">", ">=", ">="), g.near(t))
}

func (g *generator) compare(a, op, b string) string {
	if g.chance(20) {
		a, b = b, a
	}
	return a + " " + op + " " + b
}

// keyCondition fixes some leading columns of a key or an index, and tests the next.
func (g *generator) keyCondition(key []term) string {
	last := g.IntN(len(key))
	parts := each(key[:last], func(t term) string {
		if g.chance(25) || t.witness == null {
			return g.test(t)
		}
		return t.sql + " = " + g.near(t)
	})
	return strings.Join(append(parts, g.test(key[last])), " AND ")
}

func (g *generator) condition(s scope, depth int) string {
	if len(s.terms) == 0 {
		return g.literal(bools)
	}
	t := pick(g, s.terms...)
	switch n := g.IntN(22); {
	case n == 20:
		return "(" + g.rowCondition(s) + ")"
	case n == 21 && !t.family.isArray():
		return "(" + g.quantified(s, t) + ")"
	case n < 4 && depth > 0:
		return "(" + g.condition(s, depth-1) + pick(g, " AND ", " OR ", " OR ") + g.condition(s, depth-1) + ")"
	case n < 5 && depth > 0:
		return fmt.Sprintf(pick(g, "(NOT %s)", "(%s IS NOT TRUE)", "(%s IS NOT FALSE)"), g.condition(s, depth-1))
	case n < 8 && s.subqueries > 0:
		return g.subqueryCondition(s, t)
	case n < 10:
		return "(" + t.sql + pick(g, " IS NOT NULL", " IS NOT NULL", " IS NULL", " IS DISTINCT FROM "+g.near(t), " NOT IN ("+g.literal(t.family)+")") + ")"
	case n < 12 && t.family == texts:
		return "(" + t.sql + pick(g, " LIKE ", " NOT LIKE ", " ILIKE ") + pick(g, "'a%'", "'%b%'", "'_%'") + ")"
	case n < 14:
		return "(" + g.compare(t.sql, pick(g, "=", "<>", "<>", "<", "<=", ">", ">="), g.expr(s, t.family, depth)) + ")"
	}
	return "(" + g.test(t) + ")"
}

// filter returns the condition of a WHERE.
func (g *generator) filter(s scope) string {
	if len(s.keys) > 0 && g.chance(50) {
		return g.keyCondition(pick(g, s.keys...)) + when(g.chance(20), " AND "+g.condition(s, 1))
	}
	return g.condition(s, 2)
}

// link returns a condition between two scopes, mostly one that a key of the inner or a hash table can serve.
func (g *generator) link(outer, inner scope) string {
	candidates := where(inner.terms, func(t term) bool { return len(outer.of(t.family)) > 0 })
	if len(inner.keys) > 0 && g.chance(50) {
		if key := pick(g, inner.keys...); slices.Contains(candidates, key[0]) {
			candidates = key[:1]
		}
	}
	if len(candidates) == 0 {
		return g.condition(outer.with(inner), 1)
	}
	parts := each(some(g, candidates, pick(g, 1, 1, 1, 1, 2)), func(t term) string {
		other := pick(g, outer.of(t.family)...).sql
		switch kindred := outer.of(kin[t.family]); {
		case len(kindred) > 0 && g.chance(15):
			other = pick(g, kindred...).sql
		case g.chance(15):
			other = g.expr(outer.nested(0), t.family, 1)
		}
		return g.compare(t.sql, pick(g, "=", "=", "=", "=", "=", "<", ">=", "IS NOT DISTINCT FROM"), other)
	})
	return strings.Join(parts, " AND ") + when(g.chance(20), " AND "+g.condition(outer.with(inner), 1))
}

// subquery returns the FROM and WHERE of a query inside an expression, and its own scope.
func (g *generator) subquery(outer scope) (string, scope) {
	from, inner := g.relation(outer.subqueries - 1)
	if g.chance(60) {
		return " FROM " + from + " WHERE " + g.link(outer, inner), inner
	}
	return " FROM " + from + when(g.chance(70), " WHERE "+g.filter(inner)), inner
}

func (g *generator) subqueryCondition(s scope, t term) string {
	rest, inner := g.subquery(s)
	if g.chance(50) {
		return "(" + pick(g, "", "", "NOT ") + "EXISTS (SELECT " + pick(g, "1", "*") + rest + "))"
	}
	return "(" + t.sql + pick(g, " IN", " IN", " NOT IN") + " (SELECT " + g.expr(inner, t.family, 1) + rest + "))"
}

func (g *generator) scalarSubquery(s scope, f family) string {
	rest, inner := g.subquery(s)
	if a := g.aggregate(inner); a.family == f {
		return "(SELECT " + a.sql + rest + ")"
	}
	return "(SELECT " + oneSpelling(f, g.expr(inner, f, 1)) + rest + " ORDER BY 1" + g.direction() + " LIMIT 1)"
}

func (g *generator) aggregate(s scope) term {
	a := g.aggregateCall(s, true)
	if a.family == ints {
		a.sql += "::bigint" // a sum of bigints is a decimal
	}
	return oneSpelt(a)
}

// aggregateCall uses DISTINCT and ORDER BY only for a group, since a window has neither.
func (g *generator) aggregateCall(s scope, forGroup bool) term {
	s = s.nested(0)
	t := g.term(s)
	var calls []term
	add := func(f family, forms ...string) {
		forms = where(forms, func(sql string) bool {
			return forGroup || !strings.Contains(sql, "DISTINCT") && !strings.Contains(sql, "ORDER BY")
		})
		calls = append(calls, each(forms, func(sql string) term { return term{sql, f, t.witness} })...)
	}
	calls = append(calls, term{pick(g, "count(*)", "count(%s)", "count("+when(forGroup, "DISTINCT ")+"%s)"), ints, "1"})
	switch t.family {
	case ints, decimals:
		add(t.family, "min(%s)", "max(%s)", "sum(%s)", "sum(DISTINCT %s)")
		calls = append(calls, term{"avg(%s)", decimals, t.witness})
	case floats:
		add(floats, "min(%s)", "max(%s)", "sum(%s)")
	case texts:
		add(texts, "min(%s)", "max(%s)", "string_agg(%s, ',' ORDER BY %s DESC)")
	case bools:
		add(bools, "bool_and(%s)", "bool_or(%s)")
	case dates, times, stamps, instants, spans:
		add(t.family, "min(%s)", "max(%s)")
	}
	a := pick(g, calls...)
	a.sql = strings.ReplaceAll(a.sql, "%s", t.sql) + when(g.chance(15), " FILTER (WHERE "+g.condition(s, 0)+")")
	return a
}
