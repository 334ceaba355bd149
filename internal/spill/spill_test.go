package spill

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"maps"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"

	"github.com/cockroachdb/pebble/v2/vfs"

	"github.com/ingestd/ingestd/internal/kv"
	"github.com/ingestd/ingestd/internal/sqlerr"
)

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// newMemory checks at the end of the test that all has been given back.
func newMemory(t *testing.T, limit int) *Memory {
	t.Helper()
	fs := vfs.NewMem()
	space, err := Open(fs, "tmp", func(int64) bool { return true })
	must(t, err)
	m := &Memory{Space: space, Limit: limit, FixedLimit: limit}
	t.Cleanup(func() {
		if names, _ := fs.List("tmp"); m.held != 0 || space.Bytes() != 0 || len(names) > 0 {
			t.Errorf("%d bytes of memory, %d of disk and the files %q are left", m.held, space.Bytes(), names)
		}
	})
	return m
}

// eachSeed draws a limit at which structures spill at each record, now and then, or never.
func eachSeed(t *testing.T, test func(*testing.T, *rand.Rand, *Memory)) {
	for seed := range uint64(12) {
		t.Run(fmt.Sprint("seed=", seed), func(t *testing.T) {
			m := newMemory(t, []int{1, 3000, 100 << 10, 1 << 30}[seed%4])
			test(t, rand.New(rand.NewPCG(seed, 0)), m)
			if spilled := m.Space.Files() > 0; spilled != (seed%4 < 3) {
				t.Errorf("%d files were made under a limit of %d", m.Space.Files(), m.Limit)
			}
		})
	}
}

// text is mostly short, and repeats.
func text(random *rand.Rand) string {
	if random.IntN(40) == 0 {
		return strings.Repeat("long", 60+random.IntN(10)) + strings.Repeat("er", random.IntN(2)*5000) + fmt.Sprint(random.IntN(3))
	}
	return fmt.Sprint(random.IntN(600))[random.IntN(2):]
}

func TestAListKeepsItsOrder(t *testing.T) {
	eachSeed(t, func(t *testing.T, random *rand.Rand, m *Memory) {
		var l List
		defer l.Close()
		var want []string
		for range 2 { // it can grow after it has been read
			for range 1500 {
				want = append(want, text(random))
				must(t, l.Add(m, []byte(want[len(want)-1])))
			}
			var got []string
			must(t, l.Each(func(record []byte) error {
				got = append(got, string(record))
				return nil
			}))
			if !slices.Equal(got, want) {
				t.Fatalf("%d records came back as %d others", len(want), len(got))
			}
		}
	})
}

func TestASorterIsAStableSort(t *testing.T) {
	for _, keep := range []int{0, 1, 700} {
		eachSeed(t, func(t *testing.T, random *rand.Rand, m *Memory) {
			s := Sorter{Keep: keep}
			defer s.Close()
			var want, got [][2]string
			for i := range 2500 {
				want = append(want, [2]string{text(random), fmt.Sprint(i, strings.Repeat(" ", 200))})
				must(t, s.Add(m, []byte(want[i][0]), []byte(want[i][1])))
			}
			slices.SortStableFunc(want, func(a, b [2]string) int { return strings.Compare(a[0], b[0]) })
			must(t, s.Each(func(key, value []byte) error {
				got = append(got, [2]string{string(key), string(value)})
				return nil
			}))
			if !slices.Equal(got, want[:cmp.Or(keep, len(want))]) {
				t.Errorf("keeping %d, the %d records are not the right ones", keep, len(got))
			}
			if keep == 1 && m.Limit < 1<<30 {
				_ = s.spill(m) // so few may never have to
			}
		})
	}
}

func TestAMapHasEachKeysValuesInOrder(t *testing.T) {
	eachSeed(t, func(t *testing.T, random *rand.Rand, m *Memory) {
		var multi, set Map
		defer multi.Close()
		defer set.Close()
		want := map[string][]string{}
		for i := range 2000 {
			key, value := text(random), text(random)
			added, err := set.AddNew(m, []byte(key))
			must(t, err)
			if added != (want[key] == nil) {
				t.Fatalf("%.20q with %d values was new: %t", key, len(want[key]), added)
			}
			must(t, multi.Add(m, []byte(key), []byte(value)))
			want[key] = append(want[key], value)
			if i == 1500 {
				must(t, multi.Optimise(m))
			}
			var got []string
			key = text(random)
			must(t, multi.Each([]byte(key), func(value []byte) error {
				got = append(got, string(value))
				return nil
			}))
			if !slices.Equal(got, want[key]) {
				t.Fatalf("%.20q has %.20q, want %.20q", key, got, want[key])
			}
		}
	})
}

func TestATreeScansAsAMapDoesWithFewRuns(t *testing.T) {
	random, m := rand.New(rand.NewPCG(1, 0)), newMemory(t, 0)
	var tree Tree
	defer tree.Close()
	key := func() string { return fmt.Sprintf("%04d", random.IntN(10_000)) }
	want := map[string][]byte{}
	for run := range int64(100) {
		writes := map[string][]byte{}
		for range 200 {
			writes[key()] = [][]byte{nil, {}, []byte(text(random))}[random.IntN(3)]
		}
		must(t, tree.Add(m.Space, run, func(visit func(key, value []byte) error) (err error) {
			for _, key := range slices.Sorted(maps.Keys(writes)) {
				err = errors.Join(err, visit([]byte(key), writes[key]))
			}
			return err
		}))
		if run%10 == 9 {
			tree.DropFrom(run)
		} else {
			maps.Copy(want, writes)
		}
		must(t, tree.Merge(m.Space, 0))
		if len(tree.runs) > 12 {
			t.Fatalf("%d runs are left of %d", len(tree.runs), run)
		}

		low, high := key(), key()
		keys := slices.DeleteFunc(slices.Sorted(maps.Keys(want)), func(k string) bool { return k < low || k >= high })
		if run%2 == 1 {
			slices.Reverse(keys)
		}
		must(t, tree.Scan(kv.Range{Low: []byte(low), High: []byte(high), Reverse: run%2 == 1}, func(key, value []byte) error {
			if len(keys) == 0 || string(key) != keys[0] || !bytes.Equal(value, want[keys[0]]) || (value == nil) != (want[keys[0]] == nil) {
				return fmt.Errorf("%q came, with %d keys to go", key, len(keys))
			}
			keys = keys[1:]
			return nil
		}))
		if len(keys) > 0 {
			t.Fatalf("the scan left out %q", keys[0])
		}
	}
}

func TestStatementsSpillOnceTheirPoolIsUsedUp(t *testing.T) {
	pool := &Pool{Limit: func() int { return 4 << 20 }}
	first, second := newMemory(t, 4<<20), newMemory(t, 4<<20)
	first.Pool, second.Pool = pool, pool
	var a, b Share
	if a.Grow(first, 3<<20) || b.Grow(second, 1<<20) || !b.Grow(second, 1<<20) {
		t.Error("only the third request is more than the pool has")
	}
	b.Release()
	if err := b.Hold(second, 3<<20); sqlerr.CodeOf(err) != sqlerr.OutOfMemory {
		t.Errorf("memory that cannot spill gave %v", err)
	}
	a.Release()
	b.Release()
	if pool.claimed != 0 {
		t.Errorf("%d bytes are still claimed", pool.claimed)
	}
}

func TestWithoutRoomOnTheDiskWorkFailsCleanly(t *testing.T) {
	m := newMemory(t, 1)
	m.Space.hasRoom = func(int64) bool { return false }
	var l List
	var s Sorter
	var set Map
	defer l.Close()
	defer s.Close()
	defer set.Close()
	for _, err := range []error{l.Add(m, []byte("a")), s.Add(m, []byte("a"), nil), set.Add(m, []byte("a"), nil)} {
		if !errors.Is(err, ErrDiskFull) {
			t.Errorf("the error is %v", err)
		}
	}
}

func TestDamageToATemporaryFileIsNoticed(t *testing.T) {
	file, err := newMemory(t, 0).Space.Create()
	must(t, err)
	defer file.Close()
	block, err := file.Append([]byte("some bytes"))
	must(t, err)
	_, err = file.file.WriteAt([]byte("S"), 0)
	must(t, err)
	if _, err := file.Read(block, nil); err == nil {
		t.Error("a changed block was read")
	}
}
