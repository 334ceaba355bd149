package pipeline

import (
	"cmp"
	"encoding/json"
	"fmt"
	"slices"
	"strings"
	"sync"

	"github.com/cespare/xxhash/v2"

	"github.com/ingestd/ingestd/internal/broker/brokertest"
	"github.com/ingestd/ingestd/internal/catalog"
	"github.com/ingestd/ingestd/internal/upstream"
	"github.com/ingestd/ingestd/internal/upstream/upstreamtest"
	"github.com/ingestd/ingestd/internal/value"
	"github.com/ingestd/ingestd/pipeline/internal/commit"
)

// sourceModel is a database and its connector. Events wait in the connector until deliver, or until a comparison waits for them.
type sourceModel struct {
	*rig
	mu sync.Mutex
	// connector is "postgresql" or "mysql".
	connector string
	tables    []*capturedTable
	position  int
	unsent    []sourceMessage
	// broker is nil for the file "in".
	broker brokertest.Broker
	// partitionOf spreads the messages of a topic.
	partitionOf func() int32
	snapshot    bool

	// onRead is called before each read of the database. The lock is held.
	onRead func()
	// stopped keeps the connector from sending, and down is the error of every read.
	stopped bool
	down    error
}

type sourceMessage struct{ topic, key, value string }

type capturedTable struct {
	name string
	id   uint64
	// The first column is the key, unless the table is keyless.
	columns []capturedColumn
	keyless bool
	// rows have the JSON of each value.
	rows [][]string
	// root is set for a partition, and partitioned for its root.
	root        *capturedTable
	partitioned bool
	// topic is set if the connector routes the table there.
	topic    string
	rewrites int
}

type capturedColumn struct {
	name string
	// kind is Connect's type, and more is the rest of its schema.
	kind, more string
	// upstream is what the catalog says, as far as that differs from the events.
	upstream upstream.Column
}

func newSourceModel(r *rig, connector string) *sourceModel {
	s := &sourceModel{rig: r, connector: connector, partitionOf: func() int32 { return 0 }}
	r.upstream = upstreamtest.Open(s)
	return s
}

// create adds a table with columns of the form name:kind.
func (s *sourceModel) create(name string, columns ...string) *capturedTable {
	t := &capturedTable{name: name, id: uint64(len(s.tables) + 1)}
	for _, c := range columns {
		t.addColumn(c, "")
	}
	s.tables = append(s.tables, t)
	return t
}

func (t *capturedTable) addColumn(definition, initial string) *capturedColumn {
	name, kind, _ := strings.Cut(definition, ":")
	t.rewrites++
	t.columns = append(t.columns, capturedColumn{name: name, kind: kind, more: `"optional":true`, upstream: upstream.Column{Number: t.rewrites}})
	for i := range t.rows {
		t.rows[i] = append(slices.Clip(t.rows[i]), initial)
	}
	return &t.columns[len(t.columns)-1]
}

func (t *capturedTable) dropColumn(at int) {
	t.columns = slices.Delete(slices.Clone(t.columns), at, at+1)
	for i := range t.rows {
		t.rows[i] = slices.Delete(slices.Clone(t.rows[i]), at, at+1)
	}
}

func (t *capturedTable) find(key string) int {
	return slices.IndexFunc(t.rows, func(row []string) bool { return row[0] == key })
}

// printed returns the rows as a query prints them.
func (t *capturedTable) printed() (rows []string) {
	for _, row := range t.rows {
		rows = append(rows, strings.Join(row, " "))
	}
	return rows
}

func (s *sourceModel) source(table string) string {
	if !s.snapshot {
		s.position += 10
	}
	common := fmt.Sprintf(`"connector":%q,"name":"s","table":%q,"ts_ms":%d,"snapshot":"%t"`, s.connector, table, s.position+1, s.snapshot)
	if s.connector == "mysql" {
		return fmt.Sprintf(`{%s,"db":"d","file":"bin.000001","pos":%d,"row":0}`, common, s.position+1)
	}
	return fmt.Sprintf(`{%s,"schema":"d","lsn":%d}`, common, s.position+1)
}

// emit sends a change of a row. Either may be nil.
func (s *sourceModel) emit(t *capturedTable, op string, before, after []string) {
	var fields []string
	sent := func(c capturedColumn) bool { return c.upstream.Generated == "" || s.snapshot }
	for _, c := range t.columns {
		if sent(c) {
			fields = append(fields, fmt.Sprintf(`{"field":%q,"type":%q,%s}`, c.name, c.kind, c.more))
		}
	}
	image := func(row []string) string {
		if row == nil {
			return "null"
		}
		var members []string
		for at, c := range t.columns {
			if sent(c) {
				members = append(members, fmt.Sprintf("%q:%s", c.name, row[at]))
			}
		}
		return "{" + strings.Join(members, ",") + "}"
	}
	if s.snapshot {
		op = "r"
	}
	e := sourceMessage{topic: cmp.Or(t.topic, "s.d."+t.name)}
	e.value = fmt.Sprintf(`{"schema":{"type":"struct","name":"%s.Envelope","fields":[{"type":"struct","field":"after","fields":[%s]}]},`+
		`"payload":{"op":%q,"before":%s,"after":%s,"source":%s}}`, e.topic, strings.Join(fields, ","), op, image(before), image(after), s.source(t.name))
	if row := slices.Concat(after, before); !t.keyless && row != nil {
		e.key = fmt.Sprintf(`{%q:%s}`, t.columns[0].name, row[0])
		if t.topic != "" {
			e.key = fmt.Sprintf(`{%q:%s,"__dbz__physicalTableIdentifier":"s.d.%s"}`, t.columns[0].name, row[0], t.name)
		}
	}
	s.unsent = append(s.unsent, e)
}

func (s *sourceModel) insert(t *capturedTable, row ...string) {
	t.rows = append(t.rows, row)
	s.emit(t, "c", nil, row)
}

func (s *sourceModel) update(t *capturedTable, at int, row ...string) {
	s.emit(t, "u", t.rows[at], row)
	t.rows[at] = row
}

func (s *sourceModel) remove(t *capturedTable, at int) {
	s.emit(t, "d", t.rows[at], nil)
	t.rows = slices.Delete(t.rows, at, at+1)
}

// load inserts rows that come in a snapshot.
func (s *sourceModel) load(t *capturedTable, rows ...[]string) {
	s.snapshot = true
	for _, row := range rows {
		s.insert(t, row...)
	}
	s.snapshot = false
}

func (s *sourceModel) ddl(sql string) {
	s.unsent = append(s.unsent, sourceMessage{topic: "s", value: fmt.Sprintf(`{"source":%s,"databaseName":"d","ddl":%q}`, s.source(""), sql)})
}

// deliver sends the waiting events of some topics, or with none given of all.
func (s *sourceModel) deliver(topics ...string) {
	var lines strings.Builder
	s.unsent = slices.DeleteFunc(s.unsent, func(e sourceMessage) bool {
		switch {
		case topics != nil && !slices.Contains(topics, e.topic):
			return false
		case s.broker == nil:
			lines.WriteString(e.value + "\n")
		case e.key == "":
			s.broker.Publish(s.t, e.topic, brokertest.Record{Partition: new(s.partitionOf()), Value: []byte(e.value)})
		default:
			s.broker.Publish(s.t, e.topic, brokertest.Record{Key: []byte(e.key), Value: []byte(e.value)})
		}
		return true
	})
	s.appendFile("in", lines.String())
}

// configure loads a pipeline with some settings, and other blocks.
func (s *sourceModel) configure(settings, more string) {
	s.t.Helper()
	from := `source = "files"` + "\n" + `topics = ["in"]`
	if s.broker != nil {
		from = `source = "main"` + "\n" + `topics = ["s*"]`
		more += "\n" + s.broker.SourceHCL("main")
	}
	c, err := s.rig.load(fmt.Sprintf("pipeline \"p\" {\n%s\nformat = \"debezium\"\n%s\n}\n%s", from, settings, more))
	s.must(err)
	s.restart()
	s.must(s.shard.Configure(c))
}

// ingest delivers the events of some topics, or of all, and applies them in a bounded run. The shard is then open, and reads nothing.
func (s *sourceModel) ingest(topics ...string) {
	s.t.Helper()
	s.deliver(topics...)
	c := s.shard.consumers.Config()
	if err := s.catchUp(c); err != nil {
		s.t.Fatalf("%v: %+v", err, s.status().Pipelines[0].Halt)
	}
	s.restart()
	s.must(s.shard.Configure(c))
}

var capturedTypes = map[string]value.Type{"int32": value.Integer, "int64": value.Bigint, "string": {Kind: value.Text}}

// Tables implements upstreamtest.Model.
func (s *sourceModel) Tables() (all []upstreamtest.Table, err error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.down != nil {
		return nil, s.down
	}
	if s.onRead != nil {
		s.onRead()
	}
	for _, t := range s.tables {
		described := s.describe(t)
		for _, part := range s.tables {
			if part == t || part.root == t {
				described.Content = append(described.Content, contentOf(part, described.Columns)...)
			}
		}
		all = append(all, described)
	}
	return all, nil
}

func (s *sourceModel) describe(t *capturedTable) upstreamtest.Table {
	described := upstream.Table{Name: "d." + t.name, Bare: t.name, Partitioned: t.partitioned, Fingerprint: xxhash.Sum64String(fmt.Sprint(t.columns, t.rewrites))}
	for _, c := range t.columns {
		column := c.upstream
		column.Name = c.name
		if column.SourceType == "" {
			column.Type = cmp.Or(column.Type, capturedTypes[c.kind])
		}
		if s.connector == "mysql" {
			column.Number = 0
		}
		described.Columns = append(described.Columns, column)
	}
	if s.connector != "mysql" {
		described.ID = t.id
	}
	if !t.keyless {
		described.Key = []string{t.columns[0].name}
		described.Unique = [][]string{described.Key}
	}
	if t.root != nil {
		described.Root = "d." + t.root.name
	}
	return upstreamtest.Table{Table: described}
}

func contentOf(t *capturedTable, columns []upstream.Column) (content [][]value.Value) {
	for _, row := range t.rows {
		values := make([]value.Value, len(columns))
		for i, c := range columns {
			text := row[slices.IndexFunc(t.columns, func(own capturedColumn) bool { return own.name == c.Name })]
			if text == "null" {
				continue
			}
			_ = json.Unmarshal([]byte(text), &text) // a number stays as it is
			if c.Encoding == catalog.Unsigned && text == "-1" {
				text = "18446744073709551615"
			}
			values[i] = value.NewText(text)
			if c.Type.Kind != value.Null {
				values[i], _ = value.Parse(c.Type, text)
			}
		}
		content = append(content, values)
	}
	return content
}

// Now implements upstreamtest.Model.
func (s *sourceModel) Now() upstream.Moment {
	s.mu.Lock()
	defer s.mu.Unlock()
	if !s.stopped {
		s.deliver()
	}
	return upstream.Moment{Time: int64(s.position + 1)}
}

// Delivery implements upstreamtest.Model.
func (s *sourceModel) Delivery(upstream.Moment) upstream.Delivery {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.stopped {
		return upstream.Delivery{State: upstream.Behind, Reason: "no connector"}
	}
	return upstream.Delivery{State: upstream.Sent}
}

// awaitState returns once a condition holds after some commit.
func (r *rig) awaitState(holds func() bool) {
	r.t.Helper()
	r.must(r.shard.engine.Await(r.t.Context(), func() error {
		if holds() {
			return nil
		}
		return commit.ErrWait
	}))
}

func (r *rig) expectDrift(table, reason string) {
	r.t.Helper()
	c := r.shard.Catalog()
	if d := c.DriftOf(c.Table(table)); (d == nil) != (reason == "") || d != nil && !strings.Contains(d.Reason, reason) {
		r.t.Fatalf("table %s has the drift %+v, want %q", table, d, reason)
	}
}

func (r *rig) expectTables(names ...string) {
	r.t.Helper()
	got := slices.DeleteFunc(r.shard.Catalog().TableNames(), func(name string) bool { return name == catalog.DeadLetters })
	slices.Sort(got)
	if !slices.Equal(got, names) {
		r.t.Fatalf("the tables are %q, want %q", got, names)
	}
}
