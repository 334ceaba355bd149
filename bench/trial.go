package main

import (
	"bytes"
	"context"
	"fmt"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"time"

	"github.com/ingestd/ingestd/internal/servers"
)

// A trial is the setting of one run of one contestant.
type trial struct {
	*benchmark
	topic *topic
	// name is unique in the run, and names the trial's folder.
	name string
	// timeDeferred also times the work that the contestant has put off, such as compaction.
	timeDeferred bool
	// launcher, unless nil, is the command through which ingestd is run.
	launcher []string
}

// A result is what one run cost.
type result struct {
	usage
	events int
	// broker is what the broker spent meanwhile.
	broker usage
	disk   int64
	// deferred is the time taken by the work that was put off until after the run.
	deferred time.Duration
}

// addDeferred counts work that was put off until after the run.
func (r *result) addDeferred(u usage) {
	r.deferred += u.wall
	r.cpu += u.cpu
	r.written += u.written
}

func (r result) rate() float64 { return float64(r.events) / r.wall.Seconds() }

// newTrial makes a folder for a contestant, and produces its topic.
func (b *benchmark) newTrial(ctx context.Context, name string, w workload, events int) (t *trial, err error) {
	b.trials++
	t = &trial{benchmark: b, name: fmt.Sprint(name, "-", b.trials)}
	if t.topic, err = b.topic(ctx, w, events); err != nil {
		return nil, err
	}
	return t, os.Mkdir(t.path(""), 0o711)
}

func (t *trial) path(file string) string { return filepath.Join(t.dir, t.name, file) }

func (t *trial) data() string { return t.path("data") }

func (t *trial) log() string { return t.path("output.log") }

// timed measures the running servers while work runs. If program is not nil, it is
// started first, measured too, and passed to work.
func (t *trial) timed(running []*servers.Process, program *exec.Cmd, work func(*servers.Process) error) (r result, err error) {
	var fresh []*servers.Process
	var p *servers.Process
	if program != nil {
		if p, err = servers.Start(program, t.log()); err != nil {
			return r, err
		}
		fresh = append(fresh, p)
	}
	m := startMeter(running, fresh...)
	before := t.brokerUsage()
	err = work(p)
	r.usage = m.read()
	r.events = t.topic.events
	r.broker = t.brokerUsage().since(before)
	return r, err
}

// brokerUsage is what the topic's broker has taken so far. NATS is all that works in this process during a run.
func (t *trial) brokerUsage() usage {
	if !t.topic.nats {
		return usageOf(t.process)
	}
	var own syscall.Rusage
	_ = syscall.Getrusage(syscall.RUSAGE_SELF, &own) // it cannot fail
	return usage{cpu: time.Duration(own.Utime.Nano() + own.Stime.Nano())}
}

// timeProgram is timed for a program that exits at the end of the topic.
func (t *trial) timeProgram(ctx context.Context, program *exec.Cmd, running ...*servers.Process) (r result, err error) {
	quiesce()
	if r, err = t.timed(running, program, func(p *servers.Process) error { return p.Wait(ctx) }); err != nil {
		return r, err
	}
	// The size comes before any check, which opens the store and may let it compact.
	r.disk, err = sizeOf(t.data())
	return r, err
}

// runCommand runs cmd with its output going to w, and returns an error that quotes its stderr.
func runCommand(cmd *exec.Cmd, w io.Writer) error {
	var stderr bytes.Buffer
	cmd.Stdout = w
	cmd.Stderr = &stderr
	if err := cmd.Run(); err != nil {
		return fmt.Errorf("%s: %w\n%s", strings.Join(cmd.Args, " "), err, bytes.TrimSpace(stderr.Bytes()))
	}
	return nil
}

func output(cmd *exec.Cmd) (string, error) {
	var out strings.Builder
	err := runCommand(cmd, &out)
	return strings.TrimSpace(out.String()), err
}
