package sink

import (
	"errors"
	"fmt"
	"time"

	"github.com/cockroachdb/pebble/v2/objstorage/objstorageprovider"
	"github.com/cockroachdb/pebble/v2/sstable"
	"github.com/cockroachdb/pebble/v2/vfs"

	"github.com/ingestd/ingestd/internal/kv"
	"github.com/ingestd/ingestd/internal/overlay"
)

// tableWriter writes runs as table files.
type tableWriter struct {
	store *Store
	id    int
	paths []string
	table *sstable.Writer
	bytes int
	keys  int
	pacer pacer
	// indexOnly says that the keys are entries of indexes, which need no bloom filter.
	indexOnly bool
	under     load
}

// tableBytes is about the most that one staged file holds, before compression.
const tableBytes = 16 << 20

// largeBlockBytes is for files that are read nearly whole until they are compacted. Large blocks cost less to write.
const largeBlockBytes = 32 << 10

const keysPerStep = 256

// largeValue is the size from which a value has a file to itself. A compaction holds a block of each
// file that it merges, and such a file has to be merged only with those of the same key.
const largeValue = 1 << 20

func (w *tableWriter) write(runs []overlay.Run) error {
	for _, run := range runs {
		if err := w.addRun(run); err != nil {
			return errors.Join(err, w.finish())
		}
	}
	return w.finish()
}

func (w *tableWriter) addRun(run overlay.Run) error {
	if !run.Dropped() {
		return run.Each(w.add)
	}
	if w.table == nil {
		if err := w.start(); err != nil {
			return err
		}
	}
	return w.table.DeleteRange(keyspaceBounds(run.Keyspace))
}

func (w *tableWriter) add(key, value []byte) error {
	w.keys++
	if w.keys%keysPerStep == 0 {
		w.pacer.step()
	}
	if int64(len(value))*maxSublevels >= w.store.opts.CacheBytes {
		w.store.scheduler.lastLarge.Store(new(time.Now()))
	}
	large := len(value) >= largeValue
	if w.table == nil || (large || w.bytes >= tableBytes) && !kv.Filtered(key) {
		if err := w.start(); err != nil {
			return err
		}
	}
	w.bytes += len(key) + len(value)
	if large {
		w.bytes = tableBytes // so that the next key starts a new file
	}
	if value == nil {
		return w.table.Delete(key)
	}
	return w.table.Set(key, value)
}

// start begins a file, which is not compressed before its first compaction.
func (w *tableWriter) start() error {
	if err := w.finish(); err != nil {
		return err
	}
	s := w.store
	path := s.opts.FS.PathJoin(s.stagingDir(), fmt.Sprintf("%d-%d.sst", w.id, len(w.paths)))
	file, err := s.opts.FS.Create(path, vfs.WriteCategoryUnspecified)
	if err != nil {
		return err
	}
	// Writing back as it goes leaves little for the last sync, which a sync of the WAL would have to wait for.
	file = vfs.NewSyncingFile(newBufferedFile(file), vfs.SyncingFileOptions{BytesPerSync: s.pebble.BytesPerSync})
	options := s.pebble.MakeWriterOptions(0, s.db.TableFormat())
	options.Compression = sstable.NoCompression
	if w.indexOnly {
		options.FilterPolicy = nil
	}
	if w.indexOnly || w.under == bulk {
		options.BlockSize = largeBlockBytes
	}
	w.table = sstable.NewWriter(objstorageprovider.NewFileWritable(file), options)
	w.paths = append(w.paths, path)
	w.bytes = 0
	return nil
}

func (w *tableWriter) finish() error {
	table := w.table
	w.table = nil
	if table == nil {
		return nil
	}
	return table.Close()
}
