package sink

import (
	"strings"

	"github.com/cockroachdb/pebble/v2/vfs"

	"github.com/ingestd/ingestd/internal/durable"
)

// pebbleFS is the file system as Pebble is given it, with two of its habits made safe.
//
// Pebble moves a marker by creating one file and removing another, with no sync before
// either. A power cut could keep the new marker without the manifest that it names, or neither marker.
//
// Where it cannot write its own records, Pebble panics, or stops with the lock that every
// read needs, or leaves a compaction running on a closed store. So it never learns of such a
// failure: the store fails, and the goroutine stays here.
type pebbleFS struct {
	vfs.FS
	store *Store
}

func (fs pebbleFS) Unwrap() vfs.FS { return fs.FS }

// isMetadata reports whether a file is the store's own, and not a table or a part of a frozen copy.
func (fs pebbleFS) isMetadata(name string) bool {
	return fs.PathDir(name) == fs.PathJoin(fs.store.opts.Dir) && !strings.HasSuffix(name, ".sst")
}

func (fs pebbleFS) syncBeforeMarker(name string) error {
	if !strings.HasPrefix(fs.PathBase(name), "marker.") {
		return nil
	}
	return durable.SyncDir(fs, fs.PathDir(name))
}

func (fs pebbleFS) Create(name string, category vfs.DiskWriteCategory) (vfs.File, error) {
	if err := fs.syncBeforeMarker(name); err != nil {
		return nil, err
	}
	f, err := fs.FS.Create(name, category)
	if !fs.isMetadata(name) {
		return f, err
	}
	return metadataFile{f, fs.store}, fs.store.parkOnError(err)
}

// deferRemoval reports whether a file's removal has to wait for Trust.
func (s *Store) deferRemoval(name string) bool {
	s.trialMu.Lock()
	defer s.trialMu.Unlock()
	fs := s.opts.FS
	if s.trusted || fs.PathDir(name) != fs.PathJoin(s.opts.Dir) || !strings.HasSuffix(name, ".sst") && !strings.HasPrefix(fs.PathBase(name), "MANIFEST-") {
		return false
	}
	s.deferred = append(s.deferred, name)
	return true
}

// Trust ends the trial of a store that has proved whole.
func (s *Store) Trust() {
	s.trialMu.Lock()
	defer s.trialMu.Unlock()
	for _, name := range s.deferred {
		if err := s.opts.FS.Remove(name); err != nil { // the next opening tries again
			pebbleLog{s}.Errorf("%v", err)
		}
	}
	s.trusted, s.deferred = true, nil
}

func (fs pebbleFS) Remove(name string) error {
	if fs.store.deferRemoval(name) {
		return nil
	}
	if err := fs.syncBeforeMarker(name); err != nil {
		return err
	}
	return fs.FS.Remove(name)
}

func (fs pebbleFS) Rename(old, name string) error {
	err := fs.FS.Rename(old, name)
	if !fs.isMetadata(name) {
		return err
	}
	return fs.store.parkOnError(err)
}

func (fs pebbleFS) OpenDir(name string) (vfs.File, error) {
	f, err := fs.FS.OpenDir(name)
	if err != nil {
		return nil, err
	}
	return metadataFile{f, fs.store}, nil
}

type metadataFile struct {
	vfs.File
	store *Store
}

func (f metadataFile) Write(b []byte) (int, error) {
	n, err := f.File.Write(b)
	return n, f.store.parkOnError(err)
}

func (f metadataFile) Sync() error     { return f.store.parkOnError(f.File.Sync()) }
func (f metadataFile) SyncData() error { return f.store.parkOnError(f.File.SyncData()) }

// parkOnError returns only if err is nil. Otherwise it fails the store.
func (s *Store) parkOnError(err error) error {
	if err != nil {
		s.fail(err)
		select {}
	}
	return nil
}
