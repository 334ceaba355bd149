// Package sink is the Pebble store that holds a shard's rows, index entries and
// state.
//
// The invariants are:
//
//  1. A batch is applied atomically, and only after it is in ingestd's WAL.
//  2. Pebble's own WAL is off, so a batch is certain to be durable here only after Flush.
//  3. What Pebble has on disk is always the result of a prefix of the batches.
//  4. A store that has failed stays failed. Its writes return the failure instead of
//     blocking, and only a new Open recovers it.
package sink

import (
	"errors"
	"fmt"
	"slices"
	"strings"
	"sync"
	"sync/atomic"

	"github.com/cockroachdb/pebble/v2"
	"github.com/cockroachdb/pebble/v2/vfs"
	"github.com/hashicorp/go-hclog"

	"github.com/ingestd/ingestd/internal/durable"
	"github.com/ingestd/ingestd/internal/kv"
	"github.com/ingestd/ingestd/internal/value"
)

// Options say where and how a store is kept.
type Options struct {
	FS  vfs.FS
	Dir string
	// CacheBytes is the memory for blocks and memtables together.
	CacheBytes int64
	// SpareBytes is more memory for blocks, which Reclaim takes back.
	SpareBytes int
	// IngestBytes is the size from which a batch is written as table files rather
	// than through the memtable. Files cost less for each key, but each batch of
	// them adds a level for reads to look in until it is compacted.
	IngestBytes int
	// BufferBytes is the memory of a write buffer, of which there can be two. With zero every batch goes straight to Pebble.
	BufferBytes int
	// Uncompressed has new table files written without Snappy.
	Uncompressed bool
	// DeferRemovals defers the removal of tables and manifests until ResumeRemovals. Pebble reads a damaged
	// manifest only up to the damage, and would remove the later tables as obsolete before
	// recovery from the WAL could detect the loss.
	DeferRemovals bool
	// HasRoom, unless nil, reports whether compaction may write so many more bytes.
	HasRoom func(bytes int64) bool
	Log     hclog.Logger
}

// Store is an open store. One goroutine applies batches to it, while any may read and flush it.
type Store struct {
	opts   Options
	pebble *pebble.Options
	db     *pebble.DB

	buffers buffers
	// writing is held from when a buffer is sealed until Pebble has it, and for any other write, so that those keep their order.
	writing sync.Mutex
	// These set the pace of background work. waiting counts those who wait for a write.
	waiting   atomic.Int32
	ingesting atomic.Bool
	lastBatch atomic.Pointer[batchNote]

	tables      *tableFiles
	scheduler   *scheduler
	spare       spareCache
	ingested    int           // batches that have been applied as table files
	unflushed   atomic.Bool   // the memtable may hold a batch
	compacted   chan struct{} // signalled when a compaction ends
	checkpoints atomic.Int64  // counts the calls of Freeze

	trialMu sync.Mutex
	trusted bool
	// deferred has the files that Pebble has asked to remove before ResumeRemovals.
	deferred []string

	failOnce sync.Once
	failed   chan struct{}
	failure  error
}

// Open opens or creates a store. The caller must have locked other processes out of it.
func Open(opts Options) (*Store, error) {
	s := &Store{
		opts:      opts,
		trusted:   !opts.DeferRemovals,
		compacted: make(chan struct{}, 1),
		failed:    make(chan struct{}),
	}
	s.scheduler = newScheduler(s.compactionRest, s.hasRoom)
	s.tables = newTableFiles(s)
	s.pebble = s.pebbleOptions()
	if err := durable.MkdirAll(opts.FS, opts.Dir); err != nil {
		return nil, err
	}
	if err := opts.FS.RemoveAll(s.stagingDir()); err != nil {
		return nil, err
	}
	if err := opts.FS.MkdirAll(s.stagingDir(), 0o700); err != nil {
		return nil, err
	}
	if err := rewriteManifest(opts.FS, opts.Dir); err != nil {
		return nil, fmt.Errorf("opening the store in %s: %w", opts.Dir, err)
	}
	// Pebble would take a store that has lost its marker for a new one, and delete its tables.
	names, err := opts.FS.List(opts.Dir)
	if err != nil {
		return nil, err
	}
	s.pebble.ErrorIfNotExists = slices.ContainsFunc(names, func(name string) bool { return strings.HasSuffix(name, ".sst") })
	err = s.unlessFailed(func() (err error) {
		s.pebble.Cache = pebble.NewCache(opts.CacheBytes + int64(opts.SpareBytes))
		defer s.pebble.Cache.Unref()
		s.db, err = pebble.Open(opts.Dir, s.pebble)
		return err
	})
	if errors.Is(err, pebble.ErrDBDoesNotExist) {
		err = errors.New("it has tables, but its file marker.manifest is missing; restore the data directory from a copy")
	}
	if err != nil {
		return nil, fmt.Errorf("opening the store in %s: %w", opts.Dir, err)
	}
	s.tables.start()
	s.scheduler.opened.Store(s.db)
	s.scheduler.measure()
	s.scheduler.UpdateGetAllowedWithoutPermission()
	s.spare.cache = s.pebble.Cache
	s.spare.bytes = opts.SpareBytes
	return s, nil
}

func (s *Store) stagingDir() string { return s.opts.FS.PathJoin(s.opts.Dir, "staging") }

// Flush makes every applied batch durable.
func (s *Store) Flush() error {
	if err := s.drain(); err != nil {
		return err
	}
	return s.flushMemtable()
}

// Durable returns a reader of the batches that a crash would leave, or nil if that takes a Flush to know.
func (s *Store) Durable() (*Reader, error) {
	s.writing.Lock()
	defer s.writing.Unlock()
	if s.unflushed.Load() {
		return nil, nil
	}
	r := &Reader{source: s.db, store: s}
	return r, r.pin()
}

// drain gives Pebble every applied batch.
func (s *Store) drain() error {
	defer s.hurry()()
	s.writing.Lock()
	defer s.writing.Unlock()
	return s.writeBuffer(s.buffers.seal())
}

func (s *Store) flushMemtable() error {
	defer s.tables.stale.Store(true)
	return s.unlessFailed(s.db.Flush)
}

// Freeze calls use with the directory of a Pebble checkpoint that holds every batch
// applied so far. It consists of hard links where possible, and is removed afterwards.
func (s *Store) Freeze(use func(dir string) error) (err error) {
	n := s.checkpoints.Add(1)
	dir := s.opts.FS.PathJoin(s.stagingDir(), fmt.Sprintf("frozen-%d", n))
	defer func() { err = errors.Join(err, s.opts.FS.RemoveAll(dir)) }()
	if err := s.Flush(); err != nil {
		return err
	}
	if err := s.unlessFailed(func() error { return s.db.Checkpoint(dir) }); err != nil {
		return err
	}
	return use(dir)
}

// DiskUsage estimates the bytes that a keyspace takes in table files.
func (s *Store) DiskUsage(keyspace kv.Keyspace) (uint64, error) {
	return s.db.EstimateDiskUsage(keyspaceBounds(keyspace))
}

func keyspaceBounds(keyspace kv.Keyspace) (start, end []byte) {
	start = keyspace.Append(nil)
	return start, value.PrefixEnd(start)
}

// Close closes the store without flushing it. Its readers must be closed.
//
// A store that has failed is abandoned instead, with Pebble's goroutines: closing
// Pebble would wait for those that parkOnError holds.
func (s *Store) Close() error {
	defer s.hurry()()
	s.scheduler.closing.Store(true) // Pebble waits for its compactions
	s.writing.Lock()                // a buffer may be on its way
	defer s.writing.Unlock()
	s.spare.close()
	return s.unlessFailed(func() error {
		s.tables.close()
		return s.db.Close()
	})
}
