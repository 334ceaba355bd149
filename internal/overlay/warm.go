package overlay

import (
	"hash/maphash"
	"runtime"
)

// A look-up in a large batch misses the processor's cache three times in a row:
// at the slot, the entry and the bytes. Misses that do not depend on each other
// overlap, so taking each of the three steps for a group of keys before the next
// makes the group cost little more than one key.
const warmGroup = 64

// Warm brings what Get will read for the keys into the processor's cache.
func (o *Overlay) Warm(keys [][]byte) {
	for len(keys) > 0 {
		group := keys[:min(warmGroup, len(keys))]
		if s := o.keyspaceOf(group[0]); s != nil {
			s.warm(group)
		}
		keys = keys[len(group):]
	}
}

// warm is only a hint, so it may be given keys of other keyspaces.
func (s *keyspace) warm(keys [][]byte) {
	s.ensureHashed()
	var tags [warmGroup]uint64
	var slots [warmGroup]uint64
	mask := uint64(len(s.slots) - 1)
	for i, key := range keys {
		tags[i] = maphash.Bytes(hashSeed, key) >> 32
	}
	for i := range keys {
		slots[i] = s.slots[tags[i]&mask]
	}
	var ids [warmGroup]int32
	n := 0
	for i := range keys {
		for at := tags[i]; slots[i] != 0 && slots[i]>>32 != tags[i]; {
			at++
			slots[i] = s.slots[at&mask]
		}
		if slots[i] != 0 {
			ids[n] = int32(uint32(slots[i])) - 1
			n++
		}
	}
	s.warmEntries(ids[:n])
}

// warmEntries touches the entries and then their bytes. The sum only keeps the
// compiler from removing the loads.
func (s *keyspace) warmEntries(ids []int32) {
	var sum byte
	for _, id := range ids {
		sum += byte(s.entries[id].op)
	}
	for _, id := range ids {
		if e := &s.entries[id]; s.readable(e) {
			b := s.bytes(e)
			sum += b[0] + b[len(b)/2] + b[len(b)-1]
		}
	}
	runtime.KeepAlive(sum)
}
