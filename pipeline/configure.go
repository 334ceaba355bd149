package pipeline

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/ingestd/ingestd/config"
	"github.com/ingestd/ingestd/internal/catalog"
	"github.com/ingestd/ingestd/internal/kv"
	"github.com/ingestd/ingestd/internal/sql/exec"
	"github.com/ingestd/ingestd/internal/sql/expr"
	"github.com/ingestd/ingestd/internal/sql/plan"
	"github.com/ingestd/ingestd/internal/value"
	"github.com/ingestd/ingestd/operators"
)

// define checks all the SQL of a configuration, and returns the catalog that it asks for
// together with the tables that its mirrors have made.
func define(c *config.Config, stored *catalog.Catalog, now time.Time) (*catalog.Catalog, error) {
	wanted, err := withMirrored(c, stored)
	if err == nil {
		wanted, err = plan.Define(wanted, now.UnixMicro())
	}
	if err != nil {
		return nil, c.Locate(err)
	}
	var diagnostics []error
	for _, p := range c.Pipelines {
		_, err := newRoute(plan.Context{Catalog: wanted}, p, p.Table)
		diagnostics = append(diagnostics, err)
	}
	if err := errors.Join(diagnostics...); err != nil {
		return nil, c.Locate(err)
	}
	return wanted, nil
}

// evolve works out the change from a state of the store to a configuration, and
// checks the stored rows against any new constraint.
func (s *Shard) evolve(c *config.Config, stored *catalog.Catalog, rows kv.Reader) (*catalog.Change, error) {
	wanted, err := define(c, stored, s.opts.Now())
	if err != nil {
		return nil, err
	}
	return s.evolveTo(c, wanted, stored, rows)
}

func (s *Shard) evolveTo(c *config.Config, wanted, stored *catalog.Catalog, rows kv.Reader) (*catalog.Change, error) {
	wanted.Shard = s.opts.Shard
	// The tables' sizes will not do: they lack the open batch, and count blind writes too high.
	var unread error
	change, err := catalog.Evolve(stored, wanted, func(t *catalog.Table) bool {
		err := rows.Scan(t.Keyspace().Range(), func(_, _ []byte) error { return kv.ErrStop })
		unread = cmp.Or(unread, kv.Stopped(err))
		return err == nil
	})
	if err = cmp.Or(unread, err); err != nil {
		return nil, c.Locate(err)
	}
	change.Waiting = wanted.Waiting
	for _, t := range change.Recheck {
		if err := tryGenerating(t, rows); err != nil {
			return nil, c.Locate(err)
		}
		for _, constraint := range plan.Constraints(t) {
			err := exec.Query(s.readEnv(s.life), rows, constraint.Query, nil, func([]value.Value) error { return kv.ErrStop })
			if errors.Is(err, kv.ErrStop) || isEventError(err) {
				err = c.Locate(&catalog.Diagnostic{Place: constraint.Place, Summary: "Stored rows break a constraint",
					Detail: fmt.Sprintf("Table %q has a row that does not pass %s. Correct such rows with UPDATE first, or give a new column a default.", t.Name, constraint.Name)})
			}
			if err != nil {
				return nil, err
			}
		}
	}
	return change, nil
}

// tryGenerating checks that a table's generated columns can be computed for every stored row.
func tryGenerating(t *catalog.Table, rows kv.Reader) error {
	if !t.Generates() {
		return nil
	}
	var env expr.Env
	var made []byte
	return rows.Scan(t.Keyspace().Range(), func(_, row []byte) (err error) {
		if made, err = t.Generate(made[:0], t.Current(row).Cells(nil), &env, false); err != nil {
			return &catalog.Diagnostic{Place: catalog.Place{Block: "table", Name: t.Name}, Summary: "Stored rows break a generated column",
				Detail: fmt.Sprintf("A stored row fails: %v. Correct such rows with UPDATE first, or guard the expression with CASE.", err)}
		}
		return nil
	})
}

// Check reports what is wrong with a configuration on an empty store, as a *config.Error.
func Check(c *config.Config) error {
	wanted, err := define(c, new(catalog.Catalog), time.Now())
	if err != nil {
		return err
	}
	if _, err = catalog.Evolve(new(catalog.Catalog), wanted, nil); err != nil {
		return c.Locate(err)
	}
	return nil
}

// Plan says what Configure would change, a sentence each, or why it would refuse.
// Steps that only wait for a mirror are no changes.
func (s *Shard) Plan(c *config.Config) (steps []string, changes bool, err error) {
	err = s.read(func(v *view) error {
		change, err := s.evolve(c, v.catalog, v)
		if err == nil {
			steps, changes = slices.Concat(change.Steps, change.Waiting), change.Steps != nil
		}
		return err
	})
	return steps, changes, err
}

// WouldLose reports whether Configure would drop a table or a column that has data.
func (s *Shard) WouldLose(c *config.Config) (loses bool) {
	_ = s.read(func(v *view) error { // Configure reports any error
		change, err := s.evolve(c, v.catalog, v)
		loses = err == nil && change.Loses
		return err
	})
	return loses
}

// Configure brings the stored catalog in line with a configuration, and restarts
// the pipelines under it if they run. If the configuration does not fit what is
// stored, the error is a *config.Error and nothing has changed.
func (s *Shard) Configure(c *config.Config) error {
	s.admin.Lock()
	defer s.admin.Unlock()
	if len(s.feeds) > 0 { // so that a refusal does not disturb them
		if _, _, err := s.Plan(c); err != nil {
			return err
		}
	}
	s.stopFeeds()
	s.stopOutlets()
	defer s.startFeeds()
	defer s.startOutlets()
	var givenUp *catalog.Rebuild
	err := s.do(func(b *batch) error {
		change, err := s.evolve(c, b.catalog, b)
		if err != nil {
			return err
		}
		if change.Next.Rebuild == nil {
			givenUp = b.catalog.Rebuild
		}
		for _, warning := range slices.Concat(c.Warnings, change.Waiting) {
			b.afterLanding(func() {
				s.opts.Log.Info("the configuration may not mean this", "event", "config_warning", "warning", warning)
			})
		}
		return b.changeCatalog(change)
	})
	if err == nil && givenUp != nil {
		err = s.dropShadowLetters(s.life, givenUp)
	}
	if err != nil {
		return err
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	s.config, s.feeds = c, map[string]*feed{}
	return nil
}

// changeCatalog must be the last that a batch does, since replay reads a batch's
// rows under the catalog before it.
func (b *batch) changeCatalog(change *catalog.Change) error {
	if change.Next == b.catalog {
		return nil
	}
	derived, err := operators.Derive(plan.Context{Catalog: change.Next, Sizes: b.sizes})
	if err != nil {
		return err
	}
	b.tellOfRebuild(change.Next)
	b.catalog, b.derived, b.fills = change.Next, derived, change.Next.Backfills()
	b.commit.Catalog, b.commit.Dropped = change.Next, change.Dropped
	b.told = append(b.told, func() {
		for _, step := range change.Steps {
			b.shard.opts.Log.Info("the schema has changed", "event", "schema_changed", "change", step)
		}
	})
	return nil
}

// Explain returns the steps that a pipeline's rule takes under a configuration, once all is filled.
func (s *Shard) Explain(c *config.Config, pipeline string) (steps []string, err error) {
	p, err := c.Pipeline(pipeline)
	if err != nil {
		return nil, err
	}
	err = s.read(func(v *view) error {
		planning, err := v.planning()
		if err != nil {
			return err
		}
		change, err := s.evolve(c, v.catalog, v)
		if err != nil {
			return err
		}
		for planning.Catalog = change.Next; planning.Catalog.Backfills() != nil; {
			planning.Catalog = planning.Catalog.Backfilled(planning.Catalog.Backfills()[0], nil).Next
		}
		if p.Mirror == nil {
			steps, err = explain(planning, p, p.Table)
			return err
		}
		steps = []string{"For each table at the source, make or extend a table from the events' schemas, and apply the default rule to it."}
		for _, t := range planning.Catalog.Tables {
			if t.Mirror != nil && t.Mirror.Pipeline == planning.Catalog.Pipeline(p.Name).ID && err == nil {
				var more []string
				more, err = explain(planning, p, t.Name)
				steps = append(append(steps, ""), more...)
			}
		}
		return err
	})
	return steps, err
}

func explain(planning plan.Context, p *config.Pipeline, table string) ([]string, error) {
	rule, err := planRule(planning, p, table)
	if err != nil {
		return nil, err
	}
	steps := plan.Explain(rule.Statement, nil)
	if p.OrderGiven && p.OrderBy != config.ByArrival {
		steps = slices.Insert(steps, 0, fmt.Sprintf("0. Skip the event if it is a repeat, or if its key has had a later one, by %s.", p.OrderBy))
	}
	return steps, nil
}
