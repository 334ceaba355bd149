package cluster

import (
	"context"
	"fmt"
	"sync"
	"time"

	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/ingestd/ingestd/internal/broker"
)

// publisher writes to Kafka for one shard. Its first transaction fences every earlier publisher of that shard.
type publisher struct {
	node   *Node
	shard  int32
	client *kgo.Client
	// Any failure ends ctx: a transaction's fate is then unknown, or the shard has another owner.
	ctx  context.Context
	fail context.CancelCauseFunc
	mu   sync.Mutex
}

// The keys of the records in a shard's partition of the cluster's topic.
const (
	keyOwner    = "owner"
	keySnapshot = "snapshot" // the shard has had one
)

func newPublisher(ctx context.Context, fail context.CancelCauseFunc, n *Node, shard int) (*publisher, error) {
	client, err := broker.Kafka(n.cluster.Source, n.opts.Log,
		kgo.TransactionalID(fmt.Sprintf("%s.%d", n.cluster.Topic(), shard)),
		kgo.TransactionTimeout(max(n.cluster.SessionTimeout, 30*time.Second)),
		kgo.RecordPartitioner(kgo.ManualPartitioner()),
		kgo.ProducerBatchMaxBytes(maxEnvelopeBytes),
		kgo.ProducerLinger(0),
		kgo.ProducerBatchCompression(kgo.SnappyCompression()),
		kgo.MetadataMinAge(100*time.Millisecond))
	return &publisher{node: n, shard: int32(shard), client: client, ctx: ctx, fail: fail}, err
}

// commit publishes records in one transaction.
func (p *publisher) commit(records ...*kgo.Record) error {
	p.mu.Lock()
	defer p.mu.Unlock()
	err := context.Cause(p.ctx)
	if err == nil {
		err = p.client.BeginTransaction()
	}
	if err == nil {
		err = p.client.ProduceSync(p.ctx, records...).FirstErr()
	}
	if err == nil {
		err = p.client.EndTransaction(p.ctx, kgo.TryCommit)
	}
	if err != nil {
		err = fmt.Errorf("publishing to Kafka: %w", err)
		p.fail(err)
	}
	return err
}

// commitRecord commits a record to the shard's partition, and returns its offset.
// Success proves that no other daemon has claimed the shard since this one did.
func (p *publisher) commitRecord(key string) (int64, error) {
	record := &kgo.Record{Topic: p.node.cluster.Topic(), Partition: p.shard, Key: []byte(key), Value: []byte(p.node.group.address)}
	if err := p.commit(record); err != nil {
		return 0, err
	}
	return record.Offset, nil
}

// confirm is the snapshot.Snapshotter's Confirm: it fails if this owner has been fenced.
func (p *publisher) confirm(published bool) error {
	key := keyOwner
	if published {
		key = keySnapshot
	}
	_, err := p.commitRecord(key)
	return err
}

// hadSnapshot reports whether any owner published a snapshot before the given offset.
func (p *publisher) hadSnapshot(before int64) (bool, error) {
	client, err := broker.Kafka(p.node.cluster.Source, p.node.opts.Log, kgo.MetadataMinAge(100*time.Millisecond),
		kgo.ConsumePartitions(map[string]map[int32]kgo.Offset{p.node.cluster.Topic(): {p.shard: kgo.NewOffset().AtStart()}}))
	if err != nil {
		return false, err
	}
	defer client.Close()
	ctx, cancel := context.WithTimeout(p.ctx, requestTimeout)
	defer cancel()
	for {
		fetches := client.PollFetches(ctx)
		if err := fetches.Err(); err != nil {
			return false, err
		}
		for record := range fetches.RecordsAll() {
			if had := string(record.Key) == keySnapshot; had || record.Offset >= before {
				return had, nil
			}
		}
	}
}

// send is the Send of pipeline.Options. After a failure it blocks until the shard is
// closed, so that no pipeline halts over an error that the next claim cures.
func (p *publisher) send(ctx context.Context, topic string, envelopes [][][]byte) error {
	var records []*kgo.Record
	for shard, list := range envelopes {
		for _, envelope := range list {
			records = append(records, &kgo.Record{Topic: topic, Partition: int32(shard), Value: envelope})
		}
	}
	committed := make(chan struct{})
	go func() {
		// If the caller has given up by now, it sends the envelopes again, and the
		// receivers skip them as duplicates.
		if err := p.commit(records...); err == nil {
			close(committed)
		}
	}()
	select {
	case <-committed:
		return nil
	case <-ctx.Done():
		return ctx.Err()
	}
}
