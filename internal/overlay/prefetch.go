package overlay

import (
	"golang.org/x/sync/errgroup"

	"github.com/ingestd/ingestd/internal/kv"
	"github.com/ingestd/ingestd/internal/pages"
)

// keysPerWorker is the fewest look-ups that are worth a goroutine.
const keysPerWorker = 512

// Prefetch reads the keys in sorted order, on up to workers goroutines, so that
// Get finds them at hand. It gives up after maxBytes, and changes no result.
func (o *Overlay) Prefetch(keys [][]byte, mostlyNew bool, workers, maxBytes int) error {
	sorter := newSorter(len(keys), func(id int32) []byte { return keys[id] })
	defer sorter.release()
	var last kv.Keyspace
	for i, key := range keys {
		if len(key) > kv.MaxKeyBytes {
			continue
		}
		sorter.add(i)
		if id, _ := kv.Cut(key); id != last { // so that the workers only read the hash tables
			last = id
			for _, s := range []*space{o.touched(key), o.below.touched(key)} {
				if s != nil {
					s.catchUp()
				}
			}
		}
	}
	items := sorter.sort(0)

	shares := make([]share, max(1, min(workers, len(items)/keysPerWorker)))
	var group errgroup.Group
	for i := range shares {
		s := &shares[i]
		*s = share{overlay: o, all: keys, maxBytes: maxBytes / len(shares)}
		if mine := items[i*len(items)/len(shares) : (i+1)*len(items)/len(shares)]; len(shares) > 1 {
			group.Go(func() error { return s.fetch(mine, mostlyNew) })
		} else if err := s.fetch(mine, mostlyNew); err != nil {
			return err
		}
	}
	if err := group.Wait(); err != nil {
		return err
	}
	for i := range shares {
		s := &shares[i]
		firstPage := o.fetched.Adopt(&s.arena)
		for _, e := range s.entries {
			e.page += firstPage
			o.add(o.fetched.Pages[e.page][e.offset:], e)
		}
	}
	return nil
}

// share is one goroutine's part of a prefetch.
type share struct {
	overlay  *Overlay
	all      [][]byte
	maxBytes int
	arena    pages.Arena
	entries  []entry
}

func (s *share) add(key, value []byte) error {
	s.entries = append(s.entries, newEntry(&s.arena, fetchedOp(value), key, value))
	if s.arena.Bytes() > s.maxBytes {
		return kv.ErrStop
	}
	return nil
}

func (s *share) fetch(items []item, mostlyNew bool) error {
	s.entries = make([]entry, 0, len(items))
	keys, size := make([][]byte, 0, len(items)), 0
	for _, it := range items {
		if !it.repeat {
			keys, size = append(keys, s.all[it.id]), size+len(s.all[it.id])
		}
	}
	// They are read again for each file, so they are worth laying side by side.
	packed := make([]byte, 0, size)
	for i, key := range keys {
		packed = append(packed, key...)
		keys[i] = packed[len(packed)-len(key):]
	}
	keys, err := s.takeFromBelow(keys)
	if err != nil {
		return kv.IgnoreStop(err)
	}
	exists := make([]bool, len(keys))
	err = s.overlay.store.Lookup(keys, mostlyNew, func(i int, value []byte) error {
		exists[i] = true
		return s.add(keys[i], nonNil(value))
	})
	for i := 0; i < len(keys) && err == nil; i++ {
		if !exists[i] {
			err = s.add(keys[i], nil)
		}
	}
	return kv.IgnoreStop(err)
}

// takeFromBelow copies what the preceding batch wrote, and returns the keys that only the store can answer.
func (s *share) takeFromBelow(keys [][]byte) ([][]byte, error) {
	o, rest := s.overlay, keys[:0]
	for i, key := range keys {
		if i%warmGroup == 0 {
			o.below.Warm(keys[i:min(i+warmGroup, len(keys))])
		}
		if own := o.touched(key); own != nil && own.find(key) != nil {
			continue
		}
		if value, ok := o.below.wrote(key); !ok {
			rest = append(rest, key)
		} else if err := s.add(key, value); err != nil {
			return nil, err
		}
	}
	return rest, nil
}

// nonNil keeps an empty value from being taken for a missing one.
func nonNil(value []byte) []byte {
	if value == nil {
		return []byte{}
	}
	return value
}
