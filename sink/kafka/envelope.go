package kafka

import (
	"bytes"
	"strconv"
	"time"

	"github.com/ingestd/ingestd/config"
	"github.com/ingestd/ingestd/internal/change"
	"github.com/ingestd/ingestd/internal/value"
	"github.com/ingestd/ingestd/sink/outbound"
)

// encoder writes a table's changes as Debezium's JSON.
type encoder struct {
	table   *outbound.Table
	updates config.UpdateForm
	// keySchema and valueSchema are nil where values go in their text forms, with no schema.
	keySchema, valueSchema []byte
	// source is the constant start of the "source" member.
	source []byte
	// names has each column's quoted name and colon.
	names [][]byte

	buffer  []byte
	changed []int
}

func newEncoder(sink string, t *outbound.Table, c *config.KafkaSink) *encoder {
	e := &encoder{table: t, updates: c.Updates}
	e.source = value.AppendQuoted([]byte(`,"source":{"connector":"ingestd","name":`), sink)
	e.source = value.AppendQuoted(append(e.source, `,"db":"ingestd","table":`...), t.Name)
	for _, column := range t.Columns {
		e.names = append(e.names, append(value.AppendQuoted(nil, column.Name), ':'))
	}
	if c.Schema {
		e.keySchema, e.valueSchema = schemas(t)
	}
	return e
}

func (e *encoder) key(c *outbound.Change) []byte {
	row := c.New
	if row == nil {
		row = c.Old
	}
	return e.wrap(e.keySchema, func(dst []byte) []byte { return e.appendRow(dst, row, e.table.Key) })
}

func (e *encoder) change(c *outbound.Change, now time.Time) []byte {
	op, after := "c", e.table.All()
	switch {
	case c.Snapshot:
		op = "r"
	case c.Op == change.Delete:
		op = "d"
	case c.Op == change.Update && e.updates != config.ChangedColumns:
		op = "u"
	case c.Op == change.Update:
		e.changed = e.changed[:0]
		for at := range c.New {
			if c.Old[at] != c.New[at] || e.table.InKey(at) {
				e.changed = append(e.changed, at)
			}
		}
		op, after = "u", e.changed
	}
	return e.envelope(op, c, after, now)
}

func (e *encoder) truncate(sequence int64, now time.Time) []byte {
	return e.envelope("t", &outbound.Change{Sequence: sequence}, nil, now)
}

func (e *encoder) envelope(op string, c *outbound.Change, after []int, now time.Time) []byte {
	return e.wrap(e.valueSchema, func(dst []byte) []byte {
		dst = e.appendRow(append(dst, `{"before":`...), c.Old, e.table.All())
		dst = e.appendRow(append(dst, `,"after":`...), c.New, after)
		dst = append(dst, e.source...)
		dst = strconv.AppendBool(append(dst, `,"snapshot":"`...), c.Snapshot)
		dst = strconv.AppendInt(append(dst, `","lsn":`...), c.Sequence, 10)
		// A consumer uses this time to tell sequence numbers that restarted in a new topic
		// from old ones. So it must never fall as they rise, and is the same for a whole transaction.
		dst = strconv.AppendInt(append(dst, `,"ts_ms":`...), now.UnixMilli(), 10)
		dst = append(dst, `},"op":"`...)
		dst = append(dst, op...)
		dst = strconv.AppendInt(append(dst, `","ts_ms":`...), now.UnixMilli(), 10)
		return append(dst, '}')
	})
}

// wrap returns a payload in new memory, inside Connect's schema wrapper if there is a schema.
func (e *encoder) wrap(schema []byte, payload func([]byte) []byte) []byte {
	e.buffer = e.buffer[:0]
	if schema == nil {
		e.buffer = payload(e.buffer)
	} else {
		e.buffer = append(e.buffer, `{"schema":`...)
		e.buffer = append(e.buffer, schema...)
		e.buffer = append(e.buffer, `,"payload":`...)
		e.buffer = payload(e.buffer)
		e.buffer = append(e.buffer, '}')
	}
	return bytes.Clone(e.buffer)
}

func (e *encoder) appendRow(dst []byte, row []value.Value, columns []int) []byte {
	if row == nil {
		return append(dst, "null"...)
	}
	dst = append(dst, '{')
	for i, at := range columns {
		if i > 0 {
			dst = append(dst, ',')
		}
		dst = append(dst, e.names[at]...)
		dst = e.appendValue(dst, row[at], e.table.Columns[at].Type)
	}
	return append(dst, '}')
}

func (e *encoder) appendValue(dst []byte, v value.Value, t value.Type) []byte {
	switch {
	case v.Kind() == value.Array:
		return value.AppendCompositeJSON(dst, v, func(dst []byte, element value.Value) []byte { return e.appendValue(dst, element, t.Element()) })
	case v.Kind() == value.JSON: // in a string, or JSON's null would be taken for SQL's
		return value.AppendQuoted(dst, v.Str())
	case e.valueSchema != nil:
		return appendConnect(dst, v, t)
	}
	return value.AppendJSON(dst, v)
}
