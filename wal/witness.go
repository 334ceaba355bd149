package wal

import (
	"errors"
	"fmt"
	"hash/crc32"
	"io"

	"github.com/cockroachdb/pebble/v2/vfs"

	"github.com/ingestd/ingestd/internal/durable"
)

// The witness is a file beside the WAL's directory that records how far the WAL has been synced.
// Without it, a WAL that has lost its end would look like one that a crash had stopped there.
//
//	active segment's first LSN(8) last LSN(8) CRC(4)
//
// It is overwritten after each batch's fsync, but synced only when a segment starts. So it may
// lag behind the WAL but is never ahead of it, and one that is missing or damaged is ignored.
const (
	witnessSuffix = ".end"
	witnessLen    = 20
)

// extent is the content of the witness.
type extent struct{ activeFirstLSN, lastLSN uint64 }

// openWitness opens or creates the witness, and returns how far the WAL is known to have been synced.
func (l *Log) openWitness() (synced extent, err error) {
	path := l.opts.Dir + witnessSuffix
	if l.witness, err = l.opts.FS.OpenReadWrite(path, vfs.WriteCategoryUnspecified); err != nil {
		return synced, err
	}
	var b [witnessLen]byte
	if _, err := l.witness.ReadAt(b[:], 0); err != nil && !errors.Is(err, io.EOF) {
		return synced, err
	}
	if le.Uint32(b[16:]) == crc32.Checksum(b[:16], castagnoli) {
		synced = extent{activeFirstLSN: le.Uint64(b[:]), lastLSN: le.Uint64(b[8:])}
	}
	return synced, durable.SyncDir(l.opts.FS, l.opts.FS.PathDir(path))
}

func (l *Log) writeWitness(lastLSN uint64) error {
	b := make([]byte, 0, witnessLen)
	b = le.AppendUint64(b, l.activeFirstLSN)
	b = le.AppendUint64(b, lastLSN)
	b = le.AppendUint32(b, crc32.Checksum(b, castagnoli))
	_, err := l.witness.WriteAt(b, 0)
	return err
}

// checkExtent returns an error if the WAL ends before the point that it is known to have reached.
func (l *Log) checkExtent(synced extent) error {
	if l.activeFirstLSN >= synced.activeFirstLSN && l.lastLSN >= synced.lastLSN {
		return nil
	}
	return fmt.Errorf("the end of the WAL is damaged or missing: it had reached batch %d and the file %s, but now ends at batch %d; restore the data directory from a copy",
		synced.lastLSN, l.opts.FS.PathJoin(l.opts.Dir, segmentName(synced.activeFirstLSN)), l.lastLSN)
}
