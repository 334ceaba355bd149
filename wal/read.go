package wal

import (
	"errors"
	"slices"
)

// Read visits, in order, the records of the kept batches after a position, up to
// the newest that was durable when it began. A record is valid only during its visit.
func (l *Log) Read(after uint64, visit func(position uint64, r Record) error) error {
	for {
		l.mu.Lock()
		c, last := l.After(max(after, l.segments[0].first-1)), l.last
		l.mu.Unlock()
		if err := c.Read(last, nil, visit); !errors.Is(err, ErrTrimmed) {
			return err
		}
	}
}

// ErrTrimmed says that the log no longer keeps the batch that is asked for.
var ErrTrimmed = errors.New("the log has been cut past that position")

// Cursor follows a log. It keeps no file open between reads, and nothing from being cut.
type Cursor struct {
	log *Log
	// LSN is that of the last batch that it is past.
	LSN uint64
	// The next batch is at this offset of the segment with this first position, if that has it.
	first  uint64
	offset int64
}

// After returns a cursor whose next batch is the one after a position.
func (l *Log) After(position uint64) *Cursor { return &Cursor{log: l, LSN: position} }

// Read visits the records of the next batches up to last, which must be durable.
// It stops after any batch at which enough, which may be nil, says so.
func (c *Cursor) Read(last uint64, enough func() bool, visit func(position uint64, r Record) error) (err error) {
	readers, err := c.log.openSegments(c.LSN, last)
	defer func() {
		for _, r := range readers {
			err = errors.Join(err, r.file.Close())
		}
	}()
	for i := 0; i < len(readers) && err == nil; i++ {
		r, end := readers[i], last
		if i+1 < len(readers) {
			end = readers[i+1].first - 1
		}
		position := r.first
		if r.first == c.first {
			position, r.offset = c.LSN+1, c.offset
		}
		for ; position <= end; position++ {
			if err := r.batch(position, position > c.LSN, visit); err != nil {
				return err
			}
			if position > c.LSN {
				if c.LSN, c.first, c.offset = position, r.first, r.offset; enough != nil && enough() {
					return nil
				}
			}
		}
	}
	return err
}

// holding returns the number of the segment that has, or will have, the batch after a position, or -1.
func (l *Log) holding(after uint64) int {
	if i := slices.IndexFunc(l.segments, func(s segment) bool { return s.first > after+1 }); i >= 0 {
		return i - 1
	}
	return len(l.segments) - 1
}

// Salt returns that of the segment with the batch at a position, or zero if the log does not have the batch.
// Each Open starts a segment, so two copies of a log differ in it from where they parted.
func (l *Log) Salt(position uint64) uint32 {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.salt(position)
}

func (l *Log) salt(position uint64) uint32 {
	if position < l.segments[0].first || position > l.last {
		return 0
	}
	return l.segments[l.holding(position-1)].salt
}

// Keeps reports whether the log has every batch after a position, whose Salt was once the one given.
func (l *Log) Keeps(after uint64, salt uint32) bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	own := l.salt(after)
	return l.holding(after) >= 0 && after <= l.last && (own == salt || own == 0)
}

// Backlog returns the size of the segments that lie wholly beyond the batch after a position.
func (l *Log) Backlog(after uint64) (bytes int64) {
	l.mu.Lock()
	defer l.mu.Unlock()
	for _, s := range l.segments[max(l.holding(after), 0)+1:] {
		bytes += s.bytes
	}
	return bytes
}

// openSegments opens the files under the lock, so that Cut cannot take one away from a reader.
func (l *Log) openSegments(after, last uint64) (readers []*frameReader, err error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	from := l.holding(after)
	if from < 0 {
		return nil, ErrTrimmed
	}
	for _, s := range l.segments[from:] {
		if s.first > last || after >= last {
			break
		}
		file, err := l.opts.FS.Open(s.path)
		if err != nil {
			return readers, err
		}
		r, err := newFrameReader(s, file)
		if err != nil {
			return readers, errors.Join(err, file.Close())
		}
		readers = append(readers, r)
	}
	return readers, nil
}

// batch reads the next batch, and visits its records if they are wanted.
func (r *frameReader) batch(position uint64, wanted bool, visit func(uint64, Record) error) error {
	for {
		f, ok, err := r.next(position)
		if err != nil {
			return err
		}
		if !ok {
			return r.damage(position)
		}
		for rest := f.payload; len(rest) > 0 && wanted; {
			var record Record
			if record, rest, ok = cutRecord(rest); !ok {
				return r.damage(position)
			}
			if err := visit(position, record); err != nil {
				return err
			}
		}
		if f.kind == frameLast {
			return nil
		}
	}
}
