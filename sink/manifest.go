package sink

import (
	"errors"
	"io"
	iofs "io/fs"

	"github.com/cockroachdb/pebble/v2/vfs"
	"github.com/cockroachdb/pebble/v2/vfs/atomicfs"

	"github.com/ingestd/ingestd/internal/durable"
)

// rewriteManifest makes the current manifest durable, as it reads now.
//
// A killed process can leave its last edit unsynced. Pebble removes the tables that the edit makes
// obsolete, but starts a new manifest first only if it finds a log of its own. Otherwise a power cut
// could lose the edit. A sync is not enough, because after a failed one the kernel keeps pages that
// it will never write.
func rewriteManifest(fs vfs.FS, dir string) error {
	name, err := atomicfs.ReadMarker(fs, dir, "manifest")
	if err != nil || name == "" {
		return err
	}
	path := fs.PathJoin(dir, name)
	old, err := fs.Open(path)
	if errors.Is(err, iofs.ErrNotExist) {
		return nil // Pebble reports it
	}
	if err != nil {
		return err
	}
	content, err := io.ReadAll(old)
	if err := errors.Join(err, old.Close()); err != nil {
		return err
	}
	rewritten, err := durable.Create(fs, path, content)
	if err != nil {
		return err
	}
	return rewritten.Close()
}
