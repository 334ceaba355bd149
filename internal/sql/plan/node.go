// Package plan lowers statements and rules to the one plan that runs them.
//
// A statement has one flat row of slots. Each table, subquery and computed
// column has slots of its own, and a node yields a row by filling its slots. So
// a node that runs for each row of another reads that row as its parameters.
package plan

import (
	"github.com/ingestd/ingestd/internal/catalog"
	"github.com/ingestd/ingestd/internal/kv"
	"github.com/ingestd/ingestd/internal/sql/expr"
	"github.com/ingestd/ingestd/internal/value"
)

// Statement is a planned statement: a query, or else a write.
type Statement struct {
	Query Node
	Write *Write
	// Abort is the message of an ABORT, which fails if Query has a row.
	Abort *string
	// Columns are those of a query's rows, or of a write's RETURNING.
	Columns    []Column
	Subqueries []*Subquery
	// Tables are those that it reads or writes.
	Tables []*catalog.Table
	Slots  int

	scans []*Scan
	rule  bool
}

// IsPointRead reports whether the statement is a point read of one table.
func (s *Statement) IsPointRead() bool {
	return s.Write == nil && len(s.scans) == 1 && s.scans[0].Point
}

// Column is a named slot.
type Column struct {
	Name string
	Type value.Type
	Slot int

	hidden bool
	// stored is set for a column that is withheld, or is a mirrored one and may have had other names.
	stored *catalog.Column
}

// Frame is the slots, from Base on, that a stored row is read into.
type Frame struct {
	Base    int
	Columns []catalog.Column
	// Used is the positions of the columns that the statement reads.
	Used []int
}

// Node yields rows. Estimate is how many it is expected to, each time it runs.
type Node interface{ Estimate() float64 }

// Single yields one row and fills no slot.
type Single struct{}

// Values yields a list of rows.
type Values struct {
	Slots []int
	Rows  [][]*expr.Expr
}

// Scan yields rows of a table.
type Scan struct {
	Table *catalog.Table
	Frame *Frame
	Access
	Reverse bool
	// RowSlot, unless negative, gets the whole stored row as bytes.
	RowSlot int

	rows float64
	// proposed has, in the look-up of a row that is to be inserted, the columns that Equal reads.
	proposed []*expr.Expr
}

// Access is the part of the primary key or of an index that a Scan reads.
type Access struct {
	// Index is nil for the primary key.
	Index *catalog.Index
	// Equal has, for each leading column, the values that it may have. In an index
	// that is not unique, the columns of the primary key follow its own.
	Equal [][]*expr.Expr
	// Low and High bound the column after those.
	Low, High *Bound
	// Point says that Equal names whole keys, each of one row at most.
	Point bool

	// Filter bounds the range filter's column, in a scan of the table itself. It only
	// lets blocks be skipped, so its conditions are still tested on each row.
	Filter struct{ Low, High *Bound }

	conditions []string
	// repeated counts the entries of Equal whose column appears earlier too, in both the index and
	// the primary key.
	repeated int
	// alternatives are equally narrow by the same conditions, and yield their rows in other orders.
	alternatives []Access
}

// Bound is one end of a range.
type Bound struct {
	Value     *expr.Expr
	Inclusive bool
}

// Filter yields the rows of Input that meet all its conditions.
type Filter struct {
	Input      Node
	Conditions []Condition
}

// Condition is a boolean expression with its text.
type Condition struct {
	*expr.Expr
	Text string
}

// Project computes slots for each row of Input.
type Project struct {
	Input Node
	Slots []int
	Exprs []*expr.Expr
}

// Join runs Right for each row of Left.
type Join struct {
	Left, Right Node
	// Outer yields a row of Left that has none of Right, with Nullable set to NULL.
	Outer    bool
	Nullable []int
	// Hash is the table inside Right that lasts for one run of the join, or nil.
	Hash *Hash
}

// Hash reads Input once, and then yields its rows whose Build values equal the
// current Probe values.
type Hash struct {
	Input        Node
	Slots        []int
	Build, Probe []*expr.Expr

	conditions []string
}

// Aggregate yields one row for each group of Input, and with no Keys exactly one.
type Aggregate struct {
	Input     Node
	Keys      []*expr.Expr
	KeySlots  []int
	Calls     []*expr.Aggregate
	CallSlots []int

	keyTexts, callTexts []string
}

// Distinct yields the rows of Input whose Keys it has not seen.
type Distinct struct {
	Input Node
	Keys  []*expr.Expr
}

// Sort yields the Slots of Input's rows in order.
type Sort struct {
	Input Node
	Slots []int
	Keys  []SortKey
	// Limit is the one that reads the sort, if any, so that it need keep only so many rows.
	Limit *Limit
}

// SortKey is one key of an ORDER BY.
type SortKey struct {
	*expr.Expr
	Desc, NullsFirst bool

	text string
}

// Limit skips Offset rows of Input and yields Count. Either may be nil or NULL.
type Limit struct {
	Input         Node
	Count, Offset *expr.Expr
}

// Subquery is a query inside an expression.
type Subquery struct {
	Root Node
	// Result is the query's column, or nil for EXISTS. Needle is what IN looks for.
	Result, Needle *expr.Expr
	// Correlated says that Root reads a row outside it, so its result cannot be kept.
	Correlated bool
}

// oneRow reports whether the node yields at most one row, and reads no table.
func oneRow(n Node) bool {
	switch n := n.(type) {
	case *Single:
		return true
	case *Values:
		return len(n.Rows) == 1
	case *Filter:
		return oneRow(n.Input)
	case *Project:
		return oneRow(n.Input)
	}
	return false
}

// Counts records what a plan did when it ran, for EXPLAIN ANALYZE.
type Counts struct {
	// Rows is how many each node yielded.
	Rows map[Node]*int64
	// Blocks is what each scan's range filter did.
	Blocks map[*Scan]*kv.Blocks
	// Fired is how often each trigger ran, and Joined how many rows of each join index changed, by name.
	Fired, Joined map[string]int64
	// Clauses is how many rows met each clause of a write.
	Clauses []int64
}

// NewCounts returns the counts of a plan that has yet to run.
func NewCounts() *Counts {
	return &Counts{Rows: map[Node]*int64{}, Blocks: map[*Scan]*kv.Blocks{}, Fired: map[string]int64{}, Joined: map[string]int64{}}
}

// Filtered reports whether the scan uses its table's range filter.
func (n *Scan) Filtered() bool {
	return n.Index == nil && !n.Point && (n.Filter.Low != nil || n.Filter.High != nil)
}
