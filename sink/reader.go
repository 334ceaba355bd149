package sink

import (
	"bytes"
	"errors"

	"github.com/cockroachdb/pebble/v2"

	"github.com/ingestd/ingestd/internal/kv"
)

// Reader reads a store. It implements kv.Reader and overlay.Store.
type Reader struct {
	source   iterators
	snapshot *pebble.Snapshot
	store    *Store
	// Iterators are kept for the next read, since making one costs as much as a seek.
	point *pebble.Iterator
	idle  []*pebble.Iterator
}

// Snapshot returns a reader of the batches that have been applied so far, and of no later one.
func (s *Store) Snapshot() *Reader {
	snapshot := s.db.NewSnapshot()
	return &Reader{source: snapshot, snapshot: snapshot, store: s}
}

// PinnedReader is Snapshot for a short-lived reader. It pins an iterator instead of taking a
// Pebble snapshot, which costs less but keeps files and memtables from being freed.
func (s *Store) PinnedReader() (*Reader, error) {
	it, err := s.Latest().newPointIterator()
	return &Reader{source: clones{it}, point: it, store: s}, err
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
func (s *Store) Latest() *Reader { return &Reader{source: s.db, store: s} }

func (r *Reader) newPointIterator() (*pebble.Iterator, error) {
	return r.source.NewIter(&pebble.IterOptions{UseL6Filters: true})
}

// Get implements kv.Reader.
func (r *Reader) Get(key []byte) (value []byte, err error) {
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
	if r.source != r.store.db { // a merge join reads the newest files, whatever the snapshot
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
func (r *Reader) Scan(span kv.Range, visit func(key, value []byte) error) (err error) {
	if bytes.Compare(span.Low, span.High) >= 0 {
		return nil
	}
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
