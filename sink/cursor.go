package sink

import (
	"bytes"

	"github.com/cockroachdb/pebble/v2"

	"github.com/ingestd/ingestd/internal/kv"
)

// cursor has an iterator of its own, which stays in the files and blocks of one table.
type cursor struct {
	reader *Reader
	it     *pebble.Iterator
	// last is the key that was sought last, and value what was found for it.
	last, value []byte
	// steps says that the iterator is at last, and can go on from there.
	steps bool
	limit []byte
}

// Cursor implements kv.Cursors.
func (r *Reader) Cursor(mostlyPresent bool) (kv.Cursor, error) {
	it, err := r.source.NewIter(&pebble.IterOptions{UseL6Filters: !mostlyPresent})
	return &cursor{reader: r, it: it}, err
}

func (c *cursor) Find(key []byte) (value []byte, err error) {
	if value, ok := c.reader.buffered(key); ok {
		return value, nil
	}
	if bytes.Equal(key, c.last) {
		return c.value, nil
	}
	c.value = nil
	found := c.seek(key)
	c.last = append(c.last[:0], key...)
	if !found {
		return nil, c.it.Error()
	}
	if c.value, err = c.it.ValueAndErr(); c.value == nil {
		c.value = []byte{}
	}
	return c.value, err
}

// seek steps to a key that seems to come soon after the last. That costs a tenth of a seek, but cannot use the files' filters.
func (c *cursor) seek(key []byte) (found bool) {
	if !follows(key, c.last) {
		c.steps = false
		return c.it.SeekPrefixGE(key)
	}
	c.limit = kv.AppendEnd(append(c.limit[:0], key...)) // or a missing key would have it pass all deleted ones after it
	isKey := func(state pebble.IterValidityState) bool {
		return state == pebble.IterValid && bytes.Equal(withoutSuffix(c.it.Key()), key)
	}
	c.steps = c.steps && isKey(c.it.NextWithLimit(c.limit)) || isKey(c.it.SeekGEWithLimit(key, c.limit))
	return c.steps
}

// follows reports whether a key is the higher one, and differs from another only at its end.
func follows(key, last []byte) bool {
	differing := 1
	if kv.Filtered(key) {
		differing++ // for the zero that ends it
	}
	shared := len(key) - differing
	return len(key) == len(last) && shared > 0 && bytes.Equal(key[:shared], last[:shared]) && bytes.Compare(key, last) > 0
}

func (c *cursor) Close() error { return c.it.Close() }
