package optimise

import (
	"slices"

	"github.com/ingestd/ingestd/internal/sql/algebra"
	"github.com/ingestd/ingestd/internal/sql/expr"
	"github.com/ingestd/ingestd/internal/sql/syntax"
)

// A region is a tree of joins and filters, taken apart so that its members can be joined in any order.
type region struct {
	*Optimiser
	members []*member
	tests   []condition
	// classes are the sets of columns that the conditions make equal.
	classes [][]*expr.Expr
}

// members is a set of a region's members, with a bit for each.
type members uint64

// maxMembers leaves room in a set for those that a filter adds. Further joins form a region of their own.
const maxMembers = 48

// A member is joined to those before it. Unless it is an inner one, that is a function of each of their rows, and so can be done at any point after those that it reads.
type member struct {
	algebra.Node
	algebra.Properties
	kind algebra.JoinKind
	on   []*expr.Expr
	// after is the members that must come before it.
	after members
	// keys is set for a semi-join that can also be an inner join with the distinct values of those.
	keys []*expr.Expr
	// joins is the members that on reads.
	joins members
	// neighbours is set once tied is.
	neighbours members
	tied       bool
}

// A condition holds for the rows of the whole region. It is tested as soon as the members that it reads are joined.
type condition struct {
	*expr.Expr
	reads members
}

// plan returns the best physical plan of a tree, or nil if none gives the order that is asked for without a sort.
func (o *Optimiser) plan(n algebra.Node, r request) *candidate {
	g := &region{Optimiser: o}
	conditions := normalise(r.conditions)
	g.add(n, conditions, 0)
	g.addConditions(conditions)
	if len(g.members) == 1 {
		r.conditions = nil
		for _, c := range g.tests {
			r.conditions = append(r.conditions, c.Expr)
		}
		return o.planRepeated(g.members[0].Node, r)
	}
	g.deriveConditions()
	g.link()
	return g.order(r)
}

// add takes a tree apart. known are conditions that its rows must meet further up, and pending counts the members that will be added there.
func (g *region) add(n algebra.Node, known []*expr.Expr, pending int) {
	// What depends on chance is evaluated once for each row of the tree that it stands in.
	if pending+len(g.members) > 0 && g.propertiesOf(n).Random || pending+len(g.members) >= maxMembers {
		g.addMember(n, algebra.Inner, nil)
		return
	}
	switch n := n.(type) {
	case *algebra.Filter:
		conditions := normalise(n.Conditions)
		g.add(n.Input, slices.Concat(known, conditions), pending)
		g.addConditions(conditions)
		return
	case *algebra.Project:
		if len(n.Slots) == 0 {
			g.add(n.Input, known, pending)
			return
		}
	case *algebra.Join:
		if j := g.narrowed(*n, known); j.Kind != algebra.Full {
			g.addJoin(j, known, pending)
			return
		}
	}
	g.addMember(n, algebra.Inner, nil)
}

// narrowed returns an outer join without the rows with NULLs that a condition above it would drop anyway.
func (g *region) narrowed(j algebra.Join, known []*expr.Expr) algebra.Join {
	needs := func(side algebra.Node) bool {
		filled := g.propertiesOf(side).Filled
		return slices.ContainsFunc(known, func(c *expr.Expr) bool { return c.RejectsNulls(filled.Has) })
	}
	if j.Kind == algebra.Full && needs(j.Right) {
		j.Left, j.Right = j.Right, j.Left
	}
	if j.Kind == algebra.Full && needs(j.Left) {
		j.Kind = algebra.Left
	}
	if j.Kind == algebra.Left && needs(j.Right) {
		j.Kind = algebra.Inner
	}
	return j
}

func (g *region) addJoin(j algebra.Join, known []*expr.Expr, pending int) {
	on := normalise(j.On)
	if j.Kind != algebra.Inner {
		g.add(j.Left, known, pending+1)
		g.addMember(j.Right, j.Kind, on)
		return
	}
	known = slices.Concat(known, on)
	g.add(j.Left, known, pending+1)
	g.add(j.Right, known, pending)
	g.addConditions(on)
}

func (g *region) addMember(n algebra.Node, kind algebra.JoinKind, on []*expr.Expr) *member {
	m := &member{Node: n, Properties: g.propertiesOf(n), kind: kind, on: on}
	g.members = append(g.members, m)
	return m
}

func (g *region) addConditions(conditions []*expr.Expr) {
	for _, c := range conditions {
		if !g.addSubqueryJoin(c) {
			g.tests = append(g.tests, condition{Expr: c})
		}
	}
}

// addSubqueryJoin adds a condition as a member if it is an IN, an EXISTS or a NOT EXISTS that reads the region's rows.
func (g *region) addSubqueryJoin(c *expr.Expr) bool {
	kind := algebra.Semi
	if c.Op == syntax.Not {
		kind, c = algebra.Anti, c.Args[0]
	}
	if c.Op != expr.OpSubquery || g.KeepSubqueries || c.Random() || len(g.members) >= maxMembers || g.reading(algebra.Read(c)) == 0 {
		return false
	}
	sub := g.subqueries[c.Number()]
	if sub.Random || sub.Kind != algebra.Exists && (sub.Kind != algebra.In || kind == algebra.Anti) || len(g.members) == 1 && algebra.OneRow(g.members[0].Node) {
		return false
	}
	var on []*expr.Expr
	for i, needle := range c.Args {
		equal, _ := expr.Binary(syntax.Eq, needle, sub.Results[i]) // they have one type
		on = append(on, equal)
	}
	root := sub.Root
	if f, ok := root.(*algebra.Filter); ok {
		correlated, local := partition(normalise(f.Conditions), algebra.SlotsOf(sub.Outer...).Feeds)
		root = &algebra.Filter{Input: f.Input, Conditions: local}
		on = append(on, correlated...)
	}
	m := g.addMember(root, kind, on)
	if kind == algebra.Semi {
		m.keys = keysOf(on, m.Filled)
	}
	return true
}

// keysOf returns one side of some conditions, if they are all equalities between that side and another.
func keysOf(conditions []*expr.Expr, own algebra.Slots) (keys []*expr.Expr) {
	for _, c := range conditions {
		eq, ok := equalityOf(c, own)
		if !ok || !own.Covers(eq.own) {
			return nil
		}
		keys = append(keys, eq.own)
	}
	return keys
}

// reading returns the members that fill some of the slots.
func (g *region) reading(slots algebra.Slots) (set members) {
	for i, m := range g.members {
		if m.Filled.Meets(slots) {
			set |= 1 << i
		}
	}
	return set
}

func (g *region) all() members { return 1<<len(g.members) - 1 }

// link works out which members each condition and member depends on.
func (g *region) link() {
	for i := range g.tests {
		c := &g.tests[i]
		if c.reads = g.reading(algebra.Read(c.Expr)); c.Random() {
			c.reads = g.all()
		}
	}
	for i, m := range g.members {
		m.after = g.reading(m.Outer)
		m.joins = g.reading(algebra.Read(m.on...)) &^ (1 << i)
		if slices.ContainsFunc(m.on, (*expr.Expr).Random) {
			m.joins |= 1<<i - 1
		}
	}
}
