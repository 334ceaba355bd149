package sqltest

import (
	"fmt"
	"slices"
	"strings"
)

// common is a query of a WITH that is in scope.
type common struct {
	name  string
	terms []term
}

// shaped returns a query of any shape, and the name of that.
func (g *generator) shaped(depth int) (kind string, q query) {
	switch n := g.IntN(100); {
	case n < 10:
		return "WITH", g.with(depth)
	case n < 14:
		return "recursive", g.recursive()
	case n < 26:
		return "set", g.setOperation(depth)
	case n < 42:
		return "window", g.window(depth)
	case n < 47:
		return "DISTINCT ON", g.distinctOn(depth)
	case n < 54:
		return "ROLLUP", g.groupingSets(depth)
	}
	return "SELECT", g.query(depth)
}

func (g *generator) with(depth int) query {
	outer := g.commons
	defer func() { g.commons = outer }()
	var definitions []string
	for range 1 + g.IntN(2) {
		_, q := g.shaped(max(depth-2, 0))
		name := "w" + g.alias()
		definitions = append(definitions, name+" AS "+pick(g, "", "", "MATERIALIZED ", "NOT MATERIALIZED ")+"("+q.sql+")")
		g.commons = append(slices.Clip(g.commons), common{name, q.terms})
	}
	q := g.query(min(depth, 1))
	q.sql = "WITH " + commas(definitions) + " " + q.sql
	return q
}

// recursive follows one integer column to another. It ends at a depth or, with UNION, when it finds nothing new.
func (g *generator) recursive() query {
	first, next, name, a := pick(g, g.tables...), pick(g, g.tables...), "r"+g.alias(), g.alias()
	start, step := g.scopeOf(first, "").nested(0), g.scopeOf(next, a+".").nested(0)
	union, depth, end := "UNION", "0", ""
	if g.chance(50) {
		union, depth, end = pick(g, "UNION", "UNION ALL"), "c1 + 1", " AND c1 < 2"
	}
	terms := []term{{"c0", ints, start.terms[0].witness}, {"c1", ints, "0"}}
	return query{terms: terms, sql: fmt.Sprintf(
		"WITH RECURSIVE %[1]s (c0, c1) AS (SELECT i1::bigint, 0 FROM %s WHERE %s %s SELECT (%s %% 20)::bigint, %s FROM %[1]s JOIN %[7]s %s ON %s = c0%s) SELECT * FROM %[1]s",
		name, first.name, g.filter(start), union, g.expr(step, ints, 1), depth, next.name, a, pick(g, step.of(ints)...).sql, end)}
}

func (g *generator) setOperation(depth int) query {
	rest, s := g.from(max(depth-1, 0))
	q := query{terms: each(some(g, s.terms, 2), oneSpelt)}
	q.sql = "SELECT " + selectList(q.terms) + rest
	for range 1 + g.IntN(2) {
		if g.chance(60) {
			rest, s = g.from(0)
		}
		items := each(q.terms, func(t term) string { return oneSpelling(t.family, g.expr(s.nested(0), t.family, g.IntN(2))) })
		if g.chance(20) {
			q.sql = "(" + q.sql + ")"
		}
		q.sql += pick(g, " UNION", " UNION", " INTERSECT", " EXCEPT") + pick(g, "", " ALL") + " SELECT " + commas(items) + rest
	}
	return g.sorted(q)
}

func oneSpelt(t term) term {
	t.sql = oneSpelling(t.family, t.sql)
	return t
}

func (g *generator) orderBy(terms []term) string {
	return " ORDER BY " + commas(each(terms, func(t term) string { return t.sql + g.direction() }))
}

func (g *generator) window(depth int) query {
	rest, s := g.from(max(depth-1, 0))
	shown := some(g, s.terms, 3)
	q, name := query{terms: shown}, "w"+g.alias()
	for range g.IntN(3) {
		q.terms = append(slices.Clip(q.terms), g.overPeers(s.nested(0)))
	}
	if len(q.terms) == len(shown) { // rows that tie are the same, so it does not matter which comes first
		inner, frame := scope{terms: shown}, g.frame("ROWS", "1", "2")
		for range 1 + g.IntN(3) {
			call := g.byPosition(inner)
			q.terms = append(slices.Clip(q.terms), over(call, pick(g, name, "("+name+frame+")")))
		}
		rest += " WINDOW " + name + " AS (" + g.partition(inner) + g.orderBy(shown) + ")"
	}
	q.sql = "SELECT " + selectList(q.terms) + rest
	return g.sorted(q)
}

func (g *generator) partition(s scope) string {
	return when(g.chance(60), "PARTITION BY "+commas(sqlOf(some(g, s.terms, 2))))
}

// over makes a call a window function, with a type that the family allows.
func over(call term, window string) term {
	call.sql += " OVER " + window
	if call.family == ints {
		call.sql += "::bigint"
	}
	return oneSpelt(call)
}

// overPeers returns a window function that gives the same value to rows that tie.
func (g *generator) overPeers(s scope) term {
	keys := some(g, s.terms, 2)
	window := g.partition(s) + g.orderBy(keys)
	if g.chance(30) {
		return over(pick(g, term{"rank()", ints, "1"}, term{"dense_rank()", ints, "1"},
			term{"percent_rank()", shares, "0"}, term{"cume_dist()", shares, "1"}), "("+window+")")
	}
	offsets := map[family][]string{
		ints: {"1", "3"}, decimals: {"0.5", "2"}, floats: {"0.25", "1"}, dates: {"interval '1 day'", "interval '3 days'"},
		stamps: {"interval '7 hours'", "interval '1 day'"}, instants: {"interval '0'", "interval '1 month'"},
	}[keys[0].family]
	switch n := g.IntN(10); {
	case n < 2:
		window = g.partition(s)
	case n < 5:
		window += g.frame("GROUPS", "0", "1", "2")
	case n < 9 && len(keys) == 1:
		window += g.frame("RANGE", offsets...)
	}
	return over(g.aggregateCall(s, false), "("+window+")")
}

// byPosition returns a call whose value depends on the order of rows that tie.
func (g *generator) byPosition(s scope) term {
	t := pick(g, s.terms...)
	switch n := g.IntN(10); {
	case n < 2:
		return term{pick(g, "row_number()", "ntile(3)"), ints, "1"}
	case n < 5:
		return g.aggregateCall(s, false)
	}
	t.sql = fmt.Sprintf(pick(g, "lag(%s)", "lead(%s)", "lag(%s, 2, %[1]s)", "lead(%s, -1)", "first_value(%s)", "last_value(%s)", "nth_value(%s, 2)"), t.sql)
	return t
}

func (g *generator) frame(unit string, offsets ...string) string {
	bounds := []string{"UNBOUNDED PRECEDING", "CURRENT ROW", "UNBOUNDED FOLLOWING"}
	if offsets != nil {
		bounds = []string{bounds[0], "? PRECEDING", bounds[1], "? FOLLOWING", bounds[2]}
	}
	start := g.IntN(len(bounds) - 1)
	end := max(start+g.IntN(len(bounds)-start), 1)
	sql := " " + unit + " BETWEEN " + bounds[start] + " AND " + bounds[end]
	for strings.Contains(sql, "?") {
		sql = strings.Replace(sql, "?", pick(g, offsets...), 1)
	}
	exclusion := pick(g, "CURRENT ROW", "GROUP", "TIES", "NO OTHERS")
	if exclusion == "TIES" && unit == "ROWS" && (start > 2 || end < 2) { // PostgreSQL's first_value then picks a row outside the frame
		exclusion = "GROUP"
	}
	return sql + when(g.chance(30), " EXCLUDE "+exclusion)
}

func (g *generator) distinctOn(depth int) query {
	rest, s := g.from(max(depth-1, 0))
	terms := some(g, s.terms, 4)
	keys := commas(sqlOf(terms[:1+g.IntN(len(terms))/2]))
	return query{terms: terms, ordered: true, sql: "SELECT DISTINCT ON (" + keys + ") " + selectList(terms) + rest + g.orderBy(terms) + g.limit()}
}

func (g *generator) groupingSets(depth int) query {
	rest, s := g.from(max(depth-1, 0))
	keys := some(g, s.terms, 3)
	all, first, last := commas(sqlOf(keys)), keys[0].sql, keys[len(keys)-1].sql
	rest += " GROUP BY " + pick(g, "ROLLUP ("+all+")", "CUBE ("+all+")", first+", ROLLUP ("+all+")", "DISTINCT ROLLUP ("+all+"), CUBE ("+last+")",
		"GROUPING SETS (("+all+"), "+last+", (), ())", "ROLLUP (("+all+"), "+first+")")
	q := query{terms: append(keys, g.aggregate(s), term{"grouping(" + all + ")", ints, "0"})}
	q.sql = "SELECT " + selectList(q.terms) + rest + when(g.chance(30), " HAVING "+g.condition(scope{terms: q.terms}, 1))
	return q // PostgreSQL before 18 sorts them wrongly if a condition makes two keys equal
}

// lateral returns an item of a FROM that reads the row before it.
func (g *generator) lateral(outer scope) (string, scope) {
	alias := g.alias()
	if g.chance(40) {
		return g.function(outer, alias)
	}
	rest, inner := g.subquery(outer.nested(1))
	terms := some(g, inner.terms, 2)
	if g.chance(30) {
		terms = []term{g.aggregate(inner)}
	} else {
		rest += g.orderBy(terms) + g.limit()
	}
	return "LATERAL (SELECT " + selectList(terms) + rest + ") " + alias, renamed(terms, alias)
}

// function returns a set-returning function as an item of a FROM.
func (g *generator) function(s scope, alias string) (string, scope) {
	s = s.nested(0)
	f := pick(g, ints, texts)
	sql, terms := "unnest("+g.expr(s, arrayOf[f], 1)+")", []term{{family: f, witness: f.text(1)}}
	switch g.IntN(4) {
	case 0:
		sql, terms[0] = fmt.Sprintf("generate_series(%s %% 3, %s)", g.expr(s, ints, 1), pick(g, "2", "4, 2", "-2, -1")), term{family: ints, witness: "2"}
	case 1:
		sql, terms = "ROWS FROM ("+sql+", generate_series(1, 2))", append(terms, term{family: ints, witness: "1"})
	}
	if g.chance(30) {
		sql, terms = sql+" WITH ORDINALITY", append(terms, term{family: ints, witness: "1"})
	}
	return fmt.Sprintf("%s %s (%s)", sql, alias, commas(sqlOf(renamed(terms, "").terms))), renamed(terms, alias)
}

// rowCondition compares some terms as a row.
func (g *generator) rowCondition(s scope) string {
	terms := append(some(g, s.terms, 2), some(g, s.terms, 1)...)
	if len(s.keys) > 0 && g.chance(50) {
		terms = slices.Concat(pick(g, s.keys...), terms)[:2]
	}
	row, near := "("+commas(sqlOf(terms))+")", func() string { return "(" + commas(each(terms, g.near)) + ")" }
	switch n := g.IntN(10); {
	case n < 3 && s.subqueries > 0:
		rest, inner := g.subquery(s)
		return row + pick(g, " IN", " NOT IN") + " (SELECT " + commas(each(terms, func(t term) string { return g.expr(inner, t.family, 0) })) + rest + ")"
	case n < 5:
		return row + pick(g, " IN", " NOT IN") + " (" + near() + ", " + near() + ")"
	case n < 6:
		return row + pick(g, " IS NULL", " IS NOT NULL", " IS DISTINCT FROM "+near())
	}
	return g.compare(row, pick(g, "=", "<>", "<", "<=", ">", ">="), near())
}

// quantified compares a term with ANY or ALL of an array or a subquery.
func (g *generator) quantified(s scope, t term) string {
	op := pick(g, " = ANY ", " = ANY ", " <> ALL ", " < ANY ", " >= ALL ", " <> SOME ")
	switch {
	case s.subqueries > 0 && g.chance(40):
		rest, inner := g.subquery(s)
		return t.sql + op + fmt.Sprintf(pick(g, "(%s)", "(%s)", "(ARRAY(%s))"), "SELECT "+g.expr(inner, t.family, 1)+rest)
	case arrayOf[t.family] != "" && g.chance(50):
		return t.sql + op + "(" + g.expr(s, arrayOf[t.family], 1) + "::" + string(arrayOf[t.family]) + ")"
	}
	return t.sql + op + "(ARRAY[" + typed(t.family, t.witness) + ", " + g.literal(t.family) + "])"
}
