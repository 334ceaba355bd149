package sink

import (
	"bytes"
	"context"
	"errors"
	"slices"
	"time"

	"github.com/cockroachdb/pebble/v2"
	"github.com/cockroachdb/pebble/v2/vfs"

	"github.com/ingestd/ingestd/internal/disk"
)

// A compaction writes its output before it frees its input. The scheduler starts one only if the disk has room for the
// largest that Pebble may pick. One that is asked for is tried anyway, since its output is small if most of its input has
// been deleted. Either kind is given up, and leaves the store as it was, when it runs out of room.

// ErrNoRoom is the error of a compaction that has been given up.
var ErrNoRoom = errors.New("the disk of data_dir has too little room to compact the store; delete more rows, or free some space")

// largestDeepCompaction bounds a compaction that is not out of L0, which takes one file and those that it overlaps.
const largestDeepCompaction = 1 << 30

// largestCompaction returns the most that a compaction can write. One out of L0 may take all of the base level.
func largestCompaction(levels []pebble.LevelMetrics) int64 {
	return max(levels[0].TablesSize+baseBytes(levels), min(totalBytes(levels), largestDeepCompaction))
}

func baseBytes(levels []pebble.LevelMetrics) int64 {
	if i := slices.IndexFunc(levels[1:], func(l pebble.LevelMetrics) bool { return l.TablesSize > 0 }); i >= 0 {
		return levels[1+i].TablesSize
	}
	return 0
}

func totalBytes(levels []pebble.LevelMetrics) (bytes int64) {
	for i := range levels {
		bytes += levels[i].TablesSize
	}
	return bytes
}

// Bytes returns what the table files take.
func (s *Store) Bytes() int64 { return s.scheduler.shape.Load().bytes }

// CompactionBytes returns the free space that compaction needs.
func (s *Store) CompactionBytes() int64 { return s.scheduler.shape.Load().largestCompaction }

func (s *Store) hasRoom(bytes int64) bool { return s.opts.HasRoom == nil || s.opts.HasRoom(bytes) }

// compactionCategory is how Pebble names the files that a compaction writes.
const compactionCategory vfs.DiskWriteCategory = "pebble-compaction"

// compactionFile is one of those.
type compactionFile struct {
	vfs.File
	store *Store
}

func (f compactionFile) Write(b []byte) (int, error) {
	if !f.store.hasRoom(int64(len(b))) {
		return 0, ErrNoRoom
	}
	n, err := f.File.Write(b)
	return n, asNoRoom(err)
}

func (f compactionFile) Sync() error     { return asNoRoom(f.File.Sync()) }
func (f compactionFile) SyncData() error { return asNoRoom(f.File.SyncData()) }

func asNoRoom(err error) error {
	if disk.IsFull(err) {
		return ErrNoRoom
	}
	return err
}

// backgroundError takes the error of a flush or a compaction. Pebble would retry it for ever.
func (s *Store) backgroundError(err error) {
	if errors.Is(err, ErrNoRoom) {
		s.scheduler.gaveUpAt.Store(new(time.Now()))
		return
	}
	s.fail(err)
}

// Compact rewrites the whole store without what has been deleted or replaced.
func (s *Store) Compact(ctx context.Context) error {
	if err := s.drain(); err != nil {
		return err
	}
	s.scheduler.manual.Add(1)
	defer s.scheduler.UpdateGetAllowedWithoutPermission()
	defer s.scheduler.manual.Add(-1)
	return s.unlessFailed(func() error {
		defer s.scheduler.measure()
		bounds, err := s.compactionBounds()
		if err != nil {
			return err
		}
		return s.compactRanges(ctx, bounds)
	})
}

// compactRanges passes over those that have no room, and returns to them once the others may have made some.
func (s *Store) compactRanges(ctx context.Context, bounds [][]byte) error {
	var passed []int
	for i := range len(bounds) - 1 {
		if err := s.db.Compact(ctx, bounds[i], bounds[i+1], true); errors.Is(err, ErrNoRoom) {
			passed = append(passed, i)
		} else if err != nil {
			return err
		}
	}
	for _, i := range passed {
		if err := s.db.Compact(ctx, bounds[i], bounds[i+1], true); err != nil {
			return err
		}
	}
	return nil
}

// rangeBytes is about how much of the last level Compact rewrites at a time. Pebble would take a whole level at once.
const rangeBytes = 64 << 20

// compactionBounds cuts all keys into ranges.
func (s *Store) compactionBounds() ([][]byte, error) {
	levels, err := s.db.SSTables()
	if err != nil {
		return nil, err
	}
	bounds := [][]byte{{0}}
	var size uint64
	for _, file := range levels[len(levels)-1] {
		if size >= rangeBytes {
			bounds = append(bounds, file.Smallest.UserKey)
			size = 0
		}
		size += file.Size
	}
	// No key starts with five such bytes, since a keyspace's number has 32 bits.
	return append(bounds, bytes.Repeat([]byte{0xff}, 5)), nil
}

// logWaitAfter is how long a batch waits for compaction before the log is told.
const logWaitAfter = time.Second

// awaitCompaction returns once L0 can take another sublevel, or compaction has no room to make it so.
func (s *Store) awaitCompaction() {
	began, logged := time.Now(), false
	for shape := s.scheduler.measure(); shape.sublevels >= maxSublevels && s.scheduler.hasRoomFor(shape); shape = s.scheduler.measure() {
		if !logged && time.Since(began) >= logWaitAfter {
			logged = true
			s.opts.Log.Warn("writes wait for compaction, which has fallen behind", "event", "compaction_waiting", "sublevels", shape.sublevels)
		}
		select {
		case <-s.compacted:
		case <-time.After(logWaitAfter):
		case <-s.failed:
			return
		}
	}
	if logged {
		s.opts.Log.Warn("writes no longer wait for compaction", "event", "compaction_wait_ended", "seconds", int64(time.Since(began).Seconds()))
	}
}
