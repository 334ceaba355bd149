package chaos

import (
	"flag"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
)

var diskFlag = flag.String("disk", "", "a `folder` on an empty file system, which TestAFullDisk fills; use with -parallel 1")

const rowBytes = 8000

// A crampedNode has its data directory on a small disk, and its events elsewhere.
type crampedNode struct {
	*node
	disk string
	// capacity is about the number of rows that fill the disk.
	capacity int
	sent     int
}

func newCrampedNode(t *testing.T) *crampedNode {
	t.Helper()
	t.Parallel()
	n := &crampedNode{node: newNode(t, `memory = "128MiB"`, fileSource, bulkyHCL(""))}
	if *diskFlag == "" {
		n.disk = t.TempDir()
		if err := syscall.Mount("tmpfs", n.disk, "tmpfs", 0, "size=256m"); err != nil {
			t.Skipf("skipped, since this user cannot mount a small disk (%v); give one with -disk", err)
		}
		t.Cleanup(func() { n.must(syscall.Unmount(n.disk, syscall.MNT_DETACH)) })
	} else {
		n.disk = filepath.Join(*diskFlag, filepath.Base(t.Name()))
		t.Cleanup(func() { n.must(os.RemoveAll(n.disk)) })
	}
	n.must(os.MkdirAll(filepath.Join(n.disk, "data"), 0o700))
	n.must(os.Symlink(filepath.Join(n.disk, "data"), n.beside("data")))
	var usage syscall.Statfs_t
	n.must(syscall.Statfs(n.disk, &usage))
	n.capacity = int(usage.Blocks) * int(usage.Bsize) / rowBytes
	return n
}

func (n *crampedNode) sendRows(count int) {
	n.t.Helper()
	n.appendLines("in", count, func(i int) string {
		return fmt.Sprintf(`{"id":"%08d","n":%[1]d,"v":"%s"}`, n.sent+i, noise(n.sent+i, rowBytes))
	})
	n.sent += count
}

// fill takes all the free space, as another program would.
func (n *crampedNode) fill() {
	n.t.Helper()
	file, err := os.OpenFile(filepath.Join(n.disk, "other"), os.O_WRONLY|os.O_APPEND|os.O_CREATE, 0o600)
	n.must(err)
	for size := 1 << 20; size >= 512; size /= 2 {
		for block := make([]byte, size); err == nil; {
			_, err = file.Write(block)
		}
		err = nil
	}
	n.must(file.Close())
}

func (n *crampedNode) rows() int {
	return rowsOf[counted](n.node, "SELECT count(*) FROM t")[0].Count
}

func (d *liveDaemon) isPaused() bool {
	return len(d.logged("ingestion_paused", "ingestion_resumed"))%2 == 1
}

// crash kills the daemon and starts it again.
func (d *liveDaemon) crash() *liveDaemon {
	d.t.Helper()
	d.must(d.cmd.Process.Kill())
	<-d.exited
	return d.follow()
}

func TestAFullDiskFromTheStream(t *testing.T) {
	n := newCrampedNode(t)
	n.sendRows(n.capacity)
	d := n.follow()
	d.awaitLine("ingestion_paused", 1)
	d = d.crash()
	deleted, most := 0, 0
	d.await("all rows to have been stored", func() bool {
		stored := n.rows()
		most = max(most, stored)
		if d.isPaused() {
			deleted += stored
			n.query(fmt.Sprintf("DELETE FROM t WHERE n < %d", deleted))
			return false
		}
		return deleted+stored == n.sent
	})
	t.Logf("the rows took up to %d%% of the disk", 100*most/n.capacity)
	if most < n.capacity/5 {
		t.Error("that is too little")
	}
	n.wantCount(fmt.Sprintf("t WHERE n >= %d", deleted), n.sent-deleted)
	d.stop()
}

func TestAFullDiskFromStatements(t *testing.T) {
	n := newCrampedNode(t)
	const batch = 500
	n.sendRows(batch)
	d := n.follow()
	d.awaitEvents(batch)
	copies := 0
	for ; ; copies++ {
		refusal := n.send(fmt.Sprintf("INSERT INTO t SELECT 'copy %d ' || id, v, -1 FROM t WHERE id < 'c'", copies))
		if refusal != "" {
			if !strings.Contains(refusal, "53100") {
				t.Fatal(refusal)
			}
			break
		}
	}
	t.Logf("the rows took %d%% of the disk", 100*copies*batch/n.capacity)
	d = d.crash()
	n.wantCount("t", batch+copies*batch)

	n.sendRows(n.capacity / 5)
	n.query("DELETE FROM t WHERE n = -1")
	n.exec(0, "compact")
	d.awaitEvents(n.sent)
	n.wantCount("t", n.sent)
	d.stop()
}

func TestAFullDiskFromAnotherFile(t *testing.T) {
	n := newCrampedNode(t)
	stored := n.capacity / 4
	n.sendRows(stored)
	d := n.follow()
	d.awaitEvents(stored)
	n.sendRows(stored / 8)
	n.fill()
	d.await("a pause", d.isPaused)
	n.wantCount(fmt.Sprintf("t WHERE n < %d", stored), stored)

	n.must(d.cmd.Process.Kill())
	<-d.exited
	n.fill()
	d = n.follow()
	n.wantCount(fmt.Sprintf("t WHERE n < %d", stored), stored)
	n.query(fmt.Sprintf("DELETE FROM t WHERE n < %d", stored))
	n.sendRows(stored / 8)
	d.awaitEvents(n.sent)
	n.wantCount("t", n.sent-stored)
	d.stop()
}

// Shuffled keys leave the rows in files that all overlap, so that no part of them can be compacted alone.
func TestAFullDiskBeforeACompaction(t *testing.T) {
	n := newCrampedNode(t)
	stored := n.capacity / 4
	n.appendLines("in", stored, func(i int) string {
		return fmt.Sprintf(`{"id":"%s","n":-1,"v":"%s"}`, noise(i, 20), noise(i, rowBytes))
	})
	d := n.follow()
	d.awaitEvents(stored)
	n.fill()
	d.awaitLine("compaction_no_room", 1)
	n.query("DELETE FROM t")
	n.sendRows(100)
	d.awaitEvents(stored + 100)
	n.wantCount("t", 100)
	d.stop()
}

func TestAFullDiskThatIsFreedAgain(t *testing.T) {
	n := newCrampedNode(t)
	stored := n.capacity / 4
	n.appendLines("in", stored, func(i int) string { return fmt.Sprintf(`{"id":"%s","v":"%s"}`, noise(i, 20), noise(i, rowBytes)) })
	d := n.follow()
	d.awaitEvents(stored)
	n.fill()
	d.awaitLine("compaction_no_room", 1)
	n.sendRows(100)
	n.must(os.Remove(filepath.Join(n.disk, "other")))
	d.awaitEvents(stored + 100)
	n.exec(0, "compact")
	n.wantCount("t", stored+100)
	d.stop()
}

func TestAFullDiskIsEmptiedByExpiry(t *testing.T) {
	n := newCrampedNode(t)
	const at = `column "at" { type = "timestamptz" }` + "\n"
	n.configure(`memory = "128MiB"`, fileSource, bulkyHCL(at))
	stored := n.capacity / 4
	n.appendLines("in", stored, func(i int) string {
		return fmt.Sprintf(`{"id":"old %08d","at":"2000-01-01T00:00:00Z","v":"%s"}`, i, noise(i, rowBytes))
	})
	d := n.follow()
	d.awaitEvents(stored)
	n.fill()
	d.await("a pause", d.isPaused)
	d.stop()

	n.configure(`memory = "128MiB"`, fileSource, bulkyHCL(at+"ttl {\n column = \"at\"\n after = \"10s\"\n }"))
	n.sendRows(100)
	n.fill()
	d = n.follow()
	d.awaitEvents(stored + 100)
	d.await("the old rows to expire", func() bool { return n.rows() == 100 })
	d.stop()
}

func TestAFullDiskHoldsUpABackfill(t *testing.T) {
	n := newCrampedNode(t)
	n.configure(`memory = "128MiB"`, familyHCL)
	n.appendTo("parents", fmt.Sprintf(`{"id":1,"name":"%s"}`+"\n", noise(0, rowBytes)))
	n.appendLines("children", n.capacity, func(i int) string { return fmt.Sprintf(`{"id":%d,"parent":1}`, i) })
	d := n.follow()
	d.awaitEvents(1 + n.capacity)
	d.stop()

	n.configure(`memory = "128MiB"`, familyHCL, `join_index "family" { sql = "SELECT c.id, p.name FROM parents p JOIN children c ON c.parent = p.id" }`)
	d = n.follow()
	d.awaitLine("fill_waiting", 1)
	n.query("DELETE FROM children WHERE id >= 100")
	d.await("the join index", func() bool { return n.send("SELECT count(*) FROM family") == "" })
	n.wantCount("family", 100)
	d.stop()
}

func TestAFullDiskIsNotMadeOfTheWAL(t *testing.T) {
	n := newCrampedNode(t)
	updates := n.capacity * rowBytes >> 20 * 5 / 4
	n.appendLines("in", updates, func(i int) string { return fmt.Sprintf(`{"id":"%d","n":%d,"v":"%s"}`, i%10, i, noise(i, 1<<20)) })
	d := n.follow()
	d.awaitEvents(updates)
	n.wantCount(fmt.Sprintf("t WHERE n >= %d", updates-10), 10)
	d.stop()
}
