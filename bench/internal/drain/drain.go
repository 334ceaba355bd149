// Package drain reads a Kafka topic to its end, with franz-go's default settings.
package drain

import (
	"context"

	"github.com/twmb/franz-go/pkg/kadm"
	"github.com/twmb/franz-go/pkg/kgo"
)

// Topic calls each for every record, from the offsets in from (0 for a
// partition that has none) to the end offsets seen at the start. The topic
// must have no gaps and no transactions.
func Topic(ctx context.Context, broker, topic string, from map[int32]int64, each func(*kgo.Record) error) error {
	client, err := kgo.NewClient(kgo.SeedBrokers(broker))
	if err != nil {
		return err
	}
	defer client.Close()
	ends, err := kadm.NewClient(client).ListEndOffsets(ctx, topic)
	if err != nil {
		return err
	}
	if err := ends.Error(); err != nil {
		return err
	}

	starts := make(map[int32]kgo.Offset)
	unfinished := make(map[int32]int64)
	for partition, end := range ends[topic] {
		if from[partition] < end.Offset {
			starts[partition] = kgo.NewOffset().At(from[partition])
			unfinished[partition] = end.Offset
		}
	}
	client.AddConsumePartitions(map[string]map[int32]kgo.Offset{topic: starts})
	for len(unfinished) > 0 {
		fetches := client.PollFetches(ctx)
		if err := fetches.Err(); err != nil {
			return err
		}
		for record := range fetches.RecordsAll() {
			if err := each(record); err != nil {
				return err
			}
			if record.Offset+1 == unfinished[record.Partition] {
				delete(unfinished, record.Partition)
			}
		}
	}
	return nil
}
