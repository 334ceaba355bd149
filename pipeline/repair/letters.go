package repair

import (
	"context"

	"github.com/ingestd/ingestd/internal/catalog"
	"github.com/ingestd/ingestd/pipeline/deadletter"
	"github.com/ingestd/ingestd/pipeline/internal/commit"
	"github.com/ingestd/ingestd/pipeline/internal/maintain"
)

// DeadLetters visits dead letters, oldest first.
func (s *Service) DeadLetters(which deadletter.Filter, visit func(*deadletter.Letter) error) error {
	return s.engine.Read(func(v *commit.View) error {
		return deadletter.Each(v, v.Catalog, which, func(l *deadletter.Stored) error { return visit(&l.Letter) })
	})
}

// DropDeadLetters deletes dead letters, and returns how many.
func (s *Service) DropDeadLetters(ctx context.Context, which deadletter.Filter) (int64, error) {
	purge := &maintain.Purge{Engine: s.engine}
	err := s.engine.Read(func(v *commit.View) error {
		return deadletter.Each(v, v.Catalog, which, func(l *deadletter.Stored) error {
			purge.Table = l.Table.ID
			return purge.Add(ctx, l.Key)
		})
	})
	if err != nil {
		return 0, err
	}
	if err := purge.Flush(ctx); err != nil {
		return 0, err
	}
	return purge.Deleted, nil
}

// DropShadowLetters deletes the dead letters of a rebuild that has been given up.
func (s *Service) DropShadowLetters(ctx context.Context, r *catalog.Rebuild) error {
	for _, shadow := range r.Pipelines {
		if _, err := s.DropDeadLetters(ctx, shadowLetters(shadow.Name)); err != nil {
			return err
		}
	}
	return nil
}

func shadowLetters(pipeline string) deadletter.Filter {
	return deadletter.Filter{Pipeline: pipeline + deadletter.ShadowSuffix}
}
