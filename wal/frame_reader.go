package wal

import (
	"bytes"
	"errors"
	"hash/crc32"
	"io"
	"slices"

	"github.com/cockroachdb/pebble/v2/vfs"
)

// frameReader reads the frames of one segment.
type frameReader struct {
	segment
	file   vfs.File
	size   int64
	offset int64
	buf    []byte
	// The last whole batch that scanToEnd found lies between these offsets.
	lastFrom, lastTo int64
}

func newFrameReader(s segment, file vfs.File) (*frameReader, error) {
	info, err := file.Stat()
	if err != nil {
		return nil, err
	}
	return &frameReader{segment: s, file: file, size: info.Size(), offset: headerLen}, nil
}

// frameAt reads the frame at an offset. Its kind is zero if there is no valid one.
func (r *frameReader) frameAt(offset int64) (frame, error) {
	var head [frameHeaderLen]byte
	if offset+frameHeaderLen > r.size {
		return frame{}, nil
	}
	if _, err := r.file.ReadAt(head[:], offset); err != nil {
		return frame{}, err
	}
	length := int64(le.Uint32(head[8:]))
	if le.Uint32(head[:]) != r.salt || offset+frameHeaderLen+length > r.size {
		return frame{}, nil
	}
	r.buf = slices.Grow(r.buf[:0], int(length))[:length]
	if length > 0 {
		if _, err := r.file.ReadAt(r.buf, offset+frameHeaderLen); err != nil {
			return frame{}, err
		}
	}
	if le.Uint32(head[4:]) != crc32.Update(crc32.Checksum(head[8:], castagnoli), castagnoli, r.buf) {
		return frame{}, nil
	}
	return frame{
		kind:    frameKind(le.Uint32(head[12:])),
		lsn:     le.Uint64(head[16:]),
		records: le.Uint64(head[24:]),
		payload: r.buf,
	}, nil
}

// next reads the next frame, if it is a valid part of the batch at lsn.
func (r *frameReader) next(lsn uint64) (f frame, ok bool, err error) {
	f, err = r.frameAt(r.offset)
	if err != nil || f.lsn != lsn || (f.kind != framePart && f.kind != frameLast) {
		return f, false, err
	}
	r.offset += int64(frameHeaderLen + len(f.payload))
	return f, true, nil
}

// readBatch reads the next batch, and visits its records if they are wanted.
func (r *frameReader) readBatch(lsn uint64, wanted bool, visit func(uint64, Record) error) error {
	for {
		f, ok, err := r.next(lsn)
		if err != nil {
			return err
		}
		if !ok {
			return r.damage(lsn)
		}
		for rest := f.payload; len(rest) > 0 && wanted; {
			var record Record
			record, rest, ok = decodeRecord(rest)
			if !ok {
				return r.damage(lsn)
			}
			if err := visit(lsn, record); err != nil {
				return err
			}
		}
		if f.kind == frameLast {
			return nil
		}
	}
}

func (r *frameReader) damage(lsn uint64) error {
	return &DamageError{Path: r.path, Offset: r.offset, LSN: lsn}
}

// scanToEnd finds the last whole batch, and counts the WAL's records up to it.
func (r *frameReader) scanToEnd() (last, records uint64, err error) {
	last = r.firstLSN - 1
	records = r.recordsBefore
	for {
		f, ok, err := r.next(last + 1)
		switch {
		case err != nil:
			return 0, 0, err
		case !ok:
			return last, records, r.checkTorn(last + 1)
		case f.kind == frameLast:
			last++
			records += f.records
			r.lastFrom = max(r.lastTo, headerLen)
			r.lastTo = r.offset
		}
	}
}

// rewriteLast writes the last whole batch over itself, so that its pages
// are dirty and the next fsync writes them.
func (r *frameReader) rewriteLast() error {
	batch := io.NewSectionReader(r.file, r.lastFrom, r.lastTo-r.lastFrom)
	_, err := io.Copy(io.NewOffsetWriter(r.file, r.lastFrom), batch)
	return err
}

// checkTorn tells a batch that a crash tore from one that was damaged later. A
// batch is written only once the one before it is synced, so any frame of a
// later LSN proves that this one was whole. Such frames are found by their salt.
func (r *frameReader) checkTorn(lsn uint64) error {
	salt := le.AppendUint32(nil, r.salt)
	window := make([]byte, min(1<<20, r.size))
	// The windows overlap, so that a salt on the boundary of two is found.
	stride := int64(len(window) - len(salt) + 1)
	for start := r.offset; start+frameHeaderLen <= r.size; start += stride {
		n, err := r.file.ReadAt(window, start)
		if err != nil && !errors.Is(err, io.EOF) {
			return err
		}
		for from := 0; ; from++ {
			i := bytes.Index(window[from:n], salt)
			if i < 0 {
				break
			}
			from += i
			f, err := r.frameAt(start + int64(from))
			if err != nil {
				return err
			}
			if f.lsn > lsn {
				return r.damage(lsn)
			}
		}
	}
	return nil
}
