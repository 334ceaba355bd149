package sink

import (
	"context"
	"errors"
	"slices"
	"sync"
	"sync/atomic"

	"github.com/cockroachdb/pebble/v2"
	"github.com/cockroachdb/pebble/v2/sstable"
	"github.com/cockroachdb/pebble/v2/sstable/block"
	"github.com/cockroachdb/pebble/v2/sstable/block/blockkind"
	"github.com/cockroachdb/pebble/v2/sstable/colblk"
)

// tableFiles lists Pebble's table files, and keeps them open for lookups. It is safe for concurrent use.
type tableFiles struct {
	store *Store
	// options have the readers share Pebble's block cache.
	options sstable.ReaderOptions

	// stale says that Pebble's files have changed since they were listed. It is no part of listing, as Pebble sets it with its own mutex held.
	stale   atomic.Bool
	listing sync.Mutex
	listed  []pebble.SSTableInfo

	mu   sync.Mutex
	open map[uint64]*openTable
}

// maxOpenTables is as many as Pebble keeps open itself.
const maxOpenTables = 1000

// openTable is a table file's reader, and where the blocks are that every lookup needs.
type openTable struct {
	*sstable.Reader
	// filter has no length in a file of index entries.
	filter block.Handle
	index  []block.Handle
	// users counts the lookups, and tableFiles while it has the table.
	users atomic.Int32
}

func newTableFiles(s *Store) *tableFiles {
	t := &tableFiles{store: s, open: map[uint64]*openTable{}}
	t.stale.Store(true)
	return t
}

// start is for when Pebble is open.
func (t *tableFiles) start() {
	t.options = t.store.pebble.MakeReaderOptions()
	t.options.CacheOpts.CacheHandle = t.store.pebble.Cache.NewHandle()
}

// list returns the files, the newest first. The caller must not change the list.
func (t *tableFiles) list() ([]pebble.SSTableInfo, error) {
	t.listing.Lock()
	defer t.listing.Unlock()
	if !t.stale.Swap(false) {
		return t.listed, nil
	}
	levels, err := t.store.db.SSTables()
	if err != nil {
		t.stale.Store(true)
		return nil, err
	}
	slices.Reverse(levels[0])
	t.listed = slices.Concat(levels...)
	return t.listed, nil
}

func (t *tableFiles) path(f *pebble.SSTableInfo) string {
	opts := &t.store.opts
	return opts.FS.PathJoin(opts.Dir, f.BackingSSTNum.String()+".sst")
}

// acquire returns a file's table, which must be released. It opens it with the mutex held, so that forget cannot miss it.
func (t *tableFiles) acquire(f *pebble.SSTableInfo) (table *openTable, err error) {
	t.mu.Lock()
	defer t.mu.Unlock()
	number := uint64(f.BackingSSTNum)
	if table = t.open[number]; table == nil {
		if table, err = t.openTable(f); err != nil {
			return nil, err
		}
		t.shrinkTo(maxOpenTables - 1)
		t.open[number] = table
	}
	table.users.Add(1)
	return table, nil
}

func (t *tableFiles) openTable(f *pebble.SSTableInfo) (*openTable, error) {
	file, err := t.store.opts.FS.Open(t.path(f))
	if err != nil {
		return nil, err
	}
	readable, err := sstable.NewSimpleReadable(file)
	if err != nil {
		return nil, errors.Join(err, file.Close())
	}
	options := t.options
	options.CacheOpts.FileNum = f.BackingSSTNum
	reader, err := sstable.NewReader(context.Background(), readable, options)
	if err != nil {
		return nil, errors.Join(err, file.Close())
	}
	layout, err := reader.Layout()
	if err != nil {
		return nil, errors.Join(err, reader.Close())
	}
	table := &openTable{Reader: reader, index: layout.Index}
	table.users.Store(1)
	if layout.TopIndex.Length > 0 {
		table.index = append(table.index, layout.TopIndex)
	}
	if len(layout.Filter) > 0 {
		table.filter = layout.Filter[0].Handle
	}
	return table, nil
}

// forget closes a file that Pebble has removed, so that its space is freed.
func (t *tableFiles) forget(removed pebble.TableDeleteInfo) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if table := t.open[uint64(removed.FileNum)]; table != nil {
		delete(t.open, uint64(removed.FileNum))
		table.release()
		t.options.CacheOpts.CacheHandle.EvictFile(removed.FileNum)
	}
}

// shrinkTo closes tables at random. The caller holds the mutex.
func (t *tableFiles) shrinkTo(count int) {
	for number, table := range t.open {
		if len(t.open) <= count {
			return
		}
		delete(t.open, number)
		table.release()
	}
}

func (t *tableFiles) close() {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.shrinkTo(0)
	t.options.CacheOpts.CacheHandle.Close()
}

func (t *openTable) release() {
	if t.users.Add(-1) == 0 {
		_ = t.Close() // it was only read
	}
}

// readFilter returns the Bloom filter through the block cache. It must be released.
func (t *openTable) readFilter() (block.BufferHandle, error) {
	return t.BlockReader().Read(context.Background(), block.NoReadEnv, nil, t.filter, blockkind.Filter, func(*block.Metadata, []byte) error { return nil })
}

// cacheIndex puts the index in the block cache. An iterator that has a buffer pool finds it there, but would not put it there.
func (t *openTable) cacheIndex() error {
	for _, at := range t.index {
		cached, err := t.BlockReader().Read(context.Background(), block.NoReadEnv, nil, at, blockkind.Index, colblk.InitIndexBlockMetadata)
		if err != nil {
			return err
		}
		cached.Release()
	}
	return nil
}
