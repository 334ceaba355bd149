// Package wal is a shard's write-ahead log.
//
// The log is a sequence of batches, numbered from 1 by their position. A batch
// is durable when Append returns, and the next is not written before that. So
// only the last batch can be torn, and a torn one was never acknowledged,
// applied to the store or read.
//
// After a kill the last batch may be whole only in the page cache. Open syncs it
// before anything is replayed, and goes on in a new segment. That segment's first
// position says where the one before it ends, so a torn tail is cut without
// changing an old file.
//
// A failed write or fsync is final: the kernel may have dropped the pages, and a
// second fsync would then succeed without them. That holds for the next process
// too, so Open writes a last batch again unless it is known to have been synced.
package wal

import (
	"cmp"
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"sync"
	"sync/atomic"

	"github.com/cockroachdb/pebble/v2/vfs"

	"github.com/ingestd/ingestd/internal/durable"
)

// Options say where and how a log is kept.
type Options struct {
	FS  vfs.FS
	Dir string
	// SegmentBytes is the size past which the next batch starts a new segment.
	// Larger segments mean fewer directory syncs and a coarser Cut.
	SegmentBytes int64
	// KeptRecords is how many of the newest records Cut always leaves. Zero means 1,000.
	KeptRecords int
	// Random salts the segments. Only Open and Append use it.
	Random rand.Source
}

// Log is an open log. One goroutine appends to it, while any may read and cut it.
type Log struct {
	opts   Options
	file   vfs.File
	size   int64
	failed error
	epoch  uint64
	roll   atomic.Bool
	// newest is the first position of the segment that file is.
	newest  uint64
	witness vfs.File

	mu       sync.Mutex
	segments []segment
	last     uint64
	records  uint64
}

// Open opens or creates the log, and makes its whole batches durable. applied is
// the position that the store holds; the log must go on from there.
func Open(opts Options, applied uint64) (*Log, error) {
	l := &Log{opts: opts, epoch: opts.Random.Uint64()}
	if err := l.open(applied); err != nil {
		return nil, errors.Join(err, l.closeFiles())
	}
	return l, nil
}

func (l *Log) open(applied uint64) error {
	if err := durable.MkdirAll(l.opts.FS, l.opts.Dir); err != nil {
		return err
	}
	seen, err := l.openWitness()
	if err == nil {
		err = l.list()
	}
	if err != nil {
		return err
	}
	first := uint64(1)
	if len(l.segments) > 0 {
		first, l.epoch = l.segments[0].first, l.segments[0].epoch
		if err := l.syncTail(seen.last); err != nil {
			return err
		}
	}
	if first > applied+1 || l.last < applied {
		return fmt.Errorf("the store is at position %d, but the log in %s holds %d to %d: a file is damaged or missing; restore the data directory from a copy",
			applied, l.opts.Dir, min(first, l.last), l.last)
	}
	if err := l.reaches(seen); err != nil {
		return err
	}
	return l.startSegment()
}

// Fork creates an empty log of a new epoch, for a restored store that holds the position applied.
func Fork(opts Options, applied uint64) error {
	l := &Log{opts: opts, epoch: opts.Random.Uint64(), last: applied}
	err := durable.MkdirAll(opts.FS, opts.Dir)
	if err == nil {
		_, err = l.openWitness()
	}
	if err == nil {
		err = l.startSegment()
	}
	l.failed = err
	return errors.Join(err, l.Close())
}

// Epoch is random, and tells the log's positions from those of any other, such as the one that it was forked from.
func (l *Log) Epoch() uint64 { return l.epoch }

func (l *Log) list() error {
	names, err := l.opts.FS.List(l.opts.Dir)
	if err != nil {
		return err
	}
	slices.Sort(names)
	for _, name := range names {
		path := l.opts.FS.PathJoin(l.opts.Dir, name)
		switch {
		case strings.HasSuffix(name, durable.TempSuffix):
			err = l.opts.FS.Remove(path)
		case strings.HasSuffix(name, segmentSuffix):
			var s segment
			s, err = readHeader(l.opts.FS, path)
			l.segments = append(l.segments, s)
		}
		if err != nil {
			return err
		}
	}
	return nil
}

func (l *Log) syncTail(synced uint64) (err error) {
	tail := l.segments[len(l.segments)-1]
	file, err := l.opts.FS.OpenReadWrite(tail.path, vfs.WriteCategoryUnspecified)
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, file.Close()) }()
	r, err := newFrameReader(tail, file)
	if err != nil {
		return err
	}
	l.newest = tail.first
	if l.last, l.records, err = r.end(); err != nil {
		return err
	}
	if l.last > synced {
		if err := r.rewriteLast(); err != nil {
			return err
		}
	}
	return file.Sync()
}

// startSegment goes on in a new segment, which replaces a last one that holds no batch.
func (l *Log) startSegment() error {
	s := segment{salt: uint32(l.opts.Random.Uint64()) | 1, first: l.last + 1, recordsBefore: l.records, epoch: l.epoch}
	s.path = l.opts.FS.PathJoin(l.opts.Dir, segmentName(s.first))
	file, err := durable.Create(l.opts.FS, s.path, s.header())
	if err != nil {
		return err
	}
	if l.file != nil {
		err = l.file.Close()
	}
	l.file, l.size, l.newest = file, headerLen, s.first
	if err == nil {
		err = l.attest(l.last)
	}
	if err == nil {
		err = l.witness.Sync()
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	l.segments = append(slices.DeleteFunc(l.segments, func(old segment) bool { return old.first == s.first }), s)
	return err
}

// Last returns the position of the newest durable batch, or zero.
func (l *Log) Last() uint64 {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.last
}

// Roll has the next batch start a new segment, so that Cut can take all before it.
func (l *Log) Roll() { l.roll.Store(true) }

// Append makes the batch durable at the position after Last, and frees its
// memory. The batch must end with its commit record.
func (l *Log) Append(b *Batch) error {
	if l.failed == nil && (l.roll.Swap(false) || l.size >= l.opts.SegmentBytes) {
		l.failed = l.startSegment()
	}
	if l.failed == nil {
		l.failed = l.write(b.frames.Pages, frame{kind: frameLast, records: uint64(b.Len())})
	}
	if l.failed == nil {
		l.failed = l.attest(l.last + 1)
	}
	if l.failed != nil {
		return fmt.Errorf("writing the log in %s: %w", l.opts.Dir, cmp.Or(errors.Unwrap(l.failed), l.failed))
	}
	b.settle()
	b.frames.Truncate(0)
	l.mu.Lock()
	defer l.mu.Unlock()
	l.last, l.records, l.segments[len(l.segments)-1].bytes = l.last+1, l.records+uint64(b.Len()), l.size
	return nil
}

func (l *Log) write(frames [][]byte, last frame) error {
	l.mu.Lock()
	s := l.segments[len(l.segments)-1]
	l.mu.Unlock()
	for i, b := range frames {
		f := frame{kind: framePart}
		if i == len(frames)-1 {
			f = last
		}
		f.position = l.last + 1
		s.stamp(b, f)
		if _, err := l.file.Write(b); err != nil {
			return err
		}
		l.size += int64(len(b))
	}
	return l.file.SyncData()
}

// Trim removes the segments that hold nothing after position, except those with
// the newest KeptRecords. Only one goroutine may cut at a time.
func (l *Log) Trim(position uint64) error {
	kept := uint64(cmp.Or(l.opts.KeptRecords, 1000))
	for {
		l.mu.Lock()
		oldest := l.segments[0]
		spare := len(l.segments) > 1 && l.segments[1].first <= position+1 && l.records-l.segments[1].recordsBefore >= kept
		if spare {
			l.segments = l.segments[1:]
		}
		l.mu.Unlock()
		if !spare {
			return nil
		}
		if err := l.opts.FS.Remove(oldest.path); err != nil {
			return err
		}
		// Synced one at a time, so that a power cut leaves no gap between segments.
		if err := durable.SyncDir(l.opts.FS, l.opts.Dir); err != nil {
			return err
		}
	}
}

// Close records that the log is whole to its end, and closes it.
func (l *Log) Close() error {
	if l.failed != nil {
		return l.closeFiles()
	}
	return errors.Join(l.write([][]byte{make([]byte, frameHeaderLen)}, frame{kind: frameSeal}), l.closeFiles())
}

func (l *Log) closeFiles() (err error) {
	for _, file := range []vfs.File{l.file, l.witness} {
		if file != nil {
			err = errors.Join(err, file.Close())
		}
	}
	return err
}
