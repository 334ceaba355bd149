package repair

import (
	"context"
	"errors"
	"fmt"
	"io"
	"slices"

	"github.com/ingestd/ingestd/checkpoint"
	"github.com/ingestd/ingestd/config"
	"github.com/ingestd/ingestd/internal/change"
	"github.com/ingestd/ingestd/pipeline/internal/commit"
	"github.com/ingestd/ingestd/pipeline/internal/halt"
	"github.com/ingestd/ingestd/pipeline/internal/route"
)

// Recovered is what the end of a recovery changes: the tables that it resyncs, or the one that it rebuilds.
type Recovered struct {
	Resynced map[string]*Resynced
	Rebuilt  *Difference
}

// FinishRecovery ends a recovery once all rows have been sent again. Replay says that they were by a replay.
func (s *Service) FinishRecovery(ctx context.Context, r Recover, report Reporter) (*Recovered, error) {
	whole, stored := s.consumers.Config(), s.engine.Catalog()
	if stored.Shards > 0 {
		return nil, halt.ErrRecoverInCluster
	}
	c, err := whole.Pipeline(r.Pipeline)
	if err != nil {
		return nil, err
	}
	done := new(Recovered)
	if route.RecoversByRebuild(whole, stored, c) {
		done.Rebuilt, err = s.finishByRebuild(ctx, c, r, report)
	} else {
		done.Resynced, err = s.finishByResync(ctx, c, r, report)
	}
	return done, err
}

func errNoRecovery(pipeline string) error {
	return fmt.Errorf("pipeline %q has no recovery under way; `ingestd recover` comes before the new snapshot", pipeline)
}

func (s *Service) finishByResync(ctx context.Context, c *config.Pipeline, r Recover, report Reporter) (map[string]*Resynced, error) {
	stored := s.engine.Catalog()
	var resyncs []*resync
	var writers []*config.Pipeline
	for _, table := range tablesOf(stored, c) {
		if stored.ResyncOf(stored.Table(table)) == nil {
			continue
		}
		next, err := s.resyncOf(table)
		if err != nil {
			return nil, err
		}
		next.dryRun = r.DryRun
		next.complete = r.Replay
		resyncs = append(resyncs, next)
		for _, p := range next.writers {
			if !slices.Contains(writers, p) {
				writers = append(writers, p)
			}
		}
	}
	if resyncs == nil {
		return nil, errNoRecovery(c.Name)
	}
	for _, p := range writers {
		if err := s.catchUp(ctx, p, report); err != nil {
			return nil, err
		}
	}
	outcomes := map[string]*Resynced{}
	for _, next := range resyncs {
		outcome, err := s.deleteUnseen(ctx, next, report)
		if err != nil {
			return nil, err
		}
		outcomes[next.table.Name] = outcome
	}
	return outcomes, nil
}

func (s *Service) finishByRebuild(ctx context.Context, c *config.Pipeline, r Recover, report Reporter) (*Difference, error) {
	if err := s.moveToEnds(ctx, c, r); err != nil {
		return nil, err
	}
	difference, err := s.Rebuild(ctx, c.Name, report)
	if err != nil || r.DryRun {
		return difference, err
	}
	if err := s.SwapRebuilt(ctx, c.Name, report); err != nil {
		return nil, err
	}
	return difference, s.edit(c.Name, func(tx *commit.Tx, state *commit.Pipeline) error {
		endPause(tx, s.logOf(c.Name), state)
		halt.End(tx, s.logOf(c.Name), state)
		return nil
	})
}

// moveToEnds has a paused pipeline pass over the rows that have been sent again, so that its shadow replays them.
func (s *Service) moveToEnds(ctx context.Context, c *config.Pipeline, r Recover) error {
	progress, offsets, err := s.progressOf(c.Name)
	if err != nil {
		return err
	}
	if !halt.Recovering(progress.Halt) {
		return errNoRecovery(c.Name)
	}
	if offsets, err = s.readToEnds(ctx, c, offsets); err != nil {
		return fmt.Errorf("%w; start again with `ingestd recover`", err)
	}
	if !r.Replay && !slices.ContainsFunc(offsets, func(o checkpoint.Offset) bool { return o.Offset > o.Began }) {
		return fmt.Errorf("nothing has come for pipeline %q since the recovery started; have every row sent again first", c.Name)
	}
	return s.edit(c.Name, func(tx *commit.Tx, state *commit.Pipeline) error {
		if !halt.Recovering(state.Halt) {
			return errNoRecovery(c.Name)
		}
		tx.SetOffsets(state, offsets)
		return nil
	})
}

// readToEnds returns a pipeline's offsets at its source's ends. It reads its way there, since
// a rebuild accepts what the source lacks, and this must fail if it has lost messages again.
func (s *Service) readToEnds(ctx context.Context, c *config.Pipeline, offsets []checkpoint.Offset) ([]checkpoint.Offset, error) {
	var from []change.Position
	for _, o := range offsets {
		from = append(from, o.Position)
	}
	move := func(to change.Position) {
		if o := offsetOf(offsets, to.Partition); o != nil {
			o.Position = to
		} else {
			offsets = append(offsets, checkpoint.Offset{Position: to, Began: to.Offset})
		}
	}
	reader := s.consumers.NewReader(c)
	defer reader.Close()
	starts, err := reader.Start(ctx, from)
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
