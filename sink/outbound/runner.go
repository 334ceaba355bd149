package outbound

import (
	"context"
	"errors"
	"sync"
	"sync/atomic"
	"time"

	"github.com/hashicorp/go-hclog"

	"github.com/ingestd/ingestd/config"
	"github.com/ingestd/ingestd/wal"
)

const (
	firstRetry = 100 * time.Millisecond
	lastRetry  = 10 * time.Second
)

// runner keeps one sink connected. The shard stores nothing of how far a sink has come: the
// destination's bookmark says that, and until the bookmark is known all of the WAL is retained.
type runner struct {
	shard   Shard
	newSink NewSink
	config  *config.Sink
	log     hclog.Logger
	stop    context.CancelFunc
	done    chan struct{}
	// retained is the LSN after which the WAL must be kept.
	retained atomic.Uint64

	mu     sync.Mutex
	status Status
	// failures counts the attempts in a row that got nowhere.
	failures int
	// changed is closed at the next update.
	changed chan struct{}
}

// start starts a runner, which goes on from the one that it replaces if that is not nil.
func (g *Group) start(c *config.Sink, replaced *runner) *runner {
	r := &runner{
		shard:   g.shard,
		newSink: g.newSink,
		config:  c,
		log:     g.log.With("sink", c.Name),
		done:    make(chan struct{}),
		changed: make(chan struct{}),
		status:  Status{Name: c.Name, Table: c.Table, State: "starting"},
	}
	if replaced != nil {
		r.retained.Store(replaced.retained.Load())
		r.status.Error = replaced.report().Error
	}
	var ctx context.Context
	ctx, r.stop = context.WithCancel(g.shard.Context())
	go r.run(ctx)
	return r
}

func (r *runner) run(ctx context.Context) {
	defer close(r.done)
	for {
		sink := r.newSink(r.config, r.log)
		err := (&connection{runner: r, sink: sink}).follow(ctx)
		sink.Close()
		if ctx.Err() != nil {
			return
		}
		if errors.Is(err, errReshaped) || errors.Is(err, wal.ErrTrimmed) {
			continue
		}
		select {
		case <-ctx.Done():
		case <-time.After(r.noteFailure(err)):
		}
	}
}

// noteFailure returns how long to wait before the next attempt.
func (r *runner) noteFailure(err error) (wait time.Duration) {
	r.update(func(s *Status) {
		if s.Error == "" {
			r.log.Error("a sink cannot deliver, and keeps trying", "event", "sink_down", "error", err.Error())
		}
		s.State = "down"
		s.Error = err.Error()
		wait = min(firstRetry<<min(r.failures, 10), lastRetry)
		r.failures++
	})
	return wait
}

// noteDelivered says that the destination has all up to an LSN, which came to so many changes.
func (r *runner) noteDelivered(lsn uint64, changes int64) {
	r.update(func(s *Status) {
		if s.Error != "" {
			r.log.Warn("a sink delivers again", "event", "sink_up")
		}
		s.State = "running"
		s.Error = ""
		s.LSN = lsn
		s.Changes = changes
		r.failures = 0
	})
}

func (r *runner) update(change func(*Status)) {
	r.mu.Lock()
	defer r.mu.Unlock()
	change(&r.status)
	close(r.changed)
	r.changed = make(chan struct{})
}

func (r *runner) backlog() int64 { return r.shard.WAL().Backlog(r.retained.Load()) }

func (r *runner) report() Status {
	r.mu.Lock()
	defer r.mu.Unlock()
	status := r.status
	status.Backlog = r.backlog()
	return status
}
