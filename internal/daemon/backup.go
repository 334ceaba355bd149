package daemon

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"time"

	"github.com/cockroachdb/pebble/v2/vfs"

	"github.com/ingestd/ingestd/config"
	"github.com/ingestd/ingestd/internal/backup"
	"github.com/ingestd/ingestd/internal/server/control"
)

// errCopied ends a Freeze request once the copy is complete, which releases the frozen store.
var errCopied = errors.New("the frozen store is no longer needed")

// Backup writes a backup to dir. It is this process that copies, so the daemon need not be able to write there.
func Backup(ctx context.Context, c *config.Config, dir string, report func(done, total int64)) (m *backup.Manifest, err error) {
	copier := backup.Copier{FS: vfs.Default, Report: report}
	if err := copier.Check(dir); err != nil {
		return nil, err
	}
	_, err = Call(ctx, c, &control.Request{Freeze: true}, func(r *control.Reply) (err error) {
		m, err = copier.Write(ctx, r.Frozen, dir, time.Now())
		if err == nil {
			return errCopied
		}
		return err
	})
	if errors.Is(err, errCopied) {
		return m, nil
	}
	return nil, fmt.Errorf("no backup was made: %w", err)
}

// Restore copies the backup in dir into an empty data directory.
func Restore(ctx context.Context, c *config.Config, dir string, report func(done, total int64)) (m *backup.Manifest, err error) {
	copier := backup.Copier{FS: vfs.Default, Report: report}
	if c.Cluster != nil {
		return nil, errors.New("a cluster restores its shards from their snapshots by itself")
	}
	if _, err := copier.Read(dir); err != nil {
		return nil, err
	}
	held, err := lock(ctx, c.DataDir)
	if err != nil {
		return nil, err
	}
	defer func() { err = errors.Join(err, held.Close()) }()
	return copier.Restore(ctx, dir, shardDir(c), rand.NewPCG(rand.Uint64(), rand.Uint64()))
}
