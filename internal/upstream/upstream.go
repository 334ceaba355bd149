// Package upstream reads the database that a pipeline's events come from: its catalog, its rows, and how far its log has been sent. It never writes.
package upstream

import (
	"context"
	"slices"
	"strings"

	"github.com/ingestd/ingestd/config"
	"github.com/ingestd/ingestd/internal/catalog"
	"github.com/ingestd/ingestd/internal/value"
)

// Database is PostgreSQL, MySQL or MariaDB. It connects when it is first used, and again after a failure.
// It is not safe for concurrent use, and a callback must not use it. No error holds a secret or a row's value.
type Database interface {
	// Tables returns all tables, without the system's own, in the order of their names.
	Tables(ctx context.Context) ([]*Table, error)
	// Table returns the table of a qualified name, or nil.
	Table(ctx context.Context, name string) (*Table, error)

	// Form says whether a column's values can be read as a type, in the form that a connector's events give them.
	Form(c *Column, as value.Type) Form
	// Scan visits all rows, in pages of bounded size. A row that is there throughout is visited once.
	// Where the table has a primary key, no statement or transaction is open between two pages.
	Scan(ctx context.Context, q *Query, visit Visitor) error
	// Find visits the rows that have one of some keys, and perhaps others that a collation takes for the same.
	Find(ctx context.Context, q *Query, keys [][]value.Value, visit Visitor) error

	// Now returns a moment by which every change that has been read so far was committed.
	Now(ctx context.Context) (Moment, error)
	// Delivery says how far the changes up to a moment have gone out to the connector.
	Delivery(ctx context.Context, upTo Moment) (Delivery, error)

	Close()
}

// Open returns the database of an upstream block.
type Open func(*config.Upstream) Database

// Table is a table as the database's catalog describes it.
type Table struct {
	// Name is qualified as events name it: by PostgreSQL's schema, or by MySQL's database. Bare is not.
	Name, Bare string
	// ID outlasts a rename, but no restore. It is zero if the database has none.
	ID      uint64
	Columns []Column
	// Key names the columns of the primary key, or is nil. Unique lists those of each unique index, that one included.
	Key    []string
	Unique [][]string
	// Rows is the database's estimate.
	Rows int64
	// Fingerprint changes with the table's columns and, as far as the database shows it, when it is truncated or rewritten or loses a partition.
	Fingerprint uint64

	// Root is set for a partition of PostgreSQL. It names the partitioned table at the top.
	Root string
	// Partitioned says that its rows are in partitions, and ViaRoot that a publication sends their changes under its own name.
	Partitioned, ViaRoot bool

	// order is that of the primary key's index. It is nil if no index has the rows in the order of whole columns.
	order []keyPart
}

// Column returns the column of a name, or else one that differs only in case, or nil.
func (t *Table) Column(name string) *Column {
	at := slices.IndexFunc(t.Columns, func(c Column) bool { return c.Name == name })
	if at < 0 {
		at = slices.IndexFunc(t.Columns, func(c Column) bool { return strings.EqualFold(c.Name, name) })
	}
	if at < 0 {
		return nil
	}
	return &t.Columns[at]
}

// Column is a column of a Table.
type Column struct {
	Name string
	// Number outlasts a rename, and is never used again. It is zero if the database has none.
	Number int
	// SourceType is the database's name for its type.
	SourceType string
	// Type is the one that holds its values, or unset if ingestd has none. Encoding is catalog.Unsigned for a 64-bit unsigned integer.
	Type     value.Type
	Encoding catalog.Encoding
	// Generated is the expression of a generated column that the database's log lacks, as PostgreSQL's does.
	Generated string
	// Denied says that the user may not read it.
	Denied bool

	native native
}

// Query says what to read of a table.
type Query struct {
	Table *Table
	// Fields must all have a Form other than Unreadable.
	Fields []Field
	// Key lists the positions of the fields that Find goes by.
	Key []int
}

// Field is a column, and the type that it is read as.
type Field struct {
	Column *Column
	Type   value.Type
}

// Visitor takes a page of rows, which have a value for each field and last only for the call.
// A value that its type cannot hold is value.Unavailable.
type Visitor func(rows [][]value.Value) error

// Moment is a point in the database's life.
type Moment struct {
	// Time is the database's own, in Unix milliseconds. An event with a later source time was committed afterwards.
	Time int64
	// Position is the end of its log, in a form that only Delivery needs to know.
	Position uint64
}

// Delivery is what the database knows of the readers of its log.
type Delivery struct {
	State DeliveryState
	// Reason says, unless all is Sent, who is behind or what cannot be seen, and what to do about it.
	Reason string
	// Progress changes while a reader that is Behind moves on.
	Progress uint64
}

// DeliveryState says whether changes have left the database.
type DeliveryState uint8

// The states.
const (
	// Behind says that a reader has yet to be sent some, or that none is connected.
	Behind DeliveryState = iota
	// Hidden says that the user is not allowed to see how far the readers are.
	Hidden
	// Unnamed says that every reader has been sent them, but that the connector may not be one of those.
	Unnamed
	// Sent says that the connector has been sent them, though it may still be passing them on.
	Sent
)
