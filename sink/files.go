package sink

import (
	"strings"

	"github.com/cockroachdb/pebble/v2/vfs"

	"github.com/ingestd/ingestd/internal/durable"
)

// pebbleFS wraps the file system that Pebble uses, to make three things safe.
//
//  1. Pebble moves a marker file by creating one file and removing another, with no
//     directory sync before either. A power cut could keep the new marker without the
//     manifest that it names, or neither marker. pebbleFS adds the syncs.
//  2. When Pebble cannot write its metadata, it panics, or stops while holding the
//     mutex that every read needs, or leaves a compaction running on a closed store.
//     So it never sees such an error; see parkOnError.
//  3. Until ResumeRemovals, no table or manifest is removed; see Options.DeferRemovals.
type pebbleFS struct {
	vfs.FS
	store *Store
}

func (fs pebbleFS) Unwrap() vfs.FS { return fs.FS }

// isMetadata reports whether a file is one of Pebble's metadata files, such as a
// manifest or a marker, and not a table or a part of a checkpoint.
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
	switch {
	case category == compactionCategory && err != nil:
		return nil, asNoRoom(err)
	case category == compactionCategory:
		return newBufferedFile(compactionFile{f, fs.store}), nil
	case err == nil && strings.HasSuffix(name, ".sst"):
		return newBufferedFile(f), nil
	}
	if !fs.isMetadata(name) {
		return f, err
	}
	return metadataFile{f, fs.store}, fs.store.parkOnError(err)
}

// deferRemoval reports whether a file's removal has to wait for ResumeRemovals, and if so queues it.
func (s *Store) deferRemoval(name string) bool {
	s.trialMu.Lock()
	defer s.trialMu.Unlock()
	fs := s.opts.FS
	inStore := fs.PathDir(name) == fs.PathJoin(s.opts.Dir)
	holdsData := strings.HasSuffix(name, ".sst") || strings.HasPrefix(fs.PathBase(name), "MANIFEST-")
	if s.trusted || !inStore || !holdsData {
		return false
	}
	s.deferred = append(s.deferred, name)
	return true
}

// ResumeRemovals ends Options.DeferRemovals and carries out the deferred removals. Call it once
// recovery has shown that the store has lost nothing.
func (s *Store) ResumeRemovals() {
	s.trialMu.Lock()
	defer s.trialMu.Unlock()
	for _, name := range s.deferred {
		if err := s.opts.FS.Remove(name); err != nil { // the next opening tries again
			pebbleLog{s}.Errorf("%v", err)
		}
	}
	s.trusted = true
	s.deferred = nil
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

// metadataFile is a metadata file or a directory, whose write errors Pebble must not see.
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
