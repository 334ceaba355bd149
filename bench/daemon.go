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

// finish checks the table and its indexes, and discards the daemon.
func (d *daemon) finish(ctx context.Context, want digest) error {
	if err := d.trial.checkRows(ctx, want, "orders"); err != nil {
		return err
	}
	if err := runCommand(d.trial.command(ctx, "verify"), nil); err != nil {
		return err
	}
	return d.discard(ctx)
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

// copyData returns a new trial with a copy of a loaded one's data, so that more can be done to its table.
func (t *trial) copyData(ctx context.Context, name string) (*trial, error) {
	copied, err := t.newTrial(ctx, name, t.topic.workload, t.topic.events)
	if err != nil {
		return nil, err
	}
	return copied, runCommand(exec.CommandContext(ctx, "cp", "-a", t.data(), copied.data()), nil)
}

// clone is copyData and listen, for ingestd.
func (t *trial) clone(ctx context.Context, name string, s setup, extraTopics ...string) (copied *trial, api listeners, err error) {
	if copied, err = t.copyData(ctx, name); err != nil {
		return nil, api, err
	}
	api, err = copied.listen(s, extraTopics...)
	return copied, api, err
}

// listen writes a configuration that has an API, and also reads extraTopics.
func (t *trial) listen(s setup, extraTopics ...string) (api listeners, err error) {
	if api.http, err = servers.FreeAddress(); err != nil {
		return api, err
	}
	if api.postgres, err = servers.FreeAddress(); err != nil {
		return api, err
	}
	return api, t.configure(s.hcl(t, extraTopics...) + fmt.Sprintf("api {\n  http = %q\n  postgres = %q\n  max_connections = 10000\n}\n", api.http, api.postgres))
}
