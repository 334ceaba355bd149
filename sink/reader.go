package sink

import (
	"bytes"
	"errors"

	"github.com/cockroachdb/pebble/v2"

	"github.com/ingestd/ingestd/internal/kv"
)

// Reader reads a store: the write buffers, and under them Pebble. It implements kv.Reader and overlay.Store.
type Reader struct {
	// layers has the newest first.
	layers   []layer
	source   iterators
	snapshot *pebble.Snapshot
	store    *Store
	// forked says that layers and snapshot are another reader's.
	forked bool
	// Iterators are kept for the next read, since making one costs as much as a seek.
	point *pebble.Iterator
	idle  []*pebble.Iterator
}

// Snapshot returns a reader of the batches that have been applied so far, and of no later one.
func (s *Store) Snapshot() (*Reader, error) {
	return s.fixedReader(func(r *Reader) error {
		r.snapshot = s.db.NewSnapshot()
		r.source = r.snapshot
		return nil
	})
}

// PinnedReader is Snapshot for a short-lived reader. It pins an iterator instead of taking a
// Pebble snapshot, which costs less but keeps files and memtables from being freed.
func (s *Store) PinnedReader() (*Reader, error) {
	return s.fixedReader((*Reader).pin)
}

// Fork returns a reader of the same state for another goroutine, which must be closed first. It fails for one that is no Snapshot.
func (r *Reader) Fork() (_ *Reader, ok bool) {
	return &Reader{layers: r.layers, source: r.source, store: r.store, forked: true}, r.snapshot != nil
}

func (r *Reader) pin() (err error) {
	r.point, err = r.newPointIterator()
	r.source = clones{r.point}
	return err
}

// fixedReader returns a reader whose state of Pebble has been fixed, and is no later than its layers.
func (s *Store) fixedReader(fix func(*Reader) error) (*Reader, error) {
	for {
		layers, epoch := s.buffers.acquire()
		r := &Reader{layers: layers, source: s.db, store: s}
		err := fix(r)
		if err == nil && s.buffers.isInEpoch(epoch) {
			return r, nil
		}
		if err := errors.Join(err, r.Close()); err != nil {
			return nil, err
		}
	}
}

type iterators interface {
	NewIter(*pebble.IterOptions) (*pebble.Iterator, error)
}

// clones makes iterators that see the same state as an existing one.
type clones struct{ *pebble.Iterator }

func (c clones) NewIter(o *pebble.IterOptions) (*pebble.Iterator, error) {
	return c.Clone(pebble.CloneOptions{IterOptions: o})
}

// Latest returns a reader of the batches that have been applied so far. Each of its
// reads may also see later ones.
func (s *Store) Latest() *Reader {
	layers, _ := s.buffers.acquire()
	return &Reader{layers: layers, source: s.db, store: s}
}

// buffered returns the last write to a key in the write buffers, as View.LastWrite does.
func (r *Reader) buffered(key []byte) (value []byte, ok bool) {
	for _, l := range r.layers {
		if value, ok = l.LastWrite(key); ok {
			break
		}
	}
	return value, ok
}

func (r *Reader) newPointIterator() (*pebble.Iterator, error) {
	return r.source.NewIter(&pebble.IterOptions{UseL6Filters: true})
}

// Get implements kv.Reader.
func (r *Reader) Get(key []byte) (value []byte, err error) {
	if value, ok := r.buffered(key); ok {
		return bytes.Clone(value), nil
	}
	if r.point == nil {
		r.point, err = r.newPointIterator()
		if err != nil {
			return nil, err
		}
	}
	if !r.point.SeekPrefixGE(key) {
		return nil, r.point.Error()
	}
	value, err = r.point.ValueAndErr()
	return append(make([]byte, 0, len(value)), value...), err
}

// Lookup implements overlay.Store.
func (r *Reader) Lookup(keys [][]byte, mostlyNew bool, found func(i int, value []byte) error) error {
	if len(r.layers) == 0 {
		return r.lookupInPebble(keys, mostlyNew, found)
	}
	rest, positions := make([][]byte, 0, len(keys)), make([]int, 0, len(keys))
	for i, key := range keys {
		value, ok := r.buffered(key)
		if !ok {
			rest = append(rest, key)
			positions = append(positions, i)
		} else if value != nil {
			if err := found(i, value); err != nil {
				return err
			}
		}
	}
	return r.lookupInPebble(rest, mostlyNew, func(n int, value []byte) error { return found(positions[n], value) })
}

func (r *Reader) lookupInPebble(keys [][]byte, mostlyNew bool, found func(i int, value []byte) error) error {
	if r.source != r.store.db { // lookupInTables reads the newest files, whatever the snapshot
		return r.seek(keys, mostlyNew, found)
	}
	left, err := r.store.lookupInTables(keys, found)
	if err != nil {
		return err
	}
	rest := make([][]byte, len(left))
	for n, i := range left {
		rest[n] = keys[i]
	}
	return r.seek(rest, mostlyNew, func(n int, value []byte) error { return found(int(left[n]), value) })
}

// seek looks sorted keys up through Pebble's iterator.
func (r *Reader) seek(keys [][]byte, mostlyNew bool, found func(i int, value []byte) error) error {
	if len(keys) == 0 {
		return nil
	}
	it, err := r.newPointIterator()
	if err != nil {
		return err
	}
	for i := 0; i < len(keys) && it.Error() == nil; i++ {
		if mostlyNew {
			// One seek finds the next key that exists, and so rules out all those before it.
			if !it.SeekGE(keys[i]) {
				break
			}
			next := withoutSuffix(it.Key())
			for i+1 < len(keys) && bytes.Compare(keys[i+1], next) <= 0 {
				i++
			}
			if !bytes.Equal(keys[i], next) {
				continue
			}
		} else if !it.SeekPrefixGE(keys[i]) {
			continue
		}
		value, err := it.ValueAndErr()
		if err == nil {
			err = found(i, value)
		}
		if err != nil {
			return errors.Join(err, it.Close())
		}
	}
	return it.Close()
}

func withoutSuffix(key []byte) []byte { return key[:kv.Split(key)] }

// Scan implements kv.Reader.
func (r *Reader) Scan(span kv.Range, visit func(key, value []byte) error) error {
	if bytes.Compare(span.Low, span.High) >= 0 {
		return nil
	}
	return r.scanLayers(r.layers, span, visit)
}

func (r *Reader) scanLayers(layers []layer, span kv.Range, visit func(key, value []byte) error) error {
	if len(layers) == 0 {
		return r.scanPebble(span, visit)
	}
	return layers[0].Merge(span, visit, func(span kv.Range, visit func(key, value []byte) error) error {
		return r.scanLayers(layers[1:], span, visit)
	})
}

func (r *Reader) scanPebble(span kv.Range, visit func(key, value []byte) error) (err error) {
	options := pebble.IterOptions{LowerBound: kv.Bound(span.Low), UpperBound: kv.Bound(span.High)}
	if span.Filter != nil {
		return r.scanFiltered(options, span, visit)
	}
	var it *pebble.Iterator
	if last := len(r.idle) - 1; last >= 0 {
		it = r.idle[last]
		r.idle = r.idle[:last]
		it.SetBounds(options.LowerBound, options.UpperBound)
	} else {
		// The copy keeps options from escaping to the heap when an iterator is reused.
		it, err = r.source.NewIter(new(options))
		if err != nil {
			return err
		}
	}
	defer func() { r.idle = append(r.idle, it) }()
	return visitAll(it, span.Reverse, visit)
}

// scanFiltered uses an iterator of its own, since an idle one has no block filter.
func (r *Reader) scanFiltered(options pebble.IterOptions, span kv.Range, visit func(key, value []byte) error) (err error) {
	filter := blockFilter{span.Filter}
	options.PointKeyFilters = []pebble.BlockPropertyFilter{filter}
	options.SkipPoint = filter.outside
	it, err := r.source.NewIter(&options)
	if err != nil {
		return err
	}
	defer func() {
		if closeErr := it.Close(); closeErr != nil {
			err = closeErr
		}
	}()
	return visitAll(it, span.Reverse, visit)
}

func visitAll(it *pebble.Iterator, reverse bool, visit func(key, value []byte) error) error {
	start, step := it.First, it.Next
	if reverse {
		start, step = it.Last, it.Prev
	}
	for valid := start(); valid; valid = step() {
		value, err := it.ValueAndErr()
		if err != nil {
			return err
		}
		if err := visit(withoutSuffix(it.Key()), value); err != nil {
			return err
		}
	}
	return it.Error()
}

// Close releases what the reader keeps from being compacted away.
func (r *Reader) Close() error {
	if !r.forked {
		r.store.buffers.release(r.layers)
	}
	r.layers = nil
	var err error
	if r.point != nil {
		err = r.point.Close()
	}
	for _, it := range r.idle {
		err = errors.Join(err, it.Close())
	}
	if r.snapshot != nil {
		// Closing waits for any write to the manifest, and one that has failed never ends.
		err = errors.Join(err, r.store.unlessFailed(r.snapshot.Close))
	}
	return err
}
