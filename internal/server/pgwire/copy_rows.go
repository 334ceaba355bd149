package pgwire

import (
	"slices"
	"strings"

	"github.com/jackc/pgx/v5/pgproto3"

	"github.com/ingestd/ingestd/internal/sql/expr"
	"github.com/ingestd/ingestd/internal/sql/plan"
	"github.com/ingestd/ingestd/internal/sqlerr"
	"github.com/ingestd/ingestd/internal/value"
)

const (
	// binaryCopyHead is the signature, no flags, and an empty extension.
	binaryCopyHead    = "PGCOPY\n\xff\r\n\x00" + "\x00\x00\x00\x00" + "\x00\x00\x00\x00"
	binaryCopyTrailer = "\xff\xff"
)

// copyWriter is the session.Results of COPY TO. It streams a CopyData message for each row, so max_result does not apply.
type copyWriter struct {
	copyOptions
	conn    *conn
	columns []plan.Column
	// forced says which columns are always quoted.
	forced []bool
	// head is what the next message starts with. Some clients need a binary header and the first row in one message.
	head string
	rows int64
	text []byte
}

func (*copyWriter) Affected(int64) error { return nil }

func (w *copyWriter) Columns(columns []plan.Column) error {
	w.columns = columns
	w.forced = slices.Repeat([]bool{w.quoteAll}, len(columns))
	for _, name := range w.quoted {
		i := slices.IndexFunc(columns, func(c plan.Column) bool { return name.Matches(c.Name) })
		if i < 0 {
			return sqlerr.At(name.Pos(), sqlerr.UndefinedColumn, "FORCE_QUOTE column %q is not among those copied", name.Name)
		}
		w.forced[i] = true
	}
	response := &pgproto3.CopyOutResponse{ColumnFormatCodes: make([]uint16, len(columns))}
	if w.format == copyBinary {
		response.OverallFormat = pgproto3.BinaryFormat
		response.ColumnFormatCodes = slices.Repeat([]uint16{pgproto3.BinaryFormat}, len(columns))
		w.head = binaryCopyHead
	}
	w.conn.send(response)
	if w.header {
		names := make([]value.Value, len(columns))
		for i, column := range columns {
			names[i] = value.NewText(cString(column.Name))
		}
		w.conn.send(&pgproto3.CopyData{Data: w.appendLine(nil, names, make([]bool, len(columns)))})
	}
	return nil
}

func (w *copyWriter) Row(row []value.Value) error {
	out, at := openMessage(w.conn.out, 'd')
	if w.format == copyBinary {
		out = wire.AppendUint16(append(out, w.head...), uint16(len(row)))
		w.head = ""
		for i, v := range row {
			out = appendBinaryCell(out, v, w.columns[i].Type)
		}
	} else {
		out = w.appendLine(out, row, w.forced)
	}
	w.conn.out = closeMessage(out, at)
	w.rows++
	return w.conn.flushIfFull()
}

func (w *copyWriter) finish() {
	if w.format == copyBinary {
		w.conn.send(&pgproto3.CopyData{Data: []byte(w.head + binaryCopyTrailer)})
	}
	w.conn.send(&pgproto3.CopyDone{})
}

func (w *copyWriter) appendLine(dst []byte, row []value.Value, forced []bool) []byte {
	for i, v := range row {
		if i > 0 {
			dst = append(dst, w.delimiter)
		}
		if v.IsNull() || v.Unsent() {
			dst = append(dst, w.null...)
			continue
		}
		w.text = expr.AppendOutput(w.text[:0], v, w.conn.settings.zone)
		switch {
		case w.format == copyText:
			dst = w.appendEscaped(dst, w.text)
		case forced[i] || w.needsQuotes(w.text):
			dst = w.appendQuoted(dst, w.text)
		default:
			dst = append(dst, w.text...)
		}
	}
	return append(dst, '\n')
}

func (w *copyWriter) appendEscaped(dst, text []byte) []byte {
	const controls, letters = "\b\t\n\v\f\r", "btnvfr"
	for _, c := range text {
		switch {
		case c >= '\b' && c <= '\r':
			dst = append(dst, '\\', letters[strings.IndexByte(controls, c)])
		case c == '\\' || c == w.delimiter:
			dst = append(dst, '\\', c)
		default:
			dst = append(dst, c)
		}
	}
	return dst
}

// needsQuotes reports whether a CSV field could be taken for NULL, for the end of the data, or for several fields.
func (w *copyWriter) needsQuotes(text []byte) bool {
	if string(text) == w.null || len(w.columns) == 1 && string(text) == `\.` {
		return true
	}
	return slices.ContainsFunc(text, func(c byte) bool { return c == w.delimiter || c == w.quote || c == '\n' || c == '\r' })
}

func (w *copyWriter) appendQuoted(dst, text []byte) []byte {
	dst = append(dst, w.quote)
	for _, c := range text {
		if c == w.quote || c == w.escape {
			dst = append(dst, w.escape)
		}
		dst = append(dst, c)
	}
	return append(dst, w.quote)
}
