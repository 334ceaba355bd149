package snapshot

import (
	"context"
	"errors"
	"sync"
	"time"

	"github.com/hashicorp/go-hclog"

	"github.com/ingestd/ingestd/pipeline"
)

// Keeper takes the snapshots of one open shard.
type Keeper struct {
	Series *Series
	Shard  *pipeline.Shard
	Log    hclog.Logger
	// Term and Confirm are passed to Series.Publish. Outside a cluster, leave both
	// unset: the term is then one above the newest snapshot's.
	Term    uint64
	Confirm func(published bool) error

	mu sync.Mutex
	// lastLSN is the LSN of the last snapshot, or zero.
	position uint64
	// failing is set during a run of failures, so that only the first is logged.
	failing bool
}

// Run takes a snapshot at once and at every interval, until ctx ends. It tries a failed one again sooner.
func (k *Keeper) Run(ctx context.Context, every time.Duration) {
	for {
		wait := every
		if err := k.Take(ctx); err != nil {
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
func (k *Keeper) Take(ctx context.Context) error {
	k.mu.Lock()
	defer k.mu.Unlock()
	err := k.take(ctx)
	switch {
	case errors.Is(ctx.Err(), context.Canceled):
		return err
	case err != nil && !k.failing:
		k.Log.Error("no snapshot can be taken", "event", "snapshot_failed", "error", err.Error())
	case err == nil && k.failing:
		k.Log.Warn("snapshots are taken again", "event", "snapshot_recovered")
	}
	k.failing = err != nil
	return err
}

func (k *Keeper) take(ctx context.Context) error {
	status, err := k.Shard.Status()
	if err != nil || status.LSN == k.position {
		return err
	}
	if k.Confirm == nil {
		newest, err := k.Series.Newest(ctx)
		if err != nil {
			return err
		}
		k.Confirm = func(bool) error { return nil }
		if newest != nil {
			k.Term = newest.Term + 1
		}
	}
	return k.Shard.Freeze(func(dir string) error {
		sent, err := k.Series.Publish(ctx, dir, k.Term, k.Confirm)
		if err == nil {
			k.position = status.LSN
			k.Log.Info("a snapshot has been taken", "event", "snapshot", "position", status.LSN, "sent_bytes", sent)
		}
		return err
	})
}

// lastTimeout keeps a store that is out of reach from holding up a stop or a hand-over.
const lastTimeout = 30 * time.Second

// TakeLast is Take for a shard that is about to be closed.
func (k *Keeper) TakeLast(ctx context.Context) error {
	ctx, cancel := context.WithTimeout(ctx, lastTimeout)
	defer cancel()
	return k.Take(ctx)
}
