// Package daemon wires a shard to a data directory, a socket and the process's signals.
package daemon

import (
	"context"
	"errors"
	"fmt"
	"os"
	"runtime/debug"
	"sync"
	"time"

	"github.com/hashicorp/go-hclog"

	"github.com/ingestd/ingestd/config"
	"github.com/ingestd/ingestd/internal/server"
	"github.com/ingestd/ingestd/internal/server/control"
	"github.com/ingestd/ingestd/pipeline"
)

// version is set by the linker, for a release.
var version string

// Version returns the version that the binary was built as.
func Version() string {
	if version != "" {
		return version
	}
	if info, ok := debug.ReadBuildInfo(); ok && info.Main.Version != "" && info.Main.Version != "(devel)" {
		return info.Main.Version
	}
	return "devel"
}

// Options say how the daemon runs.
type Options struct {
	Config *config.Config
	Log    hclog.Logger
	// UntilCaughtUp ends the run at the end offsets seen at its start.
	UntilCaughtUp bool
	// Reload has the configuration read again each time it is signalled.
	Reload <-chan os.Signal
	// Watch is how often to look for a change in the configuration's files, or zero for never.
	Watch time.Duration
	// NotifySocket is where a service manager listens for the daemon's state, if one does.
	NotifySocket string
}

// Run is the daemon. When ctx ends it applies what it has read, and returns nil.
func Run(ctx context.Context, o Options) (err error) {
	if err := pipeline.Check(o.Config, time.Now()); err != nil {
		return err
	}
	held, err := lock(ctx, o.Config.DataDir)
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, held.Close()) }()
	// The socket opens before recovery, so that others see at once that a daemon has the directory.
	listener, err := control.Listen(o.Config.DataDir)
	if err != nil {
		return err
	}
	defer func() { _ = listener.Close() }() // Serve has usually closed it
	endpoints, err := listen(&o.Config.API)
	if err != nil {
		return err
	}
	defer endpoints.close()
	manager := serviceManager{o.NotifySocket, o.Log}
	manager.recovering()
	serving, stop := context.WithCancel(ctx)
	var tasks sync.WaitGroup
	reloads := &reloader{options: o, manager: manager, lastTried: o.Config.Inputs}
	reloads.api.Store(&o.Config.API)
	// HTTP starts first, so that a long recovery is not taken for a dead process.
	database, recovered := new(comingDatabase), make(chan struct{})
	served := server.Options{Database: database, Recovered: recovered, API: reloads.api.Load, Log: o.Log, Version: Version()}
	endpoints.serve(serving, "http", &tasks, served)
	shard, err := start(ctx, o)
	if err != nil {
		stop()
		tasks.Wait()
		return err
	}
	reloads.shard = shard
	database.Database = shard
	close(recovered)
	manager.ready(nil)
	endpoints.logAddresses(o.Log)
	endpoints.serve(serving, "postgres", &tasks, served)
	tasks.Go(func() { control.Serve(serving, listener, reloads.handle) })
	tasks.Go(func() { reloads.onSignal(serving) })
	if o.Watch > 0 {
		tasks.Go(func() { reloads.onChange(serving) })
	}
	if o.UntilCaughtUp {
		err = shard.Wait(ctx)
	} else {
		select {
		case <-ctx.Done():
		case <-shard.Failed():
		}
	}
	stop()
	tasks.Wait()
	manager.stopping() // after the last reload, whose end would say that it is ready
	if ctx.Err() != nil {
		err = nil // an interrupt is not a failure
		if o.UntilCaughtUp {
			err = haltErrors(shard)
		}
	}
	if closeErr := shard.Close(); closeErr != nil {
		err = closeErr
	}
	if err != nil {
		o.Log.Error("ingestd has stopped", "event", "stopped", "version", Version(), "error", inline(err))
		return Logged{err}
	}
	o.Log.Info("ingestd has stopped", "event", "stopped", "version", Version())
	return nil
}

// haltErrors names the pipelines that are halted.
func haltErrors(shard engine) error {
	status, err := shard.Status()
	for _, p := range status.Pipelines {
		if p.Halt != nil {
			err = errors.Join(err, fmt.Errorf("pipeline %q halted", p.Name))
		}
	}
	return err
}

// Logged wraps an error that has already been logged, so that it is not printed again.
type Logged struct{ Err error }

func (l Logged) Error() string { return l.Err.Error() }
