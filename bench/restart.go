package main

import (
	"context"
	"errors"
	"fmt"
	"sync/atomic"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/ingestd/ingestd/pipeline"
)

// An outage is the time from SIGKILL until the next daemon answers, and until it has committed new events.
type outage struct{ answering, ingesting time.Duration }

// restart kills a daemon that is ingesting, on tables of two sizes.
func restart(ctx context.Context, b *benchmark, s scenario) (*section, error) {
	const limit = 2
	out := newSection(s, "The daemon is killed while it is fed at up to half the rate that it loaded the table at.",
		"Events in the table", "Rows", "Seconds until it answers", "Seconds until it has committed new events")
	for _, events := range []int{max(1, s.events/10), s.events} {
		from, err := b.loaded(ctx, product, events)
		if err != nil {
			return nil, err
		}
		outages, err := b.crash(ctx, s, from)
		if err != nil {
			return nil, err
		}
		ingesting := sampleOf(outages, func(o outage) float64 { return o.ingesting.Seconds() })
		out.addRow(count(events), count(from.topic.table.rows),
			sampleOf(outages, func(o outage) float64 { return o.answering.Seconds() }).format(2), ingesting.format(2))
		out.addVerdict(ingesting.max() < limit, "under %d s in every round at %s events (%.2f)", limit, count(events), ingesting.max())
	}
	return out, nil
}

func (b *benchmark) crash(ctx context.Context, s scenario, from loadedTable) (outages []outage, err error) {
	feed, err := b.newFeed(ctx, from.events)
	if err != nil {
		return nil, err
	}
	t, _, err := from.clone(ctx, s.name, setup{}, feed.topic)
	if err != nil {
		return nil, err
	}
	d, err := t.startDaemon(ctx)
	if err != nil {
		return nil, err
	}
	defer func() { d.Kill() }()
	quiesce()

	var enough atomic.Bool
	producing, producerCtx := errgroup.WithContext(ctx)
	producing.Go(func() error {
		perBurst := 1 + int(from.rate()/2*defaultLinger.Seconds())
		bursts := func(yield func(burst) bool) {
			for !enough.Load() {
				if !yield(feed.nextBurst(perBurst)) {
					return
				}
			}
		}
		return feed.send(producerCtx, defaultLinger, bursts, func(burst) {})
	})
	// Each kill leaves a different length of WAL to replay.
	applied := from.events
	between := min(from.events/10+1, 150_000)
	killAndRestart := func(round int) error {
		if err := d.awaitEvents(producerCtx, applied+between+round*between/s.rounds); err != nil {
			return err
		}
		killed := time.Now()
		d.Kill()
		next, err := t.startDaemon(ctx)
		if err != nil {
			return err
		}
		d = next
		answering := time.Since(killed)
		recovered := 0
		err = d.await(producerCtx, func(r pipeline.Report) bool {
			applied = int(r.Events)
			if recovered == 0 {
				recovered = applied
			}
			return applied > recovered
		})
		outages = append(outages, outage{answering: answering, ingesting: time.Since(killed)})
		return err
	}
	for round := 0; round < s.rounds && err == nil; round++ {
		err = killAndRestart(round)
	}
	enough.Store(true)
	if err := errors.Join(producing.Wait(), err); err != nil {
		return nil, fmt.Errorf("at %d events: %w", from.events, err)
	}
	if err := d.awaitEvents(ctx, from.events+feed.sent); err != nil {
		return nil, err
	}
	return outages, d.finish(ctx, feed.table())
}
