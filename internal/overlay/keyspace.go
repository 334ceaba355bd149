package overlay

import (
	"bytes"
	"hash/maphash"
	"math/bits"
	"slices"
	"sync"

	"github.com/tidwall/btree"

	"github.com/ingestd/ingestd/internal/kv"
)

// space is an overlay's entries for one table or index, in the order they came.
type space struct {
	owner   *Overlay
	entries []entry
	dropped bool
	closed  bool // the bytes of entries that are not writes are gone

	// slots is an open hash table of the newest entry of each key among the first
	// hashed. A slot is 32 bits of the hash above the entry's number plus one.
	slots  []uint64
	hashed int

	// tree holds the newest write of each key among the first len(replaced)
	// entries. replaced says which write each of them took the place of, or -1.
	tree     *btree.BTreeG[node]
	replaced []int32
}

type node struct {
	key   []byte
	entry int32
}

var (
	spaces = sync.Pool{New: func() any { return new(space) }}
	seed   = maphash.MakeSeed()
)

func newSpace(owner *Overlay) *space {
	s := spaces.Get().(*space)
	s.owner = owner
	return s
}

func (s *space) release() {
	*s = space{entries: s.entries[:0], slots: s.slots[:0]}
	spaces.Put(s)
}

func (s *space) bytes(e *entry) []byte {
	arena := &s.owner.fetched
	if e.op.writes() {
		arena = &s.owner.written
	}
	end := e.offset + uint32(e.keyLen) + e.valueLen
	return arena.Pages[e.page][e.offset:end:end]
}

// storedKey returns the entry's key with any suffix.
func (s *space) storedKey(e *entry) []byte { return s.bytes(e)[:e.keyLen] }

func (s *space) key(e *entry) []byte {
	key := s.storedKey(e)
	return key[:kv.Split(key)]
}

func (s *space) value(e *entry) []byte {
	if !e.op.exists() {
		return nil
	}
	return s.bytes(e)[e.keyLen:]
}

// probe returns the key's slot, or the empty one where it belongs.
func (s *space) probe(key []byte) (slot *uint64, tag uint64) {
	tag = maphash.Bytes(seed, key) >> 32
	mask := uint64(len(s.slots) - 1)
	for i := tag & mask; ; i = (i + 1) & mask {
		slot = &s.slots[i]
		if *slot == 0 {
			return slot, tag
		}
		if *slot>>32 == tag {
			if e := &s.entries[uint32(*slot)-1]; s.readable(e) && bytes.Equal(s.key(e), key) {
				return slot, tag
			}
		}
	}
}

func (s *space) readable(e *entry) bool { return !s.closed || e.op.writes() }

// hash brings the hash table up to date. It rebuilds in the order of arrival,
// so that emptying the newest key's slot never breaks another's chain.
func (s *space) hash() {
	if len(s.entries)*4 >= len(s.slots)*3 {
		size := 1 << bits.Len(uint(len(s.entries)*3+16))
		s.slots, s.hashed = slices.Grow(s.slots[:0], size)[:size], 0
		clear(s.slots)
	}
	for ; s.hashed < len(s.entries); s.hashed++ {
		if e := &s.entries[s.hashed]; s.readable(e) {
			slot, tag := s.probe(s.key(e))
			if !s.closed { // closed entries are shared, and never undone
				e.shadowed = int32(uint32(*slot)) - 1
			}
			*slot = tag<<32 | uint64(s.hashed+1)
		}
	}
}

func (s *space) catchUp() {
	if s.hashed < len(s.entries) || len(s.slots) == 0 {
		s.hash()
	}
}

// find returns the key's newest entry, or nil. It changes nothing once the hash
// table is up to date.
func (s *space) find(key []byte) *entry {
	s.catchUp()
	if slot, _ := s.probe(key); *slot != 0 {
		return &s.entries[uint32(*slot)-1]
	}
	return nil
}

// ordered brings the tree up to date and returns it.
func (s *space) ordered() *btree.BTreeG[node] {
	if s.tree == nil {
		less := func(a, b node) bool { return bytes.Compare(a.key, b.key) < 0 }
		s.tree = btree.NewBTreeGOptions(less, btree.Options{NoLocks: true})
	}
	for i := len(s.replaced); i < len(s.entries); i++ {
		replaced := int32(-1)
		if e := &s.entries[i]; e.op.writes() {
			if old, ok := s.tree.Set(node{s.key(e), int32(i)}); ok {
				replaced = old.entry
			}
		}
		s.replaced = append(s.replaced, replaced)
	}
	return s.tree
}

// pop removes the newest entry.
func (s *space) pop() {
	last := len(s.entries) - 1
	e := &s.entries[last]
	if s.hashed > last {
		slot, tag := s.probe(s.key(e))
		if *slot = 0; e.shadowed >= 0 {
			*slot = tag<<32 | uint64(e.shadowed+1)
		}
		s.hashed = last
	}
	if len(s.replaced) > last {
		if replaced := s.replaced[last]; replaced >= 0 {
			s.tree.Set(node{s.key(e), replaced})
		} else if e.op.writes() {
			s.tree.Delete(node{key: s.key(e)})
		}
		s.replaced = s.replaced[:last]
	}
	s.entries = s.entries[:last]
}
