package main

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"slices"
	"strings"

	"github.com/ingestd/ingestd/internal/servers"
)

// warmUp is the topic that a JVM reads before it is timed: a part of the trial's.
func (t *trial) warmUp(ctx context.Context, divisor int) (*topic, error) {
	return t.benchmark.topic(ctx, t.topic.workload, max(1, t.topic.events/divisor))
}

// java gives a heap of a fixed size, under the collector that is meant for throughput.
func (t *trial) java(ctx context.Context, profile string, heap int) (servers.Java, error) {
	return servers.NewJava(ctx, t.path(""), profile, fmt.Sprint("-Xms", heap), fmt.Sprint("-Xmx", heap), "-XX:+UseParallelGC",
		"-XX:+ExitOnOutOfMemoryError", "-Dorg.slf4j.simpleLogger.defaultLogLevel=warn")
}

// A streamsApp is peers/Orders.java. RocksDB's memory comes on top of its heap: with half that heap, it spends most of its CPU on collecting.
type streamsApp struct {
	*servers.Process
	trial *trial
	stdin io.Writer
	lines *bufio.Scanner
}

// startStreams takes the arguments that Orders.java has after its files.
func (t *trial) startStreams(ctx context.Context, args ...string) (*streamsApp, error) {
	java, err := t.java(ctx, "streams", memory)
	if err != nil {
		return nil, err
	}
	source, properties := t.path("Orders.java"), t.path("streams.properties")
	settings := fmt.Appendf(nil, "%sbootstrap.servers=%s\napplication.id=%s\nstate.dir=%s\n", peerFile("streams.properties"), t.kafka, t.name, t.data())
	if err := errors.Join(os.WriteFile(source, []byte(peerFile("Orders.java")), 0o600), os.WriteFile(properties, settings, 0o600)); err != nil {
		return nil, err
	}
	app := &streamsApp{trial: t}
	cmd := java.Command(append([]string{source, properties, app.tableFile()}, args...)...)
	if app.stdin, err = cmd.StdinPipe(); err != nil {
		return nil, err
	}
	stdout, err := cmd.StdoutPipe()
	if err != nil {
		return nil, err
	}
	app.lines = bufio.NewScanner(stdout)
	quiesce()
	if app.Process, err = servers.Start(cmd, t.log()); err != nil {
		return nil, err
	}
	context.AfterFunc(ctx, app.Kill)
	return app, nil
}

func (a *streamsApp) tableFile() string { return a.trial.path("orders.csv") }

func (a *streamsApp) expectLine(word string) error {
	if !a.lines.Scan() || a.lines.Text() != word {
		return fmt.Errorf("it printed %q where %q was due; %s ends with:\n%s", a.lines.Text(), word, a.Log, a.Tail())
	}
	return nil
}

// finish has it write its table and exit, and checks that table.
func (a *streamsApp) finish(ctx context.Context, want digest) error {
	fmt.Fprintln(a.stdin)
	if err := errors.Join(a.Wait(ctx), a.trial.dropChangelogs(ctx)); err != nil {
		return err
	}
	return want.check(func(w io.Writer) error {
		rows, err := os.ReadFile(a.tableFile())
		if err == nil {
			_, err = w.Write(rows)
		}
		return err
	})
}

var streams = contestant{name: "streams", ingest: func(ctx context.Context, t *trial) (r result, err error) {
	warmUp, err := t.warmUp(ctx, 10)
	if err != nil {
		return r, err
	}
	app, err := t.startStreams(ctx, "race", warmUp.id, t.topic.id)
	if err != nil {
		return r, err
	}
	defer app.Kill()
	if err := app.expectLine("running"); err != nil {
		return r, err
	}
	if r, err = t.timed([]*servers.Process{app.Process}, nil, func(*servers.Process) error { return app.expectLine("committed") }); err != nil {
		return r, err
	}
	if t.timeDeferred {
		compaction, err := t.untilIdle(ctx, app.Process)
		if err != nil {
			return r, err
		}
		r.addDeferred(compaction)
	}
	if r.disk, err = sizeOf(t.data()); err != nil {
		return r, err
	}
	return r, app.finish(ctx, t.topic.table)
}}

// followingStreams is Kafka Streams as a follower.
type followingStreams struct {
	*streamsApp
	*commitLog
}

func followWithStreams(ctx context.Context, b *benchmark, events int, f *feed) (follower, error) {
	t, err := b.newTrial(ctx, streams.name, standard, events)
	if err != nil {
		return nil, err
	}
	app, err := t.startStreams(ctx, "follow", t.topic.id, f.topic)
	if err != nil {
		return nil, err
	}
	if err := app.expectLine("running"); err != nil {
		app.Kill()
		return nil, err
	}
	return followingStreams{app, readCommits(app.lines)}, nil
}

func (f followingStreams) processes() []*servers.Process { return []*servers.Process{f.Process} }

func (f followingStreams) kill() { f.Kill() }

// dropChangelogs leaves the broker nothing to compact in another contestant's time.
func (t *trial) dropChangelogs(ctx context.Context) error {
	topics, err := t.admin.ListTopics(ctx)
	if err != nil {
		return err
	}
	deleted, err := t.admin.DeleteTopics(ctx, slices.DeleteFunc(topics.Names(), func(name string) bool { return !strings.HasPrefix(name, t.name+"-") })...)
	return errors.Join(err, deleted.Error())
}
