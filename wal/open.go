package wal

import (
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/cockroachdb/pebble/v2/vfs"

	"github.com/ingestd/ingestd/internal/durable"
)

// Open opens or creates the WAL, and makes its whole batches durable. applied is
// the LSN of the last batch in the store; the WAL must continue from there.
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
	synced, err := l.openWitness()
	if err != nil {
		return err
	}
	if err := l.loadSegments(); err != nil {
		return err
	}
	firstLSN := uint64(1)
	if len(l.segments) > 0 {
		firstLSN = l.segments[0].firstLSN
		l.epoch = l.segments[0].epoch
		if err := l.recoverTail(synced.lastLSN); err != nil {
			return err
		}
	}
	if firstLSN > applied+1 || l.lastLSN < applied {
		return fmt.Errorf("the store is at position %d, but the WAL in %s holds %d to %d: a file is damaged or missing; restore the data directory from a copy",
			applied, l.opts.Dir, min(firstLSN, l.lastLSN), l.lastLSN)
	}
	if err := l.checkExtent(synced); err != nil {
		return err
	}
	return l.startSegment()
}

// loadSegments reads the header of every segment, and removes files that a crash left unfinished.
func (l *Log) loadSegments() error {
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

// recoverTail finds the last whole batch of the last segment, and makes it
// durable. The batches up to the LSN synced are known to be on disk already.
func (l *Log) recoverTail(synced uint64) (err error) {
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
	l.activeFirstLSN = tail.firstLSN
	l.lastLSN, l.records, err = r.scanToEnd()
	if err != nil {
		return err
	}
	if l.lastLSN > synced {
		if err := r.rewriteLast(); err != nil {
			return err
		}
	}
	return file.Sync()
}

// Fork creates an empty WAL with a new epoch, for a restored store whose last batch has the LSN applied.
func Fork(opts Options, applied uint64) error {
	l := &Log{opts: opts, epoch: opts.Random.Uint64(), lastLSN: applied}
	if err := l.create(); err != nil {
		return errors.Join(err, l.closeFiles())
	}
	return l.Close()
}

func (l *Log) create() error {
	if err := durable.MkdirAll(l.opts.FS, l.opts.Dir); err != nil {
		return err
	}
	if _, err := l.openWitness(); err != nil {
		return err
	}
	return l.startSegment()
}
