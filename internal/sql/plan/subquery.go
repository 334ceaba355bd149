package plan

import (
	"strings"

	"github.com/ingestd/ingestd/internal/sql/algebra"
	"github.com/ingestd/ingestd/internal/sql/expr"
	"github.com/ingestd/ingestd/internal/sql/syntax"
	"github.com/ingestd/ingestd/internal/sqlerr"
	"github.com/ingestd/ingestd/internal/value"
)

var subqueryWords = map[syntax.SubqueryKind]string{syntax.Exists: "EXISTS ", syntax.InQuery: "IN ", syntax.ArrayQuery: "ARRAY "}

func (s *scope) subquery(node *syntax.Subquery) *expr.Expr {
	text := subqueryWords[node.Kind] + "(" + node.Text + ")"
	if s.subqueries == nil {
		return s.bindSubquery(node, text)
	}
	whole := syntax.Format(node)
	if s.subqueries[whole] == nil {
		s.subqueries[whole] = s.bindSubquery(node, text)
	}
	return s.subqueries[whole]
}

func (s *scope) bindSubquery(node *syntax.Subquery, text string) *expr.Expr {
	p := s.p
	var needles []*expr.Expr
	if node.Kind == syntax.InQuery {
		if needles = []*expr.Expr{s.compile(node.X)}; needles[0].Op == expr.OpRow {
			needles = needles[0].Args
		}
	}
	q := p.query(node.Query, s, queryOptions{})
	sub := &algebra.Subquery{Kind: algebra.Exists, Root: q.root}
	t := value.Type{Kind: value.Bool}
	if node.Kind != syntax.Exists {
		if want := max(len(needles), 1); len(q.items) != want {
			fail(node, sqlerr.Syntax, "the subquery must return %s, not %d", countOf(want, "column"), len(q.items))
		}
		for _, it := range q.items {
			sub.Results = append(sub.Results, typed(it.node, it.Expr))
		}
	}
	var err error
	switch node.Kind {
	case syntax.Scalar:
		sub.Kind, t = algebra.Scalar, sub.Results[0].Type
	case syntax.ArrayQuery:
		sub.Kind = algebra.Array
		t, err = expr.ArrayType(sub.Results[0].Type)
	case syntax.InQuery:
		sub.Kind = algebra.In
		needles = append([]*expr.Expr(nil), needles...)
		for i := 0; i < len(needles) && err == nil; i++ {
			needles[i], sub.Results[i], err = expr.Comparable(needles[i], sub.Results[i])
		}
	}
	check(node, err)
	properties := algebra.PropertiesOf(sub.Root, sub.Results...)
	sub.Outer, sub.Random = properties.Outer.List(), properties.Random
	p.statement.Subqueries = append(p.statement.Subqueries, sub)
	return expr.Subquery(len(p.statement.Subqueries)-1, t, shortened(text), sub.Outer, sub.Random, needles)
}

// shortened returns a subquery's text as EXPLAIN shows it.
func shortened(text string) string {
	const most = 200
	if len(text) > most {
		text = strings.ToValidUTF8(text[:most], "") + " …)"
	}
	return strings.Join(strings.Fields(text), " ")
}
