package pipeline

import (
	"context"

	"github.com/ingestd/ingestd/checkpoint"
	"github.com/ingestd/ingestd/config"
	"github.com/ingestd/ingestd/internal/change"
	"github.com/ingestd/ingestd/internal/sqlerr"
	"github.com/ingestd/ingestd/pipeline/internal/commit"
	"github.com/ingestd/ingestd/pipeline/internal/route"
)

// AwaitOffset returns once reads see the message at an offset, through every pipeline that reads its topic.
// On NATS the topic is a subject or the stream, the partition is 0, and the offset is the stream's sequence.
func (s *Shard) AwaitOffset(ctx context.Context, topic string, partition int32, offset int64) error {
	return s.engine.Await(ctx, func() error {
		pipelines := s.consumers.Config().Pipelines
		v, err := s.engine.BriefView()
		if err != nil {
			return err
		}
		return v.Use(func(v *commit.View) error {
			hasReader := false
			for _, p := range pipelines {
				stored := v.Catalog.Pipeline(p.Name)
				if stored == nil || !namesInput(p, topic) {
					continue
				}
				hasReader = true
				next, err := nextOffset(v, p, stored.ID, change.Partition{Topic: topic, ID: partition})
				if err != nil {
					return err
				}
				if next == nil || next.Offset <= offset {
					return commit.ErrWait
				}
			}
			if !hasReader {
				return sqlerr.New(sqlerr.UndefinedObject, "no pipeline reads the topic %q", topic)
			}
			return nil
		})
	})
}

// nextOffset returns where a pipeline goes on in a partition, or nil. On NATS any subject stands for the stream.
func nextOffset(v *commit.View, p *config.Pipeline, id uint32, in change.Partition) (next *checkpoint.Offset, err error) {
	if p.Source.Kind != config.NATS {
		return checkpoint.PartitionOffset(v, id, in)
	}
	_, offsets, err := checkpoint.Pipeline(v, id)
	for i, o := range offsets {
		if o.ID == in.ID && (next == nil || o.Offset > next.Offset) {
			next = &offsets[i]
		}
	}
	return next, err
}

// namesInput reports whether a name is that of a topic, a subject or a stream that a pipeline reads.
func namesInput(p *config.Pipeline, name string) bool {
	return name != "" && (route.Reads(p, name) || p.Source.Stream == name || p.Exchange == name)
}
