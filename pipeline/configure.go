package pipeline

import (
	"slices"
	"time"

	"github.com/ingestd/ingestd/config"
	"github.com/ingestd/ingestd/internal/catalog"
	"github.com/ingestd/ingestd/pipeline/internal/commit"
	"github.com/ingestd/ingestd/pipeline/internal/consume"
	"github.com/ingestd/ingestd/pipeline/internal/schema"
)

// Check reports what is wrong with a configuration on an empty store, as a *config.Error. now is the time that column defaults see.
func Check(c *config.Config, now time.Time) error {
	wanted, err := schema.Define(c, new(catalog.Catalog), now)
	if err != nil {
		return err
	}
	if _, err := catalog.Evolve(new(catalog.Catalog), wanted, nil); err != nil {
		return c.Locate(err)
	}
	return nil
}

// plan returns the change that Configure would make now.
func (s *Shard) plan(c *config.Config) (change *catalog.Change, err error) {
	err = s.engine.Read(func(v *commit.View) (err error) {
		change, err = schema.Evolve(s.engine, c, v.Catalog, v)
		return err
	})
	return change, err
}

// Plan says what Configure would change, a sentence each, or why it would refuse.
// Steps that only wait for a mirror are no changes.
func (s *Shard) Plan(c *config.Config) (steps []string, changes bool, err error) {
	change, err := s.plan(c)
	if err != nil {
		return nil, false, err
	}
	return slices.Concat(change.Steps, change.Waiting), change.Steps != nil, nil
}

// WouldLose reports whether Configure would drop a table or a column that has data. Configure reports any error.
func (s *Shard) WouldLose(c *config.Config) bool {
	change, err := s.plan(c)
	return err == nil && change.LosesData
}

// Configure brings the stored catalog in line with a configuration, and restarts the pipelines and sinks under it
// if they run. If the configuration does not fit what is stored, the error is a *config.Error and nothing has changed.
func (s *Shard) Configure(c *config.Config) error {
	s.lifecycle.Lock()
	defer s.lifecycle.Unlock()
	if s.consumers.Mode() == consume.Off {
		return s.consumers.Reconfigure(c, func() error { return s.evolve(c) })
	}
	if _, err := s.plan(c); err != nil { // so that a refusal does not disturb the pipelines
		return err
	}
	return s.consumers.Reconfigure(c, func() (err error) {
		s.sinks.Restart(func() []*config.Sink {
			if err = s.evolve(c); err != nil {
				return s.consumers.Config().Sinks
			}
			return c.Sinks
		})
		return err
	})
}

// evolve commits the catalog of a configuration.
func (s *Shard) evolve(c *config.Config) error {
	var abandoned *catalog.Rebuild
	err := s.engine.Do(func(tx *commit.Tx) error {
		change, err := schema.Evolve(s.engine, c, tx.Catalog(), tx)
		if err != nil {
			return err
		}
		if change.Next.Rebuild == nil {
			abandoned = tx.Catalog().Rebuild
		}
		if err := tx.ChangeCatalog(change); err != nil {
			return err
		}
		tx.AfterCommit(func() {
			for _, warning := range slices.Concat(c.Warnings, change.Waiting) {
				s.engine.Log.Info("the configuration may not mean this", "event", "config_warning", "warning", warning)
			}
		})
		return nil
	})
	if err != nil {
		return err
	}
	s.engine.SetMinDiskFree(c.MinDiskFree)
	if abandoned == nil {
		return nil
	}
	return s.DropShadowLetters(s.engine.Context(), abandoned)
}
