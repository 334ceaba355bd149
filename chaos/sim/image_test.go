package sim

import (
	"maps"
	"math/rand/v2"
	"slices"
)

// node is a file or a folder, both as the page cache has it and as the platter does.
// Bytes that a slice already has are never changed, so copies share them.
type node struct {
	cached, durable []byte
	// clean is where the bytes start that the next fsync writes.
	clean int
	// diverged says that a failed fsync or an overwrite has left durable other than a prefix of cached.
	diverged bool

	// entries is nil in a file. They are durableEntries after the pending changes.
	entries, durableEntries map[string]*node
	pending                 []change
}

// change is an atomic change to a folder: it takes away one name, adds one, or both.
type change struct {
	gone, name string
	node       *node
}

func (c change) apply(entries map[string]*node) {
	delete(entries, c.gone)
	if c.node != nil {
		entries[c.name] = c.node
	}
}

func newFolder() *node { return &node{entries: map[string]*node{}, durableEntries: map[string]*node{}} }

func (n *node) change(c change) {
	c.apply(n.entries)
	n.pending = append(n.pending, c)
}

func (n *node) sync() {
	for _, c := range n.pending {
		c.apply(n.durableEntries)
	}
	if n.diverged {
		n.durable = append(resized(n.durable, n.clean), n.cached[n.clean:]...)
	} else {
		n.durable = n.cached
	}
	n.pending = nil
	n.clean = len(n.cached)
}

func (n *node) syncAll() {
	n.sync()
	for _, child := range n.entries {
		child.syncAll()
	}
}

// failSync does as Linux does: the pages stay in the cache, count as clean, and are never written.
func (n *node) failSync() {
	n.clean = len(n.cached)
	n.diverged = true
}

func resized(b []byte, size int) []byte {
	grown := make([]byte, size)
	copy(grown, b)
	return grown
}

// copies keeps a file with two names one file.
type copies map[*node]*node

// kill returns a copy that still has the page cache, with what is unsynced still unsynced.
func (made copies) kill(n *node) *node {
	if n == nil || made[n] != nil {
		return made[n]
	}
	c := &node{cached: slices.Clip(n.cached), durable: slices.Clip(n.durable), clean: n.clean, diverged: n.diverged}
	made[n] = c
	if n.entries == nil {
		return c
	}
	c.entries = make(map[string]*node, len(n.entries))
	c.durableEntries = make(map[string]*node, len(n.entries))
	for name, child := range n.entries {
		c.entries[name] = made.kill(child)
	}
	for name, child := range n.durableEntries {
		c.durableEntries[name] = made.kill(child)
	}
	for _, p := range n.pending {
		c.pending = append(c.pending, change{p.gone, p.name, made.kill(p.node)})
	}
	return c
}

// sector is far smaller than a disk's, so that small writes tear too.
const sector = 64

// powerCut returns what was synced, and about the given percentage of the other sectors and changes to folders.
func (made copies) powerCut(n *node, kept int, rng *rand.Rand) *node {
	if made[n] != nil {
		return made[n]
	}
	c := new(node)
	made[n] = c
	if n.entries == nil {
		c.cached = n.torn(kept, rng)
		c.sync()
		return c
	}
	c.entries = maps.Clone(n.durableEntries)
	for _, p := range n.pending {
		if rng.IntN(100) < kept {
			p.apply(c.entries)
		}
	}
	for _, name := range slices.Sorted(maps.Keys(c.entries)) {
		c.entries[name] = made.powerCut(c.entries[name], kept, rng)
	}
	c.durableEntries = maps.Clone(c.entries)
	return c
}

func (n *node) torn(kept int, rng *rand.Rand) []byte {
	if kept == 0 || n.clean == len(n.cached) {
		return slices.Clip(n.durable)
	}
	size := len(n.cached)
	if rng.IntN(100) >= kept {
		size -= rng.IntN(size - len(n.durable) + 1)
	}
	b := resized(n.durable, size)
	holes := rng.IntN(2) == 0
	for at := n.clean; at < size; at += sector - at%sector {
		if !holes || rng.IntN(100) < kept {
			copy(b[at:min(size, at+sector-at%sector)], n.cached[at:])
		}
	}
	return b
}
