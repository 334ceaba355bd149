package optimise

import (
	"slices"

	"github.com/ingestd/ingestd/internal/catalog"
	"github.com/ingestd/ingestd/internal/sql/algebra"
	"github.com/ingestd/ingestd/internal/sql/expr"
	"github.com/ingestd/ingestd/internal/sql/syntax"
	"github.com/ingestd/ingestd/internal/value"
)

// A predicate is what a condition says of a column in a form that a key can serve: "column op value", with both of one kind.
type predicate struct {
	// op is a comparison, or expr.OpIn with an array as the value.
	op    syntax.Op
	value *expr.Expr
	from  *expr.Expr
	// lossy says that it admits more rows than the condition, which must still be tested.
	lossy bool
}

var mirrored = map[syntax.Op]syntax.Op{
	syntax.Eq: syntax.Eq, syntax.Lt: syntax.Gt, syntax.Le: syntax.Ge, syntax.Gt: syntax.Lt, syntax.Ge: syntax.Le,
}

// predicates has those of a table's columns, by their positions.
type predicates map[int][]predicate

// predicatesOf reads the conditions on a table.
func (s *scanner) predicatesOf(conditions []*expr.Expr) predicates {
	all := predicates{}
	for _, c := range conditions {
		add := func(subject *expr.Expr, op syntax.Op, v *expr.Expr, lossy bool) {
			if !s.own.Feeds(v) && !c.Random() && !isJSON(subject.Type) {
				for _, at := range s.columnsHolding(subject) {
					all[at] = append(all[at], predicate{op, v, c, lossy})
				}
			}
		}
		switch {
		case mirrored[c.Op] != "":
			if a, b, err := expr.Comparable(c.Args[0], c.Args[1]); err == nil {
				readComparison(a, c.Op, b, add)
				readComparison(b, mirrored[c.Op], a, add)
			}
		case c.Op == expr.OpIn:
			add(c.Args[0], expr.OpIn, c.Args[1], false)
		case c.Op == expr.OpLike:
			if low, high, ok := expr.LikeRange(c); ok {
				add(c.Args[0], syntax.Ge, low, true)
				add(c.Args[0], syntax.Lt, high, true)
			}
		case c.Op == expr.OpColumn:
			add(c, syntax.Eq, expr.Const(value.NewBool(true), c.Type), false)
		case c.Op == syntax.Not:
			add(c.Args[0], syntax.Eq, expr.Const(value.NewBool(false), c.Type), false)
		}
	}
	return all
}

// readComparison also sees through the cast of a date or a timestamp to a later type, which keeps their order.
func readComparison(subject *expr.Expr, op syntax.Op, v *expr.Expr, add func(*expr.Expr, syntax.Op, *expr.Expr, bool)) {
	add(subject, op, v, false)
	if subject.Op != expr.OpCast {
		return
	}
	column := subject.Args[0]
	if from, to := column.Type.Kind, subject.Type.Kind; from != value.Date && from != value.Timestamp || to != value.Timestamp && to != value.TimestampTZ {
		return
	}
	if op != syntax.Lt && op != syntax.Le {
		add(column, syntax.Ge, expr.Loosen(v, column.Type, -1), true)
	}
	if op != syntax.Gt && op != syntax.Ge {
		add(column, syntax.Le, expr.Loosen(v, column.Type, 1), true)
	}
}

// columnsHolding returns the positions of the columns that hold an expression: itself, or the generated ones that compute it.
func (s *scanner) columnsHolding(e *expr.Expr) (positions []int) {
	if !s.own.Feeds(e) {
		return nil
	}
	if slot, bare := e.Slot(); bare {
		return []int{slot - s.get.Base}
	}
	if !s.table.Generates() || e.Stable() && s.Env.Zone != nil { // a generated column is computed in UTC
		return nil
	}
	for at := range s.table.Columns {
		generator := s.table.Columns[at].Generator()
		if generator == nil {
			continue
		}
		moved := generator.Replace(func(node *expr.Expr) *expr.Expr {
			if input, bare := node.Slot(); bare {
				return s.column(input)
			}
			return nil
		})
		if expr.Equal(moved, e) {
			positions = append(positions, at)
		}
	}
	return positions
}

// keyColumns returns the columns that an index, or with nil the primary key, can be searched by.
func keyColumns(t *catalog.Table, index *catalog.Index) []int {
	switch {
	case index == nil:
		return t.Key
	case index.Unique:
		return index.Columns
	}
	return slices.Concat(index.Columns, t.Key)
}

// access matches predicates to the columns of a key: equalities on a prefix, and then a range on
// the next column. It also returns the conditions that this enforces.
func (p predicates) access(t *catalog.Table, index *catalog.Index) (a algebra.Access, enforced []*expr.Expr) {
	a.Index = index
	var used []predicate
	listed := false // a second list would multiply the keys
	columns := keyColumns(t, index)
	for _, at := range columns {
		i := slices.IndexFunc(p[at], func(u predicate) bool { return u.op == syntax.Eq })
		if i < 0 && !listed {
			i = slices.IndexFunc(p[at], func(u predicate) bool { return u.op == expr.OpIn })
			listed = true
		}
		if i < 0 {
			var bounding []predicate
			a.Low, a.High, bounding = bounds(p[at])
			used = append(used, bounding...)
			break
		}
		a.Equal = append(a.Equal, algebra.KeyValue{Expr: p[at][i].value, List: p[at][i].op == expr.OpIn})
		used = append(used, p[at][i])
	}
	a.Point = len(a.Equal) == len(columns) && (index == nil || index.Unique)
	for _, u := range used {
		if !slices.Contains(a.Conditions, u.from) {
			a.Conditions = append(a.Conditions, u.from)
		}
		if !u.lossy {
			enforced = append(enforced, u.from)
		}
	}
	return a, enforced
}

// bounds returns the narrowest range that some predicates give, and those that it comes from.
func bounds(all []predicate) (low, high *algebra.Bound, used []predicate) {
	low, below := boundOf(all, "greatest", syntax.Gt, syntax.Ge, syntax.Eq)
	high, above := boundOf(all, "least", syntax.Lt, syntax.Le, syntax.Eq)
	return low, high, slices.Concat(below, above)
}

// boundOf returns one end of a range. Of several values a function picks the tightest, and all must then still be tested.
func boundOf(all []predicate, tightest string, ops ...syntax.Op) (_ *algebra.Bound, used []predicate) {
	used = slices.DeleteFunc(slices.Clone(all), func(u predicate) bool { return !slices.Contains(ops, u.op) })
	if len(used) == 0 {
		return nil, nil
	}
	var values []*expr.Expr
	for i := range used {
		values = append(values, used[i].value)
		used[i].lossy = used[i].lossy || len(used) > 1
	}
	if len(used) == 1 {
		return &algebra.Bound{Value: values[0], Inclusive: used[0].op != ops[0]}, used
	}
	v, _ := expr.Call(tightest, values...) // they have one kind
	return &algebra.Bound{Value: v, Inclusive: true}, used
}
