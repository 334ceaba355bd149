//go:build interop && linux

package interop

import (
	"bytes"
	"encoding/json"
	"fmt"
	"maps"
	"slices"
	"strings"
	"testing"

	"github.com/ingestd/ingestd/config"
	"github.com/ingestd/ingestd/internal/scaffold"
	"github.com/ingestd/ingestd/internal/servers"
	reading "github.com/ingestd/ingestd/internal/upstream"
	"github.com/ingestd/ingestd/internal/value"
)

// edgeColumn is a column at the source. Its values are SQL, apart by " | ", and are all ones that
// Debezium conveys, though not with its defaults if the name begins with lossy.
// A declared table has it as the type declared, if that is set.
type edgeColumn struct{ name, typ, values, declared string }

var postgresEdges = []edgeColumn{
	{"flag", "boolean", `true | false`, "smallint"},
	{"small", "smallint", `-32768 | 32767`, "bigint"},
	{"medium", "integer", `-2147483648 | 2147483647`, "double"},
	{"large", "bigint", `-9223372036854775808 | 9223372036854775807`, "decimal"},
	{"object", "oid", `0 | 4294967295`, ""},
	{"price", "numeric(12,2)", `0 | -0.01 | 9999999999.99 | 1.5`, "double"},
	{"tiny", "numeric(30,20)", `0 | 1e-20 | 100`, "text"},
	{"rounded", "numeric(5,-2)", `0 | 12300`, ""},
	{"free", "numeric", `0 | 1000 | 1.500 | -1e-40 | 1e15`, ""},
	{"cash", "money", `0 | 1234567.89 | -0.01 | -1234.5`, ""},
	{"single", "real", `3.4028235e38 | 1e-45 | 0.1 | 'NaN' | '-Infinity' | '-0' | 16777216`, ""},
	{"twice", "float8", `1.7976931348623157e308 | 5e-324 | 0.1 | 'NaN' | 'Infinity' | 2e23`, ""},
	{"padded", "char(5)", `'' | 'a' | 'é漢🙂 '`, ""},
	{"bounded", "varchar(12)", `'' | ' a ' | E'\\"\n'`, "varchar(20)"},
	{"words", "text", `'' | 'NULL' | 'é漢🙂'`, ""},
	{"spelled", "text", `'A0EEBC99-9C0B-4EF8-BB6D-6BB9BD380A11'`, "uuid"},
	{"folded", "citext", `'MiXed'`, ""},
	{"path", "ltree", `'a.b' | ''`, ""},
	{"mood", "mood", `'sad' | 'so, so'`, ""},
	{"markup", "xml", `'<a b="c"> d </a>' | 'text' | '<?xml version="1.0"?><a/>'`, ""},
	{"host", "inet", `'10.0.0.1' | '10.0.0.1/8' | '::ffff:1.2.3.4'`, ""},
	{"net", "cidr", `'10.0.0.0/8' | '10.0.0.1/32'`, ""},
	{"mac", "macaddr", `'08:00:2B:01:02:03'`, ""},
	{"mac8", "macaddr8", `'08:00:2B:01:02:03:04:05'`, ""},
	{"ints", "int4range", `'[1,5]' | 'empty' | '(,)'`, ""},
	{"nums", "numrange", `'[1.50,5]'`, ""},
	{"days", "daterange", `'[2020-01-01,infinity)'`, ""},
	{"walls", "tsrange", `'[2020-01-01 01:02:03.5,)'`, ""},
	{"instants", "tstzrange", `'[2020-01-01 01:02:03.5+02,)'`, ""},
	{"token", "uuid", `'A0EEBC99-9C0B-4EF8-BB6D-6BB9BD380A11'`, "text"},
	{"plain", "json", `'null' | '{"b": 1.0, "a": ["\u00e9", 1e2]}' | '"text"'`, ""},
	{"parsed", "jsonb", `'null' | '{"b": 12345678901234567890.123456789, "a": {}}' | '"1"'`, ""},
	{"bytes", "bytea", `'' | '\x00' | '\xfffe00'`, ""},
	{"birthday", "date", `'0001-01-01' | '1582-10-10' | '0044-03-15 BC' | '12345-01-01' | 'infinity' | '-infinity'`, ""},
	{"clock", "time", `'00:00' | '23:59:59.999999' | '24:00'`, "interval"},
	{"clock_ms", "time(3)", `'23:59:59.999'`, ""},
	{"zoned", "timetz", `'01:00:00.5+05:30' | '23:00-08' | '00:00Z' | '24:00+02'`, ""},
	{"wall", "timestamp", `'0001-01-01' | '1969-12-31 23:59:59.999999' | '0044-03-15 12:00 BC' | '12345-01-01' | 'infinity' | '-infinity'`, "timestamptz"},
	{"wall_ms", "timestamp(3)", `'1969-12-31 23:59:59.999' | 'infinity'`, ""},
	{"instant", "timestamptz", `'2020-01-01 00:00:00.000001+05:30' | '1500-01-01Z' | '0044-03-15 12:00Z BC' | '12345-01-01Z' | 'infinity' | '-infinity'`, ""},
	{"span", "interval", `'0' | '3 days 04:05:06.5' | '-100:00:00.25' | '-1 day +1 hour'`, ""},
	{"lossy_span", "interval", `'1 year 2 months -3 days 00:00:06.1' | '-1 month -00:00:00.000001'`, ""},
	{"lossy_number", "numeric(5,2)", `'NaN'`, ""},
	{"lossy_null", "integer DEFAULT 7", `1`, ""},
	{"one_bit", "bit(1)", `'0' | '1'`, ""},
	{"bits", "bit(12)", `'000000000000' | '000000000001' | '100000000110'`, "integer"},
	{"many_bits", "bit(70)", `1::bit(70) | (-2)::bit(70)`, "text"},
	{"some_bits", "varbit(20)", `'0' | '1' | '0010' | '1000000001' | ''`, ""},
	{"pairs", "hstore", `'' | 'b=>NULL, "a \"q\""=>"NULL", c=>""'`, ""},
	{"place", "point", `'(1.5,-2)'`, ""},
	{"amount", "amount", `1.5 | 0`, ""},
	{"label", "label", `'a'`, ""},
	{"feeling", "feeling", `'sad'`, ""},
	{"moment", "moment", `'2020-01-01 01:02:03.456789'`, ""},
	{"flags", "boolean[]", `'{t,f,NULL}'`, ""},
	{"smalls", "smallint[]", `'{-1,NULL}'`, ""},
	{"larges", "bigint[]", `'{}' | '{9223372036854775807,NULL}'`, ""},
	{"objects", "oid[]", `'{1,4294967295}'`, ""},
	{"tags", "text[]", `'{}' | '{"a,b","c\"d\\",NULL,"NULL","","{é}"}'`, ""},
	{"codes", "char(3)[]", `'{a,""}'`, ""},
	{"moods", "mood[]", `'{sad,"so, so"}'`, ""},
	{"tokens", "uuid[]", `'{A0EEBC99-9C0B-4EF8-BB6D-6BB9BD380A11}'`, ""},
	{"hosts", "inet[]", `'{10.0.0.1,10.0.0.1/8}'`, ""},
	{"ranges", "int4range[]", `'{"[1,5]",empty}'`, ""},
	{"prices", "numeric(6,2)[]", `'{1.5,NULL}'`, ""},
	{"twices", "float8[]", `'{0.1,1e100}'`, ""},
	{"birthdays", "date[]", `'{2020-01-01}'`, ""},
	{"meetings", "timestamptz[]", `'{"2020-01-01 01:02:03.5+02"}'`, ""},
	{"documents", "jsonb[]", `ARRAY['{"a": 1}'::jsonb]`, ""},
}

const postgresEdgeTypes = `
CREATE EXTENSION citext; CREATE EXTENSION hstore; CREATE EXTENSION ltree;
CREATE TYPE mood AS ENUM ('sad', 'so, so');
CREATE DOMAIN amount AS numeric(8,3); CREATE DOMAIN label AS varchar(5); CREATE DOMAIN feeling AS mood; CREATE DOMAIN moment AS timestamp;
`

var mysqlEdges = []edgeColumn{
	{"flag", "boolean", `0 | 1`, "boolean"},
	{"tiny", "tinyint", `-128 | 127`, "bigint"},
	{"tiny_u", "tinyint unsigned", `0 | 255`, ""},
	{"small_u", "smallint unsigned", `65535`, ""},
	{"medium", "mediumint", `-8388608`, ""},
	{"medium_u", "mediumint unsigned", `16777215`, ""},
	{"whole_u", "int unsigned", `4294967295`, ""},
	{"filled", "int(6) zerofill", `42`, ""},
	{"large", "bigint", `-9223372036854775808 | 9223372036854775807`, "decimal"},
	{"large_u", "bigint unsigned", `0 | 9007199254740992`, ""},
	{"lossy_large", "bigint unsigned", `18446744073709551615`, ""},
	{"one_bit", "bit(1)", `0 | 1`, ""},
	{"bits", "bit(12)", `0 | 1 | 2054`, "integer"},
	{"all_bits", "bit(64)", `1 | 18446744073709551615`, "decimal(20,0)"},
	{"price", "decimal(12,2)", `0 | -0.01 | 9999999999.99`, "double"},
	{"wide", "decimal(65,30)", `0 | 1e-30 | 100`, "text"},
	{"price_f", "decimal(6,2) zerofill", `1.5`, ""},
	{"single", "float", `0.1 | -1.5e30 | 1e-30 | 1.2345678 | 16777215`, ""},
	{"single_d", "float(7,2)", `0.1 | 12345.67`, ""},
	{"twice", "double", `0.1 | 1.7976931348623157e308 | 5e-324 | 2e23`, ""},
	{"twice_d", "double(12,3)", `0.1 | 123456789.123 | -1.007`, ""},
	{"padded", "char(5)", `'' | ' a ' | 'é漢🙂'`, ""},
	{"bounded", "varchar(12)", `'' | ' a ' | 'a\0b'`, ""},
	{"spelled", "char(36)", `'A0EEBC99-9C0B-4EF8-BB6D-6BB9BD380A11'`, "uuid"},
	{"western", "varchar(12) CHARACTER SET latin1", `'é€œ'`, ""},
	{"basic", "text CHARACTER SET utf8mb3", `'é漢'`, ""},
	{"seven", "tinytext CHARACTER SET ascii", `'a~'`, ""},
	{"japanese", "varchar(12) CHARACTER SET sjis", `'漢'`, ""},
	{"sixteen", "varchar(12) CHARACTER SET utf16", `'é🙂'`, ""},
	{"fixed_b", "binary(4)", `'' | 0x0100 | 0xfffefdfc`, ""},
	{"bytes", "varbinary(4)", `'' | 0x0100`, ""},
	{"lump", "blob", `'' | 0x00ff00`, ""},
	{"mood", "enum('sad','so so','é','1')", `'sad' | 'so so' | 'é' | '1'`, ""},
	{"odd", `enum('a,b','it''s')`, `'a,b' | 'it''s'`, ""},
	{"toppings", "set('b','a','c')", `'' | 'a,b' | 'c'`, ""},
	{"document", "json", `'null' | '{"b": 1.0, "a": ["é\\n", 1e100, 18446744073709551615, 0.1]}' | '"1"' | JSON_ARRAY(1.50, 2e23)`, ""},
	{"dated", "json", `JSON_ARRAY(TIMESTAMP '2020-01-02 03:04:05') | JSON_ARRAY(DATE '2020-01-02', TIME '01:02:03.5') | JSON_ARRAY(0xff01, CAST(REPEAT('x', 90) AS BINARY)) | JSON_ARRAY(TIME '76:00:00') | JSON_ARRAY(TIMESTAMP '2020-01-02 03:04:05.012')`, ""},
	{"vintage", "year", `1901 | 2155`, ""},
	{"birthday", "date", `'1000-01-01' | '1582-10-10' | '9999-12-31' | '0000-00-00' | '2020-00-00'`, ""},
	{"wall", "datetime", `'1000-01-01' | '9999-12-31 23:59:59' | '0000-00-00'`, "timestamptz"},
	{"wall_us", "datetime(6)", `'1969-12-31 23:59:59.999999' | '0000-00-00'`, ""},
	{"instant", "timestamp(6) NULL", `'1970-01-01 00:00:01' | '2038-01-19 03:14:07.999999' | '0000-00-00'`, ""},
	{"span", "time(6)", `'-838:59:59' | '838:59:59' | '00:00:00' | '12:00:00.000001' | '-01:00:00.5' | '-00:00:01'`, ""},
	{"place", "point", `POINT(1.5, -2)`, ""},
	{"shape", "geometry", `ST_GeomFromText('LINESTRING(0 0,1 1)', 3857)`, ""},
}

// edgeRows is more than any column has values, so the last row is all NULL.
const edgeRows = 8

func createEdges(table string, columns []edgeColumn) string {
	list := []string{"id integer PRIMARY KEY"}
	for _, c := range columns {
		list = append(list, c.name+" "+c.typ)
	}
	return fmt.Sprintf("CREATE TABLE %s (%s);", table, strings.Join(list, ", "))
}

func insertEdges(table string, columns []edgeColumn, firstID int) (statements string) {
	for i := range edgeRows {
		list := []string{fmt.Sprint(firstID + i)}
		for _, c := range columns {
			values := append(strings.Split(c.values, " | "), "NULL")
			list = append(list, values[min(i, len(values)-1)])
		}
		statements += fmt.Sprintf("INSERT INTO %s VALUES (%s);", table, strings.Join(list, ", "))
	}
	return statements
}

// edgeSource is a database with the table `edges`, whose first rows are there for a snapshot.
type edgeSource struct {
	upstream
	connector, url, qualifier string
	columns                   []edgeColumn
	// stream makes the changes that follow the snapshot.
	stream func()
	tables []string
	// loose lists the columns that the mirror of a connector with its defaults cannot be compared by.
	loose string
}

func TestUpstreamValuesEqualPostgresEvents(t *testing.T) {
	db := newDatabase(t, "edges", postgresEdgeTypes+createEdges("edges", postgresEdges)+insertEdges("edges", postgresEdges, 0))
	mustReadAsMirrored(t, edgeSource{
		upstream: db, connector: "postgresql", url: servers.PostgresURL(postgres(t), db.name), qualifier: "public",
		columns: postgresEdges, tables: []string{"edges"},
		stream: func() { db.exec(t, insertEdges("edges", postgresEdges, 100)) },
		loose:  "instants place",
	})
}

func TestUpstreamValuesEqualMySQLEvents(t *testing.T) {
	db := newMySQL(t, "edges", createEdges("edges", mysqlEdges)+insertEdges("edges", mysqlEdges, 0), "sql_mode=")
	mustReadAsMirrored(t, edgeSource{
		upstream: db, connector: "mysql", url: "mysql://root@" + db.address, qualifier: db.name,
		columns: mysqlEdges, tables: []string{"edges", "later"},
		stream: func() {
			// The connector takes this table's types from the DDL as it is written here.
			db.exec(t, createEdges("later", mysqlEdges)+insertEdges("later", mysqlEdges, 100))
			db.exec(t, insertEdges("edges", mysqlEdges, 100))
		},
		loose: "single single_d twice_d japanese sixteen odd place shape",
	})
}

// mustReadAsMirrored runs a connector for each way of sending decimals. The first has its defaults.
func mustReadAsMirrored(t *testing.T, s edgeSource) {
	modes := []string{"precise", "double", "string"}
	var prefixes []string
	var connectors []*connector
	for i, mode := range modes {
		prefix := unique(mode)
		settings := map[string]string{"topic.prefix": prefix, "decimal.handling.mode": mode}
		if s.connector == "mysql" {
			settings["database.server.id"] = fmt.Sprint(2000 + i)
			settings["schema.history.internal.kafka.topic"] = prefix + "-schemas"
		} else {
			settings["slot.name"] = prefix
		}
		if i == 0 {
			settings["column.exclude.list"] = `.*\.lossy_.*`
		} else {
			for _, setting := range scaffold.ConnectorSettings(s.connector) {
				settings[setting.Name] = setting.Value
			}
			settings["value.converter"] = "org.apache.kafka.connect.json.JsonConverter"
		}
		prefixes = append(prefixes, prefix)
		connectors = append(connectors, capture(t, s.upstream, settings))
	}
	s.stream()

	db := reading.New(&config.Upstream{UpstreamAddress: config.UpstreamAddress{URL: s.url}, ConnectorUser: "root"})
	defer db.Close()
	now, err := db.Now(t.Context())
	check(t, err)
	eventually(t, "the changes to be sent", func() error {
		delivery, err := db.Delivery(t.Context(), now)
		check(t, err)
		if delivery.State != reading.Sent {
			return fmt.Errorf("%+v", delivery)
		}
		return nil
	})

	for i, mode := range modes {
		connectors[i].flush(t)
		t.Run(mode, func(t *testing.T) {
			d := newDaemon(t, "edges", kafka(t).source()+s.pipelines(prefixes[i], i == 0))
			d.catchUp(t)
			for _, table := range s.tables {
				loose := mustReadAsCopied(t, db, s.qualifier+"."+table, d, table)
				if i == 0 && loose != s.loose {
					t.Errorf("%s is not compared by %q, want %q", table, loose, s.loose)
				}
			}
			if i == 0 {
				if loose := mustReadAsCopied(t, db, s.qualifier+".edges", d, "declared"); loose != "" {
					t.Errorf("the declared table is not compared by %q", loose)
				}
			}
		})
	}
}

func (s edgeSource) pipelines(prefix string, withDeclared bool) string {
	const pipeline = "pipeline %q {\nsource = \"main\"\ntopics = [%q]\nformat = \"debezium\"\n%s\n}\n"
	topics := prefix + "." + s.qualifier + "."
	hcl := fmt.Sprintf(pipeline, "copy", topics+"*", "mirror {}")
	if !withDeclared {
		return hcl
	}
	hcl += fmt.Sprintf(pipeline, "declared", topics+"edges", `table = "declared"`)
	hcl += "table \"declared\" {\nprimary_key = [\"id\"]\ncolumn \"id\" { type = \"bigint\" }\n"
	for _, c := range s.columns {
		if c.declared != "" {
			hcl += fmt.Sprintf("column %q { type = %q }\n", c.name, c.declared)
		}
	}
	return hcl + "}\n"
}

// copyOf returns a copy's columns as fields of the source, with id first, and its rows by their id.
func copyOf(t *testing.T, source *reading.Table, d *daemon, table string) ([]reading.Field, map[int64][]value.Value) {
	t.Helper()
	nulls := query[map[string]json.RawMessage](t, d, fmt.Sprintf("SELECT * FROM %s WHERE id = 100 + %d - 1", table, edgeRows))
	if len(nulls) != 1 {
		t.Fatalf("%s lacks its last row", table)
	}
	var fields []reading.Field
	var list []string
	for i, c := range source.Columns {
		if _, copied := nulls[0][c.Name]; copied {
			fields = append(fields, reading.Field{Column: &source.Columns[i]})
			list = append(list, fmt.Sprintf(`"%[1]s"::text AS "%[1]s", pg_typeof("%[1]s") AS "type of %[1]s"`, c.Name))
		}
	}
	rows := map[int64][]value.Value{}
	for _, printed := range query[map[string]*string](t, d, "SELECT "+strings.Join(list, ", ")+" FROM "+table) {
		row := make([]value.Value, len(fields))
		for i, f := range fields {
			var err error
			fields[i].Type, err = value.ParseType(*printed["type of "+f.Column.Name])
			check(t, err)
			if text := printed[f.Column.Name]; text != nil {
				row[i], err = value.Parse(fields[i].Type, *text)
				check(t, err)
			}
		}
		rows[row[0].Int()] = row
	}
	return fields, rows
}

// mustReadAsCopied compares what Scan and Find read with a copy, and returns the columns that cannot be compared.
func mustReadAsCopied(t *testing.T, db reading.Database, name string, d *daemon, table string) string {
	t.Helper()
	source, err := db.Table(t.Context(), name)
	check(t, err)
	fields, copied := copyOf(t, source, d, table)
	var loose []string
	for i, f := range fields {
		form := db.Form(f.Column, f.Type)
		if !form.Compared() {
			loose = append(loose, f.Column.Name)
		}
		if form == reading.Unreadable {
			t.Errorf("%s.%s cannot be read as %s", table, f.Column.Name, f.Type)
			continue
		}
		q := &reading.Query{Table: source, Fields: []reading.Field{fields[0], f}, Key: []int{0}}
		var visited []int64
		compare := func(rows [][]value.Value) error {
			for _, row := range rows {
				id := row[0].Int()
				visited = append(visited, id)
				got, want := row[1], copied[id][i]
				same := bytes.Equal(form.AppendCanonical(nil, got), form.AppendCanonical(nil, want))
				if got.Kind() != want.Kind() || form.Compared() && !same {
					t.Errorf("%s.%s of row %d: read %s %q, and the copy has %s %q", table, f.Column.Name, id, got.Kind(), got, want.Kind(), want)
				}
			}
			return nil
		}
		check(t, db.Scan(t.Context(), q, compare))
		if !slices.Equal(visited, slices.Sorted(maps.Keys(copied))) {
			t.Errorf("a scan of %s visited %v", name, visited)
		}

		// Each row is to be found by the copy's value. JSON, arrays, xml, timetz and varbit can be no keys.
		isKey := form.Compared() && f.Type.Kind != value.JSON && f.Type.Kind != value.Array && !slices.Contains([]string{"markup", "zoned", "some_bits"}, f.Column.Name)
		var keys [][]value.Value
		var ids []int64
		for id, row := range copied {
			switch {
			case !isKey:
				keys = append(keys, row[:1])
			case row[i].IsNull():
				continue
			default:
				q.Key = []int{1}
				keys = append(keys, row[i:i+1])
			}
			ids = append(ids, id)
		}
		visited = nil
		err := db.Find(t.Context(), q, keys, compare)
		if missed := slices.DeleteFunc(ids, func(id int64) bool { return slices.Contains(visited, id) }); err != nil || len(missed) > 0 {
			t.Errorf("%s.%s does not find the rows %v: %v", table, f.Column.Name, missed, err)
		}
	}
	return strings.Join(loose, " ")
}
