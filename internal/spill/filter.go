package spill

import (
	"math/bits"

	"github.com/cespare/xxhash/v2"
)

// Filter is a Bloom filter of a fixed size, which spares most look-ups of keys that a Tree lacks. It
// rules fewer of them out as it fills. A key's bits are in one word, so a test costs one cache miss.
type Filter []uint64

// NewFilter returns a filter that takes at most so many bytes.
func NewFilter(bytes int) Filter { return make(Filter, 1<<(bits.Len(uint(bytes/8|1))-1)) }

func (f Filter) bits(key []byte) (word *uint64, mask uint64) {
	hash := xxhash.Sum64(key)
	return &f[hash&uint64(len(f)-1)], 1<<(hash>>58) | 1<<(hash>>52&63) | 1<<(hash>>46&63)
}

// Add adds a key.
func (f Filter) Add(key []byte) {
	word, mask := f.bits(key)
	*word |= mask
}

// MayHave is false only for a key that has not been added.
func (f Filter) MayHave(key []byte) bool {
	word, mask := f.bits(key)
	return *word&mask == mask
}
