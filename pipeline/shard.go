// Package pipeline runs a shard: one store, one log, and the pipelines that feed them.
//
// Each pipeline reads its source on a goroutine of its own, and has the chunks
// decoded in parallel. One goroutine, the applier, makes every change to the
// shard, which is the lock on every key. It closes a batch and goes on to the
// next while the last is logged and lands in the store.
//
// At most two batches are open. A batch begins once all but its predecessor have
// landed, and reads through that predecessor until it is closed itself.
package pipeline

import (
	"context"
	"errors"
	"math/rand/v2"
	"sync"
	"sync/atomic"
	"time"

	"github.com/cockroachdb/pebble/v2/vfs"
	"github.com/hashicorp/go-hclog"

	"github.com/ingestd/ingestd/checkpoint"
	"github.com/ingestd/ingestd/config"
	"github.com/ingestd/ingestd/internal/catalog"
	"github.com/ingestd/ingestd/internal/durable"
	"github.com/ingestd/ingestd/internal/kv"
	"github.com/ingestd/ingestd/internal/overlay"
	"github.com/ingestd/ingestd/internal/sql/exec"
	"github.com/ingestd/ingestd/internal/tuning"
	"github.com/ingestd/ingestd/operators"
	"github.com/ingestd/ingestd/sink"
	"github.com/ingestd/ingestd/sink/outbound"
	"github.com/ingestd/ingestd/wal"
)

// Options are all that a shard takes from its surroundings.
type Options struct {
	FS  vfs.FS
	Dir string
	// Memory is shared out among the shard's buffers and caches. More of it means
	// larger batches under backlog, and so less work for each event.
	Memory int64
	// Workers is how many goroutines decode, and how many look rows up.
	Workers int
	Log     hclog.Logger
	Now     func() time.Time
	// Seed is the source of all that is random.
	Seed [32]byte
	// NewSink returns a sink that has yet to connect.
	NewSink func(*config.Sink, hclog.Logger) outbound.Sink
	// Shard is its number in a cluster. Send then commits parcels, by the shard that each is for, to a topic.
	Shard int
	Send  func(ctx context.Context, topic string, envelopes [][][]byte) error
	// Gather, unless nil, makes it a cluster's gateway, which holds no rows: statements
	// read what Gather returns for its catalog, up to the call of done, and cannot write.
	Gather func(*catalog.Catalog) (rows kv.Reader, done func())
	// Uncompressed has the store's new files written as they are.
	Uncompressed bool
	// Tuning is nil but in the tests of this module.
	Tuning *tuning.Sizes
}

// budget is how a shard shares out its memory, in bytes.
type budget struct {
	cache     int64
	queue     int // decoded events that wait for the applier
	batch     int // a batch is closed when it holds this much
	statement int
	expanded  int           // one of a Kafka producer's batches
	ingest    int           // a batch that wrote this much lands as table files
	segment   int64         // of the log
	replay    int64         // a checkpoint is taken after this much of the log
	slice     time.Duration // of a client's write
	kept      int           // records of the log, or zero for its default
}

func share(memory int64) budget {
	return budget{
		cache: memory / 10, queue: int(memory / 6), batch: int(memory / 3), statement: int(memory / 3), expanded: int(max(memory/6, 20<<20)),
		ingest: int(min(memory/128, 4<<20)), segment: 16 << 20, replay: 32 << 20, slice: baseSlice,
	}
}

// Shard is an open shard. Its methods are safe for concurrent use, except that
// Close must be the last.
type Shard struct {
	opts     Options
	budget   budget
	store    *sink.Store
	log      *wal.Log
	recovery checkpoint.Recovery
	// checkpointed is the position of the last checkpoint, under checkpointing.
	checkpointed  uint64
	checkpointing sync.Mutex
	catalog       atomic.Pointer[landedCatalog]
	// shape is that of the store, or nil while a batch that changes it is landing.
	shape atomic.Pointer[shape]
	// landing is closed, and replaced, when the next batch has landed.
	landing atomic.Pointer[chan struct{}]

	// clients is the memory of the queries and open transactions. A write has its room in the batch.
	clients exec.Pool

	queue      *queue
	intake     intake
	regulating sync.Once
	decoding   chan struct{} // holds a token for each chunk that is being decoded
	logFull    chan struct{} // asks for a checkpoint

	// admin is held by whatever starts or stops pipelines. mu also guards config, feeds and outlets, for readers.
	admin   sync.Mutex
	mu      sync.Mutex
	config  *config.Config
	feeds   map[string]*feed
	outlets []*outlet
	ingests bool
	bounded bool
	// rebuilding is held by whatever runs, swaps or drops the shadows of a rebuild.
	rebuilding sync.Mutex

	// caughtUp has the identifiers of the pipelines that have caught up since Open.
	caughtUp sync.Map

	seeds *seeds
	rowID atomic.Int64

	// life ends when the shard closes or fails, with the failure as its cause.
	life       context.Context
	end        context.CancelCauseFunc
	background sync.WaitGroup
}

var errClosed = errors.New("the shard is closed")

// Open opens or creates a shard and recovers it. It reads no source until Ingest.
func Open(opts Options) (*Shard, error) {
	b := share(opts.Memory)
	if t := opts.Tuning; t != nil {
		b.cache, b.queue, b.batch, b.ingest = int64(t.Cache), t.Queue, t.Batch, t.Ingest
		b.segment, b.replay, b.kept, b.slice = int64(t.Segment), int64(t.Replay), t.KeptRecords, t.Slice
	}
	return open(opts, b)
}

func open(opts Options, budget budget) (*Shard, error) {
	s := &Shard{
		opts: opts, budget: budget, queue: newQueue(budget.queue), feeds: map[string]*feed{}, seeds: &seeds{source: rand.NewChaCha8(opts.Seed)},
		intake: intake{log: opts.Log}, clients: exec.Pool{Limit: budget.statement},
		decoding: make(chan struct{}, opts.Workers), logFull: make(chan struct{}, 1),
	}
	// Also where the folder exists: a restore that was killed may not have synced its name.
	err := durable.MkdirAll(opts.FS, opts.Dir)
	if err != nil {
		return nil, err
	}
	s.store, err = sink.Open(sink.Options{
		FS: opts.FS, Dir: opts.FS.PathJoin(opts.Dir, "store"), CacheBytes: budget.cache, SpareBytes: budget.batch * 3 / 4, IngestBytes: budget.ingest, Log: opts.Log.Named("pebble"),
		Uncompressed: opts.Uncompressed, OnTrial: true,
	})
	if err != nil {
		return nil, err
	}
	s.log, s.recovery, err = checkpoint.Recover(s.store,
		wal.Options{FS: opts.FS, Dir: opts.FS.PathJoin(opts.Dir, "wal"), SegmentBytes: budget.segment, KeptRecords: budget.kept, Random: s.random()},
		func(writes *overlay.Overlay) checkpoint.Redoer { return operators.Begin(writes, nil) })
	if err != nil {
		return nil, errors.Join(err, s.store.Close())
	}
	s.store.Trust()
	s.publish(s.recovery.Catalog)
	s.landing.Store(new(make(chan struct{})))
	s.checkpointed = s.recovery.LSN - uint64(s.recovery.Batches)
	a, err := newApplier(s)
	if err != nil {
		return nil, errors.Join(err, s.log.Close(), s.store.Close())
	}
	s.life, s.end = context.WithCancelCause(context.Background())
	s.background.Go(func() { s.end(a.run()) })
	s.background.Go(func() { s.end(s.takeCheckpoints()) })
	s.background.Go(func() { s.end(s.reportProgress()) })
	return s, nil
}

// Recovered returns the log's position at Open, and how many batches and records were replayed to reach it.
func (s *Shard) Recovered() (position uint64, batches, records int) {
	return s.recovery.LSN, s.recovery.Batches, s.recovery.Records
}

// Failed is closed when the shard cannot go on, as after a failed write. Close then says why.
func (s *Shard) Failed() <-chan struct{} { return s.life.Done() }

// Close stops the pipelines, applies what they had read, takes a checkpoint and closes the files.
func (s *Shard) Close() error {
	s.admin.Lock()
	defer s.admin.Unlock()
	s.stopFeeds()
	s.stopOutlets()
	s.end(errClosed)
	s.background.Wait()
	if err := context.Cause(s.life); !errors.Is(err, errClosed) {
		_, _ = s.log.Close(), s.store.Close() // they can only fail in the same way
		return err
	}
	return errors.Join(s.logProgress(), s.checkpoint(), s.log.Close(), s.store.Close())
}

// Freeze gives use a folder with the store as some batch left it, which is at or after all
// that has been read or acknowledged. The folder lasts for the call, while ingestion goes on.
func (s *Shard) Freeze(use func(dir string) error) error { return s.store.Freeze(use) }

// checkpointEvery bounds how long a change stays only in the log and in memory.
const checkpointEvery = 30 * time.Second

func (s *Shard) takeCheckpoints() error {
	ticker := time.NewTicker(checkpointEvery)
	defer ticker.Stop()
	for {
		select {
		case <-s.life.Done():
			return nil
		case <-s.store.Failed():
			return s.store.Err()
		case <-ticker.C:
		case <-s.logFull:
		}
		if err := s.checkpoint(); err != nil {
			return err
		}
	}
}

func (s *Shard) checkpoint() error {
	s.checkpointing.Lock()
	defer s.checkpointing.Unlock()
	if s.log.Last() == s.checkpointed {
		return s.log.Trim(min(s.checkpointed, s.heldBySinks())) // a sink may have moved on
	}
	position, err := checkpoint.Take(s.store, s.log, s.heldBySinks())
	if err != nil {
		return err
	}
	s.checkpointed = position
	free := int64(-1)
	if usage, err := s.opts.FS.GetDiskUsage(s.opts.Dir); err == nil {
		free = int64(usage.AvailBytes)
	}
	s.opts.Log.Info("checkpoint taken", "event", "checkpoint", "position", position, "disk_free", free)
	return nil
}
