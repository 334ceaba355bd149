package overlay

import (
	"bytes"

	"github.com/tidwall/btree"

	"github.com/ingestd/ingestd/internal/kv"
)

type (
	visitor = func(key, value []byte) error
	scanner = func(kv.Range, visitor) error
)

// Scan implements kv.Reader.
func (o *Overlay) Scan(r kv.Range, visit visitor) error {
	if o.Spilled() {
		return o.merge(r, visit, func(r kv.Range, visit visitor) error { return o.mergeSpilled(r, visit, o.scanBelow) })
	}
	return o.merge(r, visit, o.scanBelow)
}

// scanBelow scans the store as the preceding batch leaves it.
func (o *Overlay) scanBelow(r kv.Range, visit visitor) error {
	return o.previous.merge(r, visit, o.store.Scan)
}

// merge scans under, with the overlay's writes merged in. A nil overlay has no writes.
func (o *Overlay) merge(r kv.Range, visit visitor, under scanner) error {
	s := o.keyspaceOf(r.Low)
	if s == nil {
		return under(r, visit)
	}
	writes := newTreeCursor(s.updateTree(), r)
	defer writes.Release()
	return mergeWrites(r, visit, under, func() (key, value []byte) {
		n := writes.next()
		if n.key == nil {
			return nil, nil
		}
		return n.key, s.value(&s.entries[n.entry])
	})
}

// mergeWrites scans under, with some writes that hide the same keys there. next yields
// them in the scan's order, with a nil value for a delete, and then a nil key.
func mergeWrites(r kv.Range, visit visitor, under scanner, next func() (key, value []byte)) error {
	writtenKey, writtenValue := next()
	if writtenKey == nil {
		return under(r, visit)
	}
	direction := directionOf(r)
	// upTo visits the writes up to and including key, or all that are left if key
	// is nil. It reports whether key itself was written.
	upTo := func(key []byte) (written bool, err error) {
		for writtenKey != nil && !written {
			if key != nil {
				order := bytes.Compare(writtenKey, key) * direction
				if order > 0 {
					break
				}
				written = order == 0
			}
			if writtenValue != nil {
				if err := visit(writtenKey, writtenValue); err != nil {
					return false, err
				}
			}
			writtenKey, writtenValue = next()
		}
		return written, nil
	}
	err := under(r, func(key, value []byte) error {
		if written, err := upTo(key); written || err != nil {
			return err
		}
		return visit(key, value)
	})
	if err != nil {
		return err
	}
	_, err = upTo(nil)
	return err
}

func directionOf(r kv.Range) int {
	if r.Reverse {
		return -1
	}
	return 1
}

func contains(r *kv.Range, key []byte) bool {
	return bytes.Compare(key, r.Low) >= 0 && bytes.Compare(key, r.High) < 0
}

// treeCursor yields the nodes of a range. It must be released.
type treeCursor struct {
	btree.IterG[node]
	span  kv.Range
	valid bool
}

func newTreeCursor(tree *btree.BTreeG[node], r kv.Range) treeCursor {
	c := treeCursor{IterG: tree.Iter(), span: r}
	c.valid = seekFirst(&c.IterG, r)
	return c
}

// next returns a node with no key at the end.
func (c *treeCursor) next() node {
	if !c.valid || !contains(&c.span, c.Item().key) {
		return node{}
	}
	n := c.Item()
	if c.span.Reverse {
		c.valid = c.Prev()
	} else {
		c.valid = c.Next()
	}
	return n
}

// seekFirst moves to where a scan of the range starts, and reports whether there is a node there.
func seekFirst(it *btree.IterG[node], r kv.Range) bool {
	if !r.Reverse {
		return it.Seek(node{key: r.Low})
	}
	if it.Seek(node{key: r.High}) {
		return it.Prev()
	}
	return it.Last()
}
