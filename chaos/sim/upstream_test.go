package sim

import (
	"errors"
	"fmt"
	"maps"
	"math"
	"math/rand/v2"
	"slices"
	"strings"

	"github.com/cespare/xxhash/v2"

	"github.com/ingestd/ingestd/internal/upstream"
	"github.com/ingestd/ingestd/internal/upstream/upstreamtest"
	"github.com/ingestd/ingestd/internal/value"
	"github.com/ingestd/ingestd/pipeline/repair"
)

// newCompared returns a stream whose pipeline has an upstream, and whose table in some scripts has no key.
// Each round compares the copy while the round's events and DDL are held back. After them it spoils the copy and has it mended.
func newCompared(rng *rand.Rand) stream {
	r := oneOf(rng, newRelation("assets", false), newRelation("scans", true))
	c := newConnector(rng, r)
	c.mysql = true
	statements := []func(*connector){r.change, r.change, r.change, r.change, r.alter, r.alter, r.rename}
	for c.round = range rounds {
		c.add(step{lags: true, during: "a comparison", command: (*life).compareWhileBehind})
		for range 2 + rng.IntN(5) {
			c.transaction(func() { r.write(c) })
			c.transaction(func() { oneOf(rng, statements...)(c) })
		}
		c.transaction(func() { r.write(c) }) // so that the copy has a row, and every column
		if rng.IntN(3) == 0 {
			c.transaction(func() { r.addComputed(c) })
			r.serve()
			c.add(step{during: "a comparison", command: func(l *life) error { return l.shard.Wait(l.ctx) }}) // which fills it from the upstream
		}
		source := r.rows
		r.spoil(c)
		r.rows = source
		c.add(step{chunked: true, upstream: r.asUpstream(), during: "a mend", command: (*life).mend})
	}
	return c.stream
}

// spoil gives the copy missing, wrong and extra rows. It leaves the source's rows as they are.
func (r *relation) spoil(c *connector) {
	missing := oneOf(c.rng, r.rows...)["id"]
	wrong := c.rng.IntN(2)
	extra := maps.Clone(oneOf(c.rng, r.rows...)) // without a key, one more of a row that the source has
	if !r.keyless {
		extra["id"] = 100
	}
	var names, values []string
	for _, name := range slices.Sorted(maps.Keys(extra)) {
		names = append(names, name)
		values = append(values, fmt.Sprint(extra[name]))
	}
	var spoiled []tuple
	for _, row := range r.rows {
		row = maps.Clone(row)
		if row["id"]%2 == wrong {
			row["n"] += 50
		}
		if row["id"] != missing {
			spoiled = append(spoiled, row)
		}
	}
	spoiled = append(spoiled, extra)
	r.rows = spoiled
	c.add(step{sql: []string{
		fmt.Sprintf("DELETE FROM %s WHERE id = %d", r.name, missing),
		fmt.Sprintf("UPDATE %s SET n = n + 50 WHERE id %% 2 = %d", r.name, wrong),
		fmt.Sprintf("INSERT INTO %s (%s) VALUES (%s)", r.name, strings.Join(names, ", "), strings.Join(values, ", ")),
	}})
}

func (r *relation) asUpstream() []upstreamtest.Table {
	t := upstreamtest.Table{Table: upstream.Table{Name: "public." + r.name, Bare: r.name, Fingerprint: xxhash.Sum64String(fmt.Sprint(r.columns))}}
	if !r.keyless {
		t.Key = []string{"id"}
		t.Unique = [][]string{t.Key}
	}
	for _, col := range r.columns {
		t.Columns = append(t.Columns, upstream.Column{Name: col.name, Type: value.Bigint})
	}
	for _, row := range r.rows {
		values := make([]value.Value, len(r.columns))
		for at, v := range r.values(row) {
			if v != null {
				values[at] = value.NewInt(int64(v))
			}
		}
		t.Content = append(t.Content, values)
	}
	return []upstreamtest.Table{t}
}

// database is the upstream. It has all of a round's changes from the round's start.
type database struct{ *life }

func (d database) Tables() ([]upstreamtest.Table, error) {
	compared := d.script[comparedStream]
	return slices.Clone(compared[compared.end(d.knownNow().round)].upstream), nil
}

// Now is asked once a comparison has read its suspects again, so this is the latest that their events can come.
func (d database) Now() upstream.Moment {
	if err := d.deliver(); err != nil {
		d.learn(func(*known) { d.readErr = errors.Join(d.readErr, err) })
	}
	return upstream.Moment{Time: math.MaxInt64}
}

func (database) Delivery(upstream.Moment) upstream.Delivery {
	return upstream.Delivery{State: upstream.Sent}
}

// deliver writes the events that have been held back.
func (l *life) deliver() error {
	return l.writeInput(comparedStream, l.script[comparedStream].end(l.knownNow().round))
}

// compareWhileBehind demands that a copy which only lags is found equal.
func (l *life) compareWhileBehind() error {
	if err := l.compare(repair.Compare{}); err != nil {
		return err
	}
	// If that had no suspects, the events have yet to come. A comparison begins by catching up.
	if err := l.deliver(); err != nil {
		return err
	}
	return l.compare(repair.Compare{})
}

func (l *life) mend() error { return l.compare(repair.Compare{Repair: true}) }

// compare fails unless the copy is equal afterwards.
func (l *life) compare(request repair.Compare) error {
	return l.shard.CompareUpstream(l.ctx, request, noReport, func(c *repair.Comparison) error {
		switch {
		case c.Error != "":
			return errors.New(c.Error)
		case c.Unmended() > 0 || c.Busy > 0 || l.shard.Catalog().DriftOf(l.shard.Catalog().Table(c.Table)) != nil:
			return mismatchf("the comparison reports %+v", *c)
		}
		return nil
	})
}
