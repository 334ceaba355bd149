package plan

import (
	"cmp"
	"math"
	"slices"

	"github.com/ingestd/ingestd/internal/catalog"
	"github.com/ingestd/ingestd/internal/sql/expr"
	"github.com/ingestd/ingestd/internal/sql/syntax"
	"github.com/ingestd/ingestd/internal/value"
)

// test is a condition read as "subject op values", with both sides of one type.
// Eq has the values of an IN list, and between has two.
type test struct {
	op      syntax.Op
	subject *expr.Expr
	values  []*expr.Expr
	// loose says that the test lets more rows through than the condition does.
	loose bool
}

// isEquality reports whether t compares its subject with a single value.
func (t test) isEquality() bool { return t.op == syntax.Eq && len(t.values) == 1 }

const between syntax.Op = "BETWEEN"

var inclusive = map[syntax.Op]syntax.Op{syntax.Lt: syntax.Le, syntax.Gt: syntax.Ge}

var mirrored = map[syntax.Op]syntax.Op{
	syntax.Eq: syntax.Eq, syntax.Lt: syntax.Gt, syntax.Le: syntax.Ge, syntax.Gt: syntax.Lt, syntax.Ge: syntax.Le,
}

// unstable reports whether an expression may have another value each time it is computed in a statement.
func unstable(e syntax.Expr) (found bool) {
	syntax.Walk(e, func(e syntax.Expr) bool {
		call, ok := e.(*syntax.Call)
		if ok && slices.Contains([]string{"random", "gen_random_uuid", "unique_rowid"}, call.Name) {
			found = true
		}
		return !found
	})
	return found
}

// tests returns the ways to read the condition as a test.
func (c conjunct) tests() (tests []test) {
	read := func(op syntax.Op, subject syntax.Expr, values ...syntax.Expr) {
		t := test{op: op}
		original := c.scope.try(subject)
		for _, v := range values {
			a, b, err := expr.Comparable(original, c.scope.try(v))
			if err == nil && original.Type.Kind == value.Date && a != original && op != syntax.Eq {
				// A date is compared as its midnight, so the day of a bound is a bound on the date.
				b, err = expr.Assign(b, original.Type, "")
				a = original
				t.loose = true
				t.op = cmp.Or(inclusive[op], op)
			}
			if err != nil || len(values) > 1 && a != original {
				return
			}
			t.subject = a
			t.values = append(t.values, b)
		}
		tests = append(tests, t)
	}
	if unstable(c.node) {
		return nil
	}
	switch node := c.node.(type) {
	case *syntax.Binary:
		if mirror, ok := mirrored[node.Op]; ok {
			read(node.Op, node.Left, node.Right)
			read(mirror, node.Right, node.Left)
		}
	case *syntax.In:
		if !node.Not {
			read(syntax.Eq, node.X, node.List...)
		}
	case *syntax.Between:
		if !node.Not {
			read(between, node.X, node.Low, node.High)
		}
	}
	return tests
}

// usable is a test of a bare column against values from outside its table.
type usable struct {
	test
	conjunct int
}

// bestAccess picks the key or index that the conditions narrow most, and returns the conditions that it leaves.
func (p *planner) bestAccess(scan *Scan, s *source, where []conjunct) (Access, []conjunct) {
	byColumn := map[int][]usable{}
	for i, c := range where {
		for _, t := range c.tests() {
			if slot, bare := t.subject.Slot(); bare && s.feeds(t.subject) && !slices.ContainsFunc(t.values, s.feeds) {
				byColumn[slot-scan.Frame.Base] = append(byColumn[slot-scan.Frame.Base], usable{t, i})
			}
		}
	}
	best, spent := accessBy(nil, scan.Table.Key, byColumn)
	for _, index := range scan.Table.Indexes {
		columns := index.Columns
		if !index.Unique {
			columns = slices.Concat(columns, scan.Table.Key)
		}
		a, used := accessBy(index, columns, byColumn)
		switch {
		case index.Backfilling:
		case a.rank() > best.rank():
			best, spent = a, used
		case a.rank() == best.rank() && len(used) > 0 && slices.Equal(distinct(used), distinct(spent)):
			best.rivals = append(best.rivals, a)
		}
	}
	if at := scan.Table.Filter; at != nil {
		var within Access
		within.bound(byColumn[*at])
		best.Filter.Low = within.Low
		best.Filter.High = within.High
	}
	var rest []conjunct
	for i, c := range where {
		if slices.Contains(spent, i) {
			best.conditions = append(best.conditions, c.Text)
		} else {
			rest = append(rest, c)
		}
	}
	return best, rest
}

func distinct(all []int) []int { return slices.Compact(slices.Sorted(slices.Values(all))) }

func accessBy(index *catalog.Index, columns []int, byColumn map[int][]usable) (a Access, spent []int) {
	a.Index = index
	listed := false // a second list would multiply the keys
	for level, at := range columns {
		i := slices.IndexFunc(byColumn[at], usable.isEquality)
		if i < 0 && !listed {
			i = slices.IndexFunc(byColumn[at], func(u usable) bool { return u.op == syntax.Eq })
			listed = true
		}
		if i < 0 {
			bounds := a.bound(byColumn[at])
			return a, append(spent, bounds...)
		}
		a.Equal = append(a.Equal, byColumn[at][i].values)
		spent = append(spent, byColumn[at][i].conjunct)
		if slices.Contains(columns[:level], at) {
			a.repeated++
		}
	}
	a.Point = index == nil || index.Unique
	return a, spent
}

func (a *Access) bound(tests []usable) (spent []int) {
	for _, u := range tests {
		switch last := len(u.values) - 1; {
		case (u.op == between || u.isEquality()) && a.Low == nil && a.High == nil:
			a.Low = &Bound{u.values[0], true}
			a.High = &Bound{u.values[last], true}
		case (u.op == syntax.Gt || u.op == syntax.Ge) && a.Low == nil:
			a.Low = &Bound{u.values[0], u.op == syntax.Ge}
		case (u.op == syntax.Lt || u.op == syntax.Le) && a.High == nil:
			a.High = &Bound{u.values[0], u.op == syntax.Le}
		default:
			continue
		}
		if !u.loose {
			spent = append(spent, u.conjunct)
		}
	}
	return spent
}

func (a Access) rank() int {
	if a.Point {
		return math.MaxInt
	}
	rank := 3 * (len(a.Equal) - a.repeated)
	for _, b := range []*Bound{a.Low, a.High} {
		if b != nil {
			rank++
		}
	}
	return rank
}

func (a Access) exprs() []*expr.Expr {
	all := slices.Concat(a.Equal...)
	for _, b := range []*Bound{a.Low, a.High} {
		if b != nil {
			all = append(all, b.Value)
		}
	}
	return all
}

func (p *planner) useAccess(a Access) {
	for _, e := range a.exprs() {
		p.use(e)
	}
}

// serveOrder reports whether the node yields rows in the order of keys, after
// turning its scan round if need be. With few rows wanted, a scan of a whole
// table may go over to an index for it, and any scan to a rival.
func serveOrder(n Node, keys []SortKey, few bool) bool {
	if f, ok := n.(*Filter); ok {
		n = f.Input
	}
	scan, ok := n.(*Scan)
	if !ok {
		return false
	}
	candidates := []*catalog.Index{scan.Index}
	for _, index := range scan.Table.Indexes {
		// An index lacks the rows whose first value is NULL.
		if few && scan.rank() == 0 && !scan.Filtered() && !index.Backfilling && scan.Table.Columns[index.Columns[0]].NotNull {
			candidates = append(candidates, index)
		}
	}
	for _, index := range candidates {
		if scan.sorted(index, keys) {
			scan.Index = index
			scan.Reverse = keys[0].Desc
			return true
		}
	}
	for _, rival := range scan.rivals {
		other := *scan
		other.Access = rival
		if few && !scan.Filtered() && other.sorted(rival.Index, keys) {
			rival.conditions = scan.conditions
			scan.Access = rival
			scan.Reverse = keys[0].Desc
			return true
		}
	}
	return false
}

func (n *Scan) sorted(index *catalog.Index, keys []SortKey) bool {
	order := n.Table.Key
	if index != nil {
		order = slices.Concat(index.Columns, order)
	}
	next := 0
	for _, key := range keys {
		slot, bare := key.Slot()
		at := slot - n.Frame.Base
		for next < len(n.Equal) && len(n.Equal[next]) == 1 && order[next] != at {
			next++
		}
		if !bare || next == len(order) || order[next] != at || key.Desc != keys[0].Desc ||
			key.NullsFirst != key.Desc && !n.Table.Columns[at].NotNull {
			return false
		}
		next++
	}
	return true
}
