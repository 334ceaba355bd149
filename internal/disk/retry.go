package disk

import (
	"os"

	"github.com/cockroachdb/pebble/v2/vfs"
)

// These are the operations that take space, and can be tried again. A sync cannot: after one has failed, the kernel may have dropped the pages.

// retry calls attempt until it has room, or the reserve is used up.
func (d *Disk) retry(attempt func() error) error {
	for {
		if err := attempt(); !IsFull(err) || !d.release() {
			return err
		}
	}
}

func (d *Disk) openFile(open func() (vfs.File, error)) (vfs.File, error) {
	f := file{disk: d}
	err := d.retry(func() (err error) {
		f.File, err = open()
		return err
	})
	if err != nil {
		return nil, err
	}
	return f, nil
}

// Create implements vfs.FS.
func (d *Disk) Create(name string, category vfs.DiskWriteCategory) (vfs.File, error) {
	return d.openFile(func() (vfs.File, error) { return d.FS.Create(name, category) })
}

// OpenReadWrite implements vfs.FS.
func (d *Disk) OpenReadWrite(name string, category vfs.DiskWriteCategory, opts ...vfs.OpenOption) (vfs.File, error) {
	return d.openFile(func() (vfs.File, error) { return d.FS.OpenReadWrite(name, category, opts...) })
}

// MkdirAll implements vfs.FS.
func (d *Disk) MkdirAll(dir string, perm os.FileMode) error {
	return d.retry(func() error { return d.FS.MkdirAll(dir, perm) })
}

// Link implements vfs.FS.
func (d *Disk) Link(old, name string) error {
	return d.retry(func() error { return d.FS.Link(old, name) })
}

// Rename implements vfs.FS.
func (d *Disk) Rename(old, name string) error {
	return d.retry(func() error { return d.FS.Rename(old, name) })
}

// Unwrap implements vfs.FS.
func (d *Disk) Unwrap() vfs.FS { return d.FS }

type file struct {
	vfs.File
	disk *Disk
}

func (f file) Write(b []byte) (written int, err error) {
	err = f.disk.retry(func() error {
		n, err := f.File.Write(b[written:])
		written += n
		return err
	})
	return written, err
}

func (f file) WriteAt(b []byte, offset int64) (written int, err error) {
	err = f.disk.retry(func() (err error) {
		written, err = f.File.WriteAt(b, offset)
		return err
	})
	return written, err
}
