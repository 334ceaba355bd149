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
// A gap in the delivered sequences usually holds messages of other subjects, but a
// message that the server dropped looks the same. So the position crosses a gap only
// after checkGaps has cleared it. On a compacted stream gaps are normal, and keySet
// tracks the keys instead.
type natsReader struct {
	*pauser
	opts     Options
	timing   timing
	health   *health
	ends     endOffsets
	subjects []string
	js       jetstream.JetStream
	session  atomic.Pointer[natsSession]
	// refusal is the authentication failure of the last reconnect, or nil.
	refusal atomic.Pointer[broker.Refusal]

	stop    context.CancelFunc
	running sync.WaitGroup
	// tick is signalled each time the watcher has polled the stream.
	tick chan struct{}

	// consumer is nil until one is opened, and after it fails. Only the goroutine that
	// calls Start, Read and Close stores it.
	consumer atomic.Pointer[natsConsumer]
	pos      change.Position
	startEnd int64 // the end offset that Start saw
	// skipDue says that the rest of the stream may hold only other subjects, so that
	// skip should try to advance the position.
	skipDue bool
	// morePending says that more messages are on their way. It postpones skip, whose
	// responses would queue behind them.
	morePending bool
	// deleted caches the stream's interior deleted sequences, in order.
	deleted []uint64
	// keys is nil unless the stream is compacted.
	keys *keySet
}

// natsSession spans the time between two disconnects. Its context ends at the second.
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

// errStreamMissing ends an attempt after health has logged the missing stream.
var errStreamMissing = errors.New("the stream does not exist")

func newNATSReader(opts Options, p timing) *natsReader {
	return &natsReader{
		pauser:   newPauser(),
		opts:     opts,
		timing:   p,
		health:   newHealth(opts, p),
		subjects: filterSubjects(opts.Topics),
		tick:     make(chan struct{}, 1),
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
	conn, err := broker.NATS(r.opts.Source, r.opts.Log,
		nats.DisconnectErrHandler(r.onDisconnect),
		nats.ReconnectErrHandler(r.onReconnectError),
	)
	if errors.Is(err, broker.ErrBadURL) {
		return permanentf("source %q: %w", r.opts.Source.Name, err)
	}
	if err != nil {
		return err
	}
	r.js, err = jetstream.New(conn)
	if err != nil {
		conn.Close()
	}
	return err
}

// onDisconnect cancels the requests in flight and fails the consumer. The server may
// come back with different messages, so a consumer must not outlive its connection.
func (r *natsReader) onDisconnect(*nats.Conn, error) {
	ended := r.session.Swap(newNATSSession())
	ended.cancel()
	r.refusal.Store(nil)
	if c := r.consumer.Load(); c != nil {
		c.fail(errDisconnected)
	}
}

func (r *natsReader) onReconnectError(_ *nats.Conn, err error) {
	r.refusal.Store(broker.Refused(r.opts.Source.SignIn, err))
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

// withStream calls use until it succeeds, each time with fresh stream info. It
// waits out failures and a missing stream as far as health allows.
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
		// The stream does not exist yet, so all that it will hold comes after this start.
		r.pos, r.startEnd = change.Position{Partition: change.Partition{Topic: r.opts.Source.Stream}}, 0
	default:
		err = r.withStream(ctx, r.health, describing, resume)
	}
	if err == nil && r.opts.Source.Compacted {
		err = r.health.retry(ctx, describing, func() error { return r.loadKeys(ctx) })
	}
	// A pipeline with nothing to read counts as caught up once Start returns, so its
	// consumer must already be waiting for messages.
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
	// A census or a backlog count is valid only for the subjects and the kind of stream
	// that it was taken of.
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

// watch polls the stream, so that Ends stays fresh and outages are logged even while
// Read is not called. It ignores permanent errors, which Read will meet too.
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
	if backlog := r.pos.Backlog; backlog.From > 0 {
		// A position stored in the middle of a chunk has the backlog count of an earlier
		// offset. Read the messages since then again, to deduct them.
		from = min(from, backlog.From)
	}
	// Subscribe first, so that the counter sees every message that is not in the
	// consumer's initial pending count.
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
	s, err = r.existing(ctx)
	if err != nil {
		return err // the server drops the consumer after inactiveThreshold
	}
	if err := s.checkStart(ctx, r.pos); err != nil {
		return err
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

// step returns the next chunk. If there is none, it waits for a message or a poll of
// the stream, and returns nil.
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
		// Once the consumer is drained, skip without waiting for a poll in two cases: the
		// reader has yet to catch up, which a caller is waiting for, or sentBytes nears
		// pullSlack, past which checkGaps no longer trusts the consumer. A skip resets it.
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

// idleUntil reports whether no message before end is still to come. If so, it sets
// end's resume token.
func (r *natsReader) idleUntil(ctx context.Context, s *natsStream, c *natsConsumer, end *change.Position) (idle bool, err error) {
	ctx, cancel := r.requestContext(ctx)
	defer cancel()
	for _, subject := range r.subjects {
		if next, err := s.find(ctx, r.pos.Offset, subject); err != nil || next < end.Offset {
			return false, err
		}
	}
	// A message that the stream has dropped may still be on its way to the consumer.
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

// deleteConsumer is best effort: the server drops an unused consumer after inactiveThreshold.
func (r *natsReader) deleteConsumer(consumer jetstream.Consumer) {
	ctx, cancel := context.WithTimeout(context.Background(), time.Second)
	defer cancel()
	_ = r.js.DeleteConsumer(ctx, r.opts.Source.Stream, consumer.CachedInfo().Name)
}

func (r *natsReader) Ends() map[change.Partition]int64 { return r.ends.snapshot() }

// Committed does nothing: a consumer in memory has no position to report.
func (r *natsReader) Committed([]change.Position) {}

func (r *natsReader) Down() bool { return r.health.isDown() }

func (*natsReader) Within(span Span, offset int64) (change.Position, error) {
	return span.positionAt(offset)
}

func (*natsReader) Continues(span Span, pos change.Position) bool { return span.reaches(pos) }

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
