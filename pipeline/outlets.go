package pipeline

import (
	"context"
	"errors"
	"fmt"
	"math"
	"slices"

	"github.com/ingestd/ingestd/internal/catalog"
	"github.com/ingestd/ingestd/internal/suggest"
)

// SinkStatus is the state of an outbound sink.
type SinkStatus struct {
	Name  string `json:"name"`
	Table string `json:"table"`
	// State is starting, waiting, snapshot, running, down or stopped.
	State string `json:"state"`
	// LSN is that of the last batch that it has delivered, and Changes counts all that its destination has taken.
	LSN     uint64 `json:"position"`
	Changes int64  `json:"changes"`
	// Backlog is the bytes of the log that it holds back, in whole segments.
	Backlog int64  `json:"backlog"`
	Error   string `json:"error,omitempty"`
}

func (s *Shard) runningOutlets() []*outlet {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.outlets
}

func (s *Shard) outlet(name string) *outlet {
	outlets := s.runningOutlets()
	if i := slices.IndexFunc(outlets, func(o *outlet) bool { return o.config.Name == name }); i >= 0 {
		return outlets[i]
	}
	return nil
}

// startOutlets replaces the stopped ones with those of the configuration, if the shard is ingesting.
func (s *Shard) startOutlets() {
	if !s.ingests {
		return
	}
	var outlets []*outlet
	for _, c := range s.config.Sinks {
		o := &outlet{
			shard: s, config: c, log: s.opts.Log.With("sink", c.Name), done: make(chan struct{}), changed: make(chan struct{}),
			status: SinkStatus{Name: c.Name, Table: c.Table, State: "starting"},
		}
		if old := s.outlet(c.Name); old != nil {
			o.held.Store(old.held.Load())
			o.status.Error = old.report().Error
		}
		var ctx context.Context
		ctx, o.stop = context.WithCancel(s.life)
		outlets = append(outlets, o)
		go o.run(ctx)
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	s.outlets = outlets
}

func (s *Shard) stopOutlets() {
	for _, o := range s.outlets {
		o.stop()
	}
	for _, o := range s.outlets {
		<-o.done
	}
}

// heldBySinks returns the position after which some sink may still need the log.
func (s *Shard) heldBySinks() uint64 {
	held := uint64(math.MaxUint64)
	for _, sink := range s.Catalog().Sinks {
		o := s.outlet(sink.Name)
		if o == nil {
			return 0
		}
		held = min(held, o.held.Load())
	}
	return held
}

func (o *outlet) report() SinkStatus {
	o.mu.Lock()
	defer o.mu.Unlock()
	status := o.status
	status.Backlog = o.shard.log.Backlog(o.held.Load())
	return status
}

func (s *Shard) sinkStatus(c *catalog.Catalog) (all []SinkStatus) {
	for _, sink := range c.Sinks {
		status := SinkStatus{Name: sink.Name, Table: sink.Table, State: "stopped"}
		if o := s.outlet(sink.Name); o != nil {
			status = o.report()
		}
		all = append(all, status)
	}
	return all
}

// sinkAttempts is how often in a row a sink may fail before Wait gives up on it. That takes about 25 seconds.
const sinkAttempts = 9

// awaitOutlets returns once each sink has all that is in the log now, or has been given up on.
func (s *Shard) awaitOutlets(ctx context.Context) (failed error) {
	last := s.log.Last()
	for _, sink := range s.Catalog().Sinks {
		for o := s.outlet(sink.Name); o != nil; o = s.outlet(sink.Name) {
			o.mu.Lock()
			status, failures, changed := o.status, o.failures, o.changed
			o.mu.Unlock()
			if failures >= sinkAttempts {
				failed = errors.Join(failed, fmt.Errorf("sink %q is down: %s", sink.Name, status.Error))
			}
			if failures >= sinkAttempts || status.LSN >= last {
				break
			}
			select {
			case <-changed:
			case <-o.done: // a reload replaces it, once it has the lock
				s.admin.Lock()
				err := context.Cause(s.life)
				s.admin.Unlock()
				if err != nil {
					return err
				}
			case <-ctx.Done():
				return ctx.Err()
			}
		}
	}
	return failed
}

// ResetSink has a sink replace what its destination holds with a new snapshot.
func (s *Shard) ResetSink(name string) error {
	return s.do(func(b *batch) error {
		var names []string
		for _, sink := range b.catalog.Sinks {
			if names = append(names, sink.Name); sink.Name == name {
				return b.changeCatalog(b.catalog.ResetSink(name))
			}
		}
		return fmt.Errorf("there is no sink %q. %s", name, suggest.Name(name, names))
	})
}
