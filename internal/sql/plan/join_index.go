package plan

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/ingestd/ingestd/internal/catalog"
	"github.com/ingestd/ingestd/internal/sql/algebra"
	"github.com/ingestd/ingestd/internal/sql/expr"
	"github.com/ingestd/ingestd/internal/sql/optimise"
	"github.com/ingestd/ingestd/internal/sql/syntax"
	"github.com/ingestd/ingestd/internal/sqlerr"
	"github.com/ingestd/ingestd/internal/suggest"
)

// JoinIndex is the plan that maintains a join index.
type JoinIndex struct {
	*Statement
	Table *catalog.Table
	Outer bool
	// Sides are the left table and the right.
	Sides [2]JoinSide
	// Where tests a joined row, and Values makes it a row of Table.
	Where  []*expr.Expr
	Values []*expr.Expr
}

// JoinSide is one table of a join index.
type JoinSide struct {
	Table *catalog.Table
	// Frame has all the columns that the join reads of it.
	Frame *algebra.Frame
	// Matches yields the side's rows that meet ON with the other side's current row.
	Matches algebra.Node
}

// joinQuery is the SELECT of a join index, with its names bound.
type joinQuery struct {
	*planner
	outer     bool
	sides     [2]joinSide
	on, where []*expr.Expr
	columns   []catalog.Column
	values    []*expr.Expr
	key       []int
	// texts is the query in a canonical form, from which Join.Meaning is made.
	texts []string
}

type joinSide struct {
	JoinSide
	*source
	get *algebra.Get
}

func parseJoin(sql string) (*syntax.Select, [2]*syntax.Table) {
	statements, err := syntax.Parse(sql)
	check(syntax.At(0), err)
	if len(statements) == 1 {
		if s, ok := statements[0].(*syntax.Select); ok {
			if s.With != nil || s.Distinct || s.DistinctOn != nil || s.GroupBy != nil || s.GroupingSets != nil || s.Having != nil || s.OrderBy != nil || s.Limit != nil || s.Offset != nil {
				fail(s, sqlerr.NotSupported,
					"a join index has a row for each joined pair, so DISTINCT, GROUP BY, HAVING, ORDER BY and LIMIT belong in the queries that read it")
			}
			if j, ok := s.From.(*syntax.Join); ok {
				left, _ := j.Left.(*syntax.Table)
				right, _ := j.Right.(*syntax.Table)
				if left != nil && right != nil && j.Kind <= syntax.LeftJoin && !j.Natural {
					return s, [2]*syntax.Table{left, right}
				}
			}
		}
	}
	fail(syntax.At(0), sqlerr.NotSupported,
		"a join index is one SELECT that joins two tables, with JOIN or LEFT JOIN; for a third, make another join index of this one and that table")
	return nil, [2]*syntax.Table{}
}

func bindJoin(c Context, sql string) *joinQuery {
	s, tables := parseJoin(sql)
	c.configured = true
	q := &joinQuery{planner: newPlanner(c)}
	for i, written := range tables {
		t := q.storedTable(written.Name)
		get, r := q.getTable(t, cmp.Or(written.Alias.Name, written.Name.Name))
		rename(written, r.columns, written.Columns)
		q.sides[i] = joinSide{JoinSide{Table: t, Frame: &algebra.Frame{Base: get.Base, Columns: t.Columns}}, leaf(get, r), get}
		q.atEnd = append(q.atEnd, func() { q.sides[i].Frame.Use(q.isUsed) })
	}
	in := q.bindConditions(s)
	for _, it := range in.items(s.Items) {
		e := typed(it.node, it.Expr)
		q.requireImmutable(it.node.(syntax.Expr), e)
		switch {
		case !e.Type.Storable():
			fail(it.node, sqlerr.NotSupported, "a column cannot have type %s; cast it, or use to_json", e.Type)
		case it.name == anonymous:
			fail(it.node, sqlerr.Syntax, "this column needs a name; add AS and one")
		case slices.ContainsFunc(q.columns, func(c catalog.Column) bool { return strings.EqualFold(c.Name, it.name) }):
			fail(it.node, sqlerr.DuplicateColumn, "two columns are named %q; list the columns, and rename one with AS", it.name)
		}
		q.columns = append(q.columns, catalog.Column{Name: it.name, Type: e.Type})
		q.values = append(q.values, e)
	}
	for i, side := range q.sides {
		for _, at := range side.Table.Key {
			q.addKey([]string{"_left_", "_right_"}[i], side.relations[0].columns[at])
		}
	}
	return q
}

// bindConditions binds ON, USING and WHERE, and returns the scope of the joined row.
func (q *joinQuery) bindConditions(s *syntax.Select) *scope {
	j := s.From.(*syntax.Join)
	left, right := q.sides[0].source, q.sides[1].source
	q.outer = j.Kind == syntax.LeftJoin
	both := beside(j, left, right)
	on, where := conjuncts(j.On), conjuncts(s.Where)
	for _, name := range j.Using {
		equal, _, _ := q.usingCondition(name, left, right)
		on = append(on, equal)
	}
	q.using(both, new(algebra.Join), j.Kind, j.Using, left, right)
	if !q.outer {
		on, where = append(on, where...), nil
	}
	in := both.scope(q.planner, nil)
	q.texts = []string{fmt.Sprint(q.outer, len(on))}
	bind := func(nodes []syntax.Expr) (conditions []*expr.Expr) {
		for i, node := range nodes {
			conditions = append(conditions, in.condition(node))
			q.requireImmutable(node, conditions[i])
		}
		return conditions
	}
	q.on = bind(on)
	q.where = bind(where)
	return in
}

// requireImmutable rejects an expression whose value could change while its two rows do not, and
// adds it to texts.
func (q *joinQuery) requireImmutable(node syntax.Expr, e *expr.Expr) {
	if e.Volatile() || len(q.statement.Subqueries) > 0 {
		fail(node, sqlerr.NotSupported, "a join index depends on its two rows alone, so it cannot use a subquery, the time or chance")
	}
	q.texts = append(q.texts, syntax.Format(node))
}

// addKey makes a side's key column part of the key. It is added, hidden, unless the query selects it.
func (q *joinQuery) addKey(prefix string, c Column) {
	at := slices.IndexFunc(q.values, func(e *expr.Expr) bool {
		slot, bare := e.Slot()
		return bare && slot == c.Slot && e.Type == c.Type
	})
	if at < 0 {
		at = len(q.columns)
		q.columns = append(q.columns, catalog.Column{Name: prefix + c.Name, Type: c.Type, Hidden: true})
		q.values = append(q.values, q.use(c.expr()))
	}
	q.key = append(q.key, at)
}

// equated returns the positions of the pairs of columns, one of each side, that ON sets equal.
func (q *joinQuery) equated() (pairs [][2]int) {
	left, right := q.sides[0].Frame.Base, q.sides[1].Frame.Base
	for _, c := range q.on {
		if a, b, ok := optimise.Equated(c); ok && a.Op == expr.OpColumn && b.Op == expr.OpColumn {
			if slots := c.Slots(); slots[0] < right && slots[len(slots)-1] >= right {
				pairs = append(pairs, [2]int{slots[0] - left, slots[1] - right})
			}
		}
	}
	return pairs
}

// defineJoins adds each join index to the catalog, after any that it reads.
func defineJoins(c *catalog.Catalog, joins []*catalog.Table) error {
	var diagnostics []error
	for len(joins) > 0 {
		waits := func(t *catalog.Table) (waits bool) {
			_ = attempt(catalog.Place{}, "", "", func() { // defineJoin reports any error later
				_, sides := parseJoin(t.Join.SQL)
				waits = slices.ContainsFunc(joins, func(other *catalog.Table) bool {
					return sides[0].Name.Matches(other.Name) || sides[1].Name.Matches(other.Name)
				})
			})
			return waits
		}
		// In a cycle every join waits. The first is then defined anyway, and reports that its table
		// does not exist.
		next := max(0, slices.IndexFunc(joins, func(t *catalog.Table) bool { return !waits(t) }))
		err := defineJoin(c, joins[next])
		if !c.Await(err) {
			diagnostics = append(diagnostics, err)
		}
		joins = slices.Delete(joins, next, next+1)
	}
	return errors.Join(diagnostics...)
}

func defineJoin(c *catalog.Catalog, t *catalog.Table) error {
	place := catalog.Place{Block: "join_index", Name: t.Name}
	err := attempt(place.Of("sql", ""), "join index", t.Join.SQL, func() {
		q := bindJoin(Context{Catalog: c}, t.Join.SQL)
		t.Columns = q.columns
		t.Key = q.key
		q.finish()
		if c.Shards > 0 {
			q.requireLocal()
		}
		pairs := q.equated()
		if pairs == nil {
			fail(syntax.At(0), sqlerr.NotSupported,
				"a join index needs ON to set a column of one table equal to a column of the other, both of one kind of type")
		}
		for i, side := range q.sides {
			var columns []int
			for _, pair := range pairs {
				if !slices.Contains(columns, pair[i]) {
					columns = append(columns, pair[i])
				}
			}
			t.Join.Sides[i] = side.Table.Name
			indexJoin(side.Table, columns)
			q.texts = append(q.texts, side.relations[0].name)
			for _, at := range side.Frame.Used {
				q.texts = append(q.texts, side.Table.Columns[at].Identity()+" "+side.Table.Fingerprint(at))
			}
		}
		t.Join.Fingerprint = fmt.Sprintf("%q as %q", q.texts, catalog.Names(t.Columns))
	})
	if err != nil {
		return err
	}
	names := catalog.Names(t.Visible())
	for _, index := range t.Indexes {
		for _, name := range index.ColumnNames {
			at := find(syntax.Ident{Name: name}, names)
			if at < 0 {
				return &catalog.Diagnostic{
					Place:   place.Of("index", index.Name),
					Summary: "Unknown column",
					Detail:  fmt.Sprintf("Join index %q has no column %q. %s", t.Name, name, suggest.Name(name, names)),
				}
			}
			index.Columns = append(index.Columns, at)
		}
	}
	c.Tables = append(c.Tables, t)
	return nil
}

// indexJoin gives a table an index on its join columns, unless the primary key serves or a
// non-unique index has exactly those columns. A wider or unique index would serve too, but if it
// were added or dropped, the join would scan the table for each change until a backfill finished.
func indexJoin(t *catalog.Table, columns []int) {
	leading := 0
	for leading < len(t.Key) && slices.Contains(columns, t.Key[leading]) {
		leading++
	}
	exact := func(x *catalog.Index) bool { return !x.Unique && !x.Hashed && slices.Equal(x.Columns, columns) }
	if leading < min(len(columns), len(t.Key)) && !slices.ContainsFunc(t.Indexes, exact) {
		t.Indexes = append(t.Indexes, &catalog.Index{Name: "_join_" + strings.Join(t.Names(columns), "_"), Columns: columns})
	}
}

// JoinOf plans the maintenance of a join index.
func JoinOf(c Context, t *catalog.Table) (_ *JoinIndex, err error) {
	defer catch(&err)
	q := bindJoin(c, t.Join.SQL)
	j := &JoinIndex{Table: t, Outer: q.outer, Where: q.where, Values: q.values}
	q.atEnd = append(q.atEnd, func() {
		for i, side := range q.sides {
			j.Sides[i] = side.JoinSide
			j.Sides[i].Matches = q.matches(side, q.sides[1-i])
		}
	})
	j.Statement = q.finish()
	return j, nil
}

// matches plans the search of one side for a row of the other. Only the join's own equalities
// choose the access, so that a change costs what it touches.
func (q *joinQuery) matches(side, other joinSide) algebra.Node {
	own, supplied := q.usedOf(side.relations[0].columns), q.usedOf(other.relations[0].columns)
	var crossing, rest []*expr.Expr
	for _, c := range q.on {
		if own.Feeds(c) && supplied.Feeds(c) {
			crossing = append(crossing, c)
		} else {
			rest = append(rest, c)
		}
	}
	found := q.optimiser.Lookup(side.get, crossing, own, supplied, nil, false)
	if rest == nil {
		return found
	}
	return &algebra.Filter{Estimate: *found.Estimated(), Input: found, Conditions: rest}
}
