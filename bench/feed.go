package main

import (
	"bytes"
	"context"
	"encoding/binary"
	"fmt"
	"hash/crc32"
	"iter"
	"time"

	"github.com/twmb/franz-go/pkg/kerr"
	"github.com/twmb/franz-go/pkg/kgo"
	"github.com/twmb/franz-go/pkg/kmsg"

	"github.com/ingestd/ingestd/internal/orders"
)

// A feed sends the events that follow those of a loaded table, at a steady rate, to a topic of its own. It makes
// its own requests, so that they can be compressed beforehand: a real producer takes no core from its consumers.
type feed struct {
	topic       string
	topicID     [16]byte
	leader      *kgo.Broker
	generator   *orders.Generator
	partitioner kgo.TopicPartitioner
	compressor  kgo.Compressor
	// sent counts the events that have been put in requests, and ends those of each partition.
	sent int
	ends [partitions]int64
}

// A burst is one request, and where its last event will be.
type burst struct {
	request   *kmsg.ProduceRequest
	partition int32
	offset    int64
}

// newFeed goes on after the first events of the standard workload.
func (b *benchmark) newFeed(ctx context.Context, after int) (f *feed, err error) {
	b.trials++
	f = &feed{topic: fmt.Sprint("feed_", b.trials), generator: orders.NewGenerator(standard.Options)}
	for range after {
		f.generator.Next()
	}
	f.partitioner = kgo.StickyKeyPartitioner(nil).ForTopic(f.topic)
	if f.compressor, err = kgo.DefaultCompressor(kgo.Lz4Compression()); err != nil {
		return nil, err
	}
	// The kernel would write half a minute of the broker's log at once, which stalls the disk that the follower syncs to.
	if err := b.createTopics(ctx, partitions, map[string]*string{"flush.ms": new("250")}, f.topic); err != nil {
		return nil, err
	}
	topics, err := b.admin.ListTopics(ctx, f.topic)
	if err != nil {
		return nil, err
	}
	client, err := b.producer()
	if err != nil {
		return nil, err
	}
	b.addCleanup(client.Close)
	f.topicID = topics[f.topic].ID
	f.leader = client.Broker(int(topics[f.topic].Partitions[0].Leader))
	return f, nil
}

// table is the digest of what all the events so far should leave.
func (f *feed) table() digest { return digestOf(f.generator.Rows(), appendLine) }

// nextBurst makes a request of some events, which must then be sent.
func (f *feed) nextBurst(events int) burst {
	var next burst
	var records [partitions][]byte
	starts := f.ends
	for range events {
		e := f.generator.Next()
		p := f.partitioner.Partition(&kgo.Record{Key: e.Key}, partitions)
		record := kmsg.Record{OffsetDelta: int32(f.ends[p] - starts[p]), Key: e.Key, Value: e.Value}
		record.Length = int32(len(record.AppendTo(nil)) - 1) // less the one byte of a length of zero
		records[p] = record.AppendTo(records[p])
		next.partition = int32(p)
		next.offset = f.ends[p]
		f.ends[p]++
	}
	f.sent += events
	topic := kmsg.ProduceRequestTopic{Topic: f.topic, TopicID: f.topicID}
	for p, encoded := range records {
		if encoded != nil {
			topic.Partitions = append(topic.Partitions, kmsg.ProduceRequestTopicPartition{Partition: int32(p), Records: f.batchOf(encoded, int32(f.ends[p]-starts[p]))})
		}
	}
	next.request = &kmsg.ProduceRequest{Acks: -1, TimeoutMillis: int32(waitTimeout.Milliseconds()), Topics: []kmsg.ProduceRequestTopic{topic}}
	return next
}

// fill sends events as fast as it can.
func (f *feed) fill(ctx context.Context, events int) error {
	const perBurst = 4000
	return f.send(ctx, 0, func(yield func(burst) bool) {
		for left := events; left > 0; left -= perBurst {
			if !yield(f.nextBurst(min(left, perBurst))) {
				return
			}
		}
	}, func(burst) {})
}

// batchOf returns a record batch, as it is sent.
func (f *feed) batchOf(records []byte, count int32) []byte {
	const lengthAt, lengthFrom, checksumAt, checksumFrom = 8, 12, 17, 21
	compressed, codec := f.compressor.Compress(new(bytes.Buffer), records)
	now := time.Now().UnixMilli()
	batch := (&kmsg.RecordBatch{
		PartitionLeaderEpoch: -1, Magic: 2, Attributes: int16(codec), LastOffsetDelta: count - 1, FirstTimestamp: now, MaxTimestamp: now,
		ProducerID: -1, ProducerEpoch: -1, FirstSequence: -1, NumRecords: count, Records: compressed,
	}).AppendTo(nil)
	binary.BigEndian.PutUint32(batch[lengthAt:], uint32(len(batch)-lengthFrom))
	binary.BigEndian.PutUint32(batch[checksumAt:], crc32.Checksum(batch[checksumFrom:], crc32.MakeTable(crc32.Castagnoli)))
	return batch
}

// send sends the bursts one at a time, on a schedule with this interval. It calls acked when the broker has one.
func (f *feed) send(ctx context.Context, interval time.Duration, bursts iter.Seq[burst], acked func(burst)) error {
	due := time.Now()
	for b := range bursts {
		time.Sleep(time.Until(due))
		due = due.Add(interval)
		response, err := b.request.RequestWith(ctx, f.leader)
		if err != nil {
			return err
		}
		for _, p := range response.Topics[0].Partitions {
			if err := kerr.ErrorForCode(p.ErrorCode); err != nil {
				return fmt.Errorf("partition %d of %s: %w", p.Partition, f.topic, err)
			}
		}
		acked(b)
	}
	return nil
}
