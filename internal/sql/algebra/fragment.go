package algebra

import "github.com/ingestd/ingestd/internal/sql/expr"

// Fragment is work that a cluster's shards do on the rows of a Scan. It is plain data, and has the statement's own slots.
type Fragment struct {
	// Base is the slot of the table's first column, and Used the positions of the columns that are read.
	Base int
	Used []int
	// Outer is the other slots that are read.
	Outer      []int
	Conditions []expr.Portable
	// Aggregates says that it yields groups in the place of rows: the keys, and then the calls' partial states.
	Aggregates bool
	Keys       []expr.Portable
	Calls      []expr.PortableCall
}

// Reads sets Base, Used and Outer.
func (f *Fragment) Reads(frame *Frame, slots Slots) {
	f.Base = frame.Base
	for _, slot := range slots.List() {
		if at := slot - frame.Base; at >= 0 && at < len(frame.Columns) {
			f.Used = append(f.Used, at)
		} else {
			f.Outer = append(f.Outer, slot)
		}
	}
}

// Pushed is a Fragment with what it was made from.
type Pushed struct {
	Fragment
	Tested []*expr.Expr
	// Grouped is nil unless it Aggregates. The Scan then fills the slots of that node.
	Grouped *Aggregate
}
