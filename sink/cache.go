package sink

import (
	"sync"
	"time"

	"github.com/cockroachdb/pebble/v2"
)

// spareCache is the part of the block cache that shares its memory with large batches.
// It caches blocks while there are none, and is reserved for them otherwise.
type spareCache struct {
	mu    sync.Mutex
	cache *pebble.Cache // nil once the store is closed
	bytes int
	// release ends the reservation. It is nil while the cache has the memory.
	release func()
	timer   *time.Timer // calls lend
}

// reclaimPeriod is how long a reservation lasts. It is longer than any large batch takes.
const reclaimPeriod = 15 * time.Second

// Reclaim shrinks the block cache by Options.SpareBytes, until reclaimPeriod passes
// without another call.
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

// Reclaimed reports whether there have been large batches of late.
func (s *Store) Reclaimed() bool {
	l := &s.spare
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.release != nil
}

// lend gives the memory back to the cache.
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
	l.cache = nil
	if l.timer != nil {
		l.timer.Stop()
	}
}
