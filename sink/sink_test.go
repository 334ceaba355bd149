package sink

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"maps"
	"math"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"

	"github.com/cockroachdb/pebble/v2"
	"github.com/cockroachdb/pebble/v2/vfs"
	"github.com/cockroachdb/pebble/v2/vfs/errorfs"
	"github.com/hashicorp/go-hclog"

	"github.com/ingestd/ingestd/internal/kv"
	"github.com/ingestd/ingestd/internal/overlay"
)

// A batch of ingestBytes is applied as table files.
const ingestBytes = 4 << 10

var (
	plain     = kv.NewKeyspace(1, false)
	filtered  = kv.NewKeyspace(2, true)
	keyspaces = []kv.Keyspace{plain, filtered, kv.NewKeyspace(127, true), kv.NewKeyspace(128, false)}
)

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func options(fs vfs.FS) Options {
	return Options{FS: fs, Dir: "store", CacheBytes: 16 << 20, IngestBytes: ingestBytes, Log: hclog.NewNullLogger()}
}

func openStore(t *testing.T, fs vfs.FS) *Store {
	t.Helper()
	s, err := Open(options(fs))
	must(t, err)
	t.Cleanup(func() {
		if s.Err() == nil {
			must(t, s.Close())
		}
	})
	return s
}

func snapshot(t *testing.T, s *Store) *Reader {
	t.Helper()
	r, err := s.Snapshot()
	must(t, err)
	return r
}

// keyOf ends a plain key as a suffix ends, to tempt Split.
func keyOf(keyspace kv.Keyspace, n int) []byte {
	key := binary.BigEndian.AppendUint64(keyspace.Append(nil), uint64(n))
	if kv.Filtered(key) {
		return append(key, 0)
	}
	return append(key, 9)
}

func apply(s *Store, waitForWAL error, write func(*overlay.Overlay)) error {
	writes := overlay.New(nil, nil)
	write(writes)
	writes.Close()
	defer writes.Release()
	return s.Apply(writes, func() error { return waitForWAL })
}

func put(n, size int) func(*overlay.Overlay) {
	return func(o *overlay.Overlay) { o.Put(keyOf(plain, n), make([]byte, size)) }
}

// present lists which of the first plain keys the reader sees, and closes it.
func present(t *testing.T, r *Reader) (found []int) {
	t.Helper()
	for n := range 10 {
		value, err := r.Get(keyOf(plain, n))
		if must(t, err); value != nil {
			found = append(found, n)
		}
	}
	must(t, r.Close())
	return found
}

func TestTheComparerMeetsPebblesChecks(t *testing.T) {
	var suffixes [][]byte
	for _, filter := range []uint64{0, 9, 1 << 63, math.MaxUint64} {
		suffixes = append(suffixes, kv.AppendSuffix(nil, filter))
	}
	// CheckComparer also tries each key without its first bytes, for synthetic prefixes, which
	// the store never uses. Split reads the first byte, so here every byte is like the first.
	c := comparer.EnsureDefaults()
	must(t, pebble.CheckComparer(c, [][]byte{{5, 1}, {5, 3, 1}, {5, 0xff, 1}, {7, 1}, {0xff, 3, 1}}, suffixes))
	must(t, pebble.CheckComparer(c, [][]byte{{0, 2}, {2, 0}, {2, 4, 0}, {0x80, 2, 0}}, nil))
}

func TestShortenedKeysStayInOrderAndGainNoSuffix(t *testing.T) {
	var keys [][]byte
	for _, keyspace := range keyspaces {
		for _, n := range []int{0, 8, 9, 11, 1 << 40} {
			for filter := range uint64(12) {
				key := keyOf(keyspace, n)
				bare := len(key)
				if kv.Filtered(key) {
					key = kv.AppendSuffix(key, filter)
				}
				if keys = append(keys, key); comparer.Split(key) != bare {
					t.Fatalf("%x splits at %d", key, comparer.Split(key))
				}
			}
		}
	}
	slices.SortFunc(keys, bytes.Compare)
	keys = slices.CompactFunc(keys, bytes.Equal)
	for i, a := range keys {
		for _, b := range keys[i+1:] {
			short := comparer.Separator(nil, a, b)
			if bytes.Compare(a, short) > 0 || bytes.Compare(short, b) >= 0 || comparer.Split(short) < len(short) && !bytes.Equal(short, a) {
				t.Fatalf("%x separates %x from %x", short, a, b)
			}
		}
		if next := comparer.Successor(nil, a); bytes.Compare(a, next) > 0 || comparer.Split(next) < len(next) {
			t.Fatalf("%x succeeds %x", next, a)
		}
	}
}

func TestEveryWayOfReadingAgreesWithAMap(t *testing.T) {
	for _, bufferBytes := range []int{0, 400 << 10, 64 << 20} {
		t.Run(fmt.Sprint("buffer=", bufferBytes), func(t *testing.T) { checkAgainstMap(t, bufferBytes) })
	}
}

func checkAgainstMap(t *testing.T, bufferBytes int) {
	const keys = 12000 // enough for a run to get files of its own
	rng, s := rand.New(rand.NewPCG(1, 2)), openStore(t, vfs.NewMem())
	s.opts.BufferBytes = bufferBytes
	values, storedAs := map[string]string{}, map[string][]byte{}
	// An earlier snapshot is read only once later batches have come.
	earlier, earlierValues := snapshot(t, s), map[string]string{}
	defer func() { must(t, earlier.Close()) }()
	for _, changes := range []int{20, 4 * keys, 30, 1000, 40, 10, 3000, 2000, 2000, 30} {
		must(t, apply(s, nil, func(o *overlay.Overlay) {
			for range changes {
				key := keyOf(keyspaces[rng.IntN(len(keyspaces))], rng.IntN(keys))
				if old := storedAs[string(key)]; old != nil {
					o.Delete(old)
					delete(storedAs, string(key))
					delete(values, string(key))
				}
				if value, full := strings.Repeat("v", rng.IntN(20)), key; rng.IntN(3) > 0 {
					if kv.Filtered(key) {
						full = kv.AppendSuffix(slices.Clone(key), rng.Uint64N(4))
					}
					o.Insert(full, []byte(value))
					values[string(key)], storedAs[string(key)] = value, full
				}
			}
		}))
		glance, err := s.PinnedReader()
		must(t, err)
		for _, r := range []*Reader{snapshot(t, s), s.Latest(), glance} {
			checkLookups(t, rng, r, keys, values)
			checkScans(t, rng, r, keys, values)
			must(t, r.Close())
		}
		checkLookups(t, rng, earlier, keys, earlierValues)
		checkScans(t, rng, earlier, keys, earlierValues)
		must(t, earlier.Close())
		earlier, earlierValues = snapshot(t, s), maps.Clone(values)
	}
}

func checkLookups(t *testing.T, rng *rand.Rand, r *Reader, keys int, values map[string]string) {
	t.Helper()
	var sought [][]byte
	want := map[string]string{}
	for _, keyspace := range keyspaces {
		checkCursor(t, rng, r, keyspace, keys, values)
		for n := 0; n < keys+10; n += 1 + rng.IntN(1+rng.IntN(40)) {
			key := keyOf(keyspace, n)
			value, exists := values[string(key)]
			if sought = append(sought, key); exists {
				want[string(key)] = value
			}
			if got, err := r.Get(key); err != nil || exists != (got != nil) || string(got) != value {
				t.Fatalf("Get(%x) = %q, %v; want %q, found %t", key, got, err, value, exists)
			}
		}
	}
	slices.SortFunc(sought, bytes.Compare)
	for _, mostlyNew := range []bool{false, true} {
		got := map[string]string{}
		must(t, r.Lookup(sought, mostlyNew, func(i int, value []byte) error {
			if _, twice := got[string(sought[i])]; twice {
				return fmt.Errorf("key %d came twice", i)
			}
			got[string(sought[i])] = string(value)
			return nil
		}))
		if !maps.Equal(got, want) {
			t.Fatalf("Lookup with mostlyNew %t found %d keys, want %d", mostlyNew, len(got), len(want))
		}
	}
}

// checkCursor mostly steps to the next key, and also stays, goes back and jumps.
func checkCursor(t *testing.T, rng *rand.Rand, r *Reader, keyspace kv.Keyspace, keys int, values map[string]string) {
	t.Helper()
	c, err := r.Cursor(rng.IntN(2) == 0)
	must(t, err)
	defer func() { must(t, c.Close()) }()
	n := 0
	for range 300 {
		n = (n + []int{1, 1, 1, 1, 2, 0, keys - 1, rng.IntN(keys)}[rng.IntN(8)]) % keys
		key := keyOf(keyspace, n)
		value, exists := values[string(key)]
		if got, err := c.Find(key); err != nil || exists != (got != nil) || string(got) != value {
			t.Fatalf("Find(%x) = %q, %v; want %q, found %t", key, got, err, value, exists)
		}
	}
}

func checkScans(t *testing.T, rng *rand.Rand, r *Reader, keys int, values map[string]string) {
	t.Helper()
	for _, keyspace := range slices.Repeat(keyspaces, 4) {
		low, high := rng.IntN(keys), rng.IntN(keys)
		span := kv.Range{Low: keyOf(keyspace, low), High: keyOf(keyspace, high), Reverse: rng.IntN(2) == 0}
		var got, want []string
		for n := low; n < high; n++ {
			if value, ok := values[string(keyOf(keyspace, n))]; ok {
				want = append(want, string(keyOf(keyspace, n))+value)
			}
		}
		if span.Reverse {
			slices.Reverse(want)
		}
		must(t, r.Scan(span, func(key, value []byte) error {
			got = append(got, string(key)+string(value))
			return nil
		}))
		if !slices.Equal(got, want) {
			t.Fatalf("a scan of keyspace %d from %d to %d gave %d keys, want %d", keyspace, low, high, len(got), len(want))
		}
	}
}

func TestOnlyABatchInTheWALIsAppliedAndNoSnapshotSeesIt(t *testing.T) {
	for _, size := range []int{1, ingestBytes} {
		s, refused := openStore(t, vfs.NewMem()), errors.New("the WAL failed")
		must(t, apply(s, nil, put(1, size)))
		before := snapshot(t, s)
		glance, err := s.PinnedReader()
		must(t, err)
		if err := apply(s, refused, put(2, size)); !errors.Is(err, refused) {
			t.Errorf("Apply returned %v", err)
		}
		must(t, apply(s, nil, put(3, size)))
		if then, now := present(t, before), present(t, s.Latest()); !slices.Equal(then, []int{1}) || !slices.Equal(present(t, glance), then) || !slices.Equal(now, []int{1, 3}) {
			t.Errorf("with values of %d bytes, the snapshot has %v and the store %v", size, then, now)
		}
	}
}

func TestTableFilesAreNeverDurableAheadOfTheMemtable(t *testing.T) {
	fs := vfs.NewCrashableMem()
	s := openStore(t, fs)
	expectDurable := func(want ...int) {
		t.Helper()
		if got := present(t, openStore(t, fs.CrashClone(vfs.CrashCloneCfg{})).Latest()); !slices.Equal(got, want) {
			t.Errorf("a power cut leaves %v, want %v", got, want)
		}
	}
	must(t, apply(s, nil, put(1, 1)))
	must(t, apply(s, nil, put(2, ingestBytes)))
	must(t, apply(s, nil, put(3, 1)))
	expectDurable(1, 2)
	must(t, s.Flush())
	expectDurable(1, 2, 3)
}

func TestAFailedFlushFailsTheStore(t *testing.T) {
	failsAStore(t)
	failing := &errorfs.Toggle{Injector: errorfs.InjectorFunc(func(op errorfs.Op) error {
		if op.Kind == errorfs.OpCreate && strings.HasSuffix(op.Path, ".sst") {
			return errorfs.ErrInjected
		}
		return nil
	})}
	s := openStore(t, errorfs.Wrap(vfs.NewMem(), failing))
	must(t, apply(s, nil, put(1, 1)))
	failing.On()
	flushErr := s.Flush()
	failing.Off() // or Pebble would go on trying
	<-s.Failed()
	for _, err := range []error{flushErr, s.Err(), apply(s, nil, put(2, 1)), s.Close()} {
		if !errors.Is(err, errorfs.ErrInjected) {
			t.Errorf("got %v", err)
		}
	}
}

func TestAStoreWithAnotherKeyLayoutIsRefused(t *testing.T) {
	fs, newer := vfs.NewMem(), *pebble.DefaultComparer
	newer.Name = "ingestd.keys.v99"
	db, err := pebble.Open("store", &pebble.Options{FS: fs, Comparer: &newer, Logger: pebbleLog{&Store{opts: options(fs)}}})
	must(t, err)
	must(t, db.Close())
	if _, err := Open(options(fs)); err == nil || !strings.Contains(err.Error(), newer.Name) {
		t.Errorf("got %v", err)
	}
}
