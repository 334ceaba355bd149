package optimise

import (
	"math"
	"slices"

	"github.com/ingestd/ingestd/internal/sql/algebra"
	"github.com/ingestd/ingestd/internal/sql/expr"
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
	case *algebra.Aggregate:
		return o.aggregate(n, r)
	case *algebra.Window:
		return o.window(n, r)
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
