package sim

import (
	"errors"
	"fmt"
	"maps"
	"math"
	"math/rand/v2"
	"slices"

	"github.com/ingestd/ingestd/internal/upstream"
	"github.com/ingestd/ingestd/internal/upstream/upstreamtest"
	"github.com/ingestd/ingestd/internal/value"
	"github.com/ingestd/ingestd/pipeline/repair"
)

// newCompared returns a stream whose pipeline has an upstream, and whose table in some scripts has no key.
// Each round compares the copy while the round's events are held back. After them it spoils the copy and has it mended.
func newCompared(rng *rand.Rand) stream {
	r := oneOf(rng, newRelation("assets", false), newRelation("scans", true))
	c := newConnector(rng, r)
	for c.round = range rounds {
		c.add(step{lags: true, during: "a comparison", command: (*life).compareWhileBehind})
		for range 2 + rng.IntN(5) {
			c.transaction(func() { r.change(c) })
			c.transaction(func() { r.write(c) })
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
	extra := tuple{"id": 100, "n": 0}
	if r.keyless {
		extra = r.draw(c) // likely one more of a row that the source has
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
	r.rows = append(spoiled, extra)
	c.add(step{sql: []string{
		fmt.Sprintf("DELETE FROM %s WHERE id = %d", r.name, missing),
		fmt.Sprintf("UPDATE %s SET n = n + 50 WHERE id %% 2 = %d", r.name, wrong),
		fmt.Sprintf("INSERT INTO %s (id, n) VALUES (%d, %d)", r.name, extra["id"], extra["n"]),
	}})
}

func (r *relation) asUpstream() []upstreamtest.Table {
	t := upstreamtest.Table{Table: upstream.Table{Name: "public." + r.name, Bare: r.name}}
	if !r.keyless {
		t.Key = []string{"id"}
		t.Unique = [][]string{t.Key}
	}
	for _, col := range r.columns {
		t.Columns = append(t.Columns, upstream.Column{Name: col.name, Type: value.Bigint})
	}
	for _, row := range r.rows {
		t.Content = append(t.Content, []value.Value{value.NewInt(int64(row["id"])), value.NewInt(int64(row["n"]))})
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
		case !c.Equal() || c.Busy > 0 || l.shard.Catalog().DriftOf(l.shard.Catalog().Table(c.Table)) != nil:
			return mismatchf("the comparison reports %+v", *c)
		}
		return nil
	})
}
