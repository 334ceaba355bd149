package sink

import (
	"bytes"
	"encoding/binary"
	"fmt"
	"math/rand/v2"
	"slices"
	"sync/atomic"
	"testing"

	"github.com/cockroachdb/pebble/v2/vfs"
	"golang.org/x/sync/errgroup"

	"github.com/ingestd/ingestd/internal/overlay"
)

func TestAReaderSeesWholeBatchesWhileBuffersComeAndGo(t *testing.T) {
	const keys, batches = 8, 1500
	s := openStore(t, vfs.NewMem())
	s.opts.BufferBytes = 200 << 10
	var applied atomic.Uint64
	// Each batch gives its number to one key, and to all if it is large. So the keys hold a window of numbers.
	check := func(open func() (*Reader, error)) error {
		least := applied.Load()
		r, err := open()
		if err != nil {
			return err
		}
		defer func() { must(t, r.Close()) }()
		var numbers []uint64
		err = r.Scan(plain.Range(), func(key, value []byte) error {
			numbers = append(numbers, binary.BigEndian.Uint64(value))
			if got, err := r.Get(key); err != nil || !bytes.Equal(got, value) {
				return fmt.Errorf("a scan and a look-up differ in key %x: %w", key, err)
			}
			return nil
		})
		if err == nil && (len(numbers) != keys || slices.Max(numbers) < least || slices.Max(numbers)-slices.Min(numbers) >= keys) {
			err = fmt.Errorf("after batch %d a reader sees %v", least, numbers)
		}
		return err
	}
	write := func(batch uint64, large bool) {
		must(t, apply(s, nil, func(o *overlay.Overlay) {
			for n := range keys {
				if value := binary.BigEndian.AppendUint64(nil, batch); large {
					o.Put(keyOf(plain, n), append(value, make([]byte, 8<<10)...))
				} else if uint64(n) == batch%keys {
					o.Put(keyOf(plain, n), append(value, make([]byte, 4<<10)...))
				}
			}
		}))
		applied.Store(batch)
	}
	write(0, true)
	var others errgroup.Group
	for _, work := range []func() error{func() error { return check(s.Snapshot) }, func() error { return check(s.PinnedReader) }} {
		others.Go(func() (err error) {
			for err == nil && applied.Load() < batches {
				err = work()
			}
			return err
		})
	}
	rng := rand.New(rand.NewPCG(1, 2))
	for batch := uint64(1); batch <= batches; batch++ {
		write(batch, rng.IntN(40) == 0)
		if rng.IntN(100) == 0 {
			others.Go(s.Flush)
		}
	}
	must(t, others.Wait())
	must(t, s.Flush())
	if b := &s.buffers; len(b.layers) != 0 || b.pinned != 0 {
		t.Errorf("%d layers and %d pinned buffers are left", len(b.layers), b.pinned)
	}
}

func TestSlowReadersPinSmallerBuffers(t *testing.T) {
	const readers, bufferBytes = 32, 4 << 20
	s := openStore(t, vfs.NewMem())
	s.opts.BufferBytes = bufferBytes
	pinned := map[*buffer]bool{}
	for len(pinned) < readers {
		must(t, apply(s, nil, put(1, 64<<10)))
		r := snapshot(t, s)
		defer func() { must(t, r.Close()) }()
		for _, l := range r.layers {
			pinned[l.buffer] = true
		}
	}
	total := 0
	for b := range pinned {
		total += b.Writes().Bytes()
	}
	if total > 8*bufferBytes {
		t.Errorf("%d readers pin %d bytes", readers, total)
	}
}

func TestAFlushMakesBufferedBatchesDurable(t *testing.T) {
	disk := vfs.NewCrashableMem()
	s := openStore(t, disk)
	s.opts.BufferBytes = 1 << 20
	must(t, apply(s, nil, put(1, 1)))
	must(t, s.Flush())
	must(t, apply(s, nil, put(2, 1)))
	if got := present(t, openStore(t, disk.CrashClone(vfs.CrashCloneCfg{})).Latest()); !slices.Equal(got, []int{1}) {
		t.Errorf("the disk has %v", got)
	}
}

func TestOnlyWhatIsInTableFilesIsDurable(t *testing.T) {
	opts := options(vfs.NewMem())
	opts.BufferBytes = 1 << 20
	s, err := Open(opts)
	must(t, err)
	defer func() { must(t, s.Close()) }()
	must(t, apply(s, nil, put(1, opts.BufferBytes)))
	must(t, apply(s, nil, put(2, 1)))
	r, err := s.Durable()
	must(t, err)
	if got := present(t, r); !slices.Equal(got, []int{1}) {
		t.Errorf("%v are durable, want only the large batch", got)
	}
	must(t, s.drain())
	if r, err := s.Durable(); r != nil || err != nil {
		t.Errorf("with a batch in the memtable there is a reader, or the error %v", err)
	}
}
