package dedup

import (
	"errors"

	"github.com/cespare/xxhash/v2"

	"github.com/ingestd/ingestd/internal/catalog"
	"github.com/ingestd/ingestd/internal/kv"
)

// recordFilter is a Bloom filter of the keys of version records. An insert finds no row, so
// it would have to look for the record of a delete, and for nearly every insert there is none.
type recordFilter struct {
	words []uint64
	// covers says of each keyspace that has been read whether the filter has all its keys.
	covers map[kv.Space]bool
	added  int
}

const (
	filterWords = 1 << 18 // 2 MiB
	// filterKeys is the most that are read of a keyspace. With twice as many added, the filter is made afresh.
	filterKeys = 1 << 20
)

// bits returns a key's word and its three bits in that, so that a test costs one cache miss.
func (f *recordFilter) bits(key []byte) (word *uint64, mask uint64) {
	hash := xxhash.Sum64(key)
	return &f.words[hash%filterWords], 1<<(hash>>58) | 1<<(hash>>52&63) | 1<<(hash>>46&63)
}

func (f *recordFilter) add(key []byte) {
	if space, _ := kv.Cut(key); !f.covers[space] {
		return
	}
	word, mask := f.bits(key)
	*word |= mask
	if f.added++; f.added > 2*filterKeys {
		*f = recordFilter{}
	}
}

// Prepare reads which keys of a keyspace have version records, unless that is known. It only saves work.
func (s *Stage) Prepare(space kv.Space) error {
	f := &s.filter
	if _, known := f.covers[space]; known {
		return nil
	}
	if f.words == nil {
		*f = recordFilter{words: make([]uint64, filterWords), covers: map[kv.Space]bool{}}
	}
	keys := 0
	err := s.txn.Scan(catalog.Whole(append(space.Append(nil), byte(kindVersion))), func(key, _ []byte) error {
		if keys++; keys > filterKeys {
			return kv.ErrStop
		}
		word, mask := f.bits(key)
		*word |= mask
		return nil
	})
	if f.covers[space] = err == nil; errors.Is(err, kv.ErrStop) {
		return nil
	}
	return err
}

// MayHaveRecord reports whether a version record can exist.
func (s *Stage) MayHaveRecord(key []byte) bool {
	if space, _ := kv.Cut(key); !s.filter.covers[space] {
		return true
	}
	word, mask := s.filter.bits(key)
	return *word&mask == mask
}
