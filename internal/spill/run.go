package spill

import (
	"bytes"
	"encoding/binary"
	"math"
	"sort"

	"github.com/ingestd/ingestd/internal/kv"
)

// run is a file of entries in the order of their keys. An entry is its key's field, the length of
// its value plus one or zero for a delete, and the value.
type run struct {
	file   *File
	blocks []runBlock
	last   []byte // the last key
	// from is its first write's place among those of its tree.
	from int64
}

type runBlock struct {
	Block
	first []byte // the first key
}

// runWriter writes a run.
type runWriter struct {
	*run
	blockBytes int
	block      []byte
	first      []byte
	keys       Slab
}

// minBlockKeys keeps the first keys of the blocks, which stay in memory, a small part of the run however long they are.
const minBlockKeys = 32

// newRunWriter takes the size that the run is expected to have. A look-up reads a block, and the list of
// the blocks is in memory, so both grow with the square root of that.
func newRunWriter(space *Space, from, expected int64) (*runWriter, error) {
	file, err := space.Create()
	return &runWriter{run: &run{file: file, from: from}, blockBytes: max(4<<10, int(math.Sqrt(float64(expected))/2))}, err
}

func (w *runWriter) add(key, value []byte) error {
	if len(w.block) >= max(w.blockBytes, minBlockKeys*len(w.first)) {
		if err := w.flush(); err != nil {
			return err
		}
	}
	if len(w.block) == 0 {
		w.first = w.keys.Copy(key)
	}
	w.block = AppendField(w.block, key)
	if value == nil {
		w.block = append(w.block, 0)
	} else {
		w.block = append(binary.AppendUvarint(w.block, uint64(len(value))+1), value...)
	}
	w.last = append(w.last[:0], key...)
	return nil
}

func (w *runWriter) flush() error {
	if len(w.block) == 0 {
		return nil
	}
	block, err := w.file.Append(w.block)
	w.blocks = append(w.blocks, runBlock{block, w.first})
	w.block = w.block[:0]
	return err
}

// runCursor reads a range of a run. It keeps its block from one range to the next.
type runCursor struct {
	run  *run
	span kv.Range
	// block is the number of the one in data, or -1. starts has where its entries begin, and at is the next of those.
	block  int
	data   []byte
	starts []uint32
	at     int
}

// seek prepares to read a range, in which a nil High is no bound. It reports whether the run may have a part of it.
func (c *runCursor) seek(span kv.Range) (overlaps bool, err error) {
	blocks := c.run.blocks
	if bytes.Compare(span.Low, c.run.last) > 0 || span.High != nil && bytes.Compare(span.High, blocks[0].first) <= 0 {
		return false, nil
	}
	c.span = span
	bound := span.Low
	if span.Reverse {
		bound = span.High
	}
	after := sort.Search(len(blocks), func(i int) bool { return bytes.Compare(blocks[i].first, bound) > 0 })
	if err := c.load(max(after-1, 0)); err != nil {
		return false, err
	}
	c.at = sort.Search(len(c.starts), func(i int) bool {
		key, _ := CutField(c.data[c.starts[i]:])
		return bytes.Compare(key, bound) >= 0
	})
	if span.Reverse {
		c.at--
	}
	return true, nil
}

func (c *runCursor) load(block int) (err error) {
	if block == c.block {
		return nil
	}
	c.block = -1
	if c.data, err = c.run.file.Read(c.run.blocks[block].Block, c.data); err != nil {
		return err
	}
	c.starts = c.starts[:0]
	for rest := c.data; len(rest) > 0; {
		c.starts = append(c.starts, uint32(len(c.data)-len(rest)))
		_, rest = cutEntry(rest)
	}
	c.block = block
	return nil
}

func cutEntry(b []byte) (e entry, rest []byte) {
	e.key, rest = CutField(b)
	length, width := binary.Uvarint(rest)
	rest = rest[width:]
	if length > 0 {
		e.value = rest[: length-1 : length-1]
		rest = rest[length-1:]
	}
	return e, rest
}

func (c *runCursor) read(into *entry) error {
	if c.span.Reverse {
		return c.readBackwards(into)
	}
	if c.at == len(c.starts) {
		if c.block+1 == len(c.run.blocks) || c.isPastHigh(c.run.blocks[c.block+1].first) {
			return kv.ErrStop
		}
		if err := c.load(c.block + 1); err != nil {
			return err
		}
		c.at = 0
	}
	*into, _ = cutEntry(c.data[c.starts[c.at]:])
	c.at++
	if c.isPastHigh(into.key) {
		return kv.ErrStop
	}
	return nil
}

func (c *runCursor) isPastHigh(key []byte) bool {
	return c.span.High != nil && bytes.Compare(key, c.span.High) >= 0
}

func (c *runCursor) readBackwards(into *entry) error {
	if c.at < 0 {
		if c.block == 0 {
			return kv.ErrStop
		}
		if err := c.load(c.block - 1); err != nil {
			return err
		}
		c.at = len(c.starts) - 1
	}
	*into, _ = cutEntry(c.data[c.starts[c.at]:])
	c.at--
	if bytes.Compare(into.key, c.span.Low) < 0 {
		return kv.ErrStop
	}
	return nil
}
