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

// checkRange fails unless pos lies within what a partition holds.
func checkRange(pos change.Position, span Span) error {
	switch {
	case pos.Offset < span.First.Offset:
		return lostf(pos, "messages expired before they were read: the first one left is at offset %d", span.First.Offset)
	case pos.Offset > span.End.Offset:
		return errShrunk(pos, span.End.Offset)
	}
	return nil
}

func errShrunk(pos change.Position, end int64) error {
	return lostf(pos, "the log has shrunk: it now ends at offset %d", end)
}

// isPlaceholder reports whether pos stands for a topic or a stream that did not exist yet.
func isPlaceholder(pos change.Position) bool { return pos.Offset == 0 && pos.Identity == "" }
