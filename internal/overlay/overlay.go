// Package overlay holds a batch's writes until they reach the store, and reads
// the store as it will be with them.
//
// A write is only appended to its keyspace's list. The hash table for Get and the
// tree for Scan catch up with that list when they are next needed, so a keyspace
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
	// Lookup visits those of the sorted keys that exist, in any order. mostlyNew is a hint
	// that few do, so that it pays to prove whole runs of keys absent at once.
	// It is safe for concurrent use.
	Lookup(keys [][]byte, mostlyNew bool, found func(i int, value []byte) error) error
}

// op says what an entry records.
type op uint8

const (
	opFound   op = iota // a cached read: the key has this value in the store or the previous batch
	opMissing           // a cached read: the key does not exist
	opPut               // sets a key
	opInsert            // a put of a key that is known not to exist
	opDelete
)

func (o op) isWrite() bool { return o >= opPut }
func (o op) exists() bool  { return o != opMissing && o != opDelete }

// entry is one write or cached read. Its key and value lie side by side in an
// arena. It holds no pointer, so that the garbage collector never scans a batch.
type entry struct {
	page, offset uint32
	valueLen     uint32
	shadowed     int32 // in the hash table, the entry that this one hides, or -1
	keyLen       uint16
	op           op
}

// bytesPerEntry estimates the memory of an entry, with its share of the hash table and the sorter.
const bytesPerEntry = 64

// Overlay is the writes of one batch. One goroutine builds and reads it. Once
// it is closed, another may take its Runs while the first reads through it.
type Overlay struct {
	store    Store
	previous *Overlay

	keyspaces []*keyspace // by kv.Keyspace, nil where untouched
	written   pages.Arena // the keys and values of writes
	fetched   pages.Arena // the keys and values of cached reads
	entries   int
	spilled   spilled

	// undo has the keyspace of each entry in memory from the position released on, and open the savepoints that have not ended.
	undo     []*keyspace
	released Savepoint
	open     []Savepoint
}

// New returns an empty overlay. previous is the preceding batch, which the store
// may or may not hold yet, or nil. The store must hold all earlier ones.
func New(store Store, previous *Overlay) *Overlay { return &Overlay{store: store, previous: previous} }

func (o *Overlay) keyspace(id kv.Keyspace) *keyspace {
	if int(id) >= len(o.keyspaces) {
		o.keyspaces = append(o.keyspaces, make([]*keyspace, int(id)+1-len(o.keyspaces))...)
	}
	if o.keyspaces[id] == nil {
		o.keyspaces[id] = newKeyspace(o, o.previous.entriesIn(id))
	}
	return o.keyspaces[id]
}

// entriesIn returns how many entries a keyspace has. The overlay may be nil.
func (o *Overlay) entriesIn(id kv.Keyspace) int {
	if o == nil || int(id) >= len(o.keyspaces) || o.keyspaces[id] == nil {
		return 0
	}
	return len(o.keyspaces[id].entries)
}

// keyspaceOf returns the key's keyspace, or nil if the overlay is nil or has nothing in it.
func (o *Overlay) keyspaceOf(key []byte) *keyspace {
	if id, _ := kv.Cut(key); o != nil && int(id) < len(o.keyspaces) {
		return o.keyspaces[id]
	}
	return nil
}

func newEntry(arena *pages.Arena, op op, key, value []byte) entry {
	b, page, offset := arena.Alloc(len(key) + len(value))
	n := copy(b, key)
	copy(b[n:], value)
	return entry{page: page, offset: offset, keyLen: uint16(len(key)), valueLen: uint32(len(value)), op: op}
}

func (o *Overlay) add(key []byte, e entry) {
	id, _ := kv.Cut(key)
	s := o.keyspace(id)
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

// Drop removes a whole keyspace, which is never read or written again. It cannot be rolled back.
func (o *Overlay) Drop(id kv.Keyspace) { o.keyspace(id).dropped = true }

// Drops reports whether Drop has been called.
func (o *Overlay) Drops() bool {
	return slices.ContainsFunc(o.keyspaces, func(s *keyspace) bool { return s != nil && s.dropped })
}

// Get implements kv.Reader. The value is valid until Close.
func (o *Overlay) Get(key []byte) ([]byte, error) {
	if len(key) > kv.MaxKeyBytes {
		return nil, nil
	}
	if s := o.keyspaceOf(key); s != nil {
		if e := s.find(key); e != nil {
			return s.value(e), nil
		}
	}
	if o.Spilled() {
		if value, ok, err := o.spilledWrite(key); ok || err != nil {
			return value, err
		}
	}
	if value, ok := o.previous.lastWrite(key); ok {
		return value, nil
	}
	value, err := o.store.Get(key)
	if err != nil || !o.cachesReads() {
		return value, err
	}
	o.add(key, newEntry(&o.fetched, fetchedOp(value), key, value))
	return value, nil
}

func fetchedOp(value []byte) op {
	if value == nil {
		return opMissing
	}
	return opFound
}

// lastWrite returns the value of the overlay's last write to the key, which is nil
// for a delete. ok is false if the overlay is nil or did not write the key.
func (o *Overlay) lastWrite(key []byte) (value []byte, ok bool) {
	if s := o.keyspaceOf(key); s != nil {
		if e := s.find(key); e != nil && e.op.isWrite() {
			return s.value(e), true
		}
	}
	return nil, false
}

// Savepoint is a position among an overlay's entries. Savepoints nest.
type Savepoint int64

func (o *Overlay) position() Savepoint { return o.released + Savepoint(len(o.undo)) }

// Savepoint opens one at the current position.
func (o *Overlay) Savepoint() Savepoint {
	o.open = append(o.open, o.position())
	return o.position()
}

// EndSavepoint says that the innermost open savepoint will not be rolled back to any more.
func (o *Overlay) EndSavepoint() { o.open = o.open[:len(o.open)-1] }

// RollbackTo undoes every write since a savepoint, which stays open. Later savepoints become invalid.
func (o *Overlay) RollbackTo(to Savepoint) {
	for len(o.open) > 0 && o.open[len(o.open)-1] > to {
		o.EndSavepoint()
	}
	if to < o.spilled.until {
		o.spilled.tree.DropFrom(int64(to))
		o.forgetEntries(to)
		return
	}
	undone := o.undo[to-o.released:]
	for _, s := range slices.Backward(undone) {
		s.pop()
	}
	o.entries -= len(undone)
	o.undo = o.undo[:to-o.released]
}

// ReleaseSavepoints makes every savepoint invalid, and frees what could undo the writes so far.
func (o *Overlay) ReleaseSavepoints() {
	o.released = o.position()
	o.undo = o.undo[:0]
	o.open = o.open[:0]
	o.spilled.releasedBytes = o.Bytes()
}

// Bytes returns the memory that the overlay holds.
func (o *Overlay) Bytes() int {
	return o.written.Bytes() + o.fetched.Bytes() + o.entries*bytesPerEntry
}

// FetchedBytes returns the memory that holds what the overlay has read.
func (o *Overlay) FetchedBytes() int { return o.fetched.Bytes() }

// WrittenBytes returns roughly how many bytes the overlay will write to the store.
func (o *Overlay) WrittenBytes() int { return o.written.Used() + int(o.spilled.tree.Bytes()) }

// Close ends the writing, and frees the cached reads.
func (o *Overlay) Close() {
	o.store = nil
	o.previous = nil
	o.undo = nil
	o.fetched.Truncate(0)
	for _, s := range o.keyspaces {
		if s != nil {
			s.closed = true
		}
	}
}

// Release frees a closed overlay that the store holds and no successor reads.
func (o *Overlay) Release() {
	o.written.Truncate(0)
	o.spilled.tree.Close()
	o.spilled.share.Release()
	for _, s := range o.keyspaces {
		if s != nil {
			s.release()
		}
	}
	o.keyspaces = nil
}
