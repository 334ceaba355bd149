package main

import (
	"cmp"
	"encoding/binary"
	"slices"

	"github.com/jackc/pgx/v5/pgconn"
	"github.com/jackc/pgx/v5/pgtype"

	"github.com/ingestd/ingestd/internal/catalog"
	"github.com/ingestd/ingestd/internal/change"
	"github.com/ingestd/ingestd/internal/value"
)

var columns = []catalog.Column{
	{Name: "id", Type: value.Bigint},
	{Name: "customer_id", Type: value.Bigint},
	{Name: "status", Type: value.Type{Kind: value.Text}},
	{Name: "total_cents", Type: value.Bigint},
	{Name: "currency", Type: value.Type{Kind: value.Text}},
	{Name: "note", Type: value.Type{Kind: value.Text}},
	{Name: "created_at", Type: value.Type{Kind: value.Timestamp}, Encoding: catalog.Micros},
	{Name: "updated_at", Type: value.Type{Kind: value.Timestamp}, Encoding: catalog.Micros},
}

const (
	upsertRows = `INSERT INTO orders SELECT unnest($1::bigint[]), unnest($2::bigint[]), unnest($3::text[]), unnest($4::bigint[]),
			unnest($5::text[]), unnest($6::text[]), unnest($7::timestamp[]), unnest($8::timestamp[])
		ON CONFLICT (id) DO UPDATE SET customer_id = excluded.customer_id, status = excluded.status, total_cents = excluded.total_cents,
			currency = excluded.currency, note = excluded.note, created_at = excluded.created_at, updated_at = excluded.updated_at`
	deleteRows  = `DELETE FROM orders WHERE id = ANY($1::bigint[])`
	saveOffsets = `INSERT INTO offsets SELECT unnest($1::bigint[]), unnest($2::bigint[]) ON CONFLICT (partition) DO UPDATE SET next = excluded.next`
)

// A batch is the events of one transaction.
type batch struct {
	changes []rowChange
	rows    []byte
	cells   []value.Cell
	next    map[int32]int64
}

// A rowChange has its row at rows[start:end].
type rowChange struct {
	id         int64
	start, end int32
	deleted    bool
}

func (b *batch) add(partition int32, offset int64, events []change.Event) {
	if b.next == nil {
		b.next = make(map[int32]int64)
	}
	b.next[partition] = offset + 1
	for _, e := range events {
		start := len(b.rows)
		b.rows = append(b.rows, e.Row...)
		b.cells = e.Row.Cells(b.cells[:0])
		b.changes = append(b.changes, rowChange{
			id:      b.cells[0].Value(value.Int).Int(),
			start:   int32(start),
			end:     int32(len(b.rows)),
			deleted: e.Op == change.Delete,
		})
	}
}

// take empties the batch into statements, with the last change of each key, in
// the order of the keys. Sent together, they are one transaction.
func (b *batch) take() *pgconn.Batch {
	slices.SortFunc(b.changes, func(x, y rowChange) int { return cmp.Or(cmp.Compare(x.id, y.id), cmp.Compare(x.start, y.start)) })
	upserts := make([][]byte, len(columns))
	deletes := newArray(value.Int)
	for i, c := range columns {
		upserts[i] = newArray(c.Type.Kind)
	}
	for at, c := range b.changes {
		switch {
		case at+1 < len(b.changes) && b.changes[at+1].id == c.id:
			// A later change to the key supersedes this one.
		case c.deleted:
			deletes = push(deletes, value.NewInt(c.id))
		default:
			b.cells = value.Row(b.rows[c.start:c.end]).Cells(b.cells[:0])
			for i, cell := range b.cells {
				upserts[i] = push(upserts[i], cell.Value(columns[i].Type.Kind))
			}
		}
	}
	partitions, offsets := newArray(value.Int), newArray(value.Int)
	for partition, next := range b.next {
		partitions = push(partitions, value.NewInt(int64(partition)))
		offsets = push(offsets, value.NewInt(next))
	}
	b.changes = b.changes[:0]
	b.rows = b.rows[:0]

	statements := new(pgconn.Batch)
	formats := []int16{pgtype.BinaryFormatCode}
	statements.ExecParams(deleteRows, [][]byte{deletes}, nil, formats, nil)
	statements.ExecParams(upsertRows, upserts, nil, formats, nil)
	statements.ExecParams(saveOffsets, [][]byte{partitions, offsets}, nil, formats, nil)
	return statements
}

// newArray returns an empty array in PostgreSQL's binary form: one dimension,
// no flags, the elements' type, their count, and a lower bound of one.
func newArray(kind value.Kind) (array []byte) {
	oid := map[value.Kind]uint32{value.Int: pgtype.Int8OID, value.Text: pgtype.TextOID, value.Timestamp: pgtype.TimestampOID}[kind]
	for _, n := range [...]uint32{1, 0, oid, 0, 1} {
		array = binary.BigEndian.AppendUint32(array, n)
	}
	return array
}

// push adds an element. The workload has no NULL.
func push(array []byte, v value.Value) []byte {
	const microsTo2000 = 946_684_800_000_000
	count := array[12:16]
	binary.BigEndian.PutUint32(count, binary.BigEndian.Uint32(count)+1)
	n := v.Int()
	if v.Kind() == value.Text {
		return append(binary.BigEndian.AppendUint32(array, uint32(len(v.Str()))), v.Str()...)
	}
	if v.Kind() == value.Timestamp {
		n -= microsTo2000
	}
	return binary.BigEndian.AppendUint64(binary.BigEndian.AppendUint32(array, 8), uint64(n))
}
