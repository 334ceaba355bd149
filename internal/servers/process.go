// Package servers runs a real Kafka, PostgreSQL and MySQL on loopback, for the
// interop tests and the benchmark.
package servers

import (
	"context"
	"fmt"
	"os"
	"os/exec"
	"runtime"
	"strings"
	"syscall"
	"time"
)

const howToInstall = "interop/install.sh installs a JDK, Maven, PostgreSQL and MySQL"

// Process is a child that, on Linux, cannot outlive this one: the kernel
// signals it when this one ends, even by SIGKILL.
type Process struct {
	Cmd *exec.Cmd
	// Log is the file that takes its output.
	Log string

	fatal syscall.Signal // what Kill sends
	done  chan struct{}
	err   error // set before done is closed
}

// Start runs cmd. It appends its stderr to the file log, and its stdout too unless that is set.
func Start(cmd *exec.Cmd, log string) (*Process, error) { return start(cmd, log, syscall.SIGKILL) }

// run is Start and Wait.
func run(ctx context.Context, cmd *exec.Cmd, log string) error {
	p, err := Start(cmd, log)
	if err != nil {
		return err
	}
	return p.Wait(ctx)
}

func start(cmd *exec.Cmd, log string, fatal syscall.Signal) (*Process, error) {
	file, err := os.OpenFile(log, os.O_WRONLY|os.O_CREATE|os.O_APPEND, 0o600)
	if err != nil {
		return nil, err
	}
	defer func() { _ = file.Close() }()
	cmd.Stderr = file
	if cmd.Stdout == nil {
		cmd.Stdout = file
	}
	if cmd.SysProcAttr == nil {
		cmd.SysProcAttr = new(syscall.SysProcAttr)
	}
	dieWithParent(cmd.SysProcAttr, fatal)
	p := &Process{Cmd: cmd, Log: log, fatal: fatal, done: make(chan struct{})}
	started := make(chan error)
	go func() {
		// The signal comes when the thread that forked ends, so that thread stays until the child has gone.
		runtime.LockOSThread()
		defer runtime.UnlockOSThread()
		err := cmd.Start()
		started <- err
		if err == nil {
			p.err = cmd.Wait()
			close(p.done)
		}
	}()
	if err := <-started; err != nil {
		return nil, fmt.Errorf("%w (%s)", err, howToInstall)
	}
	return p, nil
}

// Kill ends the process, with the signal that it would get if this one died, and waits.
func (p *Process) Kill() {
	_ = p.Cmd.Process.Signal(p.fatal)
	<-p.done
}

// Restart starts a process that has ended, as it was started before.
func (p *Process) Restart() (*Process, error) {
	cmd := exec.Command(p.Cmd.Path, p.Cmd.Args[1:]...)
	cmd.Dir = p.Cmd.Dir
	cmd.Env = p.Cmd.Env
	cmd.SysProcAttr = p.Cmd.SysProcAttr
	return start(cmd, p.Log, p.fatal)
}

// Stop sends a signal that asks for a clean stop, and waits.
func (p *Process) Stop(ctx context.Context, signal syscall.Signal) error {
	_ = p.Cmd.Process.Signal(signal) // if it has gone, Wait says how
	return p.Wait(ctx)
}

// Exited reports whether the process has ended.
func (p *Process) Exited() bool {
	select {
	case <-p.done:
		return true
	default:
		return false
	}
}

// Err is what [exec.Cmd.Wait] returned. The process must have exited.
func (p *Process) Err() error { return p.err }

// Wait returns nil once the process has exited with status 0. If ctx ends first, it kills the process.
func (p *Process) Wait(ctx context.Context) error {
	select {
	case <-p.done:
	case <-ctx.Done():
		p.Kill()
		return context.Cause(ctx)
	}
	if p.err != nil {
		return fmt.Errorf("%w; %s ends with:\n%s", p.err, p.Log, p.Tail())
	}
	return nil
}

// Await repeats an attempt, with pauses between, until it returns nil, the process exits or ctx ends.
func (p *Process) Await(ctx context.Context, pause time.Duration, attempt func() error) error {
	for {
		err := attempt()
		if err == nil {
			return nil
		}
		select {
		case <-time.After(pause):
		case <-p.done:
			return fmt.Errorf("the process has ended (%s); %s ends with:\n%s", p.Cmd.ProcessState, p.Log, p.Tail())
		case <-ctx.Done():
			return fmt.Errorf("%w: %w; see %s", context.Cause(ctx), err, p.Log)
		}
	}
}

// Tail returns the last lines of the log.
func (p *Process) Tail() string {
	text, err := os.ReadFile(p.Log)
	if err != nil {
		return err.Error()
	}
	lines := strings.SplitAfter(string(text), "\n")
	return strings.Join(lines[max(0, len(lines)-25):], "")
}
