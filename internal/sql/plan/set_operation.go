package plan

import (
	"github.com/ingestd/ingestd/internal/sql/algebra"
	"github.com/ingestd/ingestd/internal/sql/expr"
	"github.com/ingestd/ingestd/internal/sql/syntax"
	"github.com/ingestd/ingestd/internal/sqlerr"
	"github.com/ingestd/ingestd/internal/value"
)

// alongside computes the columns of two queries into the same slots, with types in common.
func (p *planner) alongside(s *syntax.SetOperation, left, right query) (l, r *algebra.Project, columns []Column) {
	if len(left.items) != len(right.items) {
		fail(s, sqlerr.Syntax, "the two sides of %s have %s and %d", s.Op, countOf(len(left.items), "column"), len(right.items))
	}
	l, r = &algebra.Project{Input: left.root}, &algebra.Project{Input: right.root}
	for i, it := range left.items {
		both, err := expr.Unify(it.Expr, right.items[i].Expr)
		check(right.items[i].node, err)
		columns = append(columns, Column{Name: it.name, Type: both[0].Type, Slot: p.add(l, both[0])})
		r.Slots, r.Exprs = append(r.Slots, columns[i].Slot), append(r.Exprs, both[1])
	}
	return l, r, columns
}

func (p *planner) setOperation(s *syntax.SetOperation, left, right query) query {
	l, r, columns := p.alongside(s, left, right)
	var root algebra.Node = &algebra.Union{Branches: []algebra.Node{l, r}}
	switch {
	case s.Op != syntax.Union:
		root = p.compareSides(s, l, r, columns)
	case !s.All:
		root = &algebra.Distinct{Input: root, Keys: exprsOf(columns)}
	}
	return queryOf(root, s, columns)
}

// compareSides is INTERSECT or EXCEPT. It counts how often each side has a row, and from that how often the result has.
func (p *planner) compareSides(s *syntax.SetOperation, left, right *algebra.Project, columns []Column) algebra.Node {
	must := func(e *expr.Expr, err error) *expr.Expr {
		check(s, err)
		return e
	}
	side := expr.Column(p.newSlot(), value.Bigint, "the side")
	groups := &algebra.Aggregate{Input: &algebra.Union{Branches: []algebra.Node{left, right}}, Keys: exprsOf(columns), KeySlots: slotsOf(columns)}
	var counts [2]*expr.Expr
	for i, branch := range []*algebra.Project{left, right} {
		branch.Slots, branch.Exprs = append(branch.Slots, side.Slots()[0]), append(branch.Exprs, expr.Bigint(int64(i+1)))
		groups.Calls = append(groups.Calls, expr.Count(must(expr.Binary(syntax.Eq, side, expr.Bigint(int64(i+1))))))
		groups.CallSlots = append(groups.CallSlots, p.newSlot())
		counts[i] = expr.Column(groups.CallSlots[i], value.Bigint, []string{"the left count", "the right count"}[i])
	}
	if s.All {
		times := must(expr.Call(map[syntax.SetOp]string{syntax.Intersect: "least", syntax.Except: "-"}[s.Op], counts[0], counts[1]))
		repeats := &algebra.Functions{Ordinal: -1}
		p.addFunction(repeats, expr.Repeat(times))
		return &algebra.Join{Left: groups, Right: repeats}
	}
	onRight := map[syntax.SetOp]syntax.Op{syntax.Intersect: syntax.Gt, syntax.Except: syntax.Eq}[s.Op]
	return filter(groups, []*expr.Expr{must(expr.Binary(syntax.Gt, counts[0], expr.Bigint(0))), must(expr.Binary(onRight, counts[1], expr.Bigint(0)))})
}
