package sink

import (
	"sync"
	"time"

	"github.com/cockroachdb/pebble/v2"
)

// spareCache is the part of the block cache that is the large batches' memory, and serves reads while there are none.
type spareCache struct {
	mu    sync.Mutex
	cache *pebble.Cache // nil once the store is closed
	bytes int
	// release is set while the memory is back with the batches, until the timer fires.
	release func()
	timer   *time.Timer
}

// reclaimPeriod is longer than any large batch takes.
const reclaimPeriod = 15 * time.Second

// Reclaim takes the SpareBytes out of the cache, for as long as it keeps being called.
func (s *Store) Reclaim() {
	l := &s.spare
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.cache == nil || l.bytes == 0 {
		return
	}
	if l.release == nil {
		l.release = l.cache.Reserve(l.bytes)
	}
	if l.timer == nil {
		l.timer = time.AfterFunc(reclaimPeriod, l.lend)
	}
	l.timer.Reset(reclaimPeriod)
}

func (l *spareCache) lend() {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.cache != nil && l.release != nil {
		l.release()
	}
	l.release = nil
}

func (l *spareCache) close() {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.cache = nil; l.timer != nil {
		l.timer.Stop()
	}
}
