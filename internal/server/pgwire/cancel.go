package pgwire

import (
	"context"
	"sync"
	"time"

	"github.com/ingestd/ingestd/internal/sqlerr"
)

var (
	errCancelled = sqlerr.New(queryCanceled, "canceling statement due to user request")
	errTimedOut  = sqlerr.New(queryCanceled, "canceling statement due to statement timeout")
)

// canceler stops a connection's statement when it is cancelled or takes too long.
// One context and one timer serve statement after statement.
type canceler struct {
	parent context.Context

	mu       sync.Mutex
	ctx      context.Context
	cancel   context.CancelCauseFunc
	timer    *time.Timer
	deadline time.Time // zero between statements
}

func (w *canceler) start(timeout time.Duration) context.Context {
	w.mu.Lock()
	defer w.mu.Unlock()
	if w.ctx == nil || w.ctx.Err() != nil {
		w.ctx, w.cancel = context.WithCancelCause(w.parent)
	}
	w.deadline = time.Now().Add(timeout)
	if w.timer == nil {
		w.timer = time.AfterFunc(timeout, w.expire)
	} else {
		w.timer.Reset(timeout)
	}
	return w.ctx
}

// finish takes the statement's error, and returns the reason for it if the statement was stopped.
func (w *canceler) finish(err error) error {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.deadline = time.Time{}
	if err != nil && w.ctx.Err() != nil {
		return context.Cause(w.ctx)
	}
	return err
}

func (w *canceler) expire() {
	w.mu.Lock()
	defer w.mu.Unlock()
	if !w.deadline.IsZero() && !time.Now().Before(w.deadline) {
		w.cancel(errTimedOut)
	}
}

func (w *canceler) interrupt() {
	w.mu.Lock()
	defer w.mu.Unlock()
	if !w.deadline.IsZero() {
		w.cancel(errCancelled)
	}
}

func (w *canceler) close() {
	if w.timer != nil {
		w.timer.Stop()
		w.cancel(nil)
	}
}
