package repair

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"time"

	"github.com/ingestd/ingestd/checkpoint"
	"github.com/ingestd/ingestd/internal/source"
	"github.com/ingestd/ingestd/pipeline/internal/commit"
	"github.com/ingestd/ingestd/pipeline/internal/compare"
	"github.com/ingestd/ingestd/pipeline/internal/consume"
	"github.com/ingestd/ingestd/pipeline/internal/route"
)

// tableStream is a pipeline, as far as it brings one table's events. It implements compare.Stream.
type tableStream struct {
	*Service
	pipeline *route.Pipeline
	// table is empty for any.
	table string
}

func (l *upstreamLink) stream(table string) *tableStream {
	return &tableStream{Service: l.Service, pipeline: l.pipeline, table: table}
}

func (s *tableStream) Check() error {
	_, _, err := s.progress()
	return err
}

// progress fails unless the table's events are being applied. A halt of another table of a mirror does not count.
func (s *tableStream) progress() (*checkpoint.Progress, []checkpoint.Offset, error) {
	if s.consumers.Config() != s.pipeline.Whole {
		return nil, nil, compare.ErrChanged
	}
	progress, offsets, err := s.engine.Progress(s.pipeline.ID)
	if err != nil {
		return nil, nil, err
	}
	if progress.Paused || slices.ContainsFunc(progress.Halts(), s.isStoppedBy) {
		return nil, nil, fmt.Errorf("pipeline %q is paused or halted, so the copy is behind; `ingestd status` says why", s.pipeline.Config.Name)
	}
	return progress, offsets, nil
}

func (s *tableStream) isStoppedBy(h *checkpoint.Halt) bool {
	if !h.Partial || h.Table == "" || h.Table == s.table {
		return true
	}
	t := s.engine.Catalog().Table(s.table)
	if t == nil {
		return false
	}
	// A partition can have several tables. Debezium gives each a topic that ends in its name.
	other := s.engine.Catalog().Table(h.Table)
	return other == nil || other.Mirror == nil || !other.Mirror.OwnsTopic(h.In.Topic)
}

func (s *tableStream) CatchUp(ctx context.Context) error {
	name := s.pipeline.Config.Name
	var err error
	switch s.consumers.Mode() {
	case consume.Live:
		return s.awaitLive(ctx)
	case consume.Off:
		s.consumers.RunOnce(ctx, consume.Run{Pipeline: s.pipeline})
	case consume.Bounded:
		if err = s.whileStopped(name, func(*route.Pipeline) error { return nil }); err == nil { // it starts with new end offsets
			_, err = s.consumers.Wait(ctx)
		}
	}
	return cmp.Or(err, ctx.Err(), s.Check())
}

func (s *tableStream) awaitLive(ctx context.Context) error {
	spans, err := s.consumers.Spans(ctx, s.pipeline.Config)
	if err != nil {
		return err
	}
	return s.engine.Await(ctx, func() error {
		progress, offsets, err := s.progress()
		if err != nil {
			return err
		}
		isHalted := func(span source.Span) bool {
			return slices.ContainsFunc(progress.Halts(), func(h *checkpoint.Halt) bool { return *h.In == span.End.Partition })
		}
		if lagBehind(slices.DeleteFunc(slices.Clone(spans), isHalted), offsets) > 0 {
			return commit.ErrWait
		}
		return nil
	})
}

func (s *tableStream) Liveness(within time.Duration) compare.Liveness {
	progress, _, err := s.progress()
	switch {
	case err != nil || progress.Freshness.Silent:
		return compare.Silent
	case !progress.Freshness.Heartbeats:
		return compare.Quiet
	case progress.Freshness.Silence(s.engine.Now()) > within:
		return compare.Silent
	}
	return compare.Alive
}
