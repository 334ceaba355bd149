package outboundtest

import (
	"fmt"
	"strings"
)

// The names of the hostile table: as it is, and quoted for SQL.
const (
	Hostile    = `o'rd"ers; -- $1 é`
	HostileSQL = `"o'rd""ers; -- $1 é"`
)

// hostileColumns has a column of each type, with the values that are most easily corrupted on the way.
var hostileColumns = []struct {
	name, typ string
	values    []string
}{
	{`a"b`, "text", []string{"", `\N`, "tab\tline\nreturn\r\\.\n", `'); DROP TABLE x; --`, "__debezium_unavailable_value", "null", "\U0001F600\u2028\x01"}},
	{"select", "varchar(3)", []string{"ééé", " "}},
	{"$2 %s", "boolean", []string{"true", "false"}},
	{"op", "smallint", []string{"-32768", "0"}},
	{"payload", "bigint", []string{"9223372036854775807", "-9223372036854775808"}},
	{"Mixed Case", "real", []string{"0.1", "NaN", "-Infinity", "3.4028235e38"}},
	{`back\slash`, "double", []string{"5e-324", "Infinity", "-0", "1.7976931348623157e308"}},
	{"money", "decimal(30,2)", []string{"-1.28", "1.28", "0", "-0.01", "9999999999999999999999999999.99", "NaN", "-327.68"}},
	{"number", "decimal", []string{"1.500", "-1e40", "Infinity", "-Infinity", "NaN", "0.000000000000000000001"}},
	{"bytes", "bytea", []string{`\x`, `\x00ff5c0a`, `\x5f5f646562657a69756d5f756e617661696c61626c655f76616c7565`}},
	{"uuid", "uuid", []string{"00000000-0000-0000-0000-000000000000", "ffffffff-0000-4000-8000-0123456789ab"}},
	{"date", "date", []string{"infinity", "-infinity", "4714-11-24 BC", "0001-01-01", "294246-12-31", "1969-12-31"}},
	{"time", "time", []string{"00:00:00", "24:00:00", "23:59:59.999999"}},
	{"stamp", "timestamp", []string{"infinity", "-infinity", "0044-03-15 12:00:00 BC", "294246-12-31 23:59:59.999999", "1969-12-31 23:59:59.000001"}},
	{"zoned", "timestamptz", []string{"infinity", "-infinity", "0001-03-15 12:00:00Z BC", "20000-01-01 00:00:00Z", "2026-01-31 08:00:00.1+05:30"}},
	{"span", "interval", []string{"0", "1 mon", "720:00:00", "-1 year 2 days -00:00:00.000001", "-00:00:00.5", "178956970 years 7 mons -2147483648 days 2562047788:00:54.775807"}},
	{"json", "json", []string{"null", `"123"`, `{"b":1.0,"a":"\u0000\\","b":2}`, `["__debezium_unavailable_value"]`, "1e400"}},
	{"jsonb", "jsonb", []string{"null", `"\\u0000"`, `[1.0,{}]`}},
	{"texts", "text[]", []string{"{}", "{NULL}", `{"NULL",""," a","{,}","\"\\","tab	"}`, "{__debezium_unavailable_value}"}},
	{"doubles", "double[]", []string{"{NaN,-Infinity,5e-324,NULL}"}},
	{"prices", "decimal(6,2)[]", []string{"{-1.28,NaN,0}"}},
	{"numbers", "decimal[]", []string{"{1.500,Infinity}"}},
	{"blobs", "bytea[]", []string{`{"\\x","\\x00ff5c",NULL}`}},
	{"stamps", "timestamp[]", []string{`{infinity,"0044-03-15 12:00:00 BC","1969-12-31 23:59:59.000001"}`}},
	{"spans", "interval[]", []string{`{"1 mon","-2 days 00:00:00.5"}`}},
	{"documents", "jsonb[]", []string{`{"null",NULL,"\"1\"","[[1]]","{\"a\":1}"}`}},
}

// HostileHCL declares the hostile table.
func HostileHCL() string {
	hcl := fmt.Sprintf("table %q {\ncolumn \"id\" { type = \"int\" }\ncolumn \"k'ey\" { type = \"json\" }\nprimary_key = [\"id\", \"k'ey\"]\n", Hostile)
	for _, c := range hostileColumns {
		hcl += fmt.Sprintf("column %q { type = %q }\n", c.name, c.typ)
	}
	return hcl + "}\n"
}

// HostileRows returns a statement that upserts eight rows, with ids from first on.
// Each shift gives them different values, and NULL in different columns.
func HostileRows(first, shift int) string {
	var rows []string
	for id := first; id < first+8; id++ {
		row := fmt.Sprintf(`(%d, '{"k":%d}'`, id, id%2)
		for _, c := range hostileColumns {
			if at := (id + shift) % (len(c.values) + 1); at < len(c.values) {
				row += fmt.Sprintf(", CAST('%s' AS %s)", strings.ReplaceAll(c.values[at], "'", "''"), c.typ)
			} else {
				row += ", NULL"
			}
		}
		rows = append(rows, row+")")
	}
	return "UPSERT INTO " + HostileSQL + " VALUES " + strings.Join(rows, ", ") + ";"
}

// HostileChanges returns statements that insert, update, re-key and delete rows.
// They expect the table to hold HostileRows(0, 0).
func HostileChanges() string {
	return HostileRows(8, 0) + HostileRows(0, 1) + HostileRows(4, 3) + fmt.Sprintf(
		`UPDATE %[1]s SET id = 100 WHERE id = 1; DELETE FROM %[1]s WHERE id IN (2, 9); UPDATE %[1]s SET op = 7 WHERE id > 12`, HostileSQL)
}
