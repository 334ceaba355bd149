package pipeline

import (
	"cmp"
	"context"
	"errors"

	"github.com/ingestd/ingestd/checkpoint"
	"github.com/ingestd/ingestd/internal/catalog"
	"github.com/ingestd/ingestd/internal/kv"
	"github.com/ingestd/ingestd/internal/sql/plan"
	"github.com/ingestd/ingestd/sink"
)

// shape is what every read must know of a state, and few batches change.
type shape struct {
	catalog *catalog.Catalog
	sweeps  []checkpoint.Truncation
}

// view is the store as some batch left it.
type view struct {
	kv.Reader
	shape
	close func() error
}

// openView saves reading the shape where it was the same before and after the snapshot was taken.
// A brief view must be closed in a moment.
func (s *Shard) openView(brief bool) (_ *view, err error) {
	known := s.shape.Load()
	var snapshot *sink.Reader
	if !brief {
		snapshot = s.store.Snapshot()
	} else if snapshot, err = s.store.Glance(); err != nil {
		return nil, err
	}
	v := &view{Reader: snapshot, close: snapshot.Close}
	if known != nil && known == s.shape.Load() {
		v.shape = *known
		return v, nil
	}
	if v.catalog, err = checkpoint.Catalog(v, s.Catalog()); err == nil {
		v.sweeps, err = checkpoint.Truncations(v)
	}
	if err != nil {
		return nil, errors.Join(err, v.close())
	}
	return v, nil
}

// Catalog returns the newest catalog that has landed.
func (s *Shard) Catalog() *catalog.Catalog { return s.catalog.Load().Catalog }

func (s *Shard) read(use func(*view) error) error { return s.readFor(false, use) }

func (s *Shard) readFor(brief bool, use func(*view) error) (err error) {
	v, err := s.openView(brief)
	if err != nil {
		return err
	}
	defer func() { err = cmp.Or(err, v.close()) }()
	return use(v)
}

// Snapshot returns a reader of the store as it is now, with its catalog. done closes it.
func (s *Shard) Snapshot() (rows kv.Reader, c *catalog.Catalog, done func() error, err error) {
	v, err := s.openView(false)
	if err != nil {
		return nil, nil, nil, err
	}
	return v.Reader, v.catalog, v.close, nil
}

// gather has a gateway's view read the cluster's rows.
func (s *Shard) gather(v *view) {
	if s.opts.Gather == nil {
		return
	}
	rows, done := s.opts.Gather(v.catalog)
	closeOwn := v.close
	v.Reader, v.close = gathered{v.Reader, rows}, func() error {
		done()
		return closeOwn()
	}
}

// gathered reads a gateway's own state, and all else from the cluster.
type gathered struct{ own, cluster kv.Reader }

func (g gathered) of(key []byte) kv.Reader {
	if space, _ := kv.Cut(key); space == kv.State {
		return g.own
	}
	return g.cluster
}

func (g gathered) Get(key []byte) ([]byte, error) { return g.of(key).Get(key) }

func (g gathered) Scan(r kv.Range, visit func(key, value []byte) error) error {
	return g.of(r.Low).Scan(r, visit)
}

// await calls attempt at once and after each batch, until it returns something other than errHeld.
func (s *Shard) await(ctx context.Context, attempt func() error) error {
	for {
		landed := *s.landing.Load()
		if err := attempt(); !errors.Is(err, errHeld) {
			return err
		}
		select {
		case <-landed:
		case <-ctx.Done():
			return ctx.Err()
		case <-s.life.Done():
			return context.Cause(s.life)
		}
	}
}

// readSwept is read for a state in which no table is half truncated.
func (s *Shard) readSwept(ctx context.Context, use func(*view) error) error {
	v, err := s.openSwept(ctx)
	if err != nil {
		return err
	}
	err = use(v)
	return cmp.Or(err, v.close())
}

func (s *Shard) openSwept(ctx context.Context) (v *view, err error) {
	err = s.await(ctx, func() (err error) {
		if v, err = s.openView(false); err == nil && len(v.sweeps) > 0 {
			return cmp.Or(v.close(), errHeld)
		}
		return err
	})
	return v, err
}

func (v *view) planning() (plan.Context, error) {
	sizes, err := checkpoint.Sizes(v)
	return plan.Context{Catalog: v.catalog, Sizes: sizes}, err
}

func (b *batch) planning() plan.Context { return plan.Context{Catalog: b.catalog, Sizes: b.sizes} }
