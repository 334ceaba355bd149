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
	probesPerSecond = 100
	// eventsPerSecondOfRound makes a round last a minute on a table of the standard size, and less in a small run.
	eventsPerSecondOfRound = 50_000
)

// paces are the offered rates, each with its targets: for p99 in milliseconds, and for CPU.
var paces = []struct {
	rate, p99 float64
	// cores and timesBacklog, unless zero, limit the CPU.
	cores, timesBacklog float64
}{{rate: 1000, p99: 10, cores: 0.2}, {rate: 30_000, p99: 30, timesBacklog: 3}, {rate: 100_000, p99: 100}}

// liveRound is what one round at one rate took.
type liveRound struct {
	// readable has the probes' delays, in milliseconds.
	readable sample
	// rate is the one that was kept up, and cores the daemon's CPU.
	rate, cores float64
}

func (r liveRound) microsPerEvent() float64 { return 1e6 * r.cores / r.rate }

// latency measures delay and CPU at several rates. Delay runs from the broker's acknowledgement to the answer of a read that waits for the offset.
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
	compaction, err := b.untilIdle(ctx, d.Process)
	if err != nil {
		return nil, err
	}
	backlog := float64((from.cpu + compaction.cpu).Microseconds()) / float64(s.events)
	client := &http.Client{Transport: &http.Transport{MaxIdleConnsPerHost: 1000}}
	defer client.CloseIdleConnections()

	seconds := min(60, float64(s.events)/eventsPerSecondOfRound)
	out := newSection(s, fmt.Sprintf("A round lasts %.0f s, and follows %d events a second. The backlog took %.1f µs of CPU an event, with its compaction.", seconds, probesPerSecond, backlog),
		"Offered, a second", "Kept up", "p50, ms", "p99, ms", "Cores", "CPU µs an event")
	for _, pace := range paces {
		var rounds []liveRound
		for round := 0; round <= s.rounds; round++ {
			count := pace.rate * seconds
			if round == 0 {
				count /= 6 // it only warms the broker's paths and opens connections
			}
			got, err := l.probe(ctx, d, client, pace.rate, 1+int(count))
			if err != nil {
				return nil, err
			}
			rounds = append(rounds, got)
		}
		rounds = rounds[1:]
		kept := sampleOf(rounds, func(r liveRound) float64 { return r.rate })
		p50 := sampleOf(rounds, func(r liveRound) float64 { return r.readable.median() })
		p99 := sampleOf(rounds, func(r liveRound) float64 { return r.readable.p99() })
		cores := sampleOf(rounds, func(r liveRound) float64 { return r.cores })
		micros := sampleOf(rounds, liveRound.microsPerEvent)
		offered := sample{pace.rate}.format(0)
		out.addRow(offered, kept.format(0), p50.format(1), p99.format(1), cores.format(2), micros.format(1))
		share := kept.median() / pace.rate // a producer that falls behind is a lighter load
		out.addVerdict(p99.median() < pace.p99 && share >= 0.9, "p99 under %g ms at %s a second (%.1f, with %.0f%% of that rate fed)", pace.p99, offered, p99.median(), 100*share)
		if pace.cores > 0 {
			out.addVerdict(cores.median() <= pace.cores, "at most %g cores at %s a second (%.2f)", pace.cores, offered, cores.median())
		}
		if times := micros.median() / backlog; pace.timesBacklog > 0 {
			out.addVerdict(times <= pace.timesBacklog, "at most %g times a backlog's CPU an event at %s a second (%.1f)", pace.timesBacklog, offered, times)
		}
	}
	return out, l.finish(ctx, d)
}

// probe sends count events at a rate, and times a sample of them until they can be read.
// They are made beforehand, so that making them takes no core from the daemon.
func (l liveTable) probe(ctx context.Context, d *daemon, client *http.Client, rate float64, count int) (liveRound, error) {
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
	var readable []time.Duration
	var probes errgroup.Group
	began, before := time.Now(), usageOf(d.Process)
	every := max(1, int(rate/probesPerSecond))
	seen := 0
	err := l.run(ctx, rate, next, func(r *kgo.Record) {
		sampled := seen%every == 0
		seen++
		if !sampled {
			return
		}
		acked := time.Now()
		probes.Go(func() error {
			_, err := request(ctx, client, http.MethodGet, l.readAfter(r), nil)
			took := time.Since(acked)
			mu.Lock()
			defer mu.Unlock()
			readable = append(readable, took)
			return err
		})
	})
	seconds := time.Since(began).Seconds()
	if err := errors.Join(err, probes.Wait(), d.awaitEvents(ctx, l.total())); err != nil {
		return liveRound{}, err
	}
	cpu := usageOf(d.Process).since(before).cpu
	return liveRound{readable: millis(readable), rate: float64(count) / seconds, cores: cpu.Seconds() / seconds}, nil
}

// readAfter is the URL of a read by key that waits for a message.
func (l liveTable) readAfter(r *kgo.Record) string {
	return fmt.Sprintf("http://%s/v1/tables/orders/rows?key=%d&wait=%s:%d:%d", l.api.http, l.trial.topic.sample[0].ID, r.Topic, r.Partition, r.Offset)
}
