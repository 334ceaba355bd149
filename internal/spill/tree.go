package spill

import (
	"bytes"
	"slices"
	"sync"

	"github.com/ingestd/ingestd/internal/kv"
)

// Tree is a log-structured merge tree on disk: runs of writes, of which the newer hide the older. It is
// the spilled part of a map. Its cursors may be used at the same time, while nothing else is done to it.
type Tree struct {
	runs []*run // oldest first

	mu sync.Mutex
	// idle has the cursors that have been closed, with the blocks that they read last.
	idle []*Cursor
}

// Writes visits keys in order, each with its value or nil for a delete.
type Writes func(visit func(key, value []byte) error) error

// mergeRatio is how many runs of one size make a larger one.
const mergeRatio = 4

// Empty reports whether the tree has no write.
func (t *Tree) Empty() bool { return len(t.runs) == 0 }

// Bytes returns its size on disk.
func (t *Tree) Bytes() int64 { return sizeOf(t.runs) }

func sizeOf(runs []*run) (bytes int64) {
	for _, r := range runs {
		bytes += r.file.size
	}
	return bytes
}

// Add writes a run, whose writes begin at a place that DropFrom can later name. After an error the tree is as it was.
func (t *Tree) Add(space *Space, from int64, writes Writes) error {
	return t.replace(space, len(t.runs), from, writes)
}

// replace puts some writes in the place of the runs from first on.
func (t *Tree) replace(space *Space, first int, from int64, writes Writes) error {
	w, err := newRunWriter(space, from, sizeOf(t.runs[first:]))
	if err != nil {
		return err
	}
	if err = writes(w.add); err == nil {
		err = w.flush()
	}
	if err != nil || len(w.blocks) == 0 {
		w.file.Close()
		return err
	}
	t.truncate(first)
	t.runs = append(t.runs, w.run)
	return nil
}

// Merge joins the newest runs if they have grown to a multiple of the oldest among them. That keeps their number, and how
// often a write is copied, logarithmic. It leaves those before a place alone, which DropFrom may thus still name.
func (t *Tree) Merge(space *Space, from int64) error {
	for first := t.search(from); first+mergeRatio <= len(t.runs); first++ {
		if sizeOf(t.runs[first+1:]) >= (mergeRatio-2)*t.runs[first].file.size {
			return t.mergeFrom(space, first)
		}
	}
	return nil
}

// MergeAll leaves one run, for a tree that will be read much more often than it is written.
func (t *Tree) MergeAll(space *Space) error {
	if len(t.runs) < 2 {
		return nil
	}
	return t.mergeFrom(space, 0)
}

func (t *Tree) mergeFrom(space *Space, first int) error {
	newest := Tree{runs: t.runs[first:]}
	return t.replace(space, first, t.runs[first].from, func(visit func(key, value []byte) error) error {
		return newest.Scan(kv.Range{}, visit)
	})
}

// search returns the first run that begins at or after a place.
func (t *Tree) search(from int64) int {
	if i := slices.IndexFunc(t.runs, func(r *run) bool { return r.from >= from }); i >= 0 {
		return i
	}
	return len(t.runs)
}

// DropFrom removes the runs that begin at or after a place.
func (t *Tree) DropFrom(from int64) { t.truncate(t.search(from)) }

func (t *Tree) truncate(runs int) {
	for _, r := range t.runs[runs:] {
		r.file.Close()
	}
	t.runs = slices.Delete(t.runs, runs, len(t.runs))
	t.idle = nil
}

// Close empties the tree.
func (t *Tree) Close() { t.truncate(0) }

// Scan visits the newest write of each key in a range, deletes too. A nil High is no bound.
func (t *Tree) Scan(span kv.Range, visit func(key, value []byte) error) error {
	c, err := t.Seek(span)
	if err != nil {
		return err
	}
	defer c.Close()
	for err == nil {
		var key, value []byte
		if key, value, err = c.Next(); key == nil {
			break
		}
		err = visit(key, value)
	}
	return err
}

// Cursor yields what Scan visits.
type Cursor struct {
	tree   *Tree
	runs   []runCursor // newest first
	merger merger
	// key is the last that was yielded.
	key []byte
}

// Seek returns a cursor, which must be closed.
func (t *Tree) Seek(span kv.Range) (*Cursor, error) {
	c := t.takeCursor()
	c.merger = merger{sources: c.merger.sources[:0], heap: c.merger.heap, reverse: span.Reverse}
	c.key = c.key[:0]
	for i := range c.runs {
		overlaps, err := c.runs[i].seek(span)
		if err != nil {
			c.Close()
			return nil, err
		}
		if overlaps {
			c.merger.sources = append(c.merger.sources, &c.runs[i])
		}
	}
	return c, nil
}

func (t *Tree) takeCursor() *Cursor {
	t.mu.Lock()
	defer t.mu.Unlock()
	if last := len(t.idle) - 1; last >= 0 {
		c := t.idle[last]
		t.idle = t.idle[:last]
		return c
	}
	c := &Cursor{tree: t}
	for _, r := range slices.Backward(t.runs) {
		c.runs = append(c.runs, runCursor{run: r, block: -1})
	}
	return c
}

// Next returns a write that is valid until the next call, or a nil key at the end. No key may be empty.
func (c *Cursor) Next() (key, value []byte, err error) {
	for {
		h, err := c.merger.next()
		if h == nil {
			return nil, nil, err
		}
		if !bytes.Equal(h.key, c.key) {
			c.key = append(c.key[:0], h.key...)
			return h.key, h.value, nil
		}
	}
}

// Close gives the cursor back to its tree.
func (c *Cursor) Close() {
	c.tree.mu.Lock()
	defer c.tree.mu.Unlock()
	c.tree.idle = append(c.tree.idle, c)
}
