// Package embedded runs a broker inside the process, for the demo and the benchmark.
package embedded

import (
	"fmt"

	"github.com/twmb/franz-go/pkg/kfake"
)

// Kafka is one broker that speaks Kafka's protocol on loopback and keeps its
// records in memory.
type Kafka struct {
	cluster *kfake.Cluster
}

// StartKafka starts a broker on a free port, with the given topics.
func StartKafka(partitions int32, topics ...string) (*Kafka, error) {
	opts := []kfake.Opt{kfake.NumBrokers(1)}
	if len(topics) > 0 {
		opts = append(opts, kfake.SeedTopics(partitions, topics...))
	}
	cluster, err := kfake.NewCluster(opts...)
	if err != nil {
		return nil, fmt.Errorf("start the embedded Kafka broker: %w", err)
	}
	return &Kafka{cluster: cluster}, nil
}

// Addrs returns the addresses to give a client.
func (k *Kafka) Addrs() []string { return k.cluster.ListenAddrs() }

// Close stops the broker and drops its records.
func (k *Kafka) Close() { k.cluster.Close() }
