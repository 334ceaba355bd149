package consume

import (
	"context"
	"sync"

	"github.com/ingestd/ingestd/pipeline/internal/commit"
	"github.com/ingestd/ingestd/pipeline/internal/decode"
	"github.com/ingestd/ingestd/pipeline/internal/exchange"
)

// item is what a consumer hands to the applier: a chunk, a barrier or the end of its input.
type item struct {
	cursor *cursor

	// decoded is closed once batch is set. It is nil unless the item is a chunk.
	decoded chan struct{}
	decoder *decode.Decoder
	// routed is what has yet to be decoded of the chunk, or nil. Until then it counts in the queue as rawWeight.
	routed    *decode.Routed
	rawWeight int
	batch     *decode.Batch
	// next is the first message of the batch that has not been applied.
	next      int
	forwarded *exchange.Forwarded

	// barrier is closed by the applier once all before it has been applied, or waits for more of the source.
	barrier chan struct{}

	end *inputEnd
}

// inputEnd is why a consumer reads no more.
type inputEnd struct {
	cause endCause
	err   error
}

type endCause uint8

const (
	// interrupted has been told to stop. What is still buffered is dropped.
	interrupted endCause = iota
	// exhausted has read all of a bounded source.
	exhausted
	// failed cannot read on, and halts once it has applied what it can.
	failed
)

// weigh returns what so many bytes count for in the queue. A large message is
// copied whole at each step, in the store too, so fewer of them are let in.
func weigh(bytes int) int { return bytes + 3*max(0, bytes-decode.LargeBatch) }

// decodeNext makes the next batch of the item's chunk.
func (it *item) decodeNext(q *queue) {
	it.batch, it.routed = it.decoder.Decode(it.routed)
	it.next = 0
	weight := weigh(it.batch.Bytes)
	if it.routed == nil {
		weight -= it.rawWeight
	}
	q.account(weight)
}

// dropRest gives up what has yet to be decoded of the item's chunk.
func (it *item) dropRest(q *queue) {
	if release := it.routed.Chunk.Release; release != nil {
		release()
	}
	it.routed = nil
	q.account(-it.rawWeight)
}

// queue is the items of all consumers, in the order in which they came. It is safe for concurrent use.
type queue struct {
	limit func() int
	// wake tells the applier of news.
	wake func()

	mu    sync.Mutex
	items []*item
	// bytes is the weight of the chunks, from when they are read until they are applied or buffered.
	bytes int
	// backlog says that the source of each item since takeAll had more to give at once, and pushed that there was such an item.
	backlog, pushed bool
	// room is closed when bytes falls below the limit, and is nil if nobody waits for that.
	room chan struct{}
}

func newQueue(limit func() int, wake func()) *queue { return &queue{limit: limit, wake: wake} }

func (q *queue) push(it *item, backlog bool) {
	q.mu.Lock()
	q.items = append(q.items, it)
	q.backlog = backlog && (q.backlog || !q.pushed)
	q.pushed = true
	q.mu.Unlock()
	q.wake()
}

// takeAll empties the queue. large says that the items will make a large transaction.
func (q *queue) takeAll() (items []*item, large bool) {
	q.mu.Lock()
	defer q.mu.Unlock()
	items = q.items
	q.items = nil
	q.backlog = false
	q.pushed = false
	return items, q.bytes >= q.limit()/8
}

// putBack returns items that a transaction had no room for to the front.
func (q *queue) putBack(items []*item) {
	q.mu.Lock()
	defer q.mu.Unlock()
	q.items = append(items, q.items...)
}

// account adds to the weight, or takes from it.
func (q *queue) account(bytes int) {
	q.mu.Lock()
	defer q.mu.Unlock()
	q.bytes += bytes
	switch {
	case q.bytes >= q.limit():
		q.wake() // there is no point in waiting for more
	case q.room != nil:
		close(q.room)
		q.room = nil
	}
}

// waitForRoom is the back-pressure on sources.
func (q *queue) waitForRoom(ctx context.Context) error {
	q.mu.Lock()
	if q.bytes < q.limit() {
		q.mu.Unlock()
		return ctx.Err()
	}
	if q.room == nil {
		q.room = make(chan struct{})
	}
	room := q.room
	q.mu.Unlock()
	select {
	case <-room:
	case <-ctx.Done():
	}
	return ctx.Err()
}

func (q *queue) readiness() commit.Readiness {
	q.mu.Lock()
	defer q.mu.Unlock()
	switch {
	case len(q.items) == 0:
		return commit.Idle
	case q.backlog && q.bytes < q.limit():
		return commit.Accumulating
	}
	return commit.Ready
}
