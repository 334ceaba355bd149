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
// One goroutine, the watcher, follows the cluster's metadata and keeps a fetcher
// running for each leader. The invariants are:
//
//  1. A running fetcher owns the cursors of its partitions. The watcher touches a
//     cursor only while no fetcher owns it.
//  2. A cursor moves only after Read has been given the batches before it, so a
//     fetcher can be stopped at any time.
//  3. A fetcher exits at its first failure. The watcher restarts it only after
//     checking that the cluster and the topics have kept their IDs.
type kafkaReader struct {
	*pauser
	opts    Options
	timing  timing
	health  *health
	ends    endOffsets
	commits *kafkaCommitter
	client  *kgo.Client

	// Start hands these to the watcher.
	cursors  map[change.Partition]*cursor
	metadata *kafkaMetadata
	topics   []string  // with patterns expanded
	listed   time.Time // when topics was last refreshed

	fetched chan []fetchedRun
	stop    context.CancelFunc
	running sync.WaitGroup
	done    chan struct{} // closed when the watcher has ended
	err     error         // why it ended

	// These belong to Read.
	queue   []fetchedRun
	decoder batchDecoder
}

// cursor is how far a partition has been handed to Read.
type cursor struct {
	pos change.Position
	// startEnd is the end offset that Start saw, or zero.
	startEnd   int64
	tombstones tombstoneClock
}

// seek puts the cursor at a position.
func (c *cursor) seek(pos change.Position) {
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

// unknownOffset is the offset of a new partition until its first offset is known.
const unknownOffset = -1

func newKafkaReader(opts Options, p timing) *kafkaReader {
	return &kafkaReader{
		pauser:  newPauser(),
		opts:    opts,
		timing:  p,
		health:  newHealth(opts, p),
		commits: newKafkaCommitter(opts),
		fetched: make(chan []fetchedRun),
		done:    make(chan struct{}),
		decoder: batchDecoder{limit: cmp.Or(opts.BatchBytes, defaultBatchBytes)},
	}
}

func (r *kafkaReader) connect() (err error) {
	if r.client != nil {
		return nil
	}
	r.client, err = broker.Kafka(r.opts.Source, r.opts.Log,
		kgo.RequestRetries(1),
		kgo.RetryBackoffFn(func(int) time.Duration { return r.timing.retry }),
		kgo.MaxDecompressBatchBytes(r.decoder.limit),
		kgo.WithPools(&r.decoder.byteScratch),
	)
	if err != nil {
		return err
	}
	// Only a client can make a decompressor that has a limit.
	r.decoder.decompressor = r.client.OptValue(kgo.WithDecompressor).(kgo.Decompressor)
	return nil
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
	// Entries that match nothing yet get a placeholder; see Reader.Start.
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
		r.running.Go(func() { r.commits.run(background, r.client, r.timing.commit) })
	}
	return positions, nil
}

// anyMatches reports whether a topic or a pattern matches one of the positions.
func anyMatches(entry string, positions []change.Position) bool {
	return slices.ContainsFunc(positions, func(pos change.Position) bool { return Matches(config.Kafka, entry, pos.Topic) })
}

// resume sets a cursor for every partition, and checks the stored ones.
func (r *kafkaReader) resume(ctx context.Context, stored []change.Position) error {
	r.cursors = map[change.Partition]*cursor{}
	for _, pos := range stored {
		if r.opts.reads(pos.Topic) && !isPlaceholder(pos) {
			r.cursors[pos.Partition] = &cursor{pos: pos, tombstones: tombstoneClock{unreadSince: pos.UnreadSince}}
		}
	}
	if err := r.relist(ctx); err != nil {
		return err
	}
	metadata, err := r.describe(ctx, r.health, r.topics)
	if err != nil {
		return err
	}
	if err := r.adopt(metadata); err != nil {
		return err
	}
	spans, err := r.spans(ctx, metadata)
	if err != nil {
		return err
	}
	if r.opts.startApplies(stored) {
		if err := r.skipToStart(ctx, spans); err != nil {
			return err
		}
	}
	// A new partition of a topic that the pipeline already followed must be read from
	// offset 0. A topic that was just added to it is read from wherever it begins.
	followed := r.opts
	followed.Topics = slices.DeleteFunc(slices.Clone(r.opts.Topics), func(entry string) bool { return !anyMatches(entry, stored) })
	for _, span := range spans {
		c := r.cursors[span.End.Partition]
		if c.pos.Offset == unknownOffset {
			if err := checkUntrimmed(span.First); err != nil && followed.reads(c.pos.Topic) {
				return err
			}
			c.seek(span.First)
		}
		if err := checkRange(c.pos, span); err != nil {
			return err
		}
		if c.pos.Offset == span.End.Offset {
			c.pos.UnreadSince, c.tombstones.unreadSince = span.End.UnreadSince, span.End.UnreadSince
		}
		if c.pos.Offset == span.First.Offset && c.pos.ResumeToken == 0 { // nothing of it has been read
			c.tombstones.beginFirstRead(r.timing.firstRead)
		}
		r.ends.raise(span.End.Partition, span.End.Offset)
		c.startEnd = span.End.Offset
	}
	for leader, partitions := range metadata.byLeader() {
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
			r.cursors[span.End.Partition].seek(span.End)
		}
		return nil
	}
	positions, err := r.at(ctx, r.metadata, spans, start.Time)
	for _, pos := range positions {
		r.cursors[pos.Partition].seek(pos)
	}
	return err
}

// relist brings the topics up to date.
func (r *kafkaReader) relist(ctx context.Context) error {
	topics, err := r.list(ctx, r.health)
	if err != nil {
		return err
	}
	r.topics = topics
	r.listed = time.Now()
	return nil
}

// adopt checks the cursors against new metadata, adds cursors for new partitions,
// and makes the metadata the reader's. No fetcher may be running.
func (r *kafkaReader) adopt(metadata *kafkaMetadata) error {
	for _, p := range slices.SortedFunc(maps.Keys(r.cursors), comparePartitions) {
		if err := metadata.check(r.cursors[p].pos); err != nil {
			return err
		}
	}
	for p := range metadata.partitions {
		if r.cursors[p] == nil {
			r.cursors[p] = &cursor{pos: change.Position{Partition: p, Offset: unknownOffset}}
		}
		r.cursors[p].pos.Identity = metadata.identity(p)
	}
	r.metadata = metadata
	return nil
}

func (r *kafkaReader) Read(ctx context.Context) (*Chunk, error) {
	for ctx.Err() == nil {
		if r.decoder.busy {
			return r.decoder.next()
		}
		if len(r.queue) > 0 {
			r.decoder.begin(r.queue[0])
			r.queue[0] = fetchedRun{} // so that the queue does not pin the batches
			r.queue = r.queue[1:]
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

func (r *kafkaReader) Down() bool { return r.health.isDown() }

func (*kafkaReader) Within(span Span, offset int64) (change.Position, error) {
	return span.positionAt(offset)
}

func (*kafkaReader) Continues(span Span, pos change.Position) bool { return span.reaches(pos) }

// inspect calls use with the metadata and spans of this moment, until it succeeds
// or an operator would have waited too long.
func (r *kafkaReader) inspect(ctx context.Context, use func(*kafkaMetadata, []Span) error) error {
	if err := r.connect(); err != nil {
		return err
	}
	health := r.health.failFast()
	return health.retry(ctx, describing, func() error {
		topics, err := r.list(ctx, health)
		if err != nil {
			return err
		}
		metadata, err := r.describe(ctx, health, topics)
		if err != nil {
			return err
		}
		spans, err := r.spans(ctx, metadata)
		if err != nil {
			return err
		}
		return use(metadata, spans)
	})
}

func (r *kafkaReader) Spans(ctx context.Context) (spans []Span, err error) {
	err = r.inspect(ctx, func(_ *kafkaMetadata, held []Span) error {
		spans = held
		return nil
	})
	return spans, err
}

func (r *kafkaReader) At(ctx context.Context, t time.Time) (positions []change.Position, err error) {
	err = r.inspect(ctx, func(metadata *kafkaMetadata, spans []Span) (err error) {
		positions, err = r.at(ctx, metadata, spans, t)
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
