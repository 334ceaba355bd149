package cli

import (
	"strings"
	"testing"

	"github.com/ingestd/ingestd/checkpoint"
	"github.com/ingestd/ingestd/pipeline"
)

func TestStatusShowsEveryHaltAboveAFewPartitions(t *testing.T) {
	p := pipeline.Report{Name: "shop", State: "halted", Halts: []*checkpoint.Halt{
		{Topic: "a", Table: "orders", Partial: true, Error: "one", Remedy: "first"},
		{Topic: "b", Table: "notes", Partial: true, Error: "two", Remedy: "second"},
		{Topic: "a", Table: "orders", Partial: true, Error: "one", Remedy: "third", Partition: 1},
	}}
	for i := range int32(48) {
		p.Partitions = append(p.Partitions, pipeline.PartitionStatus{Topic: "topic", Partition: i, Lag: new(int64(i / 46))})
	}
	const halts = `
Pipeline "shop" halted: one
Table "orders" has stopped in 2 partitions of "a". Other partitions go on.
To go on: first
To go on: third

Pipeline "shop" halted: two
Table "notes" has stopped in 1 partition of "b". Other partitions go on.
To go on: second
`
	for all, want := range map[bool]int{false: 2, true: 48} {
		var out strings.Builder
		if err := printStatus(&out, true, &pipeline.Status{Pipelines: []pipeline.Report{p}}, all); err != nil {
			t.Fatal(err)
		}
		_, below, _ := strings.Cut(out.String(), halts)
		if got := strings.Count(below, " topic "); got != want || strings.Contains(below, "--partitions") == all {
			t.Errorf("%d partitions below the halts, want %d:\n%s", got, want, &out)
		}
	}
}

func TestMaxLagCoversFreshness(t *testing.T) {
	for _, c := range []struct {
		limit     string
		freshness pipeline.Freshness
		passes    bool
	}{
		{"30s", pipeline.Freshness{AgeSeconds: 30}, true},
		{"30s", pipeline.Freshness{AgeSeconds: 31}, false},
		{"100", pipeline.Freshness{AgeSeconds: 31}, true},
		{"100", pipeline.Freshness{Silent: true}, false},
		{"", pipeline.Freshness{Silent: true}, true},
	} {
		var limit lagLimit
		if err := limit.Set(c.limit); err != nil && c.limit != "" {
			t.Fatal(err)
		}
		p := report("running", 0, 0)
		p.Freshness = &c.freshness
		if err := limit.check(p); (err == nil) != c.passes {
			t.Errorf("--max-lag %q with %+v: %v", c.limit, c.freshness, err)
		}
	}
}
