package cluster

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/twmb/franz-go/pkg/kerr"

	"github.com/ingestd/ingestd/config"
)

// shardCountError says that a topic's partition count is not the configured number of shards.
type shardCountError struct{ error }

// maxEnvelopeBytes has room for the largest message that is decoded.
const maxEnvelopeBytes = 20 << 20

// ensureTopics creates the cluster's topics that are missing, and checks the others.
func (g *group) ensureTopics(ctx context.Context, c *config.Config) error {
	topics := map[string]map[string]*string{c.Cluster.Topic(): {"cleanup.policy": new("compact")}}
	for _, p := range c.Pipelines {
		if p.Exchange != "" {
			topics[p.Exchange] = map[string]*string{"cleanup.policy": new("delete"), "max.message.bytes": new(fmt.Sprint(maxEnvelopeBytes))}
		}
	}
	for topic, settings := range topics {
		found, err := g.admin.ListTopicsWithInternal(ctx, topic)
		if err == nil {
			err = found[topic].Err
		}
		if err == nil && len(found[topic].Partitions) != c.Cluster.Shards {
			return shardCountError{fmt.Errorf("topic %q has %d partitions, so that is the cluster's number of shards, and it cannot become %d", topic, len(found[topic].Partitions), c.Cluster.Shards)}
		}
		if errors.Is(found[topic].Err, kerr.UnknownTopicOrPartition) {
			const defaultReplication = -1
			_, err = g.admin.CreateTopic(ctx, int32(c.Cluster.Shards), defaultReplication, settings, topic)
			if errors.Is(err, kerr.TopicAlreadyExists) && sleep(ctx, 200*time.Millisecond) {
				// Another daemon created it first, perhaps with another partition count.
				return g.ensureTopics(ctx, c)
			}
		}
		if err != nil {
			return fmt.Errorf("topic %q: %w", topic, err)
		}
	}
	return nil
}
