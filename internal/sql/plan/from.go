package plan

import (
	"cmp"
	"slices"
	"strings"

	"github.com/ingestd/ingestd/internal/catalog"
	"github.com/ingestd/ingestd/internal/change"
	"github.com/ingestd/ingestd/internal/sql/expr"
	"github.com/ingestd/ingestd/internal/sql/syntax"
	"github.com/ingestd/ingestd/internal/sqlerr"
)

// source is a FROM clause, or a part of one, whose names are bound and whose
// conditions are yet to be placed. Tables are joined in the order written.
type source struct {
	relations []*relation
	// columns are those that need no qualifier, in the order of `*`.
	columns []Column

	node Node // of a leaf

	left, right *source
	outer       bool
	on          []conjunct
}

// conjunct is one of the conditions that AND joins.
type conjunct struct {
	Condition
	node  syntax.Expr
	scope *scope
}

func (s *scope) conjunct(node syntax.Expr) conjunct {
	e, err := expr.Condition(node, s)
	check(node, err)
	return conjunct{Condition{e, syntax.Format(node)}, node, s}
}

func (s *scope) conjuncts(node syntax.Expr) []conjunct {
	if and, ok := node.(*syntax.Binary); ok && and.Op == syntax.And {
		return append(s.conjuncts(and.Left), s.conjuncts(and.Right)...)
	}
	if node == nil {
		return nil
	}
	return []conjunct{s.conjunct(node)}
}

func leaf(node Node, r *relation) *source {
	return &source{relations: []*relation{r}, columns: r.columns, node: node}
}

func (s *source) allColumns() (columns []Column) {
	for _, r := range s.relations {
		columns = append(columns, r.columns...)
	}
	return columns
}

// supplies reports whether e reads one of the source's columns.
func (s *source) supplies(e *expr.Expr) bool {
	return slices.ContainsFunc(s.allColumns(), func(c Column) bool { return slices.Contains(e.Slots(), c.Slot) })
}

func (s *source) scope(p *planner, parent *scope) *scope {
	in := p.newScope(parent, s.relations...)
	in.bare = s.columns
	return in
}

func (p *planner) scanOf(t *catalog.Table, name string) (*Scan, *relation) {
	frame, r := p.newFrame(name, t.Columns)
	p.statement.Tables = append(p.statement.Tables, t)
	for _, at := range t.Key {
		r.key = append(r.key, frame.Base+at)
	}
	var size change.Size
	if p.Size != nil {
		size = p.Size(t.ID)
	}
	scan := &Scan{Table: t, Frame: frame, RowSlot: -1, rows: float64(size.Rows + size.Blind)}
	p.statement.scans = append(p.statement.scans, scan)
	return scan, r
}

// source binds a FROM clause. inner says that it is on the right side of a join.
func (p *planner) source(from syntax.Source, outer *scope, inner bool) *source {
	switch from := from.(type) {
	case *syntax.Table:
		name := cmp.Or(from.Alias.Name, from.Name.Name)
		if p.event != nil && from.Name.Matches(p.event.name) {
			return rename(from, p.eventSource(name, inner), from.Columns)
		}
		t := p.table(from.Name)
		if w := p.statement.Write; w != nil && w.Table == t && w.Timing != AtEnd {
			w.Rereads = true
		}
		return rename(from, leaf(p.scanOf(t, name)), from.Columns)
	case *syntax.Derived:
		node, columns := p.query(from.Query, outer, queryOptions{})
		return rename(from, leaf(node, &relation{name: from.Alias.Name, columns: columns}), from.Columns)
	case *syntax.Join:
		s := join(from, p.source(from.Left, outer, inner), p.source(from.Right, outer, true))
		in := s.scope(p, outer)
		s.outer = from.Outer
		s.on = in.conjuncts(from.On)
		p.using(s, from.Using, in)
		return s
	}
	return &source{node: &Single{}}
}

// eventSource reads the event's slots in place, unless a join could overwrite them.
func (p *planner) eventSource(name string, inner bool) *source {
	r := &relation{name: name, columns: slices.Clone(p.event.columns)}
	if !inner {
		return leaf(&Single{}, r)
	}
	copied := &Project{Input: &Single{}}
	for i, c := range r.columns {
		r.columns[i].Slot = p.add(copied, c.expr())
	}
	return leaf(copied, r)
}

// add appends e to the projection, and returns the slot of the result.
func (p *planner) add(n *Project, e *expr.Expr) int {
	n.Exprs = append(n.Exprs, p.use(e))
	n.Slots = append(n.Slots, p.newSlot())
	return n.Slots[len(n.Slots)-1]
}

func rename(at positioned, s *source, names []syntax.Ident) *source {
	if len(names) > len(s.columns) {
		fail(at, sqlerr.InvalidReference, "the table has %d columns, but %d names are given for them", len(s.columns), len(names))
	}
	for i, name := range names {
		s.columns[i].Name = name.Name
	}
	return s
}

func join(at positioned, left, right *source) *source {
	for _, r := range right.relations {
		if r.name != "" && slices.ContainsFunc(left.relations, func(l *relation) bool { return strings.EqualFold(l.name, r.name) }) {
			fail(at, sqlerr.DuplicateAlias, "table name %q is used twice; give one an alias", r.name)
		}
	}
	return &source{
		left:      left,
		right:     right,
		relations: slices.Concat(left.relations, right.relations),
		columns:   slices.Concat(left.columns, right.columns),
	}
}

// using adds the conditions of JOIN … USING. Each named column then appears once, at the front.
func (p *planner) using(s *source, names []syntax.Ident, in *scope) {
	qualified := func(at positioned, c Column) syntax.Expr {
		owner := slices.IndexFunc(s.relations, func(r *relation) bool { return r.has(c.Slot) })
		return p.boundRef(at, s.relations[owner].name, c)
	}
	var front []Column
	for _, name := range names {
		ref := &syntax.ColumnRef{At: name.At, Name: name}
		l := s.left.scope(p, nil).column(ref)
		r := s.right.scope(p, nil).column(ref)
		s.on = append(s.on, in.conjunct(&syntax.Binary{
			At:    name.At,
			Op:    syntax.Eq,
			Left:  qualified(name, l),
			Right: qualified(name, r),
		}))
		s.columns = slices.DeleteFunc(s.columns, func(c Column) bool { return c == l || c == r })
		front = append(front, l)
	}
	s.columns = append(front, s.columns...)
}

func partition(all []conjunct, matches func(conjunct) bool) (yes, no []conjunct) {
	for _, c := range all {
		if matches(c) {
			yes = append(yes, c)
		} else {
			no = append(no, c)
		}
	}
	return yes, no
}

// build plans a source, and pushes each condition down as far as its columns allow.
func (p *planner) build(s *source, where []conjunct) Node {
	if s.left == nil {
		if scan, ok := s.node.(*Scan); ok {
			scan.Access, where = p.bestAccess(scan, s, where)
			p.useAccess(scan.Access)
		}
		return p.filter(s.node, where)
	}
	// A conjunct that is not deterministic must be evaluated for each joined row, so it is not pushed left.
	needsRight := func(c conjunct) bool { return s.right.supplies(c.Expr) || nondeterministic(c.node) }
	after, before := partition(where, needsRight)
	on := s.on
	if !s.outer {
		ofRight, ofLeft := partition(on, needsRight)
		before = append(before, ofLeft...)
		on = slices.Concat(ofRight, after)
		after = nil
	}
	n := &Join{Left: p.build(s.left, before), Outer: s.outer}
	n.Right, n.Hash = p.buildInner(s.right, s.left, oneRow(n.Left), on)
	p.keepUsed(&n.Nullable, s.right.allColumns())
	return p.filter(n, after)
}

// buildInner plans the inner side of a join: a look-up if the left row supplies a key, and
// otherwise a hash table. once says that there is only one left row, so that a hash table would not
// pay.
func (p *planner) buildInner(s, left *source, once bool, on []conjunct) (Node, *Hash) {
	if scan, ok := s.node.(*Scan); ok {
		access, _ := p.bestAccess(scan, s, on)
		once = once || access.Point || slices.ContainsFunc(access.exprs(), left.supplies)
	}
	if once {
		return p.build(s, on), nil
	}
	crossing, local := partition(on, func(c conjunct) bool { return left.supplies(c.Expr) || nondeterministic(c.node) })
	h := &Hash{Input: p.build(s, local)}
	p.keepUsed(&h.Slots, s.allColumns())
	if scan, ok := s.node.(*Scan); ok && scan.RowSlot >= 0 {
		h.Slots = append(h.Slots, scan.RowSlot)
	}
	var residual []conjunct
	for _, c := range crossing {
		t, ok := hashKey(c, s, left)
		if !ok {
			residual = append(residual, c)
			continue
		}
		h.Build = append(h.Build, p.use(t.subject))
		h.Probe = append(h.Probe, p.use(t.values[0]))
		h.conditions = append(h.conditions, c.Text)
	}
	return p.filter(h, residual), h
}

// hashKey reads c as an equality whose subject does not depend on the probe side, and whose
// value does not depend on the build side.
func hashKey(c conjunct, build, probe *source) (predicate, bool) {
	for _, t := range c.predicates() {
		if t.isEquality() && !probe.supplies(t.subject) && !build.supplies(t.values[0]) {
			return t, true
		}
	}
	return predicate{}, false
}

func (p *planner) filter(n Node, conditions []conjunct) Node {
	if len(conditions) == 0 {
		return n
	}
	f := &Filter{Input: n}
	for _, c := range conditions {
		p.use(c.Expr)
		f.Conditions = append(f.Conditions, c.Condition)
	}
	return f
}
