package chaos

import (
	"bufio"
	"context"
	"encoding/json"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"syscall"
	"time"
)

// A liveDaemon is a running `ingestd run` whose log can be read while it runs.
type liveDaemon struct {
	*node
	cmd    *exec.Cmd
	exited chan struct{}

	mu    sync.Mutex
	lines []liveLine
}

type liveLine struct {
	Event, Error, Remedy, Address string
	Level                         string `json:"@level"`
	text                          string
}

// follow starts the daemon, and waits for its started line.
func (n *node) follow() *liveDaemon {
	n.t.Helper()
	d := &liveDaemon{node: n, cmd: exec.CommandContext(n.t.Context(), n.binary, "run", "-c", n.config), exited: make(chan struct{})}
	stderr, err := d.cmd.StderrPipe()
	n.must(err)
	n.must(d.cmd.Start())
	n.t.Cleanup(func() { <-d.exited })
	go func() {
		defer close(d.exited)
		for lines := bufio.NewScanner(stderr); lines.Scan(); {
			line := liveLine{text: lines.Text()}
			_ = json.Unmarshal(lines.Bytes(), &line) // a panic's lines are kept as text
			d.mu.Lock()
			d.lines = append(d.lines, line)
			d.mu.Unlock()
		}
		_ = d.cmd.Wait()
	}()
	d.awaitLine("started", 1)
	return d
}

func (n *node) must(err error) {
	n.t.Helper()
	if err != nil {
		n.t.Fatal(err)
	}
}

// beside returns a path in the configuration's folder.
func (n *node) beside(name string) string { return filepath.Join(filepath.Dir(n.config), name) }

// logged returns the lines so far with any of the event codes, or with none given all.
func (d *liveDaemon) logged(events ...string) []liveLine {
	d.mu.Lock()
	defer d.mu.Unlock()
	return slices.DeleteFunc(slices.Clone(d.lines), func(l liveLine) bool { return events != nil && !slices.Contains(events, l.Event) })
}

func (d *liveDaemon) logText() string {
	var text strings.Builder
	for _, line := range d.logged() {
		text.WriteString(line.text + "\n")
	}
	return text.String()
}

func (d *liveDaemon) await(what string, done func() bool) {
	d.t.Helper()
	deadline := time.After(patience)
	for wait := 10 * time.Millisecond; !done(); wait = min(2*wait, 250*time.Millisecond) {
		select {
		case <-time.After(wait):
			continue
		case <-d.exited:
		case <-deadline:
		}
		d.t.Fatalf("waited in vain for %s:\n%s", what, d.logText())
	}
}

// awaitLine returns the nth line with an event code, counting from 1.
func (d *liveDaemon) awaitLine(event string, nth int) liveLine {
	d.t.Helper()
	d.await(event, func() bool { return len(d.logged(event)) >= nth })
	return d.logged(event)[nth-1]
}

// awaitEvents waits until the pipelines together have taken at least so many events.
func (d *liveDaemon) awaitEvents(events int) {
	d.t.Helper()
	d.await("the events to be applied", func() bool {
		var status struct{ Pipelines []struct{ Events int } }
		printed, _ := d.exec(0, "status", "--format", "json")
		d.must(json.Unmarshal(printed, &status))
		taken := 0
		for _, p := range status.Pipelines {
			taken += p.Events
		}
		return taken >= events
	})
}

// paste gives a line to a shell, and agrees to what it asks.
func (d *liveDaemon) paste(line string) {
	d.t.Helper()
	ctx, cancel := context.WithTimeout(d.t.Context(), patience)
	defer cancel()
	cmd := exec.CommandContext(ctx, "sh", "-c", line)
	cmd.Env = append(os.Environ(), "PATH="+filepath.Dir(d.binary))
	cmd.Stdin = strings.NewReader("y\n")
	if out, err := cmd.CombinedOutput(); err != nil {
		d.t.Fatalf("%s: %v\n%s", line, err, out)
	}
}

// stop ends the daemon cleanly.
func (d *liveDaemon) stop() {
	d.t.Helper()
	d.must(d.cmd.Process.Signal(syscall.SIGTERM))
	select {
	case <-d.exited:
	case <-time.After(patience):
		d.t.Fatalf("the daemon does not stop:\n%s", d.logText())
	}
	if !d.cmd.ProcessState.Success() {
		d.t.Fatalf("the daemon ended with %v:\n%s", d.cmd.ProcessState, d.logText())
	}
}
