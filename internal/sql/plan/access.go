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

// predicate is a condition in the sargable form "subject op values", with both sides of one type.
// An IN list is an Eq with several values, and BETWEEN has two.
type predicate struct {
	op      syntax.Op
	subject *expr.Expr
	values  []*expr.Expr
	// written is the subject's syntax, or nil if it has to be cast.
	written syntax.Expr
	// lossy says that the predicate admits more rows than the condition, which must still be
	// evaluated.
	lossy bool
}

// isEquality reports whether t compares its subject with a single value.
func (t predicate) isEquality() bool { return t.op == syntax.Eq && len(t.values) == 1 }

const between syntax.Op = "BETWEEN"

var inclusive = map[syntax.Op]syntax.Op{syntax.Lt: syntax.Le, syntax.Gt: syntax.Ge}

var mirrored = map[syntax.Op]syntax.Op{
	syntax.Eq: syntax.Eq, syntax.Lt: syntax.Gt, syntax.Le: syntax.Ge, syntax.Gt: syntax.Lt, syntax.Ge: syntax.Le,
}

// nondeterministic reports whether an expression can change value between evaluations within one
// statement. now() cannot.
func nondeterministic(e syntax.Expr) (found bool) {
	syntax.Walk(e, func(e syntax.Expr) bool {
		call, ok := e.(*syntax.Call)
		if ok && slices.Contains([]string{"random", "gen_random_uuid", "unique_rowid"}, call.Name) {
			found = true
		}
		return !found
	})
	return found
}

// predicates returns the ways to read the conjunct as a predicate: a comparison can be read from
// either side.
func (c conjunct) predicates() (predicates []predicate) {
	read := func(op syntax.Op, subject syntax.Expr, values ...syntax.Expr) {
		t := predicate{op: op}
		original := c.scope.try(subject)
		for _, v := range values {
			a, b, err := expr.Comparable(original, c.scope.try(v))
			if err == nil && original.Type.Kind == value.Date && a != original && op != syntax.Eq {
				// A date is compared as its midnight, so the day of a bound is a bound on the date.
				b, err = expr.Assign(b, original.Type, "")
				a = original
				t.lossy = true
				t.op = cmp.Or(inclusive[op], op)
			}
			if err != nil || len(values) > 1 && a != original {
				return
			}
			t.subject = a
			if a == original {
				t.written = subject
			}
			t.values = append(t.values, b)
		}
		predicates = append(predicates, t)
	}
	if nondeterministic(c.node) {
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
	return predicates
}

// indexable is a predicate that compares a column with values from outside its table. conjunct is
// the position of the conjunct that it came from.
type indexable struct {
	predicate
	conjunct int
}

// bestAccess chooses the primary key or the index that the conditions narrow most, and returns the
// residual conditions. The choice is by rank alone, not by table size.
func (p *planner) bestAccess(scan *Scan, s *source, where []conjunct) (Access, []conjunct) {
	byColumn := map[int][]indexable{}
	for i, c := range where {
		for _, t := range c.predicates() {
			if !s.supplies(t.subject) || slices.ContainsFunc(t.values, s.supplies) {
				continue
			}
			for _, at := range columnsHolding(scan, t, c.scope) {
				byColumn[at] = append(byColumn[at], indexable{t, i})
			}
		}
	}
	best, enforced := accessBy(nil, scan.Table.Key, byColumn)
	for _, index := range scan.Table.OrderedIndexes() {
		columns := index.Columns
		if !index.Unique {
			columns = slices.Concat(columns, scan.Table.Key)
		}
		a, used := accessBy(index, columns, byColumn)
		switch {
		case index.Backfilling:
		case a.rank() > best.rank():
			best, enforced = a, used
		case a.rank() == best.rank() && len(used) > 0 && slices.Equal(distinct(used), distinct(enforced)):
			best.alternatives = append(best.alternatives, a)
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
		if slices.Contains(enforced, i) {
			best.conditions = append(best.conditions, c.Text)
		} else {
			rest = append(rest, c)
		}
	}
	return best, rest
}

// columnsHolding returns the positions of the columns that hold a predicate's subject: itself, or the generated ones that compute it.
func columnsHolding(scan *Scan, t predicate, in *scope) (positions []int) {
	if slot, bare := t.subject.Slot(); bare {
		return []int{slot - scan.Frame.Base}
	}
	if t.written == nil || !scan.Table.Generates() || hasSubquery(t.written) {
		return nil
	}
	sought := in.identity(t.written)
	for at, c := range scan.Table.Columns {
		if c.Generated == "" || c.Type != t.subject.Type {
			continue
		}
		node := parseExpr(c.Generated)
		if identity(node, func(ref *syntax.ColumnRef) int { return scan.Frame.Base + scan.Table.Input(ref) }) == sought {
			positions = append(positions, at)
		}
	}
	return positions
}

func hasSubquery(node syntax.Expr) (found bool) {
	syntax.Walk(node, func(e syntax.Expr) bool {
		_, is := e.(*syntax.Subquery)
		found = found || is
		return !found
	})
	return found
}

func distinct(all []int) []int { return slices.Compact(slices.Sorted(slices.Values(all))) }

// accessBy matches predicates to the columns of a key: equalities on a prefix, and then a range on
// the next column. It also returns the conjuncts that the access enforces.
func accessBy(index *catalog.Index, columns []int, byColumn map[int][]indexable) (a Access, enforced []int) {
	a.Index = index
	listed := false // a second list would multiply the keys
	for level, at := range columns {
		i := slices.IndexFunc(byColumn[at], indexable.isEquality)
		if i < 0 && !listed {
			i = slices.IndexFunc(byColumn[at], func(u indexable) bool { return u.op == syntax.Eq })
			listed = true
		}
		if i < 0 {
			bounds := a.bound(byColumn[at])
			return a, append(enforced, bounds...)
		}
		a.Equal = append(a.Equal, byColumn[at][i].values)
		enforced = append(enforced, byColumn[at][i].conjunct)
		if slices.Contains(columns[:level], at) {
			a.repeated++
		}
	}
	a.Point = index == nil || index.Unique
	return a, enforced
}

// bound sets the range from the first predicates that fit, and returns the conjuncts that it
// enforces.
func (a *Access) bound(predicates []indexable) (enforced []int) {
	for _, u := range predicates {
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
		if !u.lossy {
			enforced = append(enforced, u.conjunct)
		}
	}
	return enforced
}

// rank scores an access; higher is narrower. A column with an equality counts three, so that it
// beats both bounds of a range.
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
