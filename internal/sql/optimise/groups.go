package optimise

import (
	"slices"

	"github.com/ingestd/ingestd/internal/sql/algebra"
	"github.com/ingestd/ingestd/internal/sql/expr"
	"github.com/ingestd/ingestd/internal/sql/syntax"
)

// pushOnKeys moves the conditions that hold for all of the rows with the same keys, or for none.
func (o *Optimiser) pushOnKeys(n algebra.Node, conditions, keys []*expr.Expr) (pushed, kept []*expr.Expr) {
	others := o.propertiesOf(n).Filled
	for _, key := range keys {
		if slot, bare := key.Slot(); bare {
			others = others.Without(algebra.SlotsOf(slot))
		}
	}
	return partition(conditions, func(c *expr.Expr) bool { return !others.Feeds(c) && !c.Random() })
}

func (o *Optimiser) dropRepeats(n *algebra.Distinct, r request) *candidate {
	pushed, kept := o.pushOnKeys(n, r.conditions, n.Keys)
	input := r
	input.conditions = pushed
	input.bounds = nil
	input.need = r.need.Union(algebra.Read(slices.Concat(n.Keys, kept)...))
	c := o.plan(n.Input, input)
	if c == nil {
		return nil
	}
	physical := &algebra.Distinct{Input: c.Node, Keys: n.Keys}
	return o.filter(c.streamed(physical, costOf(n.Keys)+costOfProbe, min(o.distinct(n.Keys)/max(c.rows(), 1), 1)), kept)
}

func (o *Optimiser) aggregate(n *algebra.Aggregate, r request) *candidate {
	calls := algebra.SlotsOf(n.CallSlots...)
	pushed, kept := push(r.conditions, func(c *expr.Expr) *expr.Expr {
		if n.OnEmpty != nil || calls.Feeds(c) {
			return nil
		}
		return below(c, n.KeySlots, n.Keys)
	})
	need := r.need.Union(algebra.Read(kept...))
	physical := &algebra.Aggregate{Keys: n.Keys, KeySlots: n.KeySlots, OnEmpty: n.OnEmpty}
	for i, slot := range n.CallSlots {
		if need.Has(slot) {
			physical.CallSlots, physical.Calls = append(physical.CallSlots, slot), append(physical.Calls, n.Calls[i])
		}
	}
	exprs := algebra.Exprs(physical)
	input := o.plan(n.Input, r.whole(algebra.Read(exprs...), pushed))
	physical.Input = input.Node
	c := input.blocked(physical, costOf(exprs)+costOfProbe, max(min(o.distinct(n.Keys), input.rows()), float64(len(n.OnEmpty))))
	physical.AtMostOne = len(n.Keys) == 0
	if len(n.Keys) == 0 && !o.hurried() {
		c = cheaper(r, c, o.extremes(n.Input, physical, input.rows(), r))
	}
	return o.filter(c, kept)
}

// extremes plans an aggregate whose calls are all min or max as the first row of an ordered read for each. It returns nil for any other.
func (o *Optimiser) extremes(input algebra.Node, n *algebra.Aggregate, rows float64, r request) (all *candidate) {
	for i, call := range n.Calls {
		if call.Name != "min" && call.Name != "max" || call.Filter != nil || o.propertiesOf(input).Random {
			return nil
		}
		arg, descending := call.Args[0], call.Name == "max"
		ordered := r.whole(algebra.Read(call.Exprs()...), []*expr.Expr{expr.NullTest(syntax.IsNotNull, arg)})
		ordered.order = []expr.SortKey{{Expr: arg, Desc: descending, NullsFirst: descending}}
		ordered.fraction = 1 / max(rows, 1)
		c := o.plan(input, ordered)
		if c == nil {
			return nil
		}
		one := algebra.Estimate{Rows: 1, AtMostOne: true}
		first := &algebra.Limit{Estimate: one, Input: c.Node, Bounds: algebra.Bounds{Count: expr.Bigint(1)}}
		part := &candidate{setup: c.setup, first: c.first + c.rest*ordered.fraction}
		part.Node = &algebra.Aggregate{Estimate: one, Input: first, Calls: n.Calls[i : i+1], CallSlots: n.CallSlots[i : i+1], OnEmpty: n.OnEmpty}
		if all != nil {
			part = &candidate{Node: &algebra.Join{Estimate: one, Left: all.Node, Right: part.Node}, setup: all.setup + part.setup, first: all.first + part.first}
		}
		all = part
	}
	return all
}

func (o *Optimiser) window(n *algebra.Window, r request) *candidate {
	pushed, kept := o.pushOnKeys(n, r.conditions, n.Partition)
	need := r.need.Union(algebra.Read(kept...))
	physical := *n
	physical.Carry = need.Intersect(o.propertiesOf(n.Input).Filled).List()
	exprs := algebra.Exprs(n)
	input := o.plan(n.Input, r.whole(need.Union(algebra.Read(exprs...)), pushed))
	physical.Input = input.Node
	return o.filter(input.streamed(&physical, costOf(exprs)+costOfHashing, 1), kept)
}
