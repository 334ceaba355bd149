package daemon

import (
	"context"
	"errors"
	"reflect"
	"sync"
	"sync/atomic"

	"github.com/ingestd/ingestd/config"
	"github.com/ingestd/ingestd/internal/server/control"
)

var errNeedsRestart = errors.New("data_dir, memory, compression, the log's format, the api's addresses, cluster and snapshots change only at a restart")

// reloader applies a new configuration to the running daemon, on SIGHUP, on a control
// request, or when the watched files change. It keeps these invariants:
//
//  1. Reloads run one at a time: mu is held from reading the files to reporting the outcome.
//  2. Settings that need a restart are checked before anything changes.
//  3. The API settings and the log level change only after the engine has accepted the
//     configuration, so a refused reload leaves them as they were.
//  4. The service manager is told that the daemon is ready after every reload, even a
//     refused one.
type reloader struct {
	options Options
	shard   engine
	manager serviceManager
	api     atomic.Pointer[config.API]

	mu sync.Mutex
	// lastTried is what the last reload read, whether it was applied or refused. It
	// keeps the watcher from retrying the same files.
	lastTried *config.Inputs
}

func (r *reloader) onSignal(ctx context.Context) {
	for {
		select {
		case <-ctx.Done():
			return
		case <-r.options.Reload:
			_ = r.reload() // the error is logged
		}
	}
}

func (r *reloader) handle(ctx context.Context, request *control.Request, send control.Receiver) error {
	if !request.Reload {
		return r.shard.Handle(ctx, request, send)
	}
	var reply control.Reply
	err := r.reload()
	if errors.As(err, new(*config.Error)) || errors.Is(err, errNeedsRestart) {
		reply.Refusal = err.Error()
	} else if err != nil {
		return err
	}
	return send(&reply)
}

func (r *reloader) reload() error {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.applyAndReport(config.Read(r.options.Config.Path))
}

// applyAndReport applies and reports the outcome of config.Read. The caller holds mu.
func (r *reloader) applyAndReport(next *config.Config, inputs *config.Inputs, err error) error {
	r.manager.reloading()
	r.lastTried = inputs
	if err == nil {
		err = r.apply(next)
	}
	if err != nil {
		r.options.Log.Error("the new configuration is refused, and the old one goes on", "event", "reload_failed", "error", inline(err))
	} else {
		r.options.Log.Info("the configuration has been reloaded", "event", "reloaded")
	}
	r.manager.ready(err)
	return err
}

func (r *reloader) apply(next *config.Config) error {
	if needsRestart(r.options.Config, next) {
		return errNeedsRestart
	}
	if err := r.shard.Configure(next); err != nil {
		return err
	}
	r.api.Store(&next.API)
	r.options.Log.SetLevel(next.Log.Level)
	return nil
}

// needsRestart reports whether next changes a setting that is read only at startup.
func needsRestart(first, next *config.Config) bool {
	return next.DataDir != first.DataDir ||
		next.Memory != first.Memory ||
		next.Uncompressed != first.Uncompressed ||
		next.Log.JSON != first.Log.JSON ||
		next.API.HTTP != first.API.HTTP ||
		next.API.Postgres != first.API.Postgres ||
		!sameCluster(next.Cluster, first.Cluster) ||
		!reflect.DeepEqual(next.Snapshots, first.Snapshots)
}

// sameCluster compares two cluster blocks without their source. A reload may change the
// source's credentials, and the group keeps authenticating as it did at startup.
func sameCluster(a, b *config.Cluster) bool {
	if a == nil || b == nil {
		return a == b
	}
	other := *b
	other.Source = a.Source
	return reflect.DeepEqual(a, &other)
}
