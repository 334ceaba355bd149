package plan

import (
	"slices"
	"strconv"
	"strings"

	"github.com/ingestd/ingestd/internal/sql/expr"
	"github.com/ingestd/ingestd/internal/sql/syntax"
	"github.com/ingestd/ingestd/internal/sqlerr"
	"github.com/ingestd/ingestd/internal/suggest"
	"github.com/ingestd/ingestd/internal/value"
)

const ambiguousAlias sqlerr.Code = "42P09"

// relation is a table as a statement names it.
type relation struct {
	name    string
	columns []Column
	// key is the slots of a stored table's primary key.
	key []int
	// target says that it is the table that the statement writes.
	target bool
}

// is reports whether a qualifier refers to the relation. The last part of a dotted name is enough.
func (r *relation) is(qualifier syntax.Ident) bool {
	return qualifier.Matches(r.name) || withoutSchema(qualifier).Matches(r.name) || qualifier.Matches(r.name[strings.LastIndex(r.name, ".")+1:])
}

func (r *relation) has(slot int) bool {
	return slices.ContainsFunc(r.columns, func(c Column) bool { return c.Slot == slot })
}

// scope is the names that an expression can use. A name that it lacks is sought in its parent.
type scope struct {
	p         *planner
	parent    *scope
	relations []*relation
	// bare is the columns that need no qualifier.
	bare []Column
	// level is how many subqueries were open when the scope was made.
	level int
	// grouping is set where expressions are computed for groups of rows.
	grouping *grouping
	// selected is the row that `:name` reads in ON DUPLICATE.
	selected *relation
}

func (p *planner) newScope(parent *scope, relations ...*relation) *scope {
	s := &scope{p: p, parent: parent, relations: relations, level: len(p.open)}
	for _, r := range relations {
		s.bare = append(s.bare, r.columns...)
	}
	return s
}

// compile types an expression that the plan will evaluate.
func (s *scope) compile(node syntax.Expr) *expr.Expr { return s.p.use(s.try(node)) }

// try types an expression that the plan may yet do without.
func (s *scope) try(node syntax.Expr) *expr.Expr {
	e, err := expr.Compile(node, s)
	check(node, err)
	return e
}

func (s *scope) condition(node syntax.Expr) Condition {
	c := s.conjunct(node)
	s.p.use(c.Expr)
	return c.Condition
}

// Bind implements expr.Scope.
func (s *scope) Bind(node syntax.Expr) (_ *expr.Expr, err error) {
	defer catch(&err)
	if e := s.p.bound[node]; e != nil {
		return e, nil
	}
	if s.grouping != nil {
		if e := s.grouping.bind(node); e != nil {
			return e, nil
		}
	}
	switch node := node.(type) {
	case *syntax.ColumnRef:
		return s.column(node).expr(), nil
	case *syntax.SourceRef:
		return s.sourceColumn(node).expr(), nil
	case *syntax.Param:
		if n := node.Number - 1; n < len(s.p.Params) {
			return expr.Param(n, &s.p.Params[n]), nil
		}
	case *syntax.Subquery:
		s.p.bound[node] = s.subquery(node)
		return s.p.bound[node], nil
	}
	return nil, nil
}

func matching(columns []Column, name syntax.Ident) []Column {
	found := slices.DeleteFunc(slices.Clone(columns), func(c Column) bool { return !name.Matches(c.Name) })
	if len(found) > 1 && found[0].Name != found[1].Name {
		found = slices.DeleteFunc(found, func(c Column) bool { return c.Name != name.Name })
	}
	if len(found) == 0 {
		found = slices.DeleteFunc(slices.Clone(columns), func(c Column) bool {
			return c.stored == nil || !slices.ContainsFunc(c.stored.Formerly, name.Matches)
		})
	}
	if len(found) == 1 && found[0].stored != nil && found[0].stored.Withheld != "" {
		fail(name, sqlerr.NotReady, "column %q is withheld: %s. `ingestd status` has the command that settles it", found[0].Name, found[0].stored.Withheld)
	}
	return found
}

func columnNames(columns []Column) (names []string) {
	for _, c := range columns {
		names = append(names, c.Name)
	}
	return names
}

// relation returns what a qualifier means and the scope that has it, or nils.
//
// An inner scope hides an outer one, except that a write's target hides nothing. The
// rows around it, such as `excluded`, `event` and `new`, have no other name to go by.
func (s *scope) relation(qualifier syntax.Ident) (*scope, *relation) {
	var owner *scope
	var found []*relation
	for in := s; in != nil && (found == nil || found[0].target); in = in.parent {
		for _, r := range in.relations {
			if r.is(qualifier) {
				owner = in
				found = append(found, r)
			}
		}
	}
	if found == nil {
		return nil, nil
	}
	if len(found) > 1 {
		fail(qualifier, ambiguousAlias, "table reference %q is ambiguous; give the table an alias", qualifier.Name)
	}
	return owner, found[0]
}

func (s *scope) column(ref *syntax.ColumnRef) Column {
	in, c := s.resolve(ref)
	return in.read(ref, c)
}

// identity returns a text that two expressions share if they differ only in how their columns are named.
func (s *scope) identity(node syntax.Expr) string {
	return identity(node, func(ref *syntax.ColumnRef) int {
		_, c := s.resolve(ref)
		return c.Slot
	})
}

func identity(node syntax.Expr, slotOf func(*syntax.ColumnRef) int) string {
	slots := map[*syntax.ColumnRef]string{}
	syntax.Walk(node, func(e syntax.Expr) bool {
		if ref, ok := e.(*syntax.ColumnRef); ok {
			slots[ref] = "@" + strconv.Itoa(slotOf(ref))
		}
		return true
	})
	return syntax.FormatWith(node, slots)
}

// resolve returns the column that a name means, and the scope that has it.
func (s *scope) resolve(ref *syntax.ColumnRef) (*scope, Column) {
	var seen []Column
	find := func(columns []Column) (Column, bool) {
		seen = append(seen, columns...)
		found := matching(columns, ref.Name)
		if len(found) > 1 {
			fail(ref, sqlerr.AmbiguousColumn, "column reference %q is ambiguous; put its table's name before it", ref.Name.Name)
		}
		if len(found) == 0 {
			return Column{}, false
		}
		return found[0], true
	}
	if ref.Table.Name != "" {
		in, r := s.relation(ref.Table)
		if r == nil {
			fail(ref, sqlerr.UndefinedTable, "table %q is not in scope here", ref.Table.Name)
		}
		if c, ok := find(r.columns); ok {
			return in, c
		}
	} else {
		for in := s; in != nil; in = in.parent {
			if c, ok := find(in.bare); ok {
				return in, c
			}
		}
	}
	fail(ref, sqlerr.UndefinedColumn, "column %q does not exist. %s", ref.Name.Name, suggest.Name(ref.Name.Name, columnNames(seen)))
	return nil, Column{}
}

// read returns c as the scope sees it, after any grouping, and records it as a correlation of every
// subquery opened since the scope was made.
func (s *scope) read(at positioned, c Column) Column {
	if s.grouping != nil {
		c = s.grouping.column(at, c)
	}
	for level := s.level; level < len(s.p.open); level++ {
		s.p.open[level] = append(s.p.open[level], c.Slot)
	}
	return c
}

func (s *scope) sourceColumn(ref *syntax.SourceRef) Column {
	column := &syntax.ColumnRef{At: ref.At, Name: ref.Name}
	for in := s; in != nil; in = in.parent {
		if in.selected != nil {
			only := s.p.newScope(nil, in.selected)
			only.level = in.level
			return only.column(column)
		}
	}
	return s.column(column)
}

func (s *scope) subquery(node *syntax.Subquery) *expr.Expr {
	p := s.p
	sub := new(Subquery)
	p.open = append(p.open, nil)
	root, columns := p.query(node.Query, s, queryOptions{})
	slots := p.open[len(p.open)-1]
	p.open = p.open[:len(p.open)-1]
	sub.Root = root
	sub.Correlated = len(slots) > 0

	t := value.Type{Kind: value.Bool}
	switch {
	case node.Kind == syntax.Exists:
	case len(columns) != 1:
		fail(node, sqlerr.Syntax, "the subquery must return one column, not %d", len(columns))
	case node.Kind == syntax.Scalar:
		sub.Result = p.use(columns[0].expr())
		t = columns[0].Type
	default:
		var err error
		sub.Needle, sub.Result, err = expr.Comparable(s.compile(node.X), p.use(columns[0].expr()))
		check(node, err)
		slots = append(slots, sub.Needle.Slots()...)
	}
	n := len(p.statement.Subqueries)
	p.statement.Subqueries = append(p.statement.Subqueries, sub)
	slices.Sort(slots)
	return expr.Func(t, slices.Compact(slots), func(env *expr.Env) (value.Value, error) { return env.Subquery(n) })
}
