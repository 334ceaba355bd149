// Package algebra is the relational operators that a plan is a tree of.
//
// A statement has one flat row of slots. Each table, subquery and computed column has slots of its
// own, and a node yields a row by filling its slots. So a node that runs for each row of another reads that
// row as its parameters, and a condition means the same wherever in the tree its slots are filled.
//
// The binder makes a logical plan of the nodes in this file. It says what the rows are, and is never changed. The
// optimiser makes a physical plan from it, which also has the nodes of physical.go and says how to get them.
package algebra

import (
	"github.com/ingestd/ingestd/internal/catalog"
	"github.com/ingestd/ingestd/internal/sql/expr"
	"github.com/ingestd/ingestd/internal/value"
)

// Node yields rows.
type Node interface{ Estimated() *Estimate }

// Estimate is what the optimiser expects of one run of a physical node. Every node embeds one.
type Estimate struct {
	Rows float64
	// AtMostOne is certain, not expected.
	AtMostOne bool
}

// Estimated returns e.
func (e *Estimate) Estimated() *Estimate { return e }

// A Relation is what a name in FROM can stand for: a Stored or a Generated one.
type Relation interface {
	Name() string
	Columns() []catalog.Column
}

// Stored is a table of the store.
type Stored struct{ Table *catalog.Table }

// Name implements Relation.
func (s Stored) Name() string { return s.Table.Name }

// Columns implements Relation.
func (s Stored) Columns() []catalog.Column { return s.Table.Columns }

// Generated is a relation whose rows are computed when it is read, as those of the system catalogs are.
type Generated interface {
	Relation
	// Size is about how many rows it has.
	Size() float64
	// Scan yields each row, which is valid only during the call.
	Scan(env *expr.Env, yield func(row []value.Value) error) error
}

// Get yields the rows of a relation in the slots from Base on. The optimiser makes one of a stored table a Scan.
type Get struct {
	Estimate
	Relation Relation
	Base     int
	// RowSlot, unless negative, gets the whole stored row as bytes.
	RowSlot int
}

// Single yields one row and fills no slot.
type Single struct{ Estimate }

// Values yields a list of rows.
type Values struct {
	Estimate
	Slots []int
	List  [][]*expr.Expr
}

// Functions yields the rows of set-returning functions side by side, with NULLs for those that have ended.
type Functions struct {
	Estimate
	Calls []*expr.TableCall
	// Slots has those of each call's columns. Ordinal, unless negative, gets the number of the row.
	Slots   [][]int
	Ordinal int
}

// Filter yields the rows of Input that meet all its conditions.
type Filter struct {
	Estimate
	Input      Node
	Conditions []*expr.Expr
}

// Project computes further slots for each row of Input.
type Project struct {
	Estimate
	Input Node
	Slots []int
	Exprs []*expr.Expr
}

// JoinKind is what a join yields for a row of its left side.
type JoinKind uint8

// The kinds of join.
const (
	Inner JoinKind = iota // the row with each match
	Left                  // the same, or the row with NULLs if it has none
	Full                  // the same, and at the end each row of the right side that had no match
	Semi                  // the row alone, if it has a match
	Anti                  // the row alone, if it has none
)

// Join runs Right for each row of Left. In a physical plan the conditions have moved into Right, and a full join is a FullJoin.
type Join struct {
	Estimate
	Kind        JoinKind
	Left, Right Node
	On          []*expr.Expr
	// Nullable is the slots of Right that are read above a physical left join.
	Nullable []int
}

// Aggregate yields one row for each group of Input. A key that is a column of Input keeps its slot.
type Aggregate struct {
	Estimate
	Input     Node
	Keys      []*expr.Expr
	KeySlots  []int
	Calls     []*expr.Aggregate
	CallSlots []int
	// OnEmpty has the keys of the groups that exist even if Input has no row. Without GROUP BY, that is one.
	OnEmpty [][]value.Value
	// Ordered, in a physical one, has expressions of the keys that Input is sorted by. Groups are yielded whenever those change.
	Ordered []*expr.Expr
}

// Window computes window functions. Input is sorted by Partition and then by Order.
type Window struct {
	Estimate
	Input     Node
	Partition []*expr.Expr
	Order     []expr.SortKey
	Calls     []*expr.WindowCall
	Slots     []int
	// Carry is the slots of Input that are read above a physical one.
	Carry []int
}

// Distinct yields the rows of Input whose Keys it has not seen.
type Distinct struct {
	Estimate
	Input Node
	Keys  []*expr.Expr
}

// Sort yields the rows of Input in order.
type Sort struct {
	Estimate
	Input Node
	Keys  []expr.SortKey
	// A physical one has Carry as a Window does, and the bounds of any limit right above it.
	Carry  []int
	Bounds *Bounds
	// Presorted is how many of the keys Input is already in the order of. With Bounds, it is then read only as far as is needed.
	Presorted int
}

// Bounds says how many rows to skip, and how many to yield then. Either may be nil or NULL.
type Bounds struct{ Count, Offset *expr.Expr }

// Fixed reports whether the bounds are the same throughout a statement.
func (b *Bounds) Fixed() bool {
	return (b.Count == nil || b.Count.Fixed()) && (b.Offset == nil || b.Offset.Fixed())
}

// Limit yields some rows of Input.
type Limit struct {
	Estimate
	Input Node
	Bounds
}

// Union yields the rows of each branch in turn. They all fill the same slots.
type Union struct {
	Estimate
	Branches []Node
}

// CommonTable is a query of a WITH.
type CommonTable struct {
	Name    string
	Root    Node
	Columns []*expr.Expr
	// Outer is the slots from outside it that it reads.
	Outer  []int
	Random bool
	// Uses counts its Shared nodes. Materialized asks that it be computed apart even if there is only one.
	Uses         int
	Materialized bool
}

// Shared yields the rows of a common table, which are computed once for all its uses.
type Shared struct {
	Estimate
	Table *CommonTable
	Slots []int
}

// Recursive yields the rows of Start, and then those of Step until that has none. Both fill Slots.
type Recursive struct {
	Estimate
	Start, Step Node
	Slots       []int
	// Round is a slot whose value changes with each run of Step.
	Round int
	// Distinct drops each row that has come before.
	Distinct bool
}

// Previous yields, in a Step, the rows of the round before. Round is that of its Recursive.
type Previous struct {
	Estimate
	Round int
	Slots []int
}

// SubqueryKind is the way an expression uses a query.
type SubqueryKind uint8

// The uses of a query.
const (
	Scalar SubqueryKind = iota
	Exists
	In
	Array
)

// Subquery is a query inside an expression, which refers to it by its number in the statement.
type Subquery struct {
	Kind SubqueryKind
	// Root is nil once the optimiser has found that nothing needs it, or has made it a join.
	Root Node
	// Results are its columns. Those of an In can be compared with the expression's arguments as they are.
	Results []*expr.Expr
	// Outer is the slots from outside it that it reads.
	Outer  []int
	Random bool
}
