package pipeline

import (
	"encoding/json"
	"fmt"
	"maps"
	"math/rand/v2"
	"slices"
	"strconv"
	"strings"
	"testing"

	"github.com/ingestd/ingestd/config"
	"github.com/ingestd/ingestd/internal/budget"
	"github.com/ingestd/ingestd/internal/change"
	"github.com/ingestd/ingestd/internal/pages"
	"github.com/ingestd/ingestd/pipeline/repair"
)

// The model keeps a value as the JSON that events carry and queries print.
const (
	modelNull        = "null"
	modelUnavailable = `"__debezium_unavailable_value"`
)

type modelColumn struct {
	name, sqlType string
	// values are in rising order. They are few, so that rows meet in keys and indexes.
	values  []string
	misfit  string
	notNull bool
}

type modelIndex struct {
	columns []int
	unique  bool
}

// modelRow has a value for each column, which is empty where an event lacks it.
type modelRow []string

func (r modelRow) pick(columns []int) (picked []string) {
	for _, at := range columns {
		picked = append(picked, r[at])
	}
	return picked
}

func (r modelRow) key(columns []int) string { return strings.Join(r.pick(columns), " ") }

type modelEvent struct {
	op            string // Debezium's, or "tombstone", or "bad"
	before, after modelRow
	line          string
	offset, next  int64
}

// stream is a table, a pipeline and its file, all named after their format.
type stream struct {
	name    string
	columns []modelColumn
	key     []int
	indexes []modelIndex
	events  []modelEvent
}

func oneOf[T int | int64 | string](rng *rand.Rand, choices ...T) T {
	return choices[rng.IntN(len(choices))]
}

func integers(n int) (values []string) {
	for i := range n {
		values = append(values, strconv.Itoa((i-n/2)*97))
	}
	return values
}

func newStream(rng *rand.Rand, format string, ids, events int) *stream {
	long := strings.Repeat("x", 40)
	s := &stream{name: format, columns: []modelColumn{
		{name: "id", sqlType: "bigint", values: append(integers(ids), "9223372036854775807"), misfit: "1.5"},
		{name: "region", sqlType: "text", values: []string{`""`, `"a"`, `"é"`}, misfit: "7"},
		{name: "code", sqlType: "integer", values: integers(2 * ids), misfit: "2147483648"},
		{name: "note", sqlType: "text", values: []string{`"a"`, `"ab"`, `"` + long + `"`, `"` + long + `y"`}, misfit: "[]"},
		{name: "price", sqlType: "decimal(6,2)", values: []string{`"-10.50"`, `"0.00"`, `"0.01"`, `"9999.99"`}, misfit: `"0.001"`},
		{name: "due", sqlType: "date", values: []string{`"1969-12-31"`, `"2026-01-31"`}, misfit: `"soon"`, notNull: rng.IntN(2) == 0},
	}}
	s.key = [][]int{{0}, {0, 1}, {1, 0}}[rng.IntN(3)]
	// No two of the key and the indexes start with one column, so a condition on it leaves the planner one choice.
	for _, first := range rng.Perm(len(s.columns))[:rng.IntN(len(s.columns))] {
		if first == s.key[0] {
			continue
		}
		index := modelIndex{columns: []int{first}}
		for _, at := range rng.Perm(len(s.columns))[:rng.IntN(3)] {
			if at != first {
				index.columns = append(index.columns, at)
			}
		}
		index.unique = slices.Contains(index.columns, 2) && rng.IntN(4) > 0
		s.indexes = append(s.indexes, index)
	}
	var offset int64
	for range events {
		e := s.newEvent(rng)
		e.offset, e.next = offset, offset+int64(len(e.line))+1
		s.events, offset = append(s.events, e), e.next
	}
	return s
}

func (s *stream) newRow(rng *rand.Rand, partial bool) modelRow {
	row := make(modelRow, len(s.columns))
	for at, c := range s.columns {
		row[at] = oneOf(rng, c.values...)
		switch n := rng.IntN(20); {
		case slices.Contains(s.key, at):
		case n < 2:
			row[at] = modelNull
		case n < 8 && partial:
			row[at] = ""
		case n < 12 && partial && s.name == "debezium" && c.name == "note":
			row[at] = modelUnavailable
		}
	}
	return row
}

func (s *stream) newEvent(rng *rand.Rand) modelEvent {
	e := modelEvent{op: "c", after: s.newRow(rng, rng.IntN(3) == 0)}
	switch n := rng.IntN(100); {
	case n < 2:
		return modelEvent{op: "tombstone", line: "null"}
	case n < 4:
		return modelEvent{op: "bad", line: oneOf(rng, `{"id":`, `[1]`, `{"op":"x"}`, `{"op":"u"}`)}
	case n < 7:
		at := rng.IntN(len(s.columns))
		e.after[at] = s.columns[at].misfit
		return modelEvent{op: "bad", line: s.line(e)}
	case n < 8:
		e.after[oneOf(rng, s.key...)] = oneOf(rng, "", modelNull)
		return modelEvent{op: "bad", line: s.line(e)}
	case s.name == "json" || n < 30:
	case n < 35:
		e.op = "r"
	case n < 55:
		e.op = "u"
	case n < 70:
		e.op, e.before = "u", s.newRow(rng, true)
		for _, at := range s.key {
			e.before[at] = e.after[at]
		}
	case n < 85:
		e.op, e.before = "u", s.newRow(rng, true)
	default:
		e.op, e.before, e.after = "d", e.after, nil
	}
	e.line = s.line(e)
	return e
}

func (s *stream) line(e modelEvent) string {
	if s.name == "json" {
		return s.object(e.after)
	}
	return fmt.Sprintf(`{"before":%s,"after":%s,"source":{"schema":"public","table":"t"},"op":%q}`, s.object(e.before), s.object(e.after), e.op)
}

func (s *stream) object(row modelRow) string {
	if row == nil {
		return modelNull
	}
	members := []string{`"unknown":[{"id":0}]`}
	for at, v := range row {
		if v != "" {
			members = append(members, fmt.Sprintf("%q:%s", s.columns[at].name, v))
		}
	}
	return "{" + strings.Join(members, ",") + "}"
}

func (s *stream) hcl() string {
	list := func(columns []int) string {
		var names []string
		for _, at := range columns {
			names = append(names, strconv.Quote(s.columns[at].name))
		}
		return "[" + strings.Join(names, ", ") + "]"
	}
	var b strings.Builder
	fmt.Fprintf(&b, "table \"%s_rows\" {\nprimary_key = %s\n", s.name, list(s.key))
	for _, c := range s.columns {
		fmt.Fprintf(&b, "column %q {\ntype = %q\n", c.name, c.sqlType)
		if c.notNull {
			fmt.Fprintln(&b, "nullable = false")
		}
		fmt.Fprintln(&b, "}")
	}
	for i, index := range s.indexes {
		fmt.Fprintf(&b, "index \"x%d\" {\ncolumns = %s\nunique = %t\n}\n", i, list(index.columns), index.unique)
	}
	fmt.Fprintf(&b, "}\npipeline %q {\nsource = \"files\"\ntopics = [%[1]q]\nformat = %[1]q\ntable = \"%[1]s_rows\"\non_error = \"dead_letter\"\n}\n", s.name)
	return b.String()
}

func lines(events []modelEvent) string {
	var b strings.Builder
	for _, e := range events {
		b.WriteString(e.line + "\n")
	}
	return b.String()
}

// model is what a stream's events come to, worked out with a map.
type model struct {
	*stream
	rows   map[string]modelRow
	totals change.Totals
	dead   []string
}

// upTo returns the model after the events that end at or before an offset.
func (s *stream) upTo(offset int64) *model {
	m := &model{stream: s, rows: map[string]modelRow{}}
	for _, e := range s.events {
		if e.next > offset {
			break
		}
		if m.totals.Events++; !m.apply(e) {
			payload, _ := json.Marshal(e.line)
			m.dead = append(m.dead, fmt.Sprintf("%d %s", e.offset, payload))
			m.totals.DeadLetters++
		}
	}
	return m
}

func (m *model) apply(e modelEvent) (ok bool) {
	switch {
	case e.op == "bad":
		return false
	case e.op == "tombstone", e.op == "d" && m.rows[e.before.key(m.key)] == nil:
		m.totals.Skipped++
		return true
	case e.op == "d":
		delete(m.rows, e.before.key(m.key))
		m.totals.Deletes++
		return true
	}
	to := e.after.key(m.key)
	from := to
	if e.before != nil && m.rows[e.before.key(m.key)] != nil {
		from = e.before.key(m.key)
	}
	old, row := m.rows[from], slices.Clone(e.after)
	for at, v := range row {
		switch {
		case v != "" && v != modelUnavailable:
		case old != nil:
			row[at] = old[at]
		case v == modelUnavailable:
			return false
		default:
			row[at] = modelNull
		}
		if row[at] == modelNull && m.columns[at].notNull {
			return false
		}
	}
	if m.clashes(row, from, to) {
		return false
	}
	if from != to && m.rows[to] != nil {
		m.totals.Deletes++
	}
	if old == nil {
		m.totals.Inserts++
	} else {
		m.totals.Upserts++
	}
	delete(m.rows, from)
	m.rows[to] = row
	return true
}

// clashes reports whether a unique index refuses the row, once those under the given keys have left.
func (m *model) clashes(row modelRow, leaving ...string) bool {
	for _, index := range m.indexes {
		if !index.unique || slices.Contains(row.pick(index.columns), modelNull) {
			continue
		}
		for key, other := range m.rows {
			if !slices.ContainsFunc(index.columns, func(at int) bool { return other[at] != row[at] }) && !slices.Contains(leaving, key) {
				return true
			}
		}
	}
	return false
}

func (m *model) where(holds func(modelRow) bool) (rows []string) {
	for _, row := range m.rows {
		if holds(row) {
			rows = append(rows, strings.Join(row, " "))
		}
	}
	return rows
}

func (m *model) condition(at int, op, v string) string {
	return fmt.Sprintf("%s %s %s", m.columns[at].name, op, strings.ReplaceAll(v, `"`, "'"))
}

func (m *model) check(r *rig, status *Status, findings []repair.Finding) {
	r.t.Helper()
	table := m.name + "_rows"
	r.expectRows("SELECT * FROM "+table, m.where(func(modelRow) bool { return true }))
	r.expectRows(fmt.Sprintf(`SELECT "offset", payload FROM _dead_letters WHERE pipeline = '%s'`, m.name), m.dead)
	for _, p := range status.Pipelines {
		if p.Name == m.name && p.Totals != m.totals {
			r.t.Fatalf("%s: the totals are %+v, want %+v", m.name, p.Totals, m.totals)
		}
	}
	for _, t := range status.Tables {
		if t.Name == table && t.Size != (change.Size{Rows: int64(len(m.rows))}) {
			r.t.Fatalf("%s: the size is %+v, want %d rows", table, t.Size, len(m.rows))
		}
	}
	for i, index := range m.indexes {
		first := index.columns[0]
		indexed := m.where(func(row modelRow) bool { return row[first] != modelNull })
		if want := (repair.Finding{Table: table, Index: fmt.Sprint("x", i), Entries: int64(len(indexed))}); !slices.Contains(findings, want) {
			r.t.Fatalf("Verify found %+v, without %+v", findings, want)
		}
		whole := fmt.Sprintf(" FROM %s WHERE %s", table, m.condition(first, ">=", m.columns[first].values[0]))
		r.expectRows("SELECT *"+whole, indexed)
		r.expectRows("SELECT count(*)"+whole, []string{strconv.Itoa(len(indexed))})

		// An entry under the wrong values shows only in a search for the right ones.
		keys := slices.Sorted(maps.Keys(m.rows))
		for j := 0; j < len(keys); j += 1 + len(keys)/4 {
			sought := m.rows[keys[j]]
			var conditions []string
			for _, at := range index.columns {
				if sought[at] == modelNull {
					break
				}
				conditions = append(conditions, m.condition(at, "=", sought[at]))
				prefix := index.columns[:len(conditions)]
				r.expectRows(fmt.Sprintf("SELECT * FROM %s WHERE %s", table, strings.Join(conditions, " AND ")),
					m.where(func(row modelRow) bool { return slices.Equal(row.pick(prefix), sought.pick(prefix)) }))
			}
		}
	}
}

// workload is a stream of each format, which run side by side.
type workload []*stream

func newWorkload(r *rig, rng *rand.Rand, ids, events int) (workload, *config.Config) {
	r.t.Helper()
	w := workload{newStream(rng, "debezium", ids, events), newStream(rng, "json", ids, events/2)}
	c, err := r.load(w[0].hcl() + w[1].hcl())
	r.must(err)
	return w, c
}

func storedOffsets(status *Status) map[string]int64 {
	offsets := map[string]int64{}
	for _, p := range status.Pipelines {
		for _, partition := range p.Partitions {
			offsets[p.Name] = partition.Offset
		}
	}
	return offsets
}

// check holds an idle shard to the models at its stored offsets, and returns those.
func (w workload) check(r *rig) map[string]int64 {
	r.t.Helper()
	status := r.status()
	findings, err := r.shard.Verify(r.t.Context(), unreported)
	r.must(err)
	if slices.ContainsFunc(findings, func(f repair.Finding) bool { return !f.Sound() }) {
		r.t.Fatalf("Verify found %+v", findings)
	}
	offsets := storedOffsets(status)
	for _, s := range w {
		s.upTo(offsets[s.name]).check(r, status, findings)
	}
	return offsets
}

// finish ingests all that the files hold, which must be the given share of each stream.
func (w workload) finish(r *rig, c *config.Config, part, parts int) {
	r.t.Helper()
	r.must(r.catchUp(c))
	offsets := w.check(r)
	for _, s := range w {
		if want := s.events[len(s.events)*part/parts-1].next; offsets[s.name] != want {
			r.t.Fatalf("%s stopped at offset %d, want %d", s.name, offsets[s.name], want)
		}
	}
}

// randomBudget closes batches after one message, a few, some hundreds or all, and
// stores them through the memtable, as table files, or now one way and now the other.
func randomBudget(rng *rand.Rand, smallBatches bool) budget.Budget {
	b := budget.Of(128 << 20)
	// A batch holds a page each for its reads, its writes and its records from its first message on.
	if smallBatches {
		b.Batch = oneOf(rng, 1, 3*pages.Size+rng.IntN(8<<10), 3*pages.Size+rng.IntN(32<<10))
	} else {
		b.Batch = oneOf(rng, 4*pages.Size+rng.IntN(2*pages.Size), b.Batch)
	}
	b.Queue = oneOf(rng, 1, b.Queue)
	b.Ingest = oneOf(rng, 1, 300+rng.IntN(400), rng.IntN(8<<10), b.Ingest)
	b.Buffer = oneOf(rng, 0, pages.Size+rng.IntN(8<<10), b.Buffer)
	b.Segment = oneOf(rng, 1, 8<<10, b.Segment)
	b.Replay = oneOf(rng, 4<<10, 32<<10, b.Replay)
	b.Unit = oneOf(rng, 1, 2*pages.Size+rng.IntN(4<<10), b.Unit, b.Unit)
	b.Work = oneOf(rng, 1, b.Work)
	return b
}

func TestAnyEventsGiveWhatAMapDoes(t *testing.T) {
	for _, seed := range seeds(t, 30) {
		t.Run(fmt.Sprint("seed=", seed), func(t *testing.T) {
			t.Parallel()
			rng := rand.New(rand.NewPCG(seed, 0))
			// Only long streams have enough keys for look-ups to be shared among workers.
			ids, events, long := oneOf(rng, 3, 12, 40), 150, seed%10 == 0
			if long {
				ids, events = 1200, 4000
			}
			r := newRig(t)
			w, c := newWorkload(r, rng, ids, events)
			parts := 1 + rng.IntN(3)
			for part := range parts {
				for _, s := range w {
					r.appendFile(s.name, lines(s.events[len(s.events)*part/parts:len(s.events)*(part+1)/parts]))
				}
				r.budget, r.workers = randomBudget(rng, !long && rng.IntN(5) > 0), oneOf(rng, 1, 2, 7)
				t.Logf("%d workers, %+v", r.workers, r.budget)
				r.restart()
				w.finish(r, c, part+1, parts)
			}
			r.restart()
			w.finish(r, c, parts, parts)
		})
	}
}
