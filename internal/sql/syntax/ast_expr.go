package syntax

// Expr is an expression. An operator's offset is that of its sign or keyword.
type Expr interface {
	Pos() int
	expr()
}

// LiteralKind is the form of a literal.
type LiteralKind uint8

// The forms of literals.
const (
	Null   LiteralKind = iota
	Bool               // Text is "true" or "false"
	Number             // Text is as written, with any minus sign before it
	String             // Text has its escapes resolved
)

// Literal is a constant. One with a type, such as date '2026-01-31', is a Cast
// of a String.
type Literal struct {
	At
	Kind LiteralKind
	Text string
}

// ColumnRef is `name` or `table.name`.
type ColumnRef struct {
	At
	Table Ident
	Name  Ident
}

// SourceRef is `:name`, a column of the SELECT's row in ON DUPLICATE.
type SourceRef struct {
	At
	Name Ident
}

// Star is `*`, `table.*` or, with Of, `(record).*`. Outside a select list, `table.*` is the whole row.
type Star struct {
	At
	Table Ident
	Of    Expr
}

// Param is $Number, counted from 1.
type Param struct {
	At
	Number int
}

// Default is DEFAULT. It stands only as a whole entry of VALUES or as the whole
// value of an assignment.
type Default struct{ At }

// Op is an operator in its canonical spelling. Those without a constant are
// their signs: "+", "||", "->>" and so on.
type Op string

// The logical operators, the comparisons and the tests.
const (
	And           Op = "AND"
	Or            Op = "OR"
	Not           Op = "NOT"
	Eq            Op = "="
	Ne            Op = "<>"
	Lt            Op = "<"
	Le            Op = "<="
	Gt            Op = ">"
	Ge            Op = ">="
	IsDistinct    Op = "IS DISTINCT FROM"
	IsNotDistinct Op = "IS NOT DISTINCT FROM"
	IsNull        Op = "IS NULL"
	IsNotNull     Op = "IS NOT NULL"
	IsTrue        Op = "IS TRUE"
	IsNotTrue     Op = "IS NOT TRUE"
	IsFalse       Op = "IS FALSE"
	IsNotFalse    Op = "IS NOT FALSE"
	IsUnknown     Op = "IS UNKNOWN"
	IsNotUnknown  Op = "IS NOT UNKNOWN"
)

// Unary is NOT, a sign, `~`, or a test such as IS NULL.
type Unary struct {
	At
	Op Op
	X  Expr
}

// Binary is an operator between two operands.
type Binary struct {
	At
	Op          Op
	Left, Right Expr
}

// Between is X [NOT] BETWEEN Low AND High.
type Between struct {
	At
	Not          bool
	X, Low, High Expr
}

// In is X [NOT] IN (List).
type In struct {
	At
	Not  bool
	X    Expr
	List []Expr
}

// Like is X [NOT] LIKE Pattern [ESCAPE Escape], or ILIKE if Fold is set.
type Like struct {
	At
	Not, Fold          bool
	X, Pattern, Escape Expr
}

// Quantified is X Op ANY (Array), or ALL. LIKE and its kin are given as their operators, such as "~~".
type Quantified struct {
	At
	Op       Op
	All      bool
	X, Array Expr
}

// Array is ARRAY[Elements].
type Array struct {
	At
	Elements []Expr
}

// Subscript is X[Low] or, with Slice, X[Low:High], where either may be nil.
type Subscript struct {
	At
	X, Low, High Expr
	Slice        bool
}

// Row is ROW(Fields) or, without Keyword, two or more in parentheses.
type Row struct {
	At
	Fields  []Expr
	Keyword bool
}

// FieldRef is (X).Name.
type FieldRef struct {
	At
	X    Expr
	Name Ident
}

// Case is a CASE. Operand and Else may be nil.
type Case struct {
	At
	Operand Expr
	Whens   []When
	Else    Expr
}

// When is an arm of a CASE.
type When struct{ Condition, Result Expr }

// Cast is CAST(X AS Type), X::Type or a typed literal. Type is in lower case,
// spaced as in "double precision" and "decimal(12,2)".
type Cast struct {
	At
	X    Expr
	Type string
}

// Call is a function call, with Name in lower case. COALESCE and its kin,
// EXTRACT, SUBSTRING, TRIM, POSITION, AT TIME ZONE and CURRENT_DATE are calls too.
type Call struct {
	At
	Name string
	Args []Expr
	// ArgNames are those of the last of Args, which were written as name => value.
	ArgNames []string
	Star     bool // count(*)
	Distinct bool
	// OrderBy is within the parentheses or, with WithinGroup, after them.
	OrderBy     []Order
	WithinGroup bool
	Filter      Expr
	Over        *Window
}

// SubqueryKind is the way an expression uses a query.
type SubqueryKind uint8

// The uses of a query in an expression.
const (
	Scalar     SubqueryKind = iota // (Query)
	Exists                         // EXISTS (Query)
	InQuery                        // X IN (Query), or = ANY; NOT IN and <> ALL are a NOT around it
	ArrayQuery                     // ARRAY(Query), which also stands for the query after any other ANY or ALL
)

// Subquery is a query inside an expression.
type Subquery struct {
	At
	Kind  SubqueryKind
	X     Expr // of InQuery
	Query Query
	// Text is the query as it was written.
	Text string
}

func (*Literal) expr()    {}
func (*ColumnRef) expr()  {}
func (*SourceRef) expr()  {}
func (*Star) expr()       {}
func (*Param) expr()      {}
func (*Default) expr()    {}
func (*Unary) expr()      {}
func (*Binary) expr()     {}
func (*Between) expr()    {}
func (*In) expr()         {}
func (*Like) expr()       {}
func (*Case) expr()       {}
func (*Quantified) expr() {}
func (*Array) expr()      {}
func (*Subscript) expr()  {}
func (*Row) expr()        {}
func (*FieldRef) expr()   {}
func (*Cast) expr()       {}
func (*Call) expr()       {}
func (*Subquery) expr()   {}
