package sink

import (
	"bufio"
	"errors"

	"github.com/cockroachdb/pebble/v2/vfs"
)

// bufferedFile is a table file that is being written. Pebble would make a system call for each small block.
type bufferedFile struct {
	vfs.File
	buffer *bufio.Writer
}

const writeBytes = 256 << 10

func newBufferedFile(f vfs.File) bufferedFile {
	return bufferedFile{f, bufio.NewWriterSize(f, writeBytes)}
}

func (f bufferedFile) Write(b []byte) (int, error) { return f.buffer.Write(b) }

func (f bufferedFile) Sync() error { return f.flushThen(f.File.Sync) }

func (f bufferedFile) SyncData() error { return f.flushThen(f.File.SyncData) }

func (f bufferedFile) SyncTo(length int64) (fullSync bool, err error) {
	if err := f.buffer.Flush(); err != nil {
		return false, err
	}
	return f.File.SyncTo(length)
}

func (f bufferedFile) flushThen(sync func() error) error {
	if err := f.buffer.Flush(); err != nil {
		return err
	}
	return sync()
}

func (f bufferedFile) Close() error { return errors.Join(f.buffer.Flush(), f.File.Close()) }
