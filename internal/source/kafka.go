package source

import (
	"cmp"
	"context"
	"maps"
	"slices"
	"sync"
	"time"

	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/ingestd/ingestd/config"
	"github.com/ingestd/ingestd/internal/broker"
	"github.com/ingestd/ingestd/internal/change"
)

// kafkaReader reads partitions by direct assignment, with read_committed.
//
// It sends its own fetch requests through franz-go instead of using that
// library's consumer, for two reasons. The consumer decompresses a whole
// response at once, so its memory depends on how well the data compresses; here
// responses wait compressed, and Read expands one batch at a time. And the
// consumer does not say how far it has read where a batch has no records left
// to return, so a position could not pass a compacted or aborted tail.
//
// One goroutine, the watcher, follows the cluster's layout and keeps a fetcher
// running for each leader. A fetcher owns the cursors of its partitions and ends
// at its first trouble. The watcher starts it again only after it has seen that
// cluster and topics are still the same, and touches a cursor only while no
// fetcher owns it.
type kafkaReader struct {
	*pauser
	opts    Options
	pace    pace
	health  *health
	ends    endOffsets
	commits *kafkaCommitter
	client  *kgo.Client

	// Start hands these to the watcher.
	cursors map[change.Partition]*cursor
	layout  *kafkaLayout
	topics  []string // with patterns expanded
	listed  time.Time

	fetched chan []fetchedRun
	stop    context.CancelFunc
	running sync.WaitGroup
	done    chan struct{} // closed when the watcher has ended
	err     error         // why it ended

	// These belong to Read.
	queue    []fetchedRun
	unpacker unpacker
}

// cursor is how far a partition has been handed to Read.
type cursor struct {
	pos change.Position
	// startEnd is the end offset that Start saw, or zero.
	startEnd   int64
	tombstones tombstoneClock
}

// place puts the cursor at a position.
func (c *cursor) place(pos change.Position) {
	c.pos = pos
	c.tombstones = tombstoneClock{unreadSince: pos.UnreadSince}
}

// checkUntrimmed fails if a partition that appeared while the pipeline followed
// its topic or pattern has already lost messages.
func checkUntrimmed(first change.Position) error {
	if first.Offset == 0 {
		return nil
	}
	start := first
	start.Offset = 0
	return lostf(start, "the partition is new, and its messages expired before they were read: the first one left is at offset %d", first.Offset)
}

// unplaced is the offset of a new partition until its first offset is known.
const unplaced = -1

func newKafkaReader(opts Options, p pace) *kafkaReader {
	return &kafkaReader{
		pauser: newPauser(), opts: opts, pace: p, health: newHealth(opts, p), commits: newKafkaCommitter(opts),
		fetched: make(chan []fetchedRun), done: make(chan struct{}), unpacker: unpacker{limit: cmp.Or(opts.BatchBytes, defaultBatchBytes)},
	}
}

func (r *kafkaReader) connect() (err error) {
	if r.client != nil {
		return nil
	}
	r.client, err = broker.Kafka(r.opts.Source, r.opts.Log,
		kgo.RequestRetries(1),
		kgo.RetryBackoffFn(func(int) time.Duration { return r.pace.retry }),
		kgo.MaxDecompressBatchBytes(r.unpacker.limit),
		kgo.WithPools(&r.unpacker.byteScratch),
	)
	if err == nil {
		// Only a client can make a decompressor that has a limit.
		r.unpacker.decompressor = r.client.OptValue(kgo.WithDecompressor).(kgo.Decompressor)
	}
	return err
}

func (r *kafkaReader) Start(ctx context.Context, stored []change.Position) ([]change.Position, error) {
	if err := r.connect(); err != nil {
		return nil, err
	}
	if err := r.health.retry(ctx, describing, func() error { return r.resume(ctx, stored) }); err != nil {
		return nil, err
	}
	var positions []change.Position
	for _, p := range slices.SortedFunc(maps.Keys(r.cursors), comparePartitions) {
		positions = append(positions, r.cursors[p].pos)
	}
	for _, entry := range r.opts.Topics {
		if r.opts.Pipeline != "" && !anyMatches(entry, positions) {
			positions = append(positions, change.Position{Partition: change.Partition{Topic: entry, ID: int32(r.opts.Shard)}})
		}
	}

	background, stop := context.WithCancel(context.Background())
	r.stop = stop
	r.running.Go(func() {
		r.err = r.watch(background)
		close(r.done)
	})
	if r.opts.Pipeline != "" {
		r.running.Go(func() { r.commits.run(background, r.client, r.pace.commit) })
	}
	return positions, nil
}

// anyMatches reports whether a topic or a pattern takes in one of the positions.
func anyMatches(entry string, positions []change.Position) bool {
	return slices.ContainsFunc(positions, func(pos change.Position) bool { return Matches(config.Kafka, entry, pos.Topic) })
}

// resume sets a cursor for every partition, and checks the stored ones.
func (r *kafkaReader) resume(ctx context.Context, stored []change.Position) error {
	r.cursors = map[change.Partition]*cursor{}
	for _, pos := range stored {
		if r.opts.reads(pos.Topic) && !awaited(pos) {
			r.cursors[pos.Partition] = &cursor{pos: pos, tombstones: tombstoneClock{unreadSince: pos.UnreadSince}}
		}
	}
	if err := r.relist(ctx); err != nil {
		return err
	}
	layout, err := r.describe(ctx, r.health, r.topics)
	if err != nil {
		return err
	}
	if err := r.adopt(layout); err != nil {
		return err
	}
	spans, err := r.spans(ctx, layout)
	if err != nil {
		return err
	}
	if r.opts.skips(stored) {
		if err := r.skipToStart(ctx, spans); err != nil {
			return err
		}
	}
	// What the user has just added to the pipeline is read from wherever it begins, as at a first start.
	followed := r.opts
	followed.Topics = slices.DeleteFunc(slices.Clone(r.opts.Topics), func(entry string) bool { return !anyMatches(entry, stored) })
	for _, span := range spans {
		c := r.cursors[span.End.Partition]
		if c.pos.Offset == unplaced {
			if err := checkUntrimmed(span.First); err != nil && followed.reads(c.pos.Topic) {
				return err
			}
			c.place(span.First)
		}
		if err := checkRange(c.pos, span); err != nil {
			return err
		}
		if c.pos.Offset == span.End.Offset {
			c.pos.UnreadSince, c.tombstones.unreadSince = span.End.UnreadSince, span.End.UnreadSince
		}
		if c.pos.Offset == span.First.Offset && c.pos.ResumeToken == 0 { // nothing of it has been read
			c.tombstones.beginFirstRead(r.pace.firstRead)
		}
		r.ends.raise(span.End.Partition, span.End.Offset)
		c.startEnd = span.End.Offset
	}
	for leader, partitions := range layout.byLeader() {
		if err := r.newFetcher(leader, partitions).checkEpochs(ctx); err != nil {
			return err
		}
	}
	return nil
}

// skipToStart puts the cursors where the source's start says.
func (r *kafkaReader) skipToStart(ctx context.Context, spans []Span) error {
	start := r.opts.Source.Start
	if start.Latest {
		for _, span := range spans {
			r.cursors[span.End.Partition].place(span.End)
		}
		return nil
	}
	positions, err := r.at(ctx, r.layout, spans, start.Time)
	for _, pos := range positions {
		r.cursors[pos.Partition].place(pos)
	}
	return err
}

// relist brings the topics up to date.
func (r *kafkaReader) relist(ctx context.Context) error {
	topics, err := r.list(ctx, r.health)
	if err == nil {
		r.topics, r.listed = topics, time.Now()
	}
	return err
}

// adopt checks the cursors against a layout and makes it the reader's. No
// fetcher may be running.
func (r *kafkaReader) adopt(layout *kafkaLayout) error {
	for _, p := range slices.SortedFunc(maps.Keys(r.cursors), comparePartitions) {
		if err := layout.check(r.cursors[p].pos); err != nil {
			return err
		}
	}
	for p := range layout.partitions {
		if r.cursors[p] == nil {
			r.cursors[p] = &cursor{pos: change.Position{Partition: p, Offset: unplaced}}
		}
		r.cursors[p].pos.Identity = layout.identity(p)
	}
	r.layout = layout
	return nil
}

func (r *kafkaReader) Read(ctx context.Context) (*Chunk, error) {
	for ctx.Err() == nil {
		if r.unpacker.busy {
			return r.unpacker.next()
		}
		if len(r.queue) > 0 {
			r.unpacker.begin(r.queue[0])
			r.queue[0], r.queue = fetchedRun{}, r.queue[1:]
			continue
		}
		select {
		case r.queue = <-r.fetched:
		case <-r.done:
			return nil, r.err
		case <-ctx.Done():
		}
	}
	return nil, ctx.Err()
}

func (r *kafkaReader) Ends() map[change.Partition]int64 { return r.ends.snapshot() }

func (r *kafkaReader) Committed(positions []change.Position) { r.commits.add(positions) }

// survey calls use with the layout and spans of this moment, until it succeeds
// or an operator would have waited too long.
func (r *kafkaReader) survey(ctx context.Context, use func(*kafkaLayout, []Span) error) error {
	if err := r.connect(); err != nil {
		return err
	}
	health := r.health.impatient()
	return health.retry(ctx, describing, func() error {
		topics, err := r.list(ctx, health)
		if err != nil {
			return err
		}
		layout, err := r.describe(ctx, health, topics)
		if err != nil {
			return err
		}
		spans, err := r.spans(ctx, layout)
		if err != nil {
			return err
		}
		return use(layout, spans)
	})
}

func (r *kafkaReader) Spans(ctx context.Context) (spans []Span, err error) {
	err = r.survey(ctx, func(_ *kafkaLayout, held []Span) error {
		spans = held
		return nil
	})
	return spans, err
}

func (r *kafkaReader) At(ctx context.Context, t time.Time) (positions []change.Position, err error) {
	err = r.survey(ctx, func(layout *kafkaLayout, spans []Span) (err error) {
		positions, err = r.at(ctx, layout, spans, t)
		return err
	})
	return positions, err
}

func (r *kafkaReader) Close() {
	if r.stop != nil {
		r.stop()
		r.running.Wait()
	}
	if r.client != nil {
		r.client.Close()
	}
}
