package pipeline

import (
	"cmp"
	"errors"
	"fmt"
	"maps"
	"math"
	"slices"
	"strings"
	"time"

	"github.com/ingestd/ingestd/checkpoint"
	"github.com/ingestd/ingestd/internal/change"
)

// A message can have to wait: for the rest of its transaction, for the other half
// of a change of key, or for a truncate of its table. Its partition then becomes a
// lane, where it is held with all that follows, while other partitions go on.
//
// Held deliveries do not count against the queue, so what they wait for can
// always be read. Once they take too much memory, the reader pauses the lanes
// that have nothing more to give to the wait. An offset moves only as its
// messages are applied, so a crash loses nothing that is held.

// errHeld says that a message has to wait. It has changed nothing.
var errHeld = errors.New("the message has to wait")

// starvedAfter is how long a wait goes on before it is taken to be in vain.
const starvedAfter = 30 * time.Second

// lane is the deliveries of a partition that wait, in order. It is never empty.
type lane struct {
	deliveries []*delivery
	bytes      int
	// hungry says that the wait may need more of this partition.
	hungry bool
	// movedAt is when it last moved, and ends are those of the source once it had not for starvedAfter.
	movedAt time.Time
	ends    map[change.Partition]int64
}

func (b *batch) hold(d *delivery) {
	f := d.feed
	l := f.lanes[d.end.Partition]
	if l == nil {
		l = &lane{movedAt: f.movedAt}
		f.lanes[d.end.Partition] = l
	}
	l.deliveries, l.bytes = append(l.deliveries, d), l.bytes+d.bytes
	b.watch(f)
}

func (b *batch) watch(f *feed) {
	if !slices.Contains(b.holding, f) {
		b.holding = append(b.holding, f)
	}
}

// take applies up to n messages of a lane, as run does, and reports how many it did.
func (b *batch) take(f *feed, partition change.Partition, n int, repeat bool) (taken int, err error) {
	for l := f.lanes[partition]; l != nil; {
		d := l.deliveries[0]
		before := d.applied
		finished, err := b.run(d, n-taken, repeat)
		if taken += d.applied - before; !finished || err != nil {
			return taken, err
		}
		l.deliveries[0], l.deliveries, l.bytes = nil, l.deliveries[1:], l.bytes-d.bytes
		if len(l.deliveries) == 0 {
			delete(f.lanes, partition)
			break
		}
	}
	return taken, nil
}

// advanceAll applies what no longer has to wait, and ends the feeds that can go no further.
func (b *batch) advanceAll() error {
	b.unfinished = false
	for _, f := range slices.Clone(b.holding) {
		if err := b.advance(f); err != nil {
			return err
		}
		// A truncate can still halt its pipeline.
		truncating := slices.ContainsFunc(b.sweeps, func(s checkpoint.Truncation) bool { return s.Pipeline == f.id })
		working := !f.halted && (truncating || len(f.lanes) > 0 && (b.cut || len(b.sweeps) > 0))
		b.unfinished = b.unfinished || working
		// Any other wait may need more from the reader, which the drain has stopped.
		if f.draining != nil && (!working || f.ending != nil) {
			close(f.draining)
			f.draining = nil
		}
		switch {
		case f.ending != nil && (!working || f.ending.interrupted):
			b.endFeed(f)
		case !f.halted:
			b.pause(f)
		}
		if f.halted || f.ended {
			clear(f.lanes)
		}
		if len(f.lanes) == 0 && f.draining == nil && (f.ending == nil || f.ended) {
			b.holding = slices.DeleteFunc(b.holding, func(other *feed) bool { return other == f })
		}
	}
	return nil
}

func (b *batch) advance(f *feed) error {
	if f.halted {
		return nil
	}
	now := b.shard.opts.Now()
	if b.cut || len(b.sweeps) > 0 {
		f.movedAt = now // it is not the source that keeps it waiting
	}
	exhausted := f.ending != nil && f.ending.exhausted
	if f.config.TransactionTopic != "" {
		return b.transactions(f, exhausted || now.Sub(f.movedAt) >= starvedAfter)
	}
	for moved := true; moved && !f.halted; {
		moved = false
		partitions := slices.SortedFunc(maps.Keys(f.lanes), comparePartitions)
		for _, partition := range partitions {
			l := f.lanes[partition]
			taken, err := b.take(f, partition, math.MaxInt, false)
			if err != nil {
				return err
			}
			if taken > 0 {
				moved, l.movedAt, l.ends = true, now, nil
			}
		}
		// With no lane able to move, one whose wait is in vain goes on without what it waits for.
		for i := 0; i < len(partitions) && !moved && !b.cut && len(b.sweeps) == 0 && !f.halted; i++ {
			if l := f.lanes[partitions[i]]; l != nil && (exhausted || f.inVain(l, now)) {
				f.starved = true
				taken, err := b.take(f, partitions[i], 1, false)
				if f.starved, moved, l.movedAt, l.ends = false, taken > 0, now, nil; err != nil {
					return err
				}
			}
		}
	}
	return nil
}

// inVain reports whether a lane has waited long, and all that the other partitions had by then has been read.
func (f *feed) inVain(l *lane, now time.Time) bool {
	if now.Sub(l.movedAt) < starvedAfter {
		return false
	}
	if l.ends == nil {
		l.ends = f.reader.Ends()
	}
	for partition, end := range l.ends {
		if o := f.state.offsets[partition]; f.lanes[partition] == nil && !f.stopped[partition] && (o == nil || o.Offset < end) {
			return false
		}
	}
	return true
}

func comparePartitions(a, b change.Partition) int {
	return cmp.Or(strings.Compare(a.Topic, b.Topic), cmp.Compare(a.ID, b.ID))
}

// pause tells the reader which partitions to leave alone, and sees that the feed is looked at again.
func (b *batch) pause(f *feed) {
	var paused []change.Partition
	total, needed := 0, 0
	for partition, l := range f.lanes {
		if total += l.bytes; l.hungry {
			needed += l.bytes
		} else {
			paused = append(paused, partition)
		}
	}
	if total < b.shard.budget.queue {
		paused = nil
	}
	if !f.bounded { // a bounded reader would never end
		paused = slices.AppendSeq(paused, maps.Keys(f.stopped))
	}
	if paused != nil || f.paused {
		f.reader.Pause(paused)
	}
	f.paused = paused != nil
	if limit := b.shard.budget.batch / 3; needed > limit {
		b.haltFeed(f, fmt.Errorf("a transaction needs more than the limit of %d MiB of memory to wait in; raise `memory`, or take transaction_topic out until it has passed", limit>>20))
	}
	if len(f.lanes) > 0 && f.nudge == nil {
		f.nudge = time.AfterFunc(progressEvery, func() {
			_ = f.shard.do(func(*batch) error { f.nudge = nil; return nil }) // it fails only once the shard has ended
		})
	}
}
