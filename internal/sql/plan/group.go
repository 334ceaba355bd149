package plan

import (
	"slices"

	"github.com/ingestd/ingestd/internal/sql/expr"
	"github.com/ingestd/ingestd/internal/sql/syntax"
	"github.com/ingestd/ingestd/internal/sqlerr"
)

// grouping binds expressions to the keys and aggregates of an Aggregate.
type grouping struct {
	node *Aggregate
	// rows is the scope of the single rows that are grouped.
	rows *scope
	// computed has the position of each key that is an expression, by its identity.
	computed map[string]int
}

func hasAggregate(e syntax.Expr) (found bool) {
	syntax.Walk(e, func(e syntax.Expr) bool {
		call, ok := e.(*syntax.Call)
		if ok && expr.IsAggregate(call.Name) {
			found = true
		}
		return !found
	})
	return found
}

func (g *grouping) addKey(e *expr.Expr, text string) int {
	n := g.node
	n.Keys = append(n.Keys, g.rows.p.use(e))
	n.keyTexts = append(n.keyTexts, text)
	n.KeySlots = append(n.KeySlots, g.rows.p.newSlot())
	return len(n.Keys) - 1
}

// bind returns the slot of an aggregate or of a grouped expression, or nil.
func (g *grouping) bind(node syntax.Expr) *expr.Expr {
	n, p := g.node, g.rows.p
	switch node := node.(type) {
	case *syntax.ColumnRef, *syntax.Literal:
		return nil
	case *syntax.Call:
		if !expr.IsAggregate(node.Name) {
			break
		}
		text := syntax.Format(node)
		i := slices.Index(n.callTexts, text)
		if i < 0 {
			call, err := expr.NewAggregate(node, g.rows)
			check(node, err)
			if len(p.open) > 0 && len(call.Slots()) > 0 && !slices.ContainsFunc(call.Slots(), g.owns) {
				fail(node, sqlerr.NotSupported,
					"an aggregate in a subquery must read a column of that subquery, not only those outside it")
			}
			for _, slot := range call.Slots() {
				p.used[slot] = true
			}
			i = len(n.Calls)
			n.Calls = append(n.Calls, call)
			n.CallSlots = append(n.CallSlots, p.newSlot())
			n.callTexts = append(n.callTexts, text)
		}
		return expr.Column(n.CallSlots[i], n.Calls[i].Type, node.Name)
	}
	if len(g.computed) == 0 {
		return nil
	}
	if i, ok := g.computed[g.rows.identity(node)]; ok {
		return expr.Column(n.KeySlots[i], n.Keys[i].Type, n.keyTexts[i])
	}
	return nil
}

// owns reports whether a slot belongs to the grouped rows. In SQL, an aggregate that reads no such
// slot belongs to an outer query.
func (g *grouping) owns(slot int) bool {
	return slices.ContainsFunc(g.rows.relations, func(r *relation) bool { return r.has(slot) })
}

func (g *grouping) keyOf(slot int) int {
	return slices.IndexFunc(g.node.Keys, func(key *expr.Expr) bool {
		keySlot, bare := key.Slot()
		return bare && keySlot == slot
	})
}

// column returns a grouped column. Grouping by a table's primary key groups by all its columns.
func (g *grouping) column(at positioned, c Column) Column {
	i := g.keyOf(c.Slot)
	if i < 0 {
		determined := slices.ContainsFunc(g.rows.relations, func(r *relation) bool {
			return r.key != nil && slices.Contains(r.columns, c) && !slices.ContainsFunc(r.key, func(slot int) bool {
				return g.keyOf(slot) < 0
			})
		})
		if !determined {
			fail(at, sqlerr.Grouping, "column %q must appear in the GROUP BY clause or be used in an aggregate function", c.Name)
		}
		i = g.addKey(c.expr(), c.Name)
	}
	c.Slot = g.node.KeySlots[i]
	return c
}
