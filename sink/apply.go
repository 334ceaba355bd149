package sink

import (
	"context"
	"errors"
	"slices"
	"time"

	"github.com/cockroachdb/pebble/v2"
	"golang.org/x/sync/errgroup"

	"github.com/ingestd/ingestd/internal/kv"
	"github.com/ingestd/ingestd/internal/overlay"
	"github.com/ingestd/ingestd/internal/threads"
)

// Apply writes a closed batch to the store atomically. A small batch goes into the write buffer, and a large one straight to Pebble.
//
// Nothing becomes visible before waitForWAL has returned nil, so the store is never
// ahead of the WAL. A large batch's files are written while waitForWAL runs.
func (s *Store) Apply(writes *overlay.Overlay, waitForWAL func() error) error {
	s.lastBatch.Store(&batchNote{time.Now(), writes.WrittenBytes()})
	isLarge := writes.WrittenBytes() >= s.opts.BufferBytes/4 || writes.Spilled()
	if !isLarge && !writes.Drops() {
		if err := waitForWAL(); err != nil {
			return err
		}
		return s.addToBuffer(writes)
	}
	if isLarge {
		s.Reclaim()
	}
	defer s.hurry()()
	s.writing.Lock()
	defer s.writing.Unlock()
	if err := s.writeBuffer(s.buffers.seal()); err != nil {
		return err
	}
	return s.write(writes, waitForWAL, bulk)
}

// write gives Pebble a batch: through the memtable, or if it is large as table files.
func (s *Store) write(writes *overlay.Overlay, waitForWAL func() error, under load) error {
	runs := writes.Runs()
	if writes.WrittenBytes() >= s.opts.IngestBytes || writes.Spilled() {
		return s.ingest(runs, waitForWAL, under)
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

// fewRuns is how many small files an ingest can afford to sync.
const fewRuns = 8

// ingest writes the runs as table files, in parallel, and has Pebble ingest them all at once.
func (s *Store) ingest(runs []overlay.Run, waitForWAL func() error, under load) error {
	s.ingesting.Store(true)
	defer s.ingesting.Store(false)
	var group errgroup.Group
	if under != bulk { // a live stream needs the other cores
		group.SetLimit(max(1, threads.Cores/2))
	}
	group.Go(waitForWAL)
	var writers []*tableWriter
	for mayShare := len(runs) > fewRuns; len(runs) > 0; {
		// The state, a large run or one of few shares no file. Its files then overlap only its own keys, and can be compacted a few at a time.
		n := 1
		for mayShare && runs[0].Keyspace != kv.State && n < len(runs) && runs[0].Len() < keysPerWriter && runs[n].Len() < keysPerWriter {
			n++
		}
		share := runs[:n]
		w := &tableWriter{store: s, id: len(writers), under: under, pacer: pacer{rest: s.bufferRest}}
		w.indexOnly = !slices.ContainsFunc(share, overlay.Run.HasValues)
		writers = append(writers, w)
		runs = runs[n:]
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
		if err := s.flushMemtable(); err != nil {
			return err
		}
		s.unflushed.Store(false)
	}
	s.scheduler.lastIngest[under].Store(new(time.Now()))
	defer s.scheduler.UpdateGetAllowedWithoutPermission()
	return s.unlessFailed(func() error {
		s.ingested++
		if s.ingested > unthrottledIngests {
			s.awaitCompaction()
		}
		defer s.tables.stale.Store(true)
		return s.db.Ingest(context.Background(), paths)
	})
}
