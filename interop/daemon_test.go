//go:build interop && linux

package interop

import (
	"bytes"
	"context"
	"encoding/json"
	"fmt"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
)

var ingestdBinary shared[string]

// daemon is one configuration and store of ingestd, driven through its command line.
type daemon struct {
	name, binary, config string
	process              *process
}

func newDaemon(t *testing.T, stem, hcl string) *daemon {
	t.Helper()
	d := &daemon{name: unique(stem)}
	d.binary = ingestdBinary.get(t, func() string {
		touchSources(t)
		return goBuild(t, "ingestd", "../cmd/ingestd")
	})
	folder(t, d.name)
	d.configure(t, hcl)
	return d
}

// configure writes the configuration for the next start.
func (d *daemon) configure(t *testing.T, hcl string) {
	t.Helper()
	d.config = writeFile(t, filepath.Join(root, d.name), "ingestd.hcl", "data_dir = \"data\"\n\n"+hcl)
}

func (d *daemon) launch(t *testing.T, flags ...string) {
	t.Helper()
	d.process = start(t, d.name, exec.Command(d.binary, append([]string{"run", "-c", d.config}, flags...)...))
	t.Cleanup(d.process.Kill)
}

// start returns once the daemon answers on its socket. Until then, any command
// but status --check would open the store itself.
func (d *daemon) start(t *testing.T) {
	t.Helper()
	d.launch(t)
	d.process.await(t, d.name+" to start", func() error {
		out, err := d.try(t, "status", "--check")
		if len(out) > 0 {
			d.offsets(t)
		}
		return err
	})
}

// catchUp reads up to the present ends of the topics, and exits.
func (d *daemon) catchUp(t *testing.T) {
	t.Helper()
	d.launch(t, "--until-caught-up")
	d.process.succeed(t)
}

func (d *daemon) stop(t *testing.T) {
	t.Helper()
	check(t, d.process.Cmd.Process.Signal(syscall.SIGTERM))
	d.process.succeed(t)
}

// crash sends SIGKILL and starts the daemon again.
func (d *daemon) crash(t *testing.T) {
	t.Helper()
	d.process.mustBeRunning(t)
	d.process.Kill()
	d.start(t)
}

func (d *daemon) try(t *testing.T, args ...string) ([]byte, error) {
	ctx, cancel := context.WithTimeout(t.Context(), patience)
	defer cancel()
	cmd := exec.CommandContext(ctx, d.binary, append(args, "-c", d.config)...)
	var stderr bytes.Buffer
	cmd.Stderr = &stderr
	cmd.SysProcAttr = &syscall.SysProcAttr{Pdeathsig: syscall.SIGKILL}
	out, err := cmd.Output()
	if err != nil {
		err = fmt.Errorf("ingestd %s: %w\n%s%s", strings.Join(args, " "), err, out, &stderr)
	}
	return out, err
}

func (d *daemon) run(t *testing.T, args ...string) []byte {
	t.Helper()
	out, err := d.try(t, args...)
	check(t, err)
	return out
}

// query returns the rows of the statements.
func query[Row any](t *testing.T, d *daemon, sql string) []Row {
	t.Helper()
	rows := []Row{}
	for line := range bytes.Lines(d.run(t, "sql", "--format", "json", sql)) {
		var row Row
		check(t, json.Unmarshal(line, &row))
		rows = append(rows, row)
	}
	return rows
}

// offsets returns the stored offsets. It fails the test if a pipeline has halted.
func (d *daemon) offsets(t *testing.T) map[partition]int64 {
	t.Helper()
	var status struct {
		Pipelines []struct {
			Halt       json.RawMessage
			Partitions []struct {
				partition
				Offset int64
			}
		}
	}
	check(t, json.Unmarshal(d.run(t, "status", "--format", "json"), &status))
	offsets := map[partition]int64{}
	for _, p := range status.Pipelines {
		if p.Halt != nil {
			t.Fatalf("%s has halted: %s", d.name, p.Halt)
		}
		for _, part := range p.Partitions {
			offsets[part.partition] = part.Offset
		}
	}
	return offsets
}

// reach waits until the running daemon has applied everything before the ends.
func (d *daemon) reach(t *testing.T, ends map[partition]int64) {
	t.Helper()
	d.process.await(t, d.name+" to catch up", func() error {
		offsets := d.offsets(t)
		for at, end := range ends {
			if offsets[at] < end {
				return fmt.Errorf("%v is at offset %d of %d\n%s", at, offsets[at], end, d.process.Tail())
			}
		}
		return nil
	})
}
