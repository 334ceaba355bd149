//go:build interop && linux

package interop

import (
	"encoding/json"
	"fmt"
	"maps"
	"slices"
	"strings"
	"testing"

	"github.com/jackc/pgx/v5"
)

// canonical returns SQL that gives one text for equal values: of the column in
// Postgres, and of its member in j, a row as ingestd prints it. Postgres reads
// both, so none of ingestd's code judges its own values. No cast has a
// precision, which would round a difference away.
func (c column) canonical() (stored, printed string) {
	member := fmt.Sprintf("(j->>'%s')", c.name)
	typ, _, _ := strings.Cut(c.typ, " DEFAULT")
	base, _, _ := strings.Cut(typ, "(")
	switch {
	case typ == "numeric(6,2)[]":
		// The elements may be numbers, or strings as decimals are printed.
		return c.name, fmt.Sprintf("translate(%s, '[]', '{}')::numeric[]", member)
	case strings.HasSuffix(typ, "[]") || base == "json" || base == "jsonb":
		return "to_jsonb(" + c.name + ")", fmt.Sprintf("nullif((j->'%s')::jsonb, 'null')", c.name)
	case typ == "numeric":
		return "trim_scale(" + c.name + ")", "trim_scale(" + member + "::numeric)"
	case typ == "bytea":
		return c.name, "decode(" + member + ", 'base64')"
	case typ == "bit(1)":
		return c.name + " = '1'", member + "::boolean"
	case typ == "bit(12)":
		// They are kept as Debezium sends them: little-endian bytes, less any zeros at the end.
		return fmt.Sprintf(`rtrim(substr(int4send(%[1]s::int), 4, 1) || substr(int4send(%[1]s::int), 3, 1), '\x00')`, c.name),
			fmt.Sprintf(`rtrim(decode(%s, 'base64'), '\x00')`, member)
	}
	return c.name, member + "::" + base
}

// cells returns the rows of a query by their key, which is in the first columns.
func (db *database) cells(t *testing.T, keyColumns int, expressions []string, from string, args ...any) map[string][]string {
	t.Helper()
	list := "quote_nullable((" + strings.Join(expressions, ")::text), quote_nullable((") + ")::text)"
	result, err := db.conn.Query(t.Context(), "SELECT ARRAY["+list+"] FROM "+from, args...)
	check(t, err)
	rows, err := pgx.CollectRows(result, pgx.RowTo[[]string])
	check(t, err)
	byKey := map[string][]string{}
	for _, row := range rows {
		byKey[strings.Join(row[:keyColumns], ", ")] = row
	}
	if len(byKey) != len(rows) {
		t.Errorf("%d rows have only %d keys", len(rows), len(byKey))
	}
	return byKey
}

// mustEqual fails unless the daemon has exactly the table's rows.
func (db *database) mustEqual(t *testing.T, d *daemon, tb *table, columns []column) {
	t.Helper()
	var stored, printed []string
	for _, c := range columns {
		s, p := c.canonical()
		stored, printed = append(stored, s), append(printed, p)
	}
	rows, err := json.Marshal(query[json.RawMessage](t, d, "SELECT * FROM "+tb.name))
	check(t, err)
	want := db.cells(t, len(tb.key), stored, tb.name)
	got := db.cells(t, len(tb.key), printed, "json_array_elements($1::text::json) AS j", string(rows))
	if len(want) == 0 {
		t.Fatalf("%s is empty in Postgres", tb.name)
	}

	// A few examples of each kind of difference say enough.
	seen := map[string]int{}
	differ := func(kind, key, detail string) {
		seen[kind]++
		if seen[kind] <= 3 {
			t.Errorf("%s, %s (%s): %s%s", d.name, tb.name, key, kind, detail)
		}
	}
	for _, key := range slices.Sorted(maps.Keys(want)) {
		if got[key] == nil {
			differ("the row is missing", key, "")
		}
		for i, cell := range got[key] {
			if cell != want[key][i] {
				differ(columns[i].name, key, fmt.Sprintf(" is %.80s, want %.80s", cell, want[key][i]))
			}
		}
	}
	for _, key := range slices.Sorted(maps.Keys(got)) {
		if want[key] == nil {
			differ("the row is not in Postgres", key, "")
		}
	}
	t.Logf("%s, %s: %d rows compared, differences: %v", d.name, tb.name, len(want), seen)
}

// mustBeIn compares every table, and verifies the store.
func (s *shop) mustBeIn(t *testing.T, d *daemon) {
	t.Helper()
	for _, tb := range s.tables {
		s.mustEqual(t, d, tb, append([]column{{name: "id", typ: "bigint"}, {name: "region", typ: "text"}}, tb.columns...))
	}
	d.run(t, "verify")
}
