package brokertest

import (
	"context"
	"fmt"
	"hash/crc32"
	"testing"

	"github.com/twmb/franz-go/pkg/kfake"
	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/ingestd/ingestd/config"
)

// KafkaBroker is the Broker that Kafka returns.
type KafkaBroker struct {
	// Client is the producer behind Publish.
	Client *kgo.Client

	cluster *kfake.Cluster
}

// chosenPartition is the key under which a record's context holds Record.Partition.
type chosenPartition struct{}

// Kafka starts a Kafka broker with the given topics.
func Kafka(t testing.TB, partitions int32, topics ...string) Broker {
	t.Helper()
	return StartKafka(t, partitions, topics...)
}

// StartKafka is Kafka for tests that also reach into the broker.
func StartKafka(t testing.TB, partitions int32, topics ...string) *KafkaBroker {
	t.Helper()
	opts := []kfake.Opt{kfake.NumBrokers(1)}
	if len(topics) > 0 {
		opts = append(opts, kfake.SeedTopics(partitions, topics...))
	}
	cluster, err := kfake.NewCluster(opts...)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(cluster.Close)
	client, err := kgo.NewClient(
		kgo.SeedBrokers(cluster.ListenAddrs()...),
		kgo.ProducerBatchCompression(kgo.Lz4Compression()),
		kgo.ProducerLinger(0),
		kgo.RecordPartitioner(kgo.BasicConsistentPartitioner(func(string) func(*kgo.Record, int) int {
			return func(r *kgo.Record, n int) int {
				if chosen, ok := r.Context.Value(chosenPartition{}).(int32); ok {
					return int(chosen)
				}
				return int(crc32.ChecksumIEEE(r.Key)>>1) % n
			}
		})),
	)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(client.Close)
	return &KafkaBroker{Client: client, cluster: cluster}
}

// Addrs returns the addresses to give a client.
func (b *KafkaBroker) Addrs() []string { return b.cluster.ListenAddrs() }

// Cluster gives access to the broker's topics and faults.
func (b *KafkaBroker) Cluster() *kfake.Cluster { return b.cluster }

// Source implements Broker.
func (b *KafkaBroker) Source() config.Source {
	return config.Source{Kind: config.Kafka, Name: "main", Brokers: b.Addrs()}
}

// SourceHCL implements Broker.
func (b *KafkaBroker) SourceHCL(name string) string {
	return fmt.Sprintf("source \"kafka\" %q {\n  brokers = [%q]\n}\n", name, b.Addrs()[0])
}

// Publish implements Broker.
func (b *KafkaBroker) Publish(t testing.TB, topic string, msgs ...Record) {
	t.Helper()
	records := make([]*kgo.Record, len(msgs))
	for i, m := range msgs {
		records[i] = &kgo.Record{Topic: topic, Key: m.Key, Value: m.Value}
		for _, h := range m.Headers {
			records[i].Headers = append(records[i].Headers, kgo.RecordHeader{Key: h.Name, Value: h.Value})
		}
		if m.Partition != nil {
			records[i].Context = context.WithValue(t.Context(), chosenPartition{}, *m.Partition)
		}
	}
	if err := b.Client.ProduceSync(t.Context(), records...).FirstErr(); err != nil {
		t.Fatalf("publish to %q: %v", topic, err)
	}
}
