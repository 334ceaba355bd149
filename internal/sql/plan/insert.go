package plan

import (
	"slices"
	"strings"

	"github.com/ingestd/ingestd/internal/catalog"
	"github.com/ingestd/ingestd/internal/change"
	"github.com/ingestd/ingestd/internal/sql/algebra"
	"github.com/ingestd/ingestd/internal/sql/expr"
	"github.com/ingestd/ingestd/internal/sql/syntax"
	"github.com/ingestd/ingestd/internal/sqlerr"
	"github.com/ingestd/ingestd/internal/suggest"
	"github.com/ingestd/ingestd/internal/value"
)

// proposal describes the rows that an INSERT, UPSERT or REPLACE proposes for insertion.
type proposal struct {
	// excluded has all of the table's columns, with defaults in those not given.
	excluded *relation
	given    []int
	// selected has the columns of the statement's query, under its own names.
	selected *relation
}

func (w *writer) insert(s *syntax.Insert) {
	row := w.propose(s)
	w.Timing = AtOnce // only now, as the source is read before anything is written
	switch {
	case s.Mode == syntax.ModeUpsert || s.Mode == syntax.ModeDataset:
		w.upsert(row, s.Mode == syntax.ModeDataset)
	case s.Mode == syntax.ModeReplace:
		w.matchAnyKey(row)
		w.addClause(&Clause{Matched: true, Op: change.Delete}, nil, nil)
		w.Replace = true
	case s.OnConflict != nil:
		w.onConflict(row, s.OnConflict)
	case s.OnDuplicate != nil:
		w.onDuplicate(row, s.OnDuplicate)
	default:
		w.Probes = []*algebra.Scan{w.lookup(row, nil)}
		w.Strategy = InsertOptimised
	}
	c := w.addClause(&Clause{Op: change.Insert}, nil, nil)
	for at, column := range row.excluded.columns {
		c.Values[at] = column.expr()
	}
}

// propose plans the statement's source.
func (w *writer) propose(s *syntax.Insert) proposal {
	var row proposal
	var columns []Column
	switch source := s.Source.(type) {
	case nil:
		w.Source = &algebra.Single{}
	case *syntax.Values:
		row.given, columns = w.proposeValues(s, source)
	default:
		row.given, columns = w.proposeQuery(s)
	}
	row.selected = &relation{columns: columns}
	row.excluded = &relation{name: "excluded"}
	rest := &algebra.Project{Input: w.Source}
	for at, c := range w.Table.Columns {
		e := w.defaultOf(at)
		if i := slices.Index(row.given, at); i >= 0 {
			if _, listed := s.Source.(*syntax.Values); !listed || !c.Computed() { // in a list it can only be DEFAULT
				e = w.store(s.Source, columns[i].expr(), at)
			}
		}
		slot, bare := e.Slot()
		if !bare {
			slot = w.add(rest, e)
		}
		w.used[slot] = true
		row.excluded.columns = append(row.excluded.columns, w.columnOf(c, slot))
	}
	for at, c := range w.Table.Columns {
		if c.Generator() != nil {
			row.excluded.columns[at].Slot = w.add(rest, proposed(c.Generator(), row.excluded.columns))
			w.used[row.excluded.columns[at].Slot] = true
		}
	}
	if len(rest.Exprs) > 0 {
		w.Source = rest
	}
	w.carried = slices.Concat(row.excluded.columns, columns)
	return row
}

// proposed computes a generated column of a proposed row. A failure yields Absent, not an error,
// since on a conflict the row that is stored may have other inputs.
func proposed(generator *expr.Expr, columns []Column) *expr.Expr {
	var slots []int
	for _, c := range columns {
		slots = append(slots, c.Slot)
	}
	return expr.Func(generator.Type, slots, func(env *expr.Env) (value.Value, error) {
		row := expr.Env{Row: make([]value.Value, len(slots))}
		for _, at := range generator.Slots() {
			row.Row[at] = env.Row[slots[at]]
		}
		if v, err := generator.Eval(&row); err == nil {
			return v, nil
		}
		return value.Missing(value.Absent), nil
	})
}

// proposeValues casts each value straight to its column's type, so that rows need not agree with each other.
func (w *writer) proposeValues(s *syntax.Insert, list *syntax.Values) (given []int, columns []Column) {
	given = w.positions(list, s.Columns, len(list.Rows[0]))
	n := new(algebra.Values)
	in := w.newScope(w.with(list.With, w.outer))
	for _, at := range given {
		c := w.Table.Columns[at]
		columns = append(columns, Column{Name: c.Name, Type: c.Type, Slot: w.newSlot()})
		n.Slots = append(n.Slots, columns[len(columns)-1].Slot)
	}
	for _, row := range list.Rows {
		exprs := make([]*expr.Expr, len(row))
		for i, node := range row {
			exprs[i] = w.value(node, given[i], in)
		}
		n.List = append(n.List, exprs)
	}
	w.Source = n
	return given, columns
}

// proposeQuery plans the source query. given has the target column of each of its columns, or -1
// for none.
func (w *writer) proposeQuery(s *syntax.Insert) (given []int, columns []Column) {
	names := catalog.Names(w.Table.Visible())
	inOrder := w.Table.WritableColumns()
	byName := func(name string) int { return find(syntax.Ident{Name: name}, names) }
	mayName := s.Columns == nil && (s.OnDuplicate != nil || s.Mode == syntax.ModeDataset)
	w.Source, columns = w.table(s.Source, w.outer, queryOptions{
		rowHaving: s.OnDuplicate != nil,
		into: func(at int, name string) (value.Type, bool) {
			switch {
			case mayName && (byName(name) >= 0 || s.OnDuplicate != nil):
				at = byName(name)
			case at < len(s.Columns):
				at = w.column(s.Columns[at])
			case at < len(inOrder):
				at = inOrder[at]
			}
			if at < 0 || at >= len(w.Table.Columns) {
				return value.Type{}, false
			}
			return w.Table.Columns[at].Type, true
		},
	})
	if !mayName || s.OnDuplicate == nil && slices.ContainsFunc(columns, func(c Column) bool { return byName(c.Name) < 0 }) {
		for i, c := range columns {
			if at := byName(c.Name); mayName && at >= 0 && slices.Index(inOrder, at) != i {
				fail(s.Source, sqlerr.UndefinedColumn,
					"the query's columns cannot go to table %q by name, as not all are its own, nor by position, as %q is out of its place; name each with AS",
					w.Table.Name, c.Name)
			}
		}
		return w.positions(s.Source, s.Columns, len(columns)), columns
	}
	for _, c := range columns {
		at := byName(c.Name)
		if at >= 0 && slices.Contains(given, at) {
			fail(s.Source, sqlerr.DuplicateColumn, "column %q is given more than once", c.Name)
		}
		given = append(given, at)
	}
	return given, columns
}

// lookup finds the row that has the proposed row's values in the primary key or a unique index.
func (w *writer) lookup(row proposal, index *catalog.Index) *algebra.Scan {
	scan := &algebra.Scan{Table: w.Table, Frame: new(algebra.Frame), RowSlot: w.Found, Access: algebra.Access{Index: index, Point: true}}
	scan.Estimate = algebra.Estimate{Rows: 1, AtMostOne: true}
	w.statement.Tables = append(w.statement.Tables, w.Table)
	if w.proposed == nil {
		w.proposed = map[*algebra.Scan][]*expr.Expr{}
	}
	columns := w.Table.Key
	if index != nil {
		columns = index.Columns
		if index.Backfilling {
			failBackfilling(w.at, catalog.Backfill{Table: w.Table, Index: index})
		}
	}
	for _, at := range columns {
		c := row.excluded.columns[at]
		scan.Equal = append(scan.Equal, algebra.KeyValue{Expr: orDefault(c, w.defaultOf(at))})
		w.proposed[scan] = append(w.proposed[scan], c.expr())
		equal, err := expr.Binary(syntax.Eq, c.expr(), c.expr().Written("excluded."+c.Name, 0))
		check(w.at, err)
		scan.Conditions = append(scan.Conditions, equal)
	}
	return scan
}

// orDefault reads a proposed value as an insert would store it.
func orDefault(c Column, fallback *expr.Expr) *expr.Expr {
	given := c.expr()
	return expr.Func(c.Type, given.Slots(), func(env *expr.Env) (value.Value, error) {
		if env.Row[c.Slot].Kind() == value.Absent {
			return fallback.Eval(env)
		}
		return given.EvalStrict(env)
	})
}

func (w *writer) matchKey(row proposal, index *catalog.Index) {
	scan := w.lookup(row, index)
	w.Matches = append(w.Matches, scan)
	w.Probes = append(w.Probes, scan)
}

func (w *writer) matchAnyKey(row proposal) {
	w.matchKey(row, nil)
	for _, index := range w.Table.Indexes {
		if index.Unique {
			w.matchKey(row, index)
		}
	}
}

func (w *writer) upsert(row proposal, whole bool) {
	if w.Table.Keyless() {
		fail(w.at, sqlerr.InvalidReference,
			"UPSERT needs a primary key, and table %q has none; use ON CONFLICT, ON DUPLICATE or MERGE", w.Table.Name)
	}
	w.matchKey(row, nil)
	c := w.addClause(&Clause{Matched: true, Op: change.Update, Whole: whole, sameKey: true}, nil, nil)
	for at, column := range row.excluded.columns {
		if whole || slices.Contains(row.given, at) {
			c.Values[at] = column.expr()
		}
	}
	w.whole = !slices.Contains(c.Values, nil)
	w.keepsKey = !whole
	if w.keepsKey {
		for _, at := range w.Table.Key {
			c.Values[at] = nil
		}
	}
}

func (w *writer) onConflict(row proposal, c *syntax.OnConflict) {
	if c.Target == nil && c.Constraint.Name == "" {
		w.matchAnyKey(row)
	} else {
		w.matchKey(row, w.arbiter(c))
	}
	if c.Set == nil {
		w.addClause(&Clause{Matched: true}, nil, nil)
		w.Strategy = InsertOptimised
		return
	}
	excluded := w.newScope(w.outer, row.excluded)
	excluded.bare = nil
	w.addUpdate(c.Where, c.Set, w.newScope(excluded, w.row))
	w.OnRepeat = ConflictError
}

// arbiter returns the unique index that ON CONFLICT names, or nil for the primary key.
func (w *writer) arbiter(c *syntax.OnConflict) *catalog.Index {
	t := w.Table
	name := c.Constraint
	if len(c.Target) == 1 && find(c.Target[0], catalog.Names(t.Columns)) < 0 {
		name = c.Target[0]
	}
	var columns []int
	if name.Name == "" {
		for _, id := range c.Target {
			columns = append(columns, w.column(id))
		}
	}
	fits := func(indexName string, key []int) bool {
		if name.Name != "" {
			return name.Matches(indexName)
		}
		return slices.Equal(slices.Compact(slices.Sorted(slices.Values(columns))), slices.Sorted(slices.Values(key)))
	}
	if fits(t.Name+"_pkey", t.Key) {
		return nil
	}
	known := catalog.Names(t.Columns)
	for _, index := range t.Indexes {
		if fits(index.Name, index.Columns) {
			if index.Unique {
				return index
			}
			name.Name = ""
			columns = index.Columns
		}
		known = append(known, index.Name)
	}
	switch {
	case name.Name == "":
		fail(c, sqlerr.InvalidReference, "ON CONFLICT needs the primary key or a unique index, and table %q has none on (%s)",
			t.Name, strings.Join(t.Names(columns), ", "))
	case c.Target == nil:
		fail(name, sqlerr.UndefinedObject, "table %q has no unique index %q", t.Name, name.Name)
	}
	fail(name, sqlerr.UndefinedColumn, "table %q has no column or index %q. %s", t.Name, name.Name, suggest.Name(name.Name, known))
	return nil
}

func (w *writer) onDuplicate(row proposal, d *syntax.OnDuplicate) {
	selected := w.newScope(w.outer, row.selected)
	selected.selected = row.selected
	w.Timing = InsertsFirst
	w.match(leaf(nil, row.selected), func(target *source) (on []*expr.Expr) {
		for _, c := range d.Criteria {
			column := w.boundRef(c.Column, "", target.columns[w.column(c.Column)])
			on = append(on, selected.condition(&syntax.Binary{At: c.Column.At, Op: syntax.Eq, Left: column, Right: c.Value}))
		}
		return on
	})
	w.addUpdate(nil, d.Set, w.newScope(selected, w.row))
	for i, at := range row.given {
		if c := row.selected.columns[i]; at < 0 && !w.used[c.Slot] {
			fail(d, sqlerr.UndefinedColumn, "the SELECT's columns go to table %q by name, and it has no column %q. %s",
				w.Table.Name, c.Name, suggest.Name(c.Name, catalog.Names(w.Table.Visible())))
		}
	}
}
