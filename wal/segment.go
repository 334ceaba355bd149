package wal

import (
	"encoding/binary"
	"errors"
	"fmt"
	"hash/crc32"
	"io"

	"github.com/cockroachdb/pebble/v2/vfs"
)

// A segment is a header and then frames. All numbers are little-endian.
//
//	header: magic(8) version(4) salt(4) first LSN(8) records before(8) epoch(8) CRC(4)
//	frame:  salt(4) CRC(4) payload length(4) kind(4) LSN(8) batch's records(8) payload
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
	frameLast                      // ends its batch
	frameSeal                      // written by Close, with the LSN that the next batch would have had
)

var (
	castagnoli = crc32.MakeTable(crc32.Castagnoli)
	le         = binary.LittleEndian
)

// DamageError says that a part of the WAL that was once durable cannot be read.
type DamageError struct {
	Path string
	// Offset is the place in the file, and LSN the batch that belongs there.
	Offset int64
	LSN    uint64
}

func (e *DamageError) Error() string {
	return fmt.Sprintf("the WAL is damaged or has a segment missing: %s has no whole batch %d at byte %d; restore the data directory from a copy",
		e.Path, e.LSN, e.Offset)
}

// segment describes one file of the WAL.
type segment struct {
	path          string
	salt          uint32
	firstLSN      uint64
	recordsBefore uint64 // in all earlier segments, including trimmed ones
	epoch         uint64
	bytes         int64
}

func segmentName(first uint64) string { return fmt.Sprintf("%020d%s", first, segmentSuffix) }

func (s segment) header() []byte {
	b := []byte(magic)
	b = le.AppendUint32(b, formatVersion)
	b = le.AppendUint32(b, s.salt)
	b = le.AppendUint64(b, s.firstLSN)
	b = le.AppendUint64(b, s.recordsBefore)
	b = le.AppendUint64(b, s.epoch)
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
		return s, fmt.Errorf("%s is in WAL format %d, and this ingestd reads format %d: use a newer ingestd, unless the file is damaged", path, version, formatVersion)
	}
	if string(b[:8]) != magic || le.Uint32(b[40:]) != crc32.Checksum(b[:40], castagnoli) {
		return s, fmt.Errorf("the WAL is damaged: %s has no valid header at byte 0", path)
	}
	info, err := f.Stat()
	if err != nil {
		return s, err
	}
	return segment{
		path:          path,
		salt:          le.Uint32(b[12:]),
		firstLSN:      le.Uint64(b[16:]),
		recordsBefore: le.Uint64(b[24:]),
		epoch:         le.Uint64(b[32:]),
		bytes:         info.Size(),
	}, nil
}

type frame struct {
	kind    frameKind
	lsn     uint64
	records uint64 // in the whole batch; set only in its last frame
	payload []byte
}

// writeFrameHeader fills in the header that b has room for in front of its payload.
func (s segment) writeFrameHeader(b []byte, f frame) {
	le.PutUint32(b, s.salt)
	le.PutUint32(b[8:], uint32(len(b)-frameHeaderLen))
	le.PutUint32(b[12:], uint32(f.kind))
	le.PutUint64(b[16:], f.lsn)
	le.PutUint64(b[24:], f.records)
	le.PutUint32(b[4:], crc32.Checksum(b[8:], castagnoli))
}
