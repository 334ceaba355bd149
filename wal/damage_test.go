package wal

import (
	"errors"
	"fmt"
	"hash/crc32"
	"slices"
	"strings"
	"testing"

	"github.com/cockroachdb/pebble/v2/vfs"

	"github.com/ingestd/ingestd/internal/pages"
)

// sample is a first segment, as a crash left it and as a clean stop did.
type sample struct {
	unsealed, sealed []byte
	batches          [][]string
	// ends has the end of the header, and then that of each batch.
	ends []int
}

func newSample(t testing.TB, batches ...[]string) sample {
	fs := vfs.NewMem()
	l := openLog(t, fs, oneSegment, 0)
	s := sample{ends: []int{headerLen}}
	for _, rows := range batches {
		s.batches = append(s.batches, appendRows(t, l, rows...))
		s.unsealed = readFile(t, fs, segmentPath(1))
		s.ends = append(s.ends, len(s.unsealed))
	}
	must(t, l.Close())
	s.sealed = readFile(t, fs, segmentPath(1))
	return s
}

func smallSample(t testing.TB) sample { return newSample(t, []string{"a", "b"}, nil, []string{"c"}) }

// wholeBatches counts those that end at or before an offset.
func (s sample) wholeBatches(offset int) int {
	n, _ := slices.BinarySearch(s.ends, offset+1)
	return n - 1
}

func withSegment(t testing.TB, content []byte) vfs.FS {
	fs := vfs.NewMem()
	writeFile(t, fs, segmentPath(1), content)
	return fs
}

// expectRecovered checks that the WAL opens with its first batches, and goes on after them across a restart.
func (s sample) expectRecovered(t *testing.T, content []byte, whole int) {
	t.Helper()
	fs := withSegment(t, content)
	l := openLog(t, fs, oneSegment, 0)
	if l.LastLSN() != uint64(whole) {
		t.Fatalf("%d bytes open at position %d, want %d", len(content), l.LastLSN(), whole)
	}
	want := append(slices.Concat(s.batches[:whole]...), appendRows(t, l, "next")...)
	expectLog(t, openLog(t, fs, oneSegment, 0), 0, want)
	if whole > 0 && !slices.Equal(readFile(t, fs, segmentPath(1)), content) {
		t.Fatal("the old segment was written to")
	}
}

func expectDamage(t *testing.T, err error, want DamageError) {
	t.Helper()
	got, ok := errors.AsType[*DamageError](err)
	if !ok || *got != want || !strings.Contains(err.Error(), fmt.Sprintf("%s has no whole batch %d at byte %d", want.Path, want.LSN, want.Offset)) {
		t.Fatalf("got %v, want %v", err, &want)
	}
}

func TestATornTailIsDiscardedWhereverItEnds(t *testing.T) {
	s := smallSample(t)
	for size := headerLen; size <= len(s.sealed); size++ {
		s.expectRecovered(t, s.sealed[:size], s.wholeBatches(size))
		s.expectRecovered(t, slices.Concat(s.sealed[:size], make([]byte, 100)), s.wholeBatches(size))
	}
}

func TestAHoleIsATearOnlyInTheLastBatch(t *testing.T) {
	// The batch's ten frames are longer than the window in which a later one is sought.
	s := newSample(t, []string{"a"}, slices.Repeat([]string{strings.Repeat("b", pages.Size-100)}, 10))
	for _, hole := range []int{s.ends[1], 8 << 10, 4 * pages.Size, s.ends[2] - 4096} {
		punched := slices.Clone(s.sealed)
		clear(punched[hole : hole+4096])
		s.expectRecovered(t, punched[:len(s.unsealed)], 1)

		_, err := Open(options(withSegment(t, punched), oneSegment), 0)
		frame := (s.ends[2] - s.ends[1]) / 10
		if damage, ok := errors.AsType[*DamageError](err); !ok || damage.LSN != 2 || damage.Offset > int64(hole) || damage.Offset < int64(hole-frame) {
			t.Fatalf("with a hole at %d before a clean stop: %v", hole, err)
		}
	}
}

func TestARowThatLooksLikeALaterFrameIsNotOne(t *testing.T) {
	lookalike := make([]byte, frameHeaderLen)
	segment{salt: 7}.writeFrameHeader(lookalike, frame{kind: frameLast, lsn: 9})
	s := newSample(t, []string{"a"}, []string{string(lookalike)})
	s.expectRecovered(t, s.unsealed[:len(s.unsealed)-1], 1)
}

func TestAFlippedBitBeforeTheSyncedPointIsNamed(t *testing.T) {
	s := smallSample(t)
	for at := range s.sealed {
		flipped := slices.Clone(s.sealed)
		flipped[at] ^= 1 << (at % 8)
		_, err := Open(options(withSegment(t, flipped), oneSegment), 0)
		whole := s.wholeBatches(at)
		switch {
		case at < headerLen:
			if err == nil || !strings.Contains(err.Error(), segmentPath(1)) {
				t.Fatalf("with byte %d flipped: %v", at, err)
			}
			continue
		case at >= len(s.unsealed):
			s.expectRecovered(t, flipped, whole)
			continue
		}
		want := DamageError{Path: segmentPath(1), Offset: int64(s.ends[whole]), LSN: uint64(whole + 1)}
		expectDamage(t, err, want)

		// After a crash, only a later batch or a later segment proves that this one was synced.
		crashed := flipped[:len(s.unsealed)]
		if whole == len(s.batches)-1 {
			s.expectRecovered(t, crashed, whole)
		} else {
			_, err = Open(options(withSegment(t, crashed), oneSegment), 0)
			expectDamage(t, err, want)
		}
		fs := withSegment(t, s.unsealed)
		must(t, openLog(t, fs, oneSegment, 0).Close())
		writeFile(t, fs, segmentPath(1), crashed)
		_, err = readLog(openLog(t, fs, oneSegment, 0), 0)
		expectDamage(t, err, want)
	}
}

func TestMissingSegments(t *testing.T) {
	for _, c := range []struct {
		name    string
		missing []uint64
		applied uint64
		want    string
	}{
		{"the first, which the store lacks", []uint64{1}, 0, "the store is at position 0, but the WAL in wal holds 2 to 4"},
		{"the first, which the store has", []uint64{1}, 1, ""},
		{"one between, which the store lacks", []uint64{3}, 1, segmentPath(2) + " has no whole batch 3"},
		{"one between, which the store has", []uint64{3}, 3, ""},
		{"the last, which the store has", []uint64{4}, 4, "the store is at position 4, but the WAL in wal holds 1 to 3"},
		{"the last, which the store lacks", []uint64{4}, 3, "it had reached batch 4 and the file " + segmentPath(4) + ", but now ends at batch 3"},
		{"all, with an empty store", []uint64{1, 2, 3, 4}, 0, "now ends at batch 0"},
		{"all", []uint64{1, 2, 3, 4}, 2, "the store is at position 2, but the WAL in wal holds 0 to 0"},
	} {
		t.Run(c.name, func(t *testing.T) {
			fs := vfs.NewMem()
			l := openLog(t, fs, 1, 0)
			for range 4 {
				appendRows(t, l)
			}
			must(t, l.Close())
			for _, first := range c.missing {
				must(t, fs.Remove(segmentPath(first)))
			}
			l, err := Open(options(fs, 1), c.applied)
			var records []string
			if err == nil {
				records, err = readLog(l, c.applied)
			}
			if c.want == "" && (err != nil || len(records) != int(4-c.applied)) || c.want != "" && (err == nil || !strings.Contains(err.Error(), c.want)) {
				t.Errorf("got %d records and %v, want %q", len(records), err, c.want)
			}
		})
	}
}

func TestASyncedBatchIsNeverTakenForATornOne(t *testing.T) {
	fs := vfs.NewMem()
	l := openLog(t, fs, oneSegment, 0)
	appendRows(t, l, "first")
	appendRows(t, l, "second")
	whole := readFile(t, fs, segmentPath(1))
	for size := headerLen; size < len(whole); size++ {
		writeFile(t, fs, segmentPath(1), whole[:size])
		if _, err := Open(options(fs, oneSegment), 0); err == nil || !strings.Contains(err.Error(), "it had reached batch 2") {
			t.Fatalf("with %d of %d bytes: %v", size, len(whole), err)
		}
	}
}

func TestAnUnfinishedSegmentIsRemoved(t *testing.T) {
	s := smallSample(t)
	fs := withSegment(t, s.sealed)
	writeFile(t, fs, segmentPath(9)+".tmp", []byte(magic))
	expectLog(t, openLog(t, fs, oneSegment, 0), 0, slices.Concat(s.batches...))
	if _, err := fs.Stat(segmentPath(9) + ".tmp"); err == nil {
		t.Error("the file is still there")
	}
}

func TestANewerFormatIsRefused(t *testing.T) {
	content := smallSample(t).sealed
	le.PutUint32(content[8:], formatVersion+1)
	le.PutUint32(content[32:], crc32.Checksum(content[:32], castagnoli))
	_, err := Open(options(withSegment(t, content), oneSegment), 0)
	if want := fmt.Sprintf("%s is in WAL format %d", segmentPath(1), formatVersion+1); err == nil || !strings.Contains(err.Error(), want) {
		t.Errorf("got %v, want %q", err, want)
	}
}

// FuzzSegment overwrites and truncates a segment. What then opens must be a prefix of what was written.
func FuzzSegment(f *testing.F) {
	s := smallSample(f)
	all := slices.Concat(s.batches...)
	f.Add([]byte{}, uint16(0), uint16(len(s.sealed)))
	f.Add([]byte{0xff, 0xff, 0xff, 0xff}, uint16(headerLen+8), uint16(len(s.sealed)))
	f.Add(s.sealed[s.ends[0]:s.ends[1]], uint16(s.ends[2]), uint16(len(s.unsealed)))
	f.Fuzz(func(t *testing.T, patch []byte, at, size uint16) {
		content := make([]byte, size)
		copy(content, s.sealed)
		copy(content[min(at, size):], patch)
		l, err := Open(options(withSegment(t, content), oneSegment), 0)
		if err != nil {
			return
		}
		if l.LastLSN() > uint64(len(s.batches)) {
			t.Fatalf("the log is at position %d", l.LastLSN())
		}
		expectLog(t, l, 0, all[:len(slices.Concat(s.batches[:l.LastLSN()]...))])
	})
}

// FuzzRecords gets past the checksum, to the records inside a frame.
func FuzzRecords(f *testing.F) {
	s := smallSample(f)
	f.Add(s.sealed[headerLen+frameHeaderLen : s.ends[1]])
	f.Add([]byte{byte(Upsert), 1, 0xff, 0xff, 0xff, 0xff, 0x0f, 1})
	f.Fuzz(func(t *testing.T, payload []byte) {
		first := segment{salt: 1, firstLSN: 1}
		framed := append(make([]byte, frameHeaderLen), payload...)
		first.writeFrameHeader(framed, frame{kind: frameLast, lsn: 1})
		size := 0
		err := openLog(t, withSegment(t, append(first.header(), framed...)), oneSegment, 0).Read(0, func(_ uint64, r Record) error {
			size += len(r.Old) + len(r.New)
			if r.Type.String() == "" || size > len(payload) {
				t.Errorf("read %s", describe(1, r))
			}
			return nil
		})
		if _, damaged := errors.AsType[*DamageError](err); err != nil && !damaged {
			t.Error(err)
		}
	})
}
