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
	onInput := func(e *expr.Expr) *expr.Expr {
		if n.OnEmpty != nil || calls.Feeds(e) {
			return nil
		}
		return below(e, n.KeySlots, n.Keys)
	}
	pushed, kept := push(r.conditions, onInput)
	need := r.need.Union(algebra.Read(kept...))
	physical := &algebra.Aggregate{Keys: n.Keys, KeySlots: n.KeySlots, OnEmpty: n.OnEmpty}
	for i, slot := range n.CallSlots {
		if need.Has(slot) {
			physical.CallSlots, physical.Calls = append(physical.CallSlots, slot), append(physical.Calls, n.Calls[i])
		}
	}
	exprs := algebra.Exprs(physical)
	each := r.whole(algebra.Read(exprs...), pushed)
	if r.order != nil {
		each.order, each.fraction = expr.MapKeys(r.order, onInput), r.fraction
		return o.filter(o.orderedGroups(physical, n.Input, each), kept)
	}
	input := o.plan(n.Input, each)
	physical.Input = input.Node
	c := input.blocked(physical, costOf(exprs)+costOfProbe, max(min(o.distinct(n.Keys), input.rows()), float64(len(n.OnEmpty))))
	physical.AtMostOne = len(n.Keys) == 0
	if len(n.Keys) == 0 && !o.hurried() {
		c = cheaper(r, c, o.extremes(n.Input, physical, input.rows(), r))
	}
	return o.filter(c, kept)
}

// orderedGroups plans an aggregate that keeps the order of its input. It returns nil if that cannot have the order.
func (o *Optimiser) orderedGroups(n *algebra.Aggregate, input algebra.Node, r request) *candidate {
	if n.Ordered = algebra.KeyExprs(r.order); slices.Contains(n.Ordered, nil) {
		return nil
	}
	c := o.plan(input, r)
	if c == nil {
		return nil
	}
	n.Input = c.Node
	groups := min(o.distinct(n.Keys), c.rows())
	// A run of rows that tie is read whole, and its groups cost as much as a hash table's rows.
	run := 1 / max(min(o.distinct(n.Ordered), c.rows()), 1)
	c = c.streamed(n, costOf(algebra.Exprs(n))+costOfProbe, groups/max(c.rows(), 1))
	c.first += c.rest * run
	c.rest += groups * costOfHashing
	return c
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
	each := r.whole(need.Union(algebra.Read(exprs...)), pushed)
	if each.order = r.order; slices.ContainsFunc(algebra.KeyExprs(r.order), algebra.SlotsOf(n.Slots...).Feeds) {
		return nil
	}
	streams := !slices.ContainsFunc(n.Calls, func(call *expr.WindowCall) bool { return !call.Streams() })
	if streams || n.Partition != nil {
		each.fraction = r.fraction
	}
	input := o.plan(n.Input, each)
	if input == nil {
		return nil
	}
	physical.Input = input.Node
	return o.filter(input.streamed(&physical, costOf(exprs)+costOfHashing, 1), kept)
}
