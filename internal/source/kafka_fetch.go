package source

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"time"

	"github.com/twmb/franz-go/pkg/kerr"
	"github.com/twmb/franz-go/pkg/kmsg"

	"github.com/ingestd/ingestd/internal/change"
)

// A reader holds one response for each leader and one more in Read, all still
// compressed. A broker exceeds these sizes only to send one batch whole.
const (
	fetchBytes          = 8 << 20 // shared among the readers and their leaders
	minFetchBytes       = 64 << 10
	maxFetchBytes       = 4 << 20
	partitionFetchBytes = 1 << 20

	// fetchWait is how long a broker holds a fetch that finds nothing. It adds no
	// latency: the first byte to arrive ends the wait.
	fetchWait = 2 * time.Second
	// A fetch cannot be cancelled without closing its connection, so a resumed
	// partition has to wait for the fetch in flight. While a partition is paused, the
	// wait is therefore 1/pausedWaitShare of the pause so far, within these bounds.
	pausedWaitShare = 8
	minPausedWait   = 2 * time.Millisecond
	maxPausedWait   = 100 * time.Millisecond

	// fetchGap is the least time from one answer to the next once a fetcher has caught up. A steady stream then comes
	// in batches, and not with a request, a commit and a sync for each message. A lone message does not wait.
	fetchGap = 4 * time.Millisecond
)

// fetcher reads the partitions that one broker leads.
type fetcher struct {
	reader   *kafkaReader
	metadata *kafkaMetadata
	leader   int32
	// bytes is what the next fetch asks for. It starts small and doubles up to maxBytes
	// while responses come quickly, because on a slow link a large one would keep its first events waiting.
	bytes, maxBytes int32
	// cursors are in the order of the next request. Those just served go last, so
	// that a full response starves no partition.
	cursors []*cursor
	// notBefore is the time of the next fetch.
	notBefore time.Time
	// caughtUp says that the last answer reached the end of each partition.
	caughtUp bool
}

func (r *kafkaReader) newFetcher(leader int32, partitions []change.Partition) *fetcher {
	share := min(max(fetchBytes/len(r.metadata.byLeader())/(r.opts.OtherReaders+1), minFetchBytes), maxFetchBytes)
	f := &fetcher{reader: r, metadata: r.metadata, leader: leader, bytes: minFetchBytes, maxBytes: int32(share)}
	for _, p := range partitions {
		f.cursors = append(f.cursors, r.cursors[p])
	}
	return f
}

func (f *fetcher) dropFinished() {
	f.cursors = slices.DeleteFunc(f.cursors, func(c *cursor) bool { return !f.reader.unfinished(c) })
}

// run fetches until its first failure, or until a bounded reader has reached its end.
func (f *fetcher) run(ctx context.Context) error {
	if err := f.checkEpochs(ctx); err != nil {
		return err
	}
	if err := f.initNewPartitions(ctx); err != nil {
		return err
	}
	// The first fetch does not wait, so that a recovery is reported at once.
	for first := true; len(f.cursors) > 0 && ctx.Err() == nil; first = false {
		paused := f.reader.paused()
		active := slices.DeleteFunc(slices.Clone(f.cursors), func(c *cursor) bool { return paused.has[c.pos.Partition] })
		wait := fetchWait
		if first {
			wait = 0
		} else if len(active) < len(f.cursors) {
			wait = min(max(time.Since(paused.since)/pausedWaitShare, minPausedWait), maxPausedWait)
		}
		if len(active) > 0 {
			if err := f.fetch(ctx, active, wait); err != nil {
				return err
			}
		}
		if first {
			f.reader.health.succeed(fetching(f.leader))
		}
		if len(active) == 0 {
			paused.await(ctx, nil)
		}
		f.dropFinished()
	}
	return ctx.Err()
}

// initNewPartitions starts new partitions at their first message, and announces them.
func (f *fetcher) initNewPartitions(ctx context.Context) error {
	var partitions []change.Partition
	for _, c := range f.cursors {
		if c.pos.Offset == unknownOffset {
			partitions = append(partitions, c.pos.Partition)
		}
	}
	if len(partitions) == 0 {
		return nil
	}
	firsts, err := f.reader.listOffsets(ctx, f.metadata, f.leader, partitions, earliest)
	if err != nil {
		return err
	}
	var runs []fetchedRun
	for _, c := range f.cursors {
		if c.pos.Offset == unknownOffset {
			pos := c.pos
			pos.Offset = firsts[pos.Partition]
			if err := checkUntrimmed(pos); err != nil {
				return err
			}
			c.tombstones.beginFirstRead(f.reader.timing.firstRead)
			pos.UnreadSince = c.tombstones.unreadSince
			runs = append(runs, fetchedRun{from: pos, to: pos})
		}
	}
	if err := f.enqueue(ctx, runs); err != nil {
		return err
	}
	for _, run := range runs {
		logAdded(f.reader.opts.Log, run.to)
	}
	return nil
}

// checkEpochs detects log truncation. It asks where the leader epoch of each cursor's
// last batch ended. If that is before the cursor, an election has discarded messages
// that were read. Later elections fence the fetch, which restarts the fetcher.
func (f *fetcher) checkEpochs(ctx context.Context) error {
	req := kmsg.NewPtrOffsetForLeaderEpochRequest()
	req.ReplicaID = -1 // a consumer, not a follower
	checked := map[change.Partition]change.Position{}
	for _, c := range f.cursors {
		current := f.metadata.partitions[c.pos.Partition].epoch
		if c.pos.ResumeToken == 0 || current < 0 {
			continue
		}
		checked[c.pos.Partition] = c.pos
		if n := len(req.Topics); n == 0 || req.Topics[n-1].Topic != c.pos.Topic {
			req.Topics = append(req.Topics, kmsg.OffsetForLeaderEpochRequestTopic{Topic: c.pos.Topic})
		}
		t := &req.Topics[len(req.Topics)-1]
		t.Partitions = append(t.Partitions, kmsg.OffsetForLeaderEpochRequestTopicPartition{
			Partition: c.pos.ID, CurrentLeaderEpoch: current, LeaderEpoch: tokenEpoch(c.pos.ResumeToken),
		})
	}
	if len(checked) == 0 {
		return nil
	}
	resp, err := f.reader.sendToLeader(ctx, f.leader, f.cursors[0].pos.Partition, req)
	if err != nil {
		return err
	}
	for _, t := range resp.(*kmsg.OffsetForLeaderEpochResponse).Topics {
		for _, rp := range t.Partitions {
			pos := checked[change.Partition{Topic: t.Topic, ID: rp.Partition}]
			switch {
			case rp.ErrorCode != 0:
				return partitionError(rp.ErrorCode, pos.Partition)
			case tokenEpoch(pos.ResumeToken) > f.metadata.partitions[pos.Partition].epoch:
				return lostf(pos, "the log was cut back: it has not reached leader epoch %d, which was read", tokenEpoch(pos.ResumeToken))
			case rp.EndOffset >= 0 && rp.EndOffset < pos.Offset:
				return lostf(pos, "the log was cut back to offset %d, and messages that were read are gone", rp.EndOffset)
			}
		}
	}
	return nil
}

// fetchByName caps a fetch at the last protocol version that needs no topic IDs.
type fetchByName struct{ *kmsg.FetchRequest }

func (fetchByName) MaxVersion() int16 { return 12 }

func (f *fetcher) fetchRequest(cursors []*cursor, wait time.Duration) kmsg.Request {
	req := kmsg.NewPtrFetchRequest()
	req.MaxWaitMillis = int32(wait.Milliseconds())
	req.MinBytes = 1
	req.MaxBytes = f.bytes
	req.IsolationLevel = readCommitted
	byID := true
	for _, c := range cursors {
		if n := len(req.Topics); n == 0 || req.Topics[n-1].Topic != c.pos.Topic {
			id := f.metadata.topics[c.pos.Topic]
			byID = byID && id != [16]byte{}
			req.Topics = append(req.Topics, kmsg.FetchRequestTopic{Topic: c.pos.Topic, TopicID: id})
		}
		rp := kmsg.NewFetchRequestTopicPartition()
		rp.Partition = c.pos.ID
		rp.FetchOffset = c.pos.Offset
		rp.PartitionMaxBytes = partitionFetchBytes
		rp.CurrentLeaderEpoch = f.metadata.partitions[c.pos.Partition].epoch
		t := &req.Topics[len(req.Topics)-1]
		t.Partitions = append(t.Partitions, rp)
	}
	if !byID {
		return fetchByName{req}
	}
	return req
}

// fetch sends one request and enqueues the batches that it returns, even if some
// of its partitions have failed.
func (f *fetcher) fetch(ctx context.Context, cursors []*cursor, wait time.Duration) error {
	time.Sleep(time.Until(f.notBefore))
	turns := f.reader.opts.Fetching
	if f.caughtUp {
		turns = nil // it would keep its turn while the broker waits for a message
	}
	turn, err := turns.take(ctx)
	if err != nil {
		return err
	}
	defer turn.end()
	if err := f.useTurn(ctx, &turn); err != nil {
		return err
	}
	asked := time.Now()
	answer, err := f.reader.sendToLeader(ctx, f.leader, cursors[0].pos.Partition, f.fetchRequest(cursors, wait))
	if err != nil {
		return err
	}
	if time.Since(asked) < requestTimeout/3 {
		f.bytes = min(2*f.bytes, f.maxBytes)
	}
	resp := answer.(*kmsg.FetchResponse)
	if resp.ErrorCode != 0 {
		return kafkaError(resp.ErrorCode, fmt.Sprintf("broker %d", f.leader))
	}
	if turns == nil && f.reader.opts.Fetching != nil && isBurst(resp) {
		turns = f.reader.opts.Fetching
		var free bool
		if turn, free = turns.takeIfFree(); !free {
			f.caughtUp = false // so the same batches are fetched again, in turn
			return nil
		}
		if err := f.useTurn(ctx, &turn); err != nil {
			return err
		}
	}
	answers := f.byPartition(resp)
	var runs []fetchedRun
	var failure error
	f.caughtUp = true
	passed := map[*cursor]int64{} // each cursor's unreadSince after its run
	for _, c := range cursors {
		rp := answers[c.pos.Partition]
		switch {
		case rp == nil:
		case rp.ErrorCode == kerr.OffsetOutOfRange.Code:
			failure = f.explainRange(ctx, c.pos)
		case rp.ErrorCode != 0:
			failure = cmp.Or(failure, partitionError(rp.ErrorCode, c.pos.Partition))
		case f.reader.opts.Bounded && rp.HighWatermark < c.startEnd:
			// A new leader reports this briefly. If it lasts, the read would never end.
			failure = cmp.Or(failure, fmt.Errorf("topic %q partition %d now ends at offset %d, before the %d seen at start",
				c.pos.Topic, c.pos.ID, rp.HighWatermark, c.startEnd))
		default:
			f.reader.ends.raise(c.pos.Partition, rp.LastStableOffset)
			limit := noLimit
			if f.reader.opts.Bounded {
				limit = c.startEnd
			}
			run, err := newFetchedRun(c.pos, limit, rp)
			failure = cmp.Or(err, failure)
			if err := f.checkTombstones(ctx, c, run); err != nil {
				failure = err
				continue
			}
			if run.to != c.pos {
				// The time is that of the run's start, since any part of the run may be the last to be stored.
				run.from.UnreadSince = c.tombstones.unreadSince
				run.to.UnreadSince = c.tombstones.unreadSince
				runs = append(runs, run)
			}
			passed[c] = run.newest
			if run.to.Offset >= rp.LastStableOffset {
				passed[c] = asked.UnixMilli()
			} else {
				f.caughtUp = false
			}
		}
	}
	if f.caughtUp && runs != nil {
		f.notBefore = time.Now().Add(fetchGap)
	}
	if err := f.enqueue(ctx, runs); err != nil {
		return err
	}
	if err := f.advanceClocks(ctx, passed); err != nil {
		return err
	}
	if failure == nil && (bytesOf(runs) > int(f.maxBytes) || turns != nil && runs != nil) {
		return f.awaitRead(ctx)
	}
	return failure
}

// useTurn starts the clock of a turn once the shard takes events. If turns ran out while it is paused, every reader would come to hold a batch.
func (f *fetcher) useTurn(ctx context.Context, t *turn) error {
	if admit := f.reader.opts.Admit; admit != nil && t.giveBack != nil {
		if err := admit(ctx); err != nil {
			return err
		}
	}
	t.limit()
	return nil
}

// isBurst reports whether an answer is too large for hundreds of readers to hold one each.
func isBurst(resp *kmsg.FetchResponse) bool {
	bytes := 0
	for i := range resp.Topics {
		for j := range resp.Topics[i].Partitions {
			bytes += len(resp.Topics[i].Partitions[j].RecordBatches)
		}
	}
	return bytes > minFetchBytes/2
}

func bytesOf(runs []fetchedRun) (bytes int) {
	for i := range runs {
		bytes += len(runs[i].batches)
	}
	return bytes
}

// awaitRead returns once Read has used all that it was given. A fetcher that takes turns, or whose batches exceed its share, holds no second answer.
func (f *fetcher) awaitRead(ctx context.Context) error {
	select {
	case f.reader.fetched <- nil:
		return nil
	case <-ctx.Done():
		return ctx.Err()
	}
}

// byPartition indexes a response, whose topics have either names or IDs.
func (f *fetcher) byPartition(resp *kmsg.FetchResponse) map[change.Partition]*kmsg.FetchResponseTopicPartition {
	names := make(map[[16]byte]string, len(f.metadata.topics))
	for name, id := range f.metadata.topics {
		names[id] = name
	}
	answers := make(map[change.Partition]*kmsg.FetchResponseTopicPartition, len(f.cursors))
	for _, t := range resp.Topics {
		topic := cmp.Or(t.Topic, names[t.TopicID])
		for i := range t.Partitions {
			answers[change.Partition{Topic: topic, ID: t.Partitions[i].Partition}] = &t.Partitions[i]
		}
	}
	return answers
}

// explainRange returns the LostError for an offset that the leader has refused.
func (f *fetcher) explainRange(ctx context.Context, pos change.Position) error {
	spans, err := f.reader.leaderSpans(ctx, f.metadata, f.leader, []change.Partition{pos.Partition})
	if err == nil {
		if err := checkRange(pos, spans[0]); err != nil {
			return err
		}
	}
	return lostf(pos, "the offset was out of the log's range: messages have expired, or the log has shrunk")
}

// enqueue gives runs, which are in the cursors' order, to Read. It then advances
// their cursors and moves them to the back of the next request.
func (f *fetcher) enqueue(ctx context.Context, runs []fetchedRun) error {
	if len(runs) == 0 {
		return nil
	}
	select {
	case f.reader.fetched <- slices.Clone(runs):
	case <-ctx.Done():
		return ctx.Err()
	}
	served := make([]*cursor, 0, len(runs))
	waiting := f.cursors[:0]
	for _, c := range f.cursors {
		if n := len(served); n < len(runs) && runs[n].to.Partition == c.pos.Partition {
			c.pos = runs[n].to
			served = append(served, c)
		} else {
			waiting = append(waiting, c)
		}
	}
	copy(f.cursors[len(waiting):], served)
	return nil
}
