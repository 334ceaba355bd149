package snapshot

import (
	"context"
	"errors"
	"sync"
	"time"

	"github.com/hashicorp/go-hclog"

	"github.com/ingestd/ingestd/pipeline"
)

// Snapshotter takes the snapshots of one open shard.
type Snapshotter struct {
	Series *Series
	Shard  *pipeline.Shard
	Log    hclog.Logger
	// Term and Confirm are passed to Series.Publish. Outside a cluster, leave both
	// unset: the term is then one above the newest snapshot's.
	Term    uint64
	Confirm func(published bool) error

	mu sync.Mutex
	// lastLSN is the LSN of the last snapshot, or zero.
	lastLSN uint64
	// failing is set during a run of failures, so that only the first is logged.
	failing bool
}

// Run takes a snapshot at once and at every interval, until ctx ends. It tries a failed one again sooner.
func (s *Snapshotter) Run(ctx context.Context, every time.Duration) {
	for {
		wait := every
		if err := s.Take(ctx); err != nil {
			wait = min(every, 10*time.Second)
		}
		select {
		case <-ctx.Done():
			return
		case <-time.After(wait):
		}
	}
}

// Take takes a snapshot, unless nothing has changed since the last. It logs the outcome.
func (s *Snapshotter) Take(ctx context.Context) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	err := s.take(ctx)
	switch {
	case errors.Is(ctx.Err(), context.Canceled):
		return err
	case err != nil && !s.failing:
		s.Log.Error("no snapshot can be taken", "event", "snapshot_failed", "error", err.Error())
	case err == nil && s.failing:
		s.Log.Warn("snapshots are taken again", "event", "snapshot_recovered")
	}
	s.failing = err != nil
	return err
}

func (s *Snapshotter) take(ctx context.Context) error {
	status, err := s.Shard.Status()
	if err != nil || status.LSN == s.lastLSN {
		return err
	}
	if s.Confirm == nil {
		newest, err := s.Series.Newest(ctx)
		if err != nil {
			return err
		}
		s.Confirm = func(bool) error { return nil }
		if newest != nil {
			s.Term = newest.Term + 1
		}
	}
	return s.Shard.Freeze(func(dir string) error {
		sent, err := s.Series.Publish(ctx, dir, s.Term, s.Confirm)
		if err == nil {
			s.lastLSN = status.LSN
			s.Log.Info("a snapshot has been taken", "event", "snapshot", "position", status.LSN, "sent_bytes", sent)
		}
		return err
	})
}

// lastTimeout keeps a store that is out of reach from holding up a stop or a hand-over.
const lastTimeout = 30 * time.Second

// TakeLast is Take for a shard that is about to be closed.
func (s *Snapshotter) TakeLast(ctx context.Context) error {
	ctx, cancel := context.WithTimeout(ctx, lastTimeout)
	defer cancel()
	return s.Take(ctx)
}
