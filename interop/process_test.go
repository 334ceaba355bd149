//go:build interop && linux

package interop

import (
	"context"
	"fmt"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"testing"

	"github.com/ingestd/ingestd/internal/servers"
)

// process is a child that cannot outlive the tests.
type process struct {
	*servers.Process
	name string
}

// processes are all that were started. Some subtests run side by side, so it has a lock.
var (
	processes   []*process
	processesMu sync.Mutex
)

// start runs cmd, and appends its output to the log of that name.
func start(t *testing.T, name string, cmd *exec.Cmd) *process {
	t.Helper()
	p, err := servers.Start(cmd, logOf(name))
	if err != nil {
		t.Fatalf("start %s: %v", name, err)
	}
	return adopt(name, p)
}

func logOf(name string) string { return filepath.Join(root, name+".log") }

// adopt has a process stopped at the end of the tests.
func adopt(name string, p *servers.Process) *process {
	processesMu.Lock()
	defer processesMu.Unlock()
	processes = append(processes, &process{p, name})
	return processes[len(processes)-1]
}

// processNamed returns the first that was started under a name.
func processNamed(name string) *process {
	processesMu.Lock()
	defer processesMu.Unlock()
	return processes[slices.IndexFunc(processes, func(p *process) bool { return p.name == name })]
}

// patiently returns a context that ends when patience does.
func patiently(t *testing.T) context.Context {
	ctx, cancel := context.WithTimeout(t.Context(), patience)
	t.Cleanup(cancel)
	return ctx
}

func stopProcesses() {
	for _, p := range slices.Backward(processes) {
		p.Kill()
	}
}

func (p *process) wait(t *testing.T) {
	t.Helper()
	eventually(t, p.name+" to exit", func() error {
		if !p.Exited() {
			return fmt.Errorf("it is still running; see %s", p.Log)
		}
		return nil
	})
}

// succeed waits for the process to exit with status 0.
func (p *process) succeed(t *testing.T) {
	t.Helper()
	p.wait(t)
	if p.Err() != nil {
		t.Fatalf("%s: %v\n%s", p.name, p.Err(), p.Tail())
	}
}

func (p *process) mustBeRunning(t *testing.T) {
	t.Helper()
	if p.Exited() {
		t.Fatalf("%s has exited: %v\n%s", p.name, p.Err(), p.Tail())
	}
}

// await is eventually, but fails at once if the process exits.
func (p *process) await(t *testing.T, what string, attempt func() error) {
	t.Helper()
	eventually(t, what, func() error {
		p.mustBeRunning(t)
		return attempt()
	})
}

func freeAddress(t *testing.T) string {
	t.Helper()
	address, err := servers.FreeAddress()
	check(t, err)
	return address
}

func portOf(address string) string {
	_, port, _ := strings.Cut(address, ":")
	return port
}
