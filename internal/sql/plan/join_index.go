package plan

import (
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/ingestd/ingestd/internal/catalog"
	"github.com/ingestd/ingestd/internal/sql/expr"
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
	Where  []Condition
	Values []*expr.Expr
}

// JoinSide is one table of a join index.
type JoinSide struct {
	*Scan
	// Matches yields the side's rows that meet ON with the other side's current row.
	Matches Node
}

// joinQuery is the SELECT of a join index, with its names bound.
type joinQuery struct {
	*planner
	from    *source
	sides   [2]*source
	scans   [2]*Scan
	where   []conjunct
	columns []catalog.Column
	values  []*expr.Expr
	key     []int
	// texts is the query in a canonical form, from which Join.Meaning is made.
	texts []string
}

func parseJoin(sql string) (*syntax.Select, [2]*syntax.Table) {
	statements, err := syntax.Parse(sql)
	check(syntax.At(0), err)
	if len(statements) == 1 {
		if s, ok := statements[0].(*syntax.Select); ok {
			if s.Distinct || s.GroupBy != nil || s.Having != nil || s.OrderBy != nil || s.Limit != nil || s.Offset != nil {
				fail(s, sqlerr.NotSupported,
					"a join index has a row for each joined pair, so DISTINCT, GROUP BY, HAVING, ORDER BY and LIMIT belong in the queries that read it")
			}
			if j, ok := s.From.(*syntax.Join); ok {
				left, _ := j.Left.(*syntax.Table)
				right, _ := j.Right.(*syntax.Table)
				if left != nil && right != nil {
					return s, [2]*syntax.Table{left, right}
				}
			}
		}
	}
	fail(syntax.At(0), sqlerr.NotSupported,
		"a join index is one SELECT that joins two tables; for a third, make another join index of this one and that table")
	return nil, [2]*syntax.Table{}
}

func bindJoin(c Context, sql string) *joinQuery {
	s, _ := parseJoin(sql)
	c.configured = true
	q := &joinQuery{planner: newPlanner(c)}
	q.from = q.source(s.From, nil, false)
	in := q.from.scope(q.planner, nil)
	q.where = in.conjuncts(s.Where)
	if !q.from.outer {
		q.from.on = append(q.from.on, q.where...)
		q.where = nil
	}
	q.texts = []string{fmt.Sprint(q.from.outer, len(q.from.on))}
	for _, c := range slices.Concat(q.from.on, q.where) {
		q.requireImmutable(c.node, q.use(c.Expr))
	}
	for _, it := range in.items(s.Items) {
		e := typed(it.node, in.compileItem(it))
		q.requireImmutable(it.node, e)
		switch {
		case it.name == anonymous:
			fail(it.node, sqlerr.Syntax, "this column needs a name; add AS and one")
		case slices.ContainsFunc(q.columns, func(c catalog.Column) bool { return strings.EqualFold(c.Name, it.name) }):
			fail(it.node, sqlerr.DuplicateColumn, "two columns are named %q; list the columns, and rename one with AS", it.name)
		}
		q.columns = append(q.columns, catalog.Column{Name: it.name, Type: e.Type})
		q.values = append(q.values, e)
	}
	q.sides = [2]*source{q.from.left, q.from.right}
	for i, side := range q.sides {
		q.scans[i] = side.node.(*Scan)
		for _, at := range q.scans[i].Table.Key {
			q.addKey([]string{"_left_", "_right_"}[i], side.columns[at])
		}
	}
	return q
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

// equated returns, for each side, the columns that ON sets equal to one of the other side's.
func (q *joinQuery) equated() (columns [2][]int) {
	for _, c := range q.from.on {
		for _, t := range c.predicates() {
			a, aBare := t.subject.Slot()
			_, bBare := t.values[0].Slot()
			for i, side := range q.sides {
				if t.isEquality() && aBare && bBare && side.supplies(t.subject) && q.sides[1-i].supplies(t.values[0]) {
					if at := a - q.scans[i].Frame.Base; !slices.Contains(columns[i], at) {
						columns[i] = append(columns[i], at)
					}
				}
			}
		}
	}
	return columns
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
		for i, columns := range q.equated() {
			if columns == nil {
				fail(syntax.At(0), sqlerr.NotSupported,
					"a join index needs ON to set a column of one table equal to a column of the other, both of one kind of type")
			}
			side := q.scans[i].Table
			t.Join.Sides[i] = side.Name
			indexJoin(side, columns)
			q.texts = append(q.texts, q.sides[i].relations[0].name)
			for _, at := range q.scans[i].Frame.Used {
				q.texts = append(q.texts, side.Columns[at].Identity()+" "+side.Fingerprint(at))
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
	j := &JoinIndex{Table: t, Outer: q.from.outer, Values: q.values}
	for i, side := range q.sides {
		// Only the join's own equalities choose the access, so that a change costs what it touches.
		crossing, rest := partition(q.from.on, func(c conjunct) bool { return side.supplies(c.Expr) && q.sides[1-i].supplies(c.Expr) })
		j.Sides[i] = JoinSide{q.scans[i], q.filter(q.build(side, crossing), rest)}
	}
	for _, c := range q.where {
		j.Where = append(j.Where, c.Condition)
	}
	j.Statement = q.finish()
	return j, nil
}
