package sink

import (
	"encoding/binary"
	"errors"
	"math"

	"github.com/cockroachdb/pebble/v2"
	"github.com/cockroachdb/pebble/v2/sstable"

	"github.com/ingestd/ingestd/internal/kv"
)

// The range filter. Each block and each file records the interval of the filter
// values in its keys' suffixes, tombstones included. When a row's value moves,
// the tombstone of its old version carries the old value, so a scan that reads
// the old version also reads what deletes it.
//
// That holds only inside the scan's interval. Outside it a version can be read
// and its tombstone skipped, so the scan drops every key outside.

const filterProperty = "ingestd.filter.v1"

// interval is the filter values in some data blocks.
type interval struct {
	low, high uint64
	blocks    uint64 // zero if there are no values
}

func (a interval) union(b interval) interval {
	switch {
	case a.blocks == 0:
		return b
	case b.blocks == 0:
		return a
	}
	return interval{min(a.low, b.low), max(a.high, b.high), a.blocks + b.blocks}
}

// Sizes of an encoded interval. That of a data block omits the block count, which is one.
const (
	dataIntervalBytes  = 16
	indexIntervalBytes = 24
)

// appendTo encodes an empty interval as nothing, so that tables without a filter pay nothing.
func (a interval) appendTo(dst []byte, dataBlock bool) []byte {
	if a.blocks == 0 {
		return dst
	}
	dst = binary.BigEndian.AppendUint64(dst, a.low)
	dst = binary.BigEndian.AppendUint64(dst, a.high)
	if dataBlock {
		return dst
	}
	return binary.BigEndian.AppendUint64(dst, a.blocks)
}

// collector implements pebble.BlockPropertyCollector.
type collector struct {
	block    interval // of the data block being written
	finished interval // of the last data block, until it is added to an index block
	index    interval
	table    interval
}

func (*collector) Name() string { return filterProperty }

func (c *collector) AddPointKey(key pebble.InternalKey, _ []byte) error {
	// NULL is encoded as MaxUint64. No range includes it, so it does not widen the interval.
	if v, ok := kv.FilterValue(key.UserKey); ok && v != math.MaxUint64 {
		c.block = c.block.union(interval{v, v, 1})
		c.block.blocks = 1
	}
	return nil
}

func (c *collector) FinishDataBlock(dst []byte) ([]byte, error) {
	c.finished = c.block
	c.table = c.table.union(c.block)
	c.block = interval{}
	return c.finished.appendTo(dst, true), nil
}

func (c *collector) AddPrevDataBlockToIndexBlock() {
	c.index = c.index.union(c.finished)
	c.finished = interval{}
}

func (c *collector) FinishIndexBlock(dst []byte) ([]byte, error) {
	dst = c.index.appendTo(dst, false)
	c.index = interval{}
	return dst, nil
}

func (c *collector) FinishTable(dst []byte) ([]byte, error) { return c.table.appendTo(dst, false), nil }

func (*collector) AddRangeKeys(sstable.Span) error { return nil }

func (*collector) SupportsSuffixReplacement() bool { return false }

var errSuffixesStay = errors.New("the store never replaces suffixes")

func (*collector) AddCollectedWithSuffixReplacement(_, _, _ []byte) error { return errSuffixesStay }

// blockFilter implements pebble.BlockPropertyFilter.
type blockFilter struct{ *kv.Filter }

func (blockFilter) Name() string { return filterProperty }

func (f blockFilter) Intersects(property []byte) (bool, error) {
	var blocks int64 = 1
	switch len(property) {
	case 0:
		return false, nil
	case dataIntervalBytes:
	case indexIntervalBytes:
		blocks = int64(binary.BigEndian.Uint64(property[dataIntervalBytes:]))
	default:
		return false, errors.New("a range filter's interval is damaged")
	}
	low, high := binary.BigEndian.Uint64(property), binary.BigEndian.Uint64(property[8:])
	if low > f.High || high < f.Low {
		f.Blocks.Skipped += blocks
		return false, nil
	}
	if len(property) == dataIntervalBytes {
		f.Blocks.Read++
	}
	return true, nil
}

func (blockFilter) SyntheticSuffixIntersects(_, _ []byte) (bool, error) {
	return false, errSuffixesStay
}

func (f blockFilter) outside(key []byte) bool {
	v, _ := kv.FilterValue(key)
	return v < f.Low || v > f.High
}
