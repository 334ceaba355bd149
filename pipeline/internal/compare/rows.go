package compare

import (
	"bytes"
	"context"
	"math/rand/v2"
	"time"

	"github.com/cespare/xxhash/v2"

	"github.com/ingestd/ingestd/internal/sql/exec"
	"github.com/ingestd/ingestd/internal/sql/expr"
	"github.com/ingestd/ingestd/internal/upstream"
	"github.com/ingestd/ingestd/internal/value"
)

// rowCodec builds and compares rows in a table's layout. It is not safe for concurrent use.
type rowCodec struct {
	*Plan
	// filter evaluates `where`, or is nil.
	filter *exec.Rule

	page         []value.Row
	bytes, a, b  []byte
	cells, other []value.Cell
}

func newRowCodec(p *Plan) *rowCodec {
	r := &rowCodec{Plan: p}
	if p.pipeline.Config.Where != "" {
		r.filter = exec.NewRule(p.rule)
	}
	return r
}

// wanted returns the rows of a page that the copy should have, until the next call. The columns that are not read are Absent.
func (r *rowCodec) wanted(s *source, page [][]value.Value, now time.Time) []value.Row {
	if r.filter != nil {
		r.filter.Bind(exec.Env{
			Context:   context.Background(),
			Now:       now.UnixMicro(),
			NextRowID: func() int64 { return 0 },
			Random:    rand.NewChaCha8([32]byte{}),
		}, nil)
	}
	r.page = r.page[:0]
	r.bytes = r.bytes[:0]
	for _, values := range page {
		start := len(r.bytes)
		r.bytes = value.StartRow(r.bytes, r.table.Version)
		for at, field := range s.fields {
			v := value.Missing(value.Absent)
			if field >= 0 {
				v = values[field]
			} else if at == r.shardColumn() {
				v = value.NewText(s.shard)
			}
			r.bytes = value.AppendCell(r.bytes, v)
		}
		if row := value.Row(r.bytes[start:len(r.bytes):len(r.bytes)]); r.filter == nil || r.filter.Keeps(row) {
			r.page = append(r.page, row)
		}
	}
	return r.page
}

// expiryMargin is how long before its time a row counts as expired, so that none goes in the middle of being judged.
const expiryMargin = time.Minute

// expires reports whether a row's ttl has run out, so that the copy may or may not still have it.
func (r *rowCodec) expires(row value.Row, now time.Time) bool {
	t := r.table
	if t.TTL.Column == "" {
		return false
	}
	if t.Generates() {
		row, _ = t.Generate(nil, row.Cells(nil), new(expr.Env), true) // which cannot fail for a stored row
	}
	at := t.Column(t.TTL.Column)
	v := row.Cells(r.cells[:0])[at].Value(t.Columns[at].Type.Kind)
	return !v.IsNull() && !v.Unsent() && value.Compare(v, t.Expiry(now.Add(expiryMargin).UnixMicro())) <= 0
}

// appendCanonical appends what equal cells have in common. A value that is unknown, or that the column cannot hold, equals no other.
func (r *rowCodec) appendCanonical(dst []byte, at int, cell value.Cell) []byte {
	if cell.Unsent() {
		return append(dst, 0xff, cell[0])
	}
	return r.forms[at].AppendCanonical(dst, cell.Value(r.table.Columns[at].Type.Kind))
}

// counts reports whether a column's cells can make two rows differ. One that is not compared can still be unknown.
func (r *rowCodec) counts(at int) bool {
	return r.forms[at].Compared() || r.forms[at] == upstream.Loose && r.table.Columns[at].Withheld != ""
}

// differences appends the positions of the columns in which a stored row differs from a source's.
func (r *rowCodec) differences(dst []int, stored, wanted value.Row) []int {
	r.cells = stored.Cells(r.cells[:0])
	r.other = wanted.Cells(r.other[:0])
	for at, cell := range r.cells {
		if !r.counts(at) || bytes.Equal(cell, r.other[at]) || !r.forms[at].Compared() && !cell.Unsent() {
			continue
		}
		r.a = r.appendCanonical(r.a[:0], at, cell)
		r.b = r.appendCanonical(r.b[:0], at, r.other[at])
		if !bytes.Equal(r.a, r.b) {
			dst = append(dst, at)
		}
	}
	return dst
}

// noRow is the digest of a key that has no row.
const noRow = 0

// digest returns a number that two rows share if they have no differences. row may be nil.
func (r *rowCodec) digest(row value.Row) uint64 {
	if row == nil {
		return noRow
	}
	r.a = r.a[:0]
	r.cells = row.Cells(r.cells[:0])
	for at, cell := range r.cells {
		if r.forms[at].Compared() || r.counts(at) && cell.Unsent() {
			r.a = r.appendCanonical(r.a, at, cell)
		}
	}
	return xxhash.Sum64(r.a) | 1
}

// identity appends what names a row: its key, or in a table with none a hash of what is served and compared.
func (r *rowCodec) identity(dst []byte, row value.Row) []byte {
	r.cells = row.Cells(r.cells[:0])
	if !r.table.Keyless() {
		return r.table.AppendKey(dst, r.cells)
	}
	r.a = r.a[:0]
	for at, c := range r.table.Visible() {
		if r.forms[at].Compared() && !c.Computed() && c.Withheld == "" {
			r.a = r.appendCanonical(r.a, at, r.cells[at])
		}
	}
	return value.AppendKey(dst, value.NewInt(int64(xxhash.Sum64(r.a))))
}

// hasKey reports whether every column of a source row's key has a value that the table can hold.
func (r *rowCodec) hasKey(row value.Row) bool {
	r.cells = row.Cells(r.cells[:0])
	for _, at := range r.table.Key {
		if r.cells[at].Unsent() || r.cells[at].IsNull() {
			return false
		}
	}
	return true
}
