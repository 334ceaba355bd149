package optimise

import (
	"math"
	"slices"

	"github.com/ingestd/ingestd/internal/catalog"
	"github.com/ingestd/ingestd/internal/sql/algebra"
	"github.com/ingestd/ingestd/internal/sql/expr"
	"github.com/ingestd/ingestd/internal/sql/stats"
	"github.com/ingestd/ingestd/internal/sql/syntax"
)

// Costs are rough nanoseconds, with the table in the block cache.
const (
	costOfRow       = 10 // to pass a row on
	costOfNode      = 8  // to evaluate a node of an expression
	costOfNext      = 70 // to step to the next key
	costOfByte      = 0.2
	costOfSeek      = 1500
	costOfGet       = 1500
	costOfHashing   = 120 // to add a row to a hash table
	costOfProbe     = 60
	costOfComparing = 25 // in a sort
	costOfSubquery  = 3000
)

// What is assumed where there are no statistics.
const (
	assumedRows     = 1000
	assumedDistinct = 100
	assumedShare    = 1.0 / 3
	// rareShare is that of NULLs, and of the rows that match a pattern.
	rareShare = 0.05
	maxRows   = 1e30
)

// table is what is known of a stored one.
type table struct {
	*catalog.Table
	rows float64
	// gather is nil once it has been called.
	gather     func(*catalog.Table) *stats.Table
	statistics *stats.Table
}

func (t *table) stats() *stats.Table {
	if t.gather != nil {
		t.statistics = t.gather(t.Table)
		t.gather = nil
	}
	return t.statistics
}

// costOfFetch returns that of reading the row of an index entry.
func (t *table) costOfFetch(index *catalog.Index) float64 {
	if s := t.stats(); s != nil && s.Clustered[index.Columns[0]] {
		return 2 * costOfNext
	}
	return costOfGet
}

// origin is the column that a slot is read from. base tells apart two uses of one table.
type origin struct {
	table        *catalog.Table
	base, column int
}

func (o *Optimiser) tableOf(stored *catalog.Table) *table {
	t := o.tables[stored]
	if t == nil {
		t = &table{Table: stored, gather: o.Statistics}
		if o.Rows != nil {
			t.rows = o.Rows(stored)
		}
		if o.Statistics == nil { // the plan may outlast the size by far
			t.rows = max(t.rows, assumedRows)
		}
		o.tables[stored] = t
	}
	return t
}

// learn notes where the slots of a logical tree come from.
func (o *Optimiser) learn(root algebra.Node) {
	computes := func(slots []int, exprs []*expr.Expr) {
		for i, slot := range slots {
			if !slices.Contains(exprs[i].Slots(), slot) {
				o.computed[slot] = exprs[i]
			}
		}
	}
	algebra.Walk(root, func(n algebra.Node) {
		switch n := n.(type) {
		case *algebra.Get:
			if stored, ok := n.Relation.(algebra.Stored); ok {
				for at := range stored.Table.Columns {
					o.origins[n.Base+at] = origin{stored.Table, n.Base, at}
				}
			}
		case *algebra.Project:
			computes(n.Slots, n.Exprs)
		case *algebra.Aggregate:
			computes(n.KeySlots, n.Keys)
		case *algebra.Shared:
			computes(n.Slots, n.Table.Columns)
			if o.shared[n.Table] == nil {
				o.shared[n.Table] = new(sharedPlan)
				o.learn(n.Table.Root)
			}
		}
	})
}

// distinctIn returns how many values a column has.
func (t *table) distinctIn(column int) float64 {
	isKey := func(columns []int) bool { return len(columns) == 1 && columns[0] == column }
	switch {
	case isKey(t.Key), slices.ContainsFunc(t.Indexes, func(x *catalog.Index) bool { return x.Unique && isKey(x.Columns) }):
		return t.rows
	case t.stats() != nil:
		return t.stats().Distinct[column]
	}
	return assumedDistinct
}

// distinct returns how many combinations of values some expressions have. Those of one table have no more than its rows.
func (o *Optimiser) distinct(exprs []*expr.Expr) float64 {
	product := 1.0
	byTable := map[origin]float64{}
	var seen algebra.Slots
	for pending := algebra.Read(exprs...).List(); len(pending) > 0; pending = pending[1:] {
		slot := pending[0]
		if seen.Has(slot) {
			continue
		}
		seen = seen.With(slot)
		if from, stored := o.origins[slot]; stored {
			t := o.tableOf(from.table)
			use := origin{table: from.table, base: from.base}
			byTable[use] = min(max(byTable[use], 1)*t.distinctIn(from.column), t.rows)
		} else if e := o.computed[slot]; e != nil {
			pending = append(pending, e.Slots()...)
		} else {
			product *= assumedDistinct
		}
	}
	for _, n := range byTable {
		product *= max(n, 1)
	}
	return min(product, maxRows)
}

// An equality compares an expression over some rows with one that is not.
type equality struct{ own, other *expr.Expr }

// Equated returns the two sides of a condition a = b, with values that can be compared as they are.
func Equated(condition *expr.Expr) (a, b *expr.Expr, ok bool) {
	if condition.Op != syntax.Eq || condition.Random() {
		return nil, nil, false
	}
	a, b, err := expr.Comparable(condition.Args[0], condition.Args[1])
	return a, b, err == nil
}

func equalityOf(condition *expr.Expr, own algebra.Slots) (equality, bool) {
	a, b, ok := Equated(condition)
	if ok && own.Feeds(b) {
		a, b = b, a
	}
	return equality{a, b}, ok && own.Feeds(a) && !own.Feeds(b)
}

// share returns that of some rows, which fill the slots own, that meets some conditions.
func (o *Optimiser) share(conditions []*expr.Expr, own algebra.Slots, rows float64) float64 {
	var joined, others, rest []*expr.Expr
	for _, c := range conditions {
		if eq, ok := equalityOf(c, own); !ok || eq.other.Fixed() {
			rest = append(rest, c)
		} else if !slices.ContainsFunc(joined, func(e *expr.Expr) bool { return expr.Equal(e, eq.own) }) {
			joined, others = append(joined, eq.own), append(others, eq.other)
		}
	}
	share := 1.0
	switch {
	case len(joined) == 1:
		share = 1 / max(min(o.distinct(joined), rows), o.distinct(others), 1)
	case joined != nil: // most likely a foreign key, whose columns go together
		share = 1 / max(min(o.distinct(joined), rows), 1)
	}
	// The other side has met these already.
	repeated := algebra.Read(joined...).Intersect(o.propagated)
	rest = slices.DeleteFunc(rest, func(c *expr.Expr) bool { return !c.Fixed() && repeated.Covers(c) })
	return share * o.sampledShare(rest, own)
}

// guessShare goes by the form of a condition.
func (o *Optimiser) guessShare(c *expr.Expr, own algebra.Slots) float64 {
	switch c.Op {
	case syntax.And:
		return o.sampledShare(c.Args, own)
	case syntax.Or:
		missed := 1.0
		for _, a := range expr.Operands(syntax.Or, c) {
			missed *= 1 - o.guessShare(a, own)
		}
		return 1 - missed
	case syntax.Not:
		return max(1-o.guessShare(c.Args[0], own), rareShare)
	case syntax.Eq:
		return 1 / max(o.distinct(c.Args[:1]), o.distinct(c.Args[1:]))
	case expr.OpIn:
		return min(o.listLength(c.Args[1])/o.distinct(c.Args[:1]), 1)
	case syntax.Ne, syntax.IsNotNull:
		return 1 - rareShare
	case syntax.IsNull, expr.OpLike:
		return rareShare
	}
	if !own.Feeds(c) {
		return 1
	}
	return assumedShare
}

func (o *Optimiser) listLength(array *expr.Expr) float64 {
	const usual = 10
	if array.Op == expr.OpArray {
		return float64(len(array.Args))
	}
	if v, known := o.valueOf(array); known {
		return float64(v.Len())
	}
	return usual
}

// costOf returns that of evaluating some expressions for one row.
func costOf(exprs []*expr.Expr) (cost float64) {
	for _, e := range exprs {
		switch {
		case e.Fixed():
			cost += costOfNode
		case e.HasSubquery():
			cost += costOfSubquery
		default:
			cost += costOfNode * float64(e.Size())
		}
	}
	return cost
}

// costOfSorting returns that of one row, of which so many are kept.
func costOfSorting(kept float64) float64 {
	return costOfHashing + costOfComparing*math.Log2(max(kept, 2))
}
