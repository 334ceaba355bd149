package sqltest

import (
	"fmt"
	"slices"
	"strings"
)

// statement is a generated one.
type statement struct {
	kind, sql string
	// ordered says that the order of its rows is settled.
	ordered bool
	// target is nil for a query.
	target *table
}

const invalidKind = "invalid"

func (g *generator) statement() statement {
	g.aliases = 0
	t := pick(g, g.tables...)
	if i := slices.IndexFunc(g.tables, func(t *table) bool { return len(t.rows) < 8 }); i >= 0 && g.chance(85) {
		return g.insert(g.tables[i], 14)
	}
	switch n := g.IntN(100); {
	case n < 3:
		return g.diagnostic(t)
	case n < 12:
		return g.orderedScan(t)
	case n < 22:
		return g.functionCall(t)
	case n < 65:
		kind, q := g.shaped(2)
		return statement{kind: kind, sql: q.sql, ordered: q.ordered}
	}
	return g.write(t)
}

// relation returns one item of a FROM.
func (g *generator) relation(depth int) (string, scope) {
	alias := g.alias()
	switch n := g.IntN(100); {
	case len(g.commons) > 0 && g.chance(70):
		c := pick(g, g.commons...)
		return c.name + " " + alias, renamed(c.terms, alias).nested(depth)
	case n >= 96:
		sql, s := g.function(scope{}, alias)
		return sql, s.nested(depth)
	case n < 15 && depth > 0:
		_, q := g.shaped(depth - 1)
		return "(" + q.sql + ") " + alias, renamed(q.terms, alias).nested(depth)
	case n < 22:
		families := append([]family{ints}, each(some(g, sqlTypes, 2), func(t sqlType) family { return t.family })...)
		rows := each(make([]int, 1+g.IntN(5)), func(int) string { return "(" + commas(each(families, g.literal)) + ")" })
		terms := each(families, func(f family) term { return term{family: f, witness: f.text(1)} })
		return fmt.Sprintf("(VALUES %s) %s (%s)", commas(rows), alias, commas(sqlOf(renamed(terms, "").terms))), renamed(terms, alias).nested(depth)
	}
	t := pick(g, g.tables...)
	s := g.scopeOf(t, alias+".").nested(depth)
	if g.chance(8) && !slices.ContainsFunc(t.columns, func(c *column) bool { return c.family == jsons }) { // whose text has other spaces
		s.terms = append(s.terms, term{alias + "::text", texts, "(1"}, term{"(" + alias + " IS NOT NULL)", bools, "true"})
	}
	return t.name + " " + alias, s
}

// renamed returns the scope of a derived table whose columns are c0, c1 and so on.
func renamed(terms []term, alias string) scope {
	terms = slices.Clone(terms)
	for i := range terms {
		terms[i].sql = fmt.Sprint(when(alias != "", alias+"."), "c", i)
	}
	return scope{terms: terms, subqueries: 2}
}

func selectList(terms []term) string {
	items := sqlOf(terms)
	for i := range items {
		items[i] += fmt.Sprint(" AS c", i)
	}
	return commas(items)
}

func (g *generator) joins(relations, depth int) (string, scope) {
	if relations == 1 {
		return g.relation(depth)
	}
	onLeft := 1 + g.IntN(relations-1)
	leftSQL, left := g.joins(onLeft, depth)
	if g.chance(15) {
		rightSQL, right := g.lateral(left)
		return leftSQL + pick(g, " JOIN ", " LEFT JOIN ") + rightSQL + " ON " + pick(g, "true", g.condition(right.nested(0), 1)), left.with(right)
	}
	rightSQL, right := g.joins(relations-onLeft, depth)
	if relations-onLeft > 1 {
		rightSQL = "(" + rightSQL + ")"
	}
	both := left.with(right)
	if a, b := left.of(ints), right.of(ints); len(a) > 0 && len(b) > 0 && g.chance(15) { // PostgreSQL needs an equality for it
		on := pick(g, a...).sql + " = " + pick(g, b...).sql + when(g.chance(30), " AND "+g.condition(both.nested(0), 1))
		return leftSQL + " FULL JOIN " + rightSQL + " ON " + on, both
	}
	return leftSQL + pick(g, " JOIN ", " JOIN ", " LEFT JOIN ", " LEFT JOIN ", " RIGHT JOIN ") + rightSQL + " ON " + g.link(left.nested(depth/2), right), both
}

// from returns the FROM and WHERE of a query.
func (g *generator) from(depth int) (string, scope) {
	switch n := g.IntN(100); {
	case n < 8 && depth > 0:
		leftSQL, left := g.relation(depth - 1)
		rightSQL, right := g.relation(depth - 1)
		return " FROM " + leftSQL + pick(g, ", ", " CROSS JOIN ") + rightSQL + " WHERE " + g.link(left, right), left.with(right)
	case n < 14 && depth > 0:
		left, right, a, b := pick(g, g.tables...), pick(g, g.tables...), g.alias(), g.alias()
		s := g.scopeOf(left, a+".").with(g.scopeOf(right, b+".")).nested(0)
		s.terms = append(s.terms, term{"i1", ints, s.terms[0].witness})
		return fmt.Sprintf(" FROM %s %s %s %s %s USING (i1)", left.name, a, pick(g, "JOIN", "LEFT JOIN", "RIGHT JOIN", "FULL JOIN"), right.name, b), s
	}
	relations := min(1+depth, pick(g, 1, 1, 2, 2, 3))
	sql, s := g.joins(relations, depth-relations/2) // less nesting where there are more rows
	return " FROM " + sql + when(g.chance(90-20*relations), " WHERE "+g.filter(s)), s
}

type query struct {
	sql     string
	terms   []term
	ordered bool
}

func (g *generator) query(depth int) query {
	rest, s := g.from(depth)
	var q query
	if g.chance(30) {
		q.terms, rest = g.group(s, rest)
	} else {
		q.terms = each(make([]int, 1+g.IntN(4)), func(int) term { return g.term(s) })
	}
	q.sql = "SELECT " + when(g.chance(15), "DISTINCT ") + selectList(q.terms) + rest
	return g.sorted(q)
}

// sorted may give a query an order. Rows that tie on every column are the same, so that is settled.
func (g *generator) sorted(q query) query {
	if q.ordered = g.chance(50); q.ordered {
		q.sql += " ORDER BY " + commas(each(g.Perm(len(q.terms)), func(i int) string {
			return pick(g, fmt.Sprint(i+1), fmt.Sprint("c", i)) + g.direction()
		})) + g.limit()
	}
	return q
}

// group returns the select list of a grouped query, and rest with its GROUP BY and HAVING.
func (g *generator) group(s scope, rest string) ([]term, string) {
	var groups scope
	if g.chance(75) {
		groups.terms = each(make([]int, 1+g.IntN(2)), func(int) term { return g.term(s.nested(0)) })
		rest += " GROUP BY " + commas(sqlOf(groups.terms))
	}
	a := g.aggregate(s)
	groups.terms = append(groups.terms, a, g.aggregate(s))
	rest += when(g.chance(30), " HAVING "+g.condition(groups, 1))
	return append(each(make([]int, 1+g.IntN(3)), func(int) term { return g.term(groups) }), a), rest
}

func (g *generator) direction() string {
	return pick(g, "", "", " ASC", " DESC", " DESC") + pick(g, "", "", "", "", " NULLS FIRST", " NULLS LAST")
}

func (g *generator) limit() string {
	return when(g.chance(55), fmt.Sprint(" LIMIT ", g.IntN(20))) + when(g.chance(15), fmt.Sprint(" OFFSET ", g.IntN(3)))
}

// orderedScan returns a query in an order that a key or an index may serve.
func (g *generator) orderedScan(t *table) statement {
	s := g.scopeOf(t, "")
	keys, filter := some(g, s.terms, 2), g.filter(s)
	if len(s.keys) > 0 {
		keys = pick(g, s.keys...)
		filter, keys = g.keyCondition(keys), keys[g.IntN(len(keys))*g.IntN(2):]
	}
	items := commas(sqlOf(keys))
	if t.key != nil && g.chance(60) {
		keys, items = slices.Concat(keys, where(s.keys[0], func(t term) bool { return !slices.Contains(keys, t) })), "*"
	}
	shared := pick(g, "", " DESC")
	order := each(keys, func(t term) string { return t.sql + pick(g, shared, shared, shared, shared, g.direction()) })
	rest := " FROM " + t.name + when(g.chance(60), " WHERE "+filter)
	if items != "*" && g.chance(40) {
		items, rest = items+", "+g.aggregate(s).sql+" AS c0", rest+" GROUP BY "+items
	}
	sql := "SELECT " + items + rest + " ORDER BY " + commas(order) + g.limit()
	return statement{kind: "SELECT", sql: sql, ordered: true}
}

// diagnostic returns a statement that is wrong, or that fails on some rows.
func (g *generator) diagnostic(t *table) statement {
	s, c := g.scopeOf(t, ""), pick(g, t.columns...)
	sql := pick(g,
		"SELECT 100 / (i1 % 3) FROM $t WHERE $filter",
		"SELECT i1 * 100000000 FROM $t WHERE $filter",
		"SELECT (i1 || 'x')::integer AS n FROM $t WHERE $filter",
		"SELECT (SELECT b.$c FROM $t b WHERE b.i1 >= a.i1) FROM $t a WHERE $filter",
		"SELECT $c FROM $t LIMIT -1",
		"SELECT i1, count(*) FROM $t GROUP BY $c",
		"SELECT i1 FROM $t a, $t b",
		"SELECT i1 FROM $t WHERE count(*) > 1",
		"SELECT DISTINCT i1 FROM $t ORDER BY i1 + 1",
		"SELECT missing FROM $t",
		"UPDATE $t SET i1 = true",
		"UPDATE $t SET $c = NULL WHERE $filter",
		"UPDATE $t SET i1 = (i1 % 2 + 4) * 1000000000 WHERE i1 IS NOT NULL AND $filter",
		"DELETE FROM $t WHERE $filter RETURNING 100 / (i1 % 3)",
		"INSERT INTO $t (i1) VALUES (1, 2)",
		"INSERT INTO $t (i1) VALUES (1), ('one')",
		"INSERT INTO $t DEFAULT VALUES",
	)
	return statement{kind: invalidKind, target: t, sql: strings.NewReplacer("$t", t.name, "$c", c.name, "$filter", g.filter(s)).Replace(sql)}
}
