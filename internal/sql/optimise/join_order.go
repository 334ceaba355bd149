package optimise

import (
	"cmp"
	"math"
	"math/bits"
	"slices"

	"github.com/ingestd/ingestd/internal/sql/algebra"
	"github.com/ingestd/ingestd/internal/sql/expr"
	"github.com/ingestd/ingestd/internal/sql/syntax"
)

// A prefix is the best plan that has been found for some of a region's members.
type prefix struct {
	*candidate
	joined members
	filled algebra.Slots
}

// An orderer searches for the order of a region's members. It adds one member at a time to each prefix, and keeps the
// cheapest plan for each set of members. That is exact while the sets fit in the beam, as those of about ten members do.
type orderer struct {
	*region
	request
	// carried is the slots that one member may need of another, or that are read above the region.
	carried algebra.Slots
	plans   map[step]*candidate
}

// A step is all that the plan of a member depends on.
type step struct {
	member int
	// neighbours is those members before it that its conditions read.
	neighbours members
	// magnitude is that of how often it runs.
	magnitude int
	once      bool
}

func (g *region) order(r request) *candidate {
	o := &orderer{region: g, request: r, carried: r.need, plans: map[step]*candidate{}}
	for _, c := range g.tests {
		if bits.OnesCount64(uint64(c.reads)) != 1 || g.members[bits.TrailingZeros64(uint64(c.reads))].kind != algebra.Inner {
			o.carried = o.carried.Union(algebra.Read(c.Expr))
		}
	}
	for _, m := range g.members {
		o.carried = o.carried.Union(m.Outer).Union(algebra.Read(m.on...))
	}
	beam := []prefix{{}}
	for range g.members {
		beam = o.extend(beam)
	}
	if len(beam) == 0 {
		return nil
	}
	return beam[0].candidate
}

// extend returns the best prefixes that have one more member, the cheapest first.
func (o *orderer) extend(beam []prefix) (next []prefix) {
	for _, p := range beam {
		for choices := o.choices(p.joined); choices != 0; choices &= choices - 1 {
			longer := o.join(p, bits.TrailingZeros64(uint64(choices)))
			if longer.candidate == nil {
				continue
			}
			if i := slices.IndexFunc(next, func(p prefix) bool { return p.joined == longer.joined }); i >= 0 {
				next[i].candidate = cheaper(o.request, next[i].candidate, longer.candidate)
			} else {
				next = append(next, longer)
			}
			if o.hurried() {
				break
			}
		}
	}
	// Rows that a prefix leaves are work for the members that are still to come.
	outlook := func(p prefix) float64 { return p.cost(o.request) + o.runs*o.fraction*p.rows()*costOfProbe }
	slices.SortStableFunc(next, func(a, b prefix) int { return cmp.Compare(outlook(a), outlook(b)) })
	const work = 6400
	return next[:min(len(next), max(work/len(o.members)/len(o.members), 1))]
}

// choices returns the members that can come next. It leaves out cross products while there is anything else.
func (o *orderer) choices(joined members) members {
	var possible, linked members
	for i, m := range o.members {
		canJoin := m.joins&^joined == 0 && (joined != 0 || m.kind == algebra.Inner)
		if joined&(1<<i) != 0 || m.after&^joined != 0 || !canJoin && (m.keys == nil || joined != 0) {
			continue
		}
		possible |= 1 << i
		if o.neighbours(i)&joined != 0 {
			linked |= 1 << i
		}
	}
	return cmp.Or(linked, possible)
}

// neighbours returns the members that one is tied to by a condition.
func (o *orderer) neighbours(i int) members {
	m := o.members[i]
	if m.tied {
		return m.neighbours
	}
	m.tied = true
	m.neighbours = m.after | m.joins
	for _, c := range o.tests {
		if c.reads&(1<<i) != 0 {
			m.neighbours |= c.reads
		}
	}
	for _, class := range o.classes {
		if reads := o.reading(algebra.Read(class...)); reads&(1<<i) != 0 {
			m.neighbours |= reads
		}
	}
	for j, other := range o.members {
		if other.keys != nil && other.joins&(1<<i) != 0 {
			m.neighbours |= 1<<j | other.joins
		}
	}
	return m.neighbours
}

// due returns the conditions that can be tested once a member is added to a prefix.
func (o *orderer) due(p prefix, i int) (due []*expr.Expr) {
	joined := p.joined | 1<<i
	for _, c := range o.tests {
		if c.reads&^joined == 0 && (c.reads&(1<<i) != 0 || p.joined == 0) {
			due = append(due, c.Expr)
		}
	}
	// A semi-join that came first, before what it joins, has left its conditions for later.
	for j, m := range o.members {
		if m.keys == nil || p.joined&(1<<j) == 0 || m.joins&(1<<i) == 0 {
			continue
		}
		for _, c := range m.on {
			if reads := o.reading(algebra.Read(c)); reads&^joined == 0 && reads&(1<<i) != 0 {
				due = append(due, c)
			}
		}
	}
	return due
}

// implied returns the equalities between a member and a prefix that follow only from others, which go through members that are still to come.
func (o *orderer) implied(p prefix, m *member, due []*expr.Expr) (more []*expr.Expr) {
	for _, class := range o.classes {
		own, other := slices.IndexFunc(class, m.Filled.Feeds), slices.IndexFunc(class, p.filled.Feeds)
		isLink := func(c *expr.Expr) bool {
			return c.Op == syntax.Eq && containsEqual(class, c.Args[0]) && containsEqual(class, c.Args[1]) && p.filled.Feeds(c)
		}
		if own >= 0 && other >= 0 && !slices.ContainsFunc(due, isLink) {
			equal, _ := expr.Binary(syntax.Eq, class[own], class[other]) // they have one kind
			more = append(more, equal)
		}
	}
	return more
}

// join adds a member to a prefix. The result has no candidate if it cannot be in the order that is asked for.
func (o *orderer) join(p prefix, i int) prefix {
	m := o.members[i]
	longer := prefix{joined: p.joined | 1<<i, filled: p.filled.Union(m.Filled)}
	due := o.due(p, i)
	if p.joined == 0 {
		longer.candidate = o.start(m, due)
		return longer
	}
	r := request{conditions: m.on, need: o.carried, fraction: 1, usage: o.times(p.Estimated()), varying: o.varying.Union(p.filled), loop: p.filled}
	r.runs *= o.fraction
	r.once = r.once && !m.Random
	switch m.kind {
	case algebra.Inner:
		r.conditions = slices.Concat(due, o.implied(p, m, due))
		due = nil
	case algebra.Semi, algebra.Anti:
		r.need = nil
	}
	key := step{member: i, neighbours: o.neighbours(i) & p.joined, magnitude: int(math.Log2(r.runs+1) / 2), once: r.once}
	if o.plans[key] == nil {
		o.plans[key] = o.planMember(m, r)
	}
	longer.candidate = o.filter(o.joined(p.candidate, m, o.plans[key]), due)
	return longer
}

// planMember knows that a semi-join or an anti-join reads only one match.
func (o *orderer) planMember(m *member, r request) *candidate {
	c := o.planRepeated(m.Node, r)
	if m.kind != algebra.Semi && m.kind != algebra.Anti || c.rows() <= 1 || o.hurried() {
		return c
	}
	r.fraction = 1 / c.rows()
	return o.planRepeated(m.Node, r)
}

// start plans the first member, which alone can give the order.
func (o *orderer) start(m *member, due []*expr.Expr) *candidate {
	r := o.request
	r.conditions, r.need, r.bounds = due, o.carried, nil
	if slices.ContainsFunc(r.order, func(key expr.SortKey) bool { return !m.Filled.Covers(key.Expr) }) {
		return nil
	}
	if m.kind == algebra.Inner {
		return o.planRepeated(m.Node, r)
	}
	// The conditions that read no other member are due at once.
	for _, c := range m.on {
		if reads := o.reading(algebra.Read(c)); reads&(reads-1) == 0 {
			r.conditions = append(r.conditions, c)
		}
	}
	return o.planRepeated(&algebra.Distinct{Input: m.Node, Keys: m.keys}, r)
}

// joined returns the join of a prefix with the plan of a member.
func (o *orderer) joined(left *candidate, m *member, right *candidate) *candidate {
	n := &algebra.Join{Kind: m.kind, Left: left.Node, Right: right.Node}
	perRow, read := right.rows(), 1.0
	matched := 1 - math.Exp(-perRow) // the share of rows that have a match, if matches fall at random
	if right.Estimated().AtMostOne {
		matched = min(perRow, 1)
	}
	n.AtMostOne = left.Estimated().AtMostOne
	switch m.kind {
	case algebra.Inner:
		n.AtMostOne = n.AtMostOne && right.Estimated().AtMostOne
	case algebra.Left:
		n.AtMostOne = n.AtMostOne && right.Estimated().AtMostOne
		n.Nullable = o.carried.Intersect(m.Filled).List()
		perRow = max(perRow, 1)
	case algebra.Semi:
		perRow, read = matched, 1/max(perRow, 1)
	default:
		perRow, read = max(1-matched, rareShare), 1/max(perRow, 1)
	}
	n.Rows = min(left.rows()*perRow, maxRows)
	return &candidate{Node: n, setup: left.setup + right.setup, first: left.first, rest: left.rest + max(left.rows(), 1)*(right.first+right.rest*read)}
}
