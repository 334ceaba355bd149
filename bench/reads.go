package main

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"sync/atomic"
	"time"

	"github.com/jackc/pgx/v5"
	"golang.org/x/sync/errgroup"

	"github.com/ingestd/ingestd/internal/orders"
	"github.com/ingestd/ingestd/internal/servers"
)

// A reading is one round of reads by key.
type reading struct {
	rate   float64
	millis sample
}

// reads asks ingestd and PostgreSQL for the same rows with the same client, and then ingestd while it works off a backlog.
func reads(ctx context.Context, b *benchmark, s scenario) (*section, error) {
	ours, err := b.loaded(ctx, product, s.events)
	if err != nil {
		return nil, err
	}
	theirs, err := b.loaded(ctx, postgres, s.events)
	if err != nil {
		return nil, err
	}
	out := newSection(s, "`SELECT * FROM orders WHERE id = $1` through pgx over loopback, after a pass that warms the caches. Every row is checked.",
		"", "Connections", "Reads a second", "p50, ms", "p99, ms")
	if err := readIdle(ctx, s, out, ours, theirs); err != nil {
		return nil, err
	}
	var rounds []reading
	for range s.rounds {
		r, err := readBusy(ctx, s, ours)
		if err != nil {
			return out, fmt.Errorf("under ingestion: %w", err)
		}
		rounds = append(rounds, r)
	}
	out.addReadings("ingestd, while it ingests a backlog", 1, rounds)
	const limit = 3
	p99 := sampleOf(rounds, func(r reading) float64 { return r.millis.p99() }).median()
	out.addVerdict(p99 < limit, "p99 under %d ms during a backlog (%.1f)", limit, p99)
	return out, nil
}

// addReadings adds a row, and returns its median rate.
func (out *section) addReadings(name string, connections int, rounds []reading) float64 {
	rate := sampleOf(rounds, func(r reading) float64 { return r.rate })
	out.addRow(name, count(connections), rate.format(0), sampleOf(rounds, func(r reading) float64 { return r.millis.median() }).format(3),
		sampleOf(rounds, func(r reading) float64 { return r.millis.p99() }).format(3))
	return rate.median()
}

func readIdle(ctx context.Context, s scenario, out *section, ours, theirs loadedTable) error {
	t, api, err := ours.clone(ctx, s.name, setup{})
	if err != nil {
		return err
	}
	d, err := t.startDaemon(ctx, t.profileFlags()...)
	if err != nil {
		return err
	}
	defer d.Kill()
	db, err := theirs.startPostgres(ctx)
	if err != nil {
		return err
	}
	defer db.close()
	// Both finish their background maintenance before they are timed.
	if _, err := db.conn.Exec(ctx, "VACUUM ANALYZE orders"); err != nil {
		return err
	}
	if _, err := t.untilIdle(ctx, d.Process); err != nil {
		return err
	}

	rows := ours.topic.sample
	urls := []string{servers.PostgresURL(api.postgres, "postgres"), db.url}
	pass := func(url string, connections, reads int) (reading, error) {
		var made atomic.Int64
		return readByKey(ctx, url, connections, rows, func() bool { return made.Add(1) < int64(reads) })
	}
	for _, url := range urls {
		if _, err := pass(url, 4, len(rows)); err != nil {
			return err
		}
	}
	quiesce()
	for _, connections := range []int{1, 4} {
		var rounds [2][]reading
		for range s.rounds {
			for i, url := range urls {
				r, err := pass(url, connections, len(rows)/3)
				if err != nil {
					return err
				}
				rounds[i] = append(rounds[i], r)
			}
		}
		ourRate := out.addReadings(product.name, connections, rounds[0])
		theirRate := out.addReadings(postgres.name, connections, rounds[1])
		ratio := ourRate / theirRate
		out.addVerdict(ratio >= 1, "ingestd at least as fast as postgres with connections = %d (%.2f times)", connections, ratio)
	}
	return d.discard(ctx)
}

// readBusy reads for as long as a copy of the table has a backlog.
func readBusy(ctx context.Context, s scenario, ours loadedTable) (r reading, err error) {
	backlog, err := ours.benchmark.topic(ctx, disjoint, max(1, s.events/3))
	if err != nil {
		return r, err
	}
	t, api, err := ours.clone(ctx, s.name+"-busy", setup{}, backlog.id)
	if err != nil {
		return r, err
	}
	quiesce()
	d, err := t.startDaemon(ctx)
	if err != nil {
		return r, err
	}
	defer d.Kill()
	var caughtUp atomic.Bool
	var watching errgroup.Group
	watching.Go(func() error {
		defer caughtUp.Store(true)
		return d.awaitEvents(ctx, s.events+backlog.events)
	})
	r, err = readByKey(ctx, servers.PostgresURL(api.postgres, "postgres"), 1, ours.topic.sample, func() bool { return !caughtUp.Load() })
	if err := errors.Join(err, watching.Wait()); err != nil {
		return r, err
	}
	if err := t.checkRows(ctx, ours.topic.table.plus(backlog.table), "orders"); err != nil {
		return r, err
	}
	return r, d.discard(ctx)
}

// readByKey has each connection read the rows in a random order, one after another, until more returns false.
func readByKey(ctx context.Context, url string, connections int, rows []orders.Row, more func() bool) (reading, error) {
	conns := make([]*pgx.Conn, connections)
	times := make([][]time.Duration, connections)
	for i := range conns {
		conn, err := pgx.Connect(ctx, url)
		if err != nil {
			return reading{}, err
		}
		defer func() { _ = conn.Close(ctx) }()
		conns[i] = conn
	}
	order := rand.Perm(len(rows))
	var next atomic.Int64
	var readers errgroup.Group
	began := time.Now()
	for i, conn := range conns {
		readers.Go(func() error {
			for {
				want := rows[order[int(next.Add(1))%len(order)]]
				asked := time.Now()
				var got orders.Row
				var created, updated time.Time
				// Watching a context would add to the time of every read.
				err := conn.QueryRow(context.WithoutCancel(ctx), "SELECT * FROM orders WHERE id = $1", want.ID).
					Scan(&got.ID, &got.CustomerID, &got.Status, &got.TotalCents, &got.Currency, &got.Note, &created, &updated)
				times[i] = append(times[i], time.Since(asked))
				if err != nil {
					return err
				}
				got.CreatedAt = created.UnixMicro()
				got.UpdatedAt = updated.UnixMicro()
				if got != want {
					return fmt.Errorf("wrong result: order %d differs from the model's", want.ID)
				}
				if !more() || ctx.Err() != nil {
					return ctx.Err()
				}
			}
		})
	}
	err := readers.Wait()
	took := time.Since(began)
	all := slices.Concat(times...)
	return reading{rate: float64(len(all)) / took.Seconds(), millis: millis(all)}, err
}
