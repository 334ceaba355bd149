package backup

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/cockroachdb/pebble/v2/vfs"
	"github.com/cockroachdb/pebble/v2/vfs/errorfs"
	"github.com/hashicorp/go-hclog"

	"github.com/ingestd/ingestd/checkpoint"
	"github.com/ingestd/ingestd/internal/durable"
	"github.com/ingestd/ingestd/internal/kv"
	"github.com/ingestd/ingestd/internal/overlay"
	"github.com/ingestd/ingestd/sink"
	"github.com/ingestd/ingestd/wal"
)

const (
	frozen, folder, shard = "frozen", "backups/monday", "data/shard"
	position              = 7
)

var key = append(kv.NewKeyspace(1, false).Append(nil), "key"...)

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func copier(fs vfs.FS) Copier { return Copier{FS: fs, Report: func(_, _ int64) {}} }

func write(ctx context.Context, fs vfs.FS) error {
	_, err := copier(fs).Write(ctx, frozen, folder, time.Unix(0, 0))
	return err
}

func restore(ctx context.Context, fs vfs.FS) error {
	_, err := copier(fs).Restore(ctx, folder, shard, rand.NewPCG(1, 2))
	return err
}

func openStore(t *testing.T, fs vfs.FS, dir string) *sink.Store {
	t.Helper()
	store, err := sink.Open(sink.Options{FS: fs, Dir: dir, CacheBytes: 8 << 20, IngestBytes: 1 << 20, Log: hclog.NewNullLogger()})
	must(t, err)
	return store
}

// frozenDisk has a frozen store with one key.
func frozenDisk(t *testing.T) *vfs.MemFS {
	disk := vfs.NewCrashableMem()
	store, writes := openStore(t, disk, "store"), overlay.New(nil, nil)
	writes.Put(key, []byte("value"))
	new(checkpoint.Commit).Write(writes, position)
	writes.Close()
	must(t, store.Apply(writes, func() error { return nil }))
	must(t, store.Freeze(func(dir string) error {
		_, err := vfs.Clone(disk, disk, dir, frozen, vfs.CloneSync)
		return errors.Join(err, durable.SyncDir(disk, ""))
	}))
	must(t, store.Close())
	return disk
}

func wantWholeShard(t *testing.T, fs vfs.FS) {
	t.Helper()
	store := openStore(t, fs, shard+"/store")
	log, found, err := checkpoint.Recover(store, wal.Options{FS: fs, Dir: shard + "/wal", Random: rand.NewPCG(3, 4)}, nil)
	must(t, err)
	reader := store.Latest()
	got, err := reader.Get(key)
	must(t, errors.Join(err, reader.Close(), log.Close(), store.Close()))
	if string(got) != "value" || found.LSN != position {
		t.Fatalf("the shard has %q at position %d", got, found.LSN)
	}
}

// cuts returns what a kill and a power cut would leave of the disk before each write that run makes.
func cuts(t *testing.T, disk *vfs.MemFS, run func(context.Context, vfs.FS) error) (left []*vfs.MemFS) {
	var mu sync.Mutex
	random := rand.New(rand.NewPCG(5, 6))
	must(t, run(t.Context(), errorfs.Wrap(disk, errorfs.InjectorFunc(func(op errorfs.Op) error {
		mu.Lock()
		defer mu.Unlock()
		for _, kept := range []int{0, 50, 100} {
			if op.Kind.ReadOrWrite() == errorfs.OpIsWrite {
				left = append(left, disk.CrashClone(vfs.CrashCloneCfg{UnsyncedDataPercent: kept, RNG: random}))
			}
		}
		return nil
	}))))
	return left
}

func TestAnInterruptedBackupIsWholeOrCanBeMadeAgain(t *testing.T) {
	disk, unfinished := frozenDisk(t), 0
	for _, left := range cuts(t, disk, write) {
		if _, err := copier(left).Read(folder); err != nil {
			if unfinished++; !strings.Contains(err.Error(), "holds no whole backup") {
				t.Fatal(err)
			}
			must(t, write(t.Context(), left))
		}
		must(t, restore(t.Context(), left))
		wantWholeShard(t, left)
	}
	if unfinished == 0 {
		t.Error("no cut fell within the backup")
	}
	must(t, restore(t.Context(), disk.CrashClone(vfs.CrashCloneCfg{})))
}

func TestAnInterruptedRestoreIsWholeOrCanBeMadeAgain(t *testing.T) {
	disk, unfinished := frozenDisk(t), 0
	must(t, write(t.Context(), disk))
	for _, left := range cuts(t, disk, restore) {
		if _, err := left.Stat(shard); err != nil {
			unfinished++
			must(t, restore(t.Context(), left))
		}
		wantWholeShard(t, left)
	}
	if unfinished == 0 {
		t.Error("no cut fell within the restore")
	}
	wantWholeShard(t, disk.CrashClone(vfs.CrashCloneCfg{}))
}

func TestACancelledCopyLeavesNoFiles(t *testing.T) {
	disk := frozenDisk(t)
	cancelled, cancel := context.WithCancel(t.Context())
	cancel()
	for _, step := range []struct {
		run       func(context.Context, vfs.FS) error
		dir, left string
	}{{write, folder, "[UNFINISHED]"}, {restore, "data", "[]"}} {
		if err := step.run(cancelled, disk); !errors.Is(err, context.Canceled) {
			t.Fatalf("got %v", err)
		}
		if names, err := disk.List(step.dir); fmt.Sprint(names) != step.left {
			t.Errorf("%s has %q (%v)", step.dir, names, err)
		}
		must(t, step.run(t.Context(), disk))
	}
	wantWholeShard(t, disk)
}

func TestADamagedBackupIsRefused(t *testing.T) {
	whole := frozenDisk(t)
	must(t, write(t.Context(), whole))
	m, err := copier(whole).Read(folder)
	must(t, err)
	type damage struct{ name, content, want string }
	damages := []damage{
		{manifestName, `{"format":"ingestd data format 1","fi`, "BACKUP is damaged"},
		{manifestName, `{"format":"ingestd data format 1","files":[{"name":"../x","sha256":"0"}]}`, "BACKUP is damaged"},
		{manifestName, `{"format":"ingestd data format 99"}`, `the backup is of "ingestd data format 99"`},
	}
	for _, f := range m.Files {
		damages = append(damages, damage{"store/" + f.Name, "other", f.Name + " is damaged"})
	}
	for _, d := range damages {
		disk := whole.CrashClone(vfs.CrashCloneCfg{})
		must(t, copier(disk).create(folder, d.name, []byte(d.content)))
		if err := restore(t.Context(), disk); err == nil || !strings.Contains(err.Error(), d.want) {
			t.Errorf("%s: got %v, want %q", d.name, err, d.want)
		}
		if names, _ := disk.List("data"); len(names) > 0 {
			t.Errorf("%s: the restore left %q", d.name, names)
		}
	}
}
