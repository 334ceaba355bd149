// Package repair is what an operator does to a running shard: pause, skip, move offsets, retry dead letters, rebuild, resync, recover, verify, and compare with the upstream.
//
// It has no state of its own that a crash could lose. It reads views, runs jobs in the applier, and has consumers stopped and started.
package repair

import (
	"errors"
	"fmt"
	"slices"
	"sync"

	"github.com/hashicorp/go-hclog"

	"github.com/ingestd/ingestd/checkpoint"
	"github.com/ingestd/ingestd/config"
	"github.com/ingestd/ingestd/internal/catalog"
	"github.com/ingestd/ingestd/internal/change"
	"github.com/ingestd/ingestd/internal/sqlerr"
	"github.com/ingestd/ingestd/internal/suggest"
	"github.com/ingestd/ingestd/pipeline/internal/admission"
	"github.com/ingestd/ingestd/pipeline/internal/commit"
	"github.com/ingestd/ingestd/pipeline/internal/consume"
	"github.com/ingestd/ingestd/pipeline/internal/exchange"
	"github.com/ingestd/ingestd/pipeline/internal/halt"
	"github.com/ingestd/ingestd/pipeline/internal/route"
)

// Reporter is told now and then how far a long call has come.
type Reporter func(what string, done, total int64)

// Service repairs one shard. It is safe for concurrent use.
type Service struct {
	engine    *commit.Engine
	consumers *consume.Group
	admission *admission.Controller
	// rebuilding is held by whatever runs, swaps or drops the shadows of a rebuild.
	rebuilding sync.Mutex

	mu sync.Mutex
	// comparing has a token for each pipeline that is being compared with its upstream.
	comparing map[string]chan struct{}
}

// NewService returns a shard's service.
func NewService(e *commit.Engine, consumers *consume.Group, gate *admission.Controller) *Service {
	return &Service{engine: e, consumers: consumers, admission: gate, comparing: map[string]chan struct{}{}}
}

func (s *Service) logOf(pipeline string) hclog.Logger { return s.engine.Log.With("pipeline", pipeline) }

// whileStopped stops a pipeline, calls work, and starts the pipeline again if the shard is ingesting.
func (s *Service) whileStopped(name string, work func(*route.Pipeline) error) error {
	return s.consumers.Suspend([]string{name}, func(whole *config.Config) error {
		c, err := whole.Pipeline(name)
		if err != nil {
			return err
		}
		return work(route.NewPipeline(whole, c, s.engine.Catalog().Pipeline(name)))
	})
}

// edit is whileStopped for a job that changes the pipeline's stored state.
func (s *Service) edit(name string, change func(*commit.Tx, *commit.Pipeline) error) error {
	return s.whileStopped(name, func(p *route.Pipeline) error { return s.editStored(p.ID, change) })
}

func (s *Service) editStored(id uint32, change func(*commit.Tx, *commit.Pipeline) error) error {
	return s.engine.Do(func(tx *commit.Tx) error {
		state, err := tx.Pipeline(id)
		if err != nil {
			return err
		}
		return change(tx, state)
	})
}

// progressOf returns the committed state and offsets of a pipeline.
func (s *Service) progressOf(pipeline string) (*checkpoint.Progress, []checkpoint.Offset, error) {
	stored := s.engine.Catalog().Pipeline(pipeline)
	if stored == nil {
		return nil, nil, fmt.Errorf("pipeline %q has been renamed", pipeline)
	}
	return s.engine.Progress(stored.ID)
}

func offsetOf(offsets []checkpoint.Offset, p change.Partition) *checkpoint.Offset {
	if i := slices.IndexFunc(offsets, func(o checkpoint.Offset) bool { return o.Partition == p }); i >= 0 {
		return &offsets[i]
	}
	return nil
}

// Pause stops a pipeline, across restarts too, until Resume. All that it had read is applied on return.
func (s *Service) Pause(pipeline string) error {
	return s.edit(pipeline, func(_ *commit.Tx, state *commit.Pipeline) error {
		state.Paused = true
		return nil
	})
}

// Resume has a halted or paused pipeline try again from where it stopped. renamed
// says that its table has another name at the source from there on.
func (s *Service) Resume(pipeline string, renamed bool) error {
	return s.edit(pipeline, func(tx *commit.Tx, state *commit.Pipeline) error {
		if halt.Recovering(state.Halt) {
			return fmt.Errorf("pipeline %q would apply the rows that its recovery waits for on top of its table; "+
				"end that with `%s`, or give it up with `ingestd offsets reset`", pipeline, state.Halt.Remedy)
		}
		endPause(tx, s.logOf(pipeline), state)
		if renamed {
			state.SourceTable = ""
		}
		return nil
	})
}

func endPause(tx *commit.Tx, log hclog.Logger, state *commit.Pipeline) {
	if state.Paused {
		state.Paused = false
		tx.AfterCommit(func() { log.Warn("the pipeline is no longer paused", "event", "unpaused") })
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
func (s *Service) Skip(skip Skip) error {
	if !skip.Rebuild {
		return s.edit(skip.Pipeline, skip.store)
	}
	return s.withRebuild(skip.Pipeline, func(r *catalog.Rebuild) error {
		return s.editStored(route.ShadowOf(r, skip.Pipeline).ID, skip.store)
	})
}

func (skip Skip) store(tx *commit.Tx, state *commit.Pipeline) error {
	partition := change.Partition{Topic: skip.Topic, ID: skip.Partition}
	o := state.Offset(partition)
	var h *checkpoint.Halt
	for _, candidate := range state.Halts() {
		if candidate.In != nil && *candidate.In == partition {
			h = candidate
		}
	}
	haltedThere := h != nil
	switch {
	case o == nil:
		return sqlerr.New(sqlerr.UndefinedObject, "pipeline %q has not read %q partition %d", skip.Pipeline, skip.Topic, skip.Partition)
	case exchange.IsOrigin(*o) && !haltedThere: // every shard hears from that partition
		return sqlerr.New(sqlerr.UndefinedObject, "pipeline %q is not halted on %q partition %d", skip.Pipeline, skip.Topic, skip.Partition)
	case haltedThere && o.Offset <= min(skip.Offset, h.Offset) && skip.Offset != h.Offset:
		return fmt.Errorf("pipeline %q is halted at offset %d, not %d", skip.Pipeline, h.Offset, skip.Offset)
	case o.Offset > skip.Offset:
		return fmt.Errorf("pipeline %q is already past offset %d, at %d", skip.Pipeline, skip.Offset, o.Offset)
	}
	skips := append(slices.Clone(o.Skips), skip.Offset)
	slices.Sort(skips)
	tx.Offset(state, partition).Skips = slices.Compact(skips)
	return nil
}

// ResetVersions has a pipeline forget the events that it has seen, so that it applies them again.
func (s *Service) ResetVersions(pipeline string) error {
	return s.whileStopped(pipeline, func(p *route.Pipeline) error {
		return s.engine.Do(func(tx *commit.Tx) error {
			if tx.Truncates(p.ID) {
				return errors.New("the pipeline is applying a truncate; try again when that is done")
			}
			return tx.ChangeCatalog(tx.Catalog().ForgetVersions(p.ID))
		})
	})
}

// ResetSink has a sink replace what its destination holds with a new snapshot.
func (s *Service) ResetSink(name string) error {
	return s.engine.Do(func(tx *commit.Tx) error {
		if tx.Catalog().Sink(name) != nil {
			return tx.ChangeCatalog(tx.Catalog().ResetSink(name))
		}
		var names []string
		for _, sink := range tx.Catalog().Sinks {
			names = append(names, sink.Name)
		}
		return fmt.Errorf("there is no sink %q. %s", name, suggest.Name(name, names))
	})
}
