// Package durable makes changes to directories survive a power cut.
package durable

import (
	"errors"
	iofs "io/fs"
	"syscall"

	"github.com/cockroachdb/pebble/v2/vfs"
)

// TempSuffix ends the name of a file that Create has not finished.
const TempSuffix = ".tmp"

// SyncDir makes the directory's entries durable.
func SyncDir(fs vfs.FS, dir string) error {
	d, err := fs.OpenDir(dir)
	if err != nil {
		return err
	}
	return errors.Join(d.Sync(), d.Close())
}

// MkdirAll creates a directory that only its owner can enter, and makes its entry durable.
//
// Directories are created and synced one at a time, from the top. A killed process can
// therefore have left only the deepest existing one unsynced, so that one is synced again.
func MkdirAll(fs vfs.FS, dir string) error {
	parent := fs.PathDir(dir)
	if _, err := fs.Stat(dir); err != nil && parent != dir {
		if err := MkdirAll(fs, parent); err != nil {
			return err
		}
	}
	if err := fs.MkdirAll(dir, 0o700); err != nil {
		return err
	}
	err := SyncDir(fs, parent)
	if errors.Is(err, iofs.ErrPermission) || errors.Is(err, syscall.EROFS) || errors.Is(err, syscall.EINVAL) {
		return nil // somebody else prepared a parent that is unreadable or read-only
	}
	return err
}

// Create atomically and durably creates a file at path that starts with content,
// and returns it open for further writes.
func Create(fs vfs.FS, path string, content []byte) (vfs.File, error) {
	f, err := fs.Create(path+TempSuffix, vfs.WriteCategoryUnspecified)
	if err != nil {
		return nil, err
	}
	if err := writeAndRename(fs, f, path, content); err != nil {
		return nil, errors.Join(err, f.Close())
	}
	return f, nil
}

func writeAndRename(fs vfs.FS, temp vfs.File, path string, content []byte) error {
	if _, err := temp.Write(content); err != nil {
		return err
	}
	if err := temp.Sync(); err != nil {
		return err
	}
	if err := fs.Rename(path+TempSuffix, path); err != nil {
		return err
	}
	return SyncDir(fs, fs.PathDir(path))
}
