package upstream

import (
	"context"
	"encoding/json"
	"fmt"
	"slices"
	"strings"

	"github.com/cespare/xxhash/v2"
)

// postgresTables describes each table as JSON. It is one statement so that it sees one state of
// the catalog, and it avoids pg_partition_tree and pg_publication_tables, which lock tables.
// Numbers of type oid are cast because JSON would have them as strings.
const postgresTables = `
SELECT json_build_object(
	'schema', n.nspname, 'name', c.relname, 'partitioned', c.relkind = 'p',
	'id', (SELECT system_identifier || '/' || d.oid FROM pg_control_system(), pg_database d WHERE datname = current_database()) || '/' || c.oid,
	'root', (
		SELECT rn.nspname || '.' || r.relname FROM pg_class r JOIN pg_namespace rn ON rn.oid = r.relnamespace
		WHERE c.relispartition AND r.oid = pg_partition_root(c.oid)),
	'viaRoot', c.relkind = 'p' AND EXISTS (
		SELECT FROM pg_publication p WHERE p.pubviaroot AND (p.puballtables %s
			OR EXISTS (SELECT FROM pg_publication_rel r WHERE r.prpubid = p.oid AND r.prrelid = c.oid))),
	'files', CASE WHEN c.relkind = 'r' THEN json_build_array(json_build_object('number', c.relfilenode::int8, 'rows', c.reltuples)) ELSE (
		WITH RECURSIVE tree(id) AS (SELECT c.oid UNION ALL SELECT inhrelid FROM pg_inherits JOIN tree ON inhparent = id)
		SELECT json_agg((
			SELECT json_build_object('number', l.relfilenode::int8, 'rows', l.reltuples)
			FROM pg_class l WHERE l.oid = id AND l.relkind = 'r')) FROM tree) END,
	'columns', (
		SELECT json_agg(json_build_object(
			'name', attname, 'number', attnum, 'type', atttypid::int8, 'modifier', atttypmod, 'dimensions', attndims,
			'typeName', format_type(atttypid, atttypmod),
			'denied', NOT (has_schema_privilege(n.oid, 'USAGE') AND has_column_privilege(c.oid, attnum, 'SELECT')),
			'generated', CASE WHEN attgenerated <> '' THEN (
				SELECT pg_get_expr(adbin, adrelid) FROM pg_attrdef WHERE adrelid = c.oid AND adnum = attnum) END))
		FROM pg_attribute WHERE attrelid = c.oid AND attnum > 0 AND NOT attisdropped),
	'indexes', (
		SELECT json_agg(json_build_object('id', indexrelid::int8, 'primary', indisprimary, 'columns', (indkey::int2[])[0:indnkeyatts - 1]))
		FROM pg_index WHERE indrelid = c.oid AND indisunique AND indisvalid AND indpred IS NULL AND indexprs IS NULL))
FROM pg_class c JOIN pg_namespace n ON n.oid = c.relnamespace
WHERE c.relkind IN ('r', 'p') AND c.relpersistence <> 't' AND n.nspname !~ '^pg_' AND n.nspname <> 'information_schema'`

// publishesSchema completes postgresTables from version 15 on.
const publishesSchema = `OR EXISTS (SELECT FROM pg_publication_namespace s WHERE s.pnpubid = p.oid AND s.pnnspid = n.oid)`

// postgresTable is a row of postgresTables.
type postgresTable struct {
	Schema, Name, Root string
	// ID names the cluster and the database too, since a restore can give a table its former number, and its columns others.
	ID                   string
	Partitioned, ViaRoot bool
	Files                []struct {
		Number uint32
		Rows   float64
	}
	Columns []postgresColumn
	Indexes []postgresIndex
}

type postgresColumn struct {
	Name, TypeName, Generated string
	Number, Modifier          int
	// Dimensions is how many an array is declared with. PostgreSQL does not enforce it.
	Dimensions int
	Type       uint32
	Denied     bool
}

type postgresIndex struct {
	ID      int
	Primary bool
	Columns []int
}

func (db *postgres) Tables(ctx context.Context) ([]*Table, error) { return db.tables(ctx, "") }

func (db *postgres) Table(ctx context.Context, name string) (*Table, error) {
	if strings.Contains(name, "\x00") {
		return nil, nil
	}
	tables, err := db.tables(ctx, " AND n.nspname || '.' || c.relname = $1", argument{value: name})
	if len(tables) == 0 {
		return nil, err
	}
	return tables[0], nil
}

func (db *postgres) tables(ctx context.Context, filter string, args ...argument) ([]*Table, error) {
	recent, err := db.texts(ctx, "SELECT WHERE to_regclass('pg_publication_namespace') IS NOT NULL")
	if err != nil {
		return nil, err
	}
	bySchema := ""
	if len(recent) > 0 {
		bySchema = publishesSchema
	}
	described, err := queryJSON[postgresTable](ctx, db, fmt.Sprintf(postgresTables, bySchema)+filter, args...)
	if err != nil {
		return nil, err
	}
	types, err := db.types(ctx)
	if err != nil {
		return nil, err
	}
	var tables []*Table
	for _, d := range described {
		tables = append(tables, d.table(types))
	}
	slices.SortFunc(tables, func(a, b *Table) int { return strings.Compare(a.Name, b.Name) })
	return tables, nil
}

// queryJSON returns the rows of a statement that selects one JSON value.
func queryJSON[Row any](ctx context.Context, db *postgres, sql string, args ...argument) ([]Row, error) {
	var rows []Row
	err := db.query(ctx, sql, args, func(cells [][]byte) error {
		var row Row
		err := json.Unmarshal(cells[0], &row)
		rows = append(rows, row)
		return err
	})
	return rows, err
}

func (d *postgresTable) table(types postgresTypes) *Table {
	t := &Table{Name: d.Schema + "." + d.Name, Bare: d.Name, ID: xxhash.Sum64String(d.ID), Root: d.Root, Partitioned: d.Partitioned, ViaRoot: d.ViaRoot}

	slices.SortFunc(d.Columns, func(a, b postgresColumn) int { return a.Number - b.Number })
	names := map[int]string{}
	for _, c := range d.Columns {
		column := Column{Name: c.Name, Number: c.Number, SourceType: c.TypeName, Generated: c.Generated, Denied: c.Denied}
		column.Type, column.native = types.describe(c.Type, c.Modifier)
		if c.Dimensions > 1 {
			column.Type = column.native.plainType()
		}
		t.Columns = append(t.Columns, column)
		names[c.Number] = c.Name
	}

	slices.SortFunc(d.Indexes, func(a, b postgresIndex) int { return a.ID - b.ID })
	for _, index := range d.Indexes {
		var columns []string
		for _, number := range index.Columns {
			columns = append(columns, names[number])
		}
		t.Unique = append(t.Unique, columns)
		if index.Primary {
			t.Key = columns
		}
	}
	for _, name := range t.Key {
		t.order = append(t.order, keyPart{name: name})
	}

	var files []uint32
	for _, file := range d.Files {
		if file.Number != 0 { // a partitioned table has none of its own
			files = append(files, file.Number)
			t.Rows += max(0, int64(file.Rows)) // it is -1 until the first ANALYZE
		}
	}
	slices.Sort(files)
	t.Fingerprint = fingerprint(t.Columns, files)
	return t
}
