package plan

import (
	"slices"
	"strings"

	"github.com/ingestd/ingestd/internal/sql/algebra"
	"github.com/ingestd/ingestd/internal/sql/expr"
	"github.com/ingestd/ingestd/internal/sql/syntax"
	"github.com/ingestd/ingestd/internal/sqlerr"
	"github.com/ingestd/ingestd/internal/suggest"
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
	// scalar says that it is a function that returns plain values, which its name then stands for.
	scalar bool
	// nullable is right under the first outer join that can make it NULL, if there is one. whole is its row there, once that is used.
	nullable *algebra.Project
	whole    *expr.Expr
}

func lastPart(name string) string { return name[strings.LastIndex(name, ".")+1:] }

// is reports whether a qualifier refers to the relation. The last part of a dotted name is enough.
func (r *relation) is(qualifier syntax.Ident) bool {
	return qualifier.Matches(r.name) || withoutSchema(qualifier).Matches(r.name) || qualifier.Matches(lastPart(r.name))
}

func (r *relation) has(slot int) bool {
	return slices.ContainsFunc(r.columns, func(c Column) bool { return c.Slot == slot }) || r.whole != nil && slices.Contains(r.whole.Slots(), slot)
}

func visible(columns []Column) []Column {
	return slices.DeleteFunc(slices.Clone(columns), func(c Column) bool { return c.hidden })
}

// wholeRow returns a relation's row as a record. That of a row that an outer join has added is NULL, not a record of NULLs.
func (p *planner) wholeRow(r *relation) *expr.Expr {
	if r.scalar {
		return r.columns[0].expr()
	}
	if r.whole == nil {
		columns := visible(r.columns)
		r.whole = expr.Row(columnNames(columns), exprsOf(columns))
		if r.nullable != nil {
			r.whole = expr.Column(p.add(r.nullable, r.whole), r.whole.Type, r.name)
		}
	}
	return r.whole
}

// scope is the names that an expression can use. A name that it lacks is sought in its parent.
type scope struct {
	p         *planner
	parent    *scope
	relations []*relation
	// bare is the columns that need no qualifier.
	bare []Column
	// tables are those of a WITH.
	tables []*commonTable
	// calls is set where aggregates, window functions or set-returning ones may stand.
	calls *calls
	// subqueries, unless nil, makes those that are written alike the same, as GROUP BY needs.
	subqueries map[string]*expr.Expr
	// selected is the row that `:name` reads in ON DUPLICATE.
	selected *relation
}

func (p *planner) newScope(parent *scope, relations ...*relation) *scope {
	s := &scope{p: p, parent: parent, relations: relations}
	for _, r := range relations {
		s.bare = append(s.bare, r.columns...)
	}
	return s
}

// compile types an expression.
func (s *scope) compile(node syntax.Expr) *expr.Expr {
	e, err := expr.Compile(node, s)
	check(node, err)
	return s.p.use(e)
}

func (s *scope) condition(node syntax.Expr) *expr.Expr {
	e, err := expr.Condition(node, s)
	check(node, err)
	return s.p.use(e)
}

// conjuncts returns the conditions that AND joins in one, which may be nil.
func conjuncts(node syntax.Expr) []syntax.Expr {
	if and, ok := node.(*syntax.Binary); ok && and.Op == syntax.And {
		return append(conjuncts(and.Left), conjuncts(and.Right)...)
	}
	if node == nil {
		return nil
	}
	return []syntax.Expr{node}
}

func (s *scope) conditions(node syntax.Expr) (all []*expr.Expr) {
	for _, conjunct := range conjuncts(node) {
		all = append(all, s.condition(conjunct))
	}
	return all
}

// Bind implements expr.Scope.
func (s *scope) Bind(node syntax.Expr) (_ *expr.Expr, err error) {
	defer catch(&err)
	if e := s.p.bound[node]; e != nil {
		return e, nil
	}
	switch node := node.(type) {
	case *syntax.ColumnRef:
		return s.reference(node), nil
	case *syntax.SourceRef:
		return s.sourceColumn(node).expr().Written(syntax.Format(node), node.Pos()), nil
	case *syntax.Star:
		if node.Of != nil {
			return s.compile(node.Of), nil
		}
		if node.Table.Name != "" {
			return s.p.wholeRow(s.mustFind(node.Table)), nil
		}
	case *syntax.Param:
		if n := node.Number - 1; n < len(s.p.Values) {
			return expr.Const(s.p.Values[n], s.p.Params[n]), nil
		} else if n < len(s.p.Params) {
			return expr.Param(n, &s.p.Params[n]), nil
		}
	case *syntax.Subquery:
		return s.subquery(node, false), nil
	case *syntax.Binary:
		return s.rowComparison(node), nil
	case *syntax.Call:
		if s.calls != nil {
			return s.calls.bind(node, s), nil
		}
	}
	return nil, nil
}

// Functions implements expr.Library. The SQL of a configuration has none, as it must not depend on a session.
func (s *scope) Functions(name string) []expr.Function {
	if s.p.configured || s.p.Catalog == nil {
		return nil
	}
	return s.p.system().Functions(name)
}

func filterColumns(columns []Column, keep func(*Column) bool) (found []Column) {
	for i := range columns {
		if keep(&columns[i]) {
			found = append(found, columns[i])
		}
	}
	return found
}

func matching(columns []Column, name syntax.Ident) []Column {
	found := filterColumns(columns, func(c *Column) bool { return name.Matches(c.Name) })
	if len(found) > 1 && found[0].Name != found[1].Name {
		found = filterColumns(found, func(c *Column) bool { return c.Name == name.Name })
	}
	if len(found) == 0 {
		found = filterColumns(columns, func(c *Column) bool { return c.stored != nil && slices.ContainsFunc(c.stored.Formerly, name.Matches) })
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

// relation returns what a qualifier means, or nil.
//
// An inner scope hides an outer one, except that a write's target hides nothing. The
// rows around it, such as `excluded`, `event` and `new`, have no other name to go by.
func (s *scope) relation(qualifier syntax.Ident) *relation {
	var found []*relation
	for in := s; in != nil && (found == nil || found[0].target); in = in.parent {
		for _, r := range in.relations {
			if r.is(qualifier) {
				found = append(found, r)
			}
		}
	}
	if found == nil {
		return nil
	}
	if len(found) > 1 {
		fail(qualifier, ambiguousAlias, "table reference %q is ambiguous; give the table an alias", qualifier.Name)
	}
	return found[0]
}

func (s *scope) mustFind(qualifier syntax.Ident) *relation {
	r := s.relation(qualifier)
	if r == nil {
		fail(qualifier, sqlerr.UndefinedTable, "table %q is not in scope here", qualifier.Name)
	}
	return r
}

// sessionWords are calls without parentheses, unless a column has the name.
var sessionWords = []string{"current_user", "current_role", "session_user", "user", "current_schema", "current_catalog", "localtime", "current_time"}

// reference returns what a name means: a column, or else a whole row.
func (s *scope) reference(ref *syntax.ColumnRef) *expr.Expr {
	if _, found := s.find(ref); !found && ref.Table.Name == "" {
		if r := s.relation(ref.Name); r != nil {
			return s.p.wholeRow(r)
		}
		if name := strings.ToLower(ref.Name.Name); !ref.Name.Quoted && !s.p.configured && slices.Contains(sessionWords, name) {
			return s.compile(&syntax.Call{At: ref.At, Name: name})
		}
	}
	return s.column(ref).expr().Written(syntax.Format(ref), ref.Pos())
}

// candidates returns the lists of columns that a name is sought in, in turn.
func (s *scope) candidates(ref *syntax.ColumnRef) (lists [][]Column) {
	if ref.Table.Name != "" {
		return [][]Column{s.mustFind(ref.Table).columns}
	}
	for in := s; in != nil; in = in.parent {
		lists = append(lists, in.bare)
	}
	return lists
}

func (s *scope) find(ref *syntax.ColumnRef) (Column, bool) {
	for _, columns := range s.candidates(ref) {
		switch found := matching(columns, ref.Name); len(found) {
		case 0:
		case 1:
			return found[0], true
		default:
			fail(ref, sqlerr.AmbiguousColumn, "column reference %q is ambiguous; put its table's name before it", ref.Name.Name)
		}
	}
	return Column{}, false
}

func (s *scope) column(ref *syntax.ColumnRef) Column {
	c, found := s.find(ref)
	if !found {
		known := columnNames(slices.Concat(s.candidates(ref)...))
		fail(ref, sqlerr.UndefinedColumn, "column %q does not exist. %s", ref.Name.Name, suggest.Name(ref.Name.Name, known))
	}
	return c
}

func (s *scope) sourceColumn(ref *syntax.SourceRef) Column {
	column := &syntax.ColumnRef{At: ref.At, Name: ref.Name}
	for in := s; in != nil; in = in.parent {
		if in.selected != nil {
			return s.p.newScope(nil, in.selected).column(column)
		}
	}
	return s.column(column)
}
