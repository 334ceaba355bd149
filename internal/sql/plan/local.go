package plan

import (
	"slices"
	"strings"

	"github.com/ingestd/ingestd/internal/catalog"
	"github.com/ingestd/ingestd/internal/change"
	"github.com/ingestd/ingestd/internal/sql/expr"
	"github.com/ingestd/ingestd/internal/sql/syntax"
	"github.com/ingestd/ingestd/internal/sqlerr"
)

// In a cluster a rule, a trigger and a join index see one shard's rows. This file
// refuses those that could need another's.

func leaves(format string, args ...any) {
	fail(syntax.At(0), sqlerr.NotSupported, "this cannot be right across shards: "+format, args...)
}

func partitioning(t *catalog.Table) string {
	if t.Placement.By == nil {
		return "no key"
	}
	return "(" + strings.Join(t.Names(t.Placement.By), ", ") + ")"
}

// computed returns how the slots of a write's one source row are filled, and the conditions on it.
func (s *Statement) computed() (exprs map[int]*expr.Expr, conditions []*expr.Expr) {
	exprs = map[int]*expr.Expr{}
	if s.Write == nil || !s.Write.OneRow {
		return exprs, nil
	}
	for n := s.Write.Source; n != nil; {
		switch node := n.(type) {
		case *Project:
			for i, slot := range node.Slots {
				exprs[slot] = node.Exprs[i]
			}
			n = node.Input
		case *Filter:
			for _, c := range node.Conditions {
				conditions = append(conditions, c.Expr)
			}
			n = node.Input
		case *Values:
			for i, slot := range node.Slots {
				exprs[slot] = node.Rows[0][i]
			}
			n = nil
		default:
			n = nil
		}
	}
	return exprs, conditions
}

// copyOf returns the slot that an expression is no more than a copy of, or -1.
func copyOf(e *expr.Expr, computed map[int]*expr.Expr) int {
	for e != nil {
		slot, bare := e.Slot()
		if !bare {
			break
		}
		e = computed[slot]
		if e == nil {
			return slot
		}
	}
	return -1
}

func varies(e *expr.Expr, computed map[int]*expr.Expr) bool {
	return e.Volatile() || slices.ContainsFunc(e.Slots(), func(slot int) bool { return computed[slot] != nil && varies(computed[slot], computed) })
}

// pins returns the one value that a scan allows in each of its table's deciding columns, or nil.
func (n *Scan) pins() (pins []*expr.Expr) {
	columns := n.Table.Key
	if n.Index != nil {
		columns = n.Index.Columns
	}
	for _, at := range n.Table.Placement.By {
		switch i := slices.Index(columns, at); {
		case i < 0 || i >= len(n.Equal) || len(n.Equal[i]) != 1:
			return nil
		case n.proposed != nil:
			pins = append(pins, n.proposed[i])
		default:
			pins = append(pins, n.Equal[i][0])
		}
	}
	return pins
}

// appends reports whether the write only adds rows under generated keys, which any shard can do.
func (w *Write) appends() bool { return w != nil && w.Table.Keyless() && w.Matches == nil }

func (w *Write) requireStaying() {
	t := w.Table
	if t.Moves() {
		leaves("table %q is partitioned by %s, which is not part of its key, so only the default rule can write it", t.Name, partitioning(t))
	}
	for _, c := range w.Clauses {
		if c.Op == change.Update && !c.sameKey && slices.ContainsFunc(t.Placement.By, func(at int) bool { return c.Values[at] != nil }) {
			leaves("it updates %s, which would move the row to another shard, and a replay could not repeat that move", partitioning(t))
		}
	}
}

// requireLocalRule allows a rule whose event alone names the one key that it reads and writes.
func (s *Statement) requireLocalRule() {
	w := s.Write
	for _, n := range s.scans {
		if !slices.Contains(w.Probes, n) || !w.OneRow {
			leaves("it reads rows of table %q that may be on any shard; a rule must find one row of its own table, by its whole primary key", n.Table.Name)
		}
	}
	if w.appends() {
		return
	}
	w.requireStaying()
	if len(w.Probes) == 0 || w.Probes[0].Index != nil || w.Probes[0].pins() == nil {
		leaves("a rule must find its row by the whole primary key of table %q", w.Table.Name)
	}
	computed, conditions := s.computed()
	if slices.ContainsFunc(append(conditions, w.Probes[0].pins()...), func(e *expr.Expr) bool { return varies(e, computed) }) {
		leaves("its row's shard depends on the time or on chance, so a replay could send the event elsewhere")
	}
}

// requireLocal allows a trigger's statement that stays with rows placed as the one that fired it.
func (a *Action) requireLocal(of *catalog.Table) {
	computed, _ := a.computed()
	require := func(t *catalog.Table, values []*expr.Expr) {
		from := func(f *Frame) bool {
			return slices.EqualFunc(values, of.Placement.By, func(e *expr.Expr, at int) bool { return copyOf(e, computed) == f.Base+at })
		}
		if !t.Alike(of) || !from(a.New) && !from(a.Old) {
			leaves("it leaves its shard: table %q, partitioned by %s, must be partitioned like %q and be reached by the values of %s in new or old",
				t.Name, partitioning(t), of.Name, partitioning(of))
		}
	}
	w := a.Write
	for _, n := range a.scans {
		if !w.appends() || !slices.Contains(w.Probes, n) {
			require(n.Table, n.pins())
		}
	}
	if w == nil || w.appends() {
		return
	}
	w.requireStaying()
	for _, c := range w.Clauses {
		if c.Op == change.Insert {
			var values []*expr.Expr
			for _, at := range w.Table.Placement.By {
				values = append(values, c.Values[at])
			}
			require(w.Table, values)
		}
	}
}

// requireLocal allows a join whose matching rows are always on one shard.
func (q *joinQuery) requireLocal() {
	left, right := q.scans[0], q.scans[1]
	// equated reports whether ON sets the ith partitioning columns of the two tables equal.
	equated := func(i int) bool {
		leftSlot := left.Frame.Base + left.Table.Placement.By[i]
		rightSlot := right.Frame.Base + right.Table.Placement.By[i]
		return slices.ContainsFunc(q.from.on, func(c conjunct) bool {
			return slices.ContainsFunc(c.tests(), func(t test) bool {
				return t.isEquality() && copyOf(t.subject, nil) == leftSlot && copyOf(t.values[0], nil) == rightSlot
			})
		})
	}
	local := left.Table.Alike(right.Table)
	for i := range left.Table.Placement.By {
		local = local && equated(i)
	}
	if !local {
		leaves("the join is not on the partitioning key: table %q is partitioned by %s and %q by %s. ON must set those equal, and both or neither be co_partitioned",
			left.Table.Name, partitioning(left.Table), right.Table.Name, partitioning(right.Table))
	}
}
