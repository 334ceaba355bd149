package sim

import (
	"errors"
	"io"
	"io/fs"
	"maps"
	"path"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/cockroachdb/pebble/v2/vfs"
)

// op is a kind of operation that changes the disk.
type op string

const (
	opCreate op = "create"
	opWrite  op = "write"
	opSync   op = "fsync"
	opRename op = "rename"
	opLink   op = "link"
	opRemove op = "remove"
)

// disk is a vfs.FS that promises no more than POSIX does. Pebble's MemFS will not do: it has no
// kill, never lets an unsynced removal last, and does not know what a failed fsync leaves.
type disk struct {
	mu   sync.Mutex
	root *node
	// beforeChange is called under the lock ahead of each change, and may fail it.
	// beforeSync is called before each fsync, without the lock.
	beforeChange func(kind op, path string) error
	beforeSync   func(path string)
	// stopped holds the goroutines that a failed store leaves behind, as the end of the process would.
	stopped bool
}

func newDisk(root *node) *disk {
	return &disk{root: root, beforeChange: func(op, string) error { return nil }, beforeSync: func(string) {}}
}

func (d *disk) lock() {
	d.mu.Lock()
	if d.stopped {
		d.mu.Unlock()
		select {}
	}
}

// stop ends all use of the disk, and returns what is on it.
func (d *disk) stop() *node {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.stopped = true
	return d.root
}

func (n *node) find(name string) *node {
	for part := range strings.SplitSeq(name, "/") {
		if n != nil && part != "" && part != "." {
			n = n.entries[part]
		}
	}
	return n
}

func missing(name string) error { return &fs.PathError{Op: "open", Path: name, Err: fs.ErrNotExist} }

func (d *disk) look(name string) (*node, error) {
	if n := d.root.find(name); n != nil {
		return n, nil
	}
	return nil, missing(name)
}

// alter makes a change in the folder of name.
func (d *disk) alter(kind op, name string, c change) error {
	folder, err := d.look(path.Dir(name))
	if err == nil {
		err = d.beforeChange(kind, name)
	}
	if err == nil {
		folder.change(c)
	}
	return err
}

func (d *disk) add(kind op, name string, n *node) error {
	return d.alter(kind, name, change{name: path.Base(name), node: n})
}

func (d *disk) create(name string) (vfs.File, error) {
	n := new(node)
	if err := d.add(opCreate, name, n); err != nil {
		return nil, err
	}
	return &file{disk: d, node: n, path: name}, nil
}

func (d *disk) Create(name string, _ vfs.DiskWriteCategory) (vfs.File, error) {
	d.lock()
	defer d.mu.Unlock()
	return d.create(name)
}

func (d *disk) Open(name string, _ ...vfs.OpenOption) (vfs.File, error) {
	d.lock()
	defer d.mu.Unlock()
	n, err := d.look(name)
	if err != nil {
		return nil, err
	}
	return &file{disk: d, node: n, path: name}, nil
}

func (d *disk) OpenDir(name string) (vfs.File, error) { return d.Open(name) }

func (d *disk) OpenReadWrite(name string, category vfs.DiskWriteCategory, _ ...vfs.OpenOption) (vfs.File, error) {
	if f, err := d.Open(name); err == nil {
		return f, nil
	}
	return d.Create(name, category)
}

func (d *disk) Link(old, name string) error {
	d.lock()
	defer d.mu.Unlock()
	n, err := d.look(old)
	switch {
	case err != nil:
		return err
	case d.root.find(name) != nil:
		return fs.ErrExist
	}
	return d.add(opLink, name, n)
}

func (d *disk) Rename(old, name string) error {
	d.lock()
	defer d.mu.Unlock()
	n, err := d.look(old)
	switch {
	case err != nil:
		return err
	case path.Dir(old) != path.Dir(name):
		return errors.ErrUnsupported
	}
	return d.alter(opRename, name, change{path.Base(old), path.Base(name), n})
}

func (d *disk) Remove(name string) error {
	d.lock()
	defer d.mu.Unlock()
	n, err := d.look(name)
	switch {
	case err != nil:
		return err
	case len(n.entries) > 0:
		return fs.ErrExist
	}
	return d.alter(opRemove, name, change{gone: path.Base(name)})
}

func (d *disk) RemoveAll(name string) error {
	names, _ := d.List(name)
	for _, child := range names {
		if err := d.RemoveAll(path.Join(name, child)); err != nil {
			return err
		}
	}
	if err := d.Remove(name); !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	return nil
}

func (d *disk) MkdirAll(dir string, perm fs.FileMode) error {
	if _, err := d.Stat(dir); err == nil {
		return nil
	}
	if err := d.MkdirAll(path.Dir(dir), perm); err != nil {
		return err
	}
	d.lock()
	defer d.mu.Unlock()
	return d.add(opCreate, dir, newFolder())
}

func (d *disk) List(dir string) ([]string, error) {
	d.lock()
	defer d.mu.Unlock()
	n, err := d.look(dir)
	if err != nil {
		return nil, err
	}
	return slices.Sorted(maps.Keys(n.entries)), nil
}

func (d *disk) Stat(name string) (vfs.FileInfo, error) {
	f, err := d.Open(name)
	if err != nil {
		return nil, err
	}
	return f.Stat()
}

func (d *disk) Lock(name string) (io.Closer, error) {
	return d.OpenReadWrite(name, vfs.WriteCategoryUnspecified)
}

func (*disk) ReuseForWrite(_, _ string, _ vfs.DiskWriteCategory) (vfs.File, error) {
	return nil, errors.ErrUnsupported
}

// GetDiskUsage always finds room, so that a full disk comes without warning.
func (*disk) GetDiskUsage(string) (vfs.DiskUsage, error) {
	return vfs.DiskUsage{AvailBytes: 1 << 40, TotalBytes: 1 << 40}, nil
}

func (*disk) PathBase(name string) string    { return path.Base(name) }
func (*disk) PathDir(name string) string     { return path.Dir(name) }
func (*disk) PathJoin(elem ...string) string { return path.Join(elem...) }
func (*disk) Unwrap() vfs.FS                 { return nil }

type file struct {
	disk   *disk
	node   *node
	path   string
	offset int64
}

func (f *file) ReadAt(b []byte, offset int64) (n int, err error) {
	f.disk.lock()
	defer f.disk.mu.Unlock()
	n = copy(b, f.node.cached[min(int(offset), len(f.node.cached)):])
	if n < len(b) {
		err = io.EOF
	}
	return n, err
}

func (f *file) Read(b []byte) (int, error) {
	n, err := f.ReadAt(b, f.offset)
	f.offset += int64(n)
	if n > 0 {
		err = nil
	}
	return n, err
}

// WriteAt is short when it fails.
func (f *file) WriteAt(b []byte, offset int64) (int, error) {
	f.disk.lock()
	defer f.disk.mu.Unlock()
	err := f.disk.beforeChange(opWrite, f.path)
	if err != nil {
		b = b[:len(b)/2]
	}
	n := f.node
	at := int(offset)
	if at == len(n.cached) {
		n.cached = append(n.cached, b...)
	} else {
		n.cached = resized(n.cached, max(len(n.cached), at+len(b)))
		n.clean = min(n.clean, at)
		n.diverged = true
		copy(n.cached[at:], b)
	}
	return len(b), err
}

func (f *file) Write(b []byte) (int, error) {
	n, err := f.WriteAt(b, f.offset)
	f.offset += int64(n)
	return n, err
}

func (f *file) Sync() error {
	f.disk.beforeSync(f.path)
	f.disk.lock()
	defer f.disk.mu.Unlock()
	if err := f.disk.beforeChange(opSync, f.path); err != nil {
		f.node.failSync()
		return err
	}
	f.node.sync()
	return nil
}

func (f *file) Stat() (vfs.FileInfo, error) {
	f.disk.lock()
	defer f.disk.mu.Unlock()
	return info{path.Base(f.path), int64(len(f.node.cached)), f.node.entries != nil}, nil
}

func (f *file) SyncData() error            { return f.Sync() }
func (*file) SyncTo(int64) (bool, error)   { return false, nil }
func (*file) Preallocate(_, _ int64) error { return nil }
func (*file) Prefetch(_, _ int64) error    { return nil }
func (*file) Fd() uintptr                  { return vfs.InvalidFd }
func (*file) Close() error                 { return nil }

type info struct {
	name   string
	size   int64
	folder bool
}

func (i info) Name() string         { return i.name }
func (i info) Size() int64          { return i.size }
func (i info) IsDir() bool          { return i.folder }
func (info) Mode() fs.FileMode      { return 0o700 }
func (info) ModTime() time.Time     { return time.Time{} }
func (info) Sys() any               { return nil }
func (info) DeviceID() vfs.DeviceID { return vfs.DeviceID{} }
