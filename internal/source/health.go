package source

import (
	"cmp"
	"context"
	"sync"
	"time"

	"github.com/hashicorp/go-hclog"

	"github.com/ingestd/ingestd/config"
	"github.com/ingestd/ingestd/internal/broker"
	"github.com/ingestd/ingestd/internal/change"
)

// describing is the activity of asking a broker what it holds.
const describing = "describe"

// health turns the results of a reader's requests into one log line where a
// failure begins and one where it ends. Results are kept by activity, so that
// one that works does not hide another that fails. It is safe for concurrent use.
type health struct {
	opts   Options
	timing timing

	mu      sync.Mutex
	failing map[string]time.Time // when each failing activity began to fail
	down    time.Time            // when the logged outage began, or zero
	missing map[string]bool      // topics that were logged as missing
	worked  bool                 // whether any activity has ever succeeded
	refused bool                 // whether an authentication failure was logged in this outage
}

func newHealth(opts Options, t timing) *health {
	return &health{opts: opts, timing: t, failing: map[string]time.Time{}, missing: map[string]bool{}}
}

// report records the result of one try at an activity. It returns the error
// that ends the reader, or nil if the reader goes on.
func (h *health) report(activity string, err error) error {
	if err == nil {
		h.succeed(activity)
		return nil
	}
	if isPermanent(err) {
		return err
	}
	h.mu.Lock()
	defer h.mu.Unlock()
	refusal := broker.AsAuthError(h.opts.Source.Auth, err)
	if refusal != nil {
		// Credentials that have never worked are more likely wrong than about to be renewed.
		err = refusal
		if !refusal.Retriable || !h.worked {
			return permanentf("source %q: %w", h.opts.Source.Name, refusal)
		}
	}
	since, ok := h.failing[activity]
	if !ok {
		since = time.Now()
		if timedOut(err) { // the outage began when the request was sent
			since = since.Add(-requestTimeout)
		}
		h.failing[activity] = since
	}
	lasted := time.Since(since)
	switch {
	case lasted < h.timing.grace:
	case refusal != nil && !h.refused:
		h.down = cmp.Or(h.down, since)
		h.refused = true
		h.opts.Log.Warn("authentication to the source no longer works; retrying", "event", "source_down", "error", err)
	case h.down.IsZero():
		h.down = since
		h.opts.Log.Warn("the source is out of reach; retrying", "event", "source_down", "error", err)
	}
	if h.opts.Bounded && lasted >= h.timing.giveUp {
		// Not wrapped: a request's timeout must not pass for the end of the caller's context.
		return permanentf("source %q has been out of reach for %s: %s", h.opts.Source.Name, h.timing.giveUp, err.Error())
	}
	return nil
}

// isDown reports whether an outage has been logged and has not ended.
func (h *health) isDown() bool {
	h.mu.Lock()
	defer h.mu.Unlock()
	return !h.down.IsZero()
}

// succeed records that an activity works, or is no longer needed.
func (h *health) succeed(activity string) {
	h.mu.Lock()
	defer h.mu.Unlock()
	delete(h.failing, activity)
	h.worked = true
	if len(h.failing) == 0 && !h.down.IsZero() {
		h.opts.Log.Info("the source is back", "event", "source_up", "down_seconds", int64(time.Since(h.down).Seconds()))
		h.down = time.Time{}
		h.refused = false
	}
}

// retry calls try until it succeeds, or until report or the context ends it.
func (h *health) retry(ctx context.Context, activity string, try func() error) error {
	for {
		err := try()
		if err != nil && ctx.Err() != nil {
			return ctx.Err()
		}
		if fatal := h.report(activity, err); fatal != nil {
			return fatal
		}
		if err == nil {
			return nil
		}
		if err := sleep(ctx, h.timing.retry); err != nil {
			return err
		}
	}
}

// absent records that a topic, stream or file, as noun says, does not exist.
// That is an error only for a bounded reader.
func (h *health) absent(noun, topic string) error {
	if h.opts.SkipAbsent && h.opts.Source.Kind == config.Kafka {
		return nil
	}
	if h.opts.Bounded {
		return permanentf("source %q has no %s %q", h.opts.Source.Name, noun, topic)
	}
	h.mu.Lock()
	defer h.mu.Unlock()
	if !h.missing[topic] {
		h.missing[topic] = true
		h.opts.Log.Warn("the topic, stream or file does not exist; waiting for it", "event", "topic_missing", "topic", topic)
	}
	return nil
}

// present records that a topic exists.
func (h *health) present(topic string) {
	h.mu.Lock()
	defer h.mu.Unlock()
	if h.missing[topic] {
		delete(h.missing, topic)
		h.opts.Log.Info("the topic, stream or file has appeared", "event", "topic_found", "topic", topic)
	}
}

// matched records whether a pattern matches anything. One that does not is like a missing topic.
func (h *health) matched(noun, pattern string, found bool) error {
	if !found {
		return h.absent(noun+" that matches", pattern)
	}
	h.present(pattern)
	return nil
}

// failFast returns a fresh health that gives up as a bounded reader's does. It is
// for Spans and At, where an operator is waiting for the answer.
func (h *health) failFast() *health {
	opts := h.opts
	opts.Bounded = true
	return newHealth(opts, h.timing)
}

func logAdded(log hclog.Logger, pos change.Position) {
	log.Info("reading a new partition", "event", "partition_added", "topic", pos.Topic, "partition", pos.ID, "offset", pos.Offset)
}

func sleep(ctx context.Context, d time.Duration) error {
	select {
	case <-time.After(d):
		return nil
	case <-ctx.Done():
		return ctx.Err()
	}
}
