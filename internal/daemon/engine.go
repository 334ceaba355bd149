package daemon

import (
	"context"
	"errors"
	"fmt"
	"os"
	"sync"

	"github.com/cockroachdb/pebble/v2/vfs"
	"github.com/hashicorp/go-hclog"

	"github.com/ingestd/ingestd/config"
	"github.com/ingestd/ingestd/internal/cluster"
	"github.com/ingestd/ingestd/internal/server"
	"github.com/ingestd/ingestd/internal/server/control"
	"github.com/ingestd/ingestd/internal/snapshot"
	"github.com/ingestd/ingestd/pipeline"
)

// engine is what a daemon runs: its one shard, or its part of a cluster.
type engine interface {
	server.Database
	Handle(context.Context, *control.Request, control.Receiver) error
	Configure(*config.Config) error
	// Wait returns once a bounded run is done.
	Wait(context.Context) error
	Failed() <-chan struct{}
	Close() error
}

func start(ctx context.Context, o Options) (engine, error) {
	started := func(lsn uint64, batches, records int) {
		o.Log.Info("ingestd has started", "event", "started", "version", Version(), "data_dir", o.Config.DataDir,
			"position", lsn, "recovered_batches", batches, "recovered_records", records)
	}
	if o.Config.Cluster != nil {
		node, err := cluster.Start(cluster.Options{
			Config: o.Config, Log: o.Log, Shard: func(shards int) pipeline.Options { return shardOptions(vfs.Default, o.Config, o.Log, shards) },
		})
		if err != nil {
			return nil, err
		}
		started(0, 0, 0)
		return node, nil
	}
	series, err := restoreIfEmpty(ctx, o.Config, o.Log)
	if err != nil {
		return nil, err
	}
	shard, err := openShard(vfs.Default, o.Config, o.Log)
	if err != nil {
		return nil, err
	}
	if err := shard.Configure(o.Config); err != nil {
		return nil, errors.Join(err, shard.Close())
	}
	started(shard.Recovered())
	shard.Ingest(o.UntilCaughtUp)
	s := &standalone{Shard: shard}
	if series != nil {
		s.snapshotter = &snapshot.Snapshotter{Series: series, Shard: shard, Log: o.Log}
		ctx, s.stop = context.WithCancel(ctx)
		s.snapshotting.Go(func() { s.snapshotter.Run(ctx, o.Config.Snapshots.Every) })
	}
	return s, nil
}

// standalone is the engine of a daemon that is in no cluster.
type standalone struct {
	*pipeline.Shard
	snapshotter  *snapshot.Snapshotter // nil without snapshots
	stop         context.CancelFunc
	snapshotting sync.WaitGroup
}

func (s *standalone) Handle(ctx context.Context, r *control.Request, send control.Receiver) error {
	return control.Handle(ctx, s.Shard, r, send)
}

func (s *standalone) Close() error {
	if s.snapshotter != nil {
		s.stop()
		s.snapshotting.Wait()
		select {
		case <-s.Failed():
		default:
			_ = s.snapshotter.TakeLast(context.Background()) // a failure is logged, and the data is still on disk
		}
	}
	return s.Shard.Close()
}

// restoreIfEmpty restores the newest snapshot into a data directory that has no data.
// Otherwise snapshots of the empty store would in time replace the good ones. It
// returns the series, or nil if snapshots are not configured.
func restoreIfEmpty(ctx context.Context, c *config.Config, log hclog.Logger) (*snapshot.Series, error) {
	if c.Snapshots == nil {
		return nil, nil
	}
	series, err := snapshot.Open(c.Snapshots, "shard-0")
	if err != nil {
		return nil, err
	}
	if _, err := os.Stat(shardDir(c)); !errors.Is(err, os.ErrNotExist) {
		return series, nil
	}
	newest, err := series.Newest(ctx)
	if newest != nil {
		err = series.Restore(ctx, newest, shardDir(c))
	}
	if err != nil {
		return nil, fmt.Errorf("the data directory is empty, and cannot be restored: %w", err)
	}
	if newest != nil {
		log.Warn("the data directory was empty, and has been restored from the newest snapshot", "event", "snapshot_restored", "taken", newest.Taken)
	}
	return series, nil
}
