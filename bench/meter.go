package main

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"runtime/debug"
	"strconv"
	"strings"
	"sync"
	"syscall"
	"time"

	"github.com/ingestd/ingestd/internal/servers"
)

// usage is what some processes took, with their children.
type usage struct {
	wall, cpu time.Duration
	// resident is the peak, and written what was sent to the disk, in bytes.
	resident, written int64
}

// A meter follows processes through Linux's /proc.
type meter struct {
	processes []*servers.Process
	began     time.Time
	before    usage
	peak      int64
	// stop ends the sampling of memory.
	stop func()
}

const samplePause = 100 * time.Millisecond

// startMeter counts from now on for the running servers, and from their start for the fresh processes.
func startMeter(running []*servers.Process, fresh ...*servers.Process) *meter {
	m := &meter{processes: append(fresh, running...), began: time.Now(), before: usageOf(running...)}
	quit, done := make(chan struct{}), make(chan struct{})
	m.stop = sync.OnceFunc(func() {
		close(quit)
		<-done
	})
	go func() {
		defer close(done)
		// The first samples come sooner, so that a short run gets some.
		pause := time.Millisecond
		for last := false; !last; {
			select {
			case <-quit:
				last = true
			case <-time.After(pause):
			}
			var now int64
			for _, p := range m.processes {
				now += residentBytes(p)
			}
			m.peak = max(m.peak, now)
			pause = min(2*pause, samplePause)
		}
	}()
	return m
}

// read ends the metering.
func (m *meter) read() usage {
	wall := time.Since(m.began)
	now := usageOf(m.processes...)
	m.stop()
	return usage{wall: wall, cpu: now.cpu - m.before.cpu, resident: m.peak, written: now.written - m.before.written}
}

// usageOf is the CPU time and the writes of the processes since they started. A child that has ended counts with its parent.
func usageOf(processes ...*servers.Process) (u usage) {
	for _, p := range processes {
		if p == nil {
			continue
		}
		if p.Exited() {
			state := p.Cmd.ProcessState
			u.cpu += state.UserTime() + state.SystemTime()
			u.written += state.SysUsage().(*syscall.Rusage).Oublock * 512
			continue
		}
		for _, pid := range processTree(p) {
			const userTime, tick = 11, 10 * time.Millisecond
			stat := readProc(pid, "stat")
			if fields := strings.Fields(string(stat[bytes.LastIndexByte(stat, ')')+1:])); len(fields) > userTime+4 {
				for _, field := range fields[userTime : userTime+4] {
					ticks, _ := strconv.Atoi(field)
					u.cpu += time.Duration(ticks) * tick
				}
			}
			u.written += numberAfter(readProc(pid, "io"), "\nwrite_bytes:")
		}
	}
	return u
}

// residentBytes is a lone process's peak so far. For one with children it is what they have now, with what they share counted once.
//
// The peak in a process's rusage will not do: Linux starts it at that of its parent, which holds the model.
func residentBytes(p *servers.Process) int64 {
	pids := processTree(p)
	if len(pids) == 1 {
		return numberAfter(readProc(pids[0], "status"), "VmHWM:") << 10
	}
	var own, shared int64
	for _, pid := range pids {
		status := readProc(pid, "status")
		own += numberAfter(status, "RssAnon:")
		shared = max(shared, numberAfter(status, "RssShmem:")+numberAfter(status, "RssFile:"))
	}
	return (own + shared) << 10
}

// processTree returns the IDs of a process and its children.
func processTree(p *servers.Process) []string {
	if p.Exited() {
		return nil
	}
	pid := strconv.Itoa(p.Cmd.Process.Pid)
	return append(strings.Fields(string(readProc(pid, filepath.Join("task", pid, "children")))), pid)
}

// readProc reads a process's file in /proc. It returns nothing if the process has ended.
func readProc(pid, file string) []byte {
	text, _ := os.ReadFile(filepath.Join("/proc", pid, file))
	return text
}

// numberAfter returns the number after the label, or zero.
func numberAfter(text []byte, label string) (n int64) {
	_, rest, _ := bytes.Cut(text, []byte(label))
	_, _ = fmt.Sscan(string(rest), &n)
	return n
}

// canMeter returns an error unless the kernel shows all that a meter reads.
func canMeter() error {
	for _, file := range []string{"/proc/self/io", "/proc/thread-self/children"} {
		if _, err := os.Stat(file); err != nil {
			return fmt.Errorf("the benchmark needs Linux, and its %s", file)
		}
	}
	return nil
}

// untilIdle waits until the processes stay below a tenth of a core each, and returns
// what they used up to the last moment at which they were busy.
func (b *benchmark) untilIdle(ctx context.Context, processes ...*servers.Process) (busy usage, err error) {
	return b.untilIdleFor(ctx, calmAfterBacklog, processes...)
}

// These outlast a wait for the disk, and the times for which ingestd puts compaction off.
const calmAfterBacklog, calmAfterStream = 4 * time.Second, 11 * time.Second

func (b *benchmark) untilIdleFor(ctx context.Context, calm time.Duration, processes ...*servers.Process) (busy usage, err error) {
	const window = 300 * time.Millisecond
	if b.opts.embedded {
		calm = window
	}
	began := time.Now()
	before := usageOf(processes...)
	last := before
	err = processes[0].Await(ctx, window, func() error {
		was := last
		last = usageOf(processes...)
		if last.cpu-was.cpu >= window/10*time.Duration(len(processes)) {
			busy = last.since(before)
			busy.wall = time.Since(began)
		}
		if time.Since(began) < busy.wall+calm {
			return errors.New("it is still at work")
		}
		return nil
	})
	return busy, err
}

// since is the CPU time and the writes between two results of usageOf.
func (u usage) since(before usage) usage {
	return usage{cpu: u.cpu - before.cpu, written: u.written - before.written}
}

// quiesce finishes garbage collection and disk writeback, so that they do not compete with what is timed next.
func quiesce() {
	debug.FreeOSMemory()
	syscall.Sync()
}

// sizeOf adds up the lengths of the files under dir. Files that are removed meanwhile are skipped.
func sizeOf(dir string) (size int64, err error) {
	err = filepath.WalkDir(dir, func(_ string, entry fs.DirEntry, err error) error {
		if err == nil && !entry.IsDir() {
			var info fs.FileInfo
			info, err = entry.Info()
			if err == nil {
				size += info.Size()
			}
		}
		if errors.Is(err, fs.ErrNotExist) {
			return nil
		}
		return err
	})
	return size, err
}
