package plan

import (
	"slices"
	"strings"

	"github.com/ingestd/ingestd/internal/sql/algebra"
	"github.com/ingestd/ingestd/internal/sql/expr"
	"github.com/ingestd/ingestd/internal/sql/syntax"
	"github.com/ingestd/ingestd/internal/sqlerr"
	"github.com/ingestd/ingestd/internal/value"
)

var subqueryWords = map[syntax.SubqueryKind]string{syntax.Exists: "EXISTS ", syntax.InQuery: "IN ", syntax.ArrayQuery: "ARRAY "}

var rowOperators = []syntax.Op{syntax.Eq, syntax.Ne, syntax.Lt, syntax.Le, syntax.Gt, syntax.Ge}

// rowComparison binds `(a, b) = (SELECT x, y …)` and its like. It returns nil for any other operation.
func (s *scope) rowComparison(node *syntax.Binary) *expr.Expr {
	_, isRow := node.Left.(*syntax.Row)
	sub, isSubquery := node.Right.(*syntax.Subquery)
	if !isRow || !isSubquery || sub.Kind != syntax.Scalar || !slices.Contains(rowOperators, node.Op) {
		return nil
	}
	left := s.compile(node.Left)
	record := s.subquery(sub, true)
	fields := make([]*expr.Expr, len(record.Type.Fields()))
	for i := range fields {
		fields[i] = expr.Field(record, i)
	}
	e, err := expr.Binary(node.Op, left, expr.Row(nil, fields))
	check(node, err)
	return e
}

// subquery binds one. With asRecord, a scalar one may have several columns, and its value is the record of them.
func (s *scope) subquery(node *syntax.Subquery, asRecord bool) *expr.Expr {
	text := subqueryWords[node.Kind] + "(" + node.Text + ")"
	if s.subqueries == nil {
		return s.bindSubquery(node, text, asRecord)
	}
	whole := syntax.Format(node)
	if asRecord {
		whole = "ROW" + whole
	}
	if s.subqueries[whole] == nil {
		s.subqueries[whole] = s.bindSubquery(node, text, asRecord)
	}
	return s.subqueries[whole]
}

func (s *scope) bindSubquery(node *syntax.Subquery, text string, asRecord bool) *expr.Expr {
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
		if want := max(len(needles), 1); len(q.items) != want && !asRecord {
			fail(node, sqlerr.Syntax, "the subquery must return %s, not %d", countOf(want, "column"), len(q.items))
		}
		for _, it := range q.items {
			sub.Results = append(sub.Results, typed(it.node, it.Expr))
		}
	}
	if asRecord {
		sub.Results = []*expr.Expr{expr.Row(nil, sub.Results)}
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
	if asRecord && sub.Random && len(sub.Outer) > 0 { // it would run again for each field
		fail(node, sqlerr.NotSupported, "comparing a row with a correlated subquery that calls a volatile function is not supported")
	}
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
