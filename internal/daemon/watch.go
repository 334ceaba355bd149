package daemon

import (
	"context"
	"time"

	"github.com/ingestd/ingestd/config"
)

// stillPolls is how many more polls must find a change as it was first seen, so that a file is not taken half written.
const stillPolls = 2

// watcher tells when the configuration's files have come to rest.
type watcher struct {
	seen  *config.Inputs
	still int
}

func (w *watcher) changed(now *config.Inputs) bool {
	if now.Equal(w.seen) {
		return false
	}
	w.seen, w.still = now, 0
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

// poll reloads if the files are at rest, and are not what was last tried.
func (r *reloader) poll(w *watcher) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if w.changed(w.seen.Reread()) {
		return
	}
	if w.still++; w.still < stillPolls || w.seen.Equal(r.tried) {
		return
	}
	// The new text may name other files, which have to be at rest as well.
	if next, inputs, err := config.Read(r.options.Config.Path); !w.changed(inputs) {
		_ = r.take(next, inputs, err) // the log has it
	}
}
