package optimise

import (
	"slices"

	"github.com/ingestd/ingestd/internal/sql/algebra"
	"github.com/ingestd/ingestd/internal/sql/expr"
)

// leastRuns is how often a node is assumed to run unless that is surely once. Too low an estimate
// would have a table scanned again and again, while a hash table that was not needed costs little more than one scan.
const leastRuns = 8

// spillingRows is about the size from which a hash table is on disk.
const spillingRows = 1 << 20

// planRepeated plans a member of a region. One that runs many times can answer from a hash table.
func (o *Optimiser) planRepeated(n algebra.Node, r request) *candidate {
	p := o.propertiesOf(n)
	_, isSingle := n.(*algebra.Single)
	if r.once || r.order != nil || isSingle || p.Outer.Meets(r.loop) {
		return o.implement(n, r)
	}
	hashed := o.hash(n, r)
	if p.Random || o.hurried() && len(algebra.Inputs(n)) > 0 { // a second run would give other rows
		return hashed
	}
	direct := o.implement(n, r)
	r.runs = max(r.runs, leastRuns)
	if scan := scanUnder(direct.Node); scan != nil && (scan.AtMostOne || slices.ContainsFunc(scan.Conditions, r.varying.Feeds)) {
		if direct.cost(r) < cheapEnough || o.tableOf(scan.Table).stats() == nil {
			return direct
		}
	}
	return cheaper(r, direct, hashed)
}

// scanUnder returns the scan that a node is or filters, or nil.
func scanUnder(n algebra.Node) *algebra.Scan {
	if f, ok := n.(*algebra.Filter); ok {
		n = f.Input
	}
	scan, _ := n.(*algebra.Scan)
	return scan
}

// hash plans a node as a hash table of its rows. Its key is the equalities with what varies from run to run.
func (o *Optimiser) hash(n algebra.Node, r request) *candidate {
	own := o.propertiesOf(n).Filled
	h := new(algebra.Hash)
	var local, residual []*expr.Expr
	for _, c := range r.conditions {
		eq, isEquality := equalityOf(c, own)
		switch {
		case !r.varying.Feeds(c) && !c.Random() && !runsSubquery(c):
			local = append(local, c)
		case isEquality && !r.varying.Feeds(eq.own):
			h.Build, h.Probe, h.Conditions = append(h.Build, eq.own), append(h.Probe, eq.other), append(h.Conditions, c)
		default:
			residual = append(residual, c)
		}
	}
	carried := r.need.Union(algebra.Read(residual...))
	input := o.implement(n, request{conditions: local, need: carried.Union(algebra.Read(h.Build...)), fraction: 1, usage: onlyOnce})
	h.Input = input.Node
	h.Carry = carried.Intersect(own).List()
	h.Outer = algebra.PropertiesOf(input.Node, h.Build...).Outer.List()
	h.Rows = input.rows() * o.share(h.Conditions, own, input.rows())
	h.AtMostOne = input.Estimated().AtMostOne

	c := &candidate{Node: h, first: costOfProbe + costOf(h.Probe), rest: h.Rows * (costOfRow + costOfNode*float64(len(h.Carry)))}
	c.setup = input.setup + input.first + input.rest + input.rows()*(costOfHashing+costOfNode*float64(len(h.Carry)))
	if input.rows() > spillingRows {
		c.setup += input.rows() * costOfSorting(input.rows())
		c.first += 2 * costOfSeek
	}
	return o.filter(c, residual)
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
