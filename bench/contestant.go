package main

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"
	"time"

	"github.com/ingestd/ingestd/internal/orders/orderstest"
	"github.com/ingestd/ingestd/internal/servers"
)

// A contestant turns a topic into a table.
type contestant struct {
	name string
	// workload, unless nil, replaces the scenario's.
	workload *workload
	// divisor, unless zero, has it read only that part of the events, from the first.
	divisor int
	// setup is nil for any but ingestd.
	setup *setup
	// ingest is the timed run. It returns an error unless that left the right table.
	ingest func(context.Context, *trial) (result, error)
}

func (c contestant) String() string { return c.name }

// on returns the contestant on another workload.
func (c contestant) on(w workload) contestant {
	c.workload = &w
	return c
}

// part returns the contestant on the first part of the events.
func (c contestant) part(divisor int) contestant {
	c.divisor = divisor
	return c
}

// A trial is the setting of one run of one contestant.
type trial struct {
	*benchmark
	topic *topic
	// name is new for each, and is that of its folder.
	name string
	// settle asks for the work that is left at the end to be timed.
	settle bool
}

// A result is what one run cost.
type result struct {
	usage
	events int
	// broker is what Kafka spent meanwhile.
	broker usage
	disk   int64
	// left is how long the work took that was left at the end.
	left time.Duration
}

// addLeft counts work that was left at the end.
func (r *result) addLeft(u usage) {
	r.left, r.cpu, r.written = r.left+u.wall, r.cpu+u.cpu, r.written+u.written
}

func (r result) rate() float64 { return float64(r.events) / r.wall.Seconds() }

// newTrial makes a folder for a contestant, and fills its topic.
func (b *benchmark) newTrial(ctx context.Context, name string, w workload, events int) (t *trial, err error) {
	b.trials++
	t = &trial{benchmark: b, name: fmt.Sprint(name, "-", b.trials)}
	if t.topic, err = b.topic(ctx, w, events); err != nil {
		return nil, err
	}
	return t, os.Mkdir(t.path(""), 0o711)
}

func (t *trial) path(file string) string { return filepath.Join(t.dir, t.name, file) }
func (t *trial) data() string            { return t.path("data") }
func (t *trial) log() string             { return t.path("output.log") }

// timed meters work that running servers do, with a program if there is one, which it runs to its end.
func (t *trial) timed(running []*servers.Process, program *exec.Cmd, work func(*servers.Process) error) (r result, err error) {
	var fresh []*servers.Process
	var p *servers.Process
	if program != nil {
		if p, err = servers.Start(program, t.log()); err != nil {
			return r, err
		}
		fresh = append(fresh, p)
	}
	m, before := startMeter(running, fresh...), spent(t.process)
	err = work(p)
	r.usage, r.events, r.broker = m.read(), t.topic.events, spent(t.process).since(before)
	return r, err
}

// timeProgram is timed for a program that exits at the end of the topic.
func (t *trial) timeProgram(ctx context.Context, program *exec.Cmd, running ...*servers.Process) (r result, err error) {
	hush()
	if r, err = t.timed(running, program, func(p *servers.Process) error { return p.Wait(ctx) }); err != nil {
		return r, err
	}
	// The size comes before any check, which opens the store and may let it compact.
	r.disk, err = sizeOf(t.data())
	return r, err
}

// pipe runs cmd with its output going to w, and returns an error that quotes its stderr.
func pipe(cmd *exec.Cmd, w io.Writer) error {
	var stderr bytes.Buffer
	cmd.Stdout, cmd.Stderr = w, &stderr
	if err := cmd.Run(); err != nil {
		return fmt.Errorf("%s: %w\n%s", strings.Join(cmd.Args, " "), err, bytes.TrimSpace(stderr.Bytes()))
	}
	return nil
}

func output(cmd *exec.Cmd) (string, error) {
	var out strings.Builder
	err := pipe(cmd, &out)
	return strings.TrimSpace(out.String()), err
}

var baseline = contestant{name: "baseline", ingest: func(ctx context.Context, t *trial) (result, error) {
	r, err := t.timeProgram(ctx, exec.Command(t.program("baseline"), "-data", t.data(), "-broker", t.kafka, "-topic", t.topic.id))
	if err != nil {
		return r, err
	}
	rows, err := output(exec.CommandContext(ctx, t.program("baseline"), "-data", t.data(), "-dump"))
	if err != nil {
		return r, err
	}
	return r, t.topic.table.check(func(w io.Writer) error {
		var csv bytes.Buffer
		for decoder := json.NewDecoder(strings.NewReader(rows)); decoder.More(); {
			var p orderstest.Printed
			if err := decoder.Decode(&p); err != nil {
				return err
			}
			fmt.Fprintf(&csv, "%d,%d,%s,%d,%s,%s,%s,%s\n", p.ID, p.CustomerID, p.Status, p.TotalCents, p.Currency, p.Note, p.CreatedAt, p.UpdatedAt)
		}
		_, err := csv.WriteTo(w)
		return err
	})
}}

var floor = contestant{name: "floor", ingest: func(ctx context.Context, t *trial) (result, error) {
	r, err := t.timeProgram(ctx, exec.Command(t.program("floor"), "-broker", t.kafka, "-topic", t.topic.id))
	printed, unread := os.ReadFile(t.log())
	if err = errors.Join(err, unread); err != nil {
		return r, err
	}
	if got := strings.TrimSpace(string(printed)); got != strconv.Itoa(t.topic.events) {
		return r, fmt.Errorf("wrong result: it read %s of %d events", got, t.topic.events)
	}
	return r, nil
}}
