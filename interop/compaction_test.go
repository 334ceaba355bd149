//go:build interop && linux

package interop

import (
	"encoding/json"
	"fmt"
	"slices"
	"strings"
	"testing"

	"github.com/twmb/franz-go/pkg/kadm"
	"github.com/twmb/franz-go/pkg/kgo"
)

// halts runs the daemon, which must halt with a part of an error, and returns the words of its remedy.
func (d *daemon) halts(t *testing.T, part string) []string {
	t.Helper()
	if _, err := d.try(t, "run", "--until-caught-up"); err == nil || !strings.Contains(err.Error(), part) {
		t.Fatalf("the run ends with %v, want a halt with %q", err, part)
	}
	var status struct {
		Pipelines []struct{ Halt struct{ Remedy string } }
	}
	check(t, json.Unmarshal(d.run(t, "status", "--format", "json"), &status))
	return strings.Fields(status.Pipelines[0].Halt.Remedy)[1:]
}

func TestKafkaDropsATombstone(t *testing.T) {
	const rows, filler = 30, 1000
	b := kafka(t)
	topic := unique("tombstones")
	b.createTopic(t, topic, 1, "cleanup.policy=compact", "segment.ms=100", "min.cleanable.dirty.ratio=0", "delete.retention.ms=100")
	producer := b.client(t)
	want := notes{}
	send := func(id int, body string) {
		record := &kgo.Record{Topic: topic, Key: fmt.Appendf(nil, `{"id":%d}`, id)}
		delete(want, id)
		if body != "" {
			want[id] = body
			record.Value = fmt.Appendf(nil, `{"id":%d,"body":%q}`, id, body)
		}
		check(t, producer.ProduceSync(t.Context(), record).FirstErr())
	}
	for id := range rows {
		send(id, "first")
	}
	stopped := notesDaemon(t, "json", topic)
	running := notesDaemon(t, "json", topic)
	stopped.catchUp(t)
	running.start(t)

	for id := 0; id < rows; id += 3 {
		send(id, "")
		send(id+1, "second")
	}
	running.reach(t, b.ends(t, topic))
	eventually(t, "the tombstones to go", func() error {
		// Only a write closes a segment, and only closed segments are cleaned.
		send(filler, "filler")
		running.reach(t, b.ends(t, topic))
		if slices.ContainsFunc(b.records(t, topic), func(r *kgo.Record) bool { return r.Value == nil }) {
			return fmt.Errorf("%s still has one", topic)
		}
		return nil
	})

	t.Log("a daemon that keeps up and a first read are right by themselves")
	want.mustBeIn(t, running)
	fresh := notesDaemon(t, "json", topic)
	fresh.catchUp(t)
	want.mustBeIn(t, fresh)

	t.Log("one that was away halts, and its remedy deletes the rows")
	stopped.run(t, append(stopped.halts(t, "delete.retention.ms of 100"), "--yes")...)
	want.mustBeIn(t, stopped)
	stopped.catchUp(t)
}

func TestKafkaTrimsANewPartition(t *testing.T) {
	b := kafka(t)
	topic := unique("trimmed")
	want := notes{}
	b.createTopic(t, topic, 1)
	want.write(t, b.client(t), partition{topic, 0}, 0, 10, "old")
	d := notesDaemon(t, "json", topic)
	d.catchUp(t)

	answers, err := b.admin(t).UpdatePartitions(t.Context(), 2, topic)
	check(t, err)
	check(t, answers.Error())
	eventually(t, "the new partition", func() error {
		return b.client(t).ProduceSync(t.Context(), &kgo.Record{Topic: topic, Partition: 1, Value: []byte(`{"id":10}`)}).FirstErr()
	})
	var first kadm.Offsets
	first.AddOffset(topic, 1, 1, -1)
	trimmed, err := b.admin(t).DeleteRecords(t.Context(), first)
	check(t, err)
	check(t, trimmed.Error())

	d.run(t, append(d.halts(t, "the partition is new"), "--yes")...)
	clear(want)
	want.write(t, b.client(t), partition{topic, 0}, 5, 11, "snapshot")
	d.run(t, "recover", "notes", "--finish", "--yes")
	want.mustBeIn(t, d)
}
