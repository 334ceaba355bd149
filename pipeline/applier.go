package pipeline

import (
	"context"
	"errors"
	"math/rand/v2"
	"slices"
	"time"

	"github.com/ingestd/ingestd/checkpoint"
	"github.com/ingestd/ingestd/internal/catalog"
	"github.com/ingestd/ingestd/internal/change"
	"github.com/ingestd/ingestd/internal/kv"
	"github.com/ingestd/ingestd/internal/sql/exec"
	"github.com/ingestd/ingestd/internal/sql/plan"
	"github.com/ingestd/ingestd/internal/sqlerr"
	"github.com/ingestd/ingestd/operators"
	"github.com/ingestd/ingestd/operators/dedup"
)

// applier holds the shard's state as of the open batch. Only its goroutine touches it.
type applier struct {
	shard   *Shard
	catalog *catalog.Catalog
	derived *operators.Derived
	fills   []catalog.Backfill
	// filling is the space of the fill that the log was last told of, at fillToldAt.
	filling    kv.Keyspace
	fillToldAt time.Time
	sweeps     []checkpoint.Truncation
	dedup      *dedup.Stage
	// holding lists the feeds that have lanes or are ending. unfinished says that one can go on without another delivery.
	holding    []*feed
	unfinished bool
	// binding counts the times that a statement's surroundings were set.
	binding   int
	scratch   []byte
	sizes     map[uint32]change.Size
	pipelines map[uint32]*pipelineState
	position  uint64 // of the last batch that was closed
	random    *rand.ChaCha8
	logged    int64 // bytes since the last request for a checkpoint
	keys      [][]byte
	// These are of the message and the event that are being applied.
	applying *delivery
	current  dedup.Message
	check    dedup.Check
	event    change.Event
	origin   change.Origin
	clauses  []int64
}

func newApplier(s *Shard) (*applier, error) {
	a := &applier{shard: s, catalog: s.catalog.Load().Catalog, pipelines: map[uint32]*pipelineState{}, position: s.log.Last(), random: s.random(), dedup: dedup.New()}
	a.current.Ahead = a.ahead
	return a, s.read(func(v *view) (err error) {
		var rowID int64
		if a.sizes, err = checkpoint.Sizes(v); err == nil {
			rowID, err = checkpoint.RowID(v)
		}
		s.rowID.Store(max(rowID, s.opts.Now().UnixMicro()))
		s.shape.Store(&v.shape)
		a.sweeps = slices.Clone(v.sweeps)
		if a.fills = a.catalog.Backfills(); err == nil {
			a.derived, err = operators.Derive(plan.Context{Catalog: a.catalog, Sizes: a.sizes})
		}
		return err
	})
}

// run applies batches until the shard closes or fails.
func (a *applier) run() error {
	life := a.shard.life
	var previous *batch
	defer func() {
		if previous != nil {
			<-previous.landed
		}
	}()
	for life.Err() == nil {
		if a.shard.queue.empty() && !a.mayFill() && len(a.sweeps) == 0 && !a.unfinished {
			var landed chan struct{}
			if previous != nil {
				landed = previous.landed
			}
			select {
			case <-a.shard.queue.wake:
			case <-life.Done():
			case <-landed: // an idle shard keeps no batch
				previous.writes.Release()
				previous, a.keys, a.applying = nil, nil, nil
			}
			continue
		}
		deliveries, jobs := a.shard.queue.take(life)
		if a.shard.queue.busy() {
			a.shard.store.Reclaim()
		}
		b := a.begin(previous)
		err := b.work(deliveries, jobs)
		if err = errors.Join(err, b.close()); err != nil {
			return err
		}
		if previous != nil {
			<-previous.landed
			previous.writes.Release()
		}
		if previous = nil; life.Err() == nil {
			previous = b
			go b.land()
		}
	}
	return nil
}

// job is work for the applier other than events. It runs whole or not at all.
type job struct {
	run  func(*batch) error
	err  error
	done chan struct{}
}

// do runs a job in the applier, and returns once its changes are durable and can be read.
func (s *Shard) do(run func(*batch) error) error {
	j := &job{run: run, done: make(chan struct{})}
	s.queue.pushJob(j)
	select {
	case <-j.done:
		return j.err
	case <-s.life.Done():
		return context.Cause(s.life)
	}
}

// work applies what was queued until the batch is full, puts the rest back, and goes on with any fill.
func (b *batch) work(deliveries []*delivery, jobs []*job) error {
	// Jobs go first, so that a backlog cannot keep them waiting. But they too must leave the events their turn.
	for began := time.Now(); len(jobs) > 0 && !b.full() && b.commit.Catalog == nil && time.Since(began) < baseSlice; {
		j := jobs[0]
		b.Savepoint()
		if jobs, j.err = jobs[1:], j.run(b); j.err != nil {
			b.Rollback()
		}
		b.afterLanding(func() { close(j.done) })
	}
	if b.commit.Catalog == nil {
		if err := b.prefetch(deliveries); err != nil {
			return err
		}
		for len(deliveries) > 0 {
			d := deliveries[0]
			taken, err := b.deliver(d)
			if err != nil {
				return err
			}
			if !taken {
				break
			}
			b.shard.queue.account(-weigh(d.bytes))
			b.reserved = max(b.reserved, 2*(weigh(d.bytes)-d.bytes))
			if d.rest == nil {
				deliveries[0], deliveries = nil, deliveries[1:]
				continue
			}
			deliveries[0], d.rest = d.rest, nil
			if deliveries[0].decode(d.feed.halted); d.feed.lanes[d.end.Partition] != nil {
				break // so that the lane moves before it grows
			}
		}
	}
	b.shard.queue.putBack(deliveries, jobs)
	if b.commit.Catalog != nil {
		b.unfinished = b.holding != nil
		return nil
	}
	if len(b.sweeps) > 0 {
		if err := b.sweepOn(); err != nil {
			return err
		}
	}
	if err := b.advanceAll(); err != nil || !b.mayFill() {
		return err
	}
	return b.fill(b.fills[0])
}

// prefetch looks up, for each route, the keys that its events' hints name.
func (b *batch) prefetch(deliveries []*delivery) error {
	var routes []*route
	byRoute := map[*route][]*delivery{}
	for _, d := range deliveries {
		<-d.decoded
		for _, r := range d.routes {
			if r.plan == nil || r.plan.Write.Strategy == plan.BlindWrite || d.feed.halted {
				continue
			}
			if byRoute[r] == nil {
				routes = append(routes, r)
			}
			byRoute[r] = append(byRoute[r], d)
		}
	}
	for _, r := range routes {
		if r.dedup.InRow {
			if err := b.dedup.Prepare(r.dedup.Keyspace); err != nil {
				return err
			}
		}
		for _, d := range byRoute[r] {
			b.keys = d.appendKeys(b.keys, len(d.messages), r, b.dedup)
		}
		err := exec.Prefetch(b, r.plan.Write, b.keys)
		clear(b.keys)
		if b.keys = b.keys[:0]; err != nil {
			return err
		}
	}
	return nil
}

// isEventError tells an event that cannot be applied from a store that cannot be read.
func isEventError(err error) bool { return sqlerr.CodeOf(err) != "" }
