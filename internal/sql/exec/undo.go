package exec

import (
	"github.com/ingestd/ingestd/internal/change"
	"github.com/ingestd/ingestd/internal/kv"
	"github.com/ingestd/ingestd/internal/overlay"
	"github.com/ingestd/ingestd/internal/spill"
	"github.com/ingestd/ingestd/internal/value"
)

// undoView reads a table and its indexes as they were before the statement, by overlaying the
// before-images of changed keys on the current state. Subqueries read through it, so that they do
// not see the statement's own writes.
type undoView struct{ *overlay.Overlay }

func newUndoView(current kv.Reader, memory *spill.Memory) *undoView {
	v := &undoView{overlay.New(unbatched{current}, nil)}
	v.SpillWithin(memory)
	return v
}

// unbatched is a store that looks keys up one by one.
type unbatched struct{ kv.Reader }

func (u unbatched) Lookup(keys [][]byte, _ bool, found func(i int, value []byte) error) error {
	for i, key := range keys {
		val, err := u.Get(key)
		if err == nil && val != nil {
			err = found(i, val)
		}
		if err != nil {
			return err
		}
	}
	return nil
}

// save records the before-images of the keys that c is about to change.
func (v *undoView) save(c *change.Row) error {
	if v.Outgrown(0) {
		if err := v.Spill(); err != nil {
			return err
		}
	}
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
	for _, key := range keys {
		switch val, err := v.Get(key); {
		case err != nil:
			return err
		case len(key) > kv.MaxKeyBytes: // the change will fail
		case val == nil:
			v.Delete(key)
		default:
			v.Put(key, val)
		}
	}
	return nil
}

func (v *undoView) close() {
	if v != nil {
		v.Close()
		v.Release()
	}
}
