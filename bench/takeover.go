package main

import (
	"context"
	"fmt"
	"os"
	"slices"
	"syscall"
	"time"

	"github.com/ingestd/ingestd/pipeline"
)

// takeOver stops three of four daemons, one after another, each in a different way.
func takeOver(ctx context.Context, b *benchmark, s scenario) (*section, error) {
	losses := []loss{
		{name: "SIGKILL, with all its events to replay", signal: syscall.SIGKILL},
		{name: "SIGTERM, with its whole snapshot to write", signal: syscall.SIGTERM},
		{name: "SIGKILL, just after a snapshot", signal: syscall.SIGKILL, snapshot: true},
	}
	var loaded result
	var rows int
	for range s.rounds {
		t, err := b.newTrial(ctx, "takeover", standard, s.events)
		if err != nil {
			return nil, err
		}
		f := &fleet{trial: t, layout: layout{daemons: shards}}
		loaded, err = f.ingest(ctx)
		for i := 0; i < len(losses) && err == nil; i++ {
			err = f.failOver(ctx, &losses[i])
		}
		if err == nil {
			err = f.check(ctx)
		}
		f.kill()
		if err != nil {
			return nil, err
		}
		if err := os.RemoveAll(t.path("")); err != nil {
			return nil, err
		}
		rows = t.topic.table.rows
	}
	out := newSection(s, fmt.Sprintf("A shard has about %s events, %s rows and %.0f MiB on disk. The session timeout is %.0f s.",
		count(s.events/shards), count(rows/shards), float64(loaded.disk)/shards/mib, sessionTimeout.Seconds()),
		"", "Shards that move", "Seconds until they are served again")
	for _, l := range losses {
		out.addRow(l.name, count(l.moved), sampleOf(l.took, time.Duration.Seconds).format(1))
	}
	return out, nil
}

// A loss is a way to stop a daemon, and the measurements of the takeovers that followed.
type loss struct {
	name     string
	signal   syscall.Signal
	snapshot bool

	moved int
	took  []time.Duration
}

// failOver stops the member with the fewest shards, and measures how long the others
// take to serve them with every event applied.
func (f *fleet) failOver(ctx context.Context, l *loss) error {
	if l.snapshot {
		if err := f.pipelineCommand(ctx, "pause"); err != nil {
			return err
		}
		if err := f.pipelineCommand(ctx, "resume"); err != nil {
			return err
		}
	}
	status, err := f.await(ctx, f.balanced)
	if err != nil {
		return err
	}
	lost := slices.MinFunc(f.members, func(a, b member) int { return a.served(status) - b.served(status) })
	f.members = slices.DeleteFunc(f.members, func(m member) bool { return m == lost })
	defer lost.Kill()
	quiesce()
	began := time.Now()
	if err := lost.Cmd.Process.Signal(l.signal); err != nil {
		return err
	}
	if _, err := f.await(ctx, func(now *pipeline.Status) bool { return f.balanced(now) && f.applied(now) }); err != nil {
		return fmt.Errorf("%s: %w", l.name, err)
	}
	l.moved = lost.served(status)
	l.took = append(l.took, time.Since(began))
	return nil
}
