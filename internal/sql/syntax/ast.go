// Package syntax parses ingestd's SQL into a tree. It knows nothing of tables
// or types: names and type names stay text for the planner to resolve.
//
// No tree is higher than [MaxDepth], so its consumers may recurse freely.
package syntax

import "strings"

// At is a byte offset into the parsed text. Every node embeds one.
type At int

// Pos returns the offset.
func (a At) Pos() int { return int(a) }

// Ident is a name as it was written, or, with an empty Name, a name left out.
// The parts of a dotted name or a path are joined with dots, and the whole
// counts as quoted if any part was.
type Ident struct {
	At
	Name   string
	Quoted bool
}

// Matches reports whether id refers to name: exactly if it was quoted, and
// otherwise without regard to case.
func (id Ident) Matches(name string) bool {
	return id.Name == name || !id.Quoted && strings.EqualFold(id.Name, name)
}

// Statement is one of the kinds of Query, *Insert, *Merge, *Update, *Delete,
// *Abort and *Explain.
type Statement interface {
	Pos() int
	Head() *Header
}

// Header is what every statement has. A nested one has only its offset and With, except
// that an Explain shares Hints and Params with the statement it explains.
type Header struct {
	At
	With *With
	// End is the offset just after the statement's last token.
	End int
	// Hints are the words of the statement's /*+ ... */ comments, in lower case.
	Hints []Ident
	// Params is the highest n of any $n.
	Params int
}

// Head returns h.
func (h *Header) Head() *Header { return h }

// InsertMode tells the insert-like statements apart.
type InsertMode uint8

// The insert-like statements.
const (
	ModeInsert  InsertMode = iota // INSERT, the only one with OnConflict or OnDuplicate
	ModeUpsert                    // UPSERT INTO
	ModeDataset                   // UPSERT INTO DATASET
	ModeReplace                   // REPLACE INTO
)

// Insert is INSERT, UPSERT or REPLACE.
type Insert struct {
	Header
	Mode        InsertMode
	Table       *Table
	Columns     []Ident
	Source      Query // nil for DEFAULT VALUES
	OnConflict  *OnConflict
	OnDuplicate *OnDuplicate
	Returning   []SelectItem
}

// OnConflict is an ON CONFLICT clause. DO UPDATE always has a Target or a
// Constraint.
type OnConflict struct {
	At
	// Target lists columns. A single name may also be that of an index.
	Target     []Ident
	Constraint Ident
	Set        []Assignment // nil for DO NOTHING
	Where      Expr
}

// OnDuplicate is an ON DUPLICATE clause. The criterion `:a` is given as `a = :a`.
type OnDuplicate struct {
	At
	Criteria []Assignment
	Set      []Assignment
}

// Assignment is `column = value`. `(a, b) = (x, y)` is given as two of them.
type Assignment struct {
	Column Ident
	Value  Expr
}

// Merge is a MERGE.
type Merge struct {
	Header
	Table     *Table
	Using     Source
	On        Expr
	Clauses   []MergeClause
	Returning []SelectItem
}

// MergeAction is what a WHEN clause does.
type MergeAction uint8

// The actions. Those that change a row have the number of their operation.
const (
	ActionNothing MergeAction = iota
	ActionInsert
	ActionDelete
	ActionUpdate
)

// MergeClause is a WHEN clause.
type MergeClause struct {
	At
	Matched   bool
	Condition Expr
	Action    MergeAction
	Set       []Assignment // of an update
	Columns   []Ident      // of an insert
	Values    []Expr       // of an insert; nil for DEFAULT VALUES
}

// Update is an UPDATE, with or without ELSE INSERT.
type Update struct {
	Header
	Table *Table
	Set   []Assignment
	From  Source
	Where Expr
	// Else has only a Table, Columns, and a Source that is nil or a *Values of
	// one row. That it names the same table is for the planner to check.
	Else      *Insert
	Returning []SelectItem
}

// Delete is a DELETE.
type Delete struct {
	Header
	Table     *Table
	Using     Source
	Where     Expr
	Returning []SelectItem
}

// Abort is ABORT ['message'] [FROM ...] [WHERE ...].
type Abort struct {
	Header
	Message string
	From    Source
	Where   Expr
}

// Explain is EXPLAIN [ANALYZE] of any other statement.
type Explain struct {
	Header
	Analyze   bool
	Statement Statement
}

// Target returns the table that a statement writes, or nil.
func Target(s Statement) *Table {
	switch s := s.(type) {
	case *Insert:
		return s.Table
	case *Merge:
		return s.Table
	case *Update:
		return s.Table
	case *Delete:
		return s.Table
	}
	return nil
}
