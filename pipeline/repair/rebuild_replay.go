package repair

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/ingestd/ingestd/checkpoint"
	"github.com/ingestd/ingestd/config"
	"github.com/ingestd/ingestd/internal/catalog"
	"github.com/ingestd/ingestd/internal/change"
	"github.com/ingestd/ingestd/pipeline/deadletter"
	"github.com/ingestd/ingestd/pipeline/internal/commit"
	"github.com/ingestd/ingestd/pipeline/internal/consume"
	"github.com/ingestd/ingestd/pipeline/internal/route"
)

var errNotLevel = errors.New("the rebuild cannot stop at the offsets of its pipeline; try again, or start it again after `ingestd rebuild --cancel`")

// ifBlocked says what a shadow does while admission control has paused ingestion.
type ifBlocked uint8

const (
	waitIfBlocked ifBlocked = iota
	// stopIfBlocked is for a swap, which would keep out the reload that may be needed to lift the block.
	stopIfBlocked
)

// approach leads the shadows after their moving pipelines, for as long as each round halves the distance.
func (s *Service) approach(ctx context.Context, r *catalog.Rebuild, report Reporter) error {
	last := int64(-1)
	for {
		// The offsets are taken first, so that no view is held for the long way there.
		var runs []consume.Run
		err := s.engine.Read(func(v *commit.View) (err error) {
			runs, err = s.shadowRuns(r, v)
			return err
		})
		if err != nil {
			return err
		}
		covered, err := s.replayAll(ctx, runs, waitIfBlocked, report)
		if err != nil && !errors.Is(err, errNotLevel) {
			return err
		}
		if covered < consume.BacklogOffsets || last >= 0 && covered > last/2 {
			return nil
		}
		last = covered
	}
}

// replayTo leads the shadows to the offsets that their pipelines have in a view.
func (s *Service) replayTo(ctx context.Context, r *catalog.Rebuild, v *commit.View, blocked ifBlocked, report Reporter) error {
	runs, err := s.shadowRuns(r, v)
	if err != nil {
		return err
	}
	_, err = s.replayAll(ctx, runs, blocked, report)
	return err
}

// shadowRuns returns a run for each shadow, that ends at the offsets which its pipeline has in the view.
func (s *Service) shadowRuns(r *catalog.Rebuild, v *commit.View) (runs []consume.Run, err error) {
	if !isCurrent(r, v.Catalog) {
		return nil, route.ErrRebuildAbandoned
	}
	whole := s.consumers.Config()
	for _, shadow := range r.Pipelines {
		c, err := whole.Pipeline(shadow.Name)
		if err != nil {
			return nil, route.ErrRebuildAbandoned
		}
		run := consume.Run{Pipeline: route.NewPipeline(whole, c, &shadow)}
		run.Pipeline.Shadow = true
		if run.Until, err = livePositions(v, c); err != nil {
			return nil, err
		}
		if run.Skips, err = skippedMessages(v, c.Name); err != nil {
			return nil, err
		}
		runs = append(runs, run)
	}
	return runs, nil
}

// livePositions returns where a pipeline is in the partitions that it still reads.
func livePositions(v *commit.View, c *config.Pipeline) (map[change.Partition]change.Position, error) {
	_, offsets, err := checkpoint.Pipeline(v, v.Catalog.Pipeline(c.Name).ID)
	positions := map[change.Partition]change.Position{}
	for _, o := range offsets {
		if c.Source.Kind == config.NATS || o.Topic == c.TransactionTopic || route.Reads(c, o.Topic) {
			positions[o.Partition] = o.Position
		}
	}
	return positions, err
}

// skippedMessages returns those that the operator has set aside, which stay aside in a rebuild.
func skippedMessages(v *commit.View, pipeline string) (origins []change.Origin, err error) {
	err = deadletter.Each(v, v.Catalog, deadletter.Filter{Pipeline: pipeline}, func(l *deadletter.Stored) error {
		if l.Skipped() {
			origins = append(origins, l.Origin())
		}
		return nil
	})
	return origins, err
}

// replayAll returns how many offsets the shadows have covered. It goes on past one that is not level.
func (s *Service) replayAll(ctx context.Context, runs []consume.Run, blocked ifBlocked, report Reporter) (covered int64, notLevel error) {
	for _, run := range runs {
		offsets, err := s.replay(ctx, run, blocked, report)
		covered += offsets
		if errors.Is(err, errNotLevel) {
			notLevel = err
		} else if err != nil {
			return covered, err
		}
	}
	return covered, notLevel
}

// replay runs a shadow to its end.
func (s *Service) replay(ctx context.Context, run consume.Run, blocked ifBlocked, report Reporter) (covered int64, err error) {
	distance, _, err := s.remaining(run)
	if err != nil || distance == 0 {
		return 0, err
	}
	s.runShadow(ctx, run, distance, blocked, report)
	left, h, err := s.remaining(run)
	if err := cmp.Or(ctx.Err(), s.engine.Err(), err); err != nil {
		return 0, err
	}
	name := run.Pipeline.Config.Name
	switch {
	case left == 0:
		return distance, nil
	case h == nil:
		return distance - left, errNotLevel
	case h.In == nil:
		return 0, fmt.Errorf("the rebuild of pipeline %q has stopped: %s", name, h.Error)
	}
	return 0, fmt.Errorf("the rebuild of pipeline %q has stopped at %q partition %d offset %d: %s\nCorrect the rule, or leave the event out with this, and rebuild again:\n  %s",
		name, h.Topic, h.Partition, h.Offset, h.Error, h.Remedy)
}

const reportEvery = 200 * time.Millisecond

// runShadow runs a shadow's consumer, and reports its progress meanwhile.
func (s *Service) runShadow(ctx context.Context, run consume.Run, distance int64, blocked ifBlocked, report Reporter) {
	ctx, stop := context.WithCancel(ctx)
	defer stop()
	done := make(chan struct{})
	go func() {
		defer close(done)
		s.consumers.RunOnce(ctx, run)
	}()
	for {
		select {
		case <-done:
			return
		case <-time.After(reportEvery):
		}
		what := "replaying " + run.Pipeline.Config.Name
		if s.admission.Paused() {
			what = "blocked, as `ingestd status` explains"
			if blocked == stopIfBlocked {
				stop()
			}
		}
		left, _, _ := s.remaining(run) // the caller meets any error again
		report(what, distance-left, distance)
	}
}

// remaining returns how many offsets a shadow has yet to go, and why it has halted if it has.
func (s *Service) remaining(run consume.Run) (left int64, h *checkpoint.Halt, err error) {
	err = s.engine.Read(func(v *commit.View) error {
		if _, err := run.Pipeline.Catalog(v.Catalog); err != nil {
			return err
		}
		progress, offsets, err := checkpoint.Pipeline(v, run.Pipeline.ID)
		if err != nil {
			return err
		}
		at := map[change.Partition]int64{}
		for _, o := range offsets {
			if end, ok := run.Until[o.Partition]; ok && (o.Offset > end.Offset || o.Identity != end.Identity) {
				return fmt.Errorf("the offsets of pipeline %q have been moved since its rebuild began; start again after `ingestd rebuild --cancel`", run.Pipeline.Config.Name)
			}
			at[o.Partition] = o.Offset
		}
		left = consume.Remaining(at, run.Until)
		h = progress.Halt
		return nil
	})
	return left, h, err
}
