package outbound

import (
	"context"
	"errors"
	"fmt"
	"math"
	"slices"
	"sync"

	"github.com/hashicorp/go-hclog"

	"github.com/ingestd/ingestd/config"
	"github.com/ingestd/ingestd/internal/catalog"
	"github.com/ingestd/ingestd/internal/kv"
	"github.com/ingestd/ingestd/wal"
)

// Shard is what sinks read from.
type Shard interface {
	// Catalog returns the newest catalog that has been committed.
	Catalog() *catalog.Catalog
	// Snapshot returns a reader of the store as it is now, with its catalog. done closes it.
	Snapshot() (rows kv.Reader, c *catalog.Catalog, done func() error, err error)
	// NextCommit returns a channel that is closed once another transaction can be read.
	NextCommit() <-chan struct{}
	WAL() *wal.Log
	// Context is done once the shard has closed or failed.
	Context() context.Context
}

// NewSink returns a sink that has yet to connect.
type NewSink func(*config.Sink, hclog.Logger) Sink

// Group is the runners of a shard's sinks. It is safe for concurrent use.
type Group struct {
	shard   Shard
	newSink NewSink
	log     hclog.Logger

	// control is held while the runners are being replaced.
	control sync.Mutex
	// stopped says that Stop has come after the last Restart. It is under control.
	stopped bool
	mu      sync.Mutex
	runners []*runner
}

// NewGroup returns a group that runs no sink yet.
func NewGroup(shard Shard, newSink NewSink, log hclog.Logger) *Group {
	return &Group{shard: shard, newSink: newSink, log: log}
}

// Restart stops the runners, calls change, and starts a runner for each of the sinks that it returns.
func (g *Group) Restart(change func() []*config.Sink) {
	g.control.Lock()
	defer g.control.Unlock()
	g.stop()
	g.stopped = false
	var runners []*runner
	for _, c := range change() {
		runners = append(runners, g.start(c, g.runner(c.Name)))
	}
	g.mu.Lock()
	defer g.mu.Unlock()
	g.runners = runners
}

// Stop stops the runners. They go on retaining the WAL that they need.
func (g *Group) Stop() {
	g.control.Lock()
	defer g.control.Unlock()
	g.stopped = true
	g.stop()
}

func (g *Group) stop() {
	for _, r := range g.running() {
		r.stop()
	}
	for _, r := range g.running() {
		<-r.done
	}
}

func (g *Group) running() []*runner {
	g.mu.Lock()
	defer g.mu.Unlock()
	return g.runners
}

// runner returns that of a sink, or nil.
func (g *Group) runner(name string) *runner {
	runners := g.running()
	if i := slices.IndexFunc(runners, func(r *runner) bool { return r.config.Name == name }); i >= 0 {
		return runners[i]
	}
	return nil
}

// RetainedLSN returns the LSN after which some sink may still need the WAL. One that does not run may need all of it.
func (g *Group) RetainedLSN() uint64 {
	retained := uint64(math.MaxUint64)
	for _, sink := range g.shard.Catalog().Sinks {
		r := g.runner(sink.Name)
		if r == nil {
			return 0
		}
		retained = min(retained, r.retained.Load())
	}
	return retained
}

// Backlog is the WAL that a sink retains, and its max_backlog, in bytes.
type Backlog struct {
	Sink         string
	Bytes, Limit int64
}

// Backlogs returns those of the running sinks.
func (g *Group) Backlogs() (all []Backlog) {
	for _, r := range g.running() {
		all = append(all, Backlog{Sink: r.config.Name, Bytes: r.backlog(), Limit: r.config.MaxBacklog})
	}
	return all
}

// Status is the state of a sink.
type Status struct {
	Name  string `json:"name"`
	Table string `json:"table"`
	// State is starting, waiting, snapshot, running, down or stopped.
	State string `json:"state"`
	// LSN is that of the last batch that it has delivered, and Changes counts all that its destination has taken.
	LSN     uint64 `json:"position"`
	Changes int64  `json:"changes"`
	// Backlog is the bytes of the WAL that it retains, in whole segments.
	Backlog int64  `json:"backlog"`
	Error   string `json:"error,omitempty"`
}

// Status returns the state of each sink of a catalog.
func (g *Group) Status(c *catalog.Catalog) (all []Status) {
	for _, sink := range c.Sinks {
		status := Status{Name: sink.Name, Table: sink.Table, State: "stopped"}
		if r := g.runner(sink.Name); r != nil {
			status = r.report()
		}
		all = append(all, status)
	}
	return all
}

// LogProgress writes a line for each running sink.
func (g *Group) LogProgress() {
	for _, r := range g.running() {
		s := r.report()
		r.log.Info("progress of a sink", "event", "sink_progress", "state", s.State, "position", s.LSN, "changes", s.Changes, "backlog", s.Backlog, "error", s.Error)
	}
}

// maxAttempts is how often in a row a sink may fail before Wait gives up on it. That takes about 25 seconds.
const maxAttempts = 9

// Wait returns once each running sink has all that is in the WAL now, or has been given up on. Its error names those.
func (g *Group) Wait(ctx context.Context) error {
	last := g.shard.WAL().LastLSN()
	var failures []error
	for _, sink := range g.shard.Catalog().Sinks {
		down, err := g.waitFor(ctx, sink.Name, last)
		if err != nil {
			return err
		}
		failures = append(failures, down)
	}
	return errors.Join(failures...)
}

func (g *Group) waitFor(ctx context.Context, name string, lsn uint64) (down, err error) {
	for r := g.runner(name); r != nil; r = g.runner(name) {
		r.mu.Lock()
		status, failures, changed := r.status, r.failures, r.changed
		r.mu.Unlock()
		if failures >= maxAttempts {
			return fmt.Errorf("sink %q is down: %s", name, status.Error), nil
		}
		if status.LSN >= lsn {
			break
		}
		select {
		case <-changed:
		case <-r.done:
			if err := g.awaitRestart(); err != nil {
				return nil, err
			}
		case <-ctx.Done():
			return nil, ctx.Err()
		}
	}
	return nil, nil
}

// awaitRestart returns once a Restart that has stopped the runners has replaced them, or with an error if the shard has ended.
func (g *Group) awaitRestart() error {
	g.control.Lock()
	defer g.control.Unlock()
	if g.stopped {
		return errors.New("the sinks have been stopped")
	}
	return context.Cause(g.shard.Context())
}
