package source

import (
	"testing"
	"time"

	"github.com/nats-io/nats.go/jetstream"
	"github.com/twmb/franz-go/pkg/kadm"
	"github.com/twmb/franz-go/pkg/kmsg"

	"github.com/ingestd/ingestd/config"
	"github.com/ingestd/ingestd/internal/broker/brokertest"
	"github.com/ingestd/ingestd/internal/change"
)

func eachBroker(t *testing.T, test func(*testing.T, brokertest.Broker)) {
	t.Run("kafka", func(t *testing.T) { test(t, brokertest.Kafka(t, 1, "a", "b")) })
	t.Run("nats", func(t *testing.T) { test(t, brokertest.NATS(t, "a", "b")) })
}

// moment returns a time that shares its millisecond with no message.
func moment() time.Time {
	time.Sleep(2 * time.Millisecond)
	defer time.Sleep(2 * time.Millisecond)
	return time.Now()
}

func TestAtFindsTheFirstMessageOfATime(t *testing.T) {
	eachBroker(t, func(t *testing.T, b brokertest.Broker) {
		all := numbered(0, 7, 0)
		times := []time.Time{time.UnixMilli(-1)}
		for _, value := range all {
			publish(t, b, "a", value)
			times = append(times, moment())
		}
		for i, when := range times {
			c := open(t, b.Source(), live, "a", "b")
			positions, err := c.At(c.ctx, when)
			if must(t, err); positions[0].Identity == "" {
				t.Fatalf("no identity in %v", positions)
			}
			wantValues(t, open(t, b.Source(), bounded, "a", "b").start(positions...).readAll(), all[i:]...)
		}
	})
	_, err := open(t, newFolder(t, "a").Source(), live, "a").At(t.Context(), time.Now())
	wantError(t, err, "have no times")
}

func TestStartInMidLogWithoutAResumeToken(t *testing.T) {
	eachKind(t, func(t *testing.T, b brokertest.Broker) {
		publish(t, b, "a", "1", "2", "3")
		c := open(t, b.Source(), bounded, "a").start()
		second, pos := c.readAll()[1], c.positions()[0]
		pos.Offset, pos.ResumeToken = second.Offset, 0
		wantValues(t, open(t, b.Source(), bounded, "a").start(pos).readAll(), "2", "3")
		wantValues(t, open(t, b.Source(), bounded, "a").start(change.Position{Partition: pos.Partition, Offset: pos.Offset}).readAll(), "2", "3")
	})
}

func TestReaderOfNoPipelineCommitsNothing(t *testing.T) {
	b := brokertest.StartKafka(t, 1, "a")
	b.Cluster().ControlKey(int16(kmsg.OffsetCommit), func(kmsg.Request) (kmsg.Response, error, bool) {
		t.Error("offsets were committed")
		return nil, nil, false
	})
	r := newReader(Options{Source: b.Source(), Topics: []string{"a"}}, testTiming)
	defer r.Close()
	positions, err := r.Start(t.Context(), nil)
	must(t, err)
	r.Committed(positions)
}

func startingAt(b brokertest.Broker, start config.Start) config.Source {
	src := b.Source()
	src.Start = start
	return src
}

func TestStartAppliesOnlyToTheFirstStart(t *testing.T) {
	eachBroker(t, func(t *testing.T, b brokertest.Broker) {
		publish(t, b, "a", "1")
		between := moment()
		publish(t, b, "a", "2")
		wantValues(t, open(t, startingAt(b, config.Start{Time: between}), bounded, "a").start().readAll(), "2")

		src := startingAt(b, config.Start{Latest: true})
		c := open(t, src, bounded, "a").start()
		wantValues(t, c.readAll())
		publish(t, b, "b", "3")
		wantValues(t, open(t, src, bounded, "a", "b").start(c.positions()...).readAll(), "3")
	})
}

// What is written after a first start that found nothing is read, whether or not the reader runs then.
func TestLatestLosesNothingOfWhatItWaitsFor(t *testing.T) {
	try := func(t *testing.T, b brokertest.Broker, entry string, create func()) {
		src := startingAt(b, config.Start{Latest: true})
		running := open(t, src, live, entry).start()
		stored := running.positions()
		create()
		publish(t, b, "new", "1", "2")
		wantValues(t, running.read(2), "1", "2")
		wantValues(t, open(t, src, bounded, entry).start(stored...).readAll(), "1", "2")
	}
	for _, entry := range []string{"new", "n*"} {
		t.Run("kafka "+entry, func(t *testing.T) {
			b := brokertest.StartKafka(t, 1, "a")
			try(t, b, entry, func() { orFail(kadm.NewClient(b.Client).CreateTopic(t.Context(), 1, 1, nil, "new")) })
		})
	}
	t.Run("nats", func(t *testing.T) {
		b := brokertest.StartNATS(t, "a")
		must(t, b.JetStream.DeleteStream(t.Context(), brokertest.Stream))
		try(t, b, "new", func() {
			orFail(b.JetStream.CreateStream(t.Context(), jetstream.StreamConfig{Name: brokertest.Stream, Subjects: []string{"new"}, FirstSeq: 50}))
		})
	})
}

func TestAtStepsOverDeletedMessages(t *testing.T) {
	b := brokertest.StartNATS(t, "a")
	publish(t, b, "a", "1", "2", "3")
	between := moment()
	publish(t, b, "a", "4", "5", "6", "7")
	stream := orFail(b.JetStream.Stream(t.Context(), brokertest.Stream))
	for _, sequence := range []uint64{3, 4, 5, 7} {
		must(t, stream.DeleteMsg(t.Context(), sequence))
	}
	wantValues(t, open(t, startingAt(b, config.Start{Time: between}), bounded, "a").start().readAll(), "6")
}
