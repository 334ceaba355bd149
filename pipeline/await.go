package pipeline

import (
	"context"
	"slices"

	"github.com/ingestd/ingestd/checkpoint"
	"github.com/ingestd/ingestd/config"
	"github.com/ingestd/ingestd/internal/sqlerr"
	"github.com/ingestd/ingestd/pipeline/internal/commit"
	"github.com/ingestd/ingestd/pipeline/internal/route"
)

// AwaitOffset returns once reads see the message at an offset, through every pipeline that reads its topic.
// On NATS the topic is a subject or the stream, the partition is 0, and the offset is the stream's sequence.
func (s *Shard) AwaitOffset(ctx context.Context, topic string, partition int32, offset int64) error {
	return s.engine.Await(ctx, func() error {
		pipelines := s.consumers.Config().Pipelines
		return s.engine.Read(func(v *commit.View) error {
			hasReader := false
			for _, p := range pipelines {
				stored := v.Catalog.Pipeline(p.Name)
				if stored == nil || !namesInput(p, topic) {
					continue
				}
				hasReader = true
				_, offsets, err := checkpoint.Pipeline(v, stored.ID)
				if err != nil {
					return err
				}
				isPast := func(o checkpoint.Offset) bool {
					return (o.Topic == topic || p.Source.Kind == config.NATS) && o.ID == partition && o.Offset > offset
				}
				if !slices.ContainsFunc(offsets, isPast) {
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

// namesInput reports whether a name is that of a topic, a subject or a stream that a pipeline reads.
func namesInput(p *config.Pipeline, name string) bool {
	return name != "" && (route.Reads(p, name) || p.Source.Stream == name || p.Exchange == name)
}
