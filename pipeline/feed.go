package pipeline

import (
	"context"
	"errors"
	"io"
	"maps"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/hashicorp/go-hclog"

	"github.com/ingestd/ingestd/checkpoint"
	"github.com/ingestd/ingestd/config"
	"github.com/ingestd/ingestd/internal/catalog"
	"github.com/ingestd/ingestd/internal/change"
	"github.com/ingestd/ingestd/internal/kv"
	"github.com/ingestd/ingestd/internal/registry"
	"github.com/ingestd/ingestd/internal/source"
)

// backlogOffsets is the lag from which it pays to wait for a larger batch.
const backlogOffsets = 1000

// feed is one run of a pipeline, from its start until it is stopped or halts.
type feed struct {
	shard  *Shard
	config *config.Pipeline
	// whole is the configuration that it is part of.
	whole   *config.Config
	id      uint32
	markers kv.Keyspace
	bounded bool
	// awaitsTables says that a trigger or a join index may start once a mirror has made its tables, and then refuse an event that is already decoded.
	awaitsTables bool
	// route is that of its events, or for a mirror that of the messages that are about no table.
	route    *route
	registry *registry.Client // nil if its source has none
	log      hclog.Logger
	reader   source.Reader
	decoders sync.Pool
	// skips has the messages that the operator has set aside. Each topic is the message's own, or its partition's.
	skips map[change.Origin]bool
	// until is set for the shadow of a pipeline in a rebuild. It reads these partitions, up to these positions.
	until map[change.Partition]change.Position

	stop        context.CancelFunc
	stopReading context.CancelFunc
	drained     chan struct{} // closed once all that it read has landed
	done        chan struct{}

	// These are the applier's alone.
	state *pipelineState
	lanes map[change.Partition]*lane
	// stopped has the partitions of a mirror whose table cannot follow its source.
	stopped map[change.Partition]bool
	// movedAt is when something last came that a wait could use, and starved says that it is taken to be in vain.
	movedAt         time.Time
	starved, paused bool
	nudge           *time.Timer
	// ending is its last delivery, once that has come.
	ending *delivery
	// draining is closed to end a drain, and is nil when there is none.
	draining chan struct{}
	ended    bool
	// skippedRun counts the events that deduplication has skipped in a row, from skippedFrom on.
	skippedRun  int
	skippedFrom change.Position
	unguarded   bool // the log has told of an event that deduplication can do nothing for
	// retries says that it applies dead letters.
	retries   bool
	warnedAt  time.Time   // of the last dead letter in the log
	lettersAt []time.Time // of those that count against max_dead_letters
	halted    bool
	// behind has the end offsets seen at the start, for the partitions that have yet to reach them.
	behind map[change.Partition]int64

	mu   sync.Mutex
	live liveState
}

// liveState is what the store does not know of a running pipeline.
type liveState struct {
	state state
	// ends replaces the reader's once that is closed.
	ends        map[change.Partition]int64
	lastEvent   time.Time
	messageTime int64
	// reported is the events and the time of the last progress line.
	reportedEvents int64
	reportedAt     time.Time
}

// startFeed starts a pipeline, if the shard is ingesting, once any earlier run of it has ended.
func (s *Shard) startFeed(c *config.Pipeline) {
	if !s.ingests {
		return
	}
	if earlier := s.feeds[c.Name]; earlier != nil {
		earlier.stop()
		<-earlier.done
	}
	f := s.newFeed(s.config, c, s.catalog.Load().Pipeline(c.Name), s.bounded, s.opts.Log)
	f.reader = s.newReader(c, c.Name, s.bounded, s.opts.Log)
	f.launch()
	s.mu.Lock()
	defer s.mu.Unlock()
	s.feeds[c.Name] = f
}

// newFeed returns a feed that has no reader yet.
func (s *Shard) newFeed(whole *config.Config, c *config.Pipeline, stored *catalog.Pipeline, bounded bool, log hclog.Logger) *feed {
	f := &feed{
		shard: s, config: c, whole: whole, id: stored.ID, markers: stored.Keyspace(), bounded: bounded,
		lanes: map[change.Partition]*lane{}, stopped: map[change.Partition]bool{},
		log: log.With("pipeline", c.Name), skips: map[change.Origin]bool{},
		drained: make(chan struct{}), done: make(chan struct{}),
		live: liveState{state: starting, lastEvent: s.opts.Now(), reportedAt: s.opts.Now()},
	}
	f.awaitsTables = whole.Catalog.Open && (len(whole.Catalog.Triggers) > 0 || slices.ContainsFunc(whole.Catalog.Tables, func(t *catalog.Table) bool { return t.Join != nil }))
	if c.Source.Registry != nil {
		f.registry = registry.New(*c.Source.Registry, bounded, f.log)
	}
	f.decoders.New = func() any { return f.newDecoder() }
	return f
}

func (f *feed) launch() {
	var running, reading context.Context
	running, f.stop = context.WithCancel(f.shard.life)
	reading, f.stopReading = context.WithCancel(running)
	f.shard.background.Go(func() { f.run(running, reading) })
}

// newReader returns a reader that reports its offsets to the broker under a name, unless that is empty.
func (s *Shard) newReader(c *config.Pipeline, name string, bounded bool, log hclog.Logger) source.Reader {
	return source.New(source.Options{
		Source: c.Source, Pipeline: name, Topics: topics(c), Bounded: bounded, Others: len(s.Catalog().Pipelines) - 1, Log: log,
		Shard: s.opts.Shard, Shards: s.Catalog().Shards, Aligned: c.Exchange == "", BatchBytes: s.budget.expanded,
	})
}

// spans asks a pipeline's source what it holds.
func (s *Shard) spans(ctx context.Context, c *config.Pipeline) ([]source.Span, error) {
	reader := s.newReader(c, "", true, nil)
	defer reader.Close()
	return reader.Spans(ctx)
}

func topics(c *config.Pipeline) []string {
	if c.Exchange != "" {
		return append(slices.Clip(c.Topics), c.Exchange)
	}
	if c.TransactionTopic == "" || c.Source.Kind == config.File || slices.Contains(c.Topics, c.TransactionTopic) {
		return c.Topics
	}
	return append(slices.Clip(c.Topics), c.TransactionTopic)
}

// stopFeeds stops the pipelines, and waits until what they have read has landed.
func (s *Shard) stopFeeds() {
	for _, f := range s.feeds {
		f.stop()
	}
	for _, f := range s.feeds {
		<-f.done
	}
}

func (f *feed) update(change func(*liveState)) {
	f.mu.Lock()
	defer f.mu.Unlock()
	change(&f.live)
}

func (f *feed) snapshot() liveState {
	f.mu.Lock()
	defer f.mu.Unlock()
	live := f.live
	if live.ends == nil {
		live.ends = f.reader.Ends()
	}
	return live
}

func (f *feed) run(running, reading context.Context) {
	defer close(f.done)
	last := &delivery{feed: f, decoded: make(chan struct{}), last: true}
	var expiry sync.WaitGroup
	defer expiry.Wait()
	if f.until == nil {
		expiry.Go(func() { f.expireRecords(running) })
	}
	switch err := f.read(reading); {
	case reading.Err() != nil || errors.Is(err, errPaused):
		last.interrupted = true
	case errors.Is(err, io.EOF):
		last.exhausted = true
	default:
		last.err = err
	}
	close(last.decoded)
	f.shard.queue.push(last, false)
	select {
	case <-f.drained:
	case <-f.shard.life.Done():
	}
	f.update(func(l *liveState) { l.ends = f.reader.Ends() })
	f.reader.Close()
	f.watchEnds(running)
}

func (f *feed) read(ctx context.Context) error {
	progress, stored, err := f.stored()
	if err != nil {
		return err
	}
	at, err := f.start(ctx, progress, stored)
	if err != nil {
		return err
	}
	if f.config.Exchange != "" {
		return f.relay(ctx, at, stored)
	}
	s, tables := f.shard, newMirror(f)
	for f.until == nil || f.behindUntil(at) > 0 {
		if err := s.queue.waitForRoom(ctx); err != nil {
			return err
		}
		chunk, err := f.reader.Read(ctx)
		if err == nil {
			err = s.intake.pass(ctx)
		}
		if err != nil {
			return err
		}
		if f.until != nil && !f.trim(chunk, at) {
			continue
		}
		at[chunk.End.Partition] = chunk.End.Offset
		if err := f.submit(ctx, chunk, tables, lag(at, f.reader.Ends()) >= backlogOffsets); err != nil {
			return err
		}
	}
	return io.EOF
}

// submit has a chunk decoded, and queues it for the applier.
//
// A mirror changes its tables ahead of the applier. Where that can start a trigger, the events before
// the change are applied first, so that which of them fire it does not depend on how they were read.
func (f *feed) submit(ctx context.Context, chunk *source.Chunk, tables *mirror, backlog bool) error {
	for {
		d, err := f.prepare(ctx, chunk, tables)
		if err != nil {
			return err
		}
		routed := len(d.routeOf)
		if tables == nil || routed == len(chunk.Messages) {
			f.enqueue(d, chunk, backlog)
			return nil
		}
		if routed > 0 {
			// The rest is decoded after these, since it waits for them, and then releases the memory of both.
			first := &source.Chunk{Messages: chunk.Messages[:routed], End: chunk.End}
			first.End.Offset, first.End.ResumeToken = chunk.Messages[routed-1].Next, chunk.Messages[routed-1].ResumeToken
			f.enqueue(d, first, false)
			chunk.Messages = chunk.Messages[routed:]
		}
		if err := f.drain(ctx); err != nil {
			return err
		}
		tables.ahead = false
	}
}

// drain returns once all that has been queued is applied, or waits for more of the source.
func (f *feed) drain(ctx context.Context) error {
	d := &delivery{feed: f, decoded: make(chan struct{}), reached: make(chan struct{})}
	close(d.decoded)
	f.shard.queue.push(d, false)
	select {
	case <-d.reached:
		return nil
	case <-ctx.Done():
		return ctx.Err()
	}
}

func (f *feed) enqueue(d *delivery, chunk *source.Chunk, backlog bool) {
	s := f.shard
	for i := range chunk.Messages {
		d.raw += len(chunk.Messages[i].Value)
	}
	s.queue.account(weigh(d.raw))
	s.decoding <- struct{}{}
	d.chunk = chunk
	s.background.Go(func() {
		d.decode(false)
		<-s.decoding
	})
	s.queue.push(d, backlog)
}

// prepare does what may have to wait before a chunk is decoded, where it holds up no other pipeline. tables may be nil.
func (f *feed) prepare(ctx context.Context, chunk *source.Chunk, tables *mirror) (d *delivery, err error) {
	d = &delivery{feed: f, decoded: make(chan struct{}), routes: []*route{f.route}}
	if f.registry != nil {
		err = f.registry.Fetch(ctx, chunk.Messages)
	}
	if tables != nil && err == nil {
		err = tables.routeAll(ctx, chunk.Messages, d)
	}
	return d, err
}

var errPaused = errors.New("the pipeline is paused")

func lag(at, ends map[change.Partition]int64) (total int64) {
	for partition, end := range ends {
		total += max(0, end-at[partition])
	}
	return total
}

func (f *feed) stored() (progress *checkpoint.Progress, offsets []checkpoint.Offset, err error) {
	err = f.shard.read(func(v *view) (err error) {
		progress, offsets, err = checkpoint.Pipeline(v, f.id)
		return err
	})
	return progress, offsets, err
}

// start commits where each partition is read from, before anything is read.
func (f *feed) start(ctx context.Context, progress *checkpoint.Progress, offsets []checkpoint.Offset) (map[change.Partition]int64, error) {
	f.update(func(l *liveState) { l.reportedEvents = progress.Events })
	if progress.Paused {
		remedy := f.command("resume")
		if recovering(progress.Halt) {
			remedy = progress.Halt.Remedy
		}
		f.log.Warn("the pipeline is paused", "event", "paused", "remedy", remedy)
		return nil, errPaused
	}
	if err := f.awaitRoute(ctx); err != nil {
		return nil, err
	}
	var stored []change.Position
	for _, o := range offsets {
		stored = append(stored, o.Position)
		for _, offset := range o.Skips {
			f.skips[change.Origin{Topic: o.Topic, Partition: o.ID, Offset: offset}] = true
		}
	}
	positions, err := f.reader.Start(ctx, slices.DeleteFunc(stored, func(p change.Position) bool { return strings.HasPrefix(p.Topic, originPrefix) }))
	if err != nil {
		return nil, err
	}
	at := map[change.Partition]int64{}
	for _, p := range positions {
		at[p.Partition] = p.Offset
		f.log.Info("reading a partition", "event", "reading", "topic", p.Topic, "partition", p.ID, "offset", p.Offset)
	}
	ends := maps.Clone(f.reader.Ends())
	return at, f.shard.do(func(b *batch) error { return b.startFeed(f, positions, ends) })
}

// watchEnds keeps the lag of a halted or paused pipeline true, without holding a reader's memory.
func (f *feed) watchEnds(ctx context.Context) {
	for wait := min(progressEvery, progressEvery*time.Duration(len(f.snapshot().ends))); ; wait = progressEvery {
		select {
		case <-ctx.Done():
			return
		case <-time.After(wait):
		}
		if spans, err := f.shard.spans(ctx, f.config); err == nil {
			ends := map[change.Partition]int64{}
			for _, span := range spans {
				ends[span.End.Partition] = span.End.Offset
			}
			f.update(func(l *liveState) { l.ends = ends })
		}
	}
}
