package httpapi

import (
	"fmt"
	"math"
	"slices"
	"strings"

	"github.com/ingestd/ingestd/internal/catalog"
	"github.com/ingestd/ingestd/internal/value"
)

// scan reads some of a table's rows by keyset pagination, in the order of the primary
// key or of an index.
//
// The order ends in the primary key, so a row's values in it are a unique position that
// stays valid when the row is deleted. The rows after a position form a series of
// key ranges, each of which a query can seek to: those that differ from it only in the
// last column, then those that differ in the one before, and so on.
//
// NULLs sort as in the store, above every value. The exception is an index's first
// column, whose NULLs have no entries and need a table scan: they come last in both
// directions.
type scan struct {
	catalog *catalog.Catalog
	table   *catalog.Table
	// order has positions of columns. One that is in both the index and the key comes twice, as in an entry.
	order               []int
	indexed, descending bool
	// fixed are equalities on the first columns of the order. bounds apply to the next one.
	fixed, bounds []condition
}

type condition struct {
	column   int
	operator string
	// operand is NULL for isNull and isNotNull.
	operand value.Value
}

const (
	isNull    = "IS NULL"
	isNotNull = "IS NOT NULL"
)

// keyRange narrows a scan to rows that are adjacent in its order.
type keyRange []condition

// typeOf leaves out a column's length and scale, which a bound need not keep to.
func (s *scan) typeOf(column int) value.Type {
	t := s.table.Columns[column].Type
	if t.Scalar().Kind != value.Int {
		t.Size, t.Scale = 0, 0
	}
	return t
}

// nullable reports whether the scan can meet a NULL at a level of its order.
func (s *scan) nullable(level int) bool {
	return !s.table.Columns[s.order[level]].NotNull && (level > len(s.fixed) || level == len(s.fixed) && len(s.bounds) == 0)
}

func (s *scan) start() []keyRange {
	if !s.indexed || !s.nullable(0) {
		return []keyRange{nil}
	}
	first := s.order[0]
	return []keyRange{{notNull(first, s.typeOf(first))}, {{column: first, operator: isNull}}}
}

// notNull excludes NULL. Where the type has a least value it does so with a lower
// bound, which an index can serve.
func notNull(column int, t value.Type) condition {
	least := value.FromInt(t.Kind, 0) // false, midnight, the empty string or the empty array
	if t.Scalar().Kind == value.JSON {
		return condition{column: column, operator: isNotNull}
	}
	switch t.Kind {
	case value.Int:
		least = value.NewInt(math.MinInt64 >> (64 - t.Size))
	case value.Real, value.Double:
		least = value.FromInt(t.Kind, int64(math.Float64bits(math.Inf(-1))))
	case value.Decimal:
		least = value.FromString(t.Kind, "-Infinity")
	case value.UUID:
		least = value.FromString(t.Kind, strings.Repeat("\x00", 16))
	case value.Date, value.Timestamp, value.TimestampTZ:
		least = value.FromInt(t.Kind, -value.Infinity)
	case value.Interval:
		least = value.NewInterval(math.MinInt32, math.MinInt32, math.MinInt64)
	}
	return condition{column, ">=", least}
}

// after returns what follows a position, in order.
func (s *scan) after(position []value.Value) (all []keyRange) {
	beyond := ">"
	if s.descending {
		beyond = "<"
	}
	var same keyRange
	for level := len(s.fixed); level < len(s.order); level++ {
		column := s.order[level]
		v := position[level]
		if slices.Index(s.order, column) < level {
			continue
		}
		with := func(operator string, v value.Value) keyRange {
			return append(slices.Clip(same), condition{column, operator, v})
		}
		nullsFirst := s.descending && (level > 0 || !s.indexed)
		if v.IsNull() {
			if nullsFirst {
				all = append(all, with(isNotNull, v))
			}
			same = with(isNull, v)
			continue
		}
		if !nullsFirst && s.nullable(level) {
			all = append(all, with(isNull, value.Value{}))
		}
		all = append(all, with(beyond, v))
		same = with("=", v)
	}
	slices.Reverse(all)
	return all
}

func quote(name string) string { return `"` + strings.ReplaceAll(name, `"`, `""`) + `"` }

// castToText returns the cast that JSON needs to be ordered as its keys are, or "" for any other type.
func castToText(t value.Type) string {
	switch value.JSON {
	case t.Kind:
		return "::text"
	case t.Elem:
		return "::text[]"
	}
	return ""
}

// query writes the statement that reads a key range. Its text has no values.
func (s *scan) query(r keyRange, limit int) (sql string, types []value.Type, params []value.Value) {
	name := func(column int) string { return "t." + quote(s.table.Columns[column].Name) }
	compared := func(column int) string { return name(column) + castToText(s.typeOf(column)) }
	param := func(t value.Type, v value.Value) string {
		types = append(types, t)
		params = append(params, v)
		return fmt.Sprintf("$%d", len(params))
	}
	var columns, tests, order []string
	for _, column := range s.table.Served() {
		columns = append(columns, name(column))
	}
	conditions := slices.Concat(s.fixed, r, s.bounds)
	for _, c := range conditions {
		test := compared(c.column) + " " + c.operator
		if t := s.typeOf(c.column); !c.operand.IsNull() {
			test += " " + param(t, c.operand) + castToText(t)
		}
		tests = append(tests, test)
	}
	// Leading columns that have one value are left out of the order, so that more keys can serve it.
	settled := func(level int) bool {
		return slices.ContainsFunc(conditions, func(c condition) bool {
			return c.column == s.order[level] && (c.operator == "=" || c.operator == isNull && level == 0 && s.indexed)
		})
	}
	for level, column := range s.order {
		columns = append(columns, name(column))
		switch {
		case len(order) == 0 && settled(level):
		case s.descending:
			order = append(order, compared(column)+" DESC")
		default:
			order = append(order, compared(column))
		}
	}
	sql = "SELECT " + strings.Join(columns, ", ") + " FROM " + quote(s.table.Name) + " t"
	if len(tests) > 0 {
		sql += " WHERE " + strings.Join(tests, " AND ")
	}
	if len(order) > 0 {
		sql += " ORDER BY " + strings.Join(order, ", ")
	}
	sql += " LIMIT " + param(value.Bigint, value.NewInt(int64(limit)))
	return sql, types, params
}
