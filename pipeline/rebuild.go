package pipeline

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/ingestd/ingestd/checkpoint"
	"github.com/ingestd/ingestd/config"
	"github.com/ingestd/ingestd/internal/catalog"
	"github.com/ingestd/ingestd/internal/change"
	"github.com/ingestd/ingestd/internal/source"
)

// A rebuild gives a table and each pipeline that writes it a shadow. Those are stored
// like any other, so a crash loses nothing of them. A shadow is only ever led up to
// offsets that its pipeline has stored, and takes the table's place when the two are
// level. So the swap moves no offset, and triggers see each later event once.

// shadowSuffix follows the pipeline's name in the dead letters of its shadow.
const shadowSuffix = " (rebuild)"

func shadowOf(r *catalog.Rebuild, pipeline string) *catalog.Pipeline {
	if r == nil {
		return nil
	}
	if i := slices.IndexFunc(r.Pipelines, func(p catalog.Pipeline) bool { return p.Name == pipeline }); i >= 0 {
		return &r.Pipelines[i]
	}
	return nil
}

var errGivenUp = errors.New("the rebuild has been given up, as its table or its pipelines have changed; start it again")

// withShadows has use work on a pipeline's rebuild alone.
func (s *Shard) withShadows(pipeline string, use func(*catalog.Rebuild) error) error {
	if !s.rebuilding.TryLock() {
		return errRebuilding
	}
	defer s.rebuilding.Unlock()
	r := s.catalog.Load().Rebuild
	if shadowOf(r, pipeline) == nil {
		return fmt.Errorf("pipeline %q has no rebuild under way", pipeline)
	}
	return use(r)
}

var errRebuilding = errors.New("another `ingestd rebuild` is at work; wait for it, or interrupt it")

// Rebuild replays a pipeline's topics under its present rule into a shadow of its
// table, going on from where any earlier call stopped, and says how the two differ.
func (s *Shard) Rebuild(ctx context.Context, pipeline string, report Reporter) (*Difference, error) {
	if !s.rebuilding.TryLock() {
		return nil, errRebuilding
	}
	defer s.rebuilding.Unlock()
	r, err := s.startRebuild(ctx, pipeline)
	if err == nil {
		err = s.approach(ctx, r, report)
	}
	if err != nil {
		return nil, err
	}
	var d *Difference
	err = s.readSwept(ctx, func(was *view) error {
		if err := s.replay(ctx, r, was, patient, report); err != nil && !errors.Is(err, errNotLevel) {
			return err
		}
		if err := s.expireShadow(ctx, r); err != nil {
			return err
		}
		return s.readSwept(ctx, func(now *view) (err error) {
			d, err = compare(ctx, r, was, now, report)
			return err
		})
	})
	return d, err
}

// startRebuild returns the pipeline's rebuild, which it starts unless it is under way.
func (s *Shard) startRebuild(ctx context.Context, pipeline string) (*catalog.Rebuild, error) {
	c := s.configuration()
	stored, err := s.awaitCatalog(ctx, func(c *catalog.Catalog) bool { return c.Backfills() == nil })
	if err != nil {
		return nil, err
	}
	p, err := c.Pipeline(pipeline)
	switch {
	case err != nil:
		return nil, err
	case shadowOf(stored.Rebuild, pipeline) != nil:
		return stored.Rebuild, nil
	case stored.Rebuild != nil:
		return nil, fmt.Errorf("table %q is being rebuilt; finish that first, or give it up with `ingestd rebuild --cancel` of pipeline %q",
			stored.Rebuild.Table.Name, stored.Rebuild.Pipelines[0].Name)
	case p.Mirror != nil || slices.ContainsFunc(c.Pipelines, func(other *config.Pipeline) bool { return other.Mirror.Declares(p.Table) }):
		return nil, errors.New("a mirror has no rule to correct, so its tables cannot be rebuilt; use `ingestd resync`, or `ingestd offsets reset`")
	}
	spans := map[string][]source.Span{}
	for _, writer := range stored.Writers(stored.Table(p.Table)) {
		w, err := c.Pipeline(writer.Name)
		if err == nil {
			spans[w.Name], err = s.replayable(ctx, w, writer.ID)
		}
		if err == nil { // those that a crash left of a rebuild that was given up
			_, err = s.DropDeadLetters(ctx, Letters{Pipeline: w.Name + shadowSuffix})
		}
		if err != nil {
			return nil, err
		}
	}
	var r *catalog.Rebuild
	err = s.do(func(b *batch) error {
		if b.catalog.Table(p.Table) == nil || b.fills != nil || s.configuration() != c {
			return errGivenUp
		}
		next := b.catalog.StartRebuild(b.catalog.Table(p.Table))
		r = next.Next.Rebuild
		var starts []checkpoint.Offset
		for _, shadow := range r.Pipelines {
			more, err := b.shadowStarts(shadow, spans[shadow.Name])
			if starts = append(starts, more...); err != nil {
				return err
			}
		}
		if starts == nil {
			return fmt.Errorf("pipeline %q has read nothing yet, so there is nothing to rebuild", pipeline)
		}
		for _, o := range starts {
			state, err := b.pipeline(o.Pipeline)
			if err != nil {
				return err
			}
			*state.offset(o.Partition) = o
		}
		b.afterLanding(func() { s.opts.Log.Info("a table is being rebuilt", "event", "rebuild_started", "table", p.Table) })
		return b.changeCatalog(next)
	})
	if err != nil {
		return nil, err
	}
	return r, nil
}

// replayable returns what a pipeline's source holds, provided that it is still what the pipeline has read.
func (s *Shard) replayable(ctx context.Context, c *config.Pipeline, id uint32) ([]source.Span, error) {
	// The offsets are taken first, as a running pipeline soon passes any end that the source has named.
	var offsets []checkpoint.Offset
	err := s.read(func(v *view) (err error) {
		_, offsets, err = checkpoint.Pipeline(v, id)
		return err
	})
	if err != nil {
		return nil, err
	}
	reader := s.newReader(c, "", true, nil)
	defer reader.Close()
	spans, err := reader.Spans(ctx)
	for _, span := range spans {
		if o := offsetOf(offsets, span.End.Partition); o != nil && !source.Continues(reader, span, o.Position) {
			return nil, lostPlace(c.Name, o)
		}
	}
	return spans, err
}

func lostPlace(pipeline string, o *checkpoint.Offset) error {
	return fmt.Errorf("pipeline %q has lost its place in %q; mend that first, as `ingestd status` says", pipeline, o.Topic)
}

// shadowStarts returns the offsets at which a pipeline began, or the first that its source still holds.
func (b *batch) shadowStarts(shadow catalog.Pipeline, spans []source.Span) (starts []checkpoint.Offset, err error) {
	live, err := b.pipeline(b.catalog.Pipeline(shadow.Name).ID)
	if err != nil {
		return nil, err
	}
	for _, span := range spans {
		o, start := live.offsets[span.First.Partition], span.First
		switch {
		case o == nil:
			continue
		case o.Identity != start.Identity || o.Offset < start.Offset:
			return nil, lostPlace(shadow.Name, o)
		case o.Began > start.Offset:
			start.Offset, start.ResumeToken = o.Began, 0
		}
		starts = append(starts, checkpoint.Offset{Pipeline: shadow.ID, Position: start, Began: start.Offset})
	}
	return starts, nil
}

// CancelRebuild gives up the shadows of a pipeline's rebuild.
func (s *Shard) CancelRebuild(ctx context.Context, pipeline string) error {
	return s.withShadows(pipeline, func(r *catalog.Rebuild) error {
		if err := s.dropShadowLetters(ctx, r); err != nil {
			return err
		}
		return s.do(func(b *batch) error { return b.changeCatalog(b.catalog.EndRebuild()) })
	})
}

func (s *Shard) dropShadowLetters(ctx context.Context, r *catalog.Rebuild) error {
	for _, shadow := range r.Pipelines {
		if _, err := s.DropDeadLetters(ctx, Letters{Pipeline: shadow.Name + shadowSuffix}); err != nil {
			return err
		}
	}
	return nil
}

// tellOfRebuild logs the end of a rebuild that the next catalog no longer has.
func (b *batch) tellOfRebuild(next *catalog.Catalog) {
	if r := b.catalog.Rebuild; r != nil && next.Rebuild == nil {
		swapped := next.TablesByID()[r.Table.ID] != nil
		b.told = append(b.told, func() {
			b.shard.opts.Log.Info("a rebuild has ended", "event", "rebuild_ended", "table", r.Table.Name, "swapped", swapped)
		})
	}
}

// SwapRebuilt puts the shadow of a pipeline's table in its place, in one batch.
// The table's pipelines stop for as long as their shadows take to draw level.
func (s *Shard) SwapRebuilt(ctx context.Context, pipeline string, report Reporter) error {
	return s.withShadows(pipeline, func(r *catalog.Rebuild) (err error) {
		for range 5 { // a pipeline can stop between a transaction and its end, which no shadow can
			if err = s.approach(ctx, r, report); err == nil {
				err = s.expireShadow(ctx, r)
			}
			if err == nil {
				err = s.swap(ctx, r, report)
			}
			if !errors.Is(err, errNotLevel) {
				break
			}
		}
		return err
	})
}

func (s *Shard) swap(ctx context.Context, r *catalog.Rebuild, report Reporter) error {
	s.admin.Lock()
	defer s.admin.Unlock()
	for _, shadow := range r.Pipelines {
		if f := s.feeds[shadow.Name]; f != nil {
			f.stop()
			<-f.done
			defer s.startFeed(f.config)
		}
	}
	if err := s.read(func(v *view) error { return s.replay(ctx, r, v, hurried, report) }); err != nil {
		return err
	}
	return s.await(ctx, func() error { return s.do(func(b *batch) error { return b.swap(r, s.config) }) })
}

func (b *batch) swap(r *catalog.Rebuild, c *config.Config) error {
	switch {
	case b.catalog.Rebuild == nil || b.catalog.Rebuild.Table.ID != r.Table.ID:
		return errGivenUp
	case len(b.sweeps) > 0:
		return errHeld
	}
	// Evolving from the shadow gives the table's join indexes new rows.
	change, err := b.shard.evolve(c, b.catalog.Shadowed(), b)
	if err == nil {
		err = b.adoptLetters(r)
	}
	if err != nil {
		return err
	}
	change.Next.Version = b.catalog.Version + 1
	change.Dropped = b.catalog.ChangeTo(change.Next).Dropped
	for _, shadow := range r.Pipelines {
		state, err := b.pipeline(shadow.ID)
		if err != nil {
			return err
		}
		live, err := b.pipeline(b.catalog.Pipeline(shadow.Name).ID)
		if err != nil {
			return err
		}
		live.Severed = false
		for partition := range state.offsets {
			state.offset(partition).Gone = true
		}
	}
	return b.changeCatalog(change)
}

// adoptLetters replaces the dead letters of the table's pipelines with those of their shadows.
func (b *batch) adoptLetters(r *catalog.Rebuild) error {
	var changes []*change.Row
	held := 0
	err := eachLetter(b, b.catalog, func(l *DeadLetter, gone change.Row) error {
		name, shadows := strings.CutSuffix(l.Pipeline, shadowSuffix)
		if shadowOf(r, name) == nil {
			return nil
		}
		gone.OldKey, gone.Old = bytes.Clone(gone.OldKey), bytes.Clone(gone.Old)
		if changes = append(changes, &gone); shadows {
			changes[len(changes)-1] = amendLetter(gone, letterPipeline, name)
		}
		if held += 4*len(gone.Old) + 512; held > b.shard.budget.statement {
			return errors.New("the pipeline and its rebuild have more dead letters than one batch holds; drop some with `ingestd dead-letters drop`, or raise `memory`")
		}
		return nil
	})
	b.bind(context.Background())
	for _, c := range changes {
		err = cmp.Or(err, b.Apply(c))
	}
	return err
}
