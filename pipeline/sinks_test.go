package pipeline

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"math/rand/v2"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/cockroachdb/pebble/v2/vfs"

	"github.com/ingestd/ingestd/internal/change"
	"github.com/ingestd/ingestd/internal/sqlerr"
	"github.com/ingestd/ingestd/internal/value"
	"github.com/ingestd/ingestd/sink/outbound"
)

// fakeDestination is a table elsewhere that notices a change that is lost, repeated or out of order.
type fakeDestination struct {
	t  *testing.T
	mu sync.Mutex
	// fails is asked before each call, and once more after a commit has taken effect.
	fails     func() bool
	terms     outbound.Terms
	rows      map[string]string
	snapshots int
}

type fakeSink struct {
	*fakeDestination
	table   *outbound.Table
	replace bool
	changes []outbound.Change
}

var errOutage = errors.New("an outage")

func (d *fakeDestination) trouble() error {
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.fails != nil && d.fails() {
		return errOutage
	}
	return nil
}

func (d *fakeDestination) setFails(fails func() bool) {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.fails = fails
}

func (s *fakeSink) Open(_ context.Context, t *outbound.Table) (outbound.Terms, error) {
	s.table = t
	return s.terms, s.trouble()
}

func (s *fakeSink) Begin(_ context.Context, replace bool) ([]outbound.Writer, error) {
	s.replace, s.changes = replace, nil
	return []outbound.Writer{s, s, s}, s.trouble()
}

func (s *fakeSink) Store(_ context.Context, page []outbound.Change) error {
	s.changes = append(s.changes, page...)
	return s.trouble()
}

func (*fakeSink) Finish(context.Context) (outbound.Fragment, error) { return outbound.Fragment{}, nil }
func (*fakeSink) Close()                                            {}

func (s *fakeSink) print(row []value.Value) (key, text string) {
	var printed printedRows
	if row == nil {
		return "", ""
	}
	_ = printed.Row(slices.DeleteFunc(slices.Clone(row), func(v value.Value) bool { return v.IsNull() }))
	if s.table.Columns[s.table.Key[0]].Name == outbound.RowKey {
		printed[0] = printed[0][:strings.LastIndex(printed[0], " ")]
	}
	return row[s.table.Key[0]].String(), printed[0]
}

func (s *fakeSink) Commit(_ context.Context, _ []outbound.Fragment, mark outbound.Bookmark) error {
	if err := s.trouble(); err != nil {
		return err
	}
	s.mu.Lock()
	if s.replace {
		s.rows, s.snapshots = map[string]string{}, s.snapshots+1
	}
	for _, c := range s.changes {
		oldKey, old := s.print(c.Old)
		newKey, now := s.print(c.New)
		if s.rows[oldKey] != old || c.Old == nil && s.rows[newKey] != "" || c.Op == change.Update && (oldKey != newKey || s.terms.DeleteInsert) {
			s.t.Errorf("%s from %q to %q meets %q", c.Op, old, now, s.rows[oldKey]+s.rows[newKey])
		}
		if last := s.terms.Bookmark; c.Sequence > mark.Sequence || last != nil && c.Sequence <= last.Sequence {
			s.t.Errorf("sequence %d is outside its transaction", c.Sequence)
		}
		if delete(s.rows, oldKey); c.New != nil {
			s.rows[newKey] = now
		}
	}
	s.terms.Bookmark = &mark
	s.mu.Unlock()
	return s.trouble()
}

func (r *rig) expectDelivered(d *fakeDestination, table string) {
	r.t.Helper()
	var want []string
	for _, row := range r.query("SELECT * FROM " + table) {
		want = append(want, strings.ReplaceAll(row, " null", ""))
	}
	if got := slices.Sorted(maps.Values(d.rows)); !slices.Equal(got, slices.Sorted(slices.Values(want))) {
		r.t.Fatalf("the destination of %s has\n%q\nwant\n%q", table, got, want)
	}
}

const sunkTables = `
table "t" {
  column "id" { type = "int" }
  column "n" { type = "int" }
  %s
  primary_key = ["id"]
}
table "u" {
  column "id" { type = "int" }
  primary_key = ["id"]
}
join_index "j" { sql = "SELECT t.id, t.n, u.id AS found FROM t LEFT JOIN u ON t.n = u.id" }
pipeline "p" {
  source = "files"
  topics = ["in.jsonl"]
  format = "json"
  table  = "t"
}
`

func sinkOf(table, more string) string {
	return fmt.Sprintf("sink \"postgres\" %[1]q {\ntable = %[1]q\nurl = \"host=x\"\n%s\n}\n", table, more)
}

func newSunkRig(t *testing.T, names ...string) *rig {
	r := newRig(t)
	r.budget.Segment, r.destinations = 2<<10, map[string]*fakeDestination{}
	for _, name := range names {
		r.destinations[name] = &fakeDestination{t: t}
	}
	r.writeFile("in.jsonl", "")
	r.restart()
	return r
}

func (r *rig) level(hcl string) {
	r.t.Helper()
	c, err := r.load(hcl)
	r.must(err)
	r.must(r.catchUp(c))
}

func TestSinksTakeEachChangeOnceThroughOutagesAndRestarts(t *testing.T) {
	for _, seed := range seeds(t, 4) {
		t.Run(fmt.Sprint(seed), func(t *testing.T) {
			t.Parallel()
			r, random := newSunkRig(t, "t", "j"), rand.New(rand.NewPCG(seed, 0))
			hcl := fmt.Sprintf(sunkTables, "") + sinkOf("t", "") + sinkOf("j", "")
			r.destinations["t"].terms.DeleteInsert = seed%2 == 0
			r.level(hcl)
			for _, d := range r.destinations {
				chance := rand.New(rand.NewPCG(seed, 1))
				d.setFails(func() bool { return chance.IntN(25) == 0 })
			}
			for round := range 6 {
				for range 60 {
					a, b := random.IntN(30), random.IntN(30)
					r.query([]string{
						fmt.Sprintf("UPSERT INTO t VALUES (%d, %d), (%d, 1)", a, b, b),
						fmt.Sprintf("DELETE FROM t WHERE id = %d; DELETE FROM u WHERE id = %d", a, b),
						fmt.Sprintf("UPDATE t SET id = %d WHERE id = %d AND NOT EXISTS (SELECT 1 FROM t WHERE id = %[1]d)", a, b),
						fmt.Sprintf("UPSERT INTO u VALUES (%d)", a),
					}[random.IntN(4)])
					r.appendFile("in.jsonl", fmt.Sprintf(`{"id":%d,"n":%d}`+"\n", a, b))
				}
				if r.restart(); round%2 == 0 { // with no sink running
					r.query("UPDATE t SET n = n + 1")
					r.restart()
				}
				r.level(hcl)
			}
			r.shard.sinks.Stop()
			for name, d := range r.destinations {
				if r.expectDelivered(d, name); d.snapshots != 1 {
					t.Errorf("sink %s took %d snapshots", name, d.snapshots)
				}
			}
		})
	}
}

func TestASinkTakesASnapshotOnlyWhereTheWALCannotCatchItUp(t *testing.T) {
	r := newSunkRig(t, "t")
	d, sink, columns := r.destinations["t"], sinkOf("t", ""), ""
	for _, c := range []struct {
		name     string
		before   func()
		snapshot bool
	}{
		{"a new sink", func() {}, true},
		{"a restart", r.restart, false},
		{"a new column", func() { columns += `column "a" { type = "int" }` + "\n" }, false},
		{"a new column with a default", func() { columns += "column \"b\" {\ntype = \"int\"\ndefault = \"7\"\n}\n" }, true},
		{"a time without the sink", func() { r.level(fmt.Sprintf(sunkTables, columns)); r.query("UPDATE t SET n = 0") }, true},
		{"a reset", func() { r.must(r.shard.ResetSink("t")) }, true},
		{"another epoch", func() { r.restart(); d.terms.Bookmark.Epoch++ }, true},
		{"a mark that is ahead", func() { r.restart(); d.terms.Bookmark.LSN += 100 }, true},
	} {
		r.shard.sinks.Stop()
		before := d.snapshots
		c.before()
		r.level(fmt.Sprintf(sunkTables, columns) + sink)
		r.query("INSERT INTO t (id, n) SELECT count(*), 1 FROM t; UPDATE t SET n = n + 1")
		r.must(r.shard.Wait(t.Context()))
		if r.expectDelivered(d, "t"); d.snapshots > before != c.snapshot {
			t.Errorf("after %s there were %d snapshots", c.name, d.snapshots-before)
		}
	}
}

func TestASinkTakesASnapshotFromAnOlderCopyThatHasPassedItsBookmark(t *testing.T) {
	r := newSunkRig(t, "t")
	d, hcl := r.destinations["t"], fmt.Sprintf(sunkTables, "")+sinkOf("t", "")
	r.level(hcl)
	r.stop()
	older := vfs.NewMem()
	_, err := vfs.Clone(r.fs, older, "data", "data")
	r.must(err)
	r.restart()
	r.query("INSERT INTO t VALUES (-1, 0)")
	r.level(hcl)

	r.stop()
	r.fs, r.seed = older, [32]byte{1} // a daemon has a new seed at each start
	r.restart()
	for i := 0; r.shard.engine.WAL().LastLSN() <= d.terms.Bookmark.LSN; i++ {
		r.query(fmt.Sprintf("INSERT INTO t VALUES (%d, 0)", i))
	}
	r.level(hcl)
	r.expectDelivered(d, "t")
}

// eventually waits for what no call can, and fails only if it never comes.
func eventually(t *testing.T, what string, holds func() bool) {
	t.Helper()
	for start := time.Now(); !holds(); time.Sleep(5 * time.Millisecond) {
		if time.Since(start) > 2*time.Minute {
			t.Fatalf("never: %s", what)
		}
	}
}

func TestASinkThatIsDownHoldsTheWALAndThenPausesIngestion(t *testing.T) {
	r := newSunkRig(t, "t")
	c, err := r.load(fmt.Sprintf(sunkTables, "") + sinkOf("t", `max_backlog = "20KB"`))
	r.must(err)
	r.must(r.shard.Configure(c))
	r.shard.Ingest(false)
	d := r.destinations["t"]
	eventually(t, "the sink runs", func() bool { return r.status().Sinks[0].State == "running" })
	d.setFails(func() bool { return true })
	for i := range 600 {
		r.query(fmt.Sprintf("UPSERT INTO t VALUES (%d, 0)", i))
	}
	eventually(t, "ingestion pauses", func() bool { return r.status().Pipelines[0].State == "blocked" })
	r.appendFile("in.jsonl", `{"id":-1,"n":1}`+"\n")
	if status := r.status(); !strings.Contains(status.Blocked[0], `sink "t"`) || status.Sinks[0].Error != errOutage.Error() {
		t.Errorf("status says %q and %+v", status.Blocked, status.Sinks)
	}
	if r.must(r.shard.engine.WAL().Trim(r.shard.sinks.RetainedLSN())); len(r.query("SELECT 1 FROM t WHERE id = -1")) > 0 {
		t.Error("an event was applied during the pause")
	}
	d.setFails(nil)
	r.must(r.shard.AwaitOffset(t.Context(), r.status().Pipelines[0].Partitions[0].Topic, 0, 0))
	r.must(r.shard.sinks.Wait(t.Context()))
	if r.expectDelivered(d, "t"); d.snapshots != 1 || len(d.rows) != 601 {
		t.Errorf("%d snapshots and %d rows", d.snapshots, len(d.rows))
	}
}

func TestAnAppendOnlySinkRefusesUpdatesAtPlanning(t *testing.T) {
	r := newSunkRig(t, "u")
	r.level(fmt.Sprintf(sunkTables, "") + sinkOf("u", "append_only = true"))
	r.query("INSERT INTO u VALUES (1)")
	for _, sql := range []string{"DELETE FROM u WHERE false", "UPDATE u SET id = 2", "MERGE INTO u USING t ON t.id = u.id WHEN MATCHED THEN DELETE"} {
		if _, err := r.shard.Prepare(r.parse(sql), nil, nil); sqlerr.CodeOf(err) != sqlerr.NotSupported || !strings.Contains(err.Error(), "NOT_SUPPORTED") {
			t.Errorf("%s: %v", sql, err)
		}
	}
	c, err := r.load(fmt.Sprintf(sunkTables, "") + sinkOf("t", "append_only = true"))
	if r.must(err); !strings.Contains(fmt.Sprint(Check(c, time.Now())), "NOT_SUPPORTED") {
		t.Errorf("the default rule passes: %v", Check(c, time.Now()))
	}
}
