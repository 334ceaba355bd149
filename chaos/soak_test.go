package chaos

import (
	"flag"
	"fmt"
	"io"
	"io/fs"
	"math/rand/v2"
	"net/http"
	"os"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/ingestd/ingestd/internal/broker/brokertest"
)

var soakFlag = flag.Duration("soak", 0, "how long TestSoak runs; give -timeout more than that")

const (
	soakKeys    = 20_000
	soakTick    = 100 * time.Millisecond
	soakPerTick = 100
)

// soakHCL takes an index that reloads add and remove.
const soakHCL = `memory = "128MiB"
api { http = "127.0.0.1:0" }

table "visits" {
  column "id" { type = "bigint" }
  column "page" { type = "bigint" }
  column "note" { type = "text" }
  column "at" { type = "timestamptz" }
  primary_key = ["id"]
  index "by_page" { columns = ["page"] }
  %s
  ttl {
    column = "at"
    after  = "30s"
  }
}
table "pages" {
  column "page" { type = "bigint" }
  column "title" { type = "text" }
  primary_key = ["page"]
}
table "tally" {
  column "page" { type = "bigint" }
  column "arrivals" { type = "bigint" }
  primary_key = ["page"]
}
trigger "tally" {
  table = "visits"
  after = "insert"
  sql   = "INSERT INTO tally VALUES (new.page, 1) ON CONFLICT (page) DO UPDATE SET arrivals = arrivals + 1"
}
join_index "titled" {
  sql = "SELECT v.id, v.at, p.title FROM visits v LEFT JOIN pages p ON v.page = p.page"
}
pipeline "visits" {
  source = "main"
  topics = ["visits"]
  format = "json"
  table  = "visits"
}`

// A gauge is something that must not keep growing.
type gauge struct {
	name string
	read func() float64
	// slack is what it may rise by, besides a tenth, without that being growth.
	slack   float64
	samples []float64
}

// metric reads one of the daemon's metrics.
func (d *liveDaemon) metric(name string) (value float64) {
	d.t.Helper()
	response, err := http.Get("http://" + d.awaitLine("listening", 1).Address + "/metrics")
	d.must(err)
	defer func() { _ = response.Body.Close() }()
	page, err := io.ReadAll(response.Body)
	d.must(err)
	_, rest, _ := strings.Cut(string(page), "\n"+name+" ")
	if _, err := fmt.Sscan(rest, &value); err != nil {
		d.t.Fatalf("the metric %s: %v", name, err)
	}
	return value
}

func (n *node) walBytes() (total float64) {
	_ = fs.WalkDir(os.DirFS(n.beside("data")), ".", func(path string, entry fs.DirEntry, err error) error {
		if err == nil && strings.Contains(path, "/wal/") {
			if info, err := entry.Info(); err == nil { // or it has just been trimmed
				total += float64(info.Size())
			}
		}
		return nil
	})
	return total
}

// TestSoak shows that a steady load on a bounded set of keys takes steady resources.
func TestSoak(t *testing.T) {
	if *soakFlag == 0 {
		t.Skip("it runs only with -soak, as in -soak 20m -timeout 25m")
	}
	broker := brokertest.StartKafka(t, 4, "visits")
	rng := rand.New(rand.NewPCG(seed(t), 0))
	n := newNode(t, broker.SourceHCL("main"), fmt.Sprintf(soakHCL, ""))
	n.query("INSERT INTO pages VALUES (-1, 'none')" + repeated(200, ", (%d, 'a title')"))
	d := n.follow()
	gauges := []*gauge{
		{name: "resident MiB", slack: 4, read: func() float64 { return d.metric("process_resident_memory_bytes") / (1 << 20) }},
		{name: "goroutines", slack: 3, read: func() float64 { return d.metric("go_goroutines") }},
		{name: "open files", slack: 3, read: func() float64 { return d.metric("process_open_fds") }},
		// The WAL is trimmed a segment at a time.
		{name: "log MiB", slack: 16, read: func() float64 { return n.walBytes() / (1 << 20) }},
	}
	sent, reloads := 0, 0
	ticks := time.NewTicker(soakTick)
	defer ticks.Stop()
	end := time.Now().Add(*soakFlag)
	for tick := 1; time.Now().Before(end); tick++ {
		now := (<-ticks.C).UTC().Format("2006-01-02T15:04:05.000Z")
		records := make([]brokertest.Record, soakPerTick)
		for i := range records {
			id := rng.IntN(soakKeys)
			records[i].Key = fmt.Appendf(nil, `{"id":%d}`, id)
			records[i].Value = fmt.Appendf(nil, `{"id":%d,"page":%d,"note":"%x","at":%q}`, id, rng.IntN(250), rng.Uint64(), now)
		}
		broker.Publish(t, "visits", records...)
		sent += len(records)
		if tick%10 == 0 {
			for _, g := range gauges {
				g.samples = append(g.samples, g.read())
			}
		}
		if tick%20 == 5 {
			n.query(fmt.Sprintf(`SELECT title, count(*) FROM titled GROUP BY title; SELECT id FROM visits WHERE page = %d ORDER BY note;
				UPDATE pages SET title = 'title %d' WHERE page = %[1]d`, rng.IntN(200), rng.IntN(20)))
		}
		if tick%100 == 52 {
			reloads++
			n.configure(broker.SourceHCL("main"), fmt.Sprintf(soakHCL, []string{"", `index "by_note" { columns = ["note"] }`}[reloads%2]))
			n.exec(0, "reload")
		}
	}
	d.awaitEvents(sent)
	d.stop()
	n.exec(0, "verify")
	if applied := lastLine(t, parseLog([]byte(d.logText())), "visits", "progress").Events; applied != int64(sent) {
		t.Errorf("%d events were applied, of %d", applied, sent)
	}
	cpu := d.cmd.ProcessState.UserTime() + d.cmd.ProcessState.SystemTime()
	t.Logf("%d events, %d reloads, %d passes of expiry, %.2f of a core", sent, reloads, len(d.logged("expired")), cpu.Seconds()/soakFlag.Seconds())
	for _, g := range gauges {
		third := len(g.samples) / 3
		if third == 0 {
			t.Fatal("the run was too short to compare its thirds")
		}
		median := func(i int) float64 { return slices.Sorted(slices.Values(g.samples[i*third:][:third]))[third/2] }
		t.Logf("%s: the medians of the thirds are %.0f, %.0f and %.0f, and the peak %.0f", g.name, median(0), median(1), median(2), slices.Max(g.samples))
		if median(2) > median(1)*1.1+g.slack {
			t.Errorf("%s keeps growing", g.name)
		}
	}
}
