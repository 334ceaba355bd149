package main

import (
	"context"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"syscall"

	"github.com/ingestd/ingestd/internal/server/control"
	"github.com/ingestd/ingestd/internal/servers"
	"github.com/ingestd/ingestd/pipeline"
)

// A daemon is ingestd, running until it is stopped.
type daemon struct {
	*servers.Process
	trial *trial
}

// startDaemon returns once it answers.
func (t *trial) startDaemon(ctx context.Context, flags ...string) (*daemon, error) {
	p, err := servers.Start(t.command(ctx, "run", flags...), t.log())
	if err != nil {
		return nil, err
	}
	d := &daemon{p, t}
	if err := d.await(ctx, func(pipeline.Report) bool { return true }); err != nil {
		p.Kill()
		return nil, err
	}
	return d, nil
}

func (d *daemon) stop(ctx context.Context) error { return d.Stop(ctx, syscall.SIGTERM) }

// discard stops the daemon and removes its files.
func (d *daemon) discard(ctx context.Context) error {
	if err := d.stop(ctx); err != nil {
		return err
	}
	return os.RemoveAll(d.trial.path(""))
}

// await returns once the state of the first pipeline meets a condition.
func (d *daemon) await(ctx context.Context, met func(pipeline.Report) bool) error {
	ctx, cancel := context.WithTimeout(ctx, waitTimeout)
	defer cancel()
	return d.Await(ctx, pollPause, func() error {
		return control.Call(ctx, d.trial.data(), &control.Request{Status: true}, func(r *control.Reply) error {
			if r.Status == nil || len(r.Status.Pipelines) == 0 || !met(r.Status.Pipelines[0]) {
				return errors.New("the pipeline has not got that far")
			}
			return nil
		})
	})
}

// awaitEvents returns once the pipeline has applied the given number of events in total.
func (d *daemon) awaitEvents(ctx context.Context, events int) error {
	return d.await(ctx, func(r pipeline.Report) bool { return r.Events >= int64(events) })
}

// listeners are the addresses of a daemon's API.
type listeners struct{ http, postgres string }

// clone copies a loaded trial, so that more can be done to its table. The copy listens, and also reads extraTopics.
func (t *trial) clone(ctx context.Context, name string, extraTopics ...string) (copied *trial, api listeners, err error) {
	if copied, err = t.newTrial(ctx, name, t.topic.workload, t.topic.events); err != nil {
		return nil, api, err
	}
	if api.http, err = servers.FreeAddress(); err != nil {
		return nil, api, err
	}
	if api.postgres, err = servers.FreeAddress(); err != nil {
		return nil, api, err
	}
	hcl := setup{}.hcl(copied, extraTopics...) + fmt.Sprintf("api {\n  http = %q\n  postgres = %q\n  max_connections = 10000\n}\n", api.http, api.postgres)
	if err := copied.configure(hcl); err != nil {
		return nil, api, err
	}
	return copied, api, runCommand(exec.CommandContext(ctx, "cp", "-a", t.data(), copied.data()), nil)
}
