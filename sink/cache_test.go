package sink

import (
	"testing"

	"github.com/cockroachdb/pebble/v2/vfs"

	"github.com/ingestd/ingestd/internal/overlay"
)

func TestTheCacheHasTheSpareMemoryOnlyUntilItIsReclaimed(t *testing.T) {
	const rows, own = 400, 8 << 20
	opts := options(vfs.NewMem())
	opts.CacheBytes, opts.SpareBytes, opts.Uncompressed = own, 64<<20, true
	s, err := Open(opts)
	must(t, err)
	defer func() { must(t, s.Close()) }()
	must(t, apply(s, nil, func(o *overlay.Overlay) {
		for n := range rows {
			put(n, 50<<10)(o)
		}
	}))
	cached := func() int64 {
		r := s.Latest()
		for n := range rows {
			_, err := r.Get(keyOf(plain, n))
			must(t, err)
		}
		must(t, r.Close())
		return s.pebble.Cache.Size()
	}
	afterBulk := cached()
	s.spare.lend()
	lent := cached()
	s.Reclaim()
	if reclaimed := s.pebble.Cache.Size(); afterBulk > own || lent < 2*own || reclaimed > own {
		t.Errorf("the cache holds %d bytes after a large batch, %d with the spare memory, and %d after it", afterBulk, lent, reclaimed)
	}
}
