package sim

import (
	"encoding/json"
	"fmt"
	"maps"
	"math/rand/v2"
	"slices"

	"github.com/ingestd/ingestd/pipeline"
)

// repairsQuery stands among a step's queries for the unfinished repairs, which the status lists.
const repairsQuery = "the repairs under way"

func repairsOf(status *pipeline.Status) (all rows) {
	for _, r := range status.Repairs {
		all = append(all, fmt.Sprint(r.Kind, " of ", r.Table))
	}
	return all
}

func noReport(string, int64, int64) {}

// parts models a table that drifts from its source, as deletes are lost and statements add rows.
// It is resynced and rebuilt, in either order. Each repair stays open through a round of events.
type parts struct {
	*table
	repairs []string
	// resyncStart is the step at which the resync started.
	resyncStart int
}

func newParts(rng *rand.Rand) stream {
	p := &parts{table: newTable(streamNames[partsStream])}
	c := newConnector(rng, p)
	resync := []func(*connector){p.startResync, p.finishResync}
	rebuild := []func(*connector){p.startRebuild, p.swap}
	repairs := oneOf(rng, slices.Concat(resync, rebuild), slices.Concat(rebuild, resync))
	for c.round = range rounds {
		for range 2 + rng.IntN(4) {
			c.transaction(func() { p.change(c) })
		}
		if slices.Contains(p.repairs, "resync of parts") {
			p.snapshot(c)
		}
		if rng.IntN(2) == 0 && len(p.source) > 0 {
			delete(p.source, oneOf(rng, p.keys()...)) // its event is lost
		}
		stray := 100 + 2*c.round
		p.stored[stray], p.stored[stray+1] = 0, 99
		c.add(step{sql: []string{fmt.Sprintf("INSERT INTO parts VALUES (%d, 0), (%d, 99)", stray, stray+1)}})
		repairs[c.round](c)
	}
	return c.stream
}

func (p *parts) record(s *step) {
	p.table.record(s)
	s.answers[repairsQuery] = slices.Clone(p.repairs)
}

func (p *parts) snapshot(c *connector) {
	// A resync refuses to finish if no row has come.
	c.transaction(func() { p.write(c, c.rng.IntN(tableKeys), c.rng.IntN(100)) })
	c.transaction(func() {
		for _, id := range p.keys() {
			p.put(id, p.source[id])
			c.send(p.event("r", nil, []int{id, p.source[id]}))
		}
	})
}

func (p *parts) startResync(c *connector) {
	p.repairs = []string{"resync of parts"}
	p.resyncStart = len(c.stream)
	c.add(step{command: func(l *life) error { return l.shard.StartResync(p.name) }})
}

// finishResync deletes the rows that no message has brought since the start. A resent one counts too.
func (p *parts) finishResync(c *connector) {
	brought := map[int]bool{}
	for _, s := range c.stream[p.resyncStart:] {
		var message struct {
			Payload struct{ After *struct{ ID int } }
		}
		if json.Unmarshal([]byte(s.line), &message) == nil && message.Payload.After != nil {
			brought[message.Payload.After.ID] = true
		}
	}
	maps.DeleteFunc(p.stored, func(id, _ int) bool { return !brought[id] })
	p.repairs = nil
	c.add(step{chunked: true, command: func(l *life) error {
		_, err := l.shard.FinishResync(l.ctx, p.name, false, noReport)
		return err
	}})
}

func (p *parts) startRebuild(c *connector) {
	p.repairs = []string{"rebuild of parts"}
	c.add(step{command: p.compare()})
}

// swap leaves what the events alone make: rows of statements go, and those that a resync deleted come back.
func (p *parts) swap(c *connector) {
	compare := p.compare()
	p.repairs = nil
	p.stored = maps.Clone(p.replayed)
	c.add(step{command: func(l *life) error {
		if err := compare(l); err != nil {
			return err
		}
		return l.shard.SwapRebuilt(l.ctx, p.name, noReport)
	}})
}

// compare returns a command that brings the rebuild level, and checks the difference that it reports.
func (p *parts) compare() func(*life) error {
	type counts struct{ same, changed, added, removed int64 }
	want := counts{removed: int64(len(p.stored))}
	for id, n := range p.replayed {
		switch old, found := p.stored[id]; {
		case !found:
			want.added++
		case old == n:
			want.same++
		default:
			want.changed++
		}
	}
	want.removed -= want.same + want.changed
	return func(l *life) error {
		d, err := l.shard.Rebuild(l.ctx, p.name, noReport)
		if err != nil {
			return err
		}
		if got := (counts{d.Same, d.Changed, d.Added, d.Removed}); got != want {
			return mismatchf("the rebuild reports %+v, want %+v", got, want)
		}
		return nil
	}
}
