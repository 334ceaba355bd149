package pipeline

import (
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/ingestd/ingestd/config"
	"github.com/ingestd/ingestd/internal/broker/brokertest"
	"github.com/ingestd/ingestd/pipeline/repair"
)

func atMinute(n int) time.Time { return time.Date(2026, 1, 31, 8, n, 0, 0, time.UTC) }

// timedBroker has a message for each minute from first to last, with the odd ones in partition 1.
func timedBroker(r *rig, first, last int) *config.Config {
	broker := brokertest.StartKafka(r.t, 2, "minutes")
	client, err := kgo.NewClient(kgo.SeedBrokers(broker.Addrs()...), kgo.RecordPartitioner(kgo.ManualPartitioner()))
	r.must(err)
	defer client.Close()
	for n := first; n <= last; n++ {
		record := &kgo.Record{Topic: "minutes", Partition: int32(n % 2), Timestamp: atMinute(n), Value: fmt.Appendf(nil, `{"n":%d}`, n)}
		r.must(client.ProduceSync(r.t.Context(), record).FirstErr())
	}
	c, err := r.load(broker.SourceHCL("main") + `
		table "seen" {
		  column "n" { type = "integer" }
		}
		pipeline "seen" {
		  source = "main"
		  topics = ["minutes"]
		  format = "json"
		  rule   = "INSERT INTO seen SELECT n FROM event"
		}`)
	r.must(err)
	return c
}

func (r *rig) expectMoves(reset repair.Reset, want ...repair.Move) {
	r.t.Helper()
	moves, err := r.shard.ResetOffsets(r.t.Context(), reset)
	if r.must(err); !slices.Equal(moves, want) {
		r.t.Fatalf("the moves are %v, want %v", moves, want)
	}
	r.must(r.shard.Wait(r.t.Context()))
}

func TestOffsetsMoveToATime(t *testing.T) {
	r := newRig(t)
	r.restart()
	r.must(r.catchUp(timedBroker(r, 0, 5)))
	const twice = "SELECT n FROM seen GROUP BY n HAVING count(*) > 1"

	r.expectMoves(repair.Reset{Pipeline: "seen", Partition: -1, Time: atMinute(3), DryRun: true}, repair.Move{Topic: "minutes", Partition: 0, From: 3, To: 2}, repair.Move{Topic: "minutes", Partition: 1, From: 3, To: 1})
	r.expectMoves(repair.Reset{Pipeline: "seen", Partition: -1, Time: atMinute(6)}, repair.Move{Topic: "minutes", Partition: 0, From: 3, To: 3}, repair.Move{Topic: "minutes", Partition: 1, From: 3, To: 3})
	r.expectRows(twice, nil)
	r.expectMoves(repair.Reset{Pipeline: "seen", Partition: 1, Time: atMinute(3)}, repair.Move{Topic: "minutes", Partition: 1, From: 3, To: 1})
	r.expectRows(twice, []string{"3", "5"})

	// A rebuild applies each event once, whatever the offsets have done.
	d, err := r.shard.Rebuild(t.Context(), "seen", unreported)
	if r.must(err); d.Same != 6 || d.Removed != 2 || d.Added != 0 || d.Warnings != nil {
		t.Errorf("the difference is %+v", d)
	}
}

func TestAPipelineChangesBrokersByATime(t *testing.T) {
	r := newRig(t)
	r.restart()
	r.must(r.catchUp(timedBroker(r, 0, 5)))
	if err := r.catchUp(timedBroker(r, 4, 9)); err == nil {
		t.Fatal("the offsets of one cluster were used on another")
	}
	r.expectMoves(repair.Reset{Pipeline: "seen", Partition: -1, Time: atMinute(6)}, repair.Move{Topic: "minutes", Partition: 0, From: 3, To: 1}, repair.Move{Topic: "minutes", Partition: 1, From: 3, To: 1})
	r.expectRows("SELECT n FROM seen", strings.Fields("0 1 2 3 4 5 6 7 8 9"))

	d, err := r.shard.Rebuild(t.Context(), "seen", unreported)
	if r.must(err); d.Removed != 4 || len(d.Warnings) != 1 || !strings.Contains(d.Warnings[0], "IS LOST") {
		t.Errorf("the difference is %+v", d)
	}
}

func TestAPipelineWhoseTopicsDoNotExistYetCatchesUp(t *testing.T) {
	broker := brokertest.Kafka(t, 1, "other")
	r := newRig(t)
	c, err := r.load(broker.SourceHCL("main") + `
		table "t" {
		  column "id" { type = "bigint" }
		}
		pipeline "p" {
		  source = "main"
		  topics = ["shop.*"]
		  format = "json"
		  table  = "t"
		}`)
	r.must(err)
	r.restart()
	r.must(r.shard.Configure(c))
	r.shard.Ingest(false)
	eventually(t, "the pipeline has caught up", func() bool { return r.status().Pipelines[0].CaughtUp })
}
