package main

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"runtime/debug"
	"sync"
	"time"

	"github.com/twmb/franz-go/pkg/kgo"
	"golang.org/x/sync/errgroup"
)

const (
	// probesPerSecond is how many of the events are followed until they can be read.
	probesPerSecond = 250
	longestRound    = 5 * time.Second
)

// delays are what the probes of one round took, in milliseconds, and the rate that was kept up.
type delays struct {
	acked, readable sample
	rate            float64
}

// latency times events from the call that produces them to the answer of a read that waits for their offset.
func latency(ctx context.Context, b *benchmark, s scenario) (*section, error) {
	from, err := b.loaded(ctx, product, s.events)
	if err != nil {
		return nil, err
	}
	l, err := b.newLiveTable(ctx, s.name, from)
	if err != nil {
		return nil, err
	}
	d, err := l.startDaemon(ctx, l.profileFlags()...)
	if err != nil {
		return nil, err
	}
	defer d.Kill()
	if _, err := b.untilIdle(ctx, d.Process); err != nil {
		return nil, err
	}
	client := &http.Client{Transport: &http.Transport{MaxIdleConnsPerHost: 1000}}
	defer client.CloseIdleConnections()

	// A round lasts no longer than the table took to load, so that a small run is quick.
	length := min(longestRound, from.wall)
	out := newSection(s, fmt.Sprintf("Each round writes to the loaded table for %.1f s, and follows %d events a second.", length.Seconds(), probesPerSecond),
		"", "Events a second", "p50, ms", "p99, ms", "p99 of the broker's acknowledgement alone, ms")
	for _, pace := range []struct {
		name        string
		rate, limit float64
	}{{"1,000 events a second", 1000, 10}, {"half the top rate", from.rate() / 2, 100}} {
		var rounds []delays
		for round := 0; round <= s.rounds; round++ {
			count := pace.rate * length.Seconds()
			if round == 0 {
				count /= 2 // it only warms the broker's paths and opens connections
			}
			got, err := l.probe(ctx, client, pace.rate, 1+int(count))
			err = errors.Join(err, d.awaitEvents(ctx, l.total()))
			if err != nil {
				return nil, err
			}
			rounds = append(rounds, got)
		}
		rounds = rounds[1:]
		p99 := sampleOf(rounds, func(d delays) float64 { return d.readable.p99() })
		kept := sampleOf(rounds, func(d delays) float64 { return d.rate })
		out.addRow(pace.name, kept.format(0),
			sampleOf(rounds, func(d delays) float64 { return d.readable.median() }).format(1), p99.format(1),
			sampleOf(rounds, func(d delays) float64 { return d.acked.p99() }).format(1))
		share := kept.median() / pace.rate // a producer that falls behind is a lighter load
		out.addVerdict(p99.median() < pace.limit && share >= 0.9, "p99 under %g ms at %s (%.1f, with %.0f%% of that rate fed)", pace.limit, pace.name, p99.median(), 100*share)
	}
	return out, l.finish(ctx, d)
}

// probe sends count events at a rate, and times a sample of them until they can be read.
// They are made beforehand, so that making them takes no core from the daemon.
func (l liveTable) probe(ctx context.Context, client *http.Client, rate float64, count int) (delays, error) {
	records := make([]*kgo.Record, count)
	for i := range records {
		records[i] = l.next()
	}
	quiesce()
	defer debug.SetGCPercent(debug.SetGCPercent(-1))
	next := func() (r *kgo.Record) {
		if len(records) > 0 {
			r = records[0]
			records = records[1:]
		}
		return r
	}

	var mu sync.Mutex
	var acked, readable []time.Duration
	probes, ctx := errgroup.WithContext(ctx)
	began := time.Now()
	every := max(1, int(rate/probesPerSecond))
	seen := 0
	err := l.run(ctx, rate, next, func(r *kgo.Record, sent time.Time) {
		sampled := seen%every == 0
		seen++
		if !sampled {
			return
		}
		acked = append(acked, time.Since(sent))
		probes.Go(func() error {
			_, err := request(ctx, client, http.MethodGet, l.readAfter(r), nil)
			took := time.Since(sent)
			mu.Lock()
			defer mu.Unlock()
			readable = append(readable, took)
			return err
		})
	})
	kept := float64(count) / time.Since(began).Seconds()
	if err := errors.Join(probes.Wait(), err); err != nil {
		return delays{}, err
	}
	return delays{acked: millis(acked), readable: millis(readable), rate: kept}, nil
}

// readAfter is the URL of a read by key that waits for a message. The key is one that no event deletes.
func (l liveTable) readAfter(r *kgo.Record) string {
	return fmt.Sprintf("http://%s/v1/tables/orders/row?key=%d&wait=%s:%d:%d", l.api.http, l.trial.topic.sample[0].ID, r.Topic, r.Partition, r.Offset)
}
