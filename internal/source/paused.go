package source

import (
	"context"
	"maps"
	"sync/atomic"
	"time"

	"github.com/ingestd/ingestd/internal/change"
)

// pauser gives a reader its Pause method.
type pauser struct {
	current atomic.Pointer[pauseSet]
}

// pauseSet is an immutable set of paused partitions. Pause replaces it as a whole.
type pauseSet struct {
	has      map[change.Partition]bool
	since    time.Time
	replaced chan struct{} // closed when a newer set takes its place
}

func newPauser() *pauser {
	p := &pauser{}
	p.current.Store(&pauseSet{replaced: make(chan struct{})})
	return p
}

func (p *pauser) Pause(partitions []change.Partition) {
	has := make(map[change.Partition]bool, len(partitions))
	for _, partition := range partitions {
		has[partition] = true
	}
	if maps.Equal(has, p.paused().has) {
		return
	}
	old := p.current.Swap(&pauseSet{has: has, since: time.Now(), replaced: make(chan struct{})})
	close(old.replaced)
}

func (p *pauser) paused() *pauseSet { return p.current.Load() }

// await returns once the set is replaced, the context ends, or timeout, which may be nil, fires.
func (s *pauseSet) await(ctx context.Context, timeout <-chan time.Time) {
	select {
	case <-s.replaced:
	case <-timeout:
	case <-ctx.Done():
	}
}
