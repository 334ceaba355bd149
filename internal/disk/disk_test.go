package disk

import (
	"runtime"
	"syscall"
	"testing"

	"github.com/cockroachdb/pebble/v2/vfs"
)

// smallFS counts the space that is written or preallocated, and has none past its capacity.
type smallFS struct {
	vfs.FS
	capacity int64
	taken    map[string]int64
}

func (fs *smallFS) free() int64 {
	free := fs.capacity
	for _, bytes := range fs.taken {
		free -= bytes
	}
	return free
}

func (fs *smallFS) take(name string, bytes int64) error {
	if bytes > fs.free() {
		return syscall.ENOSPC
	}
	fs.taken[name] += bytes
	return nil
}

func (fs *smallFS) GetDiskUsage(string) (vfs.DiskUsage, error) {
	return vfs.DiskUsage{TotalBytes: uint64(fs.capacity), AvailBytes: uint64(fs.free())}, nil
}

func (fs *smallFS) Remove(name string) error {
	delete(fs.taken, name)
	return fs.FS.Remove(name)
}

func (fs *smallFS) OpenReadWrite(name string, category vfs.DiskWriteCategory, opts ...vfs.OpenOption) (vfs.File, error) {
	file, err := fs.FS.OpenReadWrite(name, category, opts...)
	return smallFile{file, fs, name}, err
}

type smallFile struct {
	vfs.File
	fs   *smallFS
	name string
}

func (f smallFile) Preallocate(_, length int64) error {
	return f.fs.take(f.name, length-f.fs.taken[f.name])
}

func (f smallFile) Write(b []byte) (int, error) {
	if err := f.fs.take(f.name, int64(len(b))); err != nil {
		return 0, err
	}
	return f.File.Write(b)
}

// fullDisk returns a disk with a reserve of minReserve, which another program has then filled.
func fullDisk(t *testing.T) (*Disk, *smallFS) {
	if runtime.GOOS != "linux" {
		t.Skip("there is a reserve only on Linux")
	}
	fs := &smallFS{FS: vfs.NewMem(), capacity: 1 << 30, taken: map[string]int64{}}
	d := Open(fs, "")
	d.Replenish(d.Usage(), 0, 0)
	fs.taken["other"] = fs.free()
	return d, fs
}

func TestAWriteOnAFullDiskTakesTheReserveAndNoMore(t *testing.T) {
	d, fs := fullDisk(t)
	file, err := d.OpenReadWrite("wal", vfs.WriteCategoryUnspecified)
	for written := 0; err == nil; written++ {
		if _, err = file.Write(make([]byte, 1<<20)); err != nil && written != minReserve>>20 {
			t.Errorf("only %d MiB were written", written)
		}
	}
	if !IsFull(err) || d.Usage().Available != 0 {
		t.Fatalf("writing ended with %v and %+v", err, d.Usage())
	}
	delete(fs.taken, "other")
	d.Replenish(d.Usage(), 0, 0)
	if usage := d.Usage(); usage.Available-usage.Free != minReserve {
		t.Errorf("the reserve has not come back: %+v", usage)
	}
}

func TestAFullDiskHasRoomForAllButGrowthAfterARestart(t *testing.T) {
	_, fs := fullDisk(t)
	d := Open(fs, "")
	for use, want := range map[Use]bool{Growth: false, CompactionBesideWork: false, Temporary: true, Compaction: true, Deletion: true} {
		if d.HasRoom(use, 1<<20) != want || d.HasRoom(use, minReserve) {
			t.Errorf("use %d has the wrong room in %+v", use, d.Usage())
		}
	}
}
