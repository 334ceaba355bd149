package repair

import (
	"cmp"
	"context"
	"fmt"

	"github.com/ingestd/ingestd/checkpoint"
	"github.com/ingestd/ingestd/config"
	"github.com/ingestd/ingestd/internal/source"
	"github.com/ingestd/ingestd/pipeline/internal/commit"
	"github.com/ingestd/ingestd/pipeline/internal/consume"
	"github.com/ingestd/ingestd/pipeline/internal/route"
)

// catchUp is awaitEnds, except that with no daemon it runs the pipeline itself.
func (s *Service) catchUp(ctx context.Context, p *config.Pipeline, report Reporter) error {
	if s.consumers.Mode() != consume.Off {
		return s.awaitEnds(ctx, p, report)
	}
	s.consumers.RunOnce(ctx, consume.Run{Pipeline: route.NewPipeline(s.consumers.Config(), p, s.engine.Catalog().Pipeline(p.Name))})
	progress, _, err := s.progressOf(p.Name)
	if err := cmp.Or(ctx.Err(), s.engine.Err(), err); err != nil {
		return err
	}
	if progress.Paused || progress.Halt != nil {
		return errNotRunning(p.Name)
	}
	return nil
}

// awaitEnds returns once a pipeline has applied all that its source holds now.
func (s *Service) awaitEnds(ctx context.Context, p *config.Pipeline, report Reporter) error {
	spans, err := s.consumers.Spans(ctx, p)
	if err != nil {
		return err
	}
	var most int64
	return s.engine.Await(ctx, func() error {
		progress, offsets, err := s.progressOf(p.Name)
		if err != nil {
			return err
		}
		lag := lagBehind(spans, offsets)
		if lag == 0 && progress.Halt == nil {
			return nil
		}
		if c := s.consumers.Consumers()[p.Name]; c == nil || c.Bounded() || progress.Paused || progress.Halt != nil {
			return errNotRunning(p.Name)
		}
		most = max(most, lag)
		report("waiting for "+p.Name+" to catch up", most-lag, most)
		return commit.ErrWait
	})
}

func lagBehind(spans []source.Span, offsets []checkpoint.Offset) (lag int64) {
	for _, span := range spans {
		at := span.First.Offset
		if o := offsetOf(offsets, span.End.Partition); o != nil {
			at = o.Offset
		}
		lag += max(0, span.End.Offset-at)
	}
	return lag
}

func errNotRunning(pipeline string) error {
	return fmt.Errorf("pipeline %q has yet to read all that its source holds, and is not running; `ingestd status` says why", pipeline)
}
