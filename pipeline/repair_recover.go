package pipeline

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"slices"

	"github.com/ingestd/ingestd/checkpoint"
	"github.com/ingestd/ingestd/config"
	"github.com/ingestd/ingestd/internal/catalog"
	"github.com/ingestd/ingestd/internal/change"
	"github.com/ingestd/ingestd/internal/source"
)

// Events that a source has lost cannot be read, so a recovery has every row sent again:
// by a new snapshot, or by a replay where the source keeps each key's last value.
//
// A table that is a copy takes those rows as they come, and a resync then deletes the
// others. A rule would count them on top of what it has made. So its pipeline is paused
// and passes over them, and a rebuild makes the table from them alone.

// Recover says which pipeline to recover, and how.
type Recover struct {
	Pipeline string
	// Replay takes the rows from the source itself, if it still holds all that the pipeline has read.
	Replay bool
	// DryRun only says what would be done.
	DryRun bool
}

// Recovery is what the start of a recovery does.
type Recovery struct {
	Tables []string
	// Rebuilds says that the one table is rebuilt, where others are resynced.
	Rebuilds bool
	// Replays says that no snapshot is needed.
	Replays bool
	Moves   []Move
}

// Recovered is what the end of a recovery changes: the tables that it resyncs, or the one that it rebuilds.
type Recovered struct {
	Resynced map[string]*Resynced
	Rebuilt  *Difference
}

var errRecoverInCluster = errors.New("a cluster cannot recover a table in place, as its shards could not resync or swap it at one moment; " +
	"fill a new table with a new pipeline and a new snapshot, or go on without the lost events by `ingestd offsets reset`")

// recoversByRebuild reports whether a pipeline's table is one that no resync can mend.
func recoversByRebuild(c *config.Config, stored *catalog.Catalog, p *config.Pipeline) bool {
	if p.Mirror != nil {
		return false
	}
	_, _, err := copiedTable(c, stored, p.Table)
	return err != nil
}

// tablesOf returns the stored tables that a pipeline writes.
func tablesOf(stored *catalog.Catalog, p *config.Pipeline) (names []string) {
	for _, t := range stored.Tables {
		if writes(p, stored, t) {
			names = append(names, t.Name)
		}
	}
	return names
}

// lostMessages reports whether a halt is for a source.LostError, the only kind with an offset and no event.
func lostMessages(h *checkpoint.Halt) bool { return h != nil && h.In == nil && h.Offset >= 0 }

// awaitingRows is the error of a pipeline that is paused for a recovery by a rebuild.
const awaitingRows = "messages were lost, and the table waits to be made again; have every row sent again before the remedy"

func recovering(h *checkpoint.Halt) bool { return h != nil && h.Error == awaitingRows }

// StartRecovery moves a pipeline that has halted on lost messages past them, and has its tables await their rows.
func (s *Shard) StartRecovery(ctx context.Context, r Recover) (*Recovery, error) {
	if s.Catalog().Shards > 0 {
		return nil, errRecoverInCluster
	}
	plan, err := s.planRecovery(ctx, r)
	if err != nil {
		return nil, err
	}
	if r.DryRun {
		return &plan.Recovery, nil
	}
	if plan.Rebuilds && shadowOf(s.catalog.Load().Rebuild, r.Pipeline) != nil { // it began at other offsets
		if err := s.CancelRebuild(ctx, r.Pipeline); err != nil {
			return nil, err
		}
	}
	return &plan.Recovery, s.amend(r.Pipeline, plan.apply)
}

type recoveryPlan struct {
	Recovery
	pipeline string
	// finish is the command that ends the recovery.
	finish  string
	offsets []checkpoint.Offset
	severed bool
}

func (s *Shard) planRecovery(ctx context.Context, r Recover) (*recoveryPlan, error) {
	whole, stored := s.configuration(), s.catalog.Load().Catalog
	c, err := whole.Pipeline(r.Pipeline)
	if err != nil {
		return nil, err
	}
	progress, offsets, err := s.progressOf(c.Name)
	if err != nil {
		return nil, err
	}
	if !lostMessages(progress.Halt) {
		return nil, errNothingLost(c.Name)
	}
	reader := s.newReader(c, "", true, nil)
	defer reader.Close()
	spans, err := reader.Spans(ctx)
	if err != nil {
		return nil, err
	}
	plan := &recoveryPlan{pipeline: c.Name, finish: Command("recover", whole.Path, c.Name, "--finish"), severed: severs(reader, spans, offsets)}
	plan.Tables, plan.Rebuilds = tablesOf(stored, c), recoversByRebuild(whole, stored, c)
	holdsAll := c.Source.Compacted || c.Source.Kind == config.Kafka && untrimmed(spans, offsets)
	plan.Replays = r.Replay && holdsAll && !plan.severed && !progress.Severed
	if plan.Rebuilds {
		plan.severed = !plan.Replays
	} else {
		for _, table := range plan.Tables {
			_, writers, err := copiedTable(whole, stored, table)
			if err != nil {
				return nil, fmt.Errorf("%w; fill new tables with a new pipeline and a new snapshot", err)
			}
			plan.Replays = plan.Replays && len(writers) == 1 // or the others' rows would count as not sent
		}
	}
	for _, span := range spans {
		was := offsetOf(offsets, span.End.Partition)
		halted := span.End.Topic == progress.Halt.Topic && span.End.ID == progress.Halt.Partition
		to := plan.offsetIn(span, was, was != nil && source.Continues(reader, span, was.Position), halted)
		to.Pipeline = progress.Pipeline
		plan.move(was, to)
	}
	for _, o := range offsets {
		if offsetOf(plan.offsets, o.Partition) == nil {
			o.Gone = true
			plan.move(&o, o)
		}
	}
	return plan, nil
}

func errNothingLost(pipeline string) error {
	return fmt.Errorf("pipeline %q is not halted on lost messages; a recovery that is under way ends with `ingestd recover --finish`", pipeline)
}

// untrimmed reports whether each partition still starts at or before the place where the pipeline began in it.
func untrimmed(spans []source.Span, offsets []checkpoint.Offset) bool {
	return !slices.ContainsFunc(spans, func(span source.Span) bool {
		var began int64
		if o := offsetOf(offsets, span.First.Partition); o != nil {
			began = o.Began
		}
		return span.First.Offset > began
	})
}

// offsetIn returns where the pipeline goes on in a partition. was is its stored offset or
// nil, continues says that it is of the same log, and halted that the halt names it.
func (p *recoveryPlan) offsetIn(span source.Span, was *checkpoint.Offset, continues, halted bool) checkpoint.Offset {
	start := span.First
	if continues && was.Began > start.Offset {
		start.Offset = was.Began
	}
	to := checkpoint.Offset{Position: start, Began: start.Offset}
	switch {
	case p.Rebuilds && p.Replays:
		to.Position = span.End
		return to
	case p.Rebuilds:
		return checkpoint.Offset{Position: span.End, Began: span.End.Offset}
	case p.Replays:
	case continues && !halted && was.Offset >= span.First.Offset:
		// The resync also mends what compaction has taken from this partition.
		to = *was
		to.UnreadSince = span.End.UnreadSince
	case span.HasGaps():
		// An event from before a gap would keep a row whose delete was in it.
		to.Position = span.End
	}
	if continues {
		to.Began = was.Began
	}
	to.Began = min(to.Began, to.Offset)
	return to
}

func (p *recoveryPlan) move(was *checkpoint.Offset, to checkpoint.Offset) {
	p.offsets = append(p.offsets, to)
	move := Move{Topic: to.Topic, Partition: to.ID, From: -1, To: to.Offset}
	if was != nil {
		move.From = was.Offset
	}
	if to.Gone {
		move.To = -1
	}
	if move.From != move.To {
		p.Moves = append(p.Moves, move)
	}
}

func (p *recoveryPlan) apply(b *batch, state *pipelineState) error {
	h := state.Halt
	if !lostMessages(h) {
		return errNothingLost(p.pipeline)
	}
	for _, o := range p.offsets {
		*state.offset(o.Partition) = o
	}
	state.SourceTable = ""
	state.Severed = state.Severed || p.severed
	if p.Rebuilds { // it stays halted, as its table is wrong until the swap
		waiting := *h
		waiting.Error, waiting.Remedy = awaitingRows, p.finish
		state.Halt, state.Paused = &waiting, true
		return nil
	}
	b.endHalt(b.shard.opts.Log.With("pipeline", p.pipeline), state)
	return b.startResyncs(p.Tables)
}

// FinishRecovery ends a recovery once all rows have been sent again. Replay says that they were by a replay.
func (s *Shard) FinishRecovery(ctx context.Context, r Recover, report Reporter) (*Recovered, error) {
	whole, stored := s.configuration(), s.catalog.Load().Catalog
	c, err := whole.Pipeline(r.Pipeline)
	switch {
	case stored.Shards > 0:
		return nil, errRecoverInCluster
	case err != nil:
		return nil, err
	case recoversByRebuild(whole, stored, c):
		rebuilt, err := s.finishByRebuild(ctx, c, r, report)
		return &Recovered{Rebuilt: rebuilt}, err
	}
	tables := slices.DeleteFunc(tablesOf(stored, c), func(name string) bool { return stored.ResyncOf(stored.Table(name)) == nil })
	if len(tables) == 0 {
		return nil, errNoRecovery(c.Name)
	}
	var writers []*config.Pipeline
	for _, table := range tables {
		_, more, err := copiedTable(whole, stored, table)
		if err != nil {
			return nil, err
		}
		writers = append(writers, slices.DeleteFunc(more, func(p *config.Pipeline) bool { return slices.Contains(writers, p) })...)
	}
	for _, p := range writers {
		if err := s.catchUp(ctx, p, report); err != nil {
			return nil, err
		}
	}
	done := &Recovered{Resynced: map[string]*Resynced{}}
	for _, table := range tables {
		if done.Resynced[table], err = s.deleteUnseen(ctx, table, resyncEnd{dryRun: r.DryRun, complete: r.Replay}, report); err != nil {
			return nil, err
		}
	}
	return done, nil
}

func errNoRecovery(pipeline string) error {
	return fmt.Errorf("pipeline %q has no recovery under way; `ingestd recover` comes before the new snapshot", pipeline)
}

func (s *Shard) finishByRebuild(ctx context.Context, c *config.Pipeline, r Recover, report Reporter) (*Difference, error) {
	progress, offsets, err := s.progressOf(c.Name)
	if err != nil {
		return nil, err
	}
	if !recovering(progress.Halt) {
		return nil, errNoRecovery(c.Name)
	}
	if offsets, err = s.passOver(ctx, c, offsets); err != nil {
		return nil, fmt.Errorf("%w; start again with `ingestd recover`", err)
	}
	if !r.Replay && !slices.ContainsFunc(offsets, func(o checkpoint.Offset) bool { return o.Offset > o.Began }) {
		return nil, fmt.Errorf("nothing has come for pipeline %q since the recovery started; have every row sent again first", c.Name)
	}
	err = s.amend(c.Name, func(_ *batch, state *pipelineState) error {
		if !recovering(state.Halt) {
			return errNoRecovery(c.Name)
		}
		for _, o := range offsets {
			o.Pipeline = state.Pipeline
			*state.offset(o.Partition) = o
		}
		return nil
	})
	if err != nil {
		return nil, err
	}
	difference, err := s.Rebuild(ctx, c.Name, report)
	if err != nil || r.DryRun {
		return difference, err
	}
	if err := s.SwapRebuilt(ctx, c.Name, report); err != nil {
		return nil, err
	}
	return difference, s.amend(c.Name, func(b *batch, state *pipelineState) error {
		log := s.opts.Log.With("pipeline", c.Name)
		b.endPause(log, state)
		b.endHalt(log, state)
		return nil
	})
}

// passOver returns a pipeline's offsets at its source's ends. It reads its way there, since
// a rebuild accepts what the source lacks, and this must fail if it has lost messages again.
func (s *Shard) passOver(ctx context.Context, c *config.Pipeline, offsets []checkpoint.Offset) ([]checkpoint.Offset, error) {
	var stored []change.Position
	for _, o := range offsets {
		stored = append(stored, o.Position)
	}
	move := func(to change.Position) {
		if o := offsetOf(offsets, to.Partition); o != nil {
			o.Position = to
		} else {
			offsets = append(offsets, checkpoint.Offset{Position: to, Began: to.Offset})
		}
	}
	reader := s.newReader(c, "", true, nil)
	defer reader.Close()
	starts, err := reader.Start(ctx, stored)
	if err != nil {
		return nil, err
	}
	for _, start := range starts {
		move(start)
	}
	for {
		chunk, err := reader.Read(ctx)
		if errors.Is(err, io.EOF) {
			return offsets, nil
		}
		if err != nil {
			return nil, err
		}
		move(chunk.End)
		chunk.Release()
	}
}

// catchUp returns once a pipeline has applied all that its source holds now. With no daemon it runs the pipeline itself.
func (s *Shard) catchUp(ctx context.Context, c *config.Pipeline, report Reporter) error {
	s.admin.Lock()
	ingests := s.ingests
	s.admin.Unlock()
	if ingests {
		return s.awaitEnds(ctx, c, report)
	}
	f := s.newFeed(s.configuration(), c, s.catalog.Load().Pipeline(c.Name), true, s.opts.Log)
	f.reader = s.newReader(c, c.Name, true, s.opts.Log)
	s.startRegulating()
	f.launch()
	select {
	case <-f.drained:
	case <-f.done:
	case <-ctx.Done():
	}
	f.stop()
	<-f.done
	progress, _, err := s.progressOf(c.Name)
	if err = cmp.Or(ctx.Err(), context.Cause(s.life), err); err != nil {
		return err
	}
	if progress.Paused || progress.Halt != nil {
		return errNotRunning(c.Name)
	}
	return nil
}

func (s *Shard) progressOf(pipeline string) (progress *checkpoint.Progress, offsets []checkpoint.Offset, err error) {
	err = s.read(func(v *view) (err error) {
		stored := v.catalog.Pipeline(pipeline)
		if stored == nil {
			return fmt.Errorf("pipeline %q has been renamed", pipeline)
		}
		progress, offsets, err = checkpoint.Pipeline(v, stored.ID)
		return err
	})
	return progress, offsets, err
}
