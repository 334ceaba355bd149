package pgwire

import (
	"encoding/binary"
	"errors"
	"math"
	"strconv"

	"github.com/jackc/pgx/v5/pgproto3"

	"github.com/ingestd/ingestd/internal/sql/expr"
	"github.com/ingestd/ingestd/internal/sql/plan"
	"github.com/ingestd/ingestd/internal/sqlerr"
	"github.com/ingestd/ingestd/internal/value"
)

const (
	maxColumns = math.MaxInt16
	selectTag  = "SELECT"
)

// errRowLimit stops a query whose further rows nobody can ask for.
var errRowLimit = errors.New("the row limit has been reached")

// rowWriter is the session.Results of one Execute. It encodes DataRow and
// CommandComplete itself, to avoid an allocation for each.
type rowWriter struct {
	conn   *conn
	portal *portal
	limit  int64
	// lastExecute says that the portal ends with this Execute, so rows beyond the
	// limit need not be kept.
	lastExecute bool
	sent, bytes int64
}

// Columns has nothing to do: they were known once the statement was prepared.
func (*rowWriter) Columns([]plan.Column) error { return nil }

func (w *rowWriter) Affected(n int64) error {
	w.portal.affected = n
	return nil
}

func (w *rowWriter) full() bool { return w.limit > 0 && w.sent == w.limit }

func (w *rowWriter) Row(row []value.Value) error {
	c := w.conn
	p := w.portal
	to := &c.out
	if w.full() {
		if w.lastExecute {
			return errRowLimit
		}
		to = &p.rest
	}
	start := len(*to)
	*to = appendRow(*to, row, p.columns, p.formats)
	size := int64(len(*to) - start)
	w.bytes += size
	if w.full() {
		c.buffered += size
	}
	// A lone write is durable by now, so its RETURNING must not fail. The database bounds that.
	bounded := !p.writes() || c.tx.work != nil
	switch {
	case bounded && w.bytes > c.api.MaxResult && !w.full():
		c.out = c.out[:start]
		fallthrough
	case bounded && w.full() && max(w.bytes, c.buffered) > c.api.MaxResult:
		return sqlerr.New(sqlerr.LimitExceeded, "the result is larger than api.max_result, which is %d bytes: ask for fewer rows at a time", c.api.MaxResult)
	case !w.full():
		w.sent++
	}
	return c.flushIfFull()
}

// resume sends rows that were held back.
func (w *rowWriter) resume() error {
	c := w.conn
	p := w.portal
	for len(p.rest) > 0 && !w.full() {
		size := 1 + binary.BigEndian.Uint32(p.rest[1:])
		c.out = append(c.out, p.rest[:size]...)
		p.rest = p.rest[size:]
		c.buffered -= int64(size)
		if err := c.flushIfFull(); err != nil {
			return err
		}
		w.sent++
	}
	if len(p.rest) == 0 {
		p.rest = nil
	}
	return nil
}

// complete sends the command tag.
func (w *rowWriter) complete() error {
	c := w.conn
	p := w.portal
	out, at := openMessage(c.out, 'C')
	out = append(out, p.tag...)
	switch {
	case p.tag == selectTag:
		out = strconv.AppendInt(append(out, ' '), w.sent, 10)
	case p.writes() && p.tag != "EXPLAIN":
		out = strconv.AppendInt(append(out, ' '), p.affected, 10)
	}
	c.out = closeMessage(append(out, 0), at)
	return c.flushIfFull()
}

func openMessage(dst []byte, kind byte) (_ []byte, lengthAt int) {
	return append(dst, kind, 0, 0, 0, 0), len(dst) + 1
}

func closeMessage(dst []byte, lengthAt int) []byte {
	binary.BigEndian.PutUint32(dst[lengthAt:], uint32(len(dst)-lengthAt))
	return dst
}

func appendRow(dst []byte, row []value.Value, columns []plan.Column, f formats) []byte {
	dst, at := openMessage(dst, 'D')
	dst = binary.BigEndian.AppendUint16(dst, uint16(len(row)))
	for i, v := range row {
		// A length of -1 is NULL. Any other value overwrites it below.
		dst = binary.BigEndian.AppendUint32(dst, math.MaxUint32)
		if v.IsNull() || v.Unsent() {
			continue
		}
		start := len(dst)
		if f.of(i) == pgproto3.BinaryFormat {
			dst = appendBinary(dst, v, columns[i].Type)
		} else {
			dst = expr.AppendOutput(dst, v, nil)
		}
		binary.BigEndian.PutUint32(dst[start-4:], uint32(len(dst)-start))
	}
	return closeMessage(dst, at)
}

func (c *conn) describeRows(s *statement, f formats) {
	if s.columns == nil {
		c.send(&pgproto3.NoData{})
		return
	}
	fields := make([]pgproto3.FieldDescription, len(s.columns))
	for i, column := range s.columns {
		t := wireTypeOf(column.Type)
		fields[i] = pgproto3.FieldDescription{Name: []byte(cString(column.Name)), DataTypeOID: t.oid, DataTypeSize: t.size, TypeModifier: t.modifier, Format: f.of(i)}
	}
	c.send(&pgproto3.RowDescription{Fields: fields})
}
