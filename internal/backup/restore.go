package backup

import (
	"context"
	"errors"
	"fmt"
	iofs "io/fs"
	"math/rand/v2"

	"github.com/hashicorp/go-hclog"

	"github.com/ingestd/ingestd/checkpoint"
	"github.com/ingestd/ingestd/internal/durable"
	"github.com/ingestd/ingestd/sink"
	"github.com/ingestd/ingestd/wal"
)

// RestoringSuffix follows the name of a shard's directory until Restore has finished it.
const RestoringSuffix = ".restoring"

// Restore makes a new shard directory from the backup in dir. Its WAL starts an epoch
// that random chooses.
func (c Copier) Restore(ctx context.Context, dir, shard string, random rand.Source) (*Manifest, error) {
	m, err := c.Read(dir)
	if err != nil {
		return nil, err
	}
	return m, c.Install(shard, random, func(store string) error { return c.copyAll(ctx, m, c.FS.PathJoin(dir, storeName), store) })
}

// Install makes a new shard directory around a store. writeStore must create the
// directory that it is given and write the store there durably.
func (c Copier) Install(shard string, random rand.Source, writeStore func(dir string) error) error {
	if _, err := c.FS.Stat(shard); !errors.Is(err, iofs.ErrNotExist) {
		return errors.Join(fmt.Errorf("%s already holds data, which a restore never replaces; move that folder away first", shard), err)
	}
	work := shard + RestoringSuffix
	if err := c.assemble(work, shard, random, writeStore); err != nil {
		return errors.Join(err, c.FS.RemoveAll(work))
	}
	return nil
}

// assemble builds a shard in the directory work, and renames it last.
func (c Copier) assemble(work, shard string, random rand.Source, writeStore func(dir string) error) error {
	if err := c.FS.RemoveAll(work); err != nil {
		return err
	}
	if err := writeStore(c.FS.PathJoin(work, storeName)); err != nil {
		return err
	}
	if err := c.startWAL(work, random); err != nil {
		return err
	}
	if err := c.FS.Rename(work, shard); err != nil {
		return err
	}
	return durable.SyncDir(c.FS, c.FS.PathDir(shard))
}

// startWAL creates an empty WAL that continues from the store's LSN.
func (c Copier) startWAL(shard string, random rand.Source) error {
	store, err := sink.Open(sink.Options{FS: c.FS, Dir: c.FS.PathJoin(shard, storeName), CacheBytes: 8 << 20, Log: hclog.NewNullLogger()})
	if err != nil {
		return err
	}
	reader := store.Latest()
	lsn, err := checkpoint.LSN(reader)
	if err := errors.Join(err, reader.Close(), store.Close()); err != nil {
		return err
	}
	return wal.Fork(wal.Options{FS: c.FS, Dir: c.FS.PathJoin(shard, "wal"), Random: random}, lsn)
}
