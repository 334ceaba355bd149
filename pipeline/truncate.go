package pipeline

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"math"
	"slices"
	"strings"

	"github.com/ingestd/ingestd/checkpoint"
	"github.com/ingestd/ingestd/config"
	"github.com/ingestd/ingestd/internal/catalog"
	"github.com/ingestd/ingestd/internal/change"
	"github.com/ingestd/ingestd/internal/kv"
	"github.com/ingestd/ingestd/internal/value"
	"github.com/ingestd/ingestd/operators/dedup"
)

// stopError halts a pipeline whatever its on_error says, as going on would leave its table wrong.
type stopError struct{ error }

// truncate applies the delivery's next message, which is a truncate, and reports whether it changes anything.
//
// A truncate reaches one partition only. With the source's positions its version
// stops older events, and the rows of older versions are swept. Without them it
// can only be trusted where no other partition has events for the table.
func (b *batch) truncate(d *delivery, r *route, state *pipelineState) (applied bool, err error) {
	c := d.feed.config
	refuse := func(why string) (bool, error) {
		return false, stopError{errors.New("the table was truncated at the source, and " + why + `. To go on without it, skip this event or set on_truncate = "ignore"`)}
	}
	switch {
	case c.OnTruncate == "ignore":
		return false, nil
	case c.OnTruncate == "stop":
		return refuse(`on_truncate is "stop"`)
	case b.catalog.Shards > 0:
		return refuse("the event reaches only one shard of the cluster")
	case c.Rule != "":
		return refuse("a rule cannot say what that means for its table")
	}
	version, doubts := b.current.Decoded(), b.current.Doubts()
	ordered := c.OrderBy == config.BySource && version.Position != nil && (r.plan == nil || r.dedup.InRow)
	// Only Debezium names its database, so other formats' topics can be of several.
	partitions := state.partitionsOf(d)
	topics := slices.ContainsFunc(partitions, func(p change.Partition) bool { return p.Topic != d.end.Topic })
	untold := doubts.Untracked && (topics || strings.Contains(c.SourceTable, "*")) || topics && c.Format == "ogg"
	const resync = "; once past it, delete the rows that it took, or resync the table"
	switch several := len(partitions) > 1; {
	case several && !ordered:
		return refuse(`its events come in several partitions, and only order_by = "source" on a table's key can tell which came before` + resync)
	case doubts.Mixed || untold || r.plan != nil && d.feed.sharesTable(r.table):
		return refuse("other source tables may feed this table too, whose rows a truncate would take" + resync)
	case several && doubts.Unversioned:
		return refuse("its events come in several partitions, and rows that may be newer than the truncate have no version" + resync)
	}
	sweep := checkpoint.Truncation{Pipeline: d.feed.id, Versions: r.dedup.Keyspace}
	if ordered {
		if !b.dedup.Truncate(&r.dedup, &b.current) {
			return false, nil
		}
		sweep.Watermark, sweep.Time, sweep.Server = bytes.Clone(version.Position), version.Time, version.Server
	}
	if r.plan == nil {
		return false, nil
	}
	sweep.Table = r.table.ID
	b.dedup.Emptied(&r.dedup, &b.current)
	if b.atomic { // it must be seen with the rest of its transaction
		_, err := b.sweep(&sweep, r.table, &state.Totals, math.MaxInt)
		return true, err
	}
	b.setSweeps(append(slices.Clip(b.sweeps), sweep))
	log := d.feed.log.With("table", r.table.Name)
	b.afterLanding(func() { log.Info("a table was truncated at the source", "event", "truncate_started") })
	return true, nil
}

// lateRoute returns the route of a truncate that a mirror met before it had made
// the table. If there is still none, the route serves only to keep the truncate's version.
func (b *batch) lateRoute(d *delivery) *route {
	f, source := d.feed, d.names[d.messages[d.applied].table]
	for _, t := range b.catalog.Tables {
		if t.Mirror != nil && t.Mirror.Pipeline == f.id && t.Mirror.Source == source {
			if r, err := newRoute(b.planning(), f.config, t.Name); err == nil {
				return r
			}
		}
	}
	return &route{dedup: dedup.Spec{Keyspace: f.markers, Name: mirroredName(source)}}
}

// sharesTable reports whether another pipeline writes a table too.
func (f *feed) sharesTable(t *catalog.Table) bool {
	return slices.ContainsFunc(f.whole.Pipelines, func(other *config.Pipeline) bool {
		return other.Name != f.config.Name && (other.Table == t.Name || other.Mirror.Declares(t.Name))
	})
}

// partitionsOf returns the partitions that can have events for the table of a delivery.
func (p *pipelineState) partitionsOf(d *delivery) (partitions []change.Partition) {
	c := d.feed.config
	for partition, o := range p.offsets {
		if o.Identity == "" { // it stands for a topic or a pattern that has no partition yet
			continue
		}
		if partition.Topic == d.end.Topic || c.Mirror == nil && readsTopic(d.feed.config, partition.Topic) && partition.Topic != c.TransactionTopic {
			partitions = append(partitions, partition)
		}
	}
	return partitions
}

func (b *batch) setSweeps(sweeps []checkpoint.Truncation) {
	b.sweeps = sweeps
	b.commit.Truncations = &sweeps
}

func sweeping(sweeps []checkpoint.Truncation, t *catalog.Table) bool {
	return slices.ContainsFunc(sweeps, func(s checkpoint.Truncation) bool { return s.Table == t.ID || t.Join != nil })
}

// awaitsSweep reports whether a write to some tables can reach one that is half truncated.
func (b *batch) awaitsSweep(tables []*catalog.Table) bool {
	return len(b.sweeps) > 0 && slices.ContainsFunc(b.derived.Reach(tables), func(t *catalog.Table) bool { return sweeping(b.sweeps, t) })
}

// sweepOn takes the first sweep one chunk further.
func (b *batch) sweepOn() error {
	sweeps := slices.Clone(b.sweeps)
	s, t := &sweeps[0], b.catalog.TablesByID()[sweeps[0].Table]
	done := t == nil
	if !done {
		state, err := b.pipeline(s.Pipeline)
		if err != nil {
			return err
		}
		b.bind(context.Background())
		b.env.MemoryLimit = math.MaxInt // nobody could mend a row that would not go
		b.Bind(b.derived, b.env, b)
		b.Savepoint()
		before := *s
		totals, log := state.Totals, b.shard.opts.Log.With("table", t.Name)
		switch done, err = b.sweep(s, t, &state.Totals, b.shard.budget.batch/16); {
		case isEventError(err): // a join index cannot do without a row
			b.Rollback()
			state.Totals, state.Truncating, done = totals, &before, true
			b.afterLanding(func() {
				log.Error("a truncate cannot go on, and its table keeps old rows until it does", "event", "truncate_failed", "error", err.Error())
			})
			if state.feed != nil && !state.feed.ended {
				b.haltFeed(state.feed, fmt.Errorf("a truncate of table %q cannot delete a row: %w", t.Name, err))
			}
		case err != nil:
			return err
		case done:
			b.afterLanding(func() { log.Info("the rows of a truncated table are gone", "event", "truncate_done") })
		}
	}
	if done {
		sweeps = sweeps[1:]
	}
	b.setSweeps(sweeps)
	return nil
}

// sweep deletes the old ones among the next rows. As in PostgreSQL, it fires no trigger.
func (b *batch) sweep(s *checkpoint.Truncation, t *catalog.Table, totals *change.Totals, maxBytes int) (done bool, err error) {
	span := t.Keyspace().Range()
	if s.Cursor != nil {
		span.Low = value.PrefixEnd(s.Cursor)
	}
	var rows []change.Row
	read := 0
	err = b.Scan(span, func(key, row []byte) error {
		if read += 256 + len(key) + len(row); read > maxBytes && rows != nil {
			return kv.ErrStop
		}
		rows = append(rows, change.Row{Table: t, OldKey: bytes.Clone(key), Old: bytes.Clone(t.Current(row))})
		return b.env.CheckMemory(read)
	})
	if done, err = err == nil, kv.Stopped(err); err != nil {
		return false, err
	}
	spec := dedup.Spec{Keyspace: s.Versions, Name: tableName(t), Table: t, Columns: t.Columns, Key: t.Key, Column: dedup.BySource, InRow: true}
	defer b.DiscardTriggers()
	for i := range rows {
		s.Cursor = rows[i].OldKey
		if s.Watermark != nil {
			taken, err := b.dedup.Takes(&spec, change.Version{Position: s.Watermark, Time: s.Time, Server: s.Server}, rows[i].OldKey)
			if err != nil {
				return false, err
			}
			if !taken {
				continue
			}
		}
		rows[i].Old, _ = rows[i].Old.CutTrailer() // the truncate's version stands for it
		if err := b.Apply(&rows[i]); err != nil {
			return false, err
		}
		totals.Deletes++
	}
	return done, nil
}
