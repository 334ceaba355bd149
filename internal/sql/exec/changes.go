package exec

import (
	"bytes"
	"encoding/binary"
	"errors"
	"slices"

	"github.com/zeebo/xxh3"

	"github.com/ingestd/ingestd/internal/catalog"
	"github.com/ingestd/ingestd/internal/change"
	"github.com/ingestd/ingestd/internal/spill"
	"github.com/ingestd/ingestd/internal/value"
)

// ChangeList is row changes that are to be made later, however many. Of an old row it keeps
// only the key and a digest, so that deleting rows takes little of a disk that may be nearly full.
type ChangeList struct {
	records spill.List
	tables  []*catalog.Table
	record  []byte

	// chunk has the changes whose old rows are read together.
	chunk      []listedChange
	chunkBytes int
	slab       spill.Slab
	keys       [][]byte
}

type listedChange struct {
	change.Row
	oldDigest [digestBytes]byte
}

const digestBytes = 16

// ErrRowChanged says that a row is no longer the one that a listed change was made for.
var ErrRowChanged = errors.New("a row has changed since it was read")

// digestOf leaves out the trailer, which is no part of the row's values.
func digestOf(row value.Row) [digestBytes]byte {
	cells, _ := row.CutTrailer()
	return xxh3.Hash128(cells).Bytes()
}

// Add appends a copy of a change.
func (l *ChangeList) Add(memory *spill.Memory, c *change.Row) error {
	table := slices.Index(l.tables, c.Table)
	if table < 0 {
		table = len(l.tables)
		l.tables = append(l.tables, c.Table)
	}
	head := uint64(table) << 1
	if c.Blind {
		head |= 1
	}
	b := binary.AppendUvarint(l.record[:0], head)
	b = binary.AppendUvarint(b, uint64(len(c.Old)))
	b = spill.AppendField(b, c.OldKey)
	b = spill.AppendField(b, c.NewKey)
	b = spill.AppendField(b, c.New)
	if c.Old != nil {
		digest := digestOf(c.Old)
		b = append(b, digest[:]...)
	}
	l.record = b
	return l.records.Add(memory, b)
}

// decode also returns the size of the old row.
func (l *ChangeList) decode(b []byte) (c listedChange, oldBytes int) {
	head, width := binary.Uvarint(b)
	size, sizeWidth := binary.Uvarint(b[width:])
	c.Table = l.tables[head>>1]
	c.Blind = head&1 == 1
	c.OldKey, b = spill.CutField(b[width+sizeWidth:])
	c.NewKey, b = spill.CutField(b)
	c.New, b = spill.CutField(b)
	copy(c.oldDigest[:], b)
	return c, int(size)
}

// Each visits the changes in order, each with its old row as txn has it by then. It fails with ErrRowChanged if that is another.
func (l *ChangeList) Each(txn Txn, visit func(*change.Row) error) error {
	err := l.records.Each(func(record []byte) error {
		c, oldBytes := l.decode(l.slab.Copy(record))
		l.chunk = append(l.chunk, c)
		l.chunkBytes += len(record) + oldBytes + listOverhead
		if l.chunkBytes < bytesPerPrefetch {
			return nil
		}
		return l.visitChunk(txn, visit)
	})
	if err != nil {
		return err
	}
	return l.visitChunk(txn, visit)
}

func (l *ChangeList) visitChunk(txn Txn, visit func(*change.Row) error) error {
	defer l.emptyChunk()
	if len(l.chunk) > 1 {
		for i := range l.chunk {
			c := &l.chunk[i]
			if c.OldKey != nil {
				l.keys = append(l.keys, c.OldKey)
			}
			if c.New != nil && !c.Blind && !bytes.Equal(c.OldKey, c.NewKey) {
				l.keys = append(l.keys, c.NewKey)
			}
		}
		if err := txn.Prefetch(l.keys, false); err != nil {
			return err
		}
	}
	for i := range l.chunk {
		c := &l.chunk[i]
		if c.OldKey != nil {
			var err error
			if c.Old, err = c.Table.Get(txn, c.OldKey); err != nil {
				return err
			}
			if c.Old == nil || digestOf(c.Old) != c.oldDigest {
				return ErrRowChanged
			}
		}
		if err := visit(&c.Row); err != nil {
			return err
		}
	}
	return nil
}

func (l *ChangeList) emptyChunk() {
	clear(l.chunk)
	clear(l.keys)
	l.chunk = l.chunk[:0]
	l.keys = l.keys[:0]
	l.chunkBytes = 0
	l.slab.Reset()
}

// Close empties the list.
func (l *ChangeList) Close() {
	l.records.Close()
	l.emptyChunk()
	l.tables = l.tables[:0]
	l.chunk = reuse(l.chunk)
	l.keys = reuse(l.keys)
	l.record = reuseBuffer(l.record)
}
