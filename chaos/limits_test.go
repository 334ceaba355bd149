package chaos

import (
	"bytes"
	"encoding/base64"
	"fmt"
	"math/rand/v2"
	"os"
	"runtime"
	"strings"
	"sync"
	"testing"

	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/ingestd/ingestd/internal/broker/brokertest"
)

// defaultMemory is the `memory` setting that these tests run with, in MiB.
const defaultMemory = 512

// expectWithinMemory allows a tenth more than the setting, for a collector that a busy machine has made late.
func (d *liveDaemon) expectWithinMemory(mib int) {
	d.t.Helper()
	if runtime.GOOS != "linux" {
		d.t.Log("peak memory is known only on Linux")
		return
	}
	status, err := os.ReadFile(fmt.Sprintf("/proc/%d/status", d.cmd.Process.Pid))
	d.must(err)
	var kib int
	_, peak, _ := strings.Cut(string(status), "VmHWM:")
	_, err = fmt.Sscan(peak, &kib)
	d.must(err)
	d.t.Logf("the peak of resident memory was %d MiB", kib>>10)
	if kib>>10 > mib+mib/10 {
		d.t.Errorf("that is over the setting of %d MiB", mib)
	}
}

// send gives `ingestd sql` a statement of any length, and returns what it has printed to stderr.
func (n *node) send(sql string) (refusal string) {
	var log bytes.Buffer
	cmd := n.command("sql")
	cmd.Stdin = strings.NewReader(sql)
	cmd.Stderr = &log
	if err := cmd.Run(); err != nil {
		return fmt.Sprintf("%v: %.500s", err, &log)
	}
	return ""
}

func bulkyHCL(more string) string {
	return `table "t" {
  column "id" { type = "text" }
  column "v" { type = "text" }
  column "n" { type = "decimal" }
  ` + more + `
  primary_key = ["id"]
}
pipeline "t" {
  source   = "main"
  topics   = ["in"]
  format   = "json"
  table    = "t"
  on_error = "dead_letter"
}`
}

const fileSource = `source "file" "main" {}`

func repeated(n int, format string) string {
	var all strings.Builder
	for i := range n {
		fmt.Fprintf(&all, format, i)
	}
	return all.String()
}

// noise returns text that hardly compresses.
func noise(seed, length int) string {
	random := make([]byte, length)
	_, _ = rand.NewChaCha8([32]byte{byte(seed), byte(seed >> 8), byte(seed >> 16)}).Read(random)
	return base64.StdEncoding.EncodeToString(random)[:length]
}

func TestPastALimitComesARefusal(t *testing.T) {
	t.Parallel()
	const decimalColumn = "column \"d%d\" { type = \"decimal\" }\n"
	n := newNode(t, fileSource, bulkyHCL(repeated(1598, decimalColumn)))
	if _, log := n.exec(2, "validate"); !bytes.Contains(log, []byte("1600")) {
		t.Errorf("a table of 1,601 columns gave %.500s", log)
	}
	n.configure(fileSource, bulkyHCL(repeated(1597, decimalColumn)), `
table "deep" {
  column "n" { type = "bigint" }
}
trigger "deep" {
  table = "deep"
  after = "insert"
  sql   = "INSERT INTO deep VALUES (new.n + 1)"
}
table "wide" {
  column "n" { type = "bigint" }
}
trigger "wide" {
  table = "wide"
  after = "insert"
  sql   = "INSERT INTO wide SELECT new.n + 1 FROM ten WHERE new.n < 12"
}
table "ten" {
  column "n" { type = "bigint" }
}`)
	events := []struct{ payload, refusal string }{
		{`{"id":"a","v":"` + strings.Repeat("x", 16<<20) + `"}`, "the limit is 16777216"},
		{`{"id":"a","other":` + strings.Repeat("[", 1<<20) + `}`, "512"},
		{`{"id":"` + strings.Repeat("k", 32<<10) + `"}`, "32768"},
		{`{"id":"a","n":1e999999999}`, "out of range"},
		{`{"id":"a"` + repeated(1597, `,"d%d":1e131000`) + `}`, "more than 64 MiB"},
	}
	for _, e := range events {
		n.appendTo("in", e.payload+"\n")
	}
	d := n.follow()
	d.awaitEvents(len(events))
	letters := rowsOf[struct{ Error string }](n, `SELECT error FROM _dead_letters ORDER BY "offset"`)
	for i, e := range events {
		if i >= len(letters) || !strings.Contains(letters[i].Error, e.refusal) {
			t.Errorf("event %d should be refused with %q: %.300q", i, e.refusal, letters)
		}
	}

	n.query("INSERT INTO ten VALUES (0)" + repeated(9, ",(%d)"))
	for _, s := range []struct{ sql, refusal string }{
		{"SELECT '" + strings.Repeat("x", 16<<20) + "'", "limit of 16 MiB"},
		{"SELECT 1" + strings.Repeat(",1", 4<<20), "limit of 1000000"},
		{"SELECT " + strings.Repeat("(", 100_000), "1000"},
		{"SELECT repeat('x', 1000000000)", "64 MiB"},
		{"INSERT INTO deep VALUES (0)", "limit of 16 levels"},
		{"INSERT INTO wide VALUES (0)", "more than"},
	} {
		if got := n.send(s.sql); !strings.HasPrefix(got, "exit status 1") || !strings.Contains(got, s.refusal) {
			t.Errorf("%.40s should be refused with %q: %s", s.sql, s.refusal, got)
		}
	}
	wantExactly(n, "SELECT (SELECT count(*) FROM t) + (SELECT count(*) FROM deep) + (SELECT count(*) FROM wide) AS n", []struct{ N int }{{0}})
	d.expectWithinMemory(defaultMemory)
	d.stop()
}

func TestWithinTheLimitsMemoryHolds(t *testing.T) {
	t.Parallel()
	t.Run("largest events", func(t *testing.T) {
		n := newNode(t, fileSource, bulkyHCL(""))
		text := noise(0, 16<<20-200)
		for i := range 16 {
			n.appendTo("in", fmt.Sprintf(`{"id":"%d","v":"%s"}`+"\n", i%10, text))
		}
		d := n.follow()
		d.awaitEvents(16)
		wantExactly(n, fmt.Sprintf("SELECT count(*) FROM t WHERE length(v) = %d", len(text)), []counted{{10}})
		d.expectWithinMemory(defaultMemory)
	})
	t.Run("huge exponents", func(t *testing.T) {
		n := newNode(t, fileSource, bulkyHCL(""))
		n.appendTo("in", repeated(3000, `{"id":"%d","n":1e131000}`+"\n"))
		d := n.follow()
		d.awaitEvents(3000)
		wantExactly(n, "SELECT count(*) FROM t", []counted{{3000}})
		d.expectWithinMemory(defaultMemory)
	})
	t.Run("concurrent queries", func(t *testing.T) {
		n := newNode(t, fileSource, bulkyHCL(""))
		n.appendTo("in", repeated(1000, `{"id":"%d"}`+"\n"))
		d := n.follow()
		d.awaitEvents(1000)
		refusals := make([]string, 12)
		var queries sync.WaitGroup
		for i := range refusals {
			queries.Go(func() { refusals[i] = n.send("SELECT count(DISTINCT repeat('x', 100000) || id) FROM t") })
		}
		queries.Wait()
		if refused := strings.Join(refusals, ""); refused != "" {
			t.Error(refused)
		}
		d.expectWithinMemory(defaultMemory)
	})
	t.Run("compressed batches", func(t *testing.T) {
		b := brokertest.StartKafka(t, 1, "in")
		producer, err := kgo.NewClient(kgo.SeedBrokers(b.Addrs()...), kgo.DefaultProduceTopic("in"), kgo.ManualFlushing(),
			kgo.ProducerBatchCompression(kgo.ZstdCompression()), kgo.ProducerBatchMaxBytes(90<<20))
		if err != nil {
			t.Fatal(err)
		}
		defer producer.Close()
		n := newNode(t, b.SourceHCL("main"), bulkyHCL(""))
		text := strings.Repeat("x", 1<<20)
		for _, mib := range []int{75, 75, 75, 80} {
			for i := range mib {
				producer.Produce(t.Context(), kgo.StringRecord(fmt.Sprintf(`{"id":"%d","v":"%s"}`, i, text)), nil)
			}
			n.must(producer.Flush(t.Context()))
		}
		d := n.follow()
		if halt := d.awaitLine("halted", 1); !strings.Contains(halt.Error, "offset 225 expands to more than the limit of 76 MiB") {
			t.Errorf("the halt's error is %q", halt.Error)
		}
		d.awaitEvents(225)
		d.expectWithinMemory(defaultMemory)
		d.stop()

		n.configure(`memory = "1GiB"`, b.SourceHCL("main"), bulkyHCL(""))
		n.catchUp(0)
		wantExactly(n, "SELECT count(*) FROM t", []counted{{80}})
	})
}
