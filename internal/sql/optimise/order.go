package optimise

import (
	"slices"

	"github.com/ingestd/ingestd/internal/sql/algebra"
	"github.com/ingestd/ingestd/internal/sql/expr"
)

func isPrefix(prefix, keys []expr.SortKey) bool {
	return len(prefix) <= len(keys) && slices.EqualFunc(prefix, keys[:len(prefix)], expr.SortKey.Equal)
}

// sort chooses between sorting and an input that comes in order.
func (o *Optimiser) sort(n *algebra.Sort, r request) *candidate {
	if !isPrefix(r.order, n.Keys) {
		return nil
	}
	keys := algebra.KeyExprs(n.Keys)
	input := o.plan(n.Input, r.whole(r.need.Union(algebra.Read(keys...)), r.conditions))
	wanted := min(o.wanted(r.bounds), input.rows())
	physical := &algebra.Sort{Input: input.Node, Keys: n.Keys, Bounds: r.bounds, Carry: r.need.Intersect(o.propertiesOf(n).Filled).List()}
	perRow := costOf(keys) + costOfRow + costOfSorting(wanted)*min(10*wanted/max(input.rows(), 1), 1)
	sorted := input.blocked(physical, perRow, input.rows())
	switch {
	case input.Estimated().AtMostOne:
		return input
	case o.hurried():
		return sorted
	}
	r.order = n.Keys
	r.fraction = min(r.fraction, max(wanted, 1)/max(input.rows(), 1))
	r.bounds = nil
	ordered := o.plan(n.Input, r)
	if ordered == nil && wanted < input.rows() {
		ordered = o.sortRest(*physical, n.Input, wanted, input.rows(), perRow, r)
	}
	if ordered != nil && physical.Bounds != nil && ordered.cost(r) < cheapEnough/10 {
		return ordered
	}
	return cheaper(r, ordered, sorted)
}

// maxPresorted bounds the leading keys of a sort that an input is asked to give.
const maxPresorted = 3

// sortRest plans a sort under a limit whose input comes in the order of some leading keys. It returns nil if there is none.
func (o *Optimiser) sortRest(n algebra.Sort, input algebra.Node, wanted, rows, perRow float64, r request) *candidate {
	for n.Presorted = min(len(n.Keys)-1, maxPresorted); n.Presorted > 0; n.Presorted-- {
		part := r.whole(r.need.Union(algebra.Read(algebra.KeyExprs(n.Keys)...)), r.conditions)
		part.order = n.Keys[:n.Presorted]
		tying := rows / o.distinct(algebra.KeyExprs(part.order))
		part.fraction = min((wanted+tying)/rows, 1)
		if c := o.plan(input, part); c != nil {
			n.Input, n.Rows = c.Node, rows
			return &candidate{Node: &n, setup: c.setup, first: c.first + (c.rest+rows*perRow)*part.fraction, rest: rows * costOfRow}
		}
	}
	return nil
}

// wanted returns how many rows are read under some bounds, which may be nil.
func (o *Optimiser) wanted(b *algebra.Bounds) float64 {
	if b == nil || b.Count == nil {
		return maxRows
	}
	return o.amount(b.Count, maxRows) + o.amount(b.Offset, 0)
}

func (o *Optimiser) amount(e *expr.Expr, ifNull float64) float64 {
	const usualPage = 50
	if e == nil {
		return ifNull
	}
	switch v, known := o.valueOf(e); {
	case !known:
		return usualPage
	case v.IsNull():
		return ifNull
	default:
		return max(float64(v.Int()), 0)
	}
}

func (o *Optimiser) limit(n *algebra.Limit, r request) *candidate {
	_, sorts := n.Input.(*algebra.Sort)
	if r.order != nil && !sorts {
		return nil
	}
	input := r.whole(r.need.Union(algebra.Read(r.conditions...)), nil)
	input.order = r.order
	if sorts {
		input.bounds = &n.Bounds
	}
	c := o.plan(n.Input, input)
	if c == nil {
		return nil
	}
	wanted := o.wanted(&n.Bounds)
	input.fraction = min(wanted/max(c.rows(), 1), 1)
	if !sorts && input.fraction < 1 && !o.hurried() {
		c = o.plan(n.Input, input)
	}
	physical := &algebra.Limit{Input: c.Node, Bounds: n.Bounds}
	physical.Rows = min(c.rows(), o.amount(n.Count, maxRows))
	physical.AtMostOne = c.Estimated().AtMostOne || isOne(n.Count)
	return o.filter(&candidate{Node: physical, setup: c.setup, first: c.first, rest: c.rest * input.fraction}, r.conditions)
}

func isOne(e *expr.Expr) bool {
	if e == nil {
		return false
	}
	v, _ := e.Constant()
	return v.Int() == 1
}
