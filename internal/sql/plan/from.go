package plan

import (
	"cmp"
	"slices"
	"strings"

	"github.com/ingestd/ingestd/internal/catalog"
	"github.com/ingestd/ingestd/internal/sql/algebra"
	"github.com/ingestd/ingestd/internal/sql/expr"
	"github.com/ingestd/ingestd/internal/sql/syntax"
	"github.com/ingestd/ingestd/internal/sqlerr"
	"github.com/ingestd/ingestd/internal/value"
)

// source is a FROM clause, or a part of one.
type source struct {
	node      algebra.Node
	relations []*relation
	// columns are those that need no qualifier, in the order of `*`.
	columns []Column
}

func leaf(node algebra.Node, r *relation) *source {
	return &source{node: node, relations: []*relation{r}, columns: r.columns}
}

func (s *source) allColumns() []Column {
	columns := slices.Clone(s.columns)
	for _, r := range s.relations {
		columns = append(columns, r.columns...)
	}
	return columns
}

func (s *source) scope(p *planner, parent *scope) *scope {
	return &scope{p: p, parent: parent, relations: s.relations, bare: s.columns}
}

// get returns a read of a relation, and the names of its columns.
func (p *planner) get(from algebra.Relation, name string) (*algebra.Get, *relation) {
	n := &algebra.Get{Relation: from, Base: len(p.used), RowSlot: -1}
	r := p.newRelation(name, from.Columns())
	if stored, ok := from.(algebra.Stored); ok {
		p.statement.Tables = append(p.statement.Tables, stored.Table)
		for _, at := range stored.Table.Key {
			r.key = append(r.key, n.Base+at)
		}
	}
	return n, r
}

func (p *planner) getTable(t *catalog.Table, name string) (*algebra.Get, *relation) {
	return p.get(algebra.Stored{Table: t}, name)
}

// source binds a FROM clause, which may be nil.
func (p *planner) source(from syntax.Source, outer *scope) *source {
	return (&fromClause{planner: p, outer: outer}).bind(from, outer, false)
}

// fromClause binds one. Its sources see the scope outer, and a lateral one those before it too.
type fromClause struct {
	*planner
	outer *scope
}

// bind takes the scope of a lateral source. joined says that the source is not the first, or can be made NULL.
func (f *fromClause) bind(from syntax.Source, lateral *scope, joined bool) *source {
	switch from := from.(type) {
	case *syntax.Table:
		s := f.named(from, joined)
		rename(from, s.columns, from.Columns)
		return s
	case *syntax.Derived:
		in := f.outer
		if from.Lateral {
			in = lateral
		}
		node, columns := f.table(from.Query, in, queryOptions{})
		rename(from, columns, from.Columns)
		return leaf(node, &relation{name: from.Alias.Name, columns: columns})
	case *syntax.Functions:
		return f.functions(from, f.newScope(lateral))
	case *syntax.Join:
		return f.join(from, lateral, joined)
	}
	return &source{node: &algebra.Single{}}
}

func (f *fromClause) named(from *syntax.Table, joined bool) *source {
	name := cmp.Or(from.Alias.Name, from.Name.Name)
	if t := f.outer.commonTable(from.Name); t != nil {
		node, columns := f.readCommon(from, t)
		return leaf(node, &relation{name: name, columns: columns})
	}
	if f.event != nil && from.Name.Matches(f.event.name) {
		return f.eventSource(name, joined)
	}
	found := f.relation(from.Name)
	if stored, ok := found.(algebra.Stored); ok {
		if w := f.statement.Write; w != nil && w.Table == stored.Table && w.Timing != AtEnd {
			w.Rereads = true
		}
	}
	return leaf(f.get(found, name))
}

// eventSource reads the event's slots in place, unless a join could overwrite them.
func (p *planner) eventSource(name string, joined bool) *source {
	r := &relation{name: name, columns: slices.Clone(p.event.columns)}
	if !joined {
		return leaf(&algebra.Single{}, r)
	}
	copied := &algebra.Project{Input: &algebra.Single{}}
	for i, c := range r.columns {
		r.columns[i].Slot = p.add(copied, c.expr())
	}
	return leaf(copied, r)
}

// add appends e to the projection, and returns the slot of the result.
func (p *planner) add(n *algebra.Project, e *expr.Expr) int {
	n.Exprs = append(n.Exprs, p.use(e))
	n.Slots = append(n.Slots, p.newSlot())
	return n.Slots[len(n.Slots)-1]
}

func rename(at positioned, columns []Column, names []syntax.Ident) {
	if len(names) > len(columns) {
		fail(at, sqlerr.InvalidReference, "the table has %d columns, but %d names are given for them", len(columns), len(names))
	}
	for i, name := range names {
		columns[i].Name = name.Name
	}
}

func (p *planner) addFunction(n *algebra.Functions, call *expr.TableCall) {
	slots := make([]int, len(call.Columns))
	for i := range slots {
		slots[i] = p.newSlot()
	}
	n.Calls, n.Slots = append(n.Calls, call), append(n.Slots, slots)
}

// functionColumns returns those of one call. name is for a column that has none.
func functionColumns(n *algebra.Functions, call int, name string) (columns []Column) {
	for i, field := range n.Calls[call].Columns {
		columns = append(columns, Column{Name: cmp.Or(field.Name, name), Type: field.Type, Slot: n.Slots[call][i]})
	}
	return columns
}

func (f *fromClause) functions(from *syntax.Functions, in *scope) *source {
	n := &algebra.Functions{Ordinal: -1}
	r := &relation{name: cmp.Or(from.Alias.Name, defaultName(syntax.SelectItem{Expr: from.Calls[0]}, false).Name)}
	calls := spreadUnnest(from.Calls)
	for i, node := range calls {
		f.addFunction(n, tableCall(node, definedColumns(from), in))
		name := r.name
		if len(calls) > 1 {
			name = n.Calls[i].Name
		}
		r.columns = append(r.columns, functionColumns(n, i, name)...)
	}
	if from.Ordinality {
		n.Ordinal = f.newSlot()
		r.columns = append(r.columns, Column{Name: "ordinality", Type: value.Bigint, Slot: n.Ordinal})
	}
	r.scalar = len(r.columns) == 1 && from.Types == nil
	rename(from, r.columns, from.Columns)
	return leaf(n, r)
}

func tableCall(node syntax.Expr, defined []value.Field, in *scope) *expr.TableCall {
	call, ok := node.(*syntax.Call)
	if !ok || !expr.ReturnsSet(call.Name, in) {
		return expr.OneValue(defaultName(syntax.SelectItem{Expr: node}, false).Name, typed(node, in.compile(node)))
	}
	t, err := expr.NewTableCall(call, defined, in)
	check(node, err)
	in.p.useAll(t.Args)
	return t
}

// spreadUnnest turns unnest(a, b) into unnest(a) and unnest(b).
func spreadUnnest(written []syntax.Expr) (calls []syntax.Expr) {
	for _, node := range written {
		call, ok := node.(*syntax.Call)
		if !ok || call.Name != "unnest" || len(call.Args) < 2 {
			calls = append(calls, node)
			continue
		}
		for _, arg := range call.Args {
			calls = append(calls, &syntax.Call{At: call.At, Name: call.Name, Args: []syntax.Expr{arg}})
		}
	}
	return calls
}

func definedColumns(from *syntax.Functions) (fields []value.Field) {
	for i, name := range from.Types {
		t, err := value.ParseCastType(name)
		check(from.Columns[i], err)
		fields = append(fields, value.Field{Name: from.Columns[i].Name, Type: t})
		if !from.Columns[i].Quoted {
			fields[i].Name = strings.ToLower(fields[i].Name)
		}
	}
	return fields
}

func (f *fromClause) join(from *syntax.Join, lateral *scope, joined bool) *source {
	keepsRight := from.Kind == syntax.RightJoin || from.Kind == syntax.FullJoin
	left := f.bind(from.Left, lateral, joined || keepsRight)
	if !keepsRight {
		lateral = left.scope(f.planner, lateral)
	}
	right := f.bind(from.Right, lateral, true)
	if keepsRight {
		left.makeNullable()
	}
	if from.Kind == syntax.LeftJoin || from.Kind == syntax.FullJoin {
		right.makeNullable()
	}
	s := beside(from, left, right)
	n := &algebra.Join{Left: left.node, Right: right.node, On: s.scope(f.planner, f.outer).conditions(from.On)}
	switch from.Kind {
	case syntax.LeftJoin:
		n.Kind = algebra.Left
	case syntax.RightJoin:
		n.Kind, n.Left, n.Right = algebra.Left, n.Right, n.Left
	case syntax.FullJoin:
		n.Kind = algebra.Full
	}
	s.node = n
	if names := sharedNames(from, left, right); names != nil {
		f.using(s, n, from.Kind, names, left, right)
	}
	return s
}

// makeNullable gives the relations a place to compute their whole rows, before a join adds rows of NULLs.
func (s *source) makeNullable() {
	n := &algebra.Project{Input: s.node}
	s.node = n
	for _, r := range s.relations {
		if r.nullable == nil {
			r.nullable, r.whole = n, nil
		}
	}
}

// beside returns the names of two sources together.
func beside(at positioned, left, right *source) *source {
	for _, r := range right.relations {
		if r.name != "" && slices.ContainsFunc(left.relations, func(l *relation) bool { return strings.EqualFold(l.name, r.name) }) {
			fail(at, sqlerr.DuplicateAlias, "table name %q is used twice; give one an alias", r.name)
		}
	}
	return &source{relations: slices.Concat(left.relations, right.relations), columns: slices.Concat(left.columns, right.columns)}
}

// sharedNames returns the columns of USING, or those that a natural join implies.
func sharedNames(from *syntax.Join, left, right *source) []syntax.Ident {
	names := from.Using
	for _, c := range visible(left.columns) {
		if name := (syntax.Ident{At: from.At, Name: c.Name}); from.Natural && len(matching(visible(right.columns), name)) > 0 {
			names = append(names, name)
		}
	}
	return names
}

// usingCondition returns the comparison of a column of USING, and its two sides.
func (p *planner) usingCondition(name syntax.Ident, left, right *source) (_ *syntax.Binary, l, r Column) {
	qualified := func(s *source) (syntax.Expr, Column) {
		c := s.scope(p, nil).column(&syntax.ColumnRef{At: name.At, Name: name})
		table := ""
		if owner := slices.IndexFunc(s.relations, func(r *relation) bool { return r.has(c.Slot) }); owner >= 0 {
			table = s.relations[owner].name
		}
		return p.boundRef(name, table, c), c
	}
	equal := &syntax.Binary{At: name.At, Op: syntax.Eq}
	equal.Left, l = qualified(left)
	equal.Right, r = qualified(right)
	return equal, l, r
}

// using adds the conditions of JOIN … USING. Each named column then appears once, at the front.
func (p *planner) using(s *source, n *algebra.Join, kind syntax.JoinKind, names []syntax.Ident, left, right *source) {
	merged := &algebra.Project{Input: n}
	var front []Column
	for _, name := range names {
		equal, l, r := p.usingCondition(name, left, right)
		n.On = append(n.On, p.newScope(nil).condition(equal))
		s.columns = slices.DeleteFunc(s.columns, func(c Column) bool { return c == l || c == r })
		switch kind {
		case syntax.RightJoin:
			l = r
		case syntax.FullJoin:
			either, err := expr.Coalesce([]*expr.Expr{l.expr(), r.expr()})
			check(name, err)
			l = Column{Name: l.Name, Type: either.Type, Slot: p.add(merged, either)}
			s.node = merged
		}
		front = append(front, l)
	}
	s.columns = append(front, s.columns...)
}
