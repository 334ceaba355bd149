package chaos

import (
	"bytes"
	"cmp"
	"encoding/json"
	"fmt"
	"maps"
	"os"
	"os/exec"
	"path/filepath"
	"reflect"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/ingestd/ingestd/internal/broker/brokertest"
)

// corpusDir holds change events from other projects' tests, and the tables
// that they should leave. It lies beside the repository.
const corpusDir = "../../shared/corpus"

const corpusTopic = "inventory.products"

// A sample is a file of the corpus. The folder in its name is its format.
type sample struct {
	name string
	// table is the body of its table's block, or empty for a mirror. key is its key's column.
	table, key string
	// expected is the file whose table it leaves, if that is another.
	expected string
	// events is how many events it has, if that is not one a line. A message with no row counts as one.
	events int64
	// badLast says that its last event cannot be applied.
	badLast bool
}

// columns takes types, each followed by the names of its columns. A name that ends in
// a plus stands for its two unsigned forms, and one that ends in a star for itself too.
func columns(typesAndNames ...string) (hcl string) {
	for pair := range slices.Chunk(typesAndNames, 2) {
		for name := range strings.FieldsSeq(pair[1]) {
			suffixes := map[byte][]string{'*': {"", "_unsigned", "_unsigned_zerofill"}, '+': {"_unsigned", "_unsigned_zerofill"}}[name[len(name)-1]]
			if suffixes == nil {
				suffixes = []string{""}
			}
			for _, suffix := range suffixes {
				hcl += fmt.Sprintf("column %q { type = %q }\n", strings.TrimRight(name, "*+")+suffix, pair[0])
			}
		}
	}
	return hcl
}

var (
	products = columns("integer", "id", "text", "name description", "double", "weight") + `index "by_name" { columns = ["name"] }` + "\n"
	allTypes = columns("smallint", "_tinyint1 _boolean _bool _tinyint* _smallint", "integer", "_id _smallint+ _mediumint* _int _year",
		"bigint", "_int+ _bigint", "double", "_float* _real* _double* _double_precision*", "decimal(2,1)", "pt", "decimal(20,0)", "_bigint+ _serial",
		"decimal(8,3)", "_numeric*", "decimal(40,3)", "_fixed*", "decimal(8,0)", "_decimal*", "date", "_date", "json", "_json",
		"timestamp", "_datetime _datetime3 _datetime6 _datetime_p _datetime_p2", "text", "_char _varchar _tinytext _text _mediumtext _longtext",
		"bytea", "_varbin _tinyblob _blob _mediumblob _longblob")
)

var samples = []sample{
	{name: "debezium/mysql-products", table: products},
	{name: "debezium/mysql-products-with-schema", table: products},
	{name: "debezium/mysql-products-with-schema"},
	{name: "debezium/postgres-products", table: products},
	{name: "debezium/postgres-products-with-schema", table: products},
	{name: "debezium/postgres-products-with-schema"},
	{name: "debezium/postgres-products-no-before", table: products, badLast: true},
	{name: "debezium/add-columns", table: products + columns("integer", "age", "text", "address")},
	{name: "debezium/add-and-widen-with-schema", table: products + columns("bigint", "age")},
	{name: "debezium/add-and-widen-with-schema"},
	{name: "debezium/retype-with-schema", expected: "debezium/add-and-widen-with-schema", badLast: true},
	{name: "debezium/mysql-all-types-with-schema", key: "_id", table: allTypes + columns("boolean", "_bit1",
		"decimal(38,10)", "_big_decimal", "timestamptz", "_timestamp _timestamp0", "bytea", "_bin", "text", "_enum _set")},
	{name: "debezium/mysql-all-types-with-schema", key: "_id"},
	{name: "canal/products", table: products, events: 21},
	{name: "canal/products", events: 21},
	{name: "canal/mysql-all-types", key: "_id", table: allTypes, events: 2},
	{name: "canal/mysql-all-types", key: "_id", events: 2},
	{name: "maxwell/products", table: products},
	{name: "ogg/products", table: products},
}

// hcl returns the blocks that read a sample from a topic into the table "products".
func (s sample) hcl(topic, onError string) string {
	key := cmp.Or(s.key, "id")
	table := ""
	target := fmt.Sprintf(`mirror {
	  keys   = { product = [%q], products = [%[1]q], all_types_table = [%[1]q] }
	  rename = { product = "products", products2 = "products", all_types_table = "products" }
	}`, key)
	if s.table != "" {
		table = fmt.Sprintf("table \"products\" {\n%sprimary_key = [%q]\n}\n", s.table, key)
		target = `table = "products"`
	}
	return table + fmt.Sprintf(`pipeline "products" {
	  source   = "main"
	  topics   = [%q]
	  format   = %q
	  on_error = %q
	  %s
	}`, topic, filepath.Dir(s.name), onError, target)
}

// A route offers a file's events to ingestd. It returns a source block named
// "main", and the topic to read from it.
type route func(t *testing.T, path string) (sourceHCL, topic string)

var routes = map[string]route{
	// The events have no keys, so only one partition can keep their order.
	"kafka": func(t *testing.T, path string) (string, string) {
		return publishFile(t, brokertest.Kafka(t, 1, corpusTopic), path), corpusTopic
	},
	"nats": func(t *testing.T, path string) (string, string) {
		return publishFile(t, brokertest.NATS(t, corpusTopic), path), corpusTopic
	},
	"file": func(_ *testing.T, path string) (string, string) {
		return `source "file" "main" {}` + "\n", path
	},
}

func findCorpus(t *testing.T) string {
	dir, err := filepath.Abs(corpusDir)
	if err != nil {
		t.Fatal(err)
	}
	if _, err := os.Stat(dir); os.IsNotExist(err) {
		t.Skipf("the corpus is not at %s", dir)
	}
	return dir
}

func TestCorpus(t *testing.T) {
	dir := findCorpus(t)
	files, _ := filepath.Glob(filepath.Join(dir, "*", "*.jsonl"))
	for _, file := range files {
		if !strings.HasSuffix(file, ".expected.jsonl") && !slices.ContainsFunc(samples, func(s sample) bool { return strings.HasSuffix(file, s.name+".jsonl") }) {
			t.Errorf("no sample is for %s", file)
		}
	}
	for _, s := range samples {
		how := "declared"
		policies := []string{"stop"}
		if s.table == "" {
			how = "mirrored"
		} else if s.badLast {
			policies = append(policies, "dead_letter")
		}
		for _, onError := range policies {
			for name, via := range routes {
				t.Run(strings.Join([]string{s.name, how, onError, name}, "/"), func(t *testing.T) {
					t.Parallel()
					checkSample(t, dir, s, onError, via)
				})
			}
		}
	}
}

// TestCorpusFromInit runs each file under the configuration that `init` writes for it, unedited.
func TestCorpusFromInit(t *testing.T) {
	dir := findCorpus(t)
	for _, s := range samples {
		if s.table == "" || s.badLast {
			continue
		}
		for _, declare := range []string{"--declare=false", "--declare=true"} {
			t.Run(s.name+declare, func(t *testing.T) {
				t.Parallel()
				n := newNode(t)
				n.config = filepath.Join(t.TempDir(), "ingestd.hcl")
				if out, err := exec.CommandContext(t.Context(), n.binary, "init", declare, filepath.Join(dir, s.name+".jsonl"), "-o", n.config).CombinedOutput(); err != nil {
					t.Fatalf("%v: %s", err, out)
				}
				n.catchUp(0)
				status, _ := n.exec(0, "status")
				s.wantTable(t, n, dir, string(regexp.MustCompile(`(?ms)^TABLE .*?^([^_\s]\S*)`).FindSubmatch(status)[1]))
			})
		}
	}
}

// wantTable compares the columns that the expected file has.
func (s sample) wantTable(t *testing.T, n *node, dir, table string) {
	t.Helper()
	want := readFile(t, filepath.Join(dir, cmp.Or(s.expected, s.name)+".expected.jsonl"))
	var first map[string]json.RawMessage
	if err := json.Unmarshal(lines(want)[0], &first); err != nil {
		t.Fatal(err)
	}
	wantRows(t, n, fmt.Sprintf("SELECT %s FROM %s ORDER BY %s", strings.Join(slices.Sorted(maps.Keys(first)), ", "), table, cmp.Or(s.key, "id")), want)
}

func checkSample(t *testing.T, dir string, s sample, onError string, via route) {
	path := filepath.Join(dir, s.name+".jsonl")
	source, topic := via(t, path)
	n := newNode(t, source, s.hcl(topic, onError))
	events := lines(readFile(t, path))

	status := 0
	wantEvents := cmp.Or(s.events, int64(len(events)))
	wantDead := int64(0)
	switch {
	case s.badLast && onError == "stop":
		status = 1
		wantEvents--
	case s.badLast:
		wantDead = 1
	}
	log := n.catchUp(status)
	if status != 0 {
		lastLine(t, log, "products", "halted")
	}
	if got := lastLine(t, log, "products", "progress"); got.Events != wantEvents || got.DeadLetters != wantDead {
		t.Errorf("the totals are %+v, want %d events and %d dead letters", got.totals, wantEvents, wantDead)
	}

	s.wantTable(t, n, dir, "products")
	if wantDead > 0 {
		wantRows(t, n, "SELECT pipeline FROM _dead_letters", []byte(`{"pipeline":"products"}`))
	}
}

// wantRows compares values, not their text: 1.0 equals 1.
func wantRows(t *testing.T, n *node, sql string, want []byte) {
	t.Helper()
	parse := func(text []byte) (rows []map[string]any) {
		for _, line := range lines(text) {
			var row map[string]any
			if err := json.Unmarshal(line, &row); err != nil {
				t.Fatalf("%v in %s", err, line)
			}
			rows = append(rows, row)
		}
		return rows
	}
	if got := n.query(sql); !reflect.DeepEqual(parse(got), parse(want)) {
		t.Errorf("%s gave:\n%s\nwant:\n%s", sql, got, want)
	}
}

// publishFile publishes each line, and returns the broker's source block.
func publishFile(t *testing.T, broker brokertest.Broker, path string) string {
	t.Helper()
	var records []brokertest.Record
	for _, line := range lines(readFile(t, path)) {
		records = append(records, brokertest.Record{Value: line})
	}
	broker.Publish(t, corpusTopic, records...)
	return broker.SourceHCL("main")
}

func readFile(t *testing.T, path string) []byte {
	t.Helper()
	text, err := os.ReadFile(path)
	if err != nil {
		t.Fatal(err)
	}
	return text
}

// lines returns the lines that are not empty.
func lines(text []byte) [][]byte {
	return bytes.FieldsFunc(text, func(r rune) bool { return r == '\n' })
}
