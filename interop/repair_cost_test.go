//go:build interop && linux

package interop

import (
	"fmt"
	"os"
	"strconv"
	"strings"
	"testing"
	"time"
)

// readersCPU returns the processor time that the server has spent so far on ingestd's connections.
func (o *origin) readersCPU(t *testing.T) (spent time.Duration) {
	t.Helper()
	if !o.isMySQL() {
		// A backend's time is added to the postmaster's account when it exits. The traffic's and the connector's do not exit.
		time.Sleep(100 * time.Millisecond)
		return childrenCPU(t, processNamed("postgres"))
	}
	o.exec(t, "UPDATE performance_schema.setup_consumers SET enabled = 'YES' WHERE name = 'events_statements_cpu'")
	const nanoseconds = "SELECT coalesce(sum(sum_cpu_time), 0) DIV 1000 FROM performance_schema.events_statements_summary_by_user_by_event_name WHERE user = 'ingestd'"
	o.read(t, nanoseconds, func(cells [][]byte) { spent = time.Duration(parseCount(t, string(cells[0]))) })
	return spent
}

// childrenCPU returns the user and system time of a process's children that have exited.
func childrenCPU(t *testing.T, p *process) time.Duration {
	t.Helper()
	// These are cutime and cstime in proc(5), counted from the field after the command's name.
	const user, system, tick = 13, 14, 10 * time.Millisecond
	_, rest, _ := strings.Cut(procFile(t, p, "stat"), ") ")
	fields := strings.Fields(rest)
	return time.Duration(parseCount(t, fields[user])+parseCount(t, fields[system])) * tick
}

// peakMemory returns the most bytes that a process has had resident.
func peakMemory(t *testing.T, p *process) int64 {
	t.Helper()
	_, rest, _ := strings.Cut(procFile(t, p, "status"), "VmHWM:")
	return parseCount(t, strings.Fields(rest)[0]) << 10
}

func procFile(t *testing.T, p *process, name string) string {
	t.Helper()
	text, err := os.ReadFile(fmt.Sprintf("/proc/%d/%s", p.Cmd.Process.Pid, name))
	check(t, err)
	return string(text)
}

func parseCount(t *testing.T, text string) int64 {
	t.Helper()
	n, err := strconv.ParseInt(text, 10, 64)
	check(t, err)
	return n
}
