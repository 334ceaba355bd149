package exec

import (
	"bytes"

	"github.com/tidwall/btree"

	"github.com/ingestd/ingestd/internal/change"
	"github.com/ingestd/ingestd/internal/kv"
	"github.com/ingestd/ingestd/internal/value"
)

// undoView reads a table and its indexes as they were before the statement, by overlaying the
// before-images of changed keys on the current state. Subqueries read through it, so that they do
// not see the statement's own writes.
type undoView struct {
	current kv.Reader
	// saved has the before-image of each changed key, which is nil if the key did not exist.
	saved btree.Map[string, []byte]
}

// save records the before-images of the keys that c is about to change, and charges their size to
// hold.
func (o *undoView) save(c *change.Row, hold func(int) error) error {
	var keys [][]byte
	add := func(row value.Row, key []byte) {
		if row == nil {
			return
		}
		keys = append(keys, key)
		for _, index := range c.Table.Indexes {
			if entry, _ := c.Table.AppendEntry(nil, index, row.Cells(nil), key); entry != nil {
				keys = append(keys, entry)
			}
		}
	}
	add(c.Old, c.OldKey)
	add(c.New, c.NewKey)
	size := 0
	for _, key := range keys {
		val, err := o.Get(key)
		if err != nil {
			return err
		}
		_, again := o.saved.Set(string(key), val)
		if !again {
			size += len(key) + mapOverhead
		}
	}
	return hold(size)
}

// Get implements kv.Reader.
func (o *undoView) Get(key []byte) ([]byte, error) {
	if val, changed := o.saved.Get(value.View(key)); changed {
		return val, nil
	}
	return o.current.Get(key)
}

// Scan implements kv.Reader.
func (o *undoView) Scan(r kv.Range, visit func(key, val []byte) error) error {
	saved := o.saved.Iter()
	sign := 1
	more := saved.Seek(value.View(r.Low))
	next := saved.Next
	if r.Reverse {
		sign = -1
		next = saved.Prev
		if saved.Seek(value.View(r.High)) {
			more = saved.Prev()
		} else {
			more = saved.Last()
		}
	}
	// catchUp visits the saved keys that come before limit in scan order, or all the rest if limit
	// is nil.
	catchUp := func(limit []byte) error {
		for ; more; more = next() {
			key := []byte(saved.Key())
			outside := bytes.Compare(key, r.Low) < 0 || bytes.Compare(key, r.High) >= 0
			if outside || limit != nil && sign*bytes.Compare(key, limit) > 0 {
				break
			}
			if val := saved.Value(); val != nil {
				if err := visit(key, val); err != nil {
					return err
				}
			}
		}
		return nil
	}
	err := o.current.Scan(r, func(key, val []byte) error {
		if _, changed := o.saved.Get(value.View(key)); changed {
			return nil
		}
		if err := catchUp(key); err != nil {
			return err
		}
		return visit(key, val)
	})
	if err != nil {
		return err
	}
	return catchUp(nil)
}
