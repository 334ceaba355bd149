package wal

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"hash/crc32"
	"io"
	"slices"

	"github.com/cockroachdb/pebble/v2/vfs"
)

// A segment is a header and then frames. All numbers are little-endian.
//
//	header: magic(8) version(4) salt(4) first position(8) records before(8) epoch(8) CRC(4)
//	frame:  salt(4) CRC(4) payload length(4) kind(4) position(8) batch's records(8) payload
//
// A frame's CRC-32C covers all that follows it. The salt is random, so that the
// bytes of a row are never taken for a frame.
const (
	magic          = "ingestdL"
	formatVersion  = 1
	headerLen      = 44
	frameHeaderLen = 32
	segmentSuffix  = ".wal"
)

type frameKind uint32

const (
	framePart frameKind = iota + 1 // more of the batch follows
	frameLast
	frameSeal // a clean stop; its position is that of the batch that never came
)

var (
	castagnoli = crc32.MakeTable(crc32.Castagnoli)
	le         = binary.LittleEndian
)

// DamageError says that a part of the log that was once durable cannot be read.
type DamageError struct {
	Path string
	// Offset is the place in the file, and Position the batch that belongs there.
	Offset int64
	LSN    uint64
}

func (e *DamageError) Error() string {
	return fmt.Sprintf("the log is damaged or has a segment missing: %s has no whole batch %d at byte %d; restore the data directory from a copy",
		e.Path, e.LSN, e.Offset)
}

type segment struct {
	path          string
	salt          uint32
	first         uint64 // the position of its first batch
	recordsBefore uint64
	epoch         uint64
	bytes         int64
}

func segmentName(first uint64) string { return fmt.Sprintf("%020d%s", first, segmentSuffix) }

func (s segment) header() []byte {
	b := le.AppendUint32(le.AppendUint32([]byte(magic), formatVersion), s.salt)
	b = le.AppendUint64(le.AppendUint64(le.AppendUint64(b, s.first), s.recordsBefore), s.epoch)
	return le.AppendUint32(b, crc32.Checksum(b, castagnoli))
}

func readHeader(fs vfs.FS, path string) (s segment, err error) {
	f, err := fs.Open(path)
	if err != nil {
		return s, err
	}
	defer func() { err = errors.Join(err, f.Close()) }()
	var b [headerLen]byte
	if _, err := f.ReadAt(b[:], 0); err != nil && !errors.Is(err, io.EOF) {
		return s, err
	}
	if version := le.Uint32(b[8:]); string(b[:8]) == magic && version != formatVersion {
		return s, fmt.Errorf("%s is in log format %d, and this ingestd reads format %d: use a newer ingestd, unless the file is damaged", path, version, formatVersion)
	}
	if string(b[:8]) != magic || le.Uint32(b[40:]) != crc32.Checksum(b[:40], castagnoli) {
		return s, fmt.Errorf("the log is damaged: %s has no valid header at byte 0", path)
	}
	info, err := f.Stat()
	if err != nil {
		return s, err
	}
	return segment{path: path, bytes: info.Size(), salt: le.Uint32(b[12:]), first: le.Uint64(b[16:]), recordsBefore: le.Uint64(b[24:]), epoch: le.Uint64(b[32:])}, nil
}

type frame struct {
	kind     frameKind
	position uint64
	records  uint64
	payload  []byte
}

// stamp fills in the header that b has room for in front of its payload.
func (s segment) stamp(b []byte, f frame) {
	le.PutUint32(b, s.salt)
	le.PutUint32(b[8:], uint32(len(b)-frameHeaderLen))
	le.PutUint32(b[12:], uint32(f.kind))
	le.PutUint64(b[16:], f.position)
	le.PutUint64(b[24:], f.records)
	le.PutUint32(b[4:], crc32.Checksum(b[8:], castagnoli))
}

// frameReader reads the frames of one segment.
type frameReader struct {
	segment
	file   vfs.File
	size   int64
	offset int64
	buf    []byte
	// The last whole batch that end found lies between these offsets.
	lastFrom, lastTo int64
}

func newFrameReader(s segment, file vfs.File) (*frameReader, error) {
	info, err := file.Stat()
	if err != nil {
		return nil, err
	}
	return &frameReader{segment: s, file: file, size: info.Size(), offset: headerLen}, nil
}

// at reads the frame at an offset. Its kind is zero if there is no valid one.
func (r *frameReader) at(offset int64) (frame, error) {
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
	return frame{frameKind(le.Uint32(head[12:])), le.Uint64(head[16:]), le.Uint64(head[24:]), r.buf}, nil
}

// next reads the next frame, if it is a valid part of the batch at position.
func (r *frameReader) next(position uint64) (f frame, ok bool, err error) {
	f, err = r.at(r.offset)
	if err != nil || f.position != position || f.kind != framePart && f.kind != frameLast {
		return f, false, err
	}
	r.offset += int64(frameHeaderLen + len(f.payload))
	return f, true, nil
}

func (r *frameReader) damage(position uint64) error {
	return &DamageError{Path: r.path, Offset: r.offset, LSN: position}
}

// end finds the last whole batch, and counts the log's records up to it.
func (r *frameReader) end() (last, records uint64, err error) {
	last, records = r.first-1, r.recordsBefore
	for {
		f, ok, err := r.next(last + 1)
		switch {
		case err != nil:
			return 0, 0, err
		case !ok:
			return last, records, r.checkTorn(last + 1)
		case f.kind == frameLast:
			last, records = last+1, records+f.records
			r.lastFrom, r.lastTo = max(r.lastTo, headerLen), r.offset
		}
	}
}

// rewriteLast writes the last whole batch over itself, so that the next fsync takes its pages.
func (r *frameReader) rewriteLast() error {
	_, err := io.Copy(io.NewOffsetWriter(r.file, r.lastFrom), io.NewSectionReader(r.file, r.lastFrom, r.lastTo-r.lastFrom))
	return err
}

// checkTorn tells a batch that a crash tore from one that was damaged later. A
// batch is written only once the one before it is synced, so any frame of a
// later position proves that this one was whole.
func (r *frameReader) checkTorn(position uint64) error {
	salt := le.AppendUint32(nil, r.salt)
	window := make([]byte, min(1<<20, r.size))
	for start := r.offset; start+frameHeaderLen <= r.size; start += int64(len(window) - len(salt) + 1) {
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
			f, err := r.at(start + int64(from))
			if err != nil {
				return err
			}
			if f.position > position {
				return r.damage(position)
			}
		}
	}
	return nil
}
