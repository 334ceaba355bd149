package main

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"time"
)

// coldMemory is the setting `memory` in that scenario, and coldLimit what the daemon and its page cache may use together.
const coldMemory, coldLimit = 256 * mib, 320 * mib

// cold measures a table that is several times larger than the memory for it, and the same table in the page cache.
func cold(ctx context.Context, b *benchmark, s scenario) (*section, error) {
	group, err := b.newCgroup(coldLimit)
	if err != nil {
		return nil, err
	}
	from, err := b.loaded(ctx, product, s.events)
	if err != nil {
		return nil, err
	}
	feed, err := b.newFeed(ctx, s.events)
	if err != nil {
		return nil, err
	}
	t, api, err := from.clone(ctx, s.name, setup{memory: coldMemory}, feed.topic)
	if err != nil {
		return nil, err
	}
	seconds := min(20, float64(s.events)/eventsPerSecondOfPoint)
	backlog := max(1, s.events/30)
	out := newSection(s, fmt.Sprintf("The table takes %s MiB, and `memory` is %d MiB. The backlog is %s more events, and a point lasts %.0f s.", count(int(from.disk/mib)), coldMemory/mib, count(backlog), seconds),
		"With its page cache", "Backlog, events a second", "p99 at 1,000, ms", "p99 at 10,000, ms", "KiB read an event")
	for _, limited := range []bool{false, true} {
		name := "Unlimited"
		if limited {
			name = fmt.Sprintf("Within %d MiB", coldLimit/mib)
			t.launcher = group.launcher()
			if err := evict(t.data()); err != nil {
				return nil, err
			}
		}
		cells, err := t.measureCold(ctx, feed, api, backlog, seconds)
		if err != nil {
			return nil, fmt.Errorf("%s: %w", name, err)
		}
		out.addRow(append([]string{name}, cells...)...)
	}
	times := float64(from.disk) / coldLimit
	out.addVerdict(times >= 3, "the table is at least 3 times the limit (%.1f)", times)
	t.launcher = nil
	if err := t.checkRows(ctx, feed.table(), "orders"); err != nil {
		return nil, err
	}
	return out, os.RemoveAll(t.path(""))
}

// measureCold starts a daemon on a backlog, and then feeds it at the first two paces.
func (t *trial) measureCold(ctx context.Context, feed *feed, api listeners, backlog int, seconds float64) (cells []string, err error) {
	sentBefore := feed.sent
	if err := feed.fill(ctx, backlog); err != nil {
		return nil, err
	}
	quiesce()
	began := time.Now()
	d, err := t.startFollower(ctx, feed, api, t.profileFlags()...)
	if err != nil {
		return nil, err
	}
	defer d.kill()
	if err := d.awaitEvents(ctx, t.topic.events+feed.sent); err != nil {
		return nil, err
	}
	cells = append(cells, figure(float64(backlog)/time.Since(began).Seconds(), 0))
	for _, pace := range paces[:2] {
		p, err := feed.probe(ctx, d, pace, seconds)
		if err != nil {
			return nil, err
		}
		cells = append(cells, figure(p.p99(), 1))
	}
	read := numberAfter(readProc(strconv.Itoa(d.Cmd.Process.Pid), "io"), "\nread_bytes:")
	return append(cells, figure(float64(read)/1024/float64(feed.sent-sentBefore), 1)), d.stop(ctx)
}

// evict drops a folder's files from the page cache, where they would count against no limit of the daemon's.
func evict(dir string) error {
	quiesce()
	return filepath.WalkDir(dir, func(path string, entry fs.DirEntry, err error) error {
		if err != nil || !entry.Type().IsRegular() {
			return err
		}
		return runCommand(exec.Command("dd", "if="+path, "iflag=nocache", "count=0"), nil)
	})
}

// A cgroup is the folder of one of Linux's control groups, which limits memory and page cache together.
type cgroup string

var ownMemoryCgroup = regexp.MustCompile(`(?m)^\d+:memory:(.*)$`)

// newCgroup makes one in that of -cgroup, or else in this process's own. It is removed at the end of the run.
func (b *benchmark) newCgroup(limit int) (cgroup, error) {
	parent := b.opts.cgroup
	if own := ownMemoryCgroup.FindSubmatch(readProc("self", "cgroup")); parent == "" && own != nil {
		parent = "/sys/fs/cgroup/memory" + string(own[1])
	}
	if parent == "" {
		return "", errors.New("give -cgroup, the folder of a control group whose children have the memory controller")
	}
	dir, err := os.MkdirTemp(parent, "ingestd-bench-")
	if err != nil {
		return "", fmt.Errorf("making a control group, which may take root or -cgroup: %w", err)
	}
	b.addCleanup(func() { _ = os.Remove(dir) })
	settings := []string{filepath.Join(dir, "memory.max"), filepath.Join(dir, "memory.limit_in_bytes")} // of versions 2 and 1
	at := slices.IndexFunc(settings, func(file string) bool {
		_, err := os.Stat(file)
		return err == nil
	})
	if at < 0 {
		return "", fmt.Errorf("the children of %s have no memory controller", parent)
	}
	return cgroup(dir), os.WriteFile(settings[at], []byte(strconv.Itoa(limit)), 0)
}

// launcher is a command that runs its arguments in the group.
func (g cgroup) launcher() []string {
	return []string{"sh", "-c", `echo $$ >"$0/cgroup.procs" && exec "$@"`, string(g)}
}
