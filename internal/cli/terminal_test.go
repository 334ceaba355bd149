package cli

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/peterh/liner"

	"github.com/ingestd/ingestd/internal/sql/syntax"
	"github.com/ingestd/ingestd/pipeline"
)

var someTables = []pipeline.TableStatus{
	{Name: "orders", Columns: []pipeline.ColumnStatus{{Name: "id"}, {Name: "ordered_at"}, {Name: "order"}}},
	{Name: "Old Orders", Columns: []pipeline.ColumnStatus{{Name: "größe"}}},
	{Name: "users", Columns: []pipeline.ColumnStatus{{Name: "id"}, {Name: "name"}, {Name: "bad\x1b"}}},
}

func TestCompleteSQL(t *testing.T) {
	for text, want := range map[string]string{ // the bar is the cursor
		"sel|":                               "select",
		"SELECT 1; SEL|":                     "SELECT",
		"select * from ord|":                 "orders",
		"select * from ol|":                  `"Old Orders"`,
		`select * from "Old O|`:              `"Old Orders"`,
		"select coal|":                       "coalesce(",
		"select date_tr|":                    "date_trunc(",
		"select nam| from users":             "name",
		"select nam| from orders":            "",
		"select u.| from orders, users as u": "id name",
		"select orders.| from orders":        `"order" id ordered_at`,
		"select * from orders\nwhere ORD|":   "ORDER ORDered_at ORDers",
		`select "grö| from "Old Orders"`:     `"größe"`,
		"select 'sel|":                       "",
		`\ti|`:                               `\timing`,
		`\d us|`:                             "users",
		`\format j|`:                         "json",
	} {
		before, after, _ := strings.Cut(text, "|")
		if _, got := completeSQL(someTables, before, after); strings.Join(got, " ") != want {
			t.Errorf("%s: got %q, want %s", text, got, want)
		}
	}
}

func FuzzShellInput(f *testing.F) {
	f.Add("select o.ord", " from orders o")
	f.Add("select '--', -- why\n\"a", "\"\n/* \n */;")
	f.Fuzz(func(t *testing.T, before, after string) {
		if word, _ := completeSQL(someTables, before, after); !strings.HasSuffix(before, word) {
			t.Errorf("the word %q is not at the cursor", word)
		}
		if line, _ := oneLine(before + after); strings.Contains(line, "\n") {
			t.Errorf("%q is no one line", line)
		}
	})
}

func TestHistoryKeepsWhatAStatementMeans(t *testing.T) {
	if line, _ := oneLine("SELECT '--', -- it's why\n  2;\n"); line != "SELECT '--', 2;" || !syntax.Complete(line) {
		t.Errorf("got %q", line)
	}
	if line, ok := oneLine("SELECT 'a\nb';\n"); ok {
		t.Errorf("got %q", line)
	}
}

func TestHistoryIsBoundedAndOutsideDataDir(t *testing.T) {
	state := t.TempDir()
	t.Setenv("XDG_STATE_HOME", state)
	var warnings strings.Builder
	h := openHistory(t.TempDir(), new(liner.State), &warnings)
	for i := range liner.HistoryLimit + 2 {
		h.add(fmt.Sprintf("SELECT %d;\n", i))
	}
	h.add(strings.Repeat("x", maxHistoryLine+1))
	openHistory(state, new(liner.State), &warnings).add("SELECT 'inside';")
	text, err := os.ReadFile(filepath.Join(state, "ingestd", "sql_history"))
	if err != nil || !strings.HasPrefix(string(text), "SELECT 2;\n") || !strings.HasSuffix(string(text), "SELECT 1001;\n") {
		t.Errorf("%v:\n%s", err, text)
	}
	if !strings.Contains(warnings.String(), "would lie in data_dir") {
		t.Errorf("warned of %q", &warnings)
	}
}

func TestWatchTellsTimeLeftFromTheFallOfTheLag(t *testing.T) {
	var all trends
	now := time.Unix(0, 0)
	for _, step := range []struct {
		state       string
		events, lag int64
		want        string
	}{
		{"starting", 0, 0, "lag=- rate=-"},
		{"catching_up", 0, 1000, "lag=1000 rate=- 0%"},
		{"catching_up", 300, 900, "lag=900 rate=300 10% 9s left"}, // the source grows too
		{"catching_up", 600, 1100, "lag=1100 rate=300 0% not gaining"},
		{"catching_up", 900, 550, "lag=550 rate=300 50% 1s left"},
		{"running", 1200, 20, "lag=20 rate=300"},
		{"running", 1500, 5000, "lag=5000 rate=300 0% not gaining"},
		{"running", 7, 0, "lag=0 rate=-"}, // another store
	} {
		now = now.Add(time.Second)
		rows := all.observe(&pipeline.Status{Pipelines: []pipeline.Report{report(step.state, step.events, step.lag)}}, now)
		if got := watchLines(rows, nil, now); !strings.HasSuffix(got, " "+step.want+"\n") {
			t.Errorf("got %q, want %q", got, step.want)
		}
	}
}

func report(state string, events, lag int64) pipeline.Report {
	r := pipeline.Report{Name: "p", State: state, Lag: lag, LagSeconds: float64(lag), LagKnown: state != "starting"}
	r.Events, r.Partitions = events, []pipeline.PartitionStatus{{Offset: events}}
	return r
}

func TestMaxLag(t *testing.T) {
	for text, passes := range map[string]bool{"30": true, "29": false, "30s": true, "29.9s": false, "1m": true, "0": false} {
		var limit lagLimit
		if err := limit.Set(text); err != nil {
			t.Fatal(err)
		}
		if err := limit.check(report("running", 0, 30)); (err == nil) != passes {
			t.Errorf("--max-lag %s: %v", text, err)
		}
		if limit.check(report("starting", 0, 0)) == nil {
			t.Errorf("--max-lag %s passes an unknown lag", text)
		}
	}
}

func TestMeterLines(t *testing.T) {
	copying := step{what: "copying", first: 1 << 20, done: 5 << 20, total: 20 << 20, bytes: true}
	for got, want := range map[string]string{
		copying.describe(20*time.Second, true):                  "copying [####............] 25%, 5.0 MiB of 20.0 MiB, 204.8 KiB/s, 1m15s left",
		copying.describe(2*time.Second, false):                  "copying: 25%, 5.0 MiB of 20.0 MiB, 2.0 MiB/s, 8s left",
		step{what: "compacting"}.describe(61*time.Minute, true): "compacting | 1h01m so far",
	} {
		if got != want {
			t.Errorf("got %q, want %q", got, want)
		}
	}
}
