// Package disk keeps a shard from filling its disk, and working on one that is full.
//
// Freeing space takes space: a delete is written to the WAL, and a compaction writes its output before it
// removes its input. So there is an emergency reserve, which only that work may use. It is held in files,
// or another program could take it, and a write that finds the disk full gives up one of those and tries again.
package disk

import (
	"errors"
	"math"
	"runtime"
	"strconv"
	"sync"
	"sync/atomic"
	"syscall"

	"github.com/cockroachdb/pebble/v2/vfs"
)

const (
	// pieceBytes is the size of each of the reserve's files.
	pieceBytes = 2 << 20
	// The reserve is within these, and no more than a share of the disk.
	minReserve, maxReserve = 16 << 20, 256 << 20
	reserveShare           = 16
)

// Disk is the file system of a shard. It is safe for concurrent use.
type Disk struct {
	vfs.FS
	dir string
	// wanted is the size that the reserve should have.
	wanted atomic.Int64

	// mu is held to change the reserve. pieces counts its files, whose names are the numbers below that.
	mu     sync.Mutex
	pieces atomic.Int64
}

// Open returns the disk of a shard's folder, which must exist. It writes nothing that needs space.
func Open(fs vfs.FS, dir string) *Disk {
	d := &Disk{FS: fs, dir: dir}
	for {
		if _, err := fs.Stat(d.piecePath(d.pieces.Load())); err != nil || d.allocate(d.pieces.Load()) != nil {
			break // a copy of the folder has the files without their space
		}
		d.pieces.Add(1)
	}
	d.wanted.Store(max(d.held(), min(minReserve, d.Usage().Total/reserveShare)))
	return d
}

func (d *Disk) piecePath(n int64) string {
	return d.PathJoin(d.dir, "reserve", strconv.FormatInt(n, 10))
}

func (d *Disk) held() int64 { return d.pieces.Load() * pieceBytes }

// allocate gives a piece its space. Its length stays zero, so nothing is written.
func (d *Disk) allocate(n int64) error {
	file, err := d.FS.OpenReadWrite(d.piecePath(n), vfs.WriteCategoryUnspecified)
	if err != nil {
		return err
	}
	if err := errors.Join(file.Preallocate(0, pieceBytes), file.Close()); err != nil {
		return errors.Join(err, d.Remove(d.piecePath(n)))
	}
	return nil
}

// Usage is the state of a disk, in bytes.
type Usage struct {
	// Free leaves out the reserve, which Available includes.
	Total, Free, Available int64
}

// unlimited stands for a size that the file system does not tell.
const unlimited = math.MaxInt64 / 4

// Usage returns that of this moment.
func (d *Disk) Usage() Usage {
	held := d.held()
	usage, err := d.GetDiskUsage(d.dir)
	if err != nil {
		return Usage{Total: unlimited, Free: unlimited, Available: unlimited}
	}
	return Usage{Total: int64(usage.TotalBytes), Free: int64(usage.AvailBytes), Available: int64(usage.AvailBytes) + held}
}

// Use is what space is wanted for. Its value is how many eighths of the reserve's size that must leave available.
type Use int64

// The uses, from the first to be refused to the last.
const (
	Growth Use = 12
	// CompactionBesideWork leaves the reserve to a statement, which may be the delete that frees the disk.
	CompactionBesideWork Use = 8
	Temporary            Use = 4
	Compaction           Use = 2
	Deletion             Use = 1
)

// Floor returns the bytes that a use must leave available.
func (d *Disk) Floor(use Use) int64 { return d.wanted.Load() * int64(use) / 8 }

// HasRoom reports whether a use may take so many bytes.
func (d *Disk) HasRoom(use Use, bytes int64) bool { return d.Usage().Available-bytes >= d.Floor(use) }

// Replenish fits the reserve to a shard's size, as far as there is room. It has to hold what a recovery
// makes of the WAL, and the deletes of a good part of the rows.
func (d *Disk) Replenish(usage Usage, walBytes, storeBytes int64) {
	wanted := min(minReserve+walBytes+storeBytes/8, maxReserve, usage.Total/reserveShare)
	d.wanted.Store(wanted)
	if usage.Total == unlimited || runtime.GOOS != "linux" { // elsewhere Preallocate does nothing
		return
	}
	for d.held() > 2*wanted {
		if !d.release() {
			break
		}
	}
	d.mu.Lock()
	defer d.mu.Unlock()
	for free := usage.Free; d.held()+pieceBytes <= wanted && free-pieceBytes >= wanted/4; free -= pieceBytes {
		if d.FS.MkdirAll(d.PathDir(d.piecePath(0)), 0o700) != nil || d.allocate(d.pieces.Load()) != nil {
			return // the shard works without, and the next call tries again
		}
		d.pieces.Add(1)
	}
}

// release gives a piece of the reserve back to the file system, and reports whether it could.
func (d *Disk) release() bool {
	d.mu.Lock()
	defer d.mu.Unlock()
	last := d.pieces.Load() - 1
	if last < 0 {
		return false
	}
	d.pieces.Store(last)
	return d.Remove(d.piecePath(last)) == nil
}

// IsFull reports whether an error says that the disk, or the user's quota of it, is full.
func IsFull(err error) bool { return errors.Is(err, syscall.ENOSPC) || errors.Is(err, syscall.EDQUOT) }
