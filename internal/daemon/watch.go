package daemon

import (
	"context"
	"time"

	"github.com/ingestd/ingestd/config"
)

// stablePolls is how many more polls must find a changed file unchanged, so that it
// is not loaded half written.
const stablePolls = 2

// watcher debounces changes to the configuration's files.
type watcher struct {
	seen *config.Inputs
	// stable counts the polls since seen last changed.
	stable int
}

// changed records the files' current state, and reports whether it is new.
func (w *watcher) changed(now *config.Inputs) bool {
	if now.Equal(w.seen) {
		return false
	}
	w.seen = now
	w.stable = 0
	return true
}

func (r *reloader) onChange(ctx context.Context) {
	w := watcher{seen: r.options.Config.Inputs}
	for {
		// Not a ticker, whose ticks could come close together after a delay.
		select {
		case <-ctx.Done():
			return
		case <-time.After(r.options.Watch):
			r.poll(&w)
		}
	}
}

// poll reloads if the files are stable and differ from what was last tried.
func (r *reloader) poll(w *watcher) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if w.changed(w.seen.Reread()) {
		return
	}
	w.stable++
	if w.stable < stablePolls || w.seen.Equal(r.lastTried) {
		return
	}
	// The new text may name other files, which have to be stable as well.
	next, inputs, err := config.Read(r.options.Config.Path)
	if !w.changed(inputs) {
		_ = r.applyAndReport(next, inputs, err) // the error is logged
	}
}
