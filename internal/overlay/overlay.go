// Package overlay holds a batch's writes until they reach the store, and reads
// the store as it will be with them.
//
// A write is only appended to its space's list. The hash table for Get and the
// tree for Scan catch up with that list when they are next needed, so a space
// that a batch never reads, as most indexes are, costs neither.
package overlay

import (
	"slices"

	"github.com/ingestd/ingestd/internal/kv"
	"github.com/ingestd/ingestd/internal/pages"
)

// Store is the state under an overlay.
type Store interface {
	kv.Reader
	// Lookup visits those of the sorted keys that exist, in any order. With mostlyNew it proves
	// whole runs of keys absent at once. It is safe for concurrent use.
	Lookup(keys [][]byte, mostlyNew bool, found func(i int, value []byte) error) error
}

type op uint8

const (
	opFound   op = iota // not a write: the key's value below
	opMissing           // not a write: the key has none below
	opPut
	opInsert // a put of a key that is known not to exist
	opDelete
)

func (o op) writes() bool { return o >= opPut }
func (o op) exists() bool { return o != opMissing && o != opDelete }

// entry holds no pointer, so that the garbage collector never looks at a batch.
type entry struct {
	page, offset uint32
	valueLen     uint32
	shadowed     int32 // in the hash table, the entry that this one hides, or -1
	keyLen       uint16
	op           op
}

// bytesPerEntry is an entry with its share of the hash table and of sorting.
const bytesPerEntry = 64

// Overlay is the writes of one batch. One goroutine builds and reads it. Once
// it is closed, another may take its Runs while the first reads through it.
type Overlay struct {
	store Store
	below *Overlay

	spaces  []*space // by kv.Space, nil where untouched
	written pages.Arena
	fetched pages.Arena
	entries int
	undo    []*space // the keyspace of each entry since ReleaseSavepoints
}

// New returns an empty overlay. below is the preceding batch, which the store
// may or may not hold yet, or nil. The store must hold all earlier ones.
func New(store Store, below *Overlay) *Overlay { return &Overlay{store: store, below: below} }

func (o *Overlay) space(id kv.Keyspace) *space {
	if int(id) >= len(o.spaces) {
		o.spaces = append(o.spaces, make([]*space, int(id)+1-len(o.spaces))...)
	}
	if o.spaces[id] == nil {
		o.spaces[id] = newSpace(o)
	}
	return o.spaces[id]
}

// touched returns the key's space, or nil if the overlay has nothing in it.
func (o *Overlay) touched(key []byte) *space {
	if id, _ := kv.Cut(key); o != nil && int(id) < len(o.spaces) {
		return o.spaces[id]
	}
	return nil
}

func newEntry(arena *pages.Arena, op op, key, value []byte) entry {
	b, page, offset := arena.Alloc(len(key) + len(value))
	copy(b[copy(b, key):], value)
	return entry{page: page, offset: offset, keyLen: uint16(len(key)), valueLen: uint32(len(value)), op: op}
}

func (o *Overlay) add(key []byte, e entry) {
	id, _ := kv.Cut(key)
	s := o.space(id)
	s.entries = append(s.entries, e)
	o.undo = append(o.undo, s)
	o.entries++
}

// Put sets a key, which is at most kv.MaxKeyBytes long before any suffix.
func (o *Overlay) Put(key, value []byte) { o.add(key, newEntry(&o.written, opPut, key, value)) }

// Insert sets a key that does not exist. If the batch also deletes it, the
// store sees neither.
func (o *Overlay) Insert(key, value []byte) { o.add(key, newEntry(&o.written, opInsert, key, value)) }

// Delete removes a key.
func (o *Overlay) Delete(key []byte) { o.add(key, newEntry(&o.written, opDelete, key, nil)) }

// Drop removes a whole space, which is never read or written again. It cannot be rolled back.
func (o *Overlay) Drop(id kv.Keyspace) { o.space(id).dropped = true }

// Get implements kv.Reader. The value is valid until Close.
func (o *Overlay) Get(key []byte) ([]byte, error) {
	if len(key) > kv.MaxKeyBytes {
		return nil, nil
	}
	if s := o.touched(key); s != nil {
		if e := s.find(key); e != nil {
			return s.value(e), nil
		}
	}
	if value, ok := o.below.wrote(key); ok {
		return value, nil
	}
	value, err := o.store.Get(key)
	if err == nil {
		o.add(key, newEntry(&o.fetched, fetchedOp(value), key, value))
	}
	return value, err
}

func fetchedOp(value []byte) op {
	if value == nil {
		return opMissing
	}
	return opFound
}

// wrote returns what the overlay left under the key, if it wrote to it.
func (o *Overlay) wrote(key []byte) (value []byte, ok bool) {
	if s := o.touched(key); s != nil {
		if e := s.find(key); e != nil && e.op.writes() {
			return s.value(e), true
		}
	}
	return nil, false
}

// Savepoint is a point in an overlay's writes. Savepoints nest.
type Savepoint int

// Savepoint returns the present point, for RollbackTo.
func (o *Overlay) Savepoint() Savepoint { return Savepoint(len(o.undo)) }

// RollbackTo undoes every write since a savepoint.
func (o *Overlay) RollbackTo(to Savepoint) {
	for _, written := range slices.Backward(o.undo[to:]) {
		written.pop()
	}
	o.entries -= len(o.undo[to:])
	o.undo = o.undo[:to]
}

// ReleaseSavepoints makes every savepoint invalid, and frees what could undo the writes so far.
func (o *Overlay) ReleaseSavepoints() { o.undo = o.undo[:0] }

// Bytes returns the memory that the overlay holds.
func (o *Overlay) Bytes() int {
	return o.written.Bytes() + o.fetched.Bytes() + o.entries*bytesPerEntry
}

// FetchedBytes returns the memory that holds what the overlay has read.
func (o *Overlay) FetchedBytes() int { return o.fetched.Bytes() }

// WrittenBytes returns about how much the overlay gives the store.
func (o *Overlay) WrittenBytes() int { return o.written.Used() }

// Close ends the writing, and lets go of all that the overlay only read.
func (o *Overlay) Close() {
	o.store, o.below, o.undo = nil, nil, nil
	o.fetched.Truncate(0)
	for _, s := range o.spaces {
		if s != nil {
			s.closed = true
		}
	}
}

// Release frees a closed overlay that the store holds and no successor reads.
func (o *Overlay) Release() {
	o.written.Truncate(0)
	for _, s := range o.spaces {
		if s != nil {
			s.release()
		}
	}
	o.spaces = nil
}
