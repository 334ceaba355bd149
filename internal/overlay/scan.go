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
	return o.merge(r, visit, func(r kv.Range, visit visitor) error {
		return o.previous.merge(r, visit, o.store.Scan)
	})
}

// merge scans under, with the overlay's writes merged in. A write hides the same
// key in under. A nil overlay has no writes.
func (o *Overlay) merge(r kv.Range, visit visitor, under scanner) error {
	s := o.keyspaceOf(r.Low)
	if s == nil {
		return under(r, visit)
	}
	it := s.updateTree().Iter()
	defer it.Release()
	step, direction := it.Next, 1
	if r.Reverse {
		step, direction = it.Prev, -1
	}
	valid := seekFirst(&it, r)

	// upTo visits the writes up to and including key, or all that are left if key
	// is nil. It reports whether key itself was written.
	upTo := func(key []byte) (written bool, err error) {
		for valid && !written {
			n := it.Item()
			valid = bytes.Compare(n.key, r.Low) >= 0 && bytes.Compare(n.key, r.High) < 0
			if !valid {
				break
			}
			if key != nil {
				order := bytes.Compare(n.key, key) * direction
				if order > 0 {
					break
				}
				written = order == 0
			}
			if value := s.value(&s.entries[n.entry]); value != nil {
				if err := visit(n.key, value); err != nil {
					return false, err
				}
			}
			valid = step()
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
