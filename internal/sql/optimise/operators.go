package optimise

import (
	"math"
	"slices"

	"github.com/ingestd/ingestd/internal/sql/algebra"
	"github.com/ingestd/ingestd/internal/sql/expr"
	"github.com/ingestd/ingestd/internal/sql/syntax"
)

// implement plans a node that is no part of a region. It returns nil if it cannot give the order that is asked for.
func (o *Optimiser) implement(n algebra.Node, r request) *candidate {
	o.effort++
	switch n := n.(type) {
	case *algebra.Get:
		if stored, ok := n.Relation.(algebra.Stored); ok {
			return o.scan(n, o.tableOf(stored.Table), r)
		}
		return o.source(new(*n), n.Relation.(algebra.Generated).Size(), r)
	case *algebra.Single:
		return o.source(&algebra.Single{Estimate: algebra.Estimate{AtMostOne: true}}, 1, r)
	case *algebra.Values:
		values := *n
		values.AtMostOne = len(n.List) == 1
		return o.source(&values, float64(len(n.List)), r)
	case *algebra.Functions:
		return o.source(new(*n), n.Calls[0].Estimate(), r)
	case *algebra.Previous:
		return o.source(new(*n), assumedRoundRows, r)
	case *algebra.Project:
		return o.project(n, r)
	case *algebra.Sort:
		return o.sort(n, r)
	case *algebra.Limit:
		return o.limit(n, r)
	case *algebra.Distinct:
		return o.dropRepeats(n, r)
	case *algebra.Shared:
		return o.readShared(n, r)
	case *algebra.Filter:
		return o.plan(n, r)
	case *algebra.Join:
		if n.Kind != algebra.Full {
			return o.plan(n, r)
		}
	}
	if r.order != nil {
		return nil
	}
	switch n := n.(type) {
	case *algebra.Aggregate:
		return o.aggregate(n, r)
	case *algebra.Window:
		return o.window(n, r)
	case *algebra.Union:
		return o.union(n, r)
	case *algebra.Recursive:
		return o.recursive(n, r)
	}
	return o.fullJoin(n.(*algebra.Join), r)
}

// source plans a node that has no input and no order.
func (o *Optimiser) source(n algebra.Node, rows float64, r request) *candidate {
	if r.order != nil && !n.Estimated().AtMostOne {
		return nil
	}
	n.Estimated().Rows = rows
	return o.filter(&candidate{Node: n, rest: rows * costOfNext}, r.conditions)
}

// filter tests conditions on the rows of a candidate, which may be nil.
func (o *Optimiser) filter(c *candidate, conditions []*expr.Expr) *candidate {
	if c == nil || len(conditions) == 0 {
		return c
	}
	return filtered(c, conditions, o.share(conditions, o.propertiesOf(c.Node).Filled, c.rows()))
}

// filtered is filter for conditions whose share is known. Subqueries come last, and so run for fewer rows.
func filtered(c *candidate, conditions []*expr.Expr, share float64) *candidate {
	if len(conditions) == 0 {
		return c
	}
	costly, cheap := partition(conditions, runsSubquery)
	perRow := costOf(cheap) + costOf(costly)*min(share/math.Pow(assumedShare, float64(len(costly))), 1)
	return c.streamed(&algebra.Filter{Input: c.Node, Conditions: append(cheap, costly...)}, perRow, share)
}

// runsSubquery reports whether e has a subquery that depends on the row.
func runsSubquery(e *expr.Expr) (found bool) {
	e.Walk(func(node *expr.Expr) bool {
		found = found || node.Op == expr.OpSubquery && len(node.Slots()) > 0
		return node.HasSubquery()
	})
	return found
}

func partition(all []*expr.Expr, matches func(*expr.Expr) bool) (yes, no []*expr.Expr) {
	for _, e := range all {
		if matches(e) {
			yes = append(yes, e)
		} else {
			no = append(no, e)
		}
	}
	return yes, no
}

// maxPushed bounds the size of a condition that is rewritten in terms of a node's input. Each level could double it.
const maxPushed = 2000

// below rewrites e in terms of the input of a node that computes some slots. It returns nil if e must stay above.
func below(e *expr.Expr, slots []int, exprs []*expr.Expr) *expr.Expr {
	if e.Random() {
		return nil
	}
	computed := algebra.SlotsOf(slots...)
	if !computed.Feeds(e) {
		return e
	}
	if runsSubquery(e) {
		return nil
	}
	rewritten := e.Substitute(slots, exprs)
	if rewritten.Random() || runsSubquery(rewritten) || rewritten.Size() > max(maxPushed, e.Size()) {
		return nil
	}
	return rewritten
}

// push splits conditions into those that rewrite can move to a node's input, and those that stay.
func push(conditions []*expr.Expr, rewrite func(*expr.Expr) *expr.Expr) (pushed, kept []*expr.Expr) {
	for _, c := range conditions {
		if moved := rewrite(c); moved != nil {
			pushed = append(pushed, moved)
		} else {
			kept = append(kept, c)
		}
	}
	return pushed, kept
}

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

func (o *Optimiser) project(n *algebra.Project, r request) *candidate {
	rewrite := func(e *expr.Expr) *expr.Expr { return below(e, n.Slots, n.Exprs) }
	input := r
	input.bounds = nil
	input.order = expr.MapKeys(r.order, rewrite)
	if slices.Contains(algebra.KeyExprs(input.order), nil) {
		return nil
	}
	var kept []*expr.Expr
	input.conditions, kept = push(r.conditions, rewrite)
	need := r.need.Union(algebra.Read(kept...))
	physical := new(algebra.Project)
	for i, slot := range n.Slots {
		if need.Has(slot) || n.Exprs[i].Random() {
			physical.Slots, physical.Exprs = append(physical.Slots, slot), append(physical.Exprs, n.Exprs[i])
		}
	}
	input.need = need.Union(algebra.Read(physical.Exprs...))
	c := o.plan(n.Input, input)
	if c != nil && physical.Slots != nil {
		physical.Input = c.Node
		c = c.streamed(physical, costOf(physical.Exprs), 1)
	}
	return o.filter(c, kept)
}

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
	if ordered != nil && physical.Bounds != nil && ordered.cost(r) < cheapEnough/10 {
		return ordered
	}
	return cheaper(r, ordered, sorted)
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

func (o *Optimiser) union(n *algebra.Union, r request) *candidate {
	r.bounds = nil
	var branches []*candidate
	for _, branch := range n.Branches {
		branches = append(branches, o.plan(branch, r))
	}
	return appended(branches...)
}

func appended(branches ...*candidate) *candidate {
	physical := new(algebra.Union)
	all := &candidate{Node: physical, first: branches[0].first, rest: -branches[0].first}
	for _, c := range branches {
		physical.Branches = append(physical.Branches, c.Node)
		physical.Rows += c.rows()
		all.setup += c.setup
		all.rest += c.first + c.rest
	}
	return all
}

// sharedPlan is the physical plan of a common table, once it has one.
type sharedPlan struct{ table *algebra.CommonTable }

func (o *Optimiser) readShared(n *algebra.Shared, r request) *candidate {
	t := n.Table
	if t.Uses == 1 && !t.Materialized && !t.Random {
		return o.project(&algebra.Project{Input: t.Root, Slots: n.Slots, Exprs: t.Columns}, r)
	}
	shared := o.shared[t]
	if shared.table == nil {
		outer := algebra.SlotsOf(t.Outer...)
		used := usage{runs: 1, once: len(t.Outer) == 0}
		whole := request{need: algebra.Read(t.Columns...), fraction: 1, usage: used, varying: outer, loop: outer}
		c := o.plan(t.Root, whole)
		shared.table = new(*t)
		shared.table.Root = o.finish(c, used)
		o.parallelise(&shared.table.Root, whole.need, true)
	}
	return o.source(&algebra.Shared{Table: shared.table, Slots: n.Slots}, shared.table.Root.Estimated().Rows, r)
}

// A recursion is assumed to have so many rounds, of so many rows.
const assumedRounds, assumedRoundRows = 10, 10

func (o *Optimiser) recursive(n *algebra.Recursive, r request) *candidate {
	each := r.whole(algebra.SlotsOf(n.Slots...), nil)
	start := o.plan(n.Start, each)
	each.usage = usage{runs: r.runs * assumedRounds}
	each.varying, each.loop = r.varying.With(n.Round), algebra.SlotsOf(n.Round)
	step := o.plan(n.Step, each)
	physical := *n
	physical.Start, physical.Step = start.Node, step.Node
	physical.Rows = start.rows() + assumedRounds*step.rows()
	c := &candidate{Node: &physical, setup: start.setup + step.setup, first: start.first, rest: start.rest + assumedRounds*(step.first+step.rest)}
	return o.filter(c, r.conditions)
}

func (o *Optimiser) fullJoin(n *algebra.Join, r request) *candidate {
	leftSlots, rightSlots := o.propertiesOf(n.Left).Filled, o.propertiesOf(n.Right).Filled
	physical := new(algebra.FullJoin)
	for _, c := range normalise(n.On) {
		if eq, ok := equalityOf(c, rightSlots); ok && !leftSlots.Feeds(eq.own) {
			physical.Build, physical.Probe = append(physical.Build, eq.own), append(physical.Probe, eq.other)
		} else {
			physical.On = append(physical.On, c)
		}
	}
	need := r.need.Union(algebra.Read(slices.Concat(r.conditions, n.On)...))
	physical.LeftCarry, physical.RightCarry = need.Intersect(leftSlots).List(), need.Intersect(rightSlots).List()
	left, right := o.plan(n.Left, r.whole(need, nil)), o.plan(n.Right, r.whole(need, nil))
	physical.Left, physical.Right = left.Node, right.Node
	physical.Rows = max(left.rows()*right.rows()*o.share(n.On, rightSlots, right.rows()), left.rows(), right.rows())
	c := &candidate{Node: physical, setup: left.setup + right.setup, rest: left.rest + physical.Rows*costOfProbe}
	c.first = left.first + right.first + right.rest + right.rows()*costOfHashing
	return o.filter(c, r.conditions)
}
