package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/jackc/pgx/v5/pgconn"
)

// A set is queries that are summarised together.
type set struct {
	name    string
	queries []query
}

// A query has only one right result, so that the servers' can be compared.
type query struct {
	name, sql string
	// params are sent as text, and the server infers their types.
	params []string
	// unordered says that the rows may come in any order.
	unordered bool
}

// A race runs queries on both servers in turn.
type race struct {
	opts              options
	ingestd, postgres *server
}

// runSet prints each query's row as it ends, and goes on after one that fails.
func (r race) runSet(ctx context.Context, s set, out io.Writer) error {
	table := newReport(out, s.name, r.opts.scale)
	var failures []error
	for _, q := range s.queries {
		t, err := r.measure(ctx, q)
		if ctx.Err() != nil {
			return ctx.Err()
		}
		if err != nil {
			failures = append(failures, fmt.Errorf("%s/%s: %w", s.name, q.name, err))
			table.addFailure(q.name)
		} else {
			table.add(t)
		}
	}
	table.summarise()
	if r.opts.explain {
		for _, q := range s.queries {
			r.explain(ctx, q, out)
		}
	}
	return errors.Join(failures...)
}

// measure checks every result against PostgreSQL's first. That first round warms the caches and is not timed.
func (r race) measure(ctx context.Context, q query) (timing, error) {
	// New connections keep one query's failure from the next.
	var clients []*client
	for _, s := range []*server{r.postgres, r.ingestd} {
		c, err := connect(ctx, s, r.opts.timeout)
		if err != nil {
			return timing{}, err
		}
		defer c.close(ctx)
		clients = append(clients, c)
	}
	var want []string
	var times [2][]time.Duration
	var spent time.Duration
	for round := 0; round <= r.opts.rounds || spent < r.opts.atLeast; round++ {
		for i, c := range clients {
			got, took, err := c.query(ctx, q)
			if err != nil {
				return timing{}, err
			}
			if round == 0 && i == 0 {
				want = got
			}
			if err := compare(got, want); err != nil {
				return timing{}, fmt.Errorf("%s: %w", c.name, err)
			}
			if round > 0 {
				times[i] = append(times[i], took)
				spent += took
			}
		}
	}
	return timing{name: q.name, rows: len(want), postgres: median(times[0]), ingestd: median(times[1])}, nil
}

// explain prints a server's error in place of its plan.
func (r race) explain(ctx context.Context, q query, out io.Writer) {
	fmt.Fprintf(out, "\n### %s\n\n%s\n", q.name, strings.TrimSpace(strings.ReplaceAll(q.sql, "\n\t\t\t", "\n")))
	for _, s := range []*server{r.ingestd, r.postgres} {
		plan, err := r.planOf(ctx, s, q)
		if err != nil {
			plan = err.Error() + "\n"
		}
		fmt.Fprintf(out, "\n%s:\n%s", s.name, plan)
	}
}

func (r race) planOf(ctx context.Context, s *server, q query) (string, error) {
	c, err := connect(ctx, s, r.opts.timeout)
	if err != nil {
		return "", err
	}
	defer c.close(ctx)
	rows, err := c.exec(ctx, "EXPLAIN ANALYZE "+q.sql, q.params)
	var plan strings.Builder
	for _, cells := range rows {
		fmt.Fprintf(&plan, "%s\n", cells[0])
	}
	return plan.String(), err
}

// compare describes the first difference.
func compare(got, want []string) error {
	for i := range min(len(got), len(want)) {
		if got[i] != want[i] {
			return fmt.Errorf("wrong result: row %d is (%s), want (%s)", i+1, got[i], want[i])
		}
	}
	if len(got) != len(want) {
		return fmt.Errorf("wrong result: %d rows, want %d", len(got), len(want))
	}
	return nil
}

// A client is a connection to either server.
type client struct {
	name    string
	conn    *pgconn.PgConn
	timeout time.Duration
}

// cancelGrace is how long a server gets to enforce statement_timeout, before the client hangs up.
const cancelGrace = 5 * time.Second

func connect(ctx context.Context, s *server, timeout time.Duration) (*client, error) {
	conn, err := pgconn.Connect(ctx, s.url)
	if err != nil {
		return nil, fmt.Errorf("%s: %w", s.name, err)
	}
	c := &client{s.name, conn, timeout}
	if _, err := c.exec(ctx, fmt.Sprint("SET statement_timeout = ", timeout.Milliseconds()), nil); err != nil {
		c.close(ctx)
		return nil, err
	}
	return c, nil
}

func (c *client) close(ctx context.Context) { _ = c.conn.Close(ctx) }

// exec sends an unnamed statement, so that the server parses and plans it each time, and reads the rows as text.
func (c *client) exec(ctx context.Context, sql string, params []string) ([][][]byte, error) {
	ctx, cancel := context.WithTimeout(ctx, c.timeout+cancelGrace)
	defer cancel()
	values := make([][]byte, len(params))
	for i, param := range params {
		values[i] = []byte(param)
	}
	result := c.conn.ExecParams(ctx, sql, values, nil, nil, nil).Read()
	if result.Err != nil {
		return nil, fmt.Errorf("%s: %w", c.name, result.Err)
	}
	return result.Rows, nil
}

// query returns the result in a form to compare, and the time until its last row came.
func (c *client) query(ctx context.Context, q query) ([]string, time.Duration, error) {
	began := time.Now()
	rows, err := c.exec(ctx, q.sql, q.params)
	took := time.Since(began)
	return q.lines(rows), took, err
}

// lines writes each row as one line, and sorts them if their order is the server's choice.
func (q query) lines(rows [][][]byte) []string {
	lines := make([]string, len(rows))
	for i, values := range rows {
		cells := make([]string, len(values))
		for j, v := range values {
			cells[j] = "NULL"
			if v != nil {
				cells[j] = strconv.Quote(string(v))
			}
		}
		lines[i] = strings.Join(cells, ", ")
	}
	if q.unordered {
		slices.Sort(lines)
	}
	return lines
}
