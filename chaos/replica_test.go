package chaos

import (
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"testing"
	"time"

	"github.com/ingestd/ingestd/internal/broker/brokertest"
)

const hitCounter = `
table "hits" {
  column "page" { type = "bigint" }
  column "n" { type = "bigint" }
  primary_key = ["page"]
}
pipeline "hits" {
  source = "main"
  topics = ["hits"]
  format = "json"
  rule   = "INSERT INTO hits SELECT * FROM event ON CONFLICT (page) DO UPDATE SET n = n + excluded.n"
}`

// hit adds one to each of 100 pages.
func hit(t *testing.T, b brokertest.Broker) {
	var records []brokertest.Record
	for page := range 100 {
		records = append(records, brokertest.Record{Key: fmt.Append(nil, page), Value: fmt.Appendf(nil, `{"page":%d,"n":1}`, page)})
	}
	b.Publish(t, "hits", records...)
}

func (n *node) until(what string, done func() bool) {
	n.t.Helper()
	for deadline := time.Now().Add(patience); !done(); time.Sleep(50 * time.Millisecond) {
		if time.Now().After(deadline) {
			n.t.Fatal("gave up waiting for", what)
		}
	}
}

func (n *node) awaitHits(want int) {
	n.t.Helper()
	n.until(fmt.Sprint(want, " hits of each page"), func() bool {
		got := rowsOf[struct{ Pages, Least, Most int }](n, "SELECT count(*) AS pages, min(n) AS least, max(n) AS most FROM hits")[0]
		if got.Most > want {
			n.t.Fatalf("a page has %d hits of %d", got.Most, want)
		}
		return got.Pages == 100 && got.Least == want
	})
}

func (n *node) running() *daemon {
	n.t.Helper()
	d := n.start()
	d.await(n.t, d.started)
	return d
}

func TestFullReplicasEachApplyEveryEvent(t *testing.T) {
	for name, start := range map[string]func(*testing.T) brokertest.Broker{
		"kafka": func(t *testing.T) brokertest.Broker { return brokertest.Kafka(t, 3, "hits") },
		"nats":  func(t *testing.T) brokertest.Broker { return brokertest.NATS(t, "hits") },
	} {
		t.Run(name, func(t *testing.T) {
			b := start(t)
			first := newNode(t, b.SourceHCL("main"), hitCounter)
			second := newNode(t, b.SourceHCL("main"), hitCounter)
			doomed := first.running()
			second.running()
			hit(t, b)
			first.awaitHits(1)
			second.awaitHits(1)
			hit(t, b)
			<-doomed.killAfter(nil, 0)
			hit(t, b)
			second.awaitHits(3)
			first.running()
			hit(t, b)
			first.awaitHits(4)
			second.awaitHits(4)
		})
	}
}

func TestAnEmptyDiskIsRestoredFromTheNewestSnapshot(t *testing.T) {
	b := brokertest.Kafka(t, 3, "hits")
	snapshots := t.TempDir()
	n := newNode(t, b.SourceHCL("main"), hitCounter, fmt.Sprintf("snapshots {\ndir = %q\nevery = \"1s\"\n}", snapshots))
	newest := func() string {
		manifests, _ := filepath.Glob(filepath.Join(snapshots, "shard-0", "*.json"))
		return slices.Max(append(manifests, ""))
	}
	d := n.running()
	hit(t, b)
	n.awaitHits(1)
	// No replay would bring this row back. The first snapshot to appear may have been begun before it.
	for range 2 {
		before := newest()
		n.query("REPLACE INTO hits VALUES (-1, 0)")
		n.until("a snapshot", func() bool { return newest() != before })
	}
	hit(t, b)
	<-d.killAfter(nil, 0)
	if err := os.RemoveAll(filepath.Join(filepath.Dir(n.config), "data")); err != nil {
		t.Fatal(err)
	}
	hit(t, b)
	if log := n.catchUp(0); !slices.ContainsFunc(log, func(l logLine) bool { return l.Event == "snapshot_restored" }) {
		t.Error("the log does not tell of the restore")
	}
	if got := rowsOf[struct{ Affected int }](n, "DELETE FROM hits WHERE page = -1"); got[0].Affected != 1 {
		t.Error("the row that only the snapshot had is gone")
	}
	n.awaitHits(3)
}
