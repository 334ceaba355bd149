package pipeline

import (
	"bytes"
	"fmt"
	"runtime/debug"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/cockroachdb/pebble/v2/vfs"

	"github.com/ingestd/ingestd/internal/value"
)

const numbers = `
table "n" {
  column "id" { type = "bigint" }
  column "v" { type = "decimal" }
  primary_key = ["id"]
  %s
}
pipeline "n" {
  source   = "files"
  topics   = ["n.jsonl"]
  format   = "json"
  table    = "n"
  on_error = "dead_letter"
}`

func numbered(from, to int, v string) string {
	var lines strings.Builder
	for id := from; id < to; id++ {
		fmt.Fprintf(&lines, "{\"id\":%d,\"v\":%s}\n", id, v)
	}
	return lines.String()
}

func TestAChunkThatGrowsIsAppliedInParts(t *testing.T) {
	r := newRig(t)
	r.budget.Batch = 3 << 20
	r.budget.Queue = 1 // so that any byte that stayed counted would stop the reading for good
	r.restart()
	before := numbered(0, 40, "1e131000")
	r.writeFile("n.jsonl", before+"{\n"+numbered(40, 80, "2e131000"))
	r.level(fmt.Sprintf(numbers, ""))
	r.restart()
	r.appendFile("n.jsonl", numbered(80, 81, "3"))
	r.level(fmt.Sprintf(numbers, ""))
	r.expectRows("SELECT left(v::text, 1), count(*), min(id) FROM n GROUP BY 1", []string{`"1" 40 0`, `"2" 40 40`, `"3" 1 80`})
	r.expectRows(`SELECT "offset", payload FROM _dead_letters`, []string{fmt.Sprintf(`%d "{"`, len(before))})
	if events := r.status().Pipelines[0].Events; events != 82 {
		t.Errorf("%d events were applied, want 82", events)
	}
}

// meanwhile calls a function at a query's first row.
type meanwhile struct {
	printedRows
	call func()
}

func (m *meanwhile) Row([]value.Value) error {
	if call := m.call; call != nil {
		m.call = nil
		call()
	}
	return nil
}

func TestQueriesAndTransactionsShareOnePool(t *testing.T) {
	r := newRig(t)
	r.budget.Queries = 6 << 20
	r.budget.Query = 6 << 20
	r.restart()
	r.writeFile("n.jsonl", numbered(0, 1000, "1"))
	r.level(fmt.Sprintf(numbers, ""))
	r.restart() // which ends the backlog's claim on the memory
	const large = "SELECT repeat('x', 3500) || id AS s FROM n ORDER BY s"
	spills := func() bool {
		before := r.shard.engine.Temporary().Files()
		if rows := r.query(large); len(rows) != 1000 {
			t.Errorf("the query gave %d rows", len(rows))
		}
		return r.shard.engine.Temporary().Files() > before
	}
	expectCrowded := func() {
		t.Helper()
		if !spills() {
			t.Error("a large query did not spill beside another's memory")
		}
	}
	r.must(r.shard.Exec(t.Context(), r.parse(large), &meanwhile{call: expectCrowded}))

	open, err := r.shard.Begin(t.Context(), false)
	r.must(err)
	r.must(open.Run(t.Context(), r.prepare("UPDATE n SET v = 1e2000"), nil, new(printedRows)))
	expectCrowded()
	r.must(open.Close())
	if spills() {
		t.Error("a query spilled although it had the pool to itself")
	}
}

// meteredFS reports the free space that it is told to.
type meteredFS struct {
	vfs.FS
	free atomic.Uint64
	// checks counts the times that admission control has asked. Compaction and writes ask too.
	checks atomic.Int64
}

// setFree returns once admission control has acted on the new figure.
func (fs *meteredFS) setFree(t *testing.T, free uint64) {
	fs.free.Store(free)
	before := fs.checks.Load()
	eventually(t, "the disk is checked twice", func() bool { return fs.checks.Load() >= before+2 })
}

func (fs *meteredFS) GetDiskUsage(string) (vfs.DiskUsage, error) {
	if bytes.Contains(debug.Stack(), []byte("checkDisk")) {
		fs.checks.Add(1)
	}
	return vfs.DiskUsage{AvailBytes: fs.free.Load(), TotalBytes: 16 << 20}, nil
}

func TestLowDiskPausesIngestionAndBackfills(t *testing.T) {
	r := newRig(t)
	disk := &meteredFS{FS: r.fs}
	r.fs = disk
	setFree := func(mib uint64, wantPaused bool) {
		t.Helper()
		disk.setFree(t, mib<<20)
		if why := r.status().Blocked; len(why) > 0 != wantPaused {
			t.Fatalf("with %d MiB free, what blocks ingestion is %q", mib, why)
		}
	}
	disk.free.Store(200 << 20)
	r.restart()
	r.writeFile("n.jsonl", numbered(0, 100, "1"))
	r.level(fmt.Sprintf(numbers, "") + "\nmin_disk_free = \"100MiB\"")
	setFree(100, false)
	setFree(99, true)
	if ahead := r.shard.admission.ReadAhead(); ahead > 4<<20 {
		t.Errorf("%d bytes may be read ahead of 99 MiB of disk", ahead)
	}

	r.appendFile("n.jsonl", numbered(100, 150, "2"))
	c, err := r.load(fmt.Sprintf(numbers, `index "by_v" { columns = ["v"] }`) + "\nmin_disk_free = \"100MiB\"")
	r.must(err)
	r.must(r.shard.Configure(c))
	// Each of these takes a batch, in which events and the fill would have their turn.
	r.query("DELETE FROM n WHERE id < 10")
	r.must(r.shard.Compact(t.Context()))
	setFree(124, true)
	r.query("DELETE FROM n WHERE id < 20")
	r.expectRows("SELECT count(*) FROM n", []string{"80"})
	if fills := r.status().Backfills; len(fills) != 1 || fills[0].Rows != 0 {
		t.Errorf("the fills are %+v, want one that has not begun", fills)
	}

	setFree(125, false)
	r.must(r.shard.Wait(t.Context()))
	r.expectRows("SELECT v, count(*) FROM n WHERE v > 0 GROUP BY v", []string{`"1" 80`, `"2" 50`})
	r.expectSound()
}

func TestTheDefaultLeavesRoomToCompactASmallStore(t *testing.T) {
	r := newRig(t)
	disk := &meteredFS{FS: r.fs}
	r.fs = disk
	disk.free.Store(1 << 30)
	r.restart()
	r.writeFile("n.jsonl", numbered(0, 1000, "1"))
	r.level(fmt.Sprintf(numbers, ""))
	r.must(r.shard.Compact(t.Context()))
	disk.setFree(t, uint64(r.shard.engine.Store().Bytes()/2))
	if len(r.status().Blocked) == 0 {
		t.Error("ingestion goes on with too little room to write the store again")
	}
}
