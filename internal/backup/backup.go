// Package backup copies a frozen store to a directory, and restores a shard from the copy.
//
// A backup is the store's files and a manifest of their sizes and checksums. The
// manifest is written last, and a restored shard is renamed into place last, so an
// interrupted backup or restore cannot be taken for a complete one.
package backup

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	iofs "io/fs"
	"path/filepath"
	"slices"
	"time"

	"github.com/cockroachdb/pebble/v2/vfs"

	"github.com/ingestd/ingestd/internal/dataformat"
	"github.com/ingestd/ingestd/internal/durable"
)

const (
	manifestName = "BACKUP"
	// unfinishedName is a file that exists while a backup is being written. It tells the
	// next backup that it may overwrite the directory.
	unfinishedName = "UNFINISHED"
	storeName      = "store"
	maxManifest    = 256 << 20
)

// Manifest describes a whole backup.
type Manifest struct {
	// Format is the data format of the store that was copied.
	Format string    `json:"format"`
	Taken  time.Time `json:"taken"`
	Files  []File    `json:"files"`
}

// File is one file of the store.
type File struct {
	Name   string `json:"name"`
	Bytes  int64  `json:"bytes"`
	SHA256 string `json:"sha256"`
}

// Bytes returns the size of the files.
func (m *Manifest) Bytes() (total int64) {
	for _, f := range m.Files {
		total += f.Bytes
	}
	return total
}

// Copier writes and restores backups.
type Copier struct {
	FS vfs.FS
	// Report is told how many bytes have been copied.
	Report func(done, total int64)
}

// Check reports why a backup cannot be written to dir.
func (c Copier) Check(dir string) error {
	names, err := c.FS.List(dir)
	names = slices.DeleteFunc(names, func(name string) bool { return name == "lost+found" || name == unfinishedName+durable.TempSuffix })
	switch {
	case errors.Is(err, iofs.ErrNotExist):
		return nil
	case slices.Contains(names, manifestName):
		return fmt.Errorf("%s already holds a backup; name a new folder", dir)
	case len(names) > 0 && !slices.Contains(names, unfinishedName):
		return fmt.Errorf("%s is not empty; name a new folder", dir)
	}
	return err
}

// Write copies a frozen store to dir, which must be new, empty, or left by an interrupted Write.
func (c Copier) Write(ctx context.Context, frozen, dir string, taken time.Time) (*Manifest, error) {
	files, err := c.listFiles(frozen)
	if err := errors.Join(err, c.Check(dir)); err != nil {
		return nil, err
	}
	m := &Manifest{Format: dataformat.Current, Taken: taken.UTC(), Files: files}
	if err := c.writeStore(ctx, m, frozen, dir); err != nil {
		return nil, errors.Join(err, c.FS.RemoveAll(c.FS.PathJoin(dir, storeName)))
	}
	return m, c.writeManifest(m, dir)
}

// listFiles returns the files in dir by name, with their sizes but no checksums.
func (c Copier) listFiles(dir string) ([]File, error) {
	names, err := c.FS.List(dir)
	if err != nil {
		return nil, err
	}
	slices.Sort(names)
	var files []File
	for _, name := range names {
		info, err := c.FS.Stat(c.FS.PathJoin(dir, name))
		if err != nil {
			return nil, err
		}
		files = append(files, File{Name: name, Bytes: info.Size()})
	}
	return files, nil
}

// writeStore begins a backup in dir, in place of any interrupted one, and copies the files.
func (c Copier) writeStore(ctx context.Context, m *Manifest, frozen, dir string) error {
	if err := durable.MkdirAll(c.FS, dir); err != nil {
		return err
	}
	if err := c.create(dir, unfinishedName, nil); err != nil {
		return err
	}
	store := c.FS.PathJoin(dir, storeName)
	if err := c.FS.RemoveAll(store); err != nil {
		return err
	}
	return c.copyAll(ctx, m, frozen, store)
}

// writeManifest completes the backup in dir.
func (c Copier) writeManifest(m *Manifest, dir string) error {
	text, err := json.MarshalIndent(m, "", " ")
	if err != nil {
		return err
	}
	if err := c.create(dir, manifestName, append(text, '\n')); err != nil {
		return err
	}
	return c.FS.Remove(c.FS.PathJoin(dir, unfinishedName))
}

func (c Copier) create(dir, name string, content []byte) error {
	file, err := durable.Create(c.FS, c.FS.PathJoin(dir, name), content)
	if err != nil {
		return err
	}
	return file.Close()
}

// Read returns the manifest of a backup.
func (c Copier) Read(dir string) (*Manifest, error) {
	path := c.FS.PathJoin(dir, manifestName)
	file, err := c.FS.Open(path)
	if errors.Is(err, iofs.ErrNotExist) {
		return nil, fmt.Errorf("%s holds no whole backup: it has no file %s, which a backup writes last", dir, manifestName)
	}
	if err != nil {
		return nil, err
	}
	m := new(Manifest)
	decodeErr := json.NewDecoder(io.LimitReader(file, maxManifest)).Decode(m)
	err = errors.Join(decodeErr, file.Close())
	invalid := func(f File) bool {
		return f.SHA256 == "" || !filepath.IsLocal(f.Name) || filepath.Base(f.Name) != f.Name
	}
	switch {
	case err == nil && m.Format != "" && !dataformat.Readable(m.Format):
		return nil, fmt.Errorf("the backup is of %.40q, and this ingestd reads up to %q; use the ingestd that wrote it, or a newer one", m.Format, dataformat.Current)
	case err != nil || m.Format == "" || len(m.Files) == 0 || slices.ContainsFunc(m.Files, invalid):
		return nil, errors.Join(fmt.Errorf("%s is damaged", path), err)
	}
	return m, nil
}
