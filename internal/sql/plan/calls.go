package plan

import (
	"slices"

	"github.com/ingestd/ingestd/internal/sql/algebra"
	"github.com/ingestd/ingestd/internal/sql/expr"
	"github.com/ingestd/ingestd/internal/sql/syntax"
	"github.com/ingestd/ingestd/internal/sqlerr"
	"github.com/ingestd/ingestd/internal/value"
)

// calls collects those of a SELECT that are steps of their own. Each gets a slot, which then stands for it in the expression.
type calls struct {
	// rows is the scope of an aggregate's arguments.
	rows    *scope
	windows []syntax.NamedWindow
	// of is set where only aggregates may stand. They are collected there.
	of *calls

	aggregates     []*expr.Aggregate
	aggregateSlots []int
	groupings      []groupingCall
	windowed       []*algebra.Window
	// sets has the set-returning functions. Those of each node may read the ones before it.
	sets []*algebra.Functions
}

// groupingCall is GROUPING(args).
type groupingCall struct {
	args []*expr.Expr
	slot int
	node *syntax.Call
}

func (c *calls) onlyAggregates() *calls { return &calls{rows: c.rows, of: c} }

func hasAggregate(e syntax.Expr) (found bool) {
	syntax.Walk(e, func(e syntax.Expr) bool {
		call, ok := e.(*syntax.Call)
		found = found || ok && call.Over == nil && expr.IsAggregate(call.Name)
		return !found
	})
	return found
}

// bind returns what stands for a call in a scope, or nil if it is an ordinary one.
func (c *calls) bind(node *syntax.Call, in *scope) *expr.Expr {
	switch {
	case c.of != nil && node.Over == nil && (expr.IsAggregate(node.Name) || node.Name == "grouping"):
		return c.of.bind(node, in)
	case c.of != nil:
		return nil
	case node.Over != nil:
		return c.window(node, in)
	case expr.IsAggregate(node.Name):
		return c.aggregate(node)
	case node.Name == "grouping" && len(node.Args) > 0 && len(node.Args) < 32:
		call := groupingCall{slot: in.p.newSlot(), node: node}
		for _, arg := range node.Args {
			call.args = append(call.args, c.rows.compile(arg))
		}
		c.groupings = append(c.groupings, call)
		return expr.Column(call.slot, value.Integer, syntax.Format(node))
	case expr.ReturnsSet(node.Name, in):
		return c.set(node, in)
	}
	return nil
}

func (c *calls) aggregate(node *syntax.Call) *expr.Expr {
	p := c.rows.p
	call, err := expr.NewAggregate(node, c.rows)
	check(node, err)
	read := algebra.Read(p.useAll(call.Exprs())...).List()
	// In SQL, an aggregate that reads only an outer query's columns belongs to that query.
	if len(read) > 0 && !slices.ContainsFunc(read, c.rows.owns) && c.rows.parent.inQuery() {
		fail(node, sqlerr.NotSupported, "an aggregate in a subquery must read a column of that subquery, not only those outside it")
	}
	i := slices.IndexFunc(c.aggregates, call.Equal)
	if i < 0 {
		i = len(c.aggregates)
		c.aggregates = append(c.aggregates, call)
		c.aggregateSlots = append(c.aggregateSlots, p.newSlot())
	}
	return expr.Column(c.aggregateSlots[i], call.Type, call.String())
}

// owns reports whether a slot is one of the scope's own columns.
func (s *scope) owns(slot int) bool {
	return slices.Contains(slotsOf(s.bare), slot) || slices.ContainsFunc(s.relations, func(r *relation) bool { return r.has(slot) })
}

// inQuery reports whether the scope, which may be nil, lies in a part of a SELECT where aggregates can stand.
func (s *scope) inQuery() bool { return s != nil && (s.calls != nil || s.parent.inQuery()) }

// resolve returns a window with all that it takes from named ones, of which it can use the first few.
func (c *calls) resolve(w *syntax.Window, known int) syntax.Window {
	if w.Base.Name == "" {
		return *w
	}
	i := slices.IndexFunc(c.windows[:known], func(named syntax.NamedWindow) bool { return w.Base.Matches(named.Name.Name) })
	if i < 0 {
		fail(w.Base, sqlerr.UndefinedObject, "window %q does not exist", w.Base.Name)
	}
	base := c.resolve(c.windows[i].Window, i)
	if w.PartitionBy != nil || w.OrderBy != nil && base.OrderBy != nil || base.Frame != nil && (w.Frame != nil || w.OrderBy != nil) {
		fail(w, sqlerr.Windowing, "a window can only add to window %q, and not change it", w.Base.Name)
	}
	if w.OrderBy != nil {
		base.OrderBy = w.OrderBy
	}
	if w.Frame != nil {
		base.Frame = w.Frame
	}
	return base
}

func (c *calls) window(node *syntax.Call, outside *scope) *expr.Expr {
	in := *outside
	in.calls = c.onlyAggregates()
	written := c.resolve(node.Over, len(c.windows))
	w := new(algebra.Window)
	for _, key := range written.PartitionBy {
		w.Partition = append(w.Partition, typed(key, in.compile(key)))
	}
	for _, o := range written.OrderBy {
		w.Order = append(w.Order, expr.SortKey{Expr: typed(o.Expr, in.compile(o.Expr)), Desc: o.Desc, NullsFirst: o.NullsFirst})
	}
	call, err := expr.NewWindowCall(node, w.Order, written.Frame, &in)
	check(node, err)
	in.p.useAll(call.Exprs())
	if i := slices.IndexFunc(c.windowed, func(other *algebra.Window) bool {
		return slices.EqualFunc(w.Partition, other.Partition, expr.Equal) && slices.EqualFunc(w.Order, other.Order, expr.SortKey.Equal)
	}); i >= 0 {
		w = c.windowed[i]
	} else {
		c.windowed = append(c.windowed, w)
	}
	// One that is written twice, as in the select list and in ORDER BY, is computed once.
	i := slices.IndexFunc(w.Calls, call.Equal)
	if i < 0 {
		i = len(w.Calls)
		w.Calls, w.Slots = append(w.Calls, call), append(w.Slots, in.p.newSlot())
	}
	return expr.Column(w.Slots[i], call.Type, call.String())
}

// addWindows puts the windows on top of a tree, each over its own sort.
func (c *calls) addWindows(root algebra.Node) algebra.Node {
	for _, w := range c.windowed {
		var keys []expr.SortKey
		for _, key := range w.Partition {
			keys = append(keys, expr.SortKey{Expr: key})
		}
		if keys = append(keys, w.Order...); keys != nil {
			root = &algebra.Sort{Input: root, Keys: keys}
		}
		w.Input = root
		root = w
	}
	return root
}

func (c *calls) set(node *syntax.Call, in *scope) *expr.Expr {
	call, err := expr.NewTableCall(node, nil, in)
	check(node, err)
	read := algebra.Read(in.p.useAll(call.Args)...)
	level := 0
	for i, earlier := range c.sets {
		if slices.ContainsFunc(slices.Concat(earlier.Slots...), read.Has) {
			level = i + 1
		}
	}
	if level == len(c.sets) {
		c.sets = append(c.sets, &algebra.Functions{Ordinal: -1})
	}
	n := c.sets[level]
	i := slices.IndexFunc(n.Calls, func(other *expr.TableCall) bool {
		return other.Name == call.Name && slices.EqualFunc(other.Args, call.Args, expr.Equal)
	})
	if i < 0 {
		i = len(n.Calls)
		in.p.addFunction(n, call)
	}
	columns := functionColumns(n, i, node.Name)
	if len(columns) == 1 {
		return columns[0].expr()
	}
	return expr.Row(columnNames(columns), exprsOf(columns))
}

// addSets joins a tree with the set-returning functions of the select list.
func (c *calls) addSets(root algebra.Node) algebra.Node {
	for _, functions := range c.sets {
		root = &algebra.Join{Left: root, Right: functions}
	}
	return root
}

// rewrite changes the expressions of the calls that come after grouping.
func (c *calls) rewrite(rewrite func(*expr.Expr) *expr.Expr) {
	for _, w := range c.windowed {
		w.Partition, w.Order = expr.MapAll(w.Partition, rewrite), expr.MapKeys(w.Order, rewrite)
		for i, call := range w.Calls {
			w.Calls[i] = call.Map(rewrite)
		}
	}
	for _, functions := range c.sets {
		for i, call := range functions.Calls {
			functions.Calls[i] = call.Map(rewrite)
		}
	}
}

// slots returns those of all the calls.
func (c *calls) slots() algebra.Slots {
	all := algebra.SlotsOf(c.aggregateSlots...)
	for _, call := range c.groupings {
		all = all.With(call.slot)
	}
	for _, w := range c.windowed {
		all = all.With(w.Slots...)
	}
	for _, functions := range c.sets {
		all = all.With(slices.Concat(functions.Slots...)...)
	}
	return all
}
