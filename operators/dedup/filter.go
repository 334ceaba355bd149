package dedup

import (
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
	uncovered // it has too many
)

// The filter has a word for every four keys, and starts small so that it stays in the processor's cache.
const (
	keysPerWord = 4
	leastWords  = 1 << 12
	mostWords   = 1 << 19 // 4 MiB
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

// hashOfRecord is of the values in a version record's key. Tables share the filter's bits, which costs only a look-up.
func hashOfRecord(key []byte) uint64 {
	_, rest := kv.Cut(key)
	return hashOfValues(value.SkipKey(rest[1:], value.Int))
}

// hashOfValues leaves out what a long key is shortened by.
func hashOfValues(values []byte) uint64 { return xxhash.Sum64(values[:min(len(values), 256)]) }

func (f *recordFilter) covering(space kv.Keyspace) bool {
	return int(space) < len(f.states) && f.states[space] == covered
}

func (f *recordFilter) add(key []byte) {
	if space, _ := kv.Cut(key); f.covering(space) {
		f.set(hashOfRecord(key))
	}
}

// Prepare reads which keys of a keyspace have version records, unless that is known. It only saves work.
func (s *Stage) Prepare(space kv.Keyspace) error {
	f := &s.filter
	if f.words == nil || f.added > keysPerWord*len(f.words) {
		*f = recordFilter{words: make([]uint64, min(max(leastWords, 4*len(f.words)), mostWords))}
	}
	if int(space) >= len(f.states) {
		f.states = append(f.states, make([]coverage, int(space)+1-len(f.states))...)
	}
	if f.states[space] != unread {
		return nil
	}
	// Half of the largest filter is left for new keys, or it would be made afresh at once.
	room := keysPerWord*mostWords/2 - f.added
	var hashes []uint64
	err := s.txn.Scan(kv.Prefix(append(space.Append(nil), byte(kindVersion))), func(key, _ []byte) error {
		if hashes = append(hashes, hashOfRecord(key)); len(hashes) > room {
			return kv.ErrStop
		}
		return nil
	})
	if err != nil {
		f.states[space] = uncovered
		return kv.IgnoreStop(err)
	}
	f.states[space] = covered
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

// AppendLikelyRecord appends the key of a row's version record, unless there is none for certain. spec must be InRow.
func (s *Stage) AppendLikelyRecord(keys [][]byte, spec *Spec, rowKey []byte) [][]byte {
	if !s.mayHaveRecord(spec, rowKey) {
		return keys
	}
	return append(keys, spec.recordKeyOf(rowKey))
}
