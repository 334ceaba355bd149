package main

import (
	"context"
	"errors"
	"fmt"
	"sync/atomic"
	"time"

	"github.com/twmb/franz-go/pkg/kgo"
	"golang.org/x/sync/errgroup"

	"github.com/ingestd/ingestd/pipeline"
)

// An outage is the time from SIGKILL until the next daemon answers, and until it has committed new events.
type outage struct{ answering, ingesting time.Duration }

// restart kills a daemon that is being fed, on tables of two sizes.
func restart(ctx context.Context, b *benchmark, s scenario) (*section, error) {
	const limit = 2
	out := newSection(s, "The daemon is killed while it is fed at half the rate that it loaded the table at.",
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
		out.row(count(events), count(from.topic.table.rows),
			sampleOf(outages, func(o outage) float64 { return o.answering.Seconds() }).format(2), ingesting.format(2))
		out.judge(ingesting.max() < limit, "under %d s in every round at %s events (%.2f)", limit, count(events), ingesting.max())
	}
	return out, nil
}

func (b *benchmark) crash(ctx context.Context, s scenario, from load) (outages []outage, err error) {
	l, err := b.newLiveTable(ctx, s.name, from)
	if err != nil {
		return nil, err
	}
	d, err := l.startDaemon(ctx)
	if err != nil {
		return nil, err
	}
	defer func() { d.Kill() }()
	hush()

	var enough atomic.Bool
	feeding, fed := errgroup.WithContext(ctx)
	feeding.Go(func() error {
		return l.run(fed, from.rate()/2, func() *kgo.Record {
			if enough.Load() {
				return nil
			}
			return l.next()
		}, nil)
	})
	// Each kill comes at another length of the log that is to be replayed.
	applied, between := from.events, min(from.events/10+1, 150_000)
	for round := 0; round < s.rounds && err == nil; round++ {
		if err = d.reach(fed, applied+between+round*between/s.rounds); err != nil {
			break
		}
		killed := time.Now()
		d.Kill()
		var next *daemon
		if next, err = l.startDaemon(ctx); err != nil {
			break
		}
		d = next
		o, recovered := outage{answering: time.Since(killed)}, 0
		err = d.until(fed, func(r pipeline.PipelineStatus) bool {
			if applied = int(r.Events); recovered == 0 {
				recovered = applied
			}
			return applied > recovered
		})
		o.ingesting = time.Since(killed)
		outages = append(outages, o)
	}
	enough.Store(true)
	if err := errors.Join(feeding.Wait(), err); err != nil {
		return nil, fmt.Errorf("at %d events: %w", from.events, err)
	}
	return outages, l.finish(ctx, d)
}
