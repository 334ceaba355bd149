package optimise

import (
	"bytes"
	"slices"

	"github.com/ingestd/ingestd/internal/sql/algebra"
	"github.com/ingestd/ingestd/internal/sql/expr"
	"github.com/ingestd/ingestd/internal/sql/stats"
	"github.com/ingestd/ingestd/internal/value"
)

const (
	maxParts = 16
	// maxGathered is the share of a table's rows that the parts may pass on. Passing on more costs what the cores save.
	maxGathered = 0.25
)

// parallelise puts a Gather over each long scan of a physical tree that runs once, and over as much of the work on its rows as it can.
// need is the slots that are read above the tree. drained says that all its rows are read.
func (o *Optimiser) parallelise(at *algebra.Node, need algebra.Slots, drained bool) {
	if o.Cores < 2 {
		return
	}
	switch n := (*at).(type) {
	case *algebra.Aggregate:
		if n.Ordered == nil && o.splitAggregate(n) {
			return
		}
		drained = drained || n.Ordered == nil
	case *algebra.Sort:
		if n.Presorted == 0 && o.splitSort(n) {
			return
		}
		drained = n.Presorted == 0
	case *algebra.Hash:
		o.paralleliseHashes(o.hashesIn(n))
		return
	case *algebra.Limit:
		drained = false
	case *algebra.Recursive:
		return
	default:
		if !drained {
			break
		}
		if scan := o.drivingScan(n); scan != nil && n.Estimated().Rows <= maxGathered*weightOf(scan) {
			*at = o.gather(n, scan, need.Intersect(algebra.PropertiesOf(n).Filled).List())
			return
		}
	}
	need = need.Union(algebra.Read(algebra.Exprs(*at)...))
	if j, ok := (*at).(*algebra.Join); ok {
		o.parallelise(&j.Left, need.Union(algebra.PropertiesOf(j.Right).Outer), drained)
		o.paralleliseHashes(o.hashesIn(j.Right))
		return
	}
	for _, input := range algebra.Inputs(*at) {
		o.parallelise(input, need, drained)
	}
}

func (o *Optimiser) paralleliseHashes(hashes []*algebra.Hash) {
	for _, h := range hashes {
		o.parallelise(&h.Input, algebra.Read(h.Build...).With(h.Carry...), true)
	}
}

// hashesIn returns the outermost hash tables of a tree that are built only once.
func (o *Optimiser) hashesIn(n algebra.Node) (hashes []*algebra.Hash) {
	if h, ok := n.(*algebra.Hash); ok && len(h.Outer) == 0 {
		return []*algebra.Hash{h}
	}
	for _, input := range algebra.Inputs(n) {
		hashes = append(hashes, o.hashesIn(*input)...)
	}
	return hashes
}

// drivingScan returns the long scan whose rows a tree works on one by one, or nil if there is none or the tree cannot run in parts.
func (o *Optimiser) drivingScan(root algebra.Node) *algebra.Scan {
	for n := root; ; n = *algebra.Inputs(n)[0] {
		switch n := n.(type) {
		case *algebra.Filter, *algebra.Project, *algebra.Join:
		case *algebra.Scan:
			if n.Point || n.Filtered() || n.Reverse || weightOf(n) < float64(o.LeastDivided) || !o.runsAnywhere(root) || o.splitsOf(n) == nil {
				return nil
			}
			return n
		default:
			return nil
		}
	}
}

// weightOf returns the rows of a plain scan that take as long as this one.
func weightOf(n *algebra.Scan) float64 {
	if n.Index != nil && !n.Covered {
		return n.Rows * costOfGet / costOfNext
	}
	return n.Rows
}

// runsAnywhere reports whether another goroutine can run a tree, and gets the same rows.
func (o *Optimiser) runsAnywhere(root algebra.Node) bool {
	p := algebra.PropertiesOf(root)
	possible := !p.Random && len(p.Outer.List()) == 0
	algebra.Walk(root, func(n algebra.Node) {
		switch n.(type) {
		case *algebra.Get, *algebra.Shared:
			possible = false
		}
		possible = possible && !slices.ContainsFunc(algebra.Exprs(n), o.hasRandomSubquery)
	})
	return possible
}

// hasRandomSubquery reports whether e may have one that each goroutine would get another result from.
func (o *Optimiser) hasRandomSubquery(e *expr.Expr) bool {
	return e.HasSubquery() && slices.ContainsFunc(o.subqueries, func(sub *algebra.Subquery) bool { return sub.Random })
}

// splitsOf returns keys that cut a scan into parts of about one size, or nil. Any others would give the same rows.
func (o *Optimiser) splitsOf(scan *algebra.Scan) [][]byte {
	s := o.tableOf(scan.Table).stats()
	if s == nil {
		return nil
	}
	parts := min(o.Cores, maxParts)
	if scan.Index == nil && !scan.Narrowed() {
		return s.Splits(parts)
	}
	keyspace, columns := scan.Table.Keyspace(), keyColumns(scan.Table, scan.Index)
	if scan.Index != nil {
		keyspace = scan.Index.Keyspace()
	}
	var keys [][]byte
	for i, row := range s.Sample {
		if slices.ContainsFunc(scan.Conditions, func(c *expr.Expr) bool { return !o.trialOf(c).holds(i) }) {
			continue
		}
		key, cells := keyspace.Append(nil), row.Cells(nil)
		for _, at := range columns {
			key = value.AppendKey(key, cells[at].Value(scan.Table.Columns[at].Type.Kind))
		}
		keys = append(keys, key)
	}
	slices.SortFunc(keys, bytes.Compare)
	return stats.Splits(keys, parts)
}

func (o *Optimiser) gather(input algebra.Node, scan *algebra.Scan, carry []int) *algebra.Gather {
	scan.Divided, o.Divided = true, true
	g := &algebra.Gather{Estimate: *input.Estimated(), Input: input, Splits: o.splitsOf(scan), Carry: carry, Hashes: o.hashesIn(input)}
	o.paralleliseHashes(g.Hashes)
	return g
}

// splitAggregate has each part aggregate its own rows, and the node merge those states.
func (o *Optimiser) splitAggregate(n *algebra.Aggregate) bool {
	scan := o.drivingScan(n.Input)
	if scan == nil || n.Rows > maxGathered*n.Input.Estimated().Rows+1 || !o.runsAnywhere(n) {
		return false
	}
	if slices.ContainsFunc(n.Calls, func(call *expr.Aggregate) bool { return !call.Splits() }) {
		return false
	}
	partial := split(n)
	n.Input = o.gather(partial, scan, slices.Concat(n.KeySlots, n.CallSlots))
	return true
}

// split makes a node merge the states of groups, and returns the node that computes those for a part of its input.
func split(n *algebra.Aggregate) (partial *algebra.Aggregate) {
	partial = new(*n)
	partial.OnEmpty = nil
	partial.Calls = slices.Clone(n.Calls)
	n.Keys, n.Calls = slices.Clone(n.Keys), slices.Clone(n.Calls)
	for i, call := range n.Calls {
		partial.Calls[i], n.Calls[i] = call.Split(n.CallSlots[i])
	}
	for i, key := range n.Keys {
		n.Keys[i] = key.In(n.KeySlots[i])
	}
	return partial
}

// splitSort has each part find its own first rows, if only a few are wanted.
func (o *Optimiser) splitSort(n *algebra.Sort) bool {
	scan := o.drivingScan(n.Input)
	if scan == nil || o.wanted(n.Bounds) > maxGathered*n.Input.Estimated().Rows || !o.runsAnywhere(n) || !n.Bounds.Fixed() {
		return false
	}
	partial := *n
	partial.Carry = algebra.Read(algebra.KeyExprs(n.Keys)...).With(n.Carry...).List()
	n.Input = o.gather(&partial, scan, partial.Carry)
	return true
}
