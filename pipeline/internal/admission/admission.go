// Package admission pauses the reading of sources while the disk is low or a sink is too far behind. While the disk is low, it gives back what space it can.
package admission

import (
	"context"
	"fmt"
	"maps"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/ingestd/ingestd/pipeline/internal/commit"
	"github.com/ingestd/ingestd/sink/outbound"
)

// checkEvery is short enough that the disk fills by only a few megabytes between two checks.
const checkEvery = 100 * time.Millisecond

// causeDisk is the cause that backfills wait for too. They do not wait for a sink, which may be waiting for them.
const causeDisk = "disk"

// Controller decides whether sources may be read. It is safe for concurrent use.
type Controller struct {
	engine   *commit.Engine
	backlogs func() []outbound.Backlog
	started  sync.Once

	readAhead atomic.Int64
	// ranLow is signalled when a pause for the disk begins.
	ranLow chan struct{}

	mu sync.Mutex
	// reasons says, for each cause of a pause, what to do about it. It is replaced, never changed.
	reasons map[string]string
	// resumed is closed when the pause ends, and is nil while there is none.
	resumed chan struct{}
}

// New returns a controller that admits everything until Start. backlogs returns those of the running sinks.
func New(e *commit.Engine, backlogs func() []outbound.Backlog) *Controller {
	c := &Controller{engine: e, backlogs: backlogs, ranLow: make(chan struct{}, 1)}
	c.readAhead.Store(int64(e.Budget.Queue))
	return c
}

// Start is for whatever is about to read sources. Only the first call does anything.
func (c *Controller) Start() {
	c.started.Do(func() {
		c.check()
		c.engine.Go(c.keepReclaiming)
		c.engine.Every(checkEvery, func() error {
			c.check()
			return nil
		})
	})
}

// Wait returns once sources may be read.
func (c *Controller) Wait(ctx context.Context) error {
	c.mu.Lock()
	resumed := c.resumed
	c.mu.Unlock()
	if resumed != nil {
		select {
		case <-resumed:
		case <-ctx.Done():
		}
	}
	return ctx.Err()
}

// ReadAhead returns how many bytes of events may wait for the applier.
func (c *Controller) ReadAhead() int { return int(c.readAhead.Load()) }

// Reasons returns why sources may not be read, a sentence each, or nothing.
func (c *Controller) Reasons() []string { return slices.Sorted(maps.Values(c.current())) }

// Paused reports whether sources may not be read.
func (c *Controller) Paused() bool { return len(c.current()) > 0 }

// DiskLow reports whether the disk is a cause of a pause.
func (c *Controller) DiskLow() bool { return c.current()[causeDisk] != "" }

func (c *Controller) current() map[string]string {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.reasons
}

// check looks at every cause. Each ends only with a quarter to spare, so that ingestion does not flap.
func (c *Controller) check() {
	was, reasons := c.current(), map[string]string{}
	if reason := c.checkDisk(was[causeDisk] != ""); reason != "" {
		reasons[causeDisk] = reason
	}
	for _, b := range c.backlogs() {
		cause, limit := "sink "+b.Sink, b.Limit
		if was[cause] != "" {
			limit -= limit / 4
		}
		if b.Bytes > limit {
			reasons[cause] = fmt.Sprintf("sink %q holds back more of the WAL than its max_backlog of %d MiB; bring its destination back, raise the limit, or remove the sink", b.Sink, b.Limit>>20)
		}
	}
	c.set(reasons)
	switch wasLow, isLow := was[causeDisk] != "", reasons[causeDisk] != ""; {
	case wasLow && !isLow:
		c.engine.Wake() // for any backfill
	case isLow && !wasLow:
		select {
		case c.ranLow <- struct{}{}:
		default:
		}
	}
}

// set replaces the causes, and logs those that come and go.
func (c *Controller) set(reasons map[string]string) {
	c.mu.Lock()
	defer c.mu.Unlock()
	for cause, reason := range reasons {
		if c.reasons[cause] == "" {
			c.engine.Log.Error("ingestion is paused", "event", "ingestion_paused", "cause", cause, "reason", reason)
		}
	}
	for cause := range c.reasons {
		if reasons[cause] == "" {
			c.engine.Log.Warn("ingestion is no longer paused for this", "event", "ingestion_resumed", "cause", cause)
		}
	}
	c.reasons = reasons
	switch {
	case len(reasons) > 0 && c.resumed == nil:
		c.resumed = make(chan struct{})
	case len(reasons) == 0 && c.resumed != nil:
		close(c.resumed)
		c.resumed = nil
	}
}
