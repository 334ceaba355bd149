package pipeline

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"

	"github.com/ingestd/ingestd/internal/catalog"
)

// Ingest starts the configured pipelines. Bounded ones stop at the end offsets that they see at their start.
func (s *Shard) Ingest(bounded bool) {
	s.admin.Lock()
	defer s.admin.Unlock()
	if !s.ingests && !bounded {
		s.background.Go(func() { s.end(s.expireRows()) })
	}
	if !s.ingests {
		s.ingests = true
		s.startOutlets()
		s.startRegulating()
	}
	s.bounded = bounded
	s.startFeeds()
}

func (s *Shard) startFeeds() {
	for i := 0; s.ingests && i < len(s.config.Pipelines); i++ {
		s.startFeed(s.config.Pipelines[i])
	}
}

// Wait returns when every pipeline has stopped or halted, all is filled that can
// be, and in a bounded run rows have expired and the sinks are level. Its error names what halted or failed.
func (s *Shard) Wait(ctx context.Context) error {
	for {
		s.admin.Lock()
		feeds := maps.Clone(s.feeds)
		s.admin.Unlock()
		var stuck []error
		for _, name := range slices.Sorted(maps.Keys(feeds)) {
			select {
			case <-feeds[name].drained:
			case <-ctx.Done():
				return ctx.Err()
			case <-s.life.Done():
				return context.Cause(s.life)
			}
			if feeds[name].snapshot().state == halted {
				stuck = append(stuck, fmt.Errorf("pipeline %q halted", name))
			}
		}
		settled, err := s.awaitCatalog(ctx, func(c *catalog.Catalog) bool { return c.Backfills() == nil })
		if err != nil {
			return err
		}
		for _, f := range settled.Failures {
			stuck = append(stuck, fmt.Errorf("%s could not be filled: %s", cmp.Or(f.Index, f.Table), f.Error))
		}
		s.admin.Lock()
		restarted, bounded := !maps.Equal(feeds, s.feeds), s.bounded
		s.admin.Unlock()
		if restarted {
			continue
		}
		if bounded {
			stuck = append(stuck, s.expireOnce(ctx), s.awaitOutlets(ctx))
		}
		return errors.Join(stuck...)
	}
}

// landedCatalog is the newest catalog that has landed.
type landedCatalog struct {
	*catalog.Catalog
	replaced chan struct{}
}

func (s *Shard) publish(c *catalog.Catalog) {
	if old := s.catalog.Swap(&landedCatalog{c, make(chan struct{})}); old != nil {
		close(old.replaced)
	}
}

// awaitCatalog returns the first catalog, from the present one on, that is ready.
func (s *Shard) awaitCatalog(ctx context.Context, ready func(*catalog.Catalog) bool) (*catalog.Catalog, error) {
	for {
		c := s.catalog.Load()
		if ready(c.Catalog) {
			return c.Catalog, nil
		}
		select {
		case <-c.replaced:
		case <-ctx.Done():
			return nil, ctx.Err()
		case <-s.life.Done():
			return nil, context.Cause(s.life)
		}
	}
}
