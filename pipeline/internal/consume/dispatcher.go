package consume

import (
	"slices"
	"sync/atomic"

	"github.com/ingestd/ingestd/pipeline/internal/apply"
	"github.com/ingestd/ingestd/pipeline/internal/commit"
)

// dispatcher gives the applier's turns to the consumers' cursors. Only the applier uses it, apart from queue and due.
type dispatcher struct {
	queue      *queue
	prefetcher apply.Prefetcher
	quota      quota
	// cursors has those that have started and not finished, by their pipelines' identifiers.
	cursors map[uint32]*cursor
	// watched lists the cursors that have buffers, a barrier or an end to see to.
	watched []*cursor
	// due says that one of those can go on without another item.
	due atomic.Bool
	// awaitsBackfill says that one can go on after a backfill, whose own task keeps the transactions coming until then.
	awaitsBackfill bool
}

func newDispatcher(q *queue) *dispatcher { return &dispatcher{queue: q, cursors: map[uint32]*cursor{}} }

// quota decides how many messages one transaction takes.
type quota struct {
	// used says that it has taken one. It takes the first however large, or nothing would move.
	used bool
	// exhausted says that it has turned one away.
	exhausted bool
}

func (q *quota) hasRoom(tx *commit.Tx) bool {
	q.exhausted = q.exhausted || q.used && tx.Full()
	return !q.exhausted
}

// QueueTask returns the task that applies the queued batches, or hands them to their sequencers.
func (g *Group) QueueTask() commit.Task { return queueTask{g.dispatcher} }

// BufferTask returns the task that applies what no longer has to wait, and ends consumers. It must step after QueueTask.
func (g *Group) BufferTask() commit.Task { return bufferTask{g.dispatcher} }

// Halt halts a pipeline on what none of its events is at fault for, if it is running. It is for the applier to call.
func (g *Group) Halt(tx *commit.Tx, pipeline uint32, cause error) {
	if c := g.dispatcher.cursors[pipeline]; c != nil {
		c.haltOnSource(tx, cause)
	}
}

type queueTask struct{ *dispatcher }

func (d queueTask) Readiness(*commit.State) commit.Readiness { return d.queue.readiness() }

func (d queueTask) Step(tx *commit.Tx) error {
	d.quota = quota{}
	items, large := d.queue.takeAll()
	if large {
		tx.Engine().Store().Reclaim()
	}
	if err := d.prefetch(tx, items); err != nil {
		return err
	}
	for len(items) > 0 {
		done, err := d.dispatch(tx, items[0])
		if err != nil {
			return err
		}
		if !done {
			break
		}
		items[0] = nil
		items = items[1:]
	}
	d.queue.putBack(items)
	if !large {
		d.prefetcher.Shrink()
	}
	return nil
}

func (d *dispatcher) prefetch(tx *commit.Tx, items []*item) error {
	var batches []apply.Pending
	for _, it := range items {
		if it.decoded == nil {
			continue
		}
		<-it.decoded
		if it.cursor.phase != halting {
			batches = append(batches, apply.Pending{Batch: it.batch, From: it.next})
		}
	}
	return d.prefetcher.Prefetch(tx, batches)
}

// dispatch gives an item to its cursor. Unless it is done, the item and all after it wait for the next transaction.
func (d *dispatcher) dispatch(tx *commit.Tx, it *item) (done bool, err error) {
	c := it.cursor
	switch {
	case it.barrier != nil:
		c.takeBarrier(it.barrier)
		return true, nil
	case it.end != nil:
		return true, c.takeEnd(tx, it.end)
	}
	for {
		if taken, err := c.takeBatch(tx, it); err != nil || !taken {
			return false, err
		}
		weight := weigh(it.batch.Bytes)
		d.queue.account(-weight)
		tx.Reserve(2 * (weight - it.batch.Bytes))
		if it.routed == nil {
			return true, nil
		}
		if c.phase == halting {
			it.dropRest(d.queue)
			return true, nil
		}
		it.decodeNext(d.queue)
		if c.sequencer.Holds(it.batch.End.Partition) {
			return false, nil // so that the buffer moves before it grows
		}
	}
}

// watch has the buffer task see to a cursor.
func (d *dispatcher) watch(c *cursor) {
	if !slices.Contains(d.watched, c) {
		d.watched = append(d.watched, c)
	}
}

type bufferTask struct{ *dispatcher }

func (d bufferTask) Readiness(state *commit.State) commit.Readiness {
	if d.due.Load() || d.awaitsBackfill && state.Backfills() == nil {
		return commit.Ready
	}
	return commit.Idle
}

func (d bufferTask) Step(tx *commit.Tx) error {
	d.due.Store(false)
	d.awaitsBackfill = false
	for _, c := range d.watched {
		busy, err := c.advance(tx)
		switch {
		case err != nil:
			return err
		case busy && !d.quota.exhausted && c.writer != nil && c.writer.AwaitsBackfill(tx.State):
			d.awaitsBackfill = true
		case busy:
			d.due.Store(true)
		}
	}
	d.watched = slices.DeleteFunc(d.watched, (*cursor).settled)
	for _, c := range d.watched {
		if c.writer == nil {
			continue
		}
		if changed, err := c.writer.ChangeCatalog(tx); changed || err != nil {
			d.due.Store(true)
			return err
		}
	}
	return nil
}
