package upstream

import (
	"context"
	"maps"
	"slices"
	"strconv"
	"strings"
)

// Each of these statements begins its rows with a table's database and name.
const (
	mysqlTables = `SELECT TABLE_SCHEMA, TABLE_NAME, TABLE_ROWS, VERSION() FROM information_schema.TABLES
		WHERE TABLE_TYPE IN ('BASE TABLE', 'SYSTEM VERSIONED') AND `
	mysqlColumns = `SELECT TABLE_SCHEMA, TABLE_NAME, COLUMN_NAME, DATA_TYPE, COLUMN_TYPE, IS_NULLABLE,
		CHARACTER_SET_NAME, COLLATION_NAME, PRIVILEGES FROM information_schema.COLUMNS WHERE `
	mysqlIndexes = `SELECT TABLE_SCHEMA, TABLE_NAME, INDEX_NAME, COLUMN_NAME, COLLATION, SUB_PART, INDEX_TYPE
		FROM information_schema.STATISTICS WHERE NON_UNIQUE = 0 AND `
	mariaDBChecks = `SELECT CONSTRAINT_SCHEMA, TABLE_NAME, CHECK_CLAUSE FROM information_schema.CHECK_CONSTRAINTS WHERE `

	mysqlUserTables = `TABLE_SCHEMA NOT IN ('mysql', 'sys', 'information_schema', 'performance_schema')`
)

// mysqlCatalog holds tables by their database and name.
type mysqlCatalog map[[2]string]*Table

func (c mysqlCatalog) of(row []string) *Table { return c[[2]string(row)] }

func (db *mySQL) Tables(ctx context.Context) ([]*Table, error) {
	return db.tables(ctx, mysqlUserTables)
}

// Table tries each dot, since either part of a name may have one, and only a condition on
// both parts spares the server from opening every table.
func (db *mySQL) Table(ctx context.Context, name string) (*Table, error) {
	for i := range len(name) {
		if name[i] != '.' {
			continue
		}
		tables, err := db.tables(ctx, mysqlUserTables+" AND TABLE_SCHEMA = ? AND TABLE_NAME = ?", argument{value: name[:i]}, argument{value: name[i+1:]})
		if err != nil {
			return nil, err
		}
		if len(tables) > 0 {
			exact := slices.IndexFunc(tables, func(t *Table) bool { return t.Name == name })
			return tables[max(exact, 0)], nil
		}
	}
	return nil, nil
}

func (db *mySQL) tables(ctx context.Context, filter string, args ...argument) ([]*Table, error) {
	listed, err := db.texts(ctx, mysqlTables+filter, args...)
	if err != nil || listed == nil {
		return nil, err
	}
	found := mysqlCatalog{}
	for _, row := range listed {
		t := &Table{Name: row[0] + "." + row[1], Bare: row[1]}
		t.Rows, _ = strconv.ParseInt(row[2], 10, 64) // NULL if the engine cannot say
		found[[2]string(row)] = t
	}
	columns, err := db.texts(ctx, mysqlColumns+filter+" ORDER BY ORDINAL_POSITION", args...)
	if err != nil {
		return nil, err
	}
	found.addColumns(columns)
	indexes, err := db.texts(ctx, mysqlIndexes+filter+" ORDER BY INDEX_NAME, SEQ_IN_INDEX", args...)
	if err != nil {
		return nil, err
	}
	found.addIndexes(indexes)
	if version := listed[0][3]; strings.Contains(version, "MariaDB") {
		checks, err := db.texts(ctx, mariaDBChecks+strings.ReplaceAll(filter, "TABLE_SCHEMA", "CONSTRAINT_SCHEMA"), args...)
		if err != nil {
			return nil, err
		}
		found.markJSON(checks)
	}

	// A table without columns was dropped between the statements.
	maps.DeleteFunc(found, func(_ [2]string, t *Table) bool { return t.Columns == nil })
	for _, t := range found {
		t.Fingerprint = fingerprint(t.Columns, nil)
	}
	return slices.SortedFunc(maps.Values(found), func(a, b *Table) int { return strings.Compare(a.Name, b.Name) }), nil
}

func (c mysqlCatalog) addColumns(rows [][]string) {
	for _, row := range rows {
		t := c.of(row)
		if t == nil { // a view
			continue
		}
		column := mysqlColumn(row[3], row[4], row[6])
		column.Name = row[2]
		column.native.notNull = row[5] == "NO"
		column.native.collation = row[7]
		column.Denied = !strings.Contains(row[8], "select")
		t.Columns = append(t.Columns, column)
	}
}

func (c mysqlCatalog) addIndexes(rows [][]string) {
	type index struct {
		table *Table
		name  string
	}
	var indexes []index
	parts := map[index][]keyPart{}
	unordered := map[index]bool{}
	for _, row := range rows {
		at := index{c.of(row), row[2]}
		if parts[at] == nil {
			indexes = append(indexes, at)
		}
		parts[at] = append(parts[at], keyPart{name: row[3], descending: row[4] == "D"})
		if isPrefix := row[5] != ""; isPrefix || row[6] == "HASH" {
			unordered[at] = true
		}
	}
	for _, at := range indexes {
		var names []string
		for _, part := range parts[at] {
			names = append(names, part.name)
		}
		if at.table == nil || slices.Contains(names, "") { // an expression has no name
			continue
		}
		at.table.Unique = append(at.table.Unique, names)
		if at.name != "PRIMARY" {
			continue
		}
		at.table.Key = names
		if !unordered[at] {
			at.table.order = parts[at]
		}
	}
}

// markJSON finds the columns that MariaDB made of JSON: longtext with a check.
func (c mysqlCatalog) markJSON(checks [][]string) {
	for _, row := range checks {
		t := c.of(row)
		if t == nil {
			continue
		}
		for i := range t.Columns {
			column := &t.Columns[i]
			if column.SourceType == "longtext" && row[2] == "json_valid("+(mysqlDialect{}).quote(column.Name)+")" {
				column.Type = jsonType
			}
		}
	}
}
