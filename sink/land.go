package sink

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/cockroachdb/pebble/v2"
	"github.com/cockroachdb/pebble/v2/objstorage/objstorageprovider"
	"github.com/cockroachdb/pebble/v2/sstable"
	"github.com/cockroachdb/pebble/v2/vfs"
	"golang.org/x/sync/errgroup"

	"github.com/ingestd/ingestd/internal/kv"
	"github.com/ingestd/ingestd/internal/overlay"
)

// Apply writes a closed batch to the store atomically. A small batch goes through the
// memtable, and a large one is ingested as table files.
//
// Nothing becomes visible before waitForWAL has returned nil, so the store is never
// ahead of the WAL. The batch is prepared in the meantime.
func (s *Store) Apply(writes *overlay.Overlay, waitForWAL func() error) error {
	runs := writes.Runs()
	if writes.WrittenBytes() >= s.opts.IngestBytes && !slices.ContainsFunc(runs, overlay.Run.Dropped) {
		return s.ingest(runs, waitForWAL)
	}
	batch := s.db.NewBatch()
	for _, run := range runs {
		if run.Dropped() {
			start, end := keyspaceBounds(run.Keyspace)
			if err := batch.DeleteRange(start, end, nil); err != nil {
				return err
			}
			continue
		}
		err := run.Each(func(key, value []byte) error {
			if value == nil {
				return batch.Delete(key, nil)
			}
			return batch.Set(key, value, nil)
		})
		if err != nil {
			return err
		}
	}
	if err := waitForWAL(); err != nil {
		return err
	}
	s.unflushed.Store(true)
	return s.unlessFailed(func() error { return errors.Join(batch.Commit(pebble.NoSync), batch.Close()) })
}

// unthrottledIngests is how many ingests after a start do not wait for compaction,
// because a crash loses the progress of the compactions that were running.
const unthrottledIngests = 8

// keysPerWriter is the fewest keys that are worth table files and a goroutine of their own.
const keysPerWriter = 8 << 10

// ingest writes the runs as table files, in parallel, and has Pebble ingest them all at once.
func (s *Store) ingest(runs []overlay.Run, waitForWAL func() error) error {
	s.Reclaim()
	var group errgroup.Group
	group.Go(waitForWAL)
	var writers []*tableWriter
	for len(runs) > 0 {
		// A large run shares no file, so that its files overlap only its own keyspace.
		n := 1
		for n < len(runs) && runs[0].Len() < keysPerWriter && runs[n].Len() < keysPerWriter {
			n++
		}
		share := runs[:n]
		w := &tableWriter{store: s, id: len(writers)}
		w.indexOnly = !slices.ContainsFunc(share, overlay.Run.HasValues)
		writers, runs = append(writers, w), runs[n:]
		group.Go(func() error { return w.write(share) })
	}
	if err := group.Wait(); err != nil {
		return err
	}
	var paths []string
	for _, w := range writers {
		paths = append(paths, w.paths...)
	}
	// Ingested files are durable at once, so earlier batches must be too.
	if s.unflushed.Load() {
		if err := s.Flush(); err != nil {
			return err
		}
		s.unflushed.Store(false)
	}
	s.scheduler.lastBulk.Store(new(time.Now()))
	defer s.scheduler.UpdateGetAllowedWithoutPermission()
	return s.unlessFailed(func() error {
		s.ingested++
		for s.ingested > unthrottledIngests && s.db.Metrics().Levels[0].Sublevels >= maxSublevels {
			<-s.compacted
		}
		return s.db.Ingest(context.Background(), paths)
	})
}

// tableWriter writes runs as table files.
type tableWriter struct {
	store *Store
	id    int
	paths []string
	table *sstable.Writer
	bytes int
	// indexOnly says that the keys are entries of indexes, which need no bloom filter.
	indexOnly bool
}

// tableBytes is about the most that one staged file holds, before compression.
const tableBytes = 16 << 20

// largeValue is the size from which a value has a file to itself. A compaction holds a block of each
// file that it merges, and such a file has to be merged only with those of the same key.
const largeValue = 2 << 20

func (w *tableWriter) write(runs []overlay.Run) error {
	for _, run := range runs {
		if err := run.Each(w.add); err != nil {
			return errors.Join(err, w.finish())
		}
	}
	return w.finish()
}

func (w *tableWriter) add(key, value []byte) error {
	large := len(value) >= largeValue
	if w.table == nil || (large || w.bytes >= tableBytes) && !kv.Filtered(key) {
		if err := w.start(); err != nil {
			return err
		}
	}
	if w.bytes += len(key) + len(value); large {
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
	options := s.pebble.MakeWriterOptions(0, s.db.TableFormat())
	if options.Compression = sstable.NoCompression; w.indexOnly {
		options.FilterPolicy = nil
	}
	w.table = sstable.NewWriter(objstorageprovider.NewFileWritable(file), options)
	w.paths, w.bytes = append(w.paths, path), 0
	return nil
}

func (w *tableWriter) finish() error {
	table := w.table
	if w.table = nil; table == nil {
		return nil
	}
	return table.Close()
}
