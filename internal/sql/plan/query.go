package plan

import (
	"cmp"
	"fmt"
	"slices"
	"strconv"
	"strings"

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

func (p *planner) query(q syntax.Query, outer *scope, opts queryOptions) (Node, []Column) {
	if values, ok := q.(*syntax.Values); ok {
		return p.values(values, outer)
	}
	return p.selection(q.(*syntax.Select), outer, opts)
}

func (p *planner) values(v *syntax.Values, outer *scope) (Node, []Column) {
	in := p.newScope(outer)
	n := &Values{Rows: make([][]*expr.Expr, len(v.Rows))}
	var columns []Column
	for at := range v.Rows[0] {
		cells := make([]*expr.Expr, len(v.Rows))
		for i, row := range v.Rows {
			cells[i] = in.compile(row[at])
		}
		cells, err := expr.Unify(cells...)
		check(v.Rows[0][at], err)
		for i, cell := range cells {
			n.Rows[i] = append(n.Rows[i], cell)
		}
		n.Slots = append(n.Slots, p.newSlot())
		columns = append(columns, Column{Name: fmt.Sprintf("column%d", at+1), Type: commonType(cells), Slot: n.Slots[at]})
	}
	return n, columns
}

// commonType is that of unified expressions, without bounds that only some have.
func commonType(es []*expr.Expr) value.Type {
	t := es[0].Type
	for _, e := range es {
		switch {
		case e.Type == t:
		case t.Kind == value.Int:
			t.Size = max(t.Size, e.Type.Size)
		default:
			t = value.Type{Kind: t.Kind}
		}
	}
	return t
}

// item is an entry of a select list with any `*` spelt out.
type item struct {
	name string
	node syntax.Expr
	// column is set for an entry that a `*` stands for, which may have no name of its own to go by.
	column *Column
}

func (s *scope) items(list []syntax.SelectItem) (items []item) {
	for _, entry := range list {
		star, ok := entry.Expr.(*syntax.Star)
		if !ok {
			items = append(items, item{name: cmp.Or(entry.Alias.Name, defaultName(entry.Expr)), node: entry.Expr})
			continue
		}
		columns := s.bare
		if star.Table.Name != "" {
			in, r := s.relation(star.Table)
			if r == nil {
				fail(star, sqlerr.UndefinedTable, "table %q is not in scope here", star.Table.Name)
			}
			columns = r.columns
			if in != s {
				for _, c := range columns {
					if !c.hidden {
						items = append(items, item{name: c.Name, node: &syntax.ColumnRef{
							At:    star.At,
							Table: star.Table,
							Name:  ident(c.Name),
						}})
					}
				}
				continue
			}
		} else if len(s.relations) == 0 {
			fail(star, sqlerr.Syntax, "SELECT * needs a FROM clause")
		}
		for _, c := range columns {
			if !c.hidden {
				items = append(items, item{name: c.Name, node: &syntax.ColumnRef{At: star.At, Name: ident(c.Name)}, column: &c})
			}
		}
	}
	return items
}

func (s *scope) compileItem(it item) *expr.Expr {
	if it.column != nil {
		return s.p.use(s.read(it.node, *it.column).expr())
	}
	return s.compile(it.node)
}

// defaultName is the name that PostgreSQL gives a column with no alias.
func defaultName(e syntax.Expr) string {
	switch e := e.(type) {
	case *syntax.ColumnRef:
		return e.Name.Name
	case *syntax.SourceRef:
		return e.Name.Name
	case *syntax.Call:
		return e.Name
	case *syntax.Case:
		return "case"
	case *syntax.Cast:
		if name := defaultName(e.X); name != anonymous {
			return name
		}
		name, _, _ := strings.Cut(e.Type, "(")
		return name
	case *syntax.Subquery:
		if s, ok := e.Query.(*syntax.Select); ok && e.Kind == syntax.Scalar && len(s.Items) > 0 {
			return cmp.Or(s.Items[0].Alias.Name, defaultName(s.Items[0].Expr))
		}
		if e.Kind == syntax.Exists {
			return "exists"
		}
	}
	return anonymous
}

const anonymous = "?column?"

// typed gives an expression of unknown type the type text.
func typed(at positioned, e *expr.Expr) *expr.Expr {
	if e.Type.Kind != value.Null {
		return e
	}
	return assign(at, e, value.Type{Kind: value.Text}, "")
}

// project computes a select list.
func (p *planner) project(items []item, in *scope, opts queryOptions) (*Project, []Column) {
	n := new(Project)
	var columns []Column
	for i, it := range items {
		e := in.compileItem(it)
		if e.Type.Kind == value.Null && opts.into != nil {
			if t, ok := opts.into(i, it.name); ok {
				e = assign(it.node, e, t, it.name)
			}
		}
		e = typed(it.node, e)
		columns = append(columns, Column{Name: it.name, Type: e.Type, Slot: p.add(n, e)})
	}
	return n, columns
}

func (p *planner) selection(s *syntax.Select, outer *scope, opts queryOptions) (Node, []Column) {
	from := p.source(s.From, outer, false)
	in := from.scope(p, outer)
	rows := p.build(from, in.conjuncts(s.Where))
	items := in.items(s.Items)

	grouped := len(s.GroupBy) > 0 || hasAggregate(s.Having) || s.Having != nil && !opts.rowHaving ||
		slices.ContainsFunc(items, func(it item) bool { return hasAggregate(it.node) }) ||
		slices.ContainsFunc(s.OrderBy, func(o syntax.Order) bool { return hasAggregate(o.Expr) })
	if grouped {
		rows, in = p.group(rows, s.GroupBy, items, in)
		syntax.Walk(s.Having, func(node syntax.Expr) bool { // in HAVING, `:name` is an entry of the select list
			if ref, ok := node.(*syntax.SourceRef); ok {
				if i := slices.IndexFunc(items, func(it item) bool { return ref.Name.Matches(it.name) }); i >= 0 {
					p.bound[ref] = in.compileItem(items[i])
				}
			}
			call, ok := node.(*syntax.Call)
			return !ok || !expr.IsAggregate(call.Name)
		})
		rows = p.filter(rows, in.conjuncts(s.Having))
	}
	projection, columns := p.project(items, in, opts)
	projection.Input = rows
	var n Node = projection
	if !grouped && s.Having != nil {
		n = p.filter(n, p.newScope(in, &relation{columns: columns}).conjuncts(s.Having))
	}

	sort := &Sort{Keys: p.sortKeys(s, items, projection, in)}
	if s.Distinct {
		d := &Distinct{Input: n}
		for _, c := range columns {
			d.Keys = append(d.Keys, c.expr())
		}
		n = d
	}
	if len(sort.Keys) > 0 && !serveOrder(rows, sort.Keys, s.Limit != nil) {
		sort.Input = n
		sort.Slots = projection.Slots
		n = sort
	}
	if s.Limit != nil || s.Offset != nil {
		sort.Limit = &Limit{Input: n, Count: p.count(s.Limit, outer), Offset: p.count(s.Offset, outer)}
		n = sort.Limit
	}
	return n, columns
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
			case it.column != nil && items[found].column != nil && *it.column != *items[found].column,
				syntax.Format(it.node) != syntax.Format(items[found].node):
				fail(node, sqlerr.AmbiguousColumn, "%q is ambiguous: the select list has it twice", it.name)
			}
		}
		return found
	}
	return -1
}

func (p *planner) group(rows Node, keys []syntax.Expr, items []item, in *scope) (Node, *scope) {
	g := &grouping{node: &Aggregate{Input: rows}, rows: in, computed: map[string]int{}}
	for _, node := range keys {
		key := item{node: node}
		// In GROUP BY, an input column takes precedence over an alias in the select list.
		if ref, ok := node.(*syntax.ColumnRef); !ok || len(matching(in.bare, ref.Name)) == 0 {
			if i := itemOf(node, items); i >= 0 {
				key = items[i]
			}
		}
		i := g.addKey(typed(node, in.compileItem(key)), syntax.Format(key.node))
		if _, bare := key.node.(*syntax.ColumnRef); !bare {
			g.computed[in.identity(key.node)] = i
		}
	}
	groups := *in
	groups.grouping = g
	return g.node, &groups
}

func (p *planner) sortKeys(s *syntax.Select, items []item, projection *Project, in *scope) (keys []SortKey) {
	for _, o := range s.OrderBy {
		key := SortKey{Desc: o.Desc, NullsFirst: o.NullsFirst, text: syntax.Format(o.Expr)}
		i := itemOf(o.Expr, items)
		if i < 0 {
			id := in.identity(o.Expr)
			i = slices.IndexFunc(items, func(it item) bool { return it.column == nil && in.identity(it.node) == id })
		}
		if i >= 0 {
			key.Expr = projection.Exprs[i]
			if _, bare := key.Slot(); !bare {
				key.Expr = expr.Column(projection.Slots[i], key.Type, items[i].name)
			}
		} else {
			key.Expr = typed(o.Expr, in.compile(o.Expr))
			if s.Distinct && !projects(projection, key.Expr) {
				fail(o.Expr, sqlerr.InvalidReference, "for SELECT DISTINCT, ORDER BY expressions must appear in the select list")
			}
		}
		keys = append(keys, key)
	}
	return keys
}

// projects reports whether e is a bare column that the projection has too.
func projects(n *Project, e *expr.Expr) bool {
	want, bare := e.Slot()
	return bare && slices.ContainsFunc(n.Exprs, func(other *expr.Expr) bool {
		slot, bare := other.Slot()
		return bare && slot == want
	})
}
