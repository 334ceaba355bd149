package commit

import (
	"github.com/ingestd/ingestd/internal/disk"
	"github.com/ingestd/ingestd/internal/spill"
	"github.com/ingestd/ingestd/internal/sqlerr"
)

// Disk returns the shard's disk.
func (e *Engine) Disk() *disk.Disk { return e.disk }

// Temporary returns where work spills to.
func (e *Engine) Temporary() *spill.Space { return e.temporary }

// SetMinDiskFree sets the setting min_disk_free.
func (e *Engine) SetMinDiskFree(bytes int64) { e.minDiskFree.Store(bytes) }

// MinDiskFree returns that setting.
func (e *Engine) MinDiskFree() int64 { return e.minDiskFree.Load() }

// DiskNeeded returns the free space below which the shard must not grow. The reserve, which a Usage has apart, is allowed for.
func (e *Engine) DiskNeeded(usage disk.Usage) int64 {
	reserve := usage.Available - usage.Free
	return max(e.minDiskFree.Load(), e.store.CompactionBytes()+e.disk.Floor(disk.Growth)-reserve)
}

// Reclaimable changes whenever a compaction may free more than the last did: after a delete, a drop, or one that gave way to other work.
func (e *Engine) Reclaimable() int64 { return e.reclaimable.Load() }

// BeginWrite says that a client's write runs, until end is called.
func (e *Engine) BeginWrite() (end func()) {
	e.clientWrites.Add(1)
	return func() { e.clientWrites.Add(-1) }
}

// hasRoomToCompact gives way to work that may need the reserve. While that reads, a compaction cannot even remove its input.
func (e *Engine) hasRoomToCompact(bytes int64) bool {
	if e.disk.HasRoom(disk.CompactionBesideWork, bytes) {
		return true
	}
	if e.clientWrites.Load() > 0 || e.temporary.Bytes() > 0 {
		e.reclaimable.Add(1)
		return false
	}
	return e.disk.HasRoom(disk.Compaction, bytes)
}

var (
	errDiskLow = sqlerr.New(sqlerr.DiskFull, "the disk of data_dir is too low on space for this write; delete rows, or free some space")
	errNoRoom  = sqlerr.New(sqlerr.DiskFull, "the disk of data_dir has no room to commit so many changes; change fewer rows at a time, or free some space")
)

// AdmitGrowth fails if the disk cannot spare so many bytes for new rows.
func (e *Engine) AdmitGrowth(bytes int64) error {
	if usage := e.disk.Usage(); usage.Free-bytes < e.DiskNeeded(usage) {
		return errDiskLow
	}
	return nil
}

// Admit fails if the disk has no room for the transaction so far. Only work that does not grow the store may use the reserve.
func (tx *Tx) Admit(grows bool) error {
	bytes := int64(tx.records.EncodedBytes() + tx.writes.WrittenBytes())
	if grows {
		return tx.engine.AdmitGrowth(bytes)
	}
	if !tx.engine.disk.HasRoom(disk.Deletion, bytes) {
		return errNoRoom
	}
	return nil
}
