package daemon

import (
	"context"
	"errors"
	"fmt"
	"os"

	"github.com/cockroachdb/pebble/v2/vfs"
	"github.com/hashicorp/go-hclog"

	"github.com/ingestd/ingestd/config"
	"github.com/ingestd/ingestd/internal/server/control"
)

// Call has a request answered by the running daemon, or else opens the data
// directory for as long as it takes. It reports which.
func Call(ctx context.Context, c *config.Config, r *control.Request, receive control.Receiver) (running bool, err error) {
	for {
		if err := control.Call(ctx, c.DataDir, r, receive); !errors.Is(err, control.ErrNoDaemon) {
			return true, err
		}
		if r.Reload {
			return false, fmt.Errorf("%w on %s, so there is nothing to reload", control.ErrNoDaemon, c.DataDir)
		}
		if c.Cluster != nil && !r.Plan && r.Explain == nil {
			return false, fmt.Errorf("%w on %s, and a cluster's data is reached only through one", control.ErrNoDaemon, c.DataDir)
		}
		log := NewLogger(config.Log{Level: hclog.Warn, JSON: c.Log.JSON}, os.Stderr)
		// If a daemon has started meanwhile, the next round asks it.
		if err := callDirectly(ctx, c, log, r, receive); !errors.Is(err, errDaemonRuns) {
			return false, err
		}
	}
}

func callDirectly(ctx context.Context, c *config.Config, log hclog.Logger, r *control.Request, receive control.Receiver) (err error) {
	// What only inspects the store goes by the stored catalog, even one that the configuration no longer fits.
	inspects := r.Status || r.Verify || r.WAL || r.Compact || r.Freeze || r.Plan || r.Explain != nil || r.Letters != nil && r.Letters.Action == control.List
	_, err = os.Stat(shardDir(c))
	fresh := errors.Is(err, os.ErrNotExist)
	fs := vfs.Default
	switch {
	case fresh && (r.Verify || r.Compare != nil || r.WAL || r.Compact || r.Freeze):
		return fmt.Errorf("there is no data in %s yet", c.DataDir)
	case fresh && inspects:
		fs = vfs.NewMem()
	default:
		held, lockErr := lock(ctx, c.DataDir)
		if lockErr != nil {
			return lockErr
		}
		defer func() { err = errors.Join(err, held.Close()) }()
		if _, err := restoreIfEmpty(ctx, c, log); err != nil {
			return err
		}
	}
	shard, err := openShard(fs, c, log)
	if err != nil {
		return err
	}
	switch {
	case r.SQL != nil && shard.WouldLose(c):
		log.Warn("the configuration drops data, which only `ingestd run` does, so this goes by the stored tables", "event", "config_warning")
	case !inspects && shard.WouldLose(c):
		err = errors.New("the configuration drops data, which only `ingestd run` does; start the daemon first")
	case !inspects || fresh && r.Status:
		err = shard.Configure(c)
		if err == nil {
			// Wait for backfills. One that fails is logged, and the request goes on without it.
			_ = shard.Wait(ctx)
		}
	}
	if err == nil {
		err = control.Handle(ctx, shard, r, receive)
	}
	if closeErr := shard.Close(); closeErr != nil {
		return closeErr
	}
	return err
}
