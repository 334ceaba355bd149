package operators

import (
	"bytes"

	"github.com/ingestd/ingestd/internal/catalog"
	"github.com/ingestd/ingestd/internal/kv"
	"github.com/ingestd/ingestd/internal/value"
)

// StoredRow is a copy of a row, in its table's present layout, and of its key.
type StoredRow struct {
	Key []byte
	Row value.Row
	// Layout is the version of the layout that it is stored in.
	Layout uint32
}

// rowOverhead is about what a row of a chunk, and the change that is made of it, take besides their bytes.
const rowOverhead = 192

// ReadChunk returns a table's next rows after a key, or from its start with nil: at least one, and
// about maxBytes of them. last says that no row follows. All long work on a table goes by such chunks.
func (t *Txn) ReadChunk(table *catalog.Table, after []byte, maxBytes int) (rows []StoredRow, last bool, err error) {
	span := table.Keyspace().Range()
	if after != nil {
		span.Low = value.PrefixEnd(after)
	}
	read := 0
	err = t.Scan(span, func(key, row []byte) error {
		if read > maxBytes {
			return kv.ErrStop
		}
		read += rowOverhead + len(key) + len(row)
		rows = append(rows, StoredRow{Key: bytes.Clone(key), Row: bytes.Clone(table.Current(row)), Layout: value.Row(row).Version()})
		return nil
	})
	return rows, err == nil, kv.IgnoreStop(err)
}
