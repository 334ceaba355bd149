package repair

import (
	"context"
	"errors"
	"fmt"

	"github.com/ingestd/ingestd/checkpoint"
	"github.com/ingestd/ingestd/config"
	"github.com/ingestd/ingestd/internal/catalog"
	"github.com/ingestd/ingestd/internal/jsonrow"
	"github.com/ingestd/ingestd/internal/kv"
	"github.com/ingestd/ingestd/internal/value"
	"github.com/ingestd/ingestd/pipeline/deadletter"
	"github.com/ingestd/ingestd/pipeline/internal/commit"
	"github.com/ingestd/ingestd/pipeline/internal/maintain"
	"github.com/ingestd/ingestd/pipeline/internal/route"
)

// A resync has a table note the key of every row that an event brings, whether or not deduplication
// lets the event through. Once the source has sent a new snapshot, the rows whose keys have not been
// seen are those that it no longer holds.

// Resynced is the outcome of a resync.
type Resynced struct {
	// Kept counts the rows that the source has sent since the start, and Gone the others.
	Kept, Gone int64
	// Examples has the keys of the first that are gone, as JSON.
	Examples []string
	// DeadLetters counts those since the start. The row of one counts as gone.
	DeadLetters int64
}

// StartResync has a table note the rows that its pipelines bring from now on.
func (s *Service) StartResync(table string) error {
	c := s.consumers.Config()
	return s.engine.Do(func(tx *commit.Tx) error {
		if _, _, err := route.CopiedTable(c, tx.Catalog(), table); err != nil {
			return err
		}
		return s.startResyncs(tx, []string{table})
	})
}

func (s *Service) startResyncs(tx *commit.Tx, tables []string) error {
	// Dead letters are numbered from the clock, which the numbers can be ahead of.
	since := max(s.engine.Now().UnixMicro(), s.engine.LastRowID()+1)
	next := tx.Catalog()
	for _, name := range tables {
		t := next.Table(name)
		if t == nil {
			continue // a reload has dropped it
		}
		next = next.StartResync(t, since).Next
		tx.AfterCommit(func() {
			s.engine.Log.Info("a table waits for a new snapshot", "event", "resync_started", "table", name)
		})
	}
	if next == tx.Catalog() {
		return nil
	}
	return tx.ChangeCatalog(tx.Catalog().ChangeTo(next))
}

// CancelResync ends a resync and deletes nothing.
func (s *Service) CancelResync(table string) error { return s.endResync(table, nil, 0) }

// endResync ends the table's resync, provided that it is still the one given, if one is.
func (s *Service) endResync(table string, only *catalog.Resync, deleted int64) error {
	return s.engine.Do(func(tx *commit.Tx) error {
		t := tx.Catalog().Table(table)
		if t == nil || !hasResync(tx.Catalog(), t, only) {
			return errNoResync(table)
		}
		tx.AfterCommit(func() {
			s.engine.Log.Info("a resync has ended", "event", "resync_ended", "table", t.Name, "deleted", deleted)
		})
		return tx.ChangeCatalog(tx.Catalog().EndResync(t))
	})
}

// hasResync reports whether a table has the given resync under way, or with nil any.
func hasResync(c *catalog.Catalog, t *catalog.Table, only *catalog.Resync) bool {
	current := c.ResyncOf(t)
	return current != nil && (only == nil || *only == *current)
}

func errNoResync(table string) error {
	return fmt.Errorf("table %q has no resync under way; `ingestd resync start` comes before the new snapshot", table)
}

// resync is one that is being finished.
type resync struct {
	*catalog.Resync
	table   *catalog.Table
	writers []*config.Pipeline
	// dryRun only counts the rows.
	dryRun bool
	// complete says that the source is known to have sent all of its rows, even if that is none.
	complete bool
}

func (s *Service) resyncOf(table string) (*resync, error) {
	stored := s.engine.Catalog()
	t, writers, err := route.CopiedTable(s.consumers.Config(), stored, table)
	if err != nil {
		return nil, err
	}
	if stored.ResyncOf(t) == nil {
		return nil, errNoResync(table)
	}
	return &resync{Resync: stored.ResyncOf(t), table: t, writers: writers}, nil
}

// FinishResync waits until the table's pipelines have read all that their sources
// hold now, and deletes the rows that they have not brought. A dry run only counts those.
func (s *Service) FinishResync(ctx context.Context, table string, dryRun bool, report Reporter) (*Resynced, error) {
	r, err := s.resyncOf(table)
	if err != nil {
		return nil, err
	}
	for _, p := range r.writers {
		if err := s.awaitEnds(ctx, p, report); err != nil {
			return nil, err
		}
	}
	r.dryRun = dryRun
	return s.deleteUnseen(ctx, r, report)
}

// deleteUnseen deletes the rows whose keys have not been seen, and ends the resync.
func (s *Service) deleteUnseen(ctx context.Context, r *resync, report Reporter) (*Resynced, error) {
	purge := &maintain.Purge{Engine: s.engine, Table: r.table.ID}
	purge.StillDue = func(tx *commit.Tx, t *catalog.Table, key []byte, _ value.Row) (bool, error) {
		if !hasResync(tx.Catalog(), t, r.Resync) {
			return false, errNoResync(r.table.Name)
		}
		return r.unseen(tx, key)
	}
	outcome := new(Resynced)
	if err := s.engine.Read(func(v *commit.View) error { return r.findUnseen(ctx, v, outcome, purge, report) }); err != nil {
		return nil, err
	}
	if r.dryRun {
		return outcome, nil
	}
	if err := purge.Flush(ctx); err != nil {
		return nil, err
	}
	if purge.Refusal != nil {
		return nil, fmt.Errorf("the resync stays open, as %d of %d rows cannot be deleted: %w", purge.Refused, purge.Deleted+purge.Refused, purge.Refusal)
	}
	outcome.Gone = purge.Deleted
	return outcome, s.endResync(r.table.Name, r.Resync, purge.Deleted)
}

// findUnseen counts the rows in an outcome, and unless it is a dry run gives those that are gone to a purge.
func (r *resync) findUnseen(ctx context.Context, v *commit.View, outcome *Resynced, purge *maintain.Purge, report Reporter) error {
	t := v.Catalog.TableOrShadow(r.table.ID)
	if t == nil || !hasResync(v.Catalog, t, r.Resync) {
		return errNoResync(r.table.Name)
	}
	sizes, err := checkpoint.Sizes(v)
	if err != nil {
		return err
	}
	if !r.complete && sizes[t.ID].Rows > 0 {
		if err := r.requireSeenKey(v); err != nil {
			return err
		}
	}
	if outcome.DeadLetters, err = r.countLetters(v); err != nil {
		return err
	}
	return v.Scan(t.Keyspace().Range(), func(key, row []byte) error {
		report("looking for rows that are gone", outcome.Kept+outcome.Gone, sizes[t.ID].Rows)
		gone, err := r.unseen(v, key)
		if err != nil {
			return err
		}
		if !gone {
			outcome.Kept++
			return ctx.Err()
		}
		outcome.Gone++
		if len(outcome.Examples) < maxExamples {
			outcome.Examples = append(outcome.Examples, string(jsonrow.Stored(t, t.Current(row).Cells(nil), t.Key)))
		}
		if r.dryRun {
			return ctx.Err()
		}
		return purge.Add(ctx, key)
	})
}

// requireSeenKey keeps a resync that has had no snapshot from emptying its table.
func (r *resync) requireSeenKey(v *commit.View) error {
	err := v.Scan(r.Keyspace().Range(), func(_, _ []byte) error { return kv.ErrStop })
	switch {
	case errors.Is(err, kv.ErrStop):
		return nil
	case err != nil:
		return err
	}
	return fmt.Errorf("no row of table %q has come since the resync started; have the connector take a new snapshot first", r.table.Name)
}

// countLetters counts the dead letters of the table's pipelines since the start.
func (r *resync) countLetters(v *commit.View) (count int64, err error) {
	for _, p := range r.writers {
		err := deadletter.Each(v, v.Catalog, deadletter.Filter{Pipeline: p.Name}, func(l *deadletter.Stored) error {
			if l.ID >= r.Since {
				count++
			}
			return nil
		})
		if err != nil {
			return 0, err
		}
	}
	return count, nil
}

// unseen reports whether no event has brought a key. One too long to be noted counts as seen.
func (r *resync) unseen(in kv.Reader, rowKey []byte) (bool, error) {
	key := r.AppendSeenKey(nil, rowKey)
	if len(key) > kv.MaxKeyBytes {
		return false, nil
	}
	seen, err := in.Get(key)
	return seen == nil && err == nil, err
}
