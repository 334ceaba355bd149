package repair

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/ingestd/ingestd/checkpoint"
	"github.com/ingestd/ingestd/config"
	"github.com/ingestd/ingestd/internal/catalog"
	"github.com/ingestd/ingestd/internal/source"
	"github.com/ingestd/ingestd/pipeline/internal/commit"
	"github.com/ingestd/ingestd/pipeline/internal/maintain"
	"github.com/ingestd/ingestd/pipeline/internal/route"
)

// A rebuild gives a table and each pipeline that writes it a shadow. Those are stored like any other,
// so a crash loses nothing of them. A shadow is a consumer with another target and an end: it is only
// ever led up to offsets that its pipeline has stored, and takes the table's place when the two are
// level. So the swap moves no offset, and triggers see each later event once.

var errRebuilding = errors.New("another `ingestd rebuild` is at work; wait for it, or interrupt it")

// withRebuild has use work on a pipeline's rebuild alone.
func (s *Service) withRebuild(pipeline string, use func(*catalog.Rebuild) error) error {
	if !s.rebuilding.TryLock() {
		return errRebuilding
	}
	defer s.rebuilding.Unlock()
	r := s.engine.Catalog().Rebuild
	if route.ShadowOf(r, pipeline) == nil {
		return fmt.Errorf("pipeline %q has no rebuild under way", pipeline)
	}
	return use(r)
}

// isCurrent reports whether a catalog still has a rebuild.
func isCurrent(r *catalog.Rebuild, c *catalog.Catalog) bool {
	return c.Rebuild != nil && c.Rebuild.Table.ID == r.Table.ID
}

// Rebuild replays a pipeline's topics under its present rule into a shadow of its
// table, going on from where any earlier call stopped, and says how the two differ.
func (s *Service) Rebuild(ctx context.Context, pipeline string, report Reporter) (*Difference, error) {
	if !s.rebuilding.TryLock() {
		return nil, errRebuilding
	}
	defer s.rebuilding.Unlock()
	r, err := s.ensureRebuild(ctx, pipeline)
	if err != nil {
		return nil, err
	}
	if err := s.approach(ctx, r, report); err != nil {
		return nil, err
	}
	var d *Difference
	err = s.engine.ReadSettled(ctx, func(was *commit.View) error {
		if err := s.replayTo(ctx, r, was, waitIfBlocked, report); err != nil && !errors.Is(err, errNotLevel) {
			return err
		}
		if err := s.expireShadow(ctx, r); err != nil {
			return err
		}
		return s.engine.ReadSettled(ctx, func(now *commit.View) (err error) {
			d, err = compareShadow(ctx, r, was, now, report)
			return err
		})
	})
	return d, err
}

// expireShadow keeps a rebuild from bringing back rows that have expired, whose triggers would then fire again.
func (s *Service) expireShadow(ctx context.Context, r *catalog.Rebuild) error {
	refusal, err := maintain.ExpireRows(ctx, s.engine, r.Table.ID)
	return errors.Join(refusal, err)
}

// ensureRebuild returns the pipeline's rebuild, which it starts unless it is under way.
func (s *Service) ensureRebuild(ctx context.Context, pipeline string) (*catalog.Rebuild, error) {
	whole := s.consumers.Config()
	stored, err := s.engine.AwaitBackfills(ctx)
	if err != nil {
		return nil, err
	}
	p, err := whole.Pipeline(pipeline)
	switch {
	case err != nil:
		return nil, err
	case route.ShadowOf(stored.Rebuild, pipeline) != nil:
		return stored.Rebuild, nil
	case stored.Rebuild != nil:
		return nil, fmt.Errorf("table %q is being rebuilt; finish that first, or give it up with `ingestd rebuild --cancel` of pipeline %q",
			stored.Rebuild.Table.Name, stored.Rebuild.Pipelines[0].Name)
	case p.Mirror != nil || slices.ContainsFunc(whole.Pipelines, func(other *config.Pipeline) bool { return other.Mirror.Declares(p.Table) }):
		return nil, errors.New("a mirror has no rule to correct, so its tables cannot be rebuilt; use `ingestd resync`, or `ingestd offsets reset`")
	}
	spans := map[string][]source.Span{}
	for _, writer := range stored.Writers(stored.Table(p.Table)) {
		c, err := whole.Pipeline(writer.Name)
		if err != nil {
			return nil, err
		}
		if spans[c.Name], err = s.replayable(ctx, c, writer.ID); err != nil {
			return nil, err
		}
		// A crash can have left those of a rebuild that was given up.
		if _, err := s.DropDeadLetters(ctx, shadowLetters(c.Name)); err != nil {
			return nil, err
		}
	}
	var r *catalog.Rebuild
	err = s.engine.Do(func(tx *commit.Tx) (err error) {
		if tx.Catalog().Table(p.Table) == nil || tx.Backfills() != nil || s.consumers.Config() != whole {
			return route.ErrRebuildAbandoned
		}
		r, err = s.startRebuild(tx, p, spans)
		return err
	})
	if err != nil {
		return nil, err
	}
	return r, nil
}

// replayable returns what a pipeline's source holds, provided that it is still what the pipeline has read.
func (s *Service) replayable(ctx context.Context, c *config.Pipeline, id uint32) ([]source.Span, error) {
	// The offsets are taken first, as a running pipeline soon passes any end that the source has named.
	_, offsets, err := s.engine.Progress(id)
	if err != nil {
		return nil, err
	}
	reader := s.consumers.NewReader(c)
	defer reader.Close()
	spans, err := reader.Spans(ctx)
	if err != nil {
		return nil, err
	}
	for _, span := range spans {
		if o := offsetOf(offsets, span.End.Partition); o != nil && !reader.Continues(span, o.Position) {
			return nil, errLostPlace(c.Name, o)
		}
	}
	return spans, nil
}

func errLostPlace(pipeline string, o *checkpoint.Offset) error {
	return fmt.Errorf("pipeline %q has lost its place in %q; mend that first, as `ingestd status` says", pipeline, o.Topic)
}

// startRebuild stores the shadows of a pipeline's table and of its writers, whose sources hold these spans.
func (s *Service) startRebuild(tx *commit.Tx, p *config.Pipeline, spans map[string][]source.Span) (*catalog.Rebuild, error) {
	change := tx.Catalog().StartRebuild(tx.Catalog().Table(p.Table))
	hasRead := false
	for _, shadow := range change.Next.Rebuild.Pipelines {
		starts, err := shadowStarts(tx, shadow.Name, spans[shadow.Name])
		if err != nil {
			return nil, err
		}
		state, err := tx.Pipeline(shadow.ID)
		if err != nil {
			return nil, err
		}
		tx.SetOffsets(state, starts)
		hasRead = hasRead || starts != nil
	}
	if !hasRead {
		return nil, fmt.Errorf("pipeline %q has read nothing yet, so there is nothing to rebuild", p.Name)
	}
	tx.AfterCommit(func() { s.engine.Log.Info("a table is being rebuilt", "event", "rebuild_started", "table", p.Table) })
	return change.Next.Rebuild, tx.ChangeCatalog(change)
}

// shadowStarts returns the offsets at which a pipeline began, or the first that its source still holds.
func shadowStarts(tx *commit.Tx, pipeline string, spans []source.Span) (starts []checkpoint.Offset, err error) {
	live, err := tx.ReadPipeline(tx.Catalog().Pipeline(pipeline).ID)
	if err != nil {
		return nil, err
	}
	for _, span := range spans {
		o, start := live.Offset(span.First.Partition), span.First
		switch {
		case o == nil:
			continue
		case o.Identity != start.Identity || o.Offset < start.Offset:
			return nil, errLostPlace(pipeline, o)
		case o.Began > start.Offset:
			start.Offset = o.Began
			start.ResumeToken = 0
		}
		starts = append(starts, checkpoint.Offset{Position: start, Began: start.Offset})
	}
	return starts, nil
}

// CancelRebuild gives up the shadows of a pipeline's rebuild.
func (s *Service) CancelRebuild(ctx context.Context, pipeline string) error {
	return s.withRebuild(pipeline, func(r *catalog.Rebuild) error {
		if err := s.DropShadowLetters(ctx, r); err != nil {
			return err
		}
		return s.engine.Do(func(tx *commit.Tx) error { return tx.ChangeCatalog(tx.Catalog().EndRebuild()) })
	})
}
