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

// streams is peers/Orders.java. RocksDB's memory comes on top of its heap: with half that heap, it spends most of its CPU on collecting.
var streams = contestant{name: "streams", ingest: func(ctx context.Context, t *trial) (r result, err error) {
	warmUp, err := t.warmUp(ctx, 10)
	if err != nil {
		return r, err
	}
	java, err := t.java(ctx, "streams", memory)
	if err != nil {
		return r, err
	}
	source := t.path("Orders.java")
	properties := t.path("streams.properties")
	table := t.path("orders.csv")
	settings := fmt.Appendf(nil, "%sbootstrap.servers=%s\napplication.id=%s\nstate.dir=%s\n", peerFile("streams.properties"), t.kafka, t.name, t.data())
	if err := os.WriteFile(source, []byte(peerFile("Orders.java")), 0o600); err != nil {
		return r, err
	}
	if err := os.WriteFile(properties, settings, 0o600); err != nil {
		return r, err
	}
	cmd := java.Command(source, properties, warmUp.id, t.topic.id, table)
	stdin, err := cmd.StdinPipe()
	if err != nil {
		return r, err
	}
	stdout, err := cmd.StdoutPipe()
	if err != nil {
		return r, err
	}
	quiesce()
	p, err := servers.Start(cmd, t.log())
	if err != nil {
		return r, err
	}
	defer p.Kill()
	defer context.AfterFunc(ctx, p.Kill)()
	lines := bufio.NewScanner(stdout)
	expectLine := func(word string) error {
		if !lines.Scan() || lines.Text() != word {
			return fmt.Errorf("it printed %q where %q was due; %s ends with:\n%s", lines.Text(), word, p.Log, p.Tail())
		}
		return nil
	}
	if err := expectLine("running"); err != nil {
		return r, err
	}
	if r, err = t.timed([]*servers.Process{p}, nil, func(*servers.Process) error { return expectLine("committed") }); err != nil {
		return r, err
	}
	if r.disk, err = sizeOf(t.data()); err != nil {
		return r, err
	}
	fmt.Fprintln(stdin)
	if err := errors.Join(p.Wait(ctx), t.dropChangelogs(ctx)); err != nil {
		return r, err
	}
	return r, t.topic.table.check(func(w io.Writer) error {
		rows, err := os.ReadFile(table)
		if err == nil {
			_, err = w.Write(rows)
		}
		return err
	})
}}

// dropChangelogs leaves the broker nothing to compact in another contestant's time.
func (t *trial) dropChangelogs(ctx context.Context) error {
	topics, err := t.admin.ListTopics(ctx)
	if err != nil {
		return err
	}
	deleted, err := t.admin.DeleteTopics(ctx, slices.DeleteFunc(topics.Names(), func(name string) bool { return !strings.HasPrefix(name, t.name+"-") })...)
	return errors.Join(err, deleted.Error())
}
