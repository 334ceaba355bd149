//go:build interop && linux

package interop

import (
	"bytes"
	"cmp"
	"context"
	"database/sql"
	"encoding/json"
	"fmt"
	"maps"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/jackc/pgx/v5"

	"github.com/ingestd/ingestd/internal/scaffold"
	"github.com/ingestd/ingestd/internal/servers"
)

// origin is a database of either kind, for the tests that run on both.
type origin struct {
	upstream
	// kind is its name in events, and schema the qualifier of its tables.
	kind, schema string
	// url is for the upstream block.
	url string
	// write has a connection of its own, so that traffic can call it in the background.
	write func(ctx context.Context, statement string) error
	// read visits the rows of a query as the server prints them. A cell is nil for NULL, and lasts only for the call.
	read func(t *testing.T, query string, visit func(cells [][]byte)) (columns []string)
}

// onBothDatabases runs a test on each kind. The short forms mostly wait, so they run side by side.
// The long ones cannot, as they kill the Connect that they share, or measure.
func onBothDatabases(t *testing.T, stem string, test func(*testing.T, *origin)) {
	run := func(name string, create func(*testing.T, string) *origin) {
		t.Run(name, func(t *testing.T) {
			if testing.Short() {
				t.Parallel()
			}
			test(t, create(t, stem))
		})
	}
	run("postgres", postgresOrigin)
	run("mysql", mysqlOrigin)
}

func postgresOrigin(t *testing.T, stem string) *origin {
	t.Helper()
	db := newDatabase(t, stem, "SET timezone = 'UTC'")
	writer := connectTo(t, db.name)
	o := &origin{upstream: db, kind: "postgresql", schema: "public", url: servers.PostgresURL(postgres(t), db.name)}
	o.write = func(ctx context.Context, statement string) error {
		_, err := writer.Exec(ctx, statement)
		return err
	}
	o.read = func(t *testing.T, query string, visit func([][]byte)) (columns []string) {
		t.Helper()
		rows, err := db.conn.Query(t.Context(), query, pgx.QueryExecModeSimpleProtocol)
		check(t, err)
		for _, field := range rows.FieldDescriptions() {
			columns = append(columns, field.Name)
		}
		for rows.Next() {
			visit(rows.RawValues())
		}
		check(t, rows.Err())
		return columns
	}
	return o
}

// mysqlOrigin gives ingestd a user of its own, with no more privileges than it needs.
func mysqlOrigin(t *testing.T, stem string) *origin {
	t.Helper()
	db := newMySQL(t, stem, "CREATE USER ingestd; GRANT SELECT, PROCESS ON *.* TO ingestd")
	o := &origin{upstream: db, kind: "mysql", schema: db.name, url: "mysql://ingestd@" + db.address}
	o.write = func(ctx context.Context, statement string) error {
		_, err := db.pool.ExecContext(ctx, statement)
		return err
	}
	o.read = func(t *testing.T, query string, visit func([][]byte)) []string {
		t.Helper()
		rows, err := db.pool.QueryContext(t.Context(), query)
		check(t, err)
		defer func() { _ = rows.Close() }()
		columns, err := rows.Columns()
		check(t, err)
		cells := make([][]byte, len(columns))
		var targets []any
		for i := range cells {
			targets = append(targets, (*sql.RawBytes)(&cells[i]))
		}
		for rows.Next() {
			check(t, rows.Scan(targets...))
			visit(cells)
		}
		check(t, rows.Err())
		return columns
	}
	return o
}

func (o *origin) isMySQL() bool { return o.kind == "mysql" }

// either chooses between the dialects.
func (o *origin) either(onPostgres, onMySQL string) string {
	if o.isMySQL() {
		return onMySQL
	}
	return onPostgres
}

func (o *origin) quote(name string) string {
	mark := o.either(`"`, "`")
	return mark + name + mark
}

func (o *origin) exec(t *testing.T, format string, args ...any) {
	t.Helper()
	statement := fmt.Sprintf(format, args...)
	if err := o.write(t.Context(), statement); err != nil {
		t.Fatalf("%s: %v", statement, err)
	}
}

// defaultSettings undoes what the harness sets. A connector that names its converter gets none of the worker's settings for it.
func defaultSettings() map[string]string {
	return map[string]string{"skipped.operations": "t", "value.converter": "org.apache.kafka.connect.json.JsonConverter"}
}

// advisedSettings are those that `ingestd init` asks for.
func (o *origin) advisedSettings() map[string]string {
	settings := defaultSettings()
	for _, s := range scaffold.ConnectorSettings(o.kind) {
		settings[s.Name] = s.Value
	}
	return settings
}

// captureAs starts one of several connectors of a database.
func (o *origin) captureAs(t *testing.T, prefix string, settings map[string]string) *connector {
	t.Helper()
	settings["topic.prefix"] = prefix
	if o.isMySQL() {
		settings["database.server.id"] = unique("100")
		settings["schema.history.internal.kafka.topic"] = prefix + "-schemas"
	} else {
		settings["slot.name"] = prefix
	}
	return capture(t, o.upstream, settings)
}

// mirrorOf returns a configuration that reads all that a connector sends.
func (o *origin) mirrorOf(t *testing.T, prefix, mirror, more string) string {
	t.Helper()
	return kafka(t).source() + fmt.Sprintf(`
pipeline "copy" {
  source = "main"
  topics = ["%[1]s.%[2]s.*", "%[1]s", "__debezium-heartbeat.%[1]s"]
  format = "debezium"
  mirror {
    %[3]s
  }
  %[4]s
}
`, prefix, o.schema, mirror, more)
}

func (o *origin) upstreamBlock(prefix string, settings ...string) string {
	settings = append(settings, fmt.Sprintf("url = %q", o.url))
	if o.isMySQL() {
		settings = append(settings, `connector_user = "root"`)
	} else {
		settings = append(settings, fmt.Sprintf("slot = %q", prefix))
	}
	return "upstream {\n    " + strings.Join(settings, "\n    ") + "\n  }"
}

// columnsOf returns the names of a table's columns at the source.
func (o *origin) columnsOf(t *testing.T, table string) []string {
	t.Helper()
	return o.read(t, "SELECT * FROM "+table+" LIMIT 0", nil)
}

// allowance is how a copy may differ from its source.
type allowance struct {
	// name is the copy's, if that is not the source's.
	name string
	// columns may be absent, and so may rows if that is set.
	columns []string
	rows    bool
}

// differences compares what `*` gives of a copy with the source, as multisets of rows. None of ingestd's code takes part in the verdict.
func (o *origin) differences(t *testing.T, d *daemon, table string, allowed allowance) error {
	t.Helper()
	printed, err := d.try(t, "sql", "--format", "json", "SELECT * FROM "+cmp.Or(allowed.name, table))
	if err != nil {
		return err
	}
	// A withheld column can be served again at any time, and is then compared.
	columns := slices.DeleteFunc(o.columnsOf(t, table), func(name string) bool {
		return slices.Contains(allowed.columns, name) && !bytes.Contains(printed, []byte(`"`+name+`":`))
	})
	slices.Sort(columns)
	// surplus counts how many more times the copy has a row than the source.
	surplus := map[string]int{}
	texts := make([]string, len(columns))
	for line := range bytes.Lines(printed) {
		var row map[string]json.RawMessage
		check(t, json.Unmarshal(line, &row))
		if served := slices.Sorted(maps.Keys(row)); !slices.Equal(served, columns) {
			return fmt.Errorf("%s serves %v of %s, want %v", d.name, served, table, columns)
		}
		for i, name := range columns {
			texts[i] = plainText(strings.Trim(string(row[name]), `"`))
		}
		surplus[strings.Join(texts, " | ")]++
	}
	var quoted []string
	for _, name := range columns {
		quoted = append(quoted, o.quote(name))
	}
	o.read(t, "SELECT "+strings.Join(quoted, ", ")+" FROM "+table, func(cells [][]byte) {
		for i, cell := range cells {
			texts[i] = "null"
			if cell != nil {
				texts[i] = plainText(string(cell))
			}
		}
		surplus[strings.Join(texts, " | ")]--
	})
	maps.DeleteFunc(surplus, func(_ string, n int) bool { return n == 0 || n < 0 && allowed.rows })
	if len(surplus) == 0 {
		return nil
	}
	examples := strings.Join(columns, " | ")
	for _, row := range slices.Sorted(maps.Keys(surplus))[:min(len(surplus), 8)] {
		examples += fmt.Sprintf("\n%s (%+d in the copy)", row, surplus[row])
	}
	return fmt.Errorf("%s differs from %s in %d rows:\n%s", d.name, table, len(surplus), examples)
}

// plainText gives one text to the booleans and the times that ingestd and the servers print differently. No test stores text that looks like one.
func plainText(text string) string {
	switch text {
	case "t", "true":
		return "1"
	case "f", "false":
		return "0"
	}
	if len(text) < len(time.DateTime) || text[4] != '-' {
		return text
	}
	for _, layout := range []string{time.DateTime, time.DateTime + "Z07", time.RFC3339, "2006-01-02T15:04:05"} {
		if at, err := time.Parse(layout, text); err == nil {
			return at.UTC().Format(time.RFC3339Nano)
		}
	}
	return text
}
