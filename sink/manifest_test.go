package sink

import (
	"errors"
	"io"
	"math/rand/v2"
	"slices"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/cockroachdb/pebble/v2/vfs"
	"github.com/cockroachdb/pebble/v2/vfs/errorfs"

	"github.com/ingestd/ingestd/internal/durable"
)

// A power cut may keep the directory entry of a new marker and lose that of the manifest which it names.
func TestAPowerCutWhileTheManifestIsReplaced(t *testing.T) {
	fs, rng := vfs.NewCrashableMem(), rand.New(rand.NewPCG(1, 2))
	var cuts []*vfs.MemFS
	var marked atomic.Bool
	s := openStore(t, errorfs.Wrap(fs, errorfs.InjectorFunc(func(op errorfs.Op) error {
		if marked.Load() {
			for range 20 {
				cuts = append(cuts, fs.CrashClone(vfs.CrashCloneCfg{UnsyncedDataPercent: 50, RNG: rng}))
			}
		}
		marked.Store(op.Kind == errorfs.OpCreate && strings.Contains(op.Path, "marker.manifest"))
		return nil
	})))
	must(t, s.Flush())
	if len(cuts) == 0 {
		t.Fatal("no marker was written")
	}
	for _, cut := range cuts {
		openStore(t, cut)
	}
}

func TestAStoreThatLostItsMarkerKeepsItsTables(t *testing.T) {
	fs := vfs.NewMem()
	s, err := Open(options(fs))
	must(t, err)
	must(t, errors.Join(apply(s, nil, put(1, 1)), s.Flush(), s.Close()))
	names, err := fs.List("store")
	must(t, err)
	marker := "store/" + names[slices.IndexFunc(names, func(name string) bool { return strings.HasPrefix(name, "marker.manifest") })]
	must(t, fs.Rename(marker, "aside"))
	if _, err := Open(options(fs)); err == nil || !strings.Contains(err.Error(), "marker.manifest is missing") {
		t.Fatalf("got %v", err)
	}
	must(t, fs.Rename("aside", marker))
	r := openStore(t, fs).Latest()
	if found := present(t, r); !slices.Equal(found, []int{1}) {
		t.Errorf("the store has %v", found)
	}
}

// Left to itself Pebble panics at some of these, and at others blocks every reader.
func TestAnyFailedWriteOfTheStoresOwnFilesFailsIt(t *testing.T) {
	failsAStore(t)
	for failing := int64(1); ; failing++ {
		var writes atomic.Int64
		s, err := Open(options(errorfs.Wrap(vfs.NewMem(), errorfs.InjectorFunc(func(op errorfs.Op) error {
			switch op.Kind {
			case errorfs.OpCreate, errorfs.OpRename, errorfs.OpFileWrite, errorfs.OpFileSync, errorfs.OpFileSyncData:
				if writes.Add(1) == failing {
					return errorfs.ErrInjected
				}
			}
			return nil
		}))))
		if err == nil {
			r := snapshot(t, s)
			err = errors.Join(apply(s, nil, put(1, 1)), s.Flush(), r.Close(), s.Close())
		}
		if writes.Load() < failing {
			must(t, err)
			return
		}
		if !errors.Is(err, errorfs.ErrInjected) {
			t.Fatalf("write %d failed, and the store said: %v", failing, err)
		}
	}
}

func TestAStoreOnTrialKeepsTheTablesThatItsManifestHasLost(t *testing.T) {
	fs := vfs.NewMem()
	files := func(part string) []string {
		names, err := fs.List("store")
		must(t, err)
		slices.Sort(names)
		return slices.DeleteFunc(names, func(name string) bool { return !strings.Contains(name, part) || strings.HasPrefix(name, "marker.") })
	}
	s, err := Open(options(fs))
	must(t, err)
	must(t, errors.Join(apply(s, nil, put(1, 1)), s.Flush(), s.Close()))
	tables, manifest := files(".sst"), slices.Max(files("MANIFEST-"))
	f, err := fs.OpenReadWrite("store/"+manifest, vfs.WriteCategoryUnspecified)
	must(t, err)
	info, err := f.Stat()
	must(t, err)
	_, err = f.WriteAt([]byte("damage"), info.Size()-6)
	must(t, errors.Join(err, f.Close()))

	opts := options(fs)
	opts.DeferRemovals = true
	for range 3 {
		s, err = Open(opts)
		must(t, err)
		must(t, s.Close())
	}
	if left := files(".sst"); len(left) == 0 || !slices.Equal(left, tables) || len(files(manifest)) == 0 {
		t.Fatalf("of %q and %s, the store has %q", tables, manifest, files(""))
	}
	if s.ResumeRemovals(); len(files(".sst"))+len(files(manifest)) > 0 {
		t.Errorf("once trusted, the store has %q", files(""))
	}
}

// The kill leaves a compaction's edit unsynced. The next start must not remove its inputs while a power cut can lose the edit.
func TestAPowerCutAfterAKillDuringACompaction(t *testing.T) {
	failsAStore(t)
	fs := vfs.NewCrashableMem()
	var killed atomic.Bool
	s, err := Open(options(errorfs.Wrap(fs, errorfs.InjectorFunc(func(op errorfs.Op) error {
		syncs := op.Kind == errorfs.OpFileSync || op.Kind == errorfs.OpFileSyncData
		if killed.Load() && syncs && strings.Contains(op.Path, "MANIFEST") {
			return errorfs.ErrInjected
		}
		return nil
	}))))
	must(t, err)
	for n := range 2 {
		must(t, errors.Join(apply(s, nil, put(1, n)), s.Flush()))
	}
	killed.Store(true)
	if err := s.Compact(t.Context()); !errors.Is(err, errorfs.ErrInjected) {
		t.Fatalf("the compaction ended with %v", err)
	}
	// A compaction can get this far while Pebble is still opening, before it has created its empty log.
	must(t, fs.Remove("store/000002.log"))

	s, err = Open(options(unlocked{fs}))
	must(t, err)
	must(t, errors.Join(s.Close(), durable.SyncDir(fs, "store")))
	r := openStore(t, fs.CrashClone(vfs.CrashCloneCfg{})).Latest()
	if found := present(t, r); !slices.Equal(found, []int{1}) {
		t.Errorf("the store has %v", found)
	}
}

// unlocked ignores the lock of a store that was abandoned.
type unlocked struct{ vfs.FS }

func (unlocked) Lock(string) (io.Closer, error) { return io.NopCloser(nil), nil }

// The size is asked for when the disk is low, which is also when such a write fails.
func TestTheSizeIsToldAfterAFailedWriteOfTheManifest(t *testing.T) {
	failsAStore(t)
	var full atomic.Bool
	s := openStore(t, errorfs.Wrap(vfs.NewMem(), errorfs.InjectorFunc(func(op errorfs.Op) error {
		if full.Load() && op.Kind == errorfs.OpFileWrite && strings.Contains(op.Path, "MANIFEST") {
			return errorfs.ErrInjected
		}
		return nil
	})))
	full.Store(true)
	if err := errors.Join(apply(s, nil, put(1, 1)), s.Flush()); !errors.Is(err, errorfs.ErrInjected) || s.Bytes() != 0 {
		t.Fatalf("got %v", err)
	}
}
