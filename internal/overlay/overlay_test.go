package overlay_test

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"maps"
	"math/rand/v2"
	"slices"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/cockroachdb/pebble/v2/vfs"

	"github.com/ingestd/ingestd/internal/kv"
	"github.com/ingestd/ingestd/internal/overlay"
	"github.com/ingestd/ingestd/internal/pages"
	"github.com/ingestd/ingestd/internal/spill"
)

// state maps keys, without their suffixes, to what is stored.
type state map[string]stored

type stored struct{ key, value string }

func (s state) scan(r kv.Range) (pairs []stored) {
	for key, v := range s {
		if key >= string(r.Low) && key < string(r.High) {
			pairs = append(pairs, stored{key, v.value})
		}
	}
	slices.SortFunc(pairs, func(a, b stored) int { return strings.Compare(a.key, b.key) })
	if r.Reverse {
		slices.Reverse(pairs)
	}
	return pairs
}

// mapStore is an overlay.Store that counts its single reads.
type mapStore struct {
	state
	gets    atomic.Int64
	failure error
}

func (s *mapStore) Get(key []byte) ([]byte, error) {
	s.gets.Add(1)
	if v, ok := s.state[string(key)]; ok {
		return []byte(v.value), s.failure
	}
	return nil, s.failure
}

func (s *mapStore) Scan(r kv.Range, visit func(key, value []byte) error) error {
	for _, pair := range s.scan(r) {
		if err := visit([]byte(pair.key), []byte(pair.value)); err != nil {
			return err
		}
	}
	return s.failure
}

func (s *mapStore) Lookup(keys [][]byte, _ bool, found func(int, []byte) error) error {
	for i, key := range keys {
		if i > 0 && bytes.Compare(keys[i-1], key) >= 0 {
			return errors.New("the keys of a look-up are not sorted and distinct")
		}
		if v, ok := s.state[string(key)]; ok {
			if err := found(i, append([]byte(nil), v.value...)); err != nil {
				return err
			}
		}
	}
	return s.failure
}

// apply applies an overlay's runs as Pebble would: to keys with their suffixes.
func (s *mapStore) apply(t *testing.T, o *overlay.Overlay) {
	t.Helper()
	full := map[string]string{}
	for _, v := range s.state {
		full[v.key] = v.value
	}
	var last []byte
	for _, run := range o.Runs() {
		visited := 0
		must(t, run.Each(func(key, value []byte) error {
			if keyspace, _ := kv.Cut(key); keyspace != run.Keyspace || bytes.Compare(last, key) >= 0 {
				t.Fatalf("the run of keyspace %d has %x after %x", run.Keyspace, key, last)
			}
			last = bytes.Clone(key)
			full[string(key)] = string(value)
			visited++
			if value == nil {
				delete(full, string(key))
			}
			return nil
		}))
		if visited > run.Len() {
			t.Fatalf("a run of at most %d keys had %d", run.Len(), visited)
		}
	}
	s.state = state{}
	for key, value := range full {
		s.state[key[:kv.Split([]byte(key))]] = stored{key, value}
	}
	if len(s.state) != len(full) {
		t.Fatal("a key is stored under two suffixes")
	}
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// The headers of the last two are two bytes long, and sort the other way round from their numbers.
var keyspaces = []kv.Keyspace{kv.State, kv.NewKeyspace(1, false), kv.NewKeyspace(2, true), kv.NewKeyspace(65, true), kv.NewKeyspace(128, false)}

// keyOf makes keys that first differ early, in the sorter's second word, or deep down. None is a prefix of another.
func keyOf(keyspace kv.Keyspace, n int) []byte {
	key := append(keyspace.Append(nil), byte(n%3))
	key = append(key, strings.Repeat("\xff", n%3*9)...)
	return append(binary.BigEndian.AppendUint32(key, uint32(n/3)*0x01003b), 0)
}

// driver does the same to an overlay and to a map.
type driver struct {
	t    *testing.T
	rng  *rand.Rand
	keys int // in each keyspace
	o    *overlay.Overlay
	want state
	// savepoints are those that are still valid, outermost first.
	savepoints []savepoint
	spills     bool
}

// savepoint is one of an overlay, with the state that a rollback to it must restore.
type savepoint struct {
	at   overlay.Savepoint
	want state
}

func (d *driver) keyspace() kv.Keyspace { return keyspaces[d.rng.IntN(len(keyspaces))] }

func (d *driver) key(keyspace kv.Keyspace) []byte { return keyOf(keyspace, d.rng.IntN(d.keys)) }

func (d *driver) write(key []byte) {
	old, exists := d.want[string(key)]
	next := stored{string(key), fmt.Sprint(d.rng.Uint32())}
	switch n := d.rng.IntN(300); {
	case n == 0:
		next.value += strings.Repeat("v", pages.Size)
	case n < 60:
		next.value = ""
	}
	if kv.Filtered(key) {
		next.key = string(kv.AppendSuffix(slices.Clone(key), d.rng.Uint64N(3)))
	}
	// A row whose suffix changes is deleted under the old one first.
	if exists && old.key != next.key {
		d.delete(key)
		exists = false
	}
	if !exists && d.rng.IntN(2) == 0 {
		d.o.Insert([]byte(next.key), []byte(next.value))
	} else {
		d.o.Put([]byte(next.key), []byte(next.value))
	}
	d.want[string(key)] = next
}

func (d *driver) delete(key []byte) {
	if old, exists := d.want[string(key)]; exists {
		d.o.Delete([]byte(old.key))
	} else if !kv.Filtered(key) {
		d.o.Delete(key)
	}
	delete(d.want, string(key))
}

func (d *driver) get(key []byte) {
	got, err := d.o.Get(key)
	must(d.t, err)
	if want, exists := d.want[string(key)]; exists != (got != nil) || string(got) != want.value {
		d.t.Fatalf("Get(%x) = %.20q, found %t; want %.20q, found %t", key, got, got != nil, want.value, exists)
	}
}

// scan reads while it visits, as a join does, and may stop early.
func (d *driver) scan(nested bool) {
	keyspace := d.keyspace()
	r := kv.Range{Low: d.key(keyspace), High: d.key(keyspace), Reverse: d.rng.IntN(2) == 0}
	if d.rng.IntN(3) == 0 {
		r.Low = keyspace.Append(nil)
	}
	if d.rng.IntN(3) == 0 {
		r.High = append(keyspace.Append(nil), 0xff)
	}
	want := d.want.scan(r)
	limit := 1 + d.rng.IntN(2*len(want)+1)
	var got []stored
	err := d.o.Scan(r, func(key, value []byte) error {
		got = append(got, stored{string(key), string(value)})
		if len(got) == limit {
			return kv.ErrStop
		}
		d.get(d.key(keyspace))
		if len(got) == 2 && !nested {
			d.scan(true)
		}
		return nil
	})
	want = want[:min(limit, len(want))]
	if !slices.Equal(got, want) || errors.Is(err, kv.ErrStop) != (len(want) == limit) {
		d.t.Fatalf("Scan(%x) gave %d keys and %v, want %d", []any{r.Low, r.High}, len(got), err, len(want))
	}
}

func (d *driver) prefetch() {
	keys := make([][]byte, d.rng.IntN(2*d.keys))
	for i := range keys {
		keys[i] = d.key(d.keyspace())
	}
	must(d.t, d.o.Prefetch(keys, d.rng.IntN(2) == 0, 1+d.rng.IntN(4), []int{0, pages.Size, 1 << 30}[d.rng.IntN(3)]))
	d.o.Warm(keys)
}

func (d *driver) step() {
	key := d.key(d.keyspace())
	switch n := d.rng.IntN(100); {
	case n < 55:
		d.write(key)
	case n < 70:
		d.delete(key)
	case n < 72 && d.spills:
		must(d.t, d.o.Spill())
	case n < 73 && len(d.savepoints) > 1:
		d.o.EndSavepoint()
		d.savepoints = d.savepoints[:len(d.savepoints)-1]
	case n < 90:
		d.get(key)
	case d.rng.IntN(1+d.keys/100) > 0: // the rest cost as much as there are keys
	case n < 93:
		d.scan(false)
	case n < 95:
		d.prefetch()
	case n < 98:
		d.savepoint()
	case n < 99:
		d.rollBack()
	default:
		d.o.ReleaseSavepoints()
		d.savepoints = nil
		d.savepoint()
	}
}

func (d *driver) savepoint() {
	d.savepoints = append(d.savepoints, savepoint{at: d.o.Savepoint(), want: maps.Clone(d.want)})
}

// rollBack returns to a savepoint at any depth, which stays valid.
func (d *driver) rollBack() {
	i := d.rng.IntN(len(d.savepoints))
	d.o.RollbackTo(d.savepoints[i].at)
	d.want = maps.Clone(d.savepoints[i].want)
	d.savepoints = d.savepoints[:i+1]
}

func TestAnOverlayReadsAndAppliesAsAMap(t *testing.T) {
	for seed := range uint64(48) {
		t.Run(fmt.Sprint("seed=", seed), func(t *testing.T) {
			space, err := spill.Open(vfs.NewMem(), "tmp", func(int64) bool { return true })
			must(t, err)
			d := &driver{t: t, spills: seed >= 24, rng: rand.New(rand.NewPCG(seed, 0)), keys: []int{2, 10, 60, 1500}[seed%4], want: state{}}
			store := &mapStore{state: state{}}
			var previous *overlay.Overlay
			for range 5 {
				before := maps.Clone(d.want)
				steps := 1 + d.rng.IntN(400+2*d.keys)
				d.o = overlay.New(store, previous)
				d.o.SpillWithin(&spill.Memory{Space: space, Limit: []int{256, 1 << 20}[d.rng.IntN(2)]})
				d.savepoints = nil
				d.savepoint()
				// The preceding batch is applied at some moment during this one.
				applyAt := d.rng.IntN(steps)
				for i := range steps {
					if i == applyAt && previous != nil {
						store.apply(t, previous)
						if !maps.Equal(store.state, before) {
							t.Fatal("the runs do not add up to the batch")
						}
					}
					d.step()
				}
				d.o.Close()
				if previous != nil {
					previous.Release()
				}
				previous = d.o
				if d.o.Spilled() {
					store.apply(t, d.o)
					d.o.Release()
					previous = nil
					if !maps.Equal(store.state, d.want) || space.Bytes() != 0 {
						t.Fatalf("the spilled runs do not add up to the batch, or have left %d bytes", space.Bytes())
					}
				}
			}
		})
	}
}

func TestSavepointsNest(t *testing.T) {
	key := func(name string) []byte { return append(keyspaces[1].Append(nil), name...) }
	o := overlay.New(&mapStore{state: state{string(key("c")): {value: "stored"}}}, nil)
	// expect reads through both the tree and the hash table, so that a rollback has to repair both.
	expect := func(want ...string) {
		t.Helper()
		var scanned, got []string
		must(t, o.Scan(kv.Range{Low: key("a"), High: key("z")}, func(key, value []byte) error {
			scanned = append(scanned, fmt.Sprintf("%s=%s", key[1:], value))
			return nil
		}))
		for _, name := range []string{"a", "b", "c"} {
			value, err := o.Get(key(name))
			must(t, err)
			if value != nil {
				got = append(got, fmt.Sprintf("%s=%s", name, value))
			}
		}
		if !slices.Equal(scanned, want) || !slices.Equal(got, want) {
			t.Fatalf("Scan gave %q and Get %q, want %q", scanned, got, want)
		}
	}

	o.Put(key("a"), []byte("1"))
	outer := o.Savepoint()
	o.Put(key("a"), []byte("2"))
	o.Delete(key("c"))
	inner := o.Savepoint()
	o.Delete(key("a"))
	o.Insert(key("b"), []byte("3"))
	o.Insert(key("c"), []byte("3"))
	expect("b=3", "c=3")

	o.RollbackTo(inner)
	expect("a=2")

	o.Put(key("b"), []byte("4"))
	expect("a=2", "b=4")
	o.RollbackTo(inner)
	expect("a=2")

	o.Put(key("b"), []byte("5"))
	o.RollbackTo(outer)
	expect("a=1", "c=stored")
}

func TestRunsHoldOnlyTheNetEffect(t *testing.T) {
	key := func(name string) []byte { return append(keyspaces[1].Append(nil), name...) }
	o := overlay.New(&mapStore{}, nil)
	o.Put(key("f"), []byte("1"))
	o.Put(key("f"), []byte("2"))
	o.Insert(key("e"), []byte("never seen"))
	o.Delete(key("e"))
	o.Put(key("d"), []byte("may hide an older one"))
	o.Delete(key("d"))
	o.Delete(key("c"))
	o.Insert(key("c"), []byte("does hide an older one"))
	o.Delete(key("c"))
	o.Insert(key("b"), nil)
	_, err := o.Get(key("r"))
	must(t, err)
	savepoint := o.Savepoint()
	o.Put(key("a"), []byte("undone"))
	o.RollbackTo(savepoint)
	o.Close()
	var got []string
	for _, run := range o.Runs() {
		must(t, run.Each(func(key, value []byte) error {
			if value == nil {
				got = append(got, fmt.Sprintf("-%s", key[1:]))
			} else {
				got = append(got, fmt.Sprintf("%s=%s", key[1:], value))
			}
			return nil
		}))
	}
	if want := []string{"b=", "-c", "-d", "f=2"}; !slices.Equal(got, want) {
		t.Errorf("got %q, want %q", got, want)
	}
}

func TestPrefetchSparesSingleReadsWithinItsBound(t *testing.T) {
	store := &mapStore{state: state{}}
	var keys [][]byte
	for n := range 4000 {
		keys = append(keys, keyOf(keyspaces[1], n))
		if n%2 == 0 {
			store.state[string(keys[n])] = stored{value: strings.Repeat("v", 1000)}
		}
	}
	for _, maxBytes := range []int{1 << 30, 4 * pages.Size} {
		o := overlay.New(store, nil)
		must(t, o.Prefetch(keys, false, 2, maxBytes))
		if held := o.FetchedBytes(); held > maxBytes+2*pages.Size {
			t.Errorf("a bound of %d bytes let in %d", maxBytes, held)
		}
		for n, key := range keys {
			if value, err := o.Get(key); err != nil || (value != nil) != (n%2 == 0) {
				t.Fatalf("key %d has %d bytes: %v", n, len(value), err)
			}
		}
		if gets := store.gets.Swap(0); (gets == 0) != (maxBytes == 1<<30) {
			t.Errorf("a bound of %d bytes left %d single reads", maxBytes, gets)
		}
	}
}

func TestAFailedReadIsNotTakenForAMissingKey(t *testing.T) {
	key := keyOf(keyspaces[1], 0)
	store := &mapStore{state: state{}, failure: errors.New("the disk failed")}
	o := overlay.New(store, nil)
	_, getErr := o.Get(key)
	scanErr := o.Scan(kv.Range{Low: key, High: append(key[:1:1], 0xff)}, func(_, _ []byte) error { return nil })
	for _, err := range []error{getErr, scanErr, o.Prefetch([][]byte{key}, false, 1, 1<<30)} {
		if !errors.Is(err, store.failure) {
			t.Errorf("got %v", err)
		}
	}
	store.state[string(key)] = stored{value: "v"}
	store.failure = nil
	if value, err := o.Get(key); string(value) != "v" {
		t.Errorf("got %q, %v", value, err)
	}
}
