package plan

import (
	"slices"

	"github.com/ingestd/ingestd/internal/sql/algebra"
	"github.com/ingestd/ingestd/internal/sql/expr"
	"github.com/ingestd/ingestd/internal/sql/syntax"
	"github.com/ingestd/ingestd/internal/sqlerr"
	"github.com/ingestd/ingestd/internal/value"
)

// grouping moves expressions from over the rows of an Aggregate's input to over its groups.
type grouping struct {
	*selection
	node *algebra.Aggregate
	// keys are those of GROUP BY, each once. They come first among the node's.
	keys []*expr.Expr
	// filled is the slots of the input.
	filled algebra.Slots
}

// group adds GROUP BY and HAVING.
func (s *selection) group() {
	found := s.results.calls
	g := &grouping{selection: s, node: new(algebra.Aggregate)}
	positions := make([]int, len(s.GroupBy))
	keys := make([]*expr.Expr, len(s.GroupBy))
	for i, node := range s.GroupBy {
		keys[i] = g.bindKey(node)
	}
	g.filled = algebra.PropertiesOf(s.root).Filled
	for i, key := range keys {
		if positions[i] = g.keyOf(key); positions[i] < 0 {
			positions[i] = g.addKey(key)
		}
	}
	for i := range s.items {
		s.items[i].Expr = g.lift(s.items[i].Expr)
	}
	s.order, s.distinctOn, s.having = expr.MapKeys(s.order, g.lift), expr.MapAll(s.distinctOn, g.lift), expr.MapAll(s.having, g.lift)
	found.rewrite(g.lift)

	g.node.Input, g.node.Calls, g.node.CallSlots = s.root, found.aggregates, found.aggregateSlots
	switch {
	case s.GroupingSets != nil:
		g.addSets(g.setsOfKeys(positions))
	case found.groupings != nil:
		g.addSets([][]int{positions})
	case len(g.keys) == 0:
		g.node.OnEmpty = [][]value.Value{nil}
	}
	s.root = filter(g.node, s.having)
}

func (g *grouping) bindKey(node syntax.Expr) *expr.Expr {
	// In GROUP BY, an input column takes precedence over an alias in the select list.
	i := -1
	if ref, ok := node.(*syntax.ColumnRef); !ok || len(matching(g.rows.bare, ref.Name)) == 0 {
		i = itemOf(node, g.items)
	}
	if i < 0 {
		return typed(node, g.rows.compile(node))
	}
	found := g.results.calls
	if g.results.calls.slots().Feeds(g.items[i].Expr) && !g.takeSets(g.items[i].Expr) {
		code := sqlerr.Windowing
		if algebra.SlotsOf(found.aggregateSlots...).Feeds(g.items[i].Expr) || found.windowed == nil {
			code = sqlerr.Grouping
		}
		fail(g.items[i].node, code, "GROUP BY cannot have an aggregate or a window function")
	}
	g.items[i].Expr = typed(node, g.items[i].Expr)
	return g.items[i].Expr
}

// takeSets has the set-returning functions run before the grouping, if they are all that a key needs.
func (g *grouping) takeSets(key *expr.Expr) bool {
	found := g.results.calls
	sets := found.sets
	found.sets = nil
	later := found.slots()
	for _, functions := range sets {
		if slices.ContainsFunc(algebra.Exprs(functions), later.Feeds) {
			return false
		}
		g.root = &algebra.Join{Left: g.root, Right: functions}
	}
	return !later.Feeds(key)
}

func (g *grouping) keyOf(e *expr.Expr) int {
	return slices.IndexFunc(g.keys, func(key *expr.Expr) bool { return expr.Equal(key, e) })
}

// addKey gives a column of the input its own slot. A subquery can then read it for a group as it would for a row.
func (g *grouping) addKey(key *expr.Expr) int {
	slot, bare := key.Slot()
	if !bare || !g.filled.Has(slot) {
		slot = g.newSlot()
	}
	g.keys = append(g.keys, key)
	g.node.Keys, g.node.KeySlots = append(g.node.Keys, key), append(g.node.KeySlots, slot)
	return len(g.keys) - 1
}

// lift returns an expression over the groups.
func (g *grouping) lift(e *expr.Expr) *expr.Expr {
	e = e.Replace(func(node *expr.Expr) *expr.Expr {
		if i := g.keyOf(node); i >= 0 && (!node.Fixed() || node == e && g.GroupingSets != nil) {
			return node.In(g.node.KeySlots[i])
		}
		return nil
	})
	for _, slot := range e.Slots() {
		isKey := slices.Contains(g.node.KeySlots, slot) || slices.ContainsFunc(g.keys, func(key *expr.Expr) bool { return key.Op == expr.OpColumn && key.Slots()[0] == slot })
		if !isKey && (g.filled.Has(slot) || g.rows.owns(slot)) {
			g.addDependent(e, slot)
		}
	}
	return e
}

// addDependent makes a key of a column that e reads. Grouping by a table's primary key groups by all its columns.
func (g *grouping) addDependent(e *expr.Expr, slot int) {
	name := "?"
	for _, r := range g.rows.relations {
		if !r.has(slot) {
			continue
		}
		column := r.whole
		if name = r.name; slices.Contains(slotsOf(r.columns), slot) {
			c := r.columns[slices.Index(slotsOf(r.columns), slot)]
			name, column = c.Name, c.expr()
		}
		if r.key != nil && g.GroupingSets == nil && !slices.ContainsFunc(r.key, func(slot int) bool { return !slices.Contains(g.node.KeySlots, slot) }) {
			g.addKey(column)
			return
		}
	}
	var at positioned = g.Select
	e.Walk(func(node *expr.Expr) bool {
		if read, bare := node.Slot(); bare && read == slot && at == positioned(g.Select) {
			at = node
		}
		return true
	})
	fail(at, sqlerr.Grouping, "column %q must appear in the GROUP BY clause or be used in an aggregate function", name)
}

// setsOfKeys returns the grouping sets as positions among the keys. positions has that of each entry of GROUP BY.
func (g *grouping) setsOfKeys(positions []int) (sets [][]int) {
	for _, entries := range g.GroupingSets {
		var keys algebra.Slots
		for _, entry := range entries {
			keys = keys.With(positions[entry])
		}
		sets = append(sets, keys.List())
	}
	if g.DistinctSets {
		slices.SortFunc(sets, slices.Compare)
		sets = slices.CompactFunc(sets, slices.Equal)
	}
	return sets
}

// addSets computes grouping sets in one pass: each row is joined with each set, and the keys that the set lacks become NULL.
func (g *grouping) addSets(sets [][]int) {
	groupings := g.results.calls.groupings
	list := new(algebra.Values)
	for i := range g.keys {
		list.Slots = append(list.Slots, g.newSlot())
		if g.GroupingSets != nil {
			g.node.Keys[i] = expr.When(expr.Column(list.Slots[i], value.Type{Kind: value.Bool}, "in the set"), g.keys[i])
		}
	}
	// The set's number, and the result of each GROUPING, are further keys.
	more := []int{g.newSlot()}
	for _, call := range groupings {
		more = append(more, call.slot)
	}
	for _, slot := range more {
		g.node.Keys, g.node.KeySlots = append(g.node.Keys, expr.Column(slot, value.Integer, "the set")), append(g.node.KeySlots, slot)
	}
	list.Slots = append(list.Slots, more...)

	for number, set := range sets {
		has := func(key int) bool { return slices.Contains(set, key) }
		var row []*expr.Expr
		for key := range g.keys {
			row = append(row, expr.Const(value.NewBool(has(key)), value.Type{Kind: value.Bool}))
		}
		keys := append(make([]value.Value, len(g.keys)), value.NewInt(int64(number)))
		for _, call := range groupings {
			keys = append(keys, g.missing(call, has))
		}
		for _, v := range keys[len(g.keys):] {
			row = append(row, expr.Const(v, value.Integer))
		}
		list.List = append(list.List, row)
		if len(set) == 0 {
			g.node.OnEmpty = append(g.node.OnEmpty, keys)
		}
	}
	g.node.Input = &algebra.Join{Left: g.node.Input, Right: list}
}

// missing returns the result of GROUPING, which has a bit for each argument that a set lacks.
func (g *grouping) missing(call groupingCall, has func(key int) bool) value.Value {
	var bits int64
	for _, arg := range call.args {
		key := g.keyOf(arg)
		if key < 0 {
			fail(call.node, sqlerr.Grouping, "the arguments of GROUPING must be keys of GROUP BY")
		}
		if bits <<= 1; !has(key) {
			bits++
		}
	}
	return value.NewInt(bits)
}
