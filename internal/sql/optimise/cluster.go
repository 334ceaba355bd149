package optimise

import (
	"slices"

	"github.com/ingestd/ingestd/internal/sql/algebra"
	"github.com/ingestd/ingestd/internal/sql/expr"
)

// pushToShards gives the scans of a physical tree the work on their rows that a cluster's shards can do.
func (o *Optimiser) pushToShards(n algebra.Node) {
	switch n := n.(type) {
	case *algebra.Aggregate:
		if o.pushAggregate(n) {
			return
		}
	case *algebra.Filter:
		if scan := scanUnder(n); scan != nil && !scan.Point {
			o.pushFilter(n, scan)
		}
	}
	for _, input := range algebra.Inputs(n) {
		o.pushToShards(*input)
	}
}

func (o *Optimiser) zoned() bool { return o.Env.Zone != nil }

// pushFilter leaves the filter in place for the conditions that cannot be sent.
func (o *Optimiser) pushFilter(n *algebra.Filter, scan *algebra.Scan) {
	pushed := new(algebra.Pushed)
	var kept []*expr.Expr
	for _, c := range n.Conditions {
		if portable, ok := c.Portable(o.zoned()); ok && scan.RowSlot < 0 && !c.Fixed() {
			pushed.Tested, pushed.Conditions = append(pushed.Tested, c), append(pushed.Conditions, portable)
		} else {
			kept = append(kept, c)
		}
	}
	if pushed.Tested != nil {
		pushed.Reads(scan.Frame, algebra.Read(pushed.Tested...))
		scan.Pushed = pushed
		n.Conditions = kept
	}
}

// pushAggregate has each shard aggregate its own rows, and the node merge those states.
func (o *Optimiser) pushAggregate(n *algebra.Aggregate) bool {
	scan := scanUnder(n.Input)
	// A row that is moving may be on two shards, which only a merge by key can tell.
	if scan == nil || n.Ordered != nil || scan.Point || scan.RowSlot >= 0 || scan.Table.Moves() {
		return false
	}
	pushed := &algebra.Pushed{Grouped: new(*n), Tested: conditionsOf(n.Input)}
	var conditionsOK, keysOK bool
	pushed.Conditions, conditionsOK = expr.AllPortable(pushed.Tested, o.zoned())
	pushed.Keys, keysOK = expr.AllPortable(n.Keys, o.zoned())
	if !conditionsOK || !keysOK {
		return false
	}
	for _, call := range n.Calls {
		portable, ok := call.Portable(o.zoned())
		if !ok {
			return false
		}
		pushed.Calls = append(pushed.Calls, portable)
	}
	pushed.Aggregates = true
	pushed.Reads(scan.Frame, algebra.Read(slices.Concat(pushed.Tested, algebra.Exprs(n))...))
	scan.Pushed = pushed
	scan.Rows = n.Rows
	n.Input = scan
	split(n)
	return true
}

func conditionsOf(n algebra.Node) []*expr.Expr {
	if f, ok := n.(*algebra.Filter); ok {
		return f.Conditions
	}
	return nil
}
