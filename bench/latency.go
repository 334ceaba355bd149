package main

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"runtime/debug"
	"slices"
	"sync"
	"time"

	"golang.org/x/sync/errgroup"
)

const (
	// probesPerSecond is how many of the events are followed until they can be read.
	probesPerSecond = 50
	// keptUp is the least share of a rate that counts as that rate.
	keptUp = 0.9
	// eventsPerSecondOfPoint makes a point last a minute on a table of the standard size, and less in a small run.
	eventsPerSecondOfPoint = 50_000
)

// A pace is an offered rate, with ingestd's targets. Zero is no target.
type pace struct {
	rate float64
	// linger is the time between two requests of the producer.
	linger time.Duration
	// p99 is in milliseconds.
	p99 float64
	// cores and timesBacklog limit the CPU.
	cores, timesBacklog float64
}

// defaultLinger is that of Kafka's producer.
const defaultLinger = 5 * time.Millisecond

// At the first pace each event is sent on its own, which is the hardest case.
var paces = []pace{
	{rate: 1000, linger: time.Millisecond, p99: 10, cores: 0.2},
	{rate: 10_000, linger: defaultLinger},
	{rate: 30_000, linger: defaultLinger, p99: 30, timesBacklog: 3},
	{rate: 100_000, linger: defaultLinger, p99: 100},
}

// A point is what one contestant took at one rate, in one round.
type point struct {
	// delays has those of the probes, in milliseconds.
	delays sample
	// fed is the rate that the producer kept up, and applied that of the contestant.
	fed, applied float64
	// cpu is the contestant's, and took how long it took to apply all.
	cpu, took time.Duration
}

func (p point) p50() float64            { return p.delays.median() }
func (p point) p99() float64            { return p.delays.p99() }
func (p point) busyCores() float64      { return p.cpu.Seconds() / p.took.Seconds() }
func (p point) microsPerEvent() float64 { return 1e6 * p.busyCores() / p.applied }

// A curve has a contestant's points, by pace and then by round.
type curve [][]point

// latency measures delay and CPU at rising rates, with the work that each leaves. The contestants take turns, each on a table that it has loaded.
func latency(ctx context.Context, b *benchmark, s scenario) (*section, error) {
	seconds := min(60, float64(s.events)/eventsPerSecondOfPoint)
	curves := map[string]curve{}
	var idleCores, backlogMicros []float64
	for round := 1; round <= s.rounds; round++ {
		for _, c := range s.contestantsOf(round) {
			if c.name == product.name { // a backlog's cost drifts with the machine, so each round has its own
				l, err := b.ingest(ctx, scenario{workload: standard, events: s.events, timeDeferred: true}, product)
				if err != nil {
					return nil, err
				}
				backlogMicros = append(backlogMicros, l.cpuPerMillion())
			}
			idle, points, err := b.climb(ctx, s, c, seconds)
			if err != nil {
				return nil, fmt.Errorf("%s, round %d: %w", c.name, round, err)
			}
			if c.name == product.name {
				idleCores = append(idleCores, idle)
			}
			if curves[c.name] == nil {
				curves[c.name] = make(curve, len(points))
			}
			for i, p := range points {
				curves[c.name][i] = append(curves[c.name][i], p)
			}
		}
	}
	out := reportLatency(s, seconds, curves)
	if ours := curves[product.name]; ours != nil {
		out.judgeLatency(ours, sorted(idleCores), sorted(backlogMicros))
	}
	return out, nil
}

// climb measures a contestant when it is idle, and then at each pace.
func (b *benchmark) climb(ctx context.Context, s scenario, c contestant, seconds float64) (idleCores float64, points []point, err error) {
	feed, err := b.newFeed(ctx, s.events)
	if err != nil {
		return 0, nil, err
	}
	f, err := c.follow(ctx, b, s.events, feed)
	if err != nil {
		return 0, nil, err
	}
	defer f.kill()
	if _, err := b.untilIdle(ctx, f.processes()...); err != nil {
		return 0, nil, err
	}
	idleCores = coresOver(time.Duration(seconds/12*float64(time.Second)), f)
	// This only opens connections, and has the JVMs compile their paths.
	if _, err := feed.probe(ctx, f, paces[0], seconds/12); err != nil {
		return 0, nil, err
	}
	for _, pace := range paces {
		p, err := feed.probe(ctx, f, pace, seconds)
		if err != nil {
			return 0, nil, err
		}
		deferred, err := b.untilIdleFor(ctx, calmAfterStream, f.processes()...)
		if err != nil {
			return 0, nil, err
		}
		p.cpu += deferred.cpu
		b.progressf("%s at %.0f events a second: p99 %.1f ms, %.2f cores", c.name, pace.rate, p.p99(), p.busyCores())
		points = append(points, p)
		if p.applied < keptUp*pace.rate && c.name != product.name { // it would only fall further behind
			break
		}
	}
	return idleCores, points, f.finish(ctx, feed.table())
}

func coresOver(period time.Duration, f follower) float64 {
	before := usageOf(f.processes()...)
	time.Sleep(period)
	return usageOf(f.processes()...).since(before).cpu.Seconds() / period.Seconds()
}

// probe sends events at a pace, and times a sample of them from the broker's acknowledgement until they can be read.
func (f *feed) probe(ctx context.Context, to follower, at pace, seconds float64) (point, error) {
	perBurst := int(at.rate * at.linger.Seconds())
	bursts := make([]burst, 1+int(seconds/at.linger.Seconds()))
	for i := range bursts {
		bursts[i] = f.nextBurst(perBurst)
	}
	quiesce()
	defer debug.SetGCPercent(debug.SetGCPercent(-1))

	var mu sync.Mutex
	var delays []time.Duration
	var probes errgroup.Group
	began, before := time.Now(), usageOf(to.processes()...)
	// The sample is random, so that it cannot fall in step with a follower's own rhythm.
	sampling := rand.New(rand.NewPCG(1, 2))
	sampled := false
	err := f.send(ctx, at.linger, slices.Values(bursts), func(b burst) {
		if sampled && sampling.Float64() >= probesPerSecond*at.linger.Seconds() {
			return
		}
		sampled = true
		acked := time.Now()
		probes.Go(func() error {
			err := to.awaitOffset(ctx, b.partition, b.offset)
			took := time.Since(acked)
			mu.Lock()
			defer mu.Unlock()
			delays = append(delays, took)
			return err
		})
	})
	fed := time.Since(began)
	if err := errors.Join(err, probes.Wait(), f.awaitAll(ctx, to)); err != nil {
		return point{}, err
	}
	applied := time.Since(began)
	cpu := usageOf(to.processes()...).since(before).cpu
	count := float64(len(bursts) * perBurst)
	return point{delays: millis(delays), fed: count / fed.Seconds(), applied: count / applied.Seconds(), cpu: cpu, took: applied}, nil
}

func (f *feed) awaitAll(ctx context.Context, to follower) (err error) {
	for partition, end := range f.ends {
		if end > 0 && err == nil {
			err = to.awaitOffset(ctx, int32(partition), end-1)
		}
	}
	return err
}

func reportLatency(s scenario, seconds float64, curves map[string]curve) *section {
	out := newSection(s, fmt.Sprintf("A point lasts %.0f s, and follows %d events a second. %s", seconds, probesPerSecond, s.notes()),
		"", "Offered, a second", "Applied", "p50, ms", "p99, ms", "Cores", "CPU µs an event")
	for _, c := range s.contestants {
		for i, rounds := range curves[c.name] {
			out.addRow(c.name, figure(paces[i].rate, 0), figure(sampleOf(rounds, func(p point) float64 { return p.applied }).median(), 0),
				sampleOf(rounds, point.p50).format(1), sampleOf(rounds, point.p99).format(1),
				sampleOf(rounds, point.busyCores).format(2), sampleOf(rounds, point.microsPerEvent).format(1))
		}
	}
	out.chart = curveChart(s.contestants, curves)
	return out
}

func (out *section) judgeLatency(ours curve, idleCores, backlogMicros sample) {
	const nextToNone = 0.01
	out.addVerdict(idleCores.median() < nextToNone, "under %g cores when idle (%.3f)", nextToNone, idleCores.median())
	for i, pace := range paces {
		offered := figure(pace.rate, 0)
		if pace.p99 > 0 {
			p99 := sampleOf(ours[i], point.p99).median()
			share := sampleOf(ours[i], func(p point) float64 { return p.fed }).median() / pace.rate // a producer that falls behind is a lighter load
			out.addVerdict(p99 < pace.p99 && share >= keptUp, "p99 under %g ms at %s a second (%.1f, with %.0f%% of that rate fed)", pace.p99, offered, p99, 100*share)
		}
		if cores := sampleOf(ours[i], point.busyCores).median(); pace.cores > 0 {
			out.addVerdict(cores <= pace.cores, "at most %g cores at %s a second (%.2f)", pace.cores, offered, cores)
		}
		if times := sampleOf(ours[i], point.microsPerEvent).median() / backlogMicros.median(); pace.timesBacklog > 0 {
			out.addVerdict(times <= pace.timesBacklog, "at most %g times a backlog's %.1f µs of CPU an event at %s a second (%.1f)", pace.timesBacklog, backlogMicros.median(), offered, times)
		}
	}
}
