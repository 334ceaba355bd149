package pipeline

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/ingestd/ingestd/checkpoint"
	"github.com/ingestd/ingestd/config"
	"github.com/ingestd/ingestd/internal/catalog"
	"github.com/ingestd/ingestd/internal/change"
	"github.com/ingestd/ingestd/internal/kv"
	"github.com/ingestd/ingestd/internal/suggest"
	"github.com/ingestd/ingestd/internal/value"
)

// A resync has a table mark the key of every row that an event brings, whether or
// not order_by lets the event through. Once the source has sent a new snapshot,
// the rows with no mark are those that it no longer holds.

// Reporter is told now and then how far a long call has come.
type Reporter func(what string, done, total int64)

// StartResync has a table note the rows that its pipelines bring from now on.
func (s *Shard) StartResync(table string) error {
	c := s.configuration()
	return s.do(func(b *batch) error {
		if _, _, err := copiedTable(c, b.catalog, table); err != nil {
			return err
		}
		return b.startResyncs([]string{table})
	})
}

func (b *batch) startResyncs(tables []string) error {
	s, next := b.shard, b.catalog
	// Dead letters are numbered from the clock, which the numbers can be ahead of.
	since := max(s.opts.Now().UnixMicro(), s.rowID.Load()+1)
	for _, name := range tables {
		t := next.Table(name)
		if t == nil {
			continue // a reload has dropped it
		}
		next = next.StartResync(t, since).Next
		b.afterLanding(func() { s.opts.Log.Info("a table waits for a new snapshot", "event", "resync_started", "table", name) })
	}
	if next == b.catalog {
		return nil
	}
	return b.changeCatalog(b.catalog.ChangeTo(next))
}

// CancelResync ends a resync and deletes nothing.
func (s *Shard) CancelResync(table string) error { return s.endResync(table, nil, 0) }

// endResync ends the table's resync, provided that it is still the one given, if one is.
func (s *Shard) endResync(table string, only *catalog.Resync, deleted int64) error {
	return s.do(func(b *batch) error {
		t := b.catalog.Table(table)
		if t == nil || b.catalog.ResyncOf(t) == nil || only != nil && *only != *b.catalog.ResyncOf(t) {
			return noResync(table)
		}
		b.afterLanding(func() {
			s.opts.Log.Info("a resync has ended", "event", "resync_ended", "table", t.Name, "deleted", deleted)
		})
		return b.changeCatalog(b.catalog.EndResync(t))
	})
}

func noResync(table string) error {
	return fmt.Errorf("table %q has no resync under way; `ingestd resync start` comes before the new snapshot", table)
}

// copiedTable returns a table that is a copy of one at a source, and the pipelines that copy it.
func copiedTable(c *config.Config, stored *catalog.Catalog, name string) (t *catalog.Table, writers []*config.Pipeline, err error) {
	if t = stored.Table(name); t == nil {
		return nil, nil, fmt.Errorf("there is no table %q. %s", name, suggest.Name(name, stored.TableNames()))
	}
	for _, p := range c.Pipelines {
		switch {
		case p.Table == name && p.Rule != "":
			return nil, nil, fmt.Errorf("pipeline %q writes table %q by a rule, so a snapshot does not say which rows it should have; use `ingestd rebuild`", p.Name, name)
		case writes(p, stored, t):
			writers = append(writers, p)
		}
	}
	if writers == nil || t.Keyless() {
		return nil, nil, fmt.Errorf("only a table that has a primary key and that a pipeline copies can be resynced, and %q is none", name)
	}
	return t, writers, nil
}

// writes reports whether a table is a pipeline's target, or one of its mirror's.
func writes(p *config.Pipeline, stored *catalog.Catalog, t *catalog.Table) bool {
	own := stored.Pipeline(p.Name)
	return p.Table == t.Name || p.Mirror.Declares(t.Name) || t.Mirror != nil && own != nil && t.Mirror.Pipeline == own.ID
}

func (b *batch) markSeen(r *route, e *change.Event) {
	b.scratch = r.resync.AppendSeenKey(b.scratch[:0], r.table.AppendKey(nil, e.Row.Cells(nil)))
	if len(b.scratch) <= kv.MaxKeyBytes {
		b.Put(b.scratch, []byte{1})
	}
}

func unseen(in kv.Reader, r *catalog.Resync, rowKey []byte) (bool, error) {
	key := r.AppendSeenKey(nil, rowKey)
	mark, err := in.Get(key)
	return mark == nil && len(key) <= kv.MaxKeyBytes, err
}

// Resynced is the outcome of a resync.
type Resynced struct {
	// Kept counts the rows that the source has sent since the start, and Gone the others.
	Kept, Gone int64
	// Examples has the keys of the first that are gone, as JSON.
	Examples []string
	// DeadLetters counts those since the start. The row of one counts as gone.
	DeadLetters int64
}

const maxExamples = 10

// FinishResync waits until the table's pipelines have read all that their sources
// hold now, and deletes the rows that they have not brought. A dry run only counts those.
func (s *Shard) FinishResync(ctx context.Context, table string, dryRun bool, report Reporter) (*Resynced, error) {
	stored := s.catalog.Load().Catalog
	t, writers, err := copiedTable(s.configuration(), stored, table)
	if err != nil {
		return nil, err
	}
	if stored.ResyncOf(t) == nil {
		return nil, noResync(table)
	}
	for _, p := range writers {
		if err := s.awaitEnds(ctx, p, report); err != nil {
			return nil, err
		}
	}
	return s.deleteUnseen(ctx, table, resyncEnd{dryRun: dryRun}, report)
}

// resyncEnd says how a resync ends.
type resyncEnd struct {
	// dryRun only counts the rows.
	dryRun bool
	// complete says that the source is known to have sent all of its rows, even if that is none.
	complete bool
}

// deleteUnseen deletes the rows that have no mark, and ends the resync.
func (s *Shard) deleteUnseen(ctx context.Context, table string, how resyncEnd, report Reporter) (*Resynced, error) {
	stored := s.catalog.Load().Catalog
	t, writers, err := copiedTable(s.configuration(), stored, table)
	if err != nil {
		return nil, err
	}
	r := stored.ResyncOf(t)
	if r == nil {
		return nil, noResync(table)
	}
	found := new(Resynced)
	p := &purge{shard: s, table: t.ID, doomed: func(b *batch, t *catalog.Table, key []byte, _ value.Row) (bool, error) {
		if now := b.catalog.ResyncOf(t); now == nil || *now != *r {
			return false, noResync(table)
		}
		return unseen(b, r, key)
	}}
	err = s.read(func(v *view) error {
		sizes, err := checkpoint.Sizes(v)
		if t = v.catalog.TablesByID()[t.ID]; err != nil || t == nil || v.catalog.ResyncOf(t) == nil {
			return cmp.Or(err, noResync(table))
		}
		if !how.complete && sizes[t.ID].Rows > 0 {
			if err := v.Scan(r.Keyspace().Range(), func(_, _ []byte) error { return kv.ErrStop }); !errors.Is(err, kv.ErrStop) {
				return cmp.Or(err, fmt.Errorf("no row of table %q has come since the resync started; have the connector take a new snapshot first", table))
			}
		}
		err = eachLetter(v, v.catalog, func(l *DeadLetter, _ change.Row) error {
			if l.ID >= r.Since && slices.ContainsFunc(writers, func(p *config.Pipeline) bool { return p.Name == l.Pipeline }) {
				found.DeadLetters++
			}
			return nil
		})
		if err != nil {
			return err
		}
		return v.Scan(t.Keyspace().Range(), func(key, row []byte) error {
			report("looking for rows that are gone", found.Kept+found.Gone, sizes[t.ID].Rows)
			gone, err := unseen(v, r, key)
			if !gone || err != nil {
				found.Kept++
				return cmp.Or(err, ctx.Err())
			}
			if found.Gone++; len(found.Examples) < maxExamples {
				found.Examples = append(found.Examples, string(columnsJSON(t, t.Current(row).Cells(nil), t.Key)))
			}
			if how.dryRun {
				return ctx.Err()
			}
			return p.add(ctx, key)
		})
	})
	if err == nil {
		err = p.flush(ctx)
	}
	if err != nil || how.dryRun {
		return found, err
	}
	if found.Gone = p.deleted; p.refusal != nil {
		return nil, fmt.Errorf("the resync stays open, as %d of %d rows cannot be deleted: %w", p.refused, p.deleted+p.refused, p.refusal)
	}
	return found, s.endResync(table, r, p.deleted)
}

// awaitEnds returns once a pipeline has applied all that its source holds now.
func (s *Shard) awaitEnds(ctx context.Context, p *config.Pipeline, report Reporter) error {
	spans, err := s.spans(ctx, p)
	if err != nil {
		return err
	}
	var most int64
	return s.await(ctx, func() error {
		return s.read(func(v *view) error {
			stored := v.catalog.Pipeline(p.Name)
			if stored == nil {
				return fmt.Errorf("pipeline %q has been renamed", p.Name)
			}
			progress, offsets, err := checkpoint.Pipeline(v, stored.ID)
			if err != nil {
				return err
			}
			var behind int64
			for _, span := range spans {
				at := span.First.Offset
				if o := offsetOf(offsets, span.End.Partition); o != nil {
					at = o.Offset
				}
				behind += max(0, span.End.Offset-at)
			}
			if behind == 0 && progress.Halt == nil {
				return nil
			}
			if f := s.runningFeeds()[p.Name]; f == nil || f.bounded || progress.Paused || progress.Halt != nil {
				return errNotRunning(p.Name)
			}
			most = max(most, behind)
			report("waiting for "+p.Name+" to catch up", most-behind, most)
			return errHeld
		})
	})
}

func errNotRunning(pipeline string) error {
	return fmt.Errorf("pipeline %q has yet to read all that its source holds, and is not running; `ingestd status` says why", pipeline)
}
