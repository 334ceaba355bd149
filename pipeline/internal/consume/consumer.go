package consume

import (
	"context"
	"errors"
	"io"
	"sync"
	"time"

	"github.com/hashicorp/go-hclog"

	"github.com/ingestd/ingestd/checkpoint"
	"github.com/ingestd/ingestd/internal/change"
	"github.com/ingestd/ingestd/internal/source"
	"github.com/ingestd/ingestd/pipeline/internal/maintain"
)

// State is where a consumer is in its life, as of the last commit. Users see these names.
type State string

// The states, in the order in which a consumer passes them.
const (
	// Starting plans its rule and connects to its source.
	Starting State = "starting"
	// Waiting cannot plan its rule or a trigger until a backfill is done.
	Waiting State = "waiting"
	// CatchingUp has yet to reach the end offsets that it saw at its start.
	CatchingUp State = "catching_up"
	// Running has reached them.
	Running State = "running"
	// Halted has met an error, in all its partitions or for a mirror in some. Only a new consumer goes on from there.
	Halted State = "halted"
	// Stopped has been told to stop, or has read all of a bounded source.
	Stopped State = "stopped"
)

// Status is what the store does not know of a running pipeline.
type Status struct {
	State State
	// Ends are the source's end offsets, as far as they are known. SourceDown says that it is out of reach.
	Ends       map[change.Partition]int64
	SourceDown bool
	// LastEvent is when a message was last applied, and MessageTime the broker's time of that message.
	LastEvent   time.Time
	MessageTime int64
	// Freshness is as stored, or about to be.
	Freshness checkpoint.Freshness
	// StartedAt is when the consumer started, and StartEvents the pipeline's total of events by then.
	StartedAt   time.Time
	StartEvents int64
}

// Consumer is one run of a pipeline, from its start until it is stopped or halts.
type Consumer struct {
	Run
	group   *Group
	bounded bool
	log     hclog.Logger
	reader  source.Reader
	// cursor is the applier's alone.
	cursor *cursor

	// stop ends the consumer. stopReading ends only its reading, so that a halted one still watches its lag.
	stop, stopReading context.CancelFunc
	// drained is closed once all that it has read is committed or dropped, and done when its goroutines have ended.
	drained, done chan struct{}

	mu sync.Mutex
	// status has Ends only once the reader is closed.
	status Status
}

func (g *Group) launch(run Run, bounded bool) *Consumer {
	p, now := run.Pipeline, g.engine.Now()
	c := &Consumer{
		Run:     run,
		group:   g,
		bounded: bounded,
		drained: make(chan struct{}),
		done:    make(chan struct{}),
		status:  Status{State: Starting, LastEvent: now, StartedAt: now},
	}
	if p.Shadow { // whoever runs the rebuild reports on it
		c.log = hclog.NewNullLogger()
		c.reader = g.NewReader(p.Config)
	} else {
		c.log = g.engine.Log.With("pipeline", p.Config.Name)
		c.reader = g.newReader(p.Config, p.Config.Name, bounded, g.engine.Log)
	}
	c.cursor = newCursor(c)
	var running, reading context.Context
	running, c.stop = context.WithCancel(g.engine.Context())
	reading, c.stopReading = context.WithCancel(running)
	g.engine.Go(func() error {
		c.run(running, reading)
		return nil
	})
	return c
}

// Bounded reports whether the consumer stops at the end offsets that it saw at its start.
func (c *Consumer) Bounded() bool { return c.bounded }

// WatchesSilence reports whether the consumer expects its source to keep sending.
func (c *Consumer) WatchesSilence() bool { return !c.bounded && c.Pipeline.Config.MaxSilence > 0 }

// Status returns the consumer's status.
func (c *Consumer) Status() Status {
	c.mu.Lock()
	defer c.mu.Unlock()
	status := c.status
	if status.Ends == nil {
		status.Ends = c.reader.Ends()
	}
	status.SourceDown = c.reader.Down()
	return status
}

func (c *Consumer) updateStatus(update func(*Status)) {
	c.mu.Lock()
	defer c.mu.Unlock()
	update(&c.status)
}

func (c *Consumer) setState(state State) { c.updateStatus(func(s *Status) { s.State = state }) }

// run reads until that ends, waits for the applier to finish with what was read, and then only watches the lag.
func (c *Consumer) run(running, reading context.Context) {
	defer close(c.done)
	var background sync.WaitGroup
	defer background.Wait()
	if p := c.Pipeline; !p.Shadow {
		background.Go(func() { maintain.KeepExpiringVersions(running, c.group.engine, p.Versions, p.Config.VersionRetention) })
	}
	if c.WatchesSilence() {
		background.Go(func() { c.watchSilence(reading) })
	}

	err := c.read(reading)
	end := &inputEnd{}
	switch {
	case reading.Err() != nil || errors.Is(err, errPaused):
		end.cause = interrupted
	case errors.Is(err, io.EOF):
		end.cause = exhausted
	default:
		end.cause = failed
		end.err = err
	}
	c.group.dispatcher.queue.push(&item{cursor: c.cursor, end: end}, false)
	select {
	case <-c.drained:
	case <-c.group.engine.Context().Done():
	}
	c.updateStatus(func(s *Status) { s.Ends = c.reader.Ends() })
	c.reader.Close()
	c.watchEnds(running)
}

const watchEndsEvery = 10 * time.Second

// watchEnds keeps the lag of a halted or paused pipeline true, without holding a reader's memory.
func (c *Consumer) watchEnds(ctx context.Context) {
	wait := watchEndsEvery
	if len(c.Status().Ends) == 0 { // it never got as far as asking
		wait = 0
	}
	for {
		select {
		case <-ctx.Done():
			return
		case <-time.After(wait):
		}
		wait = watchEndsEvery
		spans, err := c.group.Spans(ctx, c.Pipeline.Config)
		if err != nil {
			continue
		}
		ends := map[change.Partition]int64{}
		for _, span := range spans {
			ends[span.End.Partition] = span.End.Offset
		}
		c.updateStatus(func(s *Status) { s.Ends = ends })
	}
}
