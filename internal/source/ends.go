package source

import (
	"maps"
	"sync"

	"github.com/ingestd/ingestd/internal/change"
)

// endOffsets holds the highest end offset seen of each partition. It is safe
// for concurrent use.
type endOffsets struct {
	mu   sync.Mutex
	ends map[change.Partition]int64
}

// raise never lowers an end, because responses can arrive out of order.
func (e *endOffsets) raise(p change.Partition, end int64) {
	e.mu.Lock()
	defer e.mu.Unlock()
	if e.ends == nil {
		e.ends = map[change.Partition]int64{}
	}
	e.ends[p] = max(e.ends[p], end)
}

func (e *endOffsets) snapshot() map[change.Partition]int64 {
	e.mu.Lock()
	defer e.mu.Unlock()
	return maps.Clone(e.ends)
}
