// Package spill keeps work that outgrows memory in temporary files.
//
// Each structure here is in memory for as long as its statement's Memory allows, and then moves to a file of the
// shard's Space. Its zero value is empty, it is not safe for concurrent use, and Close makes it empty again.
package spill

import (
	"errors"
	"fmt"
	"hash/crc32"
	"slices"
	"strconv"
	"sync/atomic"

	"github.com/cockroachdb/pebble/v2/vfs"

	"github.com/ingestd/ingestd/internal/disk"
	"github.com/ingestd/ingestd/internal/sqlerr"
)

// Space is a folder of temporary files. A file loses its name as soon as it is made, so no crash leaves its
// content behind, and none is ever synced. A Space is safe for concurrent use.
type Space struct {
	fs  vfs.FS
	dir string
	// hasRoom reports whether the disk can spare so many more bytes.
	hasRoom func(bytes int64) bool

	made, bytes atomic.Int64
}

// Open empties or creates the folder of a space.
func Open(fs vfs.FS, dir string, hasRoom func(bytes int64) bool) (*Space, error) {
	if err := fs.MkdirAll(dir, 0o700); err != nil {
		return nil, err
	}
	names, err := fs.List(dir)
	for _, name := range names {
		err = errors.Join(err, fs.Remove(fs.PathJoin(dir, name)))
	}
	return &Space{fs: fs, dir: dir, hasRoom: hasRoom}, err
}

// Bytes returns the size of the open files.
func (s *Space) Bytes() int64 { return s.bytes.Load() }

// Files returns how many have been made.
func (s *Space) Files() int64 { return s.made.Load() }

// ErrDiskFull is the error of work whose temporary files have no room.
var ErrDiskFull = sqlerr.New(sqlerr.DiskFull, "the disk of data_dir has no room for the temporary files of this work; free some space, or work on fewer rows at a time")

func describe(err error) error {
	if disk.IsFull(err) {
		return ErrDiskFull
	}
	return fmt.Errorf("a temporary file: %w", err)
}

// File is blocks of bytes. One goroutine appends them, and afterwards any may read them.
type File struct {
	space *Space
	file  vfs.File
	size  int64
	// admitted is the size up to which the disk has been found to have room.
	admitted int64
}

// Block is where some bytes are in a file.
type Block struct {
	offset   int64
	length   uint32
	checksum uint32
}

// Len returns the block's size.
func (b Block) Len() int { return int(b.length) }

// admitBytes is how much is written between two looks at the disk.
const admitBytes = 256 << 10

var castagnoli = crc32.MakeTable(crc32.Castagnoli)

// Create returns a new file.
func (s *Space) Create() (*File, error) {
	path := s.fs.PathJoin(s.dir, strconv.FormatInt(s.made.Add(1), 10))
	file, err := s.fs.Create(path, vfs.WriteCategoryUnspecified)
	if err != nil {
		return nil, describe(err)
	}
	if err := s.fs.Remove(path); err != nil {
		return nil, describe(errors.Join(err, file.Close()))
	}
	return &File{space: s, file: file}, nil
}

// Append adds a block. After an error the earlier ones can still be read, and more can be added.
func (f *File) Append(b []byte) (Block, error) {
	block := Block{offset: f.size, length: uint32(len(b)), checksum: crc32.Checksum(b, castagnoli)}
	size := f.size + int64(len(b))
	if size > f.admitted {
		if !f.space.hasRoom(int64(len(b)) + admitBytes) {
			return Block{}, ErrDiskFull
		}
		f.admitted = size + admitBytes
	}
	if _, err := f.file.WriteAt(b, f.size); err != nil {
		return Block{}, describe(err)
	}
	f.size = size
	f.space.bytes.Add(int64(len(b)))
	return block, nil
}

// Read returns a block, in the memory of buffer if that is large enough.
func (f *File) Read(block Block, buffer []byte) ([]byte, error) {
	b := slices.Grow(buffer[:0], block.Len())[:block.Len()]
	if len(b) == 0 {
		return b, nil
	}
	if _, err := f.file.ReadAt(b, block.offset); err != nil {
		return nil, describe(err)
	}
	if crc32.Checksum(b, castagnoli) != block.checksum {
		return nil, fmt.Errorf("a temporary file in %s does not read as it was written: check the disk", f.space.dir)
	}
	return b, nil
}

// Close frees the space of a file, which may be nil.
func (f *File) Close() {
	if f != nil {
		f.space.bytes.Add(-f.size)
		_ = f.file.Close() // its content is no longer wanted
	}
}
