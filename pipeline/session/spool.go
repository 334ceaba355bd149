package session

import (
	"cmp"
	"slices"

	"github.com/ingestd/ingestd/internal/spill"
	"github.com/ingestd/ingestd/internal/sql/plan"
	"github.com/ingestd/ingestd/internal/value"
)

// spoolBlockBytes is the size from which a block takes no more rows.
const spoolBlockBytes = 32 << 10

// SpoolBytes is about the most memory that a Spool of ordinary rows takes.
const SpoolBytes = 4 * spoolBlockBytes

// Spool is Results that keeps rows for a client to fetch later, in any order. All but the last block of
// them are in a temporary file. It needs no view, so it can outlive its transaction. It must be closed.
type Spool struct {
	space  *spill.Space
	file   *spill.File
	blocks []spoolBlock
	// tail has the rows from tailStart on, each as a field of packed values.
	tail             []byte
	tailStart, count int64

	// loaded are the rows of the block that was read last, from loadedStart on.
	loaded         [][]byte
	loadedStart    int64
	buffer, packed []byte
}

type spoolBlock struct {
	spill.Block
	// end is the number of rows in this block and those before it.
	end int64
}

// NewSpool returns an empty Spool.
func (x *Executor) NewSpool() *Spool { return &Spool{space: x.engine.Temporary()} }

// Columns implements Results.
func (*Spool) Columns([]plan.Column) error { return nil }

// Affected implements Results.
func (*Spool) Affected(int64) error { return nil }

// Row appends a copy of a row. All rows must be added before any is read.
func (s *Spool) Row(row []value.Value) (err error) {
	s.packed = s.packed[:0]
	for _, v := range row {
		s.packed = value.Pack(s.packed, v)
	}
	s.tail = spill.AppendField(s.tail, s.packed)
	s.count++
	if len(s.tail) < spoolBlockBytes && s.count-s.tailStart < spoolBlockBytes/32 { // loaded takes memory for each row
		return nil
	}
	if s.file == nil {
		if s.file, err = s.space.Create(); err != nil {
			return err
		}
	}
	block, err := s.file.Append(s.tail)
	if err != nil {
		return err
	}
	s.blocks = append(s.blocks, spoolBlock{Block: block, end: s.count})
	s.tail = s.tail[:0]
	s.tailStart = s.count
	return nil
}

// Len returns the number of rows.
func (s *Spool) Len() int64 { return s.count }

// Read fills row with the one at a position from zero. Its values are valid until the next call.
func (s *Spool) Read(at int64, row []value.Value) error {
	if at < s.loadedStart || at >= s.loadedStart+int64(len(s.loaded)) {
		if err := s.load(at); err != nil {
			return err
		}
	}
	packed := s.loaded[at-s.loadedStart]
	for i := range row {
		row[i], packed = value.Unpack(packed)
	}
	return nil
}

// load reads the block that has the row at a position.
func (s *Spool) load(at int64) (err error) {
	s.loaded = s.loaded[:0]
	s.loadedStart = 0
	n, _ := slices.BinarySearchFunc(s.blocks, at+1, func(b spoolBlock, end int64) int { return cmp.Compare(b.end, end) })
	if n > 0 {
		s.loadedStart = s.blocks[n-1].end
	}
	rest := s.tail
	if n < len(s.blocks) {
		if s.buffer, err = s.file.Read(s.blocks[n].Block, s.buffer); err != nil {
			return err
		}
		rest = s.buffer
	}
	for len(rest) > 0 {
		var packed []byte
		packed, rest = spill.CutField(rest)
		s.loaded = append(s.loaded, packed)
	}
	return nil
}

// Close removes the file. It does nothing for nil.
func (s *Spool) Close() {
	if s != nil {
		s.file.Close()
		s.file = nil
	}
}
