// Package commit owns a shard's store and WAL, and the one goroutine that changes them: the applier.
//
// Work reaches the applier in two ways. A job (Do) runs once, whole or not at all. A task (Start)
// gets a bounded step in each transaction for as long as it has work. Each turn of the applier:
//
//  1. begins a transaction,
//  2. runs the jobs that wait, and then a step of each task,
//  3. closes the transaction with its commit record,
//  4. hands it to another goroutine, which syncs the WAL, applies the writes to the store and publishes them.
//
// The invariants:
//
//   - Only the applier writes, which is the lock on every key.
//   - At most two transactions are open. One begins once all but its predecessor are published, and
//     reads through that predecessor. So step 2 overlaps the fsync of the transaction before it.
//   - Nothing is readable, acknowledged or logged as done before its commit record is on disk.
//   - Work that must commit as one spills to temporary files when it outgrows memory. It still enters the WAL and the store as one batch.
//   - A change of the catalog ends its transaction, since recovery reads a transaction's rows under the catalog before it.
package commit

import (
	"context"
	"errors"
	"sync"
	"sync/atomic"
	"time"

	"github.com/cockroachdb/pebble/v2/vfs"
	"github.com/hashicorp/go-hclog"

	"github.com/ingestd/ingestd/checkpoint"
	"github.com/ingestd/ingestd/internal/budget"
	"github.com/ingestd/ingestd/internal/catalog"
	"github.com/ingestd/ingestd/internal/disk"
	"github.com/ingestd/ingestd/internal/durable"
	"github.com/ingestd/ingestd/internal/overlay"
	"github.com/ingestd/ingestd/internal/spill"
	"github.com/ingestd/ingestd/internal/sqlerr"
	"github.com/ingestd/ingestd/operators"
	"github.com/ingestd/ingestd/sink"
	"github.com/ingestd/ingestd/wal"
)

// Options are all that an engine takes from its surroundings.
type Options struct {
	FS     vfs.FS
	Dir    string
	Budget budget.Budget
	// Workers is how many goroutines decode, and how many look rows up.
	Workers int
	Log     hclog.Logger
	Now     func() time.Time
	// Seed is the source of all that is random.
	Seed [32]byte
	// Shard is the shard's number in a cluster.
	Shard int
	// Uncompressed has the store's new files written as they are.
	Uncompressed bool
	// CatalogChanged, unless nil, is told of each change once that is durable.
	CatalogChanged func(was, now *catalog.Catalog)
}

// Engine is an open store and WAL. Its methods are safe for concurrent use, except that Close must be the last.
type Engine struct {
	Options

	disk      *disk.Disk
	temporary *spill.Space
	// minDiskFree is the setting, reclaimable is as in Reclaimable, and clientWrites counts those that run.
	minDiskFree, reclaimable, clientWrites atomic.Int64

	store    *sink.Store
	wal      *wal.Log
	recovery checkpoint.Recovery

	jobs jobQueue
	// wake tells the applier that there may be work.
	wake chan struct{}

	checkpoints checkpointer
	published   published

	seeds seeds
	rowID atomic.Int64

	// life ends when the engine closes or fails, with the failure as its cause.
	life       context.Context
	end        context.CancelCauseFunc
	goroutines sync.WaitGroup
	// publishErr is why a transaction was not stored. During Close that is too late to be the cause of life.
	publishErr atomic.Pointer[error]
}

var errClosed = errors.New("the shard is closed")

// IsDataError tells a change that cannot be applied, which can be rolled back, from a store that cannot be read.
func IsDataError(err error) bool { return sqlerr.CodeOf(err) != "" }

// Open opens or creates a store and its WAL, and recovers them. It can be read at once, and written after Start.
func Open(opts Options) (*Engine, error) {
	e := &Engine{Options: opts, wake: make(chan struct{}, 1)}
	e.seeds.start(opts.Seed)
	if err := durable.MkdirAll(opts.FS, opts.Dir); err != nil {
		return nil, err
	}
	e.disk = disk.Open(opts.FS, opts.Dir)
	opts.FS = e.disk
	opts.Budget = opts.Budget.OnDisk(e.disk.Usage().Total)
	e.Options = opts
	var err error
	e.temporary, err = spill.Open(opts.FS, opts.FS.PathJoin(opts.Dir, "tmp"), func(bytes int64) bool { return e.disk.HasRoom(disk.Temporary, bytes) })
	if err != nil {
		return nil, err
	}
	e.store, err = sink.Open(sink.Options{
		FS:            opts.FS,
		Dir:           opts.FS.PathJoin(opts.Dir, "store"),
		CacheBytes:    opts.Budget.Cache,
		SpareBytes:    opts.Budget.Batch * 3 / 4,
		IngestBytes:   opts.Budget.Ingest,
		BufferBytes:   opts.Budget.Buffer,
		Uncompressed:  opts.Uncompressed,
		DeferRemovals: true,
		HasRoom:       e.hasRoomToCompact,
		Log:           opts.Log.Named("pebble"),
	})
	if err != nil {
		return nil, err
	}
	walOptions := wal.Options{
		FS:           opts.FS,
		Dir:          opts.FS.PathJoin(opts.Dir, "wal"),
		SegmentBytes: opts.Budget.Segment,
		KeptRecords:  opts.Budget.KeptRecords,
		KeptBytes:    opts.Budget.KeptBytes,
		Random:       e.newRandom(),
	}
	e.wal, e.recovery, err = checkpoint.Recover(e.store, walOptions, func(writes *overlay.Overlay) checkpoint.Redoer {
		redoer := operators.Begin(writes, new(wal.Batch))
		// Only a batch that spilled when it was made needs to now.
		redoer.SpillWithin(&spill.Memory{Space: e.temporary, Limit: opts.Budget.Batch + opts.Budget.Unit})
		return redoer
	})
	if err != nil {
		return nil, errors.Join(err, e.store.Close())
	}
	e.store.ResumeRemovals()
	e.published.start(e.recovery.Catalog)
	e.checkpoints.last = e.recovery.LSN - uint64(e.recovery.Batches)
	e.checkpoints.due = make(chan struct{}, 1)
	e.life, e.end = context.WithCancelCause(context.Background())
	return e, nil
}

// Start starts the applier and the checkpoints. The tasks step in the order given. retained returns the
// LSN after which a reader still needs the WAL. After an error the engine is closed.
func (e *Engine) Start(retained func() uint64, tasks ...Task) error {
	state, err := e.readState()
	if err != nil {
		e.end(err)
		return e.Close()
	}
	e.checkpoints.retained = retained
	a := &applier{engine: e, state: state, tasks: tasks, linger: firstLinger}
	e.Go(a.run)
	e.Go(e.takeCheckpoints)
	return nil
}

// Go runs f in a goroutine that Close waits for. It must return once Context is done. An error from it fails the engine.
func (e *Engine) Go(f func() error) {
	e.goroutines.Go(func() {
		if err := f(); err != nil {
			e.end(err)
		}
	})
}

// Every calls f at an interval until the engine ends, in a goroutine as Go does.
func (e *Engine) Every(interval time.Duration, f func() error) {
	e.Go(func() error {
		ticker := time.NewTicker(interval)
		defer ticker.Stop()
		for {
			select {
			case <-e.life.Done():
				return nil
			case <-ticker.C:
				if err := f(); err != nil {
					return err
				}
			}
		}
	})
}

// Context is done once the engine has closed or failed.
func (e *Engine) Context() context.Context { return e.life }

// Err returns why the engine has ended, or nil while it runs.
func (e *Engine) Err() error { return context.Cause(e.life) }

// Recovery returns what Open found.
func (e *Engine) Recovery() checkpoint.Recovery { return e.recovery }

// Store returns the store, for its size and its upkeep. Rows are read through a View.
func (e *Engine) Store() *sink.Store { return e.store }

// WAL returns the WAL, for reading.
func (e *Engine) WAL() *wal.Log { return e.wal }

// Close waits for the engine's goroutines, takes a checkpoint and closes the files. If the engine has failed, it returns why.
func (e *Engine) Close() error {
	e.end(errClosed)
	e.goroutines.Wait()
	err := e.Err()
	if late := e.publishErr.Load(); late != nil && errors.Is(err, errClosed) {
		err = *late
	}
	if !errors.Is(err, errClosed) {
		// These can only fail in the same way.
		_ = e.wal.Close()
		_ = e.store.Close()
		return err
	}
	return errors.Join(e.Checkpoint(), e.wal.Close(), e.store.Close())
}

// signal sends on a channel of capacity one, unless a signal is pending.
func signal(c chan struct{}) {
	select {
	case c <- struct{}{}:
	default:
	}
}
