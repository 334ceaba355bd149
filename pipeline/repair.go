package pipeline

import (
	"fmt"
	"slices"

	"github.com/hashicorp/go-hclog"

	"github.com/ingestd/ingestd/config"
	"github.com/ingestd/ingestd/internal/catalog"
	"github.com/ingestd/ingestd/internal/change"
	"github.com/ingestd/ingestd/internal/sqlerr"
)

// repair stops a pipeline, lets mend change its state, and starts it again if the shard is ingesting.
func (s *Shard) repair(name string, mend func(c *config.Pipeline, id uint32) error) error {
	s.admin.Lock()
	defer s.admin.Unlock()
	c, err := s.config.Pipeline(name)
	if err != nil {
		return err
	}
	if f := s.feeds[name]; f != nil {
		f.stop()
		<-f.done
	}
	defer s.startFeed(c)
	return mend(c, s.catalog.Load().Pipeline(name).ID)
}

func (s *Shard) configuration() *config.Config {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.config
}

// amend is repair for a change that the applier makes to the pipeline's state.
func (s *Shard) amend(name string, mend func(*batch, *pipelineState) error) error {
	return s.repair(name, func(_ *config.Pipeline, id uint32) error {
		return s.do(func(b *batch) error {
			state, err := b.pipeline(id)
			if err != nil {
				return err
			}
			return mend(b, state)
		})
	})
}

// Pause stops a pipeline, across restarts too, until Resume. All that it had read is applied on return.
func (s *Shard) Pause(pipeline string) error {
	return s.amend(pipeline, func(_ *batch, state *pipelineState) error {
		state.Paused = true
		return nil
	})
}

// Resume has a halted or paused pipeline try again from where it stopped. renamed
// says that its table has another name at the source from there on.
func (s *Shard) Resume(pipeline string, renamed bool) error {
	return s.amend(pipeline, func(b *batch, state *pipelineState) error {
		if recovering(state.Halt) {
			return fmt.Errorf("pipeline %q would apply the rows that its recovery waits for on top of its table; "+
				"end that with `%s`, or give it up with `ingestd offsets reset`", pipeline, state.Halt.Remedy)
		}
		b.endPause(s.opts.Log.With("pipeline", pipeline), state)
		if renamed {
			state.SourceTable = ""
		}
		return nil
	})
}

func (b *batch) endPause(log hclog.Logger, state *pipelineState) {
	if state.Paused {
		state.Paused = false
		b.afterLanding(func() { log.Warn("the pipeline is no longer paused", "event", "unpaused") })
	}
}

// Skip names a message that is to become a dead letter.
type Skip struct {
	Pipeline, Topic string
	Partition       int32
	Offset          int64
	// Rebuild says that it is the pipeline's rebuild that skips it.
	Rebuild bool
}

// Skip sets a message aside, and has the pipeline try again.
func (s *Shard) Skip(skip Skip) error {
	if !skip.Rebuild {
		return s.amend(skip.Pipeline, skip.set)
	}
	return s.withShadows(skip.Pipeline, func(r *catalog.Rebuild) error {
		return s.do(func(b *batch) error {
			state, err := b.pipeline(shadowOf(r, skip.Pipeline).ID)
			if err != nil {
				return err
			}
			return skip.set(b, state)
		})
	})
}

func (skip Skip) set(_ *batch, state *pipelineState) error {
	key := change.Partition{Topic: skip.Topic, ID: skip.Partition}
	switch o, h := state.offsets[key], state.Halt; {
	case o == nil:
		return sqlerr.New(sqlerr.UndefinedObject, "pipeline %q has not read %q partition %d", skip.Pipeline, skip.Topic, skip.Partition)
	case isOrigin(*o) && (h == nil || h.In == nil || *h.In != key): // every shard hears from that partition
		return sqlerr.New(sqlerr.UndefinedObject, "pipeline %q is not halted on %q partition %d", skip.Pipeline, skip.Topic, skip.Partition)
	case h != nil && h.In != nil && *h.In == key && o.Offset <= min(skip.Offset, h.Offset) && skip.Offset != h.Offset:
		return fmt.Errorf("pipeline %q is halted at offset %d, not %d", skip.Pipeline, h.Offset, skip.Offset)
	case o.Offset > skip.Offset:
		return fmt.Errorf("pipeline %q is already past offset %d, at %d", skip.Pipeline, skip.Offset, o.Offset)
	}
	o := state.offset(key)
	o.Skips = slices.Compact(slices.Sorted(slices.Values(slices.Concat(o.Skips, []int64{skip.Offset}))))
	return nil
}
