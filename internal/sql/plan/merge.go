package plan

import (
	"github.com/ingestd/ingestd/internal/change"
	"github.com/ingestd/ingestd/internal/sql/algebra"
	"github.com/ingestd/ingestd/internal/sql/expr"
	"github.com/ingestd/ingestd/internal/sql/syntax"
	"github.com/ingestd/ingestd/internal/sqlerr"
)

// joinTarget plans the source of a MERGE, an UPDATE or a DELETE, and its match with the target.
func (w *writer) joinTarget(using syntax.Source, on syntax.Expr) {
	from := w.source(using, w.outer)
	w.Source = from.node
	w.sources = from.scope(w.planner, w.outer)
	w.carried = from.allColumns()
	w.match(from, func(target *source) []*expr.Expr {
		return beside(w.at, from, target).scope(w.planner, w.outer).conditions(on)
	})
}

func (w *writer) merge(s *syntax.Merge) {
	w.joinTarget(s.Using, s.On)
	w.OnRepeat = MergeError
	w.numbered = true
	for _, c := range s.Clauses {
		switch {
		case c.Action == syntax.ActionUpdate:
			w.addUpdate(c.Condition, c.Set, w.clauseScope())
		case c.Action == syntax.ActionInsert:
			w.addInsert(c, c.Condition, c.Columns, c.Values)
		case c.Matched:
			w.addClause(&Clause{Matched: true, Op: change.Op(c.Action)}, c.Condition, w.clauseScope())
		default:
			w.addClause(&Clause{}, c.Condition, w.sources)
		}
	}
}

func (w *writer) update(s *syntax.Update) {
	w.joinTarget(s.From, s.Where)
	w.OnRepeat = KeepFirst
	w.addUpdate(nil, s.Set, w.clauseScope())
	if s.Else == nil {
		return
	}
	if other := w.storedTable(s.Else.Table.Name); other != w.Table {
		fail(s.Else.Table, sqlerr.InvalidReference,
			"both halves of UPDATE … ELSE INSERT must name the same table, not %q and %q", w.Table.Name, other.Name)
	}
	if !algebra.OneRow(w.Source) {
		fail(s.From, sqlerr.NotSupported, "UPDATE … ELSE INSERT takes one source row; use MERGE for a table of them")
	}
	w.elseInsert = true
	var values []syntax.Expr
	if list, ok := s.Else.Source.(*syntax.Values); ok {
		values = list.Rows[0]
	}
	w.addInsert(s.Else, nil, s.Else.Columns, values)
}

func (w *writer) delete(s *syntax.Delete) {
	w.joinTarget(s.Using, s.Where)
	w.OnRepeat = KeepFirst
	w.addClause(&Clause{Matched: true, Op: change.Delete}, nil, nil)
}
