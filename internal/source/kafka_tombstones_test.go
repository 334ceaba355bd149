package source

import (
	"errors"
	"fmt"
	"testing"
	"time"

	"github.com/twmb/franz-go/pkg/kadm"
	"github.com/twmb/franz-go/pkg/kerr"
	"github.com/twmb/franz-go/pkg/kfake"
	"github.com/twmb/franz-go/pkg/kgo"
	"github.com/twmb/franz-go/pkg/kmsg"

	"github.com/ingestd/ingestd/internal/broker/brokertest"
	"github.com/ingestd/ingestd/internal/change"
)

// compacted is a topic "a" that keeps tombstones for an hour. The fake counts that from their timestamps.
type compacted struct {
	*brokertest.KafkaBroker
	t *testing.T
}

func newCompacted(t *testing.T) compacted {
	b := compacted{brokertest.StartKafka(t, 1), t}
	must(t, b.Cluster().CreateTopic("a", 1, map[string]string{"cleanup.policy": "compact", "delete.retention.ms": "3600000"}))
	return b
}

// write sends a batch for each text, whose first letter is the key. That letter alone is a tombstone.
func (b compacted) write(age time.Duration, texts ...string) {
	for _, text := range texts {
		record := &kgo.Record{Topic: "a", Key: []byte(text[:1]), Timestamp: time.Now().Add(-age)}
		if len(text) > 1 {
			record.Value = []byte(text)
		}
		must(b.t, b.Client.ProduceSync(b.t.Context(), record).FirstErr())
	}
}

// aged returns positions as if they had been stored so long ago.
func aged(positions []change.Position, age time.Duration) []change.Position {
	positions[0].UnreadSince -= age.Milliseconds()
	return positions
}

func TestKafkaTombstoneDroppedUnreadHalts(t *testing.T) {
	for name, stale := range map[string]func([]change.Position) []change.Position{
		"after a long pause": func(p []change.Position) []change.Position { return aged(p, 3*time.Hour) },
		"with no stored time": func(p []change.Position) []change.Position {
			p[0].UnreadSince = 0
			return p
		},
	} {
		t.Run(name, func(t *testing.T) {
			b := newCompacted(t)
			b.write(3*time.Hour, "a1", "b1")
			stored := stale(endOf(t, b.Source(), "a"))
			b.write(-time.Hour, "f1") // a producer's clock that is ahead proves nothing
			b.write(2*time.Hour, "b")
			b.write(0, "c1")
			b.Cluster().Compact()
			_, err := open(t, b.Source(), bounded, "a").start(stored...).readToError()
			wantLost(t, err, "delete.retention.ms of 3600000")
			if lost, _ := errors.AsType[*LostError](err); !lost.Compacted {
				t.Fatal("the error does not say that a replay will do")
			}
		})
	}
}

// With no retention at all, any first read takes longer than that.
func TestKafkaFirstReadThatOutlastsTheRetention(t *testing.T) {
	b := compacted{brokertest.StartKafka(t, 1), t}
	must(t, b.Cluster().CreateTopic("a", 1, map[string]string{"cleanup.policy": "compact", "delete.retention.ms": "0"}))
	b.write(0, "a1", "b1", "b", "c1")
	b.Cluster().Compact()
	wantValues(t, open(t, b.Source(), bounded, "a").start().readAll(), "a1", "c1")
	noGrace := testTiming
	noGrace.firstRead = 0
	_, err := openAt(t, noGrace, b.Source(), bounded, "a").start().readToError()
	wantLost(t, err, "delete.retention.ms of 0")
}

func TestKafkaSafeGapsDoNotHalt(t *testing.T) {
	const old = 3 * time.Hour
	for name, tc := range map[string]struct {
		pause, lastRead, firstUnread time.Duration
		unknown                      bool
	}{
		"a short pause, with old timestamps":  {pause: time.Minute, lastRead: old, firstUnread: old},
		"a long pause, and a gap that is new": {pause: old, lastRead: old},
		"no stored time, and a short pause":   {unknown: true, firstUnread: old},
	} {
		t.Run(name, func(t *testing.T) {
			b := newCompacted(t)
			b.write(tc.lastRead, "a1")
			stored := aged(endOf(t, b.Source(), "a"), tc.pause)
			if tc.unknown {
				stored[0].UnreadSince = 0
			}
			b.write(tc.firstUnread, "b1", "c1", "c2", "d1")
			b.Cluster().Compact()
			wantValues(t, open(t, b.Source(), bounded, "a").start(stored...).readAll(), "b1", "c2", "d1")
		})
	}
	t.Run("a first read", func(t *testing.T) {
		b := newCompacted(t)
		b.write(old, "a1", "b1", "b", "c1")
		b.Cluster().Compact()
		noGrace := testTiming
		noGrace.firstRead = 0
		wantValues(t, openAt(t, noGrace, b.Source(), bounded, "a").start().readAll(), "a1", "c1")
	})
	t.Run("a long pause with no gap", func(t *testing.T) {
		b := newCompacted(t)
		b.write(old, "a1")
		stored := aged(endOf(t, b.Source(), "a"), old)
		b.write(old, "b1", "c1")
		b.Cluster().Compact()
		wantValues(t, open(t, b.Source(), bounded, "a").start(stored...).readAll(), "b1", "c1")
	})
}

func TestKafkaIdlePositionStaysFresh(t *testing.T) {
	b := newCompacted(t)
	b.write(3*time.Hour, "a1")
	stored := aged(endOf(t, b.Source(), "a"), 3*time.Hour)
	eager := testTiming
	eager.renew = 0
	before := time.Now().UnixMilli()
	c := openAt(t, eager, b.Source(), live, "a").start(stored...)
	started := c.positions()[0].UnreadSince
	if started < before {
		t.Fatalf("a start at the end has the time %d, want at least %d", started, before)
	}
	c.readUntil(func([]change.Message) bool { return c.positions()[0].UnreadSince > started })
}

func TestKafkaGapWithoutDescribeConfigs(t *testing.T) {
	b := newCompacted(t)
	denial := b.Cluster().Fault(kfake.Fault{Keys: []kmsg.Key{kmsg.DescribeConfigs}, Err: kerr.TopicAuthorizationFailed, Count: -1})
	b.write(0, "a1", "b1", "b2", "c1")
	b.Cluster().Compact()
	first := endOf(t, b.Source(), "a")
	b.write(0, "d1")
	c := open(t, b.Source(), bounded, "a").start(first...)
	wantValues(t, c.readAll(), "d1")

	b.write(0, "e1", "e2", "f1")
	b.Cluster().Compact()
	_, err := open(t, b.Source(), bounded, "a").start(c.positions()...).readToError()
	if wantError(t, err, "grant the user DescribeConfigs"); errors.As(err, new(*LostError)) {
		t.Fatal("nothing is known to be lost")
	}
	denial.Remove()
	wantValues(t, open(t, b.Source(), bounded, "a").start(c.positions()...).readAll(), "e2", "f1")
}

func TestKafkaNewPartitionThatWasTrimmedHalts(t *testing.T) {
	addPartition := func(t *testing.T, b *brokertest.KafkaBroker) change.Partition {
		orFail(kadm.NewClient(b.Client).UpdatePartitions(t.Context(), 2, "a"))
		return change.Partition{Topic: "a", ID: 1}
	}
	addTopic := func(t *testing.T, b *brokertest.KafkaBroker) change.Partition {
		must(t, b.Cluster().CreateTopic("new", 1, nil))
		return change.Partition{Topic: "new"}
	}
	fillAndTrim := func(t *testing.T, b *brokertest.KafkaBroker, p change.Partition) {
		b.Client.PurgeTopicsFromClient(p.Topic)
		for _, value := range []string{"1", "2"} {
			b.Publish(t, p.Topic, brokertest.Record{Value: []byte(value), Partition: &p.ID})
		}
		must(t, b.Cluster().DeleteRecords(p.Topic, p.ID, 1))
	}
	for _, tc := range []struct {
		entries []string
		add     func(*testing.T, *brokertest.KafkaBroker) change.Partition
	}{
		{[]string{"a"}, addPartition}, {[]string{"*"}, addTopic}, {[]string{"n*"}, addTopic}, {[]string{"a", "new"}, addTopic},
	} {
		t.Run(fmt.Sprint(tc.entries), func(t *testing.T) {
			b := brokertest.StartKafka(t, 1, "a")
			running := open(t, b.Source(), live, tc.entries...).start()
			stored := running.positions()
			// The running reader cannot place the partition until it has been trimmed.
			outage := b.Cluster().Fault(kfake.Fault{Keys: []kmsg.Key{kmsg.ListOffsets}, Err: kerr.NotLeaderForPartition, Count: -1})
			fillAndTrim(t, b, tc.add(t, b))
			outage.Remove()
			_, err := running.readToError()
			wantLost(t, err, "the partition is new")
			wantLost(t, open(t, b.Source(), bounded, tc.entries...).tryStart(stored...), "the partition is new")
		})
	}
	t.Run("not a topic that the user adds", func(t *testing.T) {
		b := brokertest.StartKafka(t, 1, "a")
		stored := endOf(t, b.Source(), "a")
		fillAndTrim(t, b, addTopic(t, b))
		wantValues(t, open(t, b.Source(), bounded, "a", "n*").start(stored...).readAll(), "2")
	})
}
