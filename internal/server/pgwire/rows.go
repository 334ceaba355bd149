package pgwire

import (
	"encoding/binary"
	"errors"
	"math"
	"strconv"
	"time"

	"github.com/jackc/pgx/v5/pgproto3"

	"github.com/ingestd/ingestd/internal/sql/expr"
	"github.com/ingestd/ingestd/internal/sql/plan"
	"github.com/ingestd/ingestd/internal/sql/wiretype"
	"github.com/ingestd/ingestd/internal/sqlerr"
	"github.com/ingestd/ingestd/internal/value"
)

const maxColumns = math.MaxInt16

// The command tags that a number of rows follows.
const (
	selectTag = "SELECT"
	fetchTag  = "FETCH"
	moveTag   = "MOVE"
	copyTag   = "COPY"
	insertTag = "INSERT 0"
	updateTag = "UPDATE"
	deleteTag = "DELETE"
	mergeTag  = "MERGE"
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
	// holdsAll says that every row is kept for a FETCH or MOVE.
	holdsAll    bool
	sent, bytes int64
}

// Columns has nothing to do: they were known once the statement was prepared.
func (*rowWriter) Columns([]plan.Column) error { return nil }

func (w *rowWriter) Affected(n int64) error {
	w.portal.affected = n
	return nil
}

func (w *rowWriter) full() bool { return w.holdsAll || w.limit > 0 && w.sent == w.limit }

func (w *rowWriter) Row(row []value.Value) error {
	c := w.conn
	p := w.portal
	if w.full() {
		return w.holdBack(row)
	}
	start := len(c.out)
	c.out = appendRow(c.out, row, p.columns, p.formats, c.settings.zone)
	w.bytes += int64(len(c.out) - start)
	// A lone write is durable by now, so its RETURNING must not fail. The database bounds that.
	if w.bytes > c.api.MaxResult && (!p.writes() || c.tx.work != nil) {
		c.out = c.out[:start]
		return sqlerr.New(sqlerr.LimitExceeded, "the result is larger than api.max_result, which is %d bytes: use a cursor, a fetch size or COPY", c.api.MaxResult)
	}
	w.sent++
	return c.flushIfFull()
}

// holdBack keeps a row beyond the limit for a later Execute.
func (w *rowWriter) holdBack(row []value.Value) error {
	if w.lastExecute {
		return errRowLimit
	}
	if w.portal.rest == nil {
		if err := w.conn.startSpool(w.portal); err != nil {
			return err
		}
	}
	return w.portal.rest.Row(row)
}

// complete sends the command tag.
func (w *rowWriter) complete() error {
	c := w.conn
	p := w.portal
	out, at := openMessage(c.out, 'C')
	out = append(out, p.tag...)
	switch p.tag {
	case selectTag, fetchTag:
		out = strconv.AppendInt(append(out, ' '), w.sent, 10)
	case insertTag, updateTag, deleteTag, mergeTag, moveTag, copyTag:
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

func appendRow(dst []byte, row []value.Value, columns []plan.Column, f formats, zone *time.Location) []byte {
	dst, at := openMessage(dst, 'D')
	dst = binary.BigEndian.AppendUint16(dst, uint16(len(row)))
	for i, v := range row {
		if f.of(i) == pgproto3.BinaryFormat || v.IsNull() || v.Unsent() {
			dst = appendBinaryCell(dst, v, columns[i].Type)
			continue
		}
		dst = wire.AppendUint32(dst, 0)
		dst = closeCell(expr.AppendOutput(dst, v, zone), len(dst))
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
		t := wiretype.Of(column.Type)
		size := t.Size
		if t.IsArray {
			size = -1
		}
		fields[i] = pgproto3.FieldDescription{Name: []byte(cString(column.Name)), DataTypeOID: t.ID(), DataTypeSize: size, TypeModifier: t.Modifier, Format: f.of(i)}
	}
	c.send(&pgproto3.RowDescription{Fields: fields})
}
