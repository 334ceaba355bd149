package dedup

import (
	"math/bits"
	"slices"

	"github.com/cespare/xxhash/v2"

	"github.com/ingestd/ingestd/internal/kv"
	"github.com/ingestd/ingestd/internal/value"
)

// recordFilter is a Bloom filter of the keys of version records. An insert finds no row, so
// it would have to look for the record of a delete, and for nearly every insert there is none.
type recordFilter struct {
	words  []uint64
	states []coverage // by keyspace
	added  int
}

// coverage says whether the filter has all the keys of a keyspace.
type coverage uint8

const (
	unread coverage = iota
	covered
	uncovered // the keyspace has too many keys, or could not be read
)

// The filter has a word for every four keys, and starts small so that it stays in the processor's cache.
const (
	keysPerWord = 4
	minWords    = 1 << 12
	maxWords    = 1 << 19 // 4 MiB
)

// bits returns a key's word and its three bits in that, so that a test costs one cache miss.
func (f *recordFilter) bits(hash uint64) (word *uint64, mask uint64) {
	return &f.words[hash&uint64(len(f.words)-1)], 1<<(hash>>58) | 1<<(hash>>52&63) | 1<<(hash>>46&63)
}

func (f *recordFilter) set(hash uint64) {
	word, mask := f.bits(hash)
	*word |= mask
	f.added++
}

// hashOfRecord hashes the key columns in a version record's key. The table is left out,
// so tables share the filter's bits; a false positive costs only a look-up.
func hashOfRecord(key []byte) uint64 {
	_, rest := kv.Cut(key)
	return hashOfValues(value.SkipKey(rest[1:], value.Bigint))
}

// hashOfValues hashes only a prefix, so that a long key and its shortened form agree.
func hashOfValues(values []byte) uint64 { return xxhash.Sum64(values[:min(len(values), 256)]) }

func (f *recordFilter) covering(keyspace kv.Keyspace) bool {
	return int(keyspace) < len(f.states) && f.states[keyspace] == covered
}

func (f *recordFilter) add(key []byte) {
	if keyspace, _ := kv.Cut(key); f.covering(keyspace) {
		f.set(hashOfRecord(key))
	}
}

func (f *recordFilter) state(keyspace kv.Keyspace) *coverage {
	if int(keyspace) >= len(f.states) {
		f.states = append(f.states, make([]coverage, int(keyspace)+1-len(f.states))...)
	}
	return &f.states[keyspace]
}

// makeRoom replaces a filter that is too small for some more keys. Every keyspace is then read again while events wait, so it grows by much.
func (f *recordFilter) makeRoom(more int) {
	const growth = 4
	if keys := f.added + more; f.words == nil || keys > keysPerWord*len(f.words) {
		words := 1 << bits.Len(uint(growth*keys/keysPerWord))
		*f = recordFilter{words: make([]uint64, min(max(minWords, words), maxWords))}
	}
}

// Prepare loads a keyspace's version records into the filter, unless they are there. It is only an optimisation.
func (s *Stage) Prepare(keyspace kv.Keyspace) error {
	f := &s.filter
	f.makeRoom(0)
	if *f.state(keyspace) != unread {
		return nil
	}
	// Half of the largest filter is left for new keys, or it would be made afresh at once.
	room := keysPerWord*maxWords/2 - f.added
	var hashes []uint64
	err := s.txn.Scan(kv.Prefix(append(keyspace.Append(nil), byte(kindVersion))), func(key, _ []byte) error {
		hashes = append(hashes, hashOfRecord(key))
		if len(hashes) > room {
			return kv.ErrStop
		}
		return nil
	})
	if err != nil {
		*f.state(keyspace) = uncovered
		return kv.IgnoreStop(err)
	}
	f.makeRoom(len(hashes))
	*f.state(keyspace) = covered
	for _, hash := range hashes {
		f.set(hash)
	}
	return nil
}

func (s *Stage) mayHaveRecord(spec *Spec, rowKey []byte) bool {
	if !s.filter.covering(spec.Keyspace) {
		return true
	}
	word, mask := s.filter.bits(hashOfValues(keyValues(rowKey)))
	return *word&mask == mask
}

// AppendLikelyRecords appends the keys of the version records that rows may have. spec must be InRow.
//
// It reads the filter for a group of rows before it acts on any, so that their cache misses overlap.
func (s *Stage) AppendLikelyRecords(keys [][]byte, spec *Spec, rowKeys [][]byte) [][]byte {
	const groupSize = 32
	var hashes, missing [groupSize]uint64
	for group := range slices.Chunk(rowKeys, groupSize) {
		if s.filter.covering(spec.Keyspace) {
			for i, key := range group {
				hashes[i] = hashOfValues(keyValues(key))
			}
			for i := range group {
				word, mask := s.filter.bits(hashes[i])
				missing[i] = mask &^ *word
			}
		}
		for i, key := range group {
			if missing[i] == 0 {
				keys = append(keys, spec.recordKeyOf(key))
			}
		}
	}
	return keys
}
