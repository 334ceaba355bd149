package overlay

import (
	"slices"
	"sync"

	"github.com/ingestd/ingestd/internal/kv"
)

// Buffer gathers the writes of many batches, so that they reach the store as one large batch does. One goroutine
// at a time adds to it, while any may read its views. Entries are only appended, so a view is how many there were.
type Buffer struct {
	// mu guards the lists of entries and pages in writes, and its hash tables. What those lists have never changes.
	mu     sync.RWMutex
	writes Overlay
	last   *View
}

// View is a buffer as it was after some batch. It is safe for concurrent use, until the buffer is released.
type View struct {
	buffer *Buffer
	pages  [][]byte
	// groups has the keyspaces by their numbers. A view shares with the one before it the groups that its batch left alone.
	groups []*viewedGroup
}

const groupSize = 32

// viewedGroup is nil where nothing has been written.
type viewedGroup [groupSize]viewedKeyspace

// viewedKeyspace is zero where nothing has been written.
type viewedKeyspace struct {
	entries []entry
	// shared has later entries too.
	shared *keyspace
	order  *order
}

// Add copies the writes of a closed overlay, which drops no keyspace. It returns a view that has them.
func (b *Buffer) Add(batch *Overlay) *View {
	b.mu.Lock()
	defer b.mu.Unlock()
	v := &View{buffer: b}
	if b.last != nil {
		v.pages = b.last.pages
		v.groups = slices.Clone(b.last.groups)
	}
	v.groups = append(v.groups, make([]*viewedGroup, max(0, len(batch.keyspaces)/groupSize+1-len(v.groups)))...)
	copied := -1
	for id, from := range batch.keyspaces {
		if from == nil {
			continue
		}
		if at := id / groupSize; at != copied {
			group := new(viewedGroup)
			if v.groups[at] != nil {
				*group = *v.groups[at]
			}
			v.groups[at], copied = group, at
		}
		to := &v.groups[copied][id%groupSize]
		if to.shared == nil {
			to.shared = b.writes.keyspace(kv.Keyspace(id))
			to.order = newOrder()
		}
		b.copyWrites(to.shared, from)
		to.entries = to.shared.entries
	}
	if pages := b.writes.written.Pages; len(pages) > len(v.pages) {
		v.pages = slices.Clone(pages)
	}
	b.last = v
	return v
}

func (b *Buffer) copyWrites(to, from *keyspace) {
	for i := range from.entries {
		if e := &from.entries[i]; e.op.isWrite() {
			to.entries = append(to.entries, newEntry(&b.writes.written, e.op, from.storedKey(e), from.value(e)))
			b.writes.entries++
		}
	}
}

// Writes returns all the batches as one. Nothing may be added while it is in use.
func (b *Buffer) Writes() *Overlay { return &b.writes }

// Release frees a buffer whose views are no longer read.
func (b *Buffer) Release() { b.writes.Release() }

// keyspaceOf returns nil if the view has no write in the key's keyspace.
func (v *View) keyspaceOf(key []byte) *viewedKeyspace {
	id, _ := kv.Cut(key)
	at := int(id) / groupSize
	if at >= len(v.groups) || v.groups[at] == nil || len(v.groups[at][id%groupSize].entries) == 0 {
		return nil
	}
	return &v.groups[at][id%groupSize]
}

// key returns an entry's key without its suffix.
func (v *View) key(e *entry) []byte {
	key := v.pages[e.page][e.offset : e.offset+uint32(e.keyLen)]
	n := kv.Split(key)
	return key[:n:n]
}

func (v *View) value(e *entry) []byte {
	if !e.op.exists() {
		return nil
	}
	start := e.offset + uint32(e.keyLen)
	return v.pages[e.page][start : start+e.valueLen : start+e.valueLen]
}

// LastWrite returns the value of the last write to a key, which is nil for a delete. ok is false if there was none.
func (v *View) LastWrite(key []byte) (value []byte, ok bool) {
	s := v.keyspaceOf(key)
	if s == nil {
		return nil, false
	}
	mu := &v.buffer.mu
	mu.RLock()
	defer mu.RUnlock()
	if s.shared.hashed < len(s.entries) {
		mu.RUnlock()
		mu.Lock()
		s.shared.ensureHashed()
		mu.Unlock()
		mu.RLock()
	}
	slot, _ := s.shared.probe(key)
	at := int32(uint32(*slot)) - 1
	for int(at) >= len(s.entries) {
		at = s.shared.entries[at].shadowed
	}
	if at < 0 {
		return nil, false
	}
	return v.value(&s.entries[at]), true
}
