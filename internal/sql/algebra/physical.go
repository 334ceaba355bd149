package algebra

import (
	"github.com/ingestd/ingestd/internal/catalog"
	"github.com/ingestd/ingestd/internal/sql/expr"
	"github.com/ingestd/ingestd/internal/value"
)

// Frame is the slots, from Base on, that a stored row is read into.
type Frame struct {
	Base    int
	Columns []catalog.Column
	// Used is the positions of the columns that are read, and Kinds has their kinds.
	Used  []int
	Kinds []value.Kind
}

// Use sets which columns are read: those whose slots are needed.
func (f *Frame) Use(needed func(slot int) bool) {
	for at := range f.Columns {
		if needed(f.Base + at) {
			f.Used = append(f.Used, at)
			f.Kinds = append(f.Kinds, f.Columns[at].Type.Kind)
		}
	}
}

// Scan yields rows of a stored table.
type Scan struct {
	Estimate
	Table *catalog.Table
	Frame *Frame
	Access
	Reverse bool
	// Covered says that the index's entries have all the columns that are read.
	Covered bool
	// Unindexed, unless nil, is an index that has no entry for any row that is wanted. If it lacks no row, the scan is left out.
	Unindexed *catalog.Index
	// Divided says that it reads only the part of the table that its Gather has set.
	Divided bool
	// RowSlot is as in a Get.
	RowSlot int
	// Pushed is nil unless a cluster's shards work on its rows.
	Pushed *Pushed
}

// Filtered reports whether the scan uses its table's range filter.
func (n *Scan) Filtered() bool {
	return n.Index == nil && !n.Point && (n.Filter.Low != nil || n.Filter.High != nil)
}

// Access is the part of the primary key or of an index that a Scan reads.
type Access struct {
	// Index is nil for the primary key.
	Index *catalog.Index
	// Equal has the values of the leading columns, of which one at most is a list. In an index
	// that is not unique, the columns of the primary key follow its own.
	Equal []KeyValue
	// Low and High bound the column after those.
	Low, High *Bound
	// Point says that Equal names whole keys, each of one row at most.
	Point bool

	// Filter bounds the range filter's column, in a scan of the table itself. It only
	// lets blocks be skipped, so its conditions are still tested on each row.
	Filter struct{ Low, High *Bound }

	// Conditions are those that narrow it.
	Conditions []*expr.Expr
}

// Narrowed reports whether it reads less than all of the key.
func (a *Access) Narrowed() bool { return len(a.Equal) > 0 || a.Low != nil || a.High != nil }

// KeyValue is the value of a key's column or, with List, an array of those that it may have.
type KeyValue struct {
	*expr.Expr
	List bool
}

// Bound is one end of a range.
type Bound struct {
	Value     *expr.Expr
	Inclusive bool
}

// Hash yields the rows of Input whose Build values equal the current Probe values. It reads
// Input once, and again only if a slot of Outer has changed.
type Hash struct {
	Estimate
	Input        Node
	Build, Probe []*expr.Expr
	Carry, Outer []int
	// Conditions are those that Build and Probe come from.
	Conditions []*expr.Expr
}

// FullJoin is a full join through a hash table of Right. A pair with equal keys matches if it also meets On.
type FullJoin struct {
	Estimate
	Left, Right           Node
	Build, Probe, On      []*expr.Expr
	LeftCarry, RightCarry []int
}

// Gather runs Input for each part of the table that its divided Scan reads, on other cores
// if any are free, and yields the rows in the order of the parts.
type Gather struct {
	Estimate
	Input Node
	// Splits are the keys between the parts.
	Splits [][]byte
	Carry  []int
	// Hashes are in Input, and are built once for all parts.
	Hashes []*Hash
}
