package source

import (
	"context"
	"errors"
	"fmt"
	"io"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"

	"github.com/ingestd/ingestd/internal/broker"
	"github.com/ingestd/ingestd/internal/change"
)

// natsReader reads all of a pipeline's subjects through one consumer, in stream
// order, so the stream is its one partition.
//
// A gap in the sequence is usually other subjects, but it is also all that a
// dropped message shows. So the position never crosses one that checkGaps has not
// passed. On a compacted stream gaps are normal, and keySet watches the keys instead.
type natsReader struct {
	*pauser
	opts     Options
	timing   timing
	health   *health
	ends     endOffsets
	subjects []string
	js       jetstream.JetStream
	session  atomic.Pointer[natsSession]
	// refusal is why the last try at mending the connection was turned away, or nil.
	refusal atomic.Pointer[broker.Refusal]

	stop    context.CancelFunc
	running sync.WaitGroup
	// tick holds a token when the watcher has looked at the stream again.
	tick chan struct{}

	// consumer is nil between two lives. Only Read and Close store it.
	consumer atomic.Pointer[natsConsumer]
	pos      change.Position
	startEnd int64 // the end offset that Start saw
	// skipDue says that the next messages may all be of other subjects.
	skipDue bool
	// morePending says that the server has more on its way, behind which the answers that a skip needs would wait.
	morePending bool
	// deleted has the sequences that the stream lacked between its ends, when it was last asked.
	deleted []uint64
	// keys is nil unless the stream is compacted.
	keys *keySet
}

// natsSession lasts from one break of the connection to the next.
type natsSession struct {
	ctx    context.Context
	cancel context.CancelFunc
}

func newNATSSession() *natsSession {
	ctx, cut := context.WithCancel(context.Background())
	return &natsSession{ctx, cut}
}

// The activities of making a consumer and of reading through it.
const (
	opening   = "open"
	consuming = "consume"
)

// errStreamMissing ends a try that health has already been told of.
var errStreamMissing = errors.New("the stream does not exist")

func newNATSReader(opts Options, p timing) *natsReader {
	return &natsReader{
		pauser: newPauser(), opts: opts, timing: p, health: newHealth(opts, p),
		subjects: filterSubjects(opts.Topics), tick: make(chan struct{}, 1),
	}
}

func (r *natsReader) connect() error {
	if r.js != nil {
		return nil
	}
	for _, subject := range r.opts.Topics {
		if !validSubject(subject) {
			return permanentf("%q is not a valid NATS subject", subject)
		}
	}
	r.session.Store(newNATSSession())
	// The server may come back with other messages, so a consumer does not outlive
	// its connection.
	conn, err := broker.NATS(r.opts.Source, r.opts.Log, nats.DisconnectErrHandler(func(*nats.Conn, error) {
		r.session.Swap(newNATSSession()).cancel()
		r.refusal.Store(nil)
		if c := r.consumer.Load(); c != nil {
			c.fail(errDisconnected)
		}
	}), nats.ReconnectErrHandler(func(_ *nats.Conn, err error) {
		r.refusal.Store(broker.Refused(r.opts.Source.SignIn, err))
	}))
	if errors.Is(err, broker.ErrBadURL) {
		return permanentf("source %q: %w", r.opts.Source.Name, err)
	}
	if err != nil {
		return err
	}
	if r.js, err = jetstream.New(conn); err != nil {
		conn.Close()
	}
	return err
}

// requestContext returns the context for a few requests. It ends if the connection
// breaks, because their answers then never come.
func (r *natsReader) requestContext(ctx context.Context) (context.Context, context.CancelFunc) {
	ctx, cancel := context.WithTimeout(ctx, requestTimeout)
	stop := context.AfterFunc(r.session.Load().ctx, cancel)
	return ctx, func() {
		stop()
		cancel()
	}
}

// withStream calls use until it succeeds, each time with a new account of the
// stream. It waits out failures and a missing stream as far as health allows.
func (r *natsReader) withStream(ctx context.Context, health *health, activity string, use func(context.Context, *natsStream) error) error {
	for {
		if found, err := r.ifStream(ctx, health, activity, use); err != nil || found {
			return err
		}
		if err := sleep(ctx, r.timing.refresh); err != nil {
			return err
		}
	}
}

// ifStream is withStream, but does not wait for a missing stream.
func (r *natsReader) ifStream(ctx context.Context, health *health, activity string, use func(context.Context, *natsStream) error) (found bool, err error) {
	var s *natsStream
	err = health.retry(ctx, activity, func() (err error) {
		if err := r.connect(); err != nil {
			return err
		}
		ctx, cancel := r.requestContext(ctx)
		defer cancel()
		if s, err = r.describe(ctx, health); s == nil {
			return err
		}
		return use(ctx, s)
	})
	return s != nil, err
}

func (r *natsReader) Start(ctx context.Context, stored []change.Position) ([]change.Position, error) {
	resume := func(ctx context.Context, s *natsStream) error { return r.resume(ctx, s, stored) }
	found, err := r.ifStream(ctx, r.health, describing, resume)
	switch {
	case found || err != nil:
	case r.opts.startApplies(stored):
		r.pos, r.startEnd = change.Position{Partition: change.Partition{Topic: r.opts.Source.Stream}}, 0
	default:
		err = r.withStream(ctx, r.health, describing, resume)
	}
	if err == nil && r.opts.Source.Compacted {
		err = r.health.retry(ctx, describing, func() error { return r.loadKeys(ctx) })
	}
	// A pipeline with nothing to read counts as caught up from here on, so its consumer must be waiting.
	if err == nil && !r.opts.Bounded && !isPlaceholder(r.pos) && r.pos.Offset == r.startEnd {
		err = r.withStream(ctx, r.health, opening, r.open)
	}
	if err != nil {
		return nil, err
	}
	r.ends.raise(r.pos.Partition, r.startEnd)
	background, stop := context.WithCancel(context.Background())
	r.stop = stop
	r.running.Go(func() { r.watch(background) })
	return []change.Position{r.pos}, nil
}

// resume sets the position, and checks a stored one.
func (r *natsReader) resume(ctx context.Context, s *natsStream, stored []change.Position) (err error) {
	if err := s.checkConfig(); err != nil {
		return err
	}
	span := s.span()
	r.pos, r.startEnd = span.First, span.End.Offset
	i := slices.IndexFunc(stored, func(p change.Position) bool { return p.Partition == r.pos.Partition })
	switch start := r.opts.Source.Start; {
	case r.opts.startApplies(stored) && start.Latest:
		r.pos = span.End
		r.pos.ResumeToken, err = s.tokenAt(ctx, r.pos.Offset)
	case r.opts.startApplies(stored):
		r.pos, err = s.at(ctx, start.Time)
	case i >= 0 && isPlaceholder(stored[i]):
		r.pos = s.origin()
	case i >= 0:
		r.pos = stored[i]
	}
	if err != nil {
		return err
	}
	if err := s.checkStart(ctx, r.pos); err != nil {
		return err
	}
	if err := s.checkSubjects(ctx, r.pos); err != nil {
		return err
	}
	// Evidence that was collected for other subjects, or for another kind of stream, says nothing.
	sameSubjects := slices.Equal(subjectsOf(r.pos), s.subjects)
	if !sameSubjects || !s.compacted {
		r.pos.Census = change.Census{}
	}
	if s.compacted {
		r.pos.Backlog = change.Backlog{}
	} else if !sameSubjects {
		r.pos.Backlog.From = 0
	}
	r.pos.Identity = s.identity()
	return r.countBacklog(ctx, s)
}

// watch keeps the end fresh and the log informed, whether or not Read is called.
// What is permanent is left for Read to find.
func (r *natsReader) watch(ctx context.Context) {
	for sleep(ctx, r.timing.refresh) == nil {
		requestCtx, cancel := r.requestContext(ctx)
		s, err := r.describe(requestCtx, r.health)
		cancel()
		if s != nil {
			r.ends.raise(s.span().End.Partition, s.span().End.Offset)
		}
		if ctx.Err() == nil {
			_ = r.health.report(describing, err)
		}
		select {
		case r.tick <- struct{}{}:
		default:
		}
	}
}

func (r *natsReader) Read(ctx context.Context) (*Chunk, error) {
	for ctx.Err() == nil {
		if r.opts.Bounded && r.pos.Offset >= r.startEnd {
			return nil, io.EOF
		}
		if paused := r.paused(); paused.has[r.pos.Partition] {
			paused.await(ctx, nil)
			continue
		}
		if r.consumer.Load() == nil {
			if err := r.withStream(ctx, r.health, opening, r.open); err != nil {
				return nil, err
			}
		}
		chunk, err := r.step(ctx, r.consumer.Load())
		if err == nil {
			r.health.succeed(consuming)
		}
		if chunk != nil {
			if r.keys != nil {
				chunk.End.Census = r.keys.apply(chunk)
			}
			r.pos = chunk.End
			r.ends.raise(r.pos.Partition, r.pos.Offset)
			return chunk, nil
		}
		if err == nil {
			continue
		}
		// Messages may have been taken and dropped, so the next consumer starts at pos.
		r.closeConsumer()
		if ctx.Err() != nil {
			break
		}
		if err := r.health.report(consuming, err); err != nil {
			return nil, err
		}
		if err := sleep(ctx, r.timing.retry); err != nil {
			return nil, err
		}
	}
	return nil, ctx.Err()
}

// open makes a consumer at the position.
func (r *natsReader) open(ctx context.Context, s *natsStream) (err error) {
	if isPlaceholder(r.pos) {
		if err := s.checkConfig(); err != nil {
			return err
		}
		r.pos = s.origin()
	}
	if err := s.checkStart(ctx, r.pos); err != nil {
		return err
	}
	from := r.pos.Offset
	if backlog := r.pos.Backlog; backlog.From > 0 { // what was stored within a chunk has yet to be counted off
		from = min(from, backlog.From)
	}
	// The publish counter comes first, so that it hears all that the consumer does not count as its backlog.
	counter, err := s.newPublishCounter(r.js.Conn())
	if err != nil {
		return err
	}
	defer func() {
		if err != nil {
			counter.close()
		}
	}()
	consumer, err := s.newConsumer(ctx, from, false)
	if err != nil {
		return err
	}
	// Only a check made now shows which stream the consumer belongs to. It comes before
	// the first pull, or on a slow link its answer would wait behind megabytes of messages.
	if s, err = r.existing(ctx); err == nil {
		err = s.checkStart(ctx, r.pos)
	}
	if err != nil {
		return err // the server drops the consumer after consumerLife
	}
	c, err := s.consume(consumer, r.js.Conn().MaxPayload())
	if err != nil {
		return err
	}
	counter.adjustment = int64(consumer.CachedInfo().NumPending)
	c.published = counter
	r.consumer.Store(c)
	r.morePending = consumer.CachedInfo().NumPending > 0
	r.skipDue = !r.morePending
	return nil
}

// existing returns the stream as it is now.
func (r *natsReader) existing(ctx context.Context) (*natsStream, error) {
	ctx, cancel := r.requestContext(ctx)
	defer cancel()
	s, err := r.describe(ctx, r.health)
	if s == nil && err == nil {
		return nil, errStreamMissing
	}
	return s, err
}

// recheck returns the stream if it is still the one that the position is in.
func (r *natsReader) recheck(ctx context.Context) (*natsStream, error) {
	s, err := r.existing(ctx)
	if err != nil {
		return nil, err
	}
	ctx, cancel := r.requestContext(ctx)
	defer cancel()
	return s, s.checkIdentity(ctx, r.pos)
}

// step returns the next chunk, or waits for a reason to look again.
func (r *natsReader) step(ctx context.Context, c *natsConsumer) (*Chunk, error) {
	if r.keys != nil {
		if err := r.auditKeys(ctx); err != nil {
			return nil, err
		}
	}
	run, err := c.take()
	switch {
	case err != nil:
		return nil, fmt.Errorf("consumer: %w", err)
	case len(run.messages) > 0:
		// Until the reader has caught up, somebody is waiting for it to.
		// After much has come, a skip also lets the consumer count as waiting again.
		r.skipDue = run.drained && (r.pos.Offset < r.startEnd || c.sentBytes > pullSlack/2)
		r.morePending = !run.drained
		return r.accept(ctx, c, run)
	case r.skipDue:
		r.skipDue = false
		return r.skip(ctx, c)
	}
	select {
	case <-c.ready:
	case <-r.tick:
		r.skipDue, r.morePending = !r.morePending, false
	case <-ctx.Done():
	}
	return nil, nil
}

// accept makes a chunk of the messages that lie between the position and the
// end of a bounded read, or returns nil if the position does not move.
func (r *natsReader) accept(ctx context.Context, c *natsConsumer, run natsRun) (*Chunk, error) {
	limit := noLimit
	if r.opts.Bounded {
		limit = r.startEnd
	}
	chunk, gaps := r.chunkOf(run.messages, limit)
	if len(gaps) > 0 {
		s, err := r.recheck(ctx)
		if err != nil {
			return nil, err
		}
		chunk.End.Identity = s.identity()
		err = r.checkGaps(ctx, s, c, gaps, run.queued)
		if lost, ok := errors.AsType[*LostError](err); ok && lost.Position.Offset > r.pos.Offset {
			// What came before the gap is kept. The next consumer meets the gap again.
			r.closeConsumer()
			chunk, _ = r.chunkOf(run.messages, lost.Position.Offset)
		} else if err != nil {
			return nil, err
		}
	}
	if err := r.finishBacklog(&chunk.End); err != nil || chunk.End == r.pos {
		return nil, err
	}
	return chunk, nil
}

// chunkOf returns the messages from the position up to limit, and the gaps that they cross.
func (r *natsReader) chunkOf(messages []change.Message, limit int64) (*Chunk, []natsGap) {
	chunk := emptyChunk(r.pos)
	end := &chunk.End
	var gaps []natsGap
	first := 0
	for i := range messages {
		m := &messages[i]
		if next := min(m.Offset, limit); next > end.Offset {
			gaps = append(gaps, natsGap{end.Offset, next})
			end.Offset, end.ResumeToken = next, 0
		}
		if m.Offset >= limit {
			break
		}
		deductFromBacklog(&end.Backlog, m)
		if m.Offset < end.Offset { // read before, or dropped on its way here and skipped since
			first = i + 1
			continue
		}
		r.setKey(m)
		end.Offset, end.ResumeToken = m.Next, m.ResumeToken
		chunk.Messages = messages[first : i+1]
	}
	return chunk, gaps
}

// skip moves the position up to the stream's end, or that of a bounded read, if no
// message of the pipeline's comes first. It asks the stream, because a consumer's
// pending count lags behind it.
func (r *natsReader) skip(ctx context.Context, c *natsConsumer) (*Chunk, error) {
	s, err := r.recheck(ctx)
	if err != nil {
		return nil, err
	}
	end := r.pos
	end.Offset, end.Identity = s.span().End.Offset, s.identity()
	if r.opts.Bounded {
		if end.Offset < r.startEnd {
			return nil, errShrunk(r.pos, end.Offset)
		}
		end.Offset = r.startEnd
	}
	if end.Offset > r.pos.Offset {
		if idle, err := r.idleUntil(ctx, s, c, &end); !idle || err != nil {
			return nil, err
		}
		if s, err = r.recheck(ctx); err != nil {
			return nil, err
		}
		if err := r.checkGaps(ctx, s, c, []natsGap{{r.pos.Offset, end.Offset}}, false); err != nil {
			return nil, err
		}
	}
	c.waitingFrom, c.sentBytes = end.Offset, 0
	if err := c.published.reconcile(c.returned, r.timing.storeDelay); err != nil {
		return nil, err
	}
	if err := r.finishBacklog(&end); err != nil || end == r.pos {
		return nil, err
	}
	return emptyChunk(end), nil
}

// idleUntil reports whether no message before end is still to come, and gives end its resume token.
func (r *natsReader) idleUntil(ctx context.Context, s *natsStream, c *natsConsumer, end *change.Position) (idle bool, err error) {
	ctx, cancel := r.requestContext(ctx)
	defer cancel()
	for _, subject := range r.subjects {
		if next, err := s.find(ctx, r.pos.Offset, subject); err != nil || next < end.Offset {
			return false, err
		}
	}
	// One that the stream has dropped may have been sent first.
	if sent, err := c.sent(ctx); err != nil || sent > c.returned {
		return false, err
	}
	end.ResumeToken, err = s.tokenAt(ctx, end.Offset)
	return true, err
}

func (r *natsReader) closeConsumer() {
	if c := r.consumer.Swap(nil); c != nil {
		c.stop()
		c.published.close()
		r.deleteConsumer(c.handle)
	}
}

// deleteConsumer asks the server to forget a consumer, briefly: it would do so by itself in a while.
func (r *natsReader) deleteConsumer(consumer jetstream.Consumer) {
	ctx, cancel := context.WithTimeout(context.Background(), time.Second)
	defer cancel()
	_ = r.js.DeleteConsumer(ctx, r.opts.Source.Stream, consumer.CachedInfo().Name)
}

func (r *natsReader) Ends() map[change.Partition]int64 { return r.ends.snapshot() }

// Committed does nothing: a consumer in memory has no position to report.
func (r *natsReader) Committed([]change.Position) {}

func (r *natsReader) Spans(ctx context.Context) ([]Span, error) {
	var span Span
	err := r.withStream(ctx, r.health.failFast(), describing, func(ctx context.Context, s *natsStream) (err error) {
		span = s.span()
		span.End.ResumeToken, err = s.tokenAt(ctx, span.End.Offset)
		return err
	})
	if err != nil {
		return nil, err
	}
	return []Span{span}, nil
}

func (r *natsReader) At(ctx context.Context, t time.Time) ([]change.Position, error) {
	var pos change.Position
	err := r.withStream(ctx, r.health.failFast(), describing, func(ctx context.Context, s *natsStream) (err error) {
		pos, err = s.at(ctx, t)
		return err
	})
	if err != nil {
		return nil, err
	}
	return []change.Position{pos}, nil
}

func (r *natsReader) Close() {
	if r.stop != nil {
		r.stop()
		r.running.Wait()
	}
	if r.js != nil {
		r.closeConsumer()
		r.js.Conn().Close()
	}
}
