package repair

import (
	"context"
	"fmt"
	"slices"

	"github.com/ingestd/ingestd/checkpoint"
	"github.com/ingestd/ingestd/config"
	"github.com/ingestd/ingestd/internal/catalog"
	"github.com/ingestd/ingestd/internal/remedy"
	"github.com/ingestd/ingestd/internal/source"
	"github.com/ingestd/ingestd/pipeline/internal/commit"
	"github.com/ingestd/ingestd/pipeline/internal/halt"
	"github.com/ingestd/ingestd/pipeline/internal/route"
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

// recoveryPlan is a Recovery, and what it stores.
type recoveryPlan struct {
	Recovery
	pipeline string
	// finish is the command that ends the recovery.
	finish  string
	offsets []checkpoint.Offset
	// severs says that it leaves events behind that no rebuild can replay.
	severs bool
}

// StartRecovery moves a pipeline that has halted on lost messages past them, and has its tables await their rows.
func (s *Service) StartRecovery(ctx context.Context, r Recover) (*Recovery, error) {
	if s.engine.Catalog().Shards > 0 {
		return nil, halt.ErrRecoverInCluster
	}
	plan, err := s.planRecovery(ctx, r)
	if err != nil {
		return nil, err
	}
	if r.DryRun {
		return &plan.Recovery, nil
	}
	if plan.Rebuilds && route.ShadowOf(s.engine.Catalog().Rebuild, r.Pipeline) != nil { // it began at other offsets
		if err := s.CancelRebuild(ctx, r.Pipeline); err != nil {
			return nil, err
		}
	}
	return &plan.Recovery, s.edit(r.Pipeline, func(tx *commit.Tx, state *commit.Pipeline) error { return s.storeRecovery(tx, state, plan) })
}

func (s *Service) planRecovery(ctx context.Context, r Recover) (*recoveryPlan, error) {
	whole, stored := s.consumers.Config(), s.engine.Catalog()
	c, err := whole.Pipeline(r.Pipeline)
	if err != nil {
		return nil, err
	}
	progress, offsets, err := s.progressOf(c.Name)
	if err != nil {
		return nil, err
	}
	if !halt.LostMessages(progress.Halt) {
		return nil, errNothingLost(c.Name)
	}
	reader := s.consumers.NewReader(c)
	defer reader.Close()
	spans, err := reader.Spans(ctx)
	if err != nil {
		return nil, err
	}
	plan := &recoveryPlan{
		Recovery: Recovery{Tables: tablesOf(stored, c), Rebuilds: route.RecoversByRebuild(whole, stored, c)},
		pipeline: c.Name,
		finish:   remedy.Command("recover", whole.Path, c.Name, "--finish"),
		severs:   severs(reader, spans, offsets),
	}
	holdsAll := c.Source.Compacted || c.Source.Kind == config.Kafka && untrimmed(spans, offsets)
	plan.Replays = r.Replay && holdsAll && !plan.severs && !progress.Severed
	if plan.Rebuilds {
		plan.severs = !plan.Replays
	} else if err := plan.checkResyncs(whole, stored); err != nil {
		return nil, err
	}
	for _, span := range spans {
		was := offsetOf(offsets, span.End.Partition)
		continues := was != nil && reader.Continues(span, was.Position)
		halted := span.End.Topic == progress.Halt.Topic && span.End.ID == progress.Halt.Partition
		plan.add(was, plan.offsetIn(span, was, continues, halted))
	}
	for _, was := range offsets {
		if spanOf(spans, was.Partition) == nil {
			gone := was
			gone.Gone = true
			plan.add(&was, gone)
		}
	}
	return plan, nil
}

// checkResyncs checks that each table can be resynced, and gives up a replay that would not bring all of one's rows.
func (p *recoveryPlan) checkResyncs(whole *config.Config, stored *catalog.Catalog) error {
	for _, table := range p.Tables {
		_, writers, err := route.CopiedTable(whole, stored, table)
		if err != nil {
			return fmt.Errorf("%w; fill new tables with a new pipeline and a new snapshot", err)
		}
		if len(writers) > 1 {
			p.Replays = false
		}
	}
	return nil
}

// tablesOf returns the stored tables that a pipeline writes.
func tablesOf(stored *catalog.Catalog, p *config.Pipeline) (names []string) {
	for _, t := range stored.Tables {
		if route.Writes(p, stored, t) {
			names = append(names, t.Name)
		}
	}
	return names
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

// offsetIn returns where the pipeline goes on in a partition. was is its stored offset or nil,
// continues says that the source has not replaced the partition since, and halted that the halt names it.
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

func (p *recoveryPlan) add(was *checkpoint.Offset, to checkpoint.Offset) {
	p.offsets = append(p.offsets, to)
	if move := newMove(was, to); move.From != move.To {
		p.Moves = append(p.Moves, move)
	}
}

func (s *Service) storeRecovery(tx *commit.Tx, state *commit.Pipeline, plan *recoveryPlan) error {
	if !halt.LostMessages(state.Halt) {
		return errNothingLost(plan.pipeline)
	}
	tx.SetOffsets(state, plan.offsets)
	state.SourceTable = ""
	state.Severed = state.Severed || plan.severs
	if !plan.Rebuilds {
		halt.End(tx, s.logOf(plan.pipeline), state)
		return s.startResyncs(tx, plan.Tables)
	}
	// It stays halted, as its table is wrong until the swap.
	waiting := *state.Halt
	waiting.Error = halt.AwaitingRows
	waiting.Remedy = plan.finish
	state.Halt = &waiting
	state.Paused = true
	return nil
}
