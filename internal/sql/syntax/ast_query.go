package syntax

// Query is a statement that yields rows: *Select, *Values or *SetOperation.
type Query interface {
	Statement
	query()
}

// With is the named queries before a statement.
type With struct {
	Recursive bool
	Tables    []CommonTable
}

// CommonTable is one query of a WITH.
type CommonTable struct {
	Name    Ident
	Columns []Ident
	Query   Query
	// Materialized says that MATERIALIZED was written, without NOT.
	Materialized bool
}

// Select is a SELECT. ORDER BY or LIMIT after any other query becomes a SELECT * from that query.
type Select struct {
	Header
	Distinct   bool
	DistinctOn []Expr
	Items      []SelectItem
	From       Source // nil without FROM
	Where      Expr
	// GroupBy has all the keys. GroupingSets is nil for a plain list, and otherwise has each set's positions in GroupBy.
	GroupBy      []Expr
	GroupingSets [][]int
	// DistinctSets drops each set that has the same keys as an earlier one.
	DistinctSets bool
	Having       Expr
	Windows      []NamedWindow
	OrderBy      []Order
	Limit        Expr
	Offset       Expr
}

// SelectItem is an entry of a select list or of RETURNING.
type SelectItem struct {
	Expr  Expr
	Alias Ident
}

// Order is a sort key. NullsFirst has its default, which is Desc, filled in.
type Order struct {
	Expr       Expr
	Desc       bool
	NullsFirst bool
}

// Values is a list of rows, all of one length.
type Values struct {
	Header
	Rows [][]Expr
}

// SetOp is the keyword of a SetOperation.
type SetOp string

// The set operations.
const (
	Union     SetOp = "UNION"
	Intersect SetOp = "INTERSECT"
	Except    SetOp = "EXCEPT"
)

// SetOperation combines the rows of two queries.
type SetOperation struct {
	Header
	Op          SetOp
	All         bool
	Left, Right Query
}

func (*Select) query()       {}
func (*Values) query()       {}
func (*SetOperation) query() {}

// Window is what follows OVER.
type Window struct {
	At
	// Base names an entry of the WINDOW clause that it adds to.
	Base        Ident
	PartitionBy []Expr
	OrderBy     []Order
	Frame       *Frame
}

// NamedWindow is an entry of a WINDOW clause.
type NamedWindow struct {
	Name   Ident
	Window *Window
}

// FrameUnit is what a frame's offsets count.
type FrameUnit string

// The units of a frame.
const (
	ByRange  FrameUnit = "RANGE"
	ByRows   FrameUnit = "ROWS"
	ByGroups FrameUnit = "GROUPS"
)

// BoundKind is where a frame starts or ends.
type BoundKind uint8

// The kinds of bound, in the order of the rows.
const (
	UnboundedPreceding BoundKind = iota
	Preceding
	CurrentRow
	Following
	UnboundedFollowing
)

// FrameBound is one end of a frame. Only Preceding and Following have an Offset.
type FrameBound struct {
	Kind   BoundKind
	Offset Expr
}

// Exclusion is what a frame leaves out. It is empty for nothing.
type Exclusion string

// The exclusions.
const (
	ExcludeCurrent Exclusion = "CURRENT ROW"
	ExcludeGroup   Exclusion = "GROUP"
	ExcludeTies    Exclusion = "TIES"
)

// Frame is the rows of its partition that a window function sees.
type Frame struct {
	Unit       FrameUnit
	Start, End FrameBound
	Exclude    Exclusion
}

// Source is what stands after FROM or USING: *Table, *Derived, *Functions or *Join.
type Source interface {
	Pos() int
	source()
}

// Table is a table by name. Columns renames its first columns, and is never
// set on the target of a write.
type Table struct {
	At
	Name    Ident
	Alias   Ident
	Columns []Ident
}

// Derived is a query used as a table. Its alias is optional. A join with an alias is given as a SELECT * from it.
type Derived struct {
	At
	Lateral bool
	Query   Query
	Alias   Ident
	Columns []Ident
}

// Functions is a call in FROM, or the calls of ROWS FROM.
type Functions struct {
	At
	Calls      []Expr
	Ordinality bool
	Alias      Ident
	Columns    []Ident
	// Types has one for each of Columns, or is nil.
	Types []string
}

// JoinKind says which rows a join keeps that have no match.
type JoinKind uint8

// The kinds of join.
const (
	InnerJoin JoinKind = iota
	LeftJoin
	RightJoin
	FullJoin
)

// Join is a join. With none of On, Using and Natural it is a cross join, which a comma is too.
type Join struct {
	At
	Kind        JoinKind
	Natural     bool
	Left, Right Source
	On          Expr
	Using       []Ident
}

func (*Table) source()     {}
func (*Derived) source()   {}
func (*Functions) source() {}
func (*Join) source()      {}
