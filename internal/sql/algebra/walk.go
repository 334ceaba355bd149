package algebra

import (
	"slices"

	"github.com/ingestd/ingestd/internal/sql/expr"
)

// Inputs returns where a node holds the nodes under it. A common table is not one of them.
func Inputs(n Node) []*Node {
	switch n := n.(type) {
	case *Filter:
		return []*Node{&n.Input}
	case *Project:
		return []*Node{&n.Input}
	case *Aggregate:
		return []*Node{&n.Input}
	case *Window:
		return []*Node{&n.Input}
	case *Distinct:
		return []*Node{&n.Input}
	case *Sort:
		return []*Node{&n.Input}
	case *Limit:
		return []*Node{&n.Input}
	case *Hash:
		return []*Node{&n.Input}
	case *Gather:
		return []*Node{&n.Input}
	case *Join:
		return []*Node{&n.Left, &n.Right}
	case *FullJoin:
		return []*Node{&n.Left, &n.Right}
	case *Recursive:
		return []*Node{&n.Start, &n.Step}
	case *Union:
		inputs := make([]*Node, len(n.Branches))
		for i := range n.Branches {
			inputs[i] = &n.Branches[i]
		}
		return inputs
	}
	return nil
}

// Walk calls visit for a node and all those under it.
func Walk(n Node, visit func(Node)) {
	visit(n)
	for _, input := range Inputs(n) {
		Walk(*input, visit)
	}
}

// KeyExprs returns the expressions of sort keys.
func KeyExprs(keys []expr.SortKey) []*expr.Expr {
	exprs := make([]*expr.Expr, len(keys))
	for i, key := range keys {
		exprs[i] = key.Expr
	}
	return exprs
}

// Exprs returns the expressions that a node itself evaluates.
func Exprs(n Node) (all []*expr.Expr) {
	switch n := n.(type) {
	case *Values:
		return slices.Concat(n.List...)
	case *Functions:
		for _, call := range n.Calls {
			all = append(all, call.Args...)
		}
	case *Filter:
		return n.Conditions
	case *Project:
		return n.Exprs
	case *Join:
		return n.On
	case *FullJoin:
		return slices.Concat(n.Build, n.Probe, n.On)
	case *Aggregate:
		all = slices.Clone(n.Keys)
		for _, call := range n.Calls {
			all = append(all, call.Exprs()...)
		}
	case *Window:
		all = slices.Concat(n.Partition, KeyExprs(n.Order))
		for _, call := range n.Calls {
			all = append(all, call.Exprs()...)
		}
	case *Distinct:
		return n.Keys
	case *Sort:
		return KeyExprs(n.Keys)
	case *Limit:
		return slices.DeleteFunc([]*expr.Expr{n.Count, n.Offset}, func(e *expr.Expr) bool { return e == nil })
	case *Hash:
		return slices.Concat(n.Build, n.Probe)
	case *Scan:
		for _, key := range n.Equal {
			all = append(all, key.Expr)
		}
		for _, b := range []*Bound{n.Low, n.High, n.Filter.Low, n.Filter.High} {
			if b != nil {
				all = append(all, b.Value)
			}
		}
	}
	return all
}

// filledBy returns the slots that a node itself fills.
func filledBy(n Node) []int {
	switch n := n.(type) {
	case *Get:
		return rowSlots(n.Base, len(n.Relation.Columns()), n.RowSlot)
	case *Scan:
		return rowSlots(n.Frame.Base, len(n.Frame.Columns), n.RowSlot)
	case *Values:
		return n.Slots
	case *Functions:
		return append(slices.Concat(n.Slots...), rowSlots(0, 0, n.Ordinal)...)
	case *Project:
		return n.Slots
	case *Aggregate:
		return slices.Concat(n.KeySlots, n.CallSlots)
	case *Window:
		return n.Slots
	case *Shared:
		return n.Slots
	case *Recursive:
		return []int{n.Round}
	case *Previous:
		return n.Slots
	}
	return nil
}

func rowSlots(base, columns, extra int) (slots []int) {
	for at := range columns {
		slots = append(slots, base+at)
	}
	if extra >= 0 {
		slots = append(slots, extra)
	}
	return slots
}

// Properties are those of a tree.
type Properties struct {
	// Filled is the slots that its nodes fill, and Outer those that they read from outside it.
	Filled, Outer Slots
	// Random says that two runs with the same Outer values can differ.
	Random bool
}

// PropertiesOf works out those of a tree, and of some expressions that are evaluated for its rows.
func PropertiesOf(root Node, results ...*expr.Expr) (p Properties) {
	read := func(exprs []*expr.Expr) {
		for _, e := range exprs {
			p.Outer = p.Outer.add(e.Slots())
			p.Random = p.Random || e.Random()
		}
	}
	read(results)
	Walk(root, func(n Node) {
		p.Filled = p.Filled.add(filledBy(n))
		read(Exprs(n))
		switch n := n.(type) {
		case *Shared:
			p.Outer = p.Outer.add(n.Table.Outer)
			p.Random = p.Random || n.Table.Random
		case *Previous:
			p.Outer = p.Outer.add([]int{n.Round})
		}
	})
	p.Outer = p.Outer.Without(p.Filled)
	return p
}

// OneRow reports whether a node yields at most one row, and reads no table while it does.
func OneRow(n Node) bool {
	switch n := n.(type) {
	case *Single:
		return true
	case *Values:
		return len(n.List) == 1
	case *Filter:
		return OneRow(n.Input)
	case *Project:
		return OneRow(n.Input)
	}
	return false
}
