package consume

import (
	"fmt"
	"testing"
	"time"

	"github.com/ingestd/ingestd/checkpoint"
	"github.com/ingestd/ingestd/internal/broker/brokertest"
	"github.com/ingestd/ingestd/pipeline/internal/admission"
	"github.com/ingestd/ingestd/pipeline/internal/stagetest"
	"github.com/ingestd/ingestd/sink/outbound"
)

const heartbeats = "__debezium-heartbeat.shop"

// brokerRig runs pipeline "p" on a broker, whose timestamps are ahead of the rig's clock.
type brokerRig struct {
	*rig
	broker brokertest.Broker
}

func newBrokerRig(t *testing.T, settings string) *brokerRig {
	r := &brokerRig{rig: &rig{Rig: stagetest.Open(t), t: t}, broker: brokertest.Kafka(t, 1, "a", "b", "c", heartbeats)}
	gate := admission.New(r.Engine, func() []outbound.Backlog { return []outbound.Backlog{{Bytes: r.backlog.Load()}} })
	r.group = NewGroup(r.Engine, gate, nil)
	r.Run(r.group.QueueTask(), r.group.BufferTask())
	r.reload(settings)
	t.Cleanup(func() { r.group.Stop() })
	return r
}

func (r *brokerRig) reload(settings string) {
	r.group.Stop()
	r.Configure(r.broker.SourceHCL("main") + fmt.Sprintf(`
pipeline "p" {
  source = "main"
  topics = ["a", "b", "c", %q]
  format = "debezium"
  %s
}`, heartbeats, settings))
	stagetest.Must(r.t, r.group.Reconfigure(r.Config, func() error { return nil }))
}

func (r *brokerRig) progress() *checkpoint.Progress {
	progress, _ := r.Stored()
	return progress
}

// send returns once a message has been applied.
func (r *brokerRig) send(topic, message string) {
	before := r.progress().Events
	r.broker.Publish(r.t, topic, brokertest.Record{Value: []byte(message)})
	r.Until(func() bool { return r.progress().Events > before })
}

func (r *brokerRig) awaitRunning() { r.Until(func() bool { return r.state() == Running }) }

// expectSilences runs the check that the clock would, and counts the lines that begin and end a silence.
func (r *brokerRig) expectSilences(what string, begun, ended int) {
	r.t.Helper()
	if c := r.consumer(); c.WatchesSilence() && c.seemsSilent() {
		r.Commit(c.cursor.checkSilence)
	}
	r.Events.Await("source_silent", begun)
	r.Events.Await("source_heard", ended)
	stagetest.Equal(r.t, what, []int{r.Events.Count("source_silent"), r.Events.Count("source_heard")}, []int{begun, ended})
	stagetest.Equal(r.t, what+": stored", r.progress().Freshness.Silent, begun > ended)
}

func TestSilenceBeginsAndEnds(t *testing.T) {
	r := newBrokerRig(t, "mirror {}")
	r.group.Start(Live)
	r.awaitRunning()
	r.SetClock(5 * time.Minute)
	r.expectSilences("at the limit", 0, 0)
	r.SetClock(6 * time.Minute)
	r.expectSilences("past the limit", 1, 0)

	r.reload("mirror {}")
	r.awaitRunning()
	r.expectSilences("after a reload", 1, 0)
	stagetest.Equal(t, "partitions logged", r.Events.Count("reading"), 4)

	r.send(heartbeats, `{"ts_ms":1}`)
	r.expectSilences("after a heartbeat", 1, 1)
	stagetest.Equal(t, "heartbeats", r.progress().Freshness.Heartbeats, true)
	r.SetClock(12 * time.Minute)
	r.expectSilences("when they stop", 2, 1)

	r.reload("mirror {}\nmax_silence = \"off\"")
	r.awaitRunning()
	r.expectSilences("when it is turned off", 2, 2)
}

func TestABoundedRunIsNeverSilent(t *testing.T) {
	r := newBrokerRig(t, "mirror {}")
	r.group.Start(Bounded)
	r.wait()
	r.SetClock(time.Hour)
	r.group.Start(Bounded)
	r.wait()
	r.expectSilences("lines", 0, 0)
}

func TestUnreadMessagesAreNoSilence(t *testing.T) {
	r := newBrokerRig(t, "mirror {}")
	r.backlog.Store(1)
	r.broker.Publish(t, heartbeats, brokertest.Record{Value: []byte(`{"ts_ms":1}`)})
	r.group.Start(Live)
	r.Until(func() bool { return r.state() == CatchingUp })
	r.SetClock(time.Hour)
	r.Commit(r.consumer().cursor.checkSilence)
	r.expectSilences("while ingestion is paused", 0, 0)
}

func TestAgeIsByTheSourcesClock(t *testing.T) {
	r := newBrokerRig(t, "mirror {}\nsource_table = \"other\"")
	r.group.Start(Live)
	r.awaitRunning()
	const event = `{"schema":{"fields":[{"field":"after","fields":[{"field":"id","type":"int32"}]}]},` +
		`"payload":{"op":%q,"after":{"id":1},"source":{"schema":"public","table":"t","ts_ms":%d}}}`
	anHourAgo := stagetest.Start.Add(-time.Hour).UnixMilli()
	for _, step := range []struct {
		topic, message string
		age            time.Duration
	}{
		{"a", fmt.Sprintf(event, "r", anHourAgo), 0},
		{"a", fmt.Sprintf(event, "c", anHourAgo), time.Hour},
		{heartbeats, `{"ts_ms":1}`, 0},
	} {
		r.send(step.topic, step.message)
		f := r.progress().Freshness
		stagetest.Equal(t, step.message, []time.Duration{f.Age(stagetest.Start), f.Silence(stagetest.Start)}, []time.Duration{step.age, 0})
	}
}

func TestAMirrorKeepsEachTablesHalt(t *testing.T) {
	// A table cannot have a name that starts with an underscore.
	const keys = "keys = { _a = [\"id\"], _b = [\"id\"] }\n"
	r := newBrokerRig(t, "mirror {\n"+keys+"}")
	r.broker.Publish(t, "a", brokertest.Record{Value: []byte(stagetest.Described("_a", "id"))})
	r.broker.Publish(t, "b", brokertest.Record{Value: []byte(stagetest.Described("_b", "id"))})
	halted := func() map[string]string {
		r.group.Start(Bounded)
		r.wait()
		tables := map[string]string{}
		for _, h := range r.progress().Halts() {
			tables[h.Table] += h.Topic
		}
		return tables
	}
	stagetest.Equal(t, "halts", halted(), map[string]string{"_a": "a", "_b": "b"})
	stagetest.Equal(t, "after another try", halted(), map[string]string{"_a": "a", "_b": "b"})
	r.reload("mirror {\n" + keys + "rename = { _a = \"a\" }\n}")
	stagetest.Equal(t, "after one is mended", halted(), map[string]string{"_b": "b"})
	r.reload("mirror {\n" + keys + "rename = { _a = \"a\", _b = \"b\" }\n}")
	stagetest.Equal(t, "after both are", halted(), map[string]string{})
	stagetest.Equal(t, "resumed", r.Events.Count("resumed"), 2)
}
