package source

import (
	"context"
	"errors"
	"fmt"
	"io"
	"time"
)

// kafkaWatcher keeps one fetcher running for each leader that has something to read.
type kafkaWatcher struct {
	*kafkaReader
	fetchers map[int32]context.CancelFunc // those running, by leader
	ended    chan fetcherEnd
}

type fetcherEnd struct {
	leader int32
	err    error
}

// fetching names the activity of fetching from one broker.
func fetching(leader int32) string { return fmt.Sprint("fetch ", leader) }

// watch runs until ctx ends, a failure proves permanent, or a bounded reader
// has fetched everything, which is io.EOF.
func (r *kafkaReader) watch(ctx context.Context) error {
	w := kafkaWatcher{kafkaReader: r, fetchers: map[int32]context.CancelFunc{}, ended: make(chan fetcherEnd)}
	defer w.stopFetchers()
	w.startFetchers(ctx)
	due := time.NewTimer(w.refreshWait())
	defer due.Stop()
	for !w.finished() {
		select {
		case <-ctx.Done():
			return ctx.Err()
		case end := <-w.ended:
			w.retire(end.leader)
			if ctx.Err() != nil {
				return ctx.Err()
			}
			if err := r.health.report(fetching(end.leader), end.err); err != nil {
				return w.explain(ctx, err)
			}
			due.Reset(r.timing.retry)
		case <-due.C:
			err := w.refresh(ctx)
			if ctx.Err() != nil {
				return ctx.Err()
			}
			if err := r.health.report(describing, err); err != nil {
				return err
			}
			if err != nil {
				due.Reset(r.timing.retry)
			} else {
				due.Reset(w.refreshWait())
			}
		}
	}
	return io.EOF
}

// refreshWait grows with the readers and the partitions, so that an idle daemon stays idle however many there are.
// A failed fetch still has the metadata asked for at once, and each fetch brings its partitions' ends.
func (w *kafkaWatcher) refreshWait() time.Duration {
	const readersPerStep, partitionsPerStep, maxSteps = 20, 500, 10
	steps := 1 + w.opts.OtherReaders/readersPerStep + len(w.cursors)/partitionsPerStep
	return w.timing.refresh * time.Duration(min(steps, maxSteps))
}

// explain looks for a better reason for a lost position. To a fetcher, a topic
// that was created again a moment ago looks like a log that was cut back.
func (w *kafkaWatcher) explain(ctx context.Context, err error) error {
	var lost *LostError
	if !errors.As(err, &lost) {
		return err
	}
	if metadata, describeErr := w.describe(ctx, w.health, w.topics); describeErr == nil {
		if cause := metadata.check(lost.Position); isPermanent(cause) {
			return cause
		}
	}
	return err
}

func (w *kafkaWatcher) finished() bool {
	if !w.opts.Bounded || len(w.fetchers) > 0 {
		return false
	}
	for _, c := range w.cursors {
		if w.unfinished(c) {
			return false
		}
	}
	return true
}

// unfinished reports whether a partition has more to be read.
func (r *kafkaReader) unfinished(c *cursor) bool {
	return !r.opts.Bounded || c.pos.Offset != unknownOffset && c.pos.Offset < c.startEnd
}

// refresh brings the metadata, the fetchers and the ends up to date.
func (w *kafkaWatcher) refresh(ctx context.Context) error {
	if !w.opts.Bounded && time.Since(w.listed) >= w.timing.discover {
		if err := w.relist(ctx); err != nil {
			return err
		}
	}
	metadata, err := w.describe(ctx, w.health, w.topics)
	if err != nil {
		return err
	}
	if !metadata.equal(w.metadata) {
		w.stopFetchers()
		// Forget the failures of brokers that no longer lead any of the partitions.
		leaders := metadata.byLeader()
		for leader := range w.metadata.byLeader() {
			if leaders[leader] == nil {
				w.health.succeed(fetching(leader))
			}
		}
		if err := w.adopt(metadata); err != nil {
			return err
		}
	}
	w.startFetchers(ctx)
	for leader, partitions := range metadata.byLeader() {
		ends, leaderErr := w.listOffsets(ctx, metadata, leader, partitions, latest)
		for p, end := range ends {
			w.ends.raise(p, end)
		}
		if err == nil {
			err = leaderErr
		}
	}
	return err
}

func (w *kafkaWatcher) startFetchers(ctx context.Context) {
	for leader, partitions := range w.metadata.byLeader() {
		if w.fetchers[leader] != nil {
			continue
		}
		f := w.newFetcher(leader, partitions)
		f.dropFinished()
		if len(f.cursors) == 0 {
			w.health.succeed(fetching(leader))
			continue
		}
		ctx, cancel := context.WithCancel(ctx)
		w.fetchers[leader] = cancel
		go func() { w.ended <- fetcherEnd{leader, f.run(ctx)} }()
	}
}

// stopFetchers stops all fetchers and drops their errors. A permanent one will recur.
func (w *kafkaWatcher) stopFetchers() {
	for _, cancel := range w.fetchers {
		cancel()
	}
	for len(w.fetchers) > 0 {
		end := <-w.ended
		w.retire(end.leader)
	}
}

func (w *kafkaWatcher) retire(leader int32) {
	cancel := w.fetchers[leader]
	cancel()
	delete(w.fetchers, leader)
}
