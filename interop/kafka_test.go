//go:build interop && linux

package interop

import (
	"fmt"
	"maps"
	"slices"
	"strings"
	"testing"

	"github.com/twmb/franz-go/pkg/kgo"
)

// note is a row of the table that the tests of Kafka itself fill.
type note struct {
	ID   int
	Body string
}

// notes is what that table should hold.
type notes map[int]string

func notesDaemon(t *testing.T, format, topic string) *daemon {
	t.Helper()
	return newDaemon(t, "notes", kafka(t).source()+fmt.Sprintf(`
table "notes" {
  column "id" { type = "bigint" }
  column "body" { type = "text" }
  primary_key = ["id"]
}

pipeline "notes" {
  source = "main"
  topics = [%q]
  format = %q
  table  = "notes"
}
`, topic, format))
}

func (want notes) mustBeIn(t *testing.T, d *daemon) {
	t.Helper()
	got := notes{}
	for _, row := range query[note](t, d, "SELECT id, body FROM notes") {
		got[row.ID] = row.Body
	}
	for _, id := range slices.Sorted(maps.Keys(want)) {
		if got[id] != want[id] {
			t.Fatalf("note %d is %q, want %q", id, got[id], want[id])
		}
	}
	if len(got) != len(want) {
		t.Fatalf("there are %d notes, want %d", len(got), len(want))
	}
}

// write sends the notes from first up to last to a partition, and remembers them.
func (want notes) write(t *testing.T, producer *kgo.Client, at partition, first, last int, body string) {
	t.Helper()
	var records []*kgo.Record
	for id := first; id < last; id++ {
		want[id] = fmt.Sprint(body, id)
		records = append(records, &kgo.Record{Topic: at.Topic, Partition: at.Partition, Value: fmt.Appendf(nil, `{"id":%d,"body":%q}`, id, want[id])})
	}
	check(t, producer.ProduceSync(t.Context(), records...).FirstErr())
}

// Each codec is written by two libraries: the Go producer's, and the broker's
// own, which frames snappy in another way.
func TestKafkaCodecs(t *testing.T) {
	b := kafka(t)
	codecs := []kgo.CompressionCodec{kgo.NoCompression(), kgo.GzipCompression(), kgo.SnappyCompression(), kgo.Lz4Compression(), kgo.ZstdCompression()}
	for number, name := range []string{"uncompressed", "gzip", "snappy", "lz4", "zstd"} {
		for _, by := range []string{"producer", "broker"} {
			t.Run(name+" by the "+by, func(t *testing.T) {
				topic := unique("codec")
				setting := "producer"
				codec := codecs[number]
				if by == "broker" {
					setting = name
					codec = codecs[(number+1)%len(codecs)]
				}
				b.createTopic(t, topic, 1, "compression.type="+setting)
				want := notes{}
				want.write(t, b.client(t, kgo.ProducerBatchCompression(codec)), partition{topic, 0}, 0, 1000, strings.Repeat("again and ", 50))
				for _, r := range b.records(t, topic) {
					if got := r.Attrs.CompressionType(); int(got) != number {
						t.Fatalf("offset %d is stored with codec %d, want %d", r.Offset, got, number)
					}
				}
				d := notesDaemon(t, "json", topic)
				d.catchUp(t)
				want.mustBeIn(t, d)
			})
		}
	}
}

func TestKafkaTransactions(t *testing.T) {
	b := kafka(t)
	topic := unique("transactions")
	b.createTopic(t, topic, 2)
	first, second := partition{topic, 0}, partition{topic, 1}
	begin := func() *kgo.Client {
		producer := b.client(t, kgo.TransactionalID(unique("producer")), kgo.TransactionTimeout(2*patience))
		check(t, producer.BeginTransaction())
		return producer
	}
	end := func(producer *kgo.Client, how kgo.TransactionEndTry) {
		check(t, producer.EndTransaction(t.Context(), how))
	}
	// The markers of a transaction are written after its producer has been answered.
	awaitEnds := func(want map[partition]int64) {
		eventually(t, "the markers", func() error {
			if got := b.ends(t, topic); !maps.Equal(got, want) {
				return fmt.Errorf("the ends are %v, want %v", got, want)
			}
			return nil
		})
	}
	want, lost := notes{}, notes{}

	t.Log("an aborted transaction, interleaved with a committed one, is the last thing in both partitions")
	committed, aborted := begin(), begin()
	want.write(t, committed, first, 0, 10, "committed")
	lost.write(t, aborted, first, 5, 15, "aborted")
	want.write(t, committed, first, 20, 30, "committed")
	lost.write(t, aborted, second, 100, 110, "aborted")
	end(committed, kgo.TryCommit)
	end(aborted, kgo.TryAbort)
	awaitEnds(map[partition]int64{first: 32, second: 11})
	d := notesDaemon(t, "json", topic)
	d.catchUp(t)
	want.mustBeIn(t, d)
	if got, ends := d.offsets(t), b.ends(t, topic); !maps.Equal(got, ends) {
		t.Fatalf("the offsets are %v, want them past the markers, at %v", got, ends)
	}

	t.Log("an open transaction holds back what follows it in its partition, and no other partition")
	open := begin()
	doomed := begin()
	plain := b.client(t)
	held := notes{}
	held.write(t, open, first, 40, 50, "open")
	lost.write(t, doomed, first, 0, 10, "doomed")
	held.write(t, plain, first, 50, 60, "behind")
	want.write(t, plain, second, 110, 120, "beside")
	d.catchUp(t)
	want.mustBeIn(t, d)
	d.start(t)
	want.write(t, plain, second, 120, 130, "beside")
	d.reach(t, map[partition]int64{second: 31})
	want.mustBeIn(t, d)

	t.Log("its commit lets them through, also after a kill")
	d.crash(t)
	end(doomed, kgo.TryAbort)
	end(open, kgo.TryCommit)
	maps.Copy(want, held)
	d.reach(t, map[partition]int64{first: 64})
	want.mustBeIn(t, d)
}

func TestKafkaCompaction(t *testing.T) {
	const rows, filler = 90, 1000
	b := kafka(t)
	topic := unique("compacted")
	b.createTopic(t, topic, 1, "cleanup.policy=compact", "segment.ms=100", "min.cleanable.dirty.ratio=0")
	producer := b.client(t)
	want := notes{}
	send := func(id int, value []byte) {
		check(t, producer.ProduceSync(t.Context(), &kgo.Record{Topic: topic, Key: fmt.Appendf(nil, `{"id":%d}`, id), Value: value}).FirstErr())
	}
	const source = `"source":{"connector":"postgresql","schema":"public","table":"notes"}`
	put := func(id int, op, body string) {
		want[id] = body
		send(id, fmt.Appendf(nil, `{"op":%q,"before":null,"after":{"id":%d,"body":%q},%s}`, op, id, body, source))
	}
	for id := range rows {
		put(id, "c", "first")
	}
	behind := notesDaemon(t, "debezium", topic)
	behind.catchUp(t)
	want.mustBeIn(t, behind)

	// The first of these will be compacted away, so the stored offset falls in a gap.
	for id := 0; id < rows; id += 3 {
		put(id, "u", "second")
		put(id, "u", "third")
		delete(want, id+1)
		send(id+1, fmt.Appendf(nil, `{"op":"d","before":{"id":%d},"after":null,%s}`, id+1, source))
		send(id+1, nil)
	}
	eventually(t, "compaction", func() error {
		// Only a write closes a segment, and only closed segments are cleaned.
		put(filler, "u", "filler")
		left := slices.DeleteFunc(b.records(t, topic), func(r *kgo.Record) bool { return strings.Contains(string(r.Value), "filler") })
		if len(left) != rows {
			return fmt.Errorf("%d records are left of %d keys", len(left), rows)
		}
		if tombstones := slices.DeleteFunc(left, func(r *kgo.Record) bool { return r.Value != nil }); len(tombstones) != rows/3 {
			t.Fatalf("compaction left %d tombstones, want %d", len(tombstones), rows/3)
		}
		return nil
	})
	for _, d := range []*daemon{behind, notesDaemon(t, "debezium", topic)} {
		d.catchUp(t)
		want.mustBeIn(t, d)
	}
}

func TestKafkaAddedPartitions(t *testing.T) {
	b := kafka(t)
	topic := unique("growing")
	want := notes{}
	b.createTopic(t, topic, 1)
	produce := func(count int, body string) {
		producer := b.client(t)
		for p := range count {
			want.write(t, producer, partition{topic, int32(p)}, 100*p, 100*p+50, body)
		}
	}
	grow := func(count int) {
		admin := b.admin(t)
		answers, err := admin.UpdatePartitions(t.Context(), count, topic)
		check(t, err)
		check(t, answers.Error())
		eventually(t, "the new partitions", func() error {
			fresh := b.admin(t)
			defer fresh.Close()
			listed, err := fresh.ListEndOffsets(t.Context(), topic)
			if err == nil && len(listed[topic]) != count {
				err = fmt.Errorf("there are %d", len(listed[topic]))
			}
			return err
		})
	}
	produce(1, "one")
	d := notesDaemon(t, "json", topic)
	d.start(t)
	d.reach(t, b.ends(t, topic))

	t.Log("while the daemon runs")
	grow(3)
	produce(3, "three")
	d.reach(t, b.ends(t, topic))
	want.mustBeIn(t, d)

	t.Log("while it does not")
	d.stop(t)
	grow(5)
	produce(5, "five")
	d.catchUp(t)
	want.mustBeIn(t, d)
}
