package pipeline

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"iter"
	"maps"
	"slices"
	"strings"

	"github.com/cespare/xxhash/v2"

	"github.com/ingestd/ingestd/checkpoint"
	"github.com/ingestd/ingestd/config"
	"github.com/ingestd/ingestd/internal/change"
	"github.com/ingestd/ingestd/internal/format"
	"github.com/ingestd/ingestd/operators/dedup"
)

// With a transaction topic, every message waits in its lane. The topic says in
// which order transactions ended and how many messages each has. Each partition
// has them in that order too, so the next transaction's messages are at the heads
// of the lanes, and once all are there they are applied in one batch.
//
// After a crash the connector sends some transactions again, whole or in part.
// Markers tell those that have been applied, and a message's number within its
// transaction tells a second copy. What was sent before the crash is a prefix of
// each partition, so only such repeats can stand before a message that is needed.

// part is what a message has to do with a transaction.
type part struct {
	// transaction is a hash of its identifier, or zero for none.
	transaction uint64
	// step is the message's number in it, or for its end the count of the messages that the pipeline reads.
	step int64
	ends bool
}

// partOf runs where messages are decoded.
func (f *feed) partOf(m *change.Message, result *format.Result) (part, error) {
	if result.Transaction == "" {
		return part{}, nil
	}
	p := part{transaction: xxhash.Sum64String(result.Transaction) | 1, step: result.Step, ends: result.Ended != nil}
	prefix := f.config.TransactionTopic[:strings.LastIndex(f.config.TransactionTopic, ".")+1]
	switch {
	case f.config.Source.Kind == config.File:
		prefix = "" // a file is no table's topic, so it is taken to have them all
	case p.ends && m.Partition != 0:
		return part{}, stopError{errors.New("the transaction topic must have one partition, or the order of transactions is lost")}
	case !p.ends && (!strings.HasPrefix(m.Topic, prefix) || !strings.HasSuffix(m.Topic, result.Table)):
		return part{}, stopError{fmt.Errorf("with transaction_topic, a table's topic must be named as Debezium does by default, such as %q", prefix+result.Table)}
	}
	if p.ends {
		p.step = 0
		for table, n := range result.Ended {
			if prefix == "" || readsTopic(f.config, prefix+table) {
				p.step += n
			}
		}
	}
	return p, nil
}

// parts yields those of a lane's messages, each with its distance from the head.
func (l *lane) parts() iter.Seq2[int, part] {
	return func(yield func(int, part) bool) {
		n := 0
		for _, d := range l.deliveries {
			for _, p := range d.parts[min(d.applied, len(d.parts)):] {
				if !yield(n, p) {
					return
				}
				n++
			}
		}
	}
}

func (f *feed) transactionKey(id uint64) []byte {
	return dedup.AppendKey(nil, f.markers, dedup.KindTransaction, int64(id))
}

// settled reports whether a message need not wait for a transaction, and whether that is because it is a repeat.
func (b *batch) settled(f *feed, p part) (settled, repeat bool, err error) {
	if p.transaction == 0 {
		return true, false, nil
	}
	_, repeat, err = b.dedup.Get(f.transactionKey(p.transaction))
	return repeat, repeat, err
}

// transactions applies each whole transaction in turn, until the batch is full or one is incomplete.
func (b *batch) transactions(f *feed, starved bool) error {
	for !f.halted && !b.spent() {
		partitions := slices.SortedFunc(maps.Keys(f.lanes), comparePartitions)
		for _, partition := range partitions {
			if err := b.takeSettled(f, partition); err != nil || f.halted {
				return err
			}
		}
		if b.spent() || len(b.sweeps) > 0 {
			return nil
		}
		members, complete, err := b.gather(f, partitions)
		if err != nil {
			return err
		}
		if !complete {
			b.awaitTransaction(f, members[len(members)-1].transaction, starved)
			return nil
		}
		if err := b.applyTransaction(f, members); err != nil {
			return err
		}
		if f.movedAt = b.shard.opts.Now(); f.starved {
			b.afterLanding(func() { f.log.Warn("the transaction is complete", "event", "transaction_completed") })
		}
		f.starved, starved = false, f.ending != nil && f.ending.exhausted
	}
	return nil
}

// takeSettled applies the messages at the head of a lane that wait for nothing.
func (b *batch) takeSettled(f *feed, partition change.Partition) error {
	for f.lanes[partition] != nil {
		n, repeat := 0, false
		for _, p := range f.lanes[partition].parts() {
			settled, again, err := b.settled(f, p)
			if err != nil {
				return err
			}
			if !settled || n > 0 && again != repeat {
				break
			}
			n, repeat = n+1, again
		}
		// Taking none still passes the deliveries that only move the offset.
		if taken, err := b.take(f, partition, n, repeat); taken == 0 || err != nil || f.halted {
			return err
		}
	}
	return nil
}

// member is a message of a transaction, by its place in a lane.
type member struct {
	part
	partition change.Partition
	distance  int
}

// gather returns the messages of the next transaction in their order, its end last.
func (b *batch) gather(f *feed, partitions []change.Partition) (members []member, complete bool, err error) {
	var end member
	var ended bool
	steps := map[int64]bool{}
	// Where the ends share a partition with the rows, as on NATS, the next one stands behind its own.
	for _, partition := range partitions {
		if l := f.lanes[partition]; l != nil && !ended && (partition.Topic == f.config.TransactionTopic || f.config.Source.Kind != config.Kafka) {
			for distance, p := range l.parts() {
				if p.ends {
					if done, _, err := b.settled(f, p); err != nil {
						return nil, false, err
					} else if !done {
						end, ended = member{p, partition, distance}, true
						break
					}
				}
			}
		}
	}
	for _, partition := range partitions {
		l := f.lanes[partition]
		if l == nil {
			continue
		}
		// With no end in sight, only a partition that can bring one is worth reading.
		if l.hungry = ended || f.config.Source.Kind != config.Kafka; !ended {
			continue
		}
		for distance, p := range l.parts() {
			if p.transaction == end.transaction {
				if !p.ends && !steps[p.step] {
					steps[p.step], members = true, append(members, member{p, partition, distance})
				}
				continue
			}
			settled, _, err := b.settled(f, p)
			if err != nil {
				return nil, false, err
			}
			if !settled {
				l.hungry = false
				break
			}
		}
	}
	slices.SortFunc(members, func(x, y member) int { return cmp.Compare(x.step, y.step) })
	return append(members, end), ended && int64(len(members)) >= end.step, nil
}

// applyTransaction applies all of a transaction, or halts with none of it applied.
func (b *batch) applyTransaction(f *feed, members []member) error {
	state, err := b.pipeline(f.id)
	if err != nil {
		return err
	}
	totals, clauses, behind, told := state.Totals, slices.Clone(state.Clauses), maps.Clone(f.behind), len(b.after)
	offsets := map[change.Partition]checkpoint.Offset{}
	for _, m := range members {
		offsets[m.partition] = *state.offset(m.partition)
	}
	b.bind(context.Background())
	b.Savepoint()
	b.atomic = true
	defer func() { b.atomic = false }()

	end := members[len(members)-1]
	if err := b.takeMembers(f, members[:len(members)-1]); err != nil {
		return err
	}
	if !f.halted {
		// Its end is now a repeat like any other.
		b.dedup.Put(f.transactionKey(end.transaction), dedup.Record{Expires: true})
		return nil
	}
	b.Rollback()
	state.Totals, state.Clauses, f.behind = totals, clauses, behind
	for partition, o := range offsets {
		*state.offset(partition) = o
	}
	b.after = append(b.after[:told], b.after[len(b.after)-1]) // of what was to be logged, only the halt is still true
	return nil
}

// takeMembers applies the messages in their order, and whatever stands between them in their lanes.
func (b *batch) takeMembers(f *feed, members []member) error {
	passed := map[change.Partition]int{}
	for _, m := range members {
		for ; passed[m.partition] <= m.distance && !f.halted; passed[m.partition]++ {
			repeat := false
			for _, p := range f.lanes[m.partition].parts() {
				repeat = p.transaction != 0 && passed[m.partition] < m.distance
				break
			}
			if _, err := b.take(f, m.partition, 1, repeat); err != nil {
				return err
			}
		}
	}
	return nil
}

// awaitTransaction says so when a transaction stays incomplete.
func (b *batch) awaitTransaction(f *feed, next uint64, starved bool) {
	if !starved || len(f.lanes) == 0 {
		return
	}
	for partition, l := range f.lanes {
		var head uint64
		for _, p := range l.parts() {
			// What stands before a message of the next transaction to end will never have an end of its own.
			if head = cmp.Or(head, p.transaction); next != 0 && p.transaction == next && head != next {
				b.haltFeed(f, fmt.Errorf("the transaction topic has no end for the events at %q partition %d offset %d; take transaction_topic out until they have passed",
					partition.Topic, partition.ID, l.deliveries[0].messages[l.deliveries[0].applied].offset))
				return
			}
		}
	}
	switch {
	case f.paused && f.bounded:
		b.haltFeed(f, errors.New("a transaction stays incomplete, and no more can be read while it waits; check that the transaction topic has the ends of all the events in the others"))
	case !f.starved:
		f.starved = true
		b.afterLanding(func() {
			f.log.Warn("a transaction is incomplete, and all that follows it waits", "event", "transaction_waiting")
		})
	}
}
