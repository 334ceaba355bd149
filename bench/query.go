package main

import (
	"context"
	"fmt"
	"regexp"
	"slices"
	"time"

	"github.com/ingestd/ingestd/internal/orders"
	"github.com/ingestd/ingestd/internal/orders/orderstest"
	"github.com/ingestd/ingestd/internal/server/control"
)

const queriesPerRound = 5

// A query comes with its answer, as `ingestd sql --format json` prints it.
type query struct{ sql, answer string }

// newestPercent asks about the newest 1% of the orders. It aggregates them, so
// that what is timed is finding the rows and not printing them.
func newestPercent(rows []orders.Row) query {
	if len(rows) == 0 {
		return query{"SELECT count(*) FROM orders", `{"count":0}`}
	}
	times := make([]int64, len(rows))
	for i, row := range rows {
		times[i] = row.UpdatedAt
	}
	slices.Sort(times)
	since := times[len(times)-(len(times)+99)/100]
	var n, cents int64
	for _, row := range rows {
		if row.UpdatedAt >= since {
			n, cents = n+1, cents+row.TotalCents
		}
	}
	return query{
		sql:    fmt.Sprintf("SELECT count(*), sum(total_cents) FROM orders WHERE updated_at >= '%s'", orderstest.Print(orders.Row{UpdatedAt: since}).UpdatedAt),
		answer: fmt.Sprintf(`{"count":%d,"sum":"%d"}`, n, cents),
	}
}

// raceQuery has each contestant ingest once, and then times a query on their
// daemons. The tables are checked last, since reading them gives the stores
// time to compact.
func raceQuery(ctx context.Context, b *benchmark, s scenario) (*section, error) {
	var trials []*trial
	for _, c := range s.contestants {
		t, err := s.trialFor(ctx, b, c)
		if err == nil {
			_, err = c.setup.ingest(ctx, t)
		}
		if err != nil {
			return nil, fmt.Errorf("%s: %w", c.name, err)
		}
		trials = append(trials, t)
	}
	var daemons []*daemon
	for _, t := range trials {
		d, err := t.startDaemon(ctx)
		if err != nil {
			return nil, err
		}
		defer d.Kill()
		daemons = append(daemons, d)
	}
	out := newSection(s, fmt.Sprintf("A round is %d queries over a running daemon's control socket: `%s`.", queriesPerRound, trials[0].topic.newest.sql),
		"", "Milliseconds", "The same for `SELECT 1`", "Blocks")
	if err := timeQuery(ctx, s, out, trials, "as ingested"); err != nil {
		return nil, err
	}
	for _, t := range trials {
		if err := runCommand(t.command(ctx, "compact"), nil); err != nil {
			return nil, err
		}
	}
	if err := timeQuery(ctx, s, out, trials, "after compaction"); err != nil {
		return nil, err
	}
	for i, c := range s.contestants {
		if err := c.setup.check(ctx, trials[i]); err != nil {
			return nil, fmt.Errorf("%s: %w", c.name, err)
		}
		if err := daemons[i].discard(ctx); err != nil {
			return nil, err
		}
	}
	return out, nil
}

var blockCounts = regexp.MustCompile(`(\d+) blocks read, (\d+) blocks skipped`)

// timeQuery adds a row for each contestant, at one stage of the stores' life.
func timeQuery(ctx context.Context, s scenario, out *section, trials []*trial, stage string) error {
	q := trials[0].topic.newest
	timings := make([]struct {
		// overhead is that of reaching the daemon.
		query, overhead []time.Duration
		blocks          string
	}, len(trials))
	// These runs of the query also warm each daemon alike.
	for i, t := range trials {
		if err := t.checkAnswer(ctx, q); err != nil {
			return err
		}
		plan, err := output(t.command(ctx, "sql", "--format", "json", "EXPLAIN ANALYZE "+q.sql))
		if err != nil {
			return err
		}
		timings[i].blocks = "not counted"
		if m := blockCounts.FindStringSubmatch(plan); m != nil {
			timings[i].blocks = fmt.Sprintf("%s read, %s skipped", m[1], m[2])
		}
	}
	quiesce()
	for range s.rounds * queriesPerRound {
		for i, t := range trials {
			overhead, err := t.timeSQL(ctx, "SELECT 1")
			if err != nil {
				return err
			}
			took, err := t.timeSQL(ctx, q.sql)
			if err != nil {
				return err
			}
			timings[i].query = append(timings[i].query, took)
			timings[i].overhead = append(timings[i].overhead, overhead)
		}
	}
	speeds := speeds{}
	for i, c := range s.contestants {
		took := millis(timings[i].query)
		speeds[c.name] = []float64{1 / took.median()}
		out.addRow(c.name+", "+stage, took.format(1), millis(timings[i].overhead).format(1), timings[i].blocks)
	}
	out.compare(s.targets, speeds, " "+stage)
	return nil
}

// checkAnswer runs the query through `ingestd sql` and compares its answer.
func (t *trial) checkAnswer(ctx context.Context, q query) error {
	got, err := output(t.command(ctx, "sql", "--format", "json", q.sql))
	if err == nil && got != q.answer {
		err = fmt.Errorf("wrong result: %s gave %s, want %s", q.sql, got, q.answer)
	}
	return err
}

// timeSQL asks the daemon directly, since starting a command takes longer than a quick query.
func (t *trial) timeSQL(ctx context.Context, sql string) (time.Duration, error) {
	start := time.Now()
	err := control.Call(ctx, t.data(), &control.Request{SQL: &sql}, func(*control.Reply) error { return nil })
	return time.Since(start), err
}
