package pipeline

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"strings"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/cockroachdb/pebble/v2/vfs"
	"github.com/cockroachdb/pebble/v2/vfs/errorfs"
)

// powerCut is what a disk kept.
type powerCut struct {
	disk *vfs.MemFS
	at   string
}

// cutter is a disk that keeps a fair sample of the power cuts that could have come before its writes.
type cutter struct {
	vfs.FS
	disk *vfs.MemFS

	mu     sync.Mutex
	rng    *rand.Rand
	cuts   []powerCut
	writes int
}

func newCutter(from powerCut, seed uint64) *cutter {
	c := &cutter{disk: from.disk, rng: rand.New(rand.NewPCG(seed, 1))}
	c.FS = errorfs.Wrap(c.disk, errorfs.InjectorFunc(c.before))
	return c
}

// Link keeps clear of CrashClone, with which MemFS's can deadlock.
func (c *cutter) Link(oldname, newname string) error {
	if err := c.before(errorfs.Op{Kind: errorfs.OpLink, Path: newname}); err != nil {
		return err
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.disk.Link(oldname, newname)
}

func (c *cutter) before(op errorfs.Op) error {
	if op.Kind.ReadOrWrite() != errorfs.OpIsWrite {
		return nil
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	slot := c.writes
	if c.writes++; slot >= len(c.cuts) {
		slot = c.rng.IntN(c.writes)
	}
	if slot < len(c.cuts) {
		kept := oneOf(c.rng, 0, 100, c.rng.IntN(100), c.rng.IntN(100))
		c.cuts[slot] = powerCut{
			disk: c.disk.CrashClone(vfs.CrashCloneCfg{UnsyncedDataPercent: kept, RNG: c.rng}),
			at:   fmt.Sprintf("%s with %d%% of the unsynced data", op.Path, kept),
		}
	}
	return nil
}

// sample starts a sample of n cuts, and returns the one before.
func (c *cutter) sample(n int) []powerCut {
	c.mu.Lock()
	defer c.mu.Unlock()
	cuts := c.cuts[:min(len(c.cuts), c.writes)]
	c.cuts, c.writes = make([]powerCut, n), 0
	return cuts
}

func TestAFailedFsyncOfTheWALStopsTheShard(t *testing.T) {
	for name, ingest := range map[string]int{"through the memtable": 1 << 20, "as table files": 1} {
		t.Run(name, func(t *testing.T) {
			const failing = 20
			rng, r, disk := rand.New(rand.NewPCG(1, 0)), newRig(t), vfs.NewCrashableMem()
			w, c := newWorkload(r, rng, 12, 60)
			for _, s := range w {
				r.writeFile(s.name, lines(s.events))
			}
			var syncs atomic.Int64
			r.fs = errorfs.Wrap(disk, errorfs.InjectorFunc(func(op errorfs.Op) error {
				if op.Kind == errorfs.OpFileSyncData && strings.Contains(op.Path, ".wal") && syncs.Add(1) == failing {
					return errorfs.ErrInjected
				}
				return nil
			}))
			r.budget.Batch, r.budget.Ingest = 1, ingest
			r.restart()
			if err := r.catchUp(c); !errors.Is(err, errorfs.ErrInjected) {
				t.Fatalf("Wait returned %v", err)
			}
			<-r.shard.Failed()
			if position := r.status().LSN; position != failing-1 {
				t.Errorf("the store is at position %d, want %d", position, failing-1)
			}
			w.check(r)
			err := r.shard.Close()
			if r.shard = nil; !errors.Is(err, errorfs.ErrInjected) || !strings.Contains(err.Error(), "writing the WAL") {
				t.Errorf("Close returned %v", err)
			}
			if n := syncs.Load(); n != failing {
				t.Errorf("the log was synced %d times after the failure", n-failing)
			}
			r.fs = disk.CrashClone(vfs.CrashCloneCfg{})
			r.restart()
			w.finish(r, c, 1, 1)
		})
	}
}

func TestCloseReportsAWALFailureThatComesDuringIt(t *testing.T) {
	r := newRig(t)
	var armed atomic.Bool
	syncing := make(chan struct{})
	r.fs = errorfs.Wrap(vfs.NewMem(), errorfs.InjectorFunc(func(op errorfs.Op) error {
		if op.Kind != errorfs.OpFileSyncData || !strings.Contains(op.Path, ".wal") || !armed.Swap(false) {
			return nil
		}
		close(syncing)
		<-r.shard.engine.Context().Done()
		return errorfs.ErrInjected
	}))
	c, err := r.load(slowHCL)
	r.must(err)
	r.restart()
	r.must(r.shard.Configure(c))
	insert := r.parse("INSERT INTO t VALUES (1, 1)")
	armed.Store(true)
	written := make(chan error)
	go func() { written <- r.shard.Exec(t.Context(), insert, new(printedRows)) }()
	<-syncing
	if err := r.shard.Close(); !errors.Is(err, errorfs.ErrInjected) {
		t.Errorf("Close returned %v", err)
	}
	if err := <-written; err == nil {
		t.Error("the write was acknowledged")
	}
	r.shard = nil
}
