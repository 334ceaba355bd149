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

// keyspace is an overlay's entries for one table or index, in order of arrival.
type keyspace struct {
	owner   *Overlay
	entries []entry
	dropped bool
	closed  bool // the keys and values of cached reads have been freed
	spilled spilledKeys

	// slots is a hash table with linear probing. It has the newest entry of each
	// key among entries[:hashed]. A slot holds 32 bits of the key's hash, its tag,
	// in the high half, and the entry's index plus one in the low half. Zero is empty.
	slots  []uint64
	hashed int

	// tree has the newest write of each key among entries[:len(replaced)].
	// replaced[i] is the write that entry i displaced from the tree, or -1.
	tree     *btree.BTreeG[node]
	replaced []int32
}

type node struct {
	key   []byte
	entry int32
}

func nodeLess(a, b node) bool { return bytes.Compare(a.key, b.key) < 0 }

var (
	keyspacePool = sync.Pool{New: func() any { return new(keyspace) }}
	hashSeed     = maphash.MakeSeed()
)

// newKeyspace makes room for about as many entries as expected, since a long list is costly to grow.
func newKeyspace(owner *Overlay, expected int) *keyspace {
	s := keyspacePool.Get().(*keyspace)
	s.owner = owner
	if cap(s.entries) < expected {
		s.entries = make([]entry, 0, expected+expected/8)
	}
	return s
}

func (s *keyspace) release() {
	*s = keyspace{entries: s.entries[:0], slots: s.slots[:0]}
	keyspacePool.Put(s)
}

// bytes returns the entry's key followed by its value.
func (s *keyspace) bytes(e *entry) []byte {
	arena := &s.owner.fetched
	if e.op.isWrite() {
		arena = &s.owner.written
	}
	end := e.offset + uint32(e.keyLen) + e.valueLen
	return arena.Pages[e.page][e.offset:end:end]
}

// storedKey returns the entry's key with any suffix.
func (s *keyspace) storedKey(e *entry) []byte { return s.bytes(e)[:e.keyLen] }

// key returns the entry's key without its suffix.
func (s *keyspace) key(e *entry) []byte {
	key := s.storedKey(e)
	return key[:kv.Split(key)]
}

func (s *keyspace) value(e *entry) []byte {
	if !e.op.exists() {
		return nil
	}
	return s.bytes(e)[e.keyLen:]
}

// probe returns the key's slot, or the empty one where it belongs.
func (s *keyspace) probe(key []byte) (slot *uint64, tag uint64) {
	tag = maphash.Bytes(hashSeed, key) >> 32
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

// readable reports whether the entry's key and value are still in memory.
func (s *keyspace) readable(e *entry) bool { return !s.closed || e.op.isWrite() }

// updateHashTable adds the new entries to the hash table, and rebuilds it once it
// is three quarters full. Entries always go in in order of arrival, so that pop
// can empty the newest key's slot without breaking another key's probe sequence.
func (s *keyspace) updateHashTable() {
	if len(s.entries)*4 >= len(s.slots)*3 {
		size := 1 << bits.Len(uint(len(s.entries)*3+16))
		s.slots = slices.Grow(s.slots[:0], size)[:size]
		s.hashed = 0
		clear(s.slots)
	}
	for ; s.hashed < len(s.entries); s.hashed++ {
		if e := &s.entries[s.hashed]; s.readable(e) {
			slot, tag := s.probe(s.key(e))
			if !s.closed { // a closed overlay's entries are shared between goroutines, and never rolled back
				e.shadowed = int32(uint32(*slot)) - 1
			}
			*slot = tag<<32 | uint64(s.hashed+1)
		}
	}
}

// ensureHashed calls updateHashTable only if there is something to do.
func (s *keyspace) ensureHashed() {
	if s.hashed < len(s.entries) || len(s.slots) == 0 {
		s.updateHashTable()
	}
}

// find returns the key's newest entry, or nil. It changes nothing once the hash
// table is up to date.
func (s *keyspace) find(key []byte) *entry {
	s.ensureHashed()
	if slot, _ := s.probe(key); *slot != 0 {
		return &s.entries[uint32(*slot)-1]
	}
	return nil
}

// updateTree brings the tree up to date and returns it.
func (s *keyspace) updateTree() *btree.BTreeG[node] {
	if s.tree == nil {
		s.tree = btree.NewBTreeGOptions(nodeLess, btree.Options{NoLocks: true})
	}
	for i := len(s.replaced); i < len(s.entries); i++ {
		replaced := int32(-1)
		if e := &s.entries[i]; e.op.isWrite() {
			old, ok := s.tree.Set(node{key: s.key(e), entry: int32(i)})
			if ok {
				replaced = old.entry
			}
		}
		s.replaced = append(s.replaced, replaced)
	}
	return s.tree
}

// pop removes the newest entry.
func (s *keyspace) pop() {
	last := len(s.entries) - 1
	e := &s.entries[last]
	if s.hashed > last {
		slot, tag := s.probe(s.key(e))
		*slot = 0
		if e.shadowed >= 0 {
			*slot = tag<<32 | uint64(e.shadowed+1)
		}
		s.hashed = last
	}
	if len(s.replaced) > last {
		if replaced := s.replaced[last]; replaced >= 0 {
			s.tree.Set(node{key: s.key(e), entry: replaced})
		} else if e.op.isWrite() {
			s.tree.Delete(node{key: s.key(e)})
		}
		s.replaced = s.replaced[:last]
	}
	s.entries = s.entries[:last]
}
