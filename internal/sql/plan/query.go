package plan

import (
	"fmt"
	"slices"
	"strconv"

	"github.com/ingestd/ingestd/internal/sql/algebra"
	"github.com/ingestd/ingestd/internal/sql/expr"
	"github.com/ingestd/ingestd/internal/sql/syntax"
	"github.com/ingestd/ingestd/internal/sqlerr"
	"github.com/ingestd/ingestd/internal/value"
)

type queryOptions struct {
	// into gives a column that is a bare string literal or NULL the type of the
	// column that it will be stored in, as INSERT … SELECT does.
	into func(position int, name string) (value.Type, bool)
	// rowHaving lets HAVING filter single rows, as it does before ON DUPLICATE.
	rowHaving bool
}

// A query is a tree, and the columns that are still to be computed from its rows. They are
// left to whoever uses the query, which may know their types better, or need none of them.
type query struct {
	root  algebra.Node
	items []item
}

func queryOf(root algebra.Node, at positioned, columns []Column) query {
	q := query{root: root}
	for _, c := range columns {
		q.items = append(q.items, item{Expr: c.expr(), name: c.Name, node: at})
	}
	return q
}

func (p *planner) query(q syntax.Query, outer *scope, opts queryOptions) query {
	outer = p.with(q.Head().With, outer)
	switch q := q.(type) {
	case *syntax.Values:
		return p.values(q, outer)
	case *syntax.SetOperation:
		return p.setOperation(q, p.query(q.Left, outer, queryOptions{}), p.query(q.Right, outer, queryOptions{}))
	}
	return p.selection(q.(*syntax.Select), outer, opts)
}

// columns computes a query's columns into slots of its tree.
func (p *planner) columns(q query, opts queryOptions) (*algebra.Project, []Column) {
	n := &algebra.Project{Input: q.root}
	filled := algebra.PropertiesOf(q.root).Filled
	columns := make([]Column, len(q.items))
	for i, it := range q.items {
		e := it.Expr
		if e.Type.Kind == value.Null && opts.into != nil {
			if t, ok := opts.into(i, it.name); ok {
				e = assign(it.node, e, t, it.name)
			}
		}
		e = typed(it.node, e)
		// A column from outside is copied, since an outer join may have to make it NULL. So is one that comes twice, since a grouping set may.
		slot, bare := e.Slot()
		if !bare || !filled.Has(slot) {
			slot = p.add(n, e)
		}
		filled = filled.Without(algebra.SlotsOf(slot))
		columns[i] = Column{Name: it.name, Type: e.Type, Slot: slot}
	}
	return n, columns
}

// table binds a query whose columns are needed in slots.
func (p *planner) table(q syntax.Query, outer *scope, opts queryOptions) (algebra.Node, []Column) {
	bound := p.query(q, outer, opts)
	if bound.items == nil {
		fail(q, sqlerr.Syntax, "the query selects no column")
	}
	return p.columns(bound, opts)
}

// typed gives an expression of unknown type the type text.
func typed(at positioned, e *expr.Expr) *expr.Expr {
	e, err := expr.Typed(e)
	check(at, err)
	return e
}

func (p *planner) values(v *syntax.Values, outer *scope) query {
	in := p.newScope(outer)
	n := &algebra.Values{List: make([][]*expr.Expr, len(v.Rows))}
	var columns []Column
	for at := range v.Rows[0] {
		cells := make([]*expr.Expr, len(v.Rows))
		for i, row := range v.Rows {
			cells[i] = in.compile(row[at])
		}
		cells, err := expr.Unify(cells...)
		check(v.Rows[0][at], err)
		for i, cell := range cells {
			n.List[i] = append(n.List[i], cell)
		}
		n.Slots = append(n.Slots, p.newSlot())
		columns = append(columns, Column{Name: fmt.Sprintf("column%d", at+1), Type: cells[0].Type, Slot: n.Slots[at]})
	}
	return queryOf(n, v, columns)
}

func filter(n algebra.Node, conditions []*expr.Expr) algebra.Node {
	if len(conditions) == 0 {
		return n
	}
	return &algebra.Filter{Input: n, Conditions: conditions}
}

// A selection is a SELECT that is being bound.
type selection struct {
	*planner
	*syntax.Select
	query
	// rows is the scope of FROM, and results the same with aggregates and the like.
	rows, results *scope
	having        []*expr.Expr
	order         []expr.SortKey
	distinctOn    []*expr.Expr
}

// selection binds all of a SELECT's expressions over the rows of FROM. It then adds the steps in their order, and moves the expressions up past each.
func (p *planner) selection(written *syntax.Select, outer *scope, opts queryOptions) query {
	from := p.source(written.From, outer)
	s := &selection{planner: p, Select: written, rows: from.scope(p, outer)}
	s.root = filter(from.node, s.rows.conditions(s.Where))
	s.rows.subqueries = map[string]*expr.Expr{}
	s.results = new(*s.rows)
	s.results.calls = &calls{rows: s.rows, windows: s.Windows}
	s.items = s.results.items(s.Items)
	s.bindOrder()

	found := s.results.calls
	filtersRows := opts.rowHaving && s.GroupBy == nil && !hasAggregate(s.Having) && found.aggregates == nil
	if s.GroupBy != nil || s.GroupingSets != nil || s.Having != nil && !filtersRows || found.aggregates != nil || found.groupings != nil {
		s.bindHaving()
		s.group()
	}
	s.root = found.addWindows(s.root)
	s.root = found.addSets(s.root)
	if s.Having != nil && filtersRows {
		s.root = filter(s.root, p.newScope(s.rows, &relation{columns: s.computeItems()}).conditions(s.Having))
	}
	s.sortAndLimit(outer)
	return s.query
}

// computeItems puts the select list into slots.
func (s *selection) computeItems() []Column {
	var columns []Column
	written := slices.Clone(s.items)
	s.root, columns = s.columns(s.query, queryOptions{})
	for i, c := range columns {
		if s.items[i].Op != expr.OpColumn || s.items[i].Slots()[0] != c.Slot {
			s.items[i].Expr = typed(s.items[i].node, s.items[i].Expr).In(c.Slot)
		}
	}
	for i, key := range s.order {
		if at := slices.IndexFunc(written, func(it item) bool { return expr.Equal(it.Expr, key.Expr) }); at >= 0 {
			s.order[i].Expr = s.items[at].Expr
		}
	}
	return columns
}

// key binds an entry of ORDER BY or DISTINCT ON, which can name one of the select list.
func (s *selection) key(node syntax.Expr) *expr.Expr {
	if i := itemOf(node, s.items); i >= 0 {
		s.items[i].Expr = typed(node, s.items[i].Expr)
		return s.items[i].Expr
	}
	return typed(node, s.results.compile(node))
}

func (s *selection) bindOrder() {
	for _, o := range s.OrderBy {
		key := expr.SortKey{Expr: s.key(o.Expr), Desc: o.Desc, NullsFirst: o.NullsFirst}
		if s.Distinct && !slices.ContainsFunc(s.items, func(it item) bool { return expr.Equal(it.Expr, key.Expr) }) {
			fail(o.Expr, sqlerr.InvalidReference, "for SELECT DISTINCT, ORDER BY expressions must appear in the select list")
		}
		s.order = append(s.order, key)
	}
	for _, node := range s.DistinctOn {
		s.distinctOn = append(s.distinctOn, s.key(node))
	}
	// The rows of each group must come together.
	isDistinct := func(key expr.SortKey) bool {
		return slices.ContainsFunc(s.distinctOn, func(e *expr.Expr) bool { return expr.Equal(e, key.Expr) })
	}
	leading := len(s.order)
	if i := slices.IndexFunc(s.order, func(key expr.SortKey) bool { return !isDistinct(key) }); i >= 0 {
		leading = i
	}
	for i, e := range s.distinctOn {
		switch {
		case slices.ContainsFunc(s.order[:leading], func(key expr.SortKey) bool { return expr.Equal(e, key.Expr) }):
		case leading < len(s.order):
			fail(s.DistinctOn[i], sqlerr.InvalidReference, "the expressions of DISTINCT ON must be the first of ORDER BY")
		default:
			s.order = append(s.order, expr.SortKey{Expr: e})
			leading++
		}
	}
}

func (s *selection) bindHaving() {
	in := *s.results
	in.subqueries = nil
	in.calls = s.results.calls.onlyAggregates()
	syntax.Walk(s.Having, func(node syntax.Expr) bool { // in HAVING, `:name` is an entry of the select list
		if ref, ok := node.(*syntax.SourceRef); ok {
			if i := slices.IndexFunc(s.items, func(it item) bool { return ref.Name.Matches(it.name) }); i >= 0 {
				s.bound[ref] = s.items[i].Expr
			}
		}
		call, ok := node.(*syntax.Call)
		return !ok || !expr.IsAggregate(call.Name)
	})
	s.having = in.conditions(s.Having)
}

// sortAndLimit adds the last steps. The select list is computed after them if it can be, and so only for the rows that are left.
func (s *selection) sortAndLimit(outer *scope) {
	costly := func(key expr.SortKey) bool { return key.Random() || key.HasSubquery() }
	if s.Distinct || slices.ContainsFunc(s.order, costly) {
		s.computeItems()
	}
	if s.Distinct {
		s.root = &algebra.Distinct{Input: s.root, Keys: itemExprs(s.items)}
	}
	if s.order != nil {
		s.root = &algebra.Sort{Input: s.root, Keys: s.order}
	}
	if s.distinctOn != nil {
		s.root = &algebra.Distinct{Input: s.root, Keys: s.distinctOn}
	}
	if s.Limit != nil || s.Offset != nil {
		s.root = &algebra.Limit{Input: s.root, Bounds: algebra.Bounds{Count: s.count(s.Limit, outer), Offset: s.count(s.Offset, outer)}}
	}
}

func (p *planner) count(node syntax.Expr, outer *scope) *expr.Expr {
	if node == nil {
		return nil
	}
	return assign(node, p.newScope(outer).compile(node), value.Bigint, "LIMIT")
}

// itemOf returns the position in the select list that a key of GROUP BY or
// ORDER BY names by its number or its bare name, or -1.
func itemOf(node syntax.Expr, items []item) int {
	switch node := node.(type) {
	case *syntax.Literal:
		n, err := strconv.Atoi(node.Text)
		if node.Kind != syntax.Number || err != nil {
			fail(node, sqlerr.Syntax, "a constant here must be the number of a column in the select list")
		}
		if n < 1 || n > len(items) {
			fail(node, sqlerr.InvalidReference, "position %d is not in the select list", n)
		}
		return n - 1
	case *syntax.ColumnRef:
		found := -1
		for i, it := range items {
			switch {
			case node.Table.Name != "" || !node.Name.Matches(it.name):
			case found < 0:
				found = i
			case !expr.Equal(it.Expr, items[found].Expr):
				fail(node, sqlerr.AmbiguousColumn, "%q is ambiguous: the select list has it twice", it.name)
			}
		}
		return found
	}
	return -1
}
