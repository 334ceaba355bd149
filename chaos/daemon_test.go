package chaos

import (
	"bufio"
	"bytes"
	"context"
	"encoding/json"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/ingestd/ingestd/internal/orders/orderstest"
)

// patience only turns a hang into a failure. No passing test comes near it.
const patience = 2 * time.Minute

// A node is a configuration and its data directory.
type node struct {
	t      *testing.T
	binary string
	config string
}

// newNode returns a node that is configured with the given blocks.
func newNode(t *testing.T, blocks ...string) *node {
	t.Helper()
	binary, err := build()
	if err != nil {
		t.Fatal(err)
	}
	n := &node{t: t, binary: binary, config: filepath.Join(t.TempDir(), "ingestd.hcl")}
	n.configure(blocks...)
	return n
}

// configure writes a configuration that logs as JSON and has the given blocks.
func (n *node) configure(blocks ...string) {
	n.t.Helper()
	hcl := "data_dir = \"data\"\nlog { format = \"json\" }\n" + strings.Join(blocks, "\n")
	if err := os.WriteFile(n.config, []byte(hcl), 0o644); err != nil {
		n.t.Fatal(err)
	}
}

func (n *node) command(name string, args ...string) *exec.Cmd {
	ctx, cancel := context.WithTimeout(n.t.Context(), patience)
	n.t.Cleanup(cancel)
	return exec.CommandContext(ctx, n.binary, append(append(strings.Fields(name), "-c", n.config), args...)...)
}

// exec runs a command, which must exit with the given status.
func (n *node) exec(status int, name string, args ...string) (stdout, stderr []byte) {
	n.t.Helper()
	var out, log bytes.Buffer
	cmd := n.command(name, args...)
	cmd.Stdout = &out
	cmd.Stderr = &log
	if err := cmd.Run(); cmd.ProcessState.ExitCode() != status {
		n.t.Fatalf("ingestd %s %q: %v, want exit status %d\n%.2000s\n%s", name, args, err, status, &out, &log)
	}
	return out.Bytes(), log.Bytes()
}

// query returns a statement's rows as JSON Lines.
func (n *node) query(sql string) []byte {
	n.t.Helper()
	rows, _ := n.exec(0, "sql", "--format", "json", sql)
	return rows
}

// rowsOf returns a statement's rows, whose columns must all be fields of T.
func rowsOf[T any](n *node, sql string) (rows []T) {
	n.t.Helper()
	dec := json.NewDecoder(bytes.NewReader(n.query(sql)))
	dec.DisallowUnknownFields()
	for dec.More() {
		var row T
		if err := dec.Decode(&row); err != nil {
			n.t.Fatalf("%s: %v", sql, err)
		}
		rows = append(rows, row)
	}
	return rows
}

// catchUp ingests all that has been published, expecting the given exit
// status, then verifies the indexes. It returns the log of the run.
func (n *node) catchUp(status int) []logLine {
	n.t.Helper()
	_, stderr := n.exec(status, "run", "--until-caught-up")
	n.exec(0, "verify")
	return parseLog(stderr)
}

func parseLog(stderr []byte) (log []logLine) {
	for text := range bytes.Lines(stderr) {
		if line, ok := parseLogLine(text); ok {
			log = append(log, line)
		}
	}
	return log
}

// logLine is what these tests read of a line of the log.
type logLine struct {
	Event    string `json:"event"`
	Pipeline string `json:"pipeline"`
	backfillName
	totals
}

// totals are the counts of a `progress` line.
type totals struct {
	orderstest.Counts
	DeadLetters int64 `json:"dead_letters"`
}

// parseLogLine refuses what is not JSON, such as a line cut short by a kill.
// It reads the totals only where they are promised, since another line may use
// one of their names in another way.
func parseLogLine(text []byte) (line logLine, ok bool) {
	if !json.Valid(text) {
		return line, false
	}
	err := json.Unmarshal(text, &line)
	return line, err == nil || line.Event != "progress"
}

// lastLine returns the pipeline's last line with the given event code.
func lastLine(t *testing.T, log []logLine, pipeline, event string) logLine {
	t.Helper()
	for i := len(log) - 1; i >= 0; i-- {
		if log[i].Event == event && log[i].Pipeline == pipeline {
			return log[i]
		}
	}
	t.Fatalf("pipeline %q logged no %s line: %+v", pipeline, event, log)
	return logLine{}
}

// A daemon is a running `ingestd run`.
type daemon struct {
	cmd *exec.Cmd
	// born is when the process was started.
	born              time.Time
	started, caughtUp *milestone
	// exited is closed once the process is gone and its log is read. Only then
	// may log and cmd.ProcessState be used.
	exited chan struct{}
	log    bytes.Buffer
}

// A milestone is the first line with some event code.
type milestone struct {
	// at is set before reached is closed.
	at      time.Time
	reached chan struct{}
}

func (m *milestone) passed() bool {
	select {
	case <-m.reached:
		return true
	default:
		return false
	}
}

// start starts the daemon. It is killed at the end of the test at the latest.
func (n *node) start() *daemon {
	n.t.Helper()
	d := &daemon{
		cmd:      n.command("run"),
		started:  &milestone{reached: make(chan struct{})},
		caughtUp: &milestone{reached: make(chan struct{})},
		exited:   make(chan struct{}),
	}
	stderr, err := d.cmd.StderrPipe()
	if err != nil {
		n.t.Fatal(err)
	}
	if err := d.cmd.Start(); err != nil {
		n.t.Fatal(err)
	}
	d.born = time.Now()
	n.t.Cleanup(func() { <-d.exited })
	go func() {
		defer close(d.exited)
		milestones := map[string]*milestone{"started": d.started, "caught_up": d.caughtUp}
		for lines := bufio.NewReader(stderr); ; {
			text, err := lines.ReadBytes('\n')
			d.log.Write(text)
			if line, ok := parseLogLine(text); ok && milestones[line.Event] != nil {
				m := milestones[line.Event]
				m.at = time.Now()
				close(m.reached)
				delete(milestones, line.Event)
			}
			if err != nil {
				break
			}
		}
		_ = d.cmd.Wait()
	}()
	return d
}

// await returns at the milestone, which the daemon must reach.
func (d *daemon) await(t *testing.T, m *milestone) {
	t.Helper()
	select {
	case <-m.reached:
	case <-d.exited:
		t.Fatalf("the daemon has ended:\n%s", &d.log)
	}
}

// killAfter sends SIGKILL a delay after the milestone, or after now if there
// is none. The channel says whether that is what ended the daemon.
func (d *daemon) killAfter(m *milestone, delay time.Duration) <-chan bool {
	killed := make(chan bool, 1)
	go func() {
		if m != nil {
			select {
			case <-m.reached:
			case <-d.exited:
			}
		}
		select {
		case <-time.After(delay):
			_ = d.cmd.Process.Kill()
			<-d.exited
			killed <- !d.cmd.ProcessState.Exited() && (m == nil || m.passed())
		case <-d.exited:
			killed <- false
		}
	}()
	return killed
}
