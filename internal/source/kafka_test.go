package source

import (
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"hash/crc32"
	"net"
	"reflect"
	"slices"
	"strconv"
	"testing"
	"time"

	"github.com/twmb/franz-go/pkg/kadm"
	"github.com/twmb/franz-go/pkg/kerr"
	"github.com/twmb/franz-go/pkg/kfake"
	"github.com/twmb/franz-go/pkg/kgo"
	"github.com/twmb/franz-go/pkg/kmsg"
	"github.com/twmb/franz-go/pkg/kversion"

	"github.com/ingestd/ingestd/config"
	"github.com/ingestd/ingestd/internal/broker/brokertest"
	"github.com/ingestd/ingestd/internal/change"
)

// cluster is a fake cluster with the topic "a", for tests that set its options.
type cluster struct {
	*kfake.Cluster
	src config.Source
}

func startCluster(t *testing.T, partitions int32, opts ...kfake.Opt) cluster {
	fake, err := kfake.NewCluster(append([]kfake.Opt{kfake.NumBrokers(1), kfake.SeedTopics(partitions, "a")}, opts...)...)
	must(t, err)
	t.Cleanup(fake.Close)
	return cluster{fake, config.Source{Kind: config.Kafka, Name: "main", Brokers: fake.ListenAddrs()}}
}

// samePort lets another cluster take this one's place.
func (k cluster) samePort(t *testing.T) kfake.Opt {
	_, text, err := net.SplitHostPort(k.src.Brokers[0])
	must(t, err)
	port, err := strconv.Atoi(text)
	must(t, err)
	return kfake.Ports(port)
}

func (k cluster) producer(t *testing.T, opts ...kgo.Opt) *kgo.Client {
	client, err := kgo.NewClient(append(opts, kgo.SeedBrokers(k.src.Brokers...), kgo.DefaultProduceTopic("a"),
		kgo.RecordPartitioner(kgo.ManualPartitioner()), kgo.ProducerLinger(0))...)
	must(t, err)
	t.Cleanup(client.Close)
	return client
}

// send writes each value as a batch of its own.
func (k cluster) send(t *testing.T, partition int32, values ...string) {
	t.Helper()
	client := k.producer(t)
	defer client.Close()
	for _, v := range values {
		must(t, client.ProduceSync(t.Context(), &kgo.Record{Partition: partition, Value: []byte(v)}).FirstErr())
	}
}

// answerFetches makes the broker answer every fetch of partition 0 with rp.
func (k cluster) answerFetches(rp kmsg.FetchResponseTopicPartition) {
	k.ControlKey(int16(kmsg.Fetch), func(req kmsg.Request) (kmsg.Response, error, bool) {
		k.KeepControl()
		resp := req.ResponseKind().(*kmsg.FetchResponse)
		resp.Topics = []kmsg.FetchResponseTopic{{
			TopicID: req.(*kmsg.FetchRequest).Topics[0].TopicID, Partitions: []kmsg.FetchResponseTopicPartition{rp},
		}}
		return resp, nil, true
	})
}

func TestKafkaMessageFields(t *testing.T) {
	k := startCluster(t, 1)
	at := time.UnixMilli(1_700_000_000_123)
	must(t, k.producer(t).ProduceSync(t.Context(),
		&kgo.Record{Key: []byte("k"), Timestamp: at, Headers: []kgo.RecordHeader{{Key: "h", Value: []byte("v")}, {Key: "nil"}}},
		&kgo.Record{Value: []byte{}, Timestamp: at},
	).FirstErr())
	want := []change.Message{
		{Topic: "a", Key: []byte("k"), Headers: []change.Header{{Name: "h", Value: []byte("v")}, {Name: "nil"}}, Next: 1, ResumeToken: 1, Time: at.UnixMilli()},
		{Topic: "a", Value: []byte{}, Offset: 1, Next: 2, ResumeToken: 1, Time: at.UnixMilli()},
	}
	if got := open(t, k.src, bounded, "a").start().readAll(); !reflect.DeepEqual(got, want) {
		t.Fatalf("got %+v\nwant %+v", got, want)
	}
}

func TestKafkaCodecs(t *testing.T) {
	k := startCluster(t, 1)
	var want []string
	for _, codec := range []kgo.CompressionCodec{
		kgo.NoCompression(), kgo.GzipCompression(), kgo.SnappyCompression(), kgo.Lz4Compression(), kgo.ZstdCompression(),
	} {
		var records []*kgo.Record
		for _, v := range numbered(len(want), len(want)+2000, 650) {
			want, records = append(want, v), append(records, kgo.StringRecord(v))
		}
		must(t, k.producer(t, kgo.ProducerBatchCompression(codec)).ProduceSync(t.Context(), records...).FirstErr())
	}
	wantValues(t, open(t, k.src, bounded, "a").start().readAll(), want...)
}

func TestKafkaTransactions(t *testing.T) {
	k := startCluster(t, 1)
	one, two := k.producer(t, kgo.TransactionalID("one")), k.producer(t, kgo.TransactionalID("two"))
	begin := func(client *kgo.Client, value string) {
		must(t, client.BeginTransaction())
		must(t, client.ProduceSync(t.Context(), kgo.StringRecord(value)).FirstErr())
	}
	end := func(client *kgo.Client, how kgo.TransactionEndTry) { must(t, client.EndTransaction(t.Context(), how)) }
	begin(one, "aborted")
	begin(two, "1")
	end(one, kgo.TryAbort)
	begin(one, "2")
	end(one, kgo.TryCommit)
	end(two, kgo.TryCommit)
	begin(one, "aborted last")
	end(one, kgo.TryAbort)
	begin(two, "open")

	c := open(t, k.src, bounded, "a").start()
	wantValues(t, c.readAll(), "1", "2")
	if pos := c.positions()[0]; pos.Offset != 8 || c.lag() != 0 {
		t.Fatalf("position %d and lag %d, want 8, where the open transaction begins, and 0", pos.Offset, c.lag())
	}

	c = open(t, k.src, live, "a").start(c.positions()...)
	end(two, kgo.TryCommit)
	wantValues(t, c.readUntil(func([]change.Message) bool { return c.positions()[0].Offset == 10 }), "open")
}

func TestKafkaCompactedTopic(t *testing.T) {
	b := brokertest.StartKafka(t, 1)
	must(t, b.Cluster().CreateTopic("a", 1, map[string]string{"cleanup.policy": "compact"}))
	for _, kv := range []string{"a1", "b1", "b2", "b3", "c1"} {
		b.Publish(t, "a", brokertest.Record{Key: []byte(kv[:1]), Value: []byte(kv)})
	}
	b.Cluster().Compact()
	c := open(t, b.Source(), bounded, "a").start()
	if wantValues(t, c.readAll(), "a1", "b3", "c1"); c.lag() != 0 {
		t.Fatalf("lag %d", c.lag())
	}
}

// rawBatch encodes a batch that spans the offsets first to last and holds values
// at the first of them.
func rawBatch(first, last int64, values ...string) []byte {
	batch := kmsg.RecordBatch{FirstOffset: first, Magic: 2, LastOffsetDelta: int32(last - first), NumRecords: int32(len(values))}
	for i, v := range values {
		record := kmsg.Record{OffsetDelta: int32(i), Value: []byte(v)}
		record.Length = int32(len(record.AppendTo(nil)) - 1)
		batch.Records = record.AppendTo(batch.Records)
	}
	return sealBatch(batch.AppendTo(nil))
}

// sealBatch sets a batch's length and checksum.
func sealBatch(b []byte) []byte {
	binary.BigEndian.PutUint32(b[batchLengthAt:], uint32(len(b)-batchEpochAt))
	binary.BigEndian.PutUint32(b[17:], crc32.Checksum(b[21:], crc32.MakeTable(crc32.Castagnoli)))
	return b
}

// A real broker's cleaner leaves these shapes, and the fake's does not.
func TestKafkaCompactedTail(t *testing.T) {
	for name, batches := range map[string][]byte{
		"batch that lost its last records": rawBatch(0, 4, "1"),
		"empty batch":                      slices.Concat(rawBatch(0, 0, "1"), rawBatch(3, 4)),
		"gap across the end":               slices.Concat(rawBatch(0, 0, "1"), rawBatch(9, 9, "late")),
		"batch cut short":                  slices.Concat(rawBatch(0, 4, "1"), rawBatch(5, 5, "late")[:40]),
	} {
		t.Run(name, func(t *testing.T) {
			k := startCluster(t, 1)
			k.send(t, 0, "1", "2", "3", "4", "5")
			k.answerFetches(kmsg.FetchResponseTopicPartition{HighWatermark: 10, LastStableOffset: 5, RecordBatches: batches})
			c := open(t, k.src, bounded, "a").start()
			if wantValues(t, c.readAll(), "1"); c.lag() != 0 {
				t.Fatalf("lag %d", c.lag())
			}
		})
	}
}

func TestKafkaDamagedBatchStopsAfterTheGoodOnes(t *testing.T) {
	k := startCluster(t, 1)
	batches := slices.Concat(rawBatch(0, 0, "1"), rawBatch(1, 1, "2"))
	batches[len(batches)-2]++
	k.answerFetches(kmsg.FetchResponseTopicPartition{HighWatermark: 2, RecordBatches: batches})
	got, err := open(t, k.src, live, "a").start().readToError()
	wantValues(t, got, "1")
	wantError(t, err, `topic "a" partition 0: the batch at offset 1 is damaged`)
}

// FuzzUnpack checks that no response makes unpacking panic, loop or go backwards.
func FuzzUnpack(f *testing.F) {
	f.Add(rawBatch(0, 3, "1", "2"), true)
	f.Add(slices.Concat(rawBatch(0, 0, "1"), rawBatch(3, 4)), false)
	f.Fuzz(func(t *testing.T, batches []byte, seal bool) {
		if seal && len(batches) >= batchHeaderBytes {
			batches = sealBatch(slices.Clone(batches))
		}
		run, _ := newFetchedRun(change.Position{Offset: 1}, noLimit, &kmsg.FetchResponseTopicPartition{RecordBatches: batches})
		u := batchDecoder{decompressor: kgo.DefaultDecompressor()}
		offset := int64(1)
		for u.begin(run); u.busy; {
			chunk, err := u.next()
			if err != nil {
				return
			}
			for _, m := range chunk.Messages {
				if m.Offset < offset {
					t.Fatalf("message %d after position %d", m.Offset, offset)
				}
				offset = m.Next
			}
			if chunk.End.Offset < offset {
				t.Fatalf("end %d after position %d", chunk.End.Offset, offset)
			}
		}
	})
}

func TestKafkaAddedPartitions(t *testing.T) {
	k := startCluster(t, 1)
	k.send(t, 0, "1")
	c := open(t, k.src, live, "a").start()
	wantValues(t, c.read(1), "1")
	stored := c.positions()
	_, err := kadm.NewClient(k.producer(t)).UpdatePartitions(t.Context(), 3, "a")
	must(t, err)
	k.send(t, 2, "2")
	wantValues(t, c.read(1), "2")
	if c.awaitEvents("partition_added", "partition_added"); len(c.at) != 3 {
		t.Fatalf("positions %v", c.at)
	}
	wantValues(t, open(t, k.src, bounded, "a").start(stored...).readAll(), "2")
}

func TestKafkaLeadersMove(t *testing.T) {
	k := startCluster(t, 6, kfake.NumBrokers(3))
	c := open(t, k.src, live, "a").start()
	for round := range 4 {
		want := numbered(6*round, 6*round+6, 0)
		for p, v := range want {
			k.send(t, int32(p), v)
		}
		k.ShufflePartitionLeaders()
		got := values(c.read(6))
		slices.Sort(got)
		if slices.Sort(want); !slices.Equal(got, want) {
			t.Fatalf("got %q, want %q", got, want)
		}
	}
	wantValues(t, open(t, k.src, bounded, "a").start(c.positions()...).readAll())
}

func TestKafkaBacklogStarvesNoPartition(t *testing.T) {
	k := startCluster(t, 8)
	producer := k.producer(t, kgo.ProducerBatchCompression(kgo.NoCompression()))
	for p := range int32(8) {
		for _, v := range numbered(0, 4, 900_000) {
			must(t, producer.ProduceSync(t.Context(), &kgo.Record{Partition: p, Value: []byte(v)}).FirstErr())
		}
	}
	c := open(t, k.src, live, "a").start()
	c.read(16)
	for _, pos := range c.positions() {
		if pos.Offset == 0 {
			t.Fatalf("partition %d has had no turn: %v", pos.ID, c.positions())
		}
	}
}

func TestKafkaWithoutTopicIDs(t *testing.T) {
	k := startCluster(t, 1, kfake.MaxVersions(kversion.V2_7_0()))
	k.send(t, 0, "1")
	stored := endOf(t, k.src, "a")
	k.send(t, 0, "2")
	wantValues(t, open(t, k.src, bounded, "a").start(stored...).readAll(), "2")

	upgraded := startCluster(t, 1)
	upgraded.send(t, 0, "1", "2")
	c := open(t, upgraded.src, bounded, "a").start(stored...)
	if wantValues(t, c.readAll(), "2"); c.positions()[0].Identity == stored[0].Identity {
		t.Fatal("the identity did not take on the topic's ID")
	}
}

func TestKafkaMissingTopic(t *testing.T) {
	b := brokertest.StartKafka(t, 1, "a")
	wantError(t, open(t, b.Source(), bounded, "a", "late").tryStart(), `source "main" has no topic "late"`)

	c := open(t, b.Source(), live, "a", "late").start()
	publish(t, b, "a", "1")
	wantValues(t, c.read(1), "1")
	must(t, b.Cluster().CreateTopic("late", 1, nil))
	publish(t, b, "late", "2")
	wantValues(t, c.read(1), "2")
	c.awaitEvents("topic_missing", "topic_found", "partition_added")
}

func TestKafkaSpansSkipAbsentTopics(t *testing.T) {
	b := brokertest.StartKafka(t, 1, "a")
	reader := New(Options{Source: b.Source(), Topics: []string{"a", "late", "later.*"}, Bounded: true, SkipAbsent: true})
	defer reader.Close()
	spans, err := reader.Spans(t.Context())
	must(t, err)
	if len(spans) != 1 || spans[0].End.Topic != "a" {
		t.Errorf("got %v, want only the span of topic a", spans)
	}
}

func TestKafkaRefusalIsNotWaitedOut(t *testing.T) {
	k := startCluster(t, 1)
	k.Fault(kfake.Fault{Keys: []kmsg.Key{kmsg.Fetch}, Err: kerr.TopicAuthorizationFailed, Count: -1})
	_, err := open(t, k.src, live, "a").start().readToError()
	wantError(t, err, `topic "a" partition 0`, "TOPIC_AUTHORIZATION_FAILED")
}

func TestKafkaCommitsToItsGroup(t *testing.T) {
	k := startCluster(t, 1)
	k.send(t, 0, "1", "2")
	admin := kadm.NewClient(k.producer(t))
	committed := func() string {
		offsets, _ := admin.FetchOffsets(t.Context(), "ingestd-p") // the group may not exist yet
		o, ok := offsets.Lookup("a", 0)
		return fmt.Sprint(o.At, ok)
	}
	at := func(offset int64) []change.Position {
		return []change.Position{{Partition: change.Partition{Topic: "a"}, Offset: offset, Identity: "read"}}
	}

	fault := k.Fault(kfake.Fault{Keys: []kmsg.Key{kmsg.OffsetCommit}, Err: kerr.GroupAuthorizationFailed, Count: -1})
	c := open(t, k.src, live, "a").start()
	c.read(2)
	c.Committed(at(1))
	c.awaitEvents("group_commit_failed")
	fault.Remove()
	c.awaitEvents("group_commit_failed", "group_commit_recovered")
	if got := committed(); got != "1 true" {
		t.Fatalf("committed: %s", got)
	}

	slow := testTiming
	slow.commit = time.Hour
	c = openAt(t, slow, k.src, live, "a").start()
	c.Committed(at(2))
	c.Close()
	if got := committed(); got != "2 true" {
		t.Fatalf("committed at Close: %s", got)
	}
}

func TestKafkaDecompressesOnlyWhatIsAdmitted(t *testing.T) {
	k := startCluster(t, 2)
	k.send(t, 0, "1")
	k.send(t, 1, "2")
	c := open(t, k.src, true, "a")
	reader := c.Reader.(*kafkaReader)
	refusal, admitted := errors.New("no room"), 0
	reader.opts.Admit = func(context.Context) error {
		if refusal == nil {
			admitted++
		}
		return refusal
	}
	c.start()
	if _, err := c.Read(c.ctx); !errors.Is(err, refusal) {
		t.Fatalf("got %v, want the refusal", err)
	}
	refusal = nil
	for i, more := range []bool{true, false} {
		chunk, err := c.Read(c.ctx)
		must(t, err)
		if len(chunk.Messages) != 1 || chunk.More != more || admitted != i+1 || reader.decoder.scratch != nil {
			t.Errorf("chunk %d is %+v, after %d admissions and with the scratch %p", i, chunk, admitted, reader.decoder.scratch)
		}
	}
}
