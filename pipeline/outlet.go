package pipeline

import (
	"context"
	"errors"
	"sync"
	"sync/atomic"
	"time"

	"github.com/hashicorp/go-hclog"

	"github.com/ingestd/ingestd/checkpoint"
	"github.com/ingestd/ingestd/config"
	"github.com/ingestd/ingestd/internal/catalog"
	"github.com/ingestd/ingestd/sink/outbound"
	"github.com/ingestd/ingestd/wal"
)

// outlet feeds one sink from the log. The shard stores nothing of how far it has come: the
// destination's mark says that, and until the mark is known all of the log is held.
type outlet struct {
	shard  *Shard
	config *config.Sink
	log    hclog.Logger
	stop   context.CancelFunc
	done   chan struct{}
	// held is the position after which the log must be kept.
	held atomic.Uint64

	mu     sync.Mutex
	status SinkStatus
	// failures counts the attempts in a row that got nowhere, and changed is closed at the next update.
	failures int
	changed  chan struct{}
}

// A transaction ends with the first batch that takes it past this size.
const sinkTransactionBytes = 32 << 20

const (
	firstSinkRetry = 100 * time.Millisecond
	lastSinkRetry  = 10 * time.Second
)

func (o *outlet) update(change func(*SinkStatus)) {
	o.mu.Lock()
	defer o.mu.Unlock()
	change(&o.status)
	close(o.changed)
	o.changed = make(chan struct{})
}

func (o *outlet) run(ctx context.Context) {
	defer close(o.done)
	for {
		sink := o.shard.opts.NewSink(o.config, o.log)
		err := (&link{outlet: o, sink: sink}).follow(ctx)
		sink.Close()
		if ctx.Err() != nil {
			return
		}
		if errors.Is(err, errReshaped) || errors.Is(err, wal.ErrTrimmed) {
			continue
		}
		var wait time.Duration
		o.update(func(s *SinkStatus) {
			if s.Error == "" {
				o.log.Error("a sink cannot deliver, and keeps trying", "event", "sink_down", "error", err.Error())
			}
			s.State, s.Error, wait = "down", err.Error(), min(firstSinkRetry<<min(o.failures, 10), lastSinkRetry)
			o.failures++
		})
		select {
		case <-ctx.Done():
		case <-time.After(wait):
		}
	}
}

// link is one connection of an outlet, for one shape of its table.
type link struct {
	*outlet
	sink   outbound.Sink
	id     uint32
	stored *catalog.Table
	table  *outbound.Table
	terms  outbound.Terms
	// cursor is nil while the destination needs a snapshot.
	cursor   *wal.Cursor
	sequence int64
}

var errReshaped = errors.New("the sink or its table has changed")

// follow returns only with an error.
func (l *link) follow(ctx context.Context) error {
	if err := l.open(ctx); err != nil {
		return err
	}
	return l.shard.await(ctx, func() error {
		var last uint64
		err := l.shard.read(func(v *view) (err error) {
			if sink, t := v.catalog.Sink(l.config.Name), v.catalog.Table(l.config.Table); sink == nil || sink.ID != l.id || !sameColumns(t, l.stored) {
				return errReshaped
			}
			if last, err = checkpoint.LSN(v); err == nil && l.cursor == nil {
				err = l.snapshot(ctx, v, last)
			}
			return err
		})
		for err == nil && l.cursor.LSN < last {
			err = l.deliver(ctx, last)
		}
		if err != nil {
			return err
		}
		l.reached()
		return errHeld
	})
}

func sameColumns(a, b *catalog.Table) bool {
	if a == nil || a.ID != b.ID || a.Version != b.Version {
		return false
	}
	for at := range a.Columns {
		if a.Columns[at].Name != b.Columns[at].Name || a.Columns[at].NotNull != b.Columns[at].NotNull {
			return false
		}
	}
	return true
}

// open waits for a table that a mirror has yet to make or that is being filled, and then connects.
func (l *link) open(ctx context.Context) error {
	err := l.shard.await(ctx, func() error {
		return l.shard.read(func(v *view) error {
			sink := v.catalog.Sink(l.config.Name)
			if l.stored = v.catalog.Table(l.config.Table); sink != nil && l.stored != nil && !l.stored.Backfilling() {
				l.id, l.table = sink.ID, outbound.NewTable(l.stored)
				return nil
			}
			position, err := checkpoint.LSN(v)
			if err != nil {
				return err
			}
			l.held.Store(position)
			l.update(func(s *SinkStatus) { s.State, s.LSN = "waiting", position })
			return errHeld
		})
	})
	if err == nil {
		l.terms, err = l.sink.Open(ctx, l.table)
	}
	if m := l.terms.Bookmark; err == nil && m != nil {
		if l.sequence = m.Sequence; m.Epoch == l.shard.log.Epoch() && m.Sink == l.id && l.table.Follows(m) && l.shard.log.Keeps(m.LSN, m.Salt) {
			l.held.Store(m.LSN)
			l.cursor = l.shard.log.After(m.LSN)
		}
	}
	return err
}

func (l *link) snapshot(ctx context.Context, v *view, position uint64) error {
	l.held.Store(position)
	x, err := outbound.Begin(ctx, l.sink, l.table, l.terms, l.sequence, true)
	if err != nil {
		return err
	}
	l.update(func(s *SinkStatus) {
		if s.Error == "" { // or each new attempt would say it
			l.log.Info("a sink starts from a snapshot", "event", "sink_snapshot_started", "position", position)
			s.State = "snapshot"
		}
	})
	var rows int64
	err = v.Scan(l.stored.Keyspace().Range(), func(_, row []byte) error {
		rows++
		return x.Add(ctx, nil, row)
	})
	if err != nil {
		return err
	}
	l.cursor = l.shard.log.After(position)
	if err := l.commit(ctx, x); err != nil {
		return err
	}
	l.log.Info("a sink has its snapshot", "event", "sink_snapshot_done", "position", position, "rows", rows)
	return nil
}

// deliver sends whole batches up to last. Where none changed the table, it
// commits only once the mark holds back a segment of the log.
func (l *link) deliver(ctx context.Context, last uint64) error {
	var x *outbound.Transaction
	begin := func() (err error) {
		if x == nil {
			x, err = outbound.Begin(ctx, l.sink, l.table, l.terms, l.sequence, false)
		}
		return err
	}
	err := l.cursor.Read(last, func() bool { return x != nil && x.Bytes >= sinkTransactionBytes }, func(_ uint64, r wal.Record) error {
		if r.Type.Ops() == 0 || r.Table != l.stored.ID {
			return nil
		}
		if err := begin(); err != nil {
			return err
		}
		return x.Add(ctx, r.Old, r.New)
	})
	if err == nil && l.shard.log.Backlog(l.held.Load()) > 0 {
		err = begin()
	}
	if err != nil || x == nil {
		return err
	}
	return l.commit(ctx, x)
}

func (l *link) commit(ctx context.Context, x *outbound.Transaction) error {
	mark := l.table.Bookmark()
	mark.Epoch, mark.Sink = l.shard.log.Epoch(), l.id
	mark.LSN, mark.Salt = l.cursor.LSN, l.shard.log.Salt(l.cursor.LSN)
	if err := x.Commit(ctx, &mark); err != nil {
		return err
	}
	l.sequence = mark.Sequence
	l.held.Store(mark.LSN)
	l.reached()
	return nil
}

// reached notes that the destination has all up to the cursor.
func (l *link) reached() {
	l.update(func(s *SinkStatus) {
		if s.Error != "" {
			l.log.Warn("a sink delivers again", "event", "sink_up")
		}
		s.State, s.Error, s.LSN, s.Changes, l.failures = "running", "", l.cursor.LSN, l.sequence, 0
	})
}
