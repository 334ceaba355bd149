package pipeline

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/ingestd/ingestd/checkpoint"
	"github.com/ingestd/ingestd/config"
	"github.com/ingestd/ingestd/internal/change"
	"github.com/ingestd/ingestd/internal/source"
	"github.com/ingestd/ingestd/operators/dedup"
)

// admit makes the delivery's next message the current one, and reports whether its events, which begin at first, may be applied.
func (b *batch) admit(d *delivery, r *route, first int) (bool, error) {
	m, current := &d.messages[d.applied], &b.current
	current.Identity, current.Version, current.KeyHash = change.Identity{}, d.version(d.applied), m.keyHash
	if d.identities != nil {
		current.Identity = d.identities[d.applied]
	}
	current.Stream, current.Scattered = m.stream, m.scattered
	current.Identity.Transaction, current.Source = m.transaction, m.source
	b.applying, current.MayWait = d, !b.atomic && !d.feed.starved
	current.Delete, current.Retried = m.deletes, d.feed.retries
	current.Update, current.NoBefore = first < int(m.eventsEnd) && d.events[first].op == change.Update, m.noBefore
	admitted, err := b.dedup.Admit(&r.dedup, current)
	switch {
	case err == nil:
	case errors.Is(err, dedup.ErrUndecided):
		err = errHeld
	case errors.Is(err, dedup.ErrSecondSnapshot):
		err = secondSnapshot(d, r)
	}
	return admitted, err
}

// secondSnapshot halts a pipeline whose table has no key, and would store a snapshot's rows twice.
func secondSnapshot(d *delivery, r *route) error {
	reason := fmt.Sprintf("%v, and table %q has no primary key, so its rows would be stored twice", dedup.ErrSecondSnapshot, r.table.Name)
	if d.feed.config.Mirror != nil { // a recovery cannot rebuild one table of a mirror
		return tableError{errors.New(reason + "; pause the pipeline, empty the table with DELETE, run `ingestd guard reset`, " +
			"move its topic's offsets to where this snapshot begins, and resume")}
	}
	return &source.LostError{Position: change.Position{Partition: d.end.Partition, Offset: d.messages[d.applied].offset}, Reason: reason}
}

// ahead yields the messages that follow the current one in its stream, as far as they have been read.
func (a *applier) ahead(yield func(*change.Identity) bool) {
	current := a.applying
	deliveries := []*delivery{current}
	if l := current.feed.lanes[current.end.Partition]; l != nil {
		deliveries = l.deliveries
	}
	from := current.applied + 1
	for _, d := range deliveries {
		for i := from; i < len(d.identities); i++ {
			if d.messages[i].stream == a.current.Stream && !yield(&d.identities[i]) {
				return
			}
		}
		from = 0
	}
}

// noteUnversioned warns, once, of a change that a pipeline's order_by can do nothing for.
func (b *batch) noteUnversioned(f *feed, r *route, e *change.Event) {
	if f.unguarded || e.Snapshot || e.Op == change.Delete || b.current.Decoded().Position != nil || b.check.Value != nil {
		return
	}
	// Rows and Canal's messages never have a position, but Maxwell can be told to send one.
	if c := f.config; c.OrderBy == config.ByArrival || !c.OrderGiven && c.Format != "maxwell" {
		return
	}
	f.unguarded = true
	log := f.log.With("table", r.table.Name)
	b.afterLanding(func() {
		log.Warn("events that have no position cannot be deduplicated, so these are applied as they come", "event", "unguarded")
	})
}

// noteFailover logs that the source's positions have started again, if the current message has shown it.
func (b *batch) noteFailover(d *delivery) {
	if !b.dedup.FailedOver() {
		return
	}
	log, partition, offset := d.feed.log, d.end.Partition, d.messages[d.applied].offset
	b.afterLanding(func() {
		log.Warn("the source's positions have started again, as after a failover or a restore, and its events are applied",
			"event", "source_failover", "topic", partition.Topic, "partition", partition.ID, "offset", offset)
	})
}

// longRun is how many events are skipped in a row before the log tells of it.
const longRun = 1000

// noteSkipped tells of a long run of events that were late or repeats, and of its end.
func (b *batch) noteSkipped(d *delivery, skipped bool) {
	f := d.feed
	run := f.skippedRun
	if !skipped {
		if f.skippedRun = 0; run >= longRun {
			b.afterLanding(func() { f.log.Warn("events are applied again", "event", "skipping_ended", "skipped", run) })
		}
		return
	}
	switch f.skippedRun++; f.skippedRun {
	case 1:
		f.skippedFrom = change.Position{Partition: d.end.Partition, Offset: d.messages[d.applied].offset}
	case longRun:
		from := f.skippedFrom
		b.afterLanding(func() {
			f.log.Warn("every event is being skipped as late or as a repeat, which is right after a connector's restart; only if they are meant to apply again, reset the guard",
				"event", "skipping", "skipped", longRun, "topic", from.Topic, "partition", from.ID, "offset", from.Offset, "remedy", f.command("guard reset"))
		})
	}
}

// ResetVersions has a pipeline forget the events that it has seen, so that it applies them again.
func (s *Shard) ResetVersions(pipeline string) error {
	return s.repair(pipeline, func(_ *config.Pipeline, id uint32) error {
		return s.do(func(b *batch) error {
			if slices.ContainsFunc(b.sweeps, func(sweep checkpoint.Truncation) bool { return sweep.Pipeline == id }) {
				return errors.New("the pipeline is applying a truncate; try again when that is done")
			}
			return b.changeCatalog(b.catalog.ForgetVersions(id))
		})
	})
}

const (
	expireEvery   = time.Hour
	recordsPerJob = 10_000
)

// expireRecords drops what deduplication no longer needs, now and then.
func (f *feed) expireRecords(ctx context.Context) {
	// An error can only be the end of the feed or of the shard, which others report.
	for f.expire(ctx) == nil {
		select {
		case <-ctx.Done():
			return
		case <-time.After(expireEvery):
		}
	}
}

// expire searches outside the applier, which only has to check that a record is still the one that was found.
func (f *feed) expire(ctx context.Context) error {
	var found []dedup.Expired
	drop := func() error {
		chunk := found
		if found = nil; chunk == nil {
			return nil
		}
		return f.shard.do(func(b *batch) error {
			for _, e := range chunk {
				if err := b.dedup.Expire(e); err != nil {
					return err
				}
			}
			return nil
		})
	}
	return f.shard.read(func(v *view) error {
		oldest := f.shard.opts.Now().Add(-f.config.MarkerRetention)
		err := dedup.FindExpired(ctx, v, f.markers, oldest, func(e dedup.Expired) error {
			if found = append(found, e); len(found) < recordsPerJob {
				return nil
			}
			return drop()
		})
		if err != nil {
			return err
		}
		return drop()
	})
}
