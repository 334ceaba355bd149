package spill

import (
	"encoding/binary"
)

// List is records in the order in which they were added.
type List struct {
	share Share
	// The records are in the file's blocks, then in full, and then in last. Each follows its length.
	file   *File
	blocks []Block
	full   [][]byte
	last   []byte
	count  int
}

const (
	// listBlockBytes is the size from which a block takes no more records.
	listBlockBytes = 32 << 10
	// keptBytes is the most memory that a closed structure keeps, so that small ones allocate nothing.
	keptBytes = 4 << 10
)

// Len returns the number of records.
func (l *List) Len() int { return l.count }

// Add appends a copy of a record.
func (l *List) Add(m *Memory, record []byte) error {
	size := len(l.last)
	l.append(record)
	if !l.share.Grow(m, len(l.last)-size) {
		if len(l.last) >= listBlockBytes {
			l.full = append(l.full, l.last)
			l.last = nil
		}
		return nil
	}
	l.share.Release()
	return l.flush(m.Space)
}

func (l *List) append(record []byte) {
	if l.last == nil && l.full != nil {
		l.last = make([]byte, 0, listBlockBytes+listBlockBytes/8)
	}
	l.last = append(binary.AppendUvarint(l.last, uint64(len(record))), record...)
	l.count++
}

// write is Add for a list that is kept only on disk. It must be followed by flush.
func (l *List) write(space *Space, record []byte) error {
	l.append(record)
	if len(l.last) < listBlockBytes {
		return nil
	}
	return l.flush(space)
}

// flush moves what is in memory to the file.
func (l *List) flush(space *Space) (err error) {
	if l.file == nil {
		if l.file, err = space.Create(); err != nil {
			return err
		}
	}
	for _, records := range append(l.full, l.last) {
		block, err := l.file.Append(records)
		if err != nil {
			return err
		}
		l.blocks = append(l.blocks, block)
	}
	l.full = nil
	l.last = l.last[:0]
	return nil
}

// Each visits the records. One is valid only during its visit, which must not add to the list.
func (l *List) Each(visit func(record []byte) error) error {
	r := l.Reader()
	for range l.count {
		record, err := r.Next()
		if err != nil {
			return err
		}
		if err := visit(record); err != nil {
			return err
		}
	}
	return nil
}

// Close empties the list.
func (l *List) Close() {
	l.share.Release()
	l.file.Close()
	last := l.last[:0]
	if cap(last) > keptBytes {
		last = nil
	}
	*l = List{last: last}
}

// Reader returns a reader of the records that the list has now.
func (l *List) Reader() ListReader { return ListReader{list: l} }

// ListReader reads a list from its start.
type ListReader struct {
	list *List
	// loaded counts the blocks that have been begun, and rest is what is left of the last of those.
	loaded       int
	rest, buffer []byte
}

// Next returns a record that is valid until the next call. There must be one.
func (r *ListReader) Next() ([]byte, error) {
	for len(r.rest) == 0 {
		if err := r.load(); err != nil {
			return nil, err
		}
	}
	record, rest := CutField(r.rest)
	r.rest = rest
	return record, nil
}

func (r *ListReader) load() (err error) {
	l := r.list
	switch inMemory := r.loaded - len(l.blocks); {
	case inMemory < 0:
		r.buffer, err = l.file.Read(l.blocks[r.loaded], r.buffer)
		r.rest = r.buffer
	case inMemory < len(l.full):
		r.rest = l.full[inMemory]
	default:
		r.rest = l.last
	}
	r.loaded++
	return err
}

// AppendField appends some bytes after their length. A record of several parts is made of these.
func AppendField(dst, field []byte) []byte {
	return append(binary.AppendUvarint(dst, uint64(len(field))), field...)
}

// CutField splits off what AppendField appended. An empty field is nil.
func CutField(b []byte) (field, rest []byte) {
	length, width := binary.Uvarint(b)
	if length == 0 {
		return nil, b[width:]
	}
	end := width + int(length)
	return b[width:end:end], b[end:]
}
