package backup

import (
	"context"
	"crypto/sha256"
	"encoding/hex"
	"errors"
	"fmt"
	"io"

	"github.com/cockroachdb/pebble/v2/vfs"

	"github.com/ingestd/ingestd/internal/durable"
)

// copyAll copies the manifest's files to a new directory, durably. It fills in their checksums, or checks those that are there.
func (c Copier) copyAll(ctx context.Context, m *Manifest, from, to string) error {
	if err := durable.MkdirAll(c.FS, to); err != nil {
		return err
	}
	meter := &meter{ctx: ctx, total: m.Bytes(), report: c.Report}
	for i := range m.Files {
		f := &m.Files[i]
		path := c.FS.PathJoin(from, f.Name)
		sum, err := c.copyFile(path, c.FS.PathJoin(to, f.Name), meter)
		if err != nil {
			return err
		}
		if f.SHA256 != "" && f.SHA256 != sum {
			return fmt.Errorf("%s is damaged: its checksum is not the one in the backup's manifest", path)
		}
		f.SHA256 = sum
	}
	return durable.SyncDir(c.FS, to)
}

func (c Copier) copyFile(from, to string, meter *meter) (sum string, err error) {
	in, err := c.FS.Open(from)
	if err != nil {
		return "", err
	}
	defer func() { err = errors.Join(err, in.Close()) }()
	out, err := c.FS.Create(to, vfs.WriteCategoryUnspecified)
	if err != nil {
		return "", err
	}
	hash := sha256.New()
	// The file comes last, as a vfs.File may change what it is given.
	writers := io.MultiWriter(hash, meter, out)
	// The wrapper hides any WriteTo method, which would bypass the buffer.
	_, err = io.CopyBuffer(writers, struct{ io.Reader }{in}, make([]byte, 1<<20))
	if err == nil {
		err = out.Sync()
	}
	return hex.EncodeToString(hash.Sum(nil)), errors.Join(err, out.Close())
}

// meter reports the bytes that are written to it, and fails once its context has ended.
type meter struct {
	ctx         context.Context
	done, total int64
	report      func(done, total int64)
}

func (m *meter) Write(b []byte) (int, error) {
	m.done += int64(len(b))
	m.report(m.done, m.total)
	return len(b), m.ctx.Err()
}
