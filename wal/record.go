package wal

import (
	"encoding/binary"
	"math"
)

// Type is the kind of a record.
type Type uint8

// The types of record.
const (
	Insert Type = iota + 1 // a row where there was none
	Upsert                 // a row that replaces another
	Delete
	Commit // ends a batch; New is the state that commits with it
	Put    // a key, in Old, and its value: a backfilled entry or a version record
	Erase  // a key, in Old
	typeCount
)

func (t Type) String() string {
	return [typeCount]string{Insert: "insert", Upsert: "upsert", Delete: "delete", Commit: "commit", Put: "put", Erase: "erase"}[t]
}

// Ops returns how many of the primary upsert's operations a record of the type
// accounts for. An upsert is a delete and an insert.
func (t Type) Ops() int {
	switch t {
	case Insert, Delete:
		return 1
	case Upsert:
		return 2
	}
	return 0
}

// Record is one entry of the WAL.
type Record struct {
	Type Type
	// Table is the identifier of the table that changed.
	Table uint32
	// Old is as much of the removed row as is needed to undo its index entries,
	// and New is the written row. Either is nil where there is none. An upsert
	// that was written blind has no Old.
	Old, New []byte
}

// appendHead appends all of the record that comes before Old and New.
func (r Record) appendHead(dst []byte) []byte {
	dst = append(dst, byte(r.Type))
	dst = binary.AppendUvarint(dst, uint64(r.Table))
	dst = binary.AppendUvarint(dst, uint64(len(r.Old)))
	return binary.AppendUvarint(dst, uint64(len(r.New)))
}

// decodeRecord reads the record that b starts with.
func decodeRecord(b []byte) (r Record, rest []byte, ok bool) {
	r.Type = Type(b[0])
	b = b[1:]
	var fields [3]uint64 // the table, and the lengths of Old and New
	for i := range fields {
		n, width := binary.Uvarint(b)
		if width <= 0 || n > math.MaxUint32 {
			return r, nil, false
		}
		fields[i] = n
		b = b[width:]
	}
	oldLen, newLen := fields[1], fields[2]
	if r.Type == 0 || r.Type >= typeCount || oldLen+newLen > uint64(len(b)) {
		return r, nil, false
	}
	r.Table = uint32(fields[0])
	if oldLen > 0 {
		r.Old = b[:oldLen]
	}
	if newLen > 0 {
		r.New = b[oldLen : oldLen+newLen]
	}
	return r, b[oldLen+newLen:], true
}
