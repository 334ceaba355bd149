package upstream

import (
	"encoding/binary"
	"fmt"

	"github.com/cespare/xxhash/v2"

	"github.com/ingestd/ingestd/internal/value"
)

// family is a set of source types whose values are read from the same kind of text.
type family uint8

const (
	// unknownFamily has the types that a connector leaves out, or sends in a form of its own.
	unknownFamily family = iota
	boolFamily
	intFamily
	realFamily
	doubleFamily
	decimalFamily
	moneyFamily
	textFamily
	enumFamily
	setFamily // MySQL's
	uuidFamily
	jsonFamily
	hstoreFamily
	byteaFamily  // in hex
	binaryFamily // as it is
	bitsFamily   // as ones and zeros
	dateFamily
	timeFamily
	zonedTimeFamily
	timestampFamily
	instantFamily
	intervalFamily
	pointFamily    // PostgreSQL's
	geometryFamily // MySQL's
)

// native is what reading a column takes, beyond what Column exports.
type native struct {
	family family
	// array says that the family is that of the elements.
	array bool
	// loose says that a connector's values may differ from the right ones, whatever they are read as.
	loose bool
	// length is that of a BIT or a BINARY, or zero if it varies. For MySQL's ENUM it counts the labels.
	length int

	// oid is PostgreSQL's for the type, beneath any domains.
	oid uint32
	// operators is the schema of the type's comparisons in PostgreSQL.
	operators string
	// cast names the type that a column must be cast to before PostgreSQL finds them.
	cast string

	mysql, notNull bool
	// charset and collation are those of a text in MySQL.
	charset, collation string
}

// keyPart is a column of an index.
type keyPart struct {
	name       string
	descending bool
}

// familyKinds has the kind that holds a family's values.
var familyKinds = map[family]value.Kind{
	boolFamily: value.Bool, intFamily: value.Int, realFamily: value.Real, doubleFamily: value.Double,
	decimalFamily: value.Decimal, moneyFamily: value.Decimal,
	textFamily: value.Text, enumFamily: value.Text, setFamily: value.Text, uuidFamily: value.UUID,
	jsonFamily: value.JSON, hstoreFamily: value.JSON, pointFamily: value.JSON, geometryFamily: value.JSON,
	byteaFamily: value.Bytes, binaryFamily: value.Bytes, bitsFamily: value.Bytes,
	dateFamily: value.Date, timeFamily: value.Time, zonedTimeFamily: value.Time,
	timestampFamily: value.Timestamp, instantFamily: value.TimestampTZ, intervalFamily: value.Interval,
}

// plainType returns the type that holds the values, without bounds. For arrays of any shape, that is JSON.
func (n native) plainType() value.Type {
	switch {
	case n.family == unknownFamily:
		return value.Type{}
	case n.array:
		return value.Type{Kind: value.JSON}
	case n.family == intFamily:
		return value.Bigint
	case n.family == bitsFamily && n.length == 1:
		return value.Type{Kind: value.Bool}
	}
	return value.Type{Kind: familyKinds[n.family]}
}

// decimalType returns an unbounded decimal for bounds that ingestd's cannot have, such as a negative scale.
func decimalType(precision, scale int) value.Type {
	t, err := value.ParseType(fmt.Sprintf("decimal(%d,%d)", precision, scale))
	if err != nil {
		return value.Type{Kind: value.Decimal}
	}
	return t
}

// qualifier returns the table's schema in PostgreSQL, or its database in MySQL.
func (t *Table) qualifier() string { return t.Name[:len(t.Name)-len(t.Bare)-1] }

// fingerprint hashes columns, and the numbers of the files that hold their rows.
func fingerprint(columns []Column, files []uint32) uint64 {
	var text []byte
	for _, c := range columns {
		text = fmt.Appendf(text, "%q %d %q %q\n", c.Name, c.Number, c.SourceType, c.native.charset)
	}
	for _, file := range files {
		text = binary.BigEndian.AppendUint32(text, file)
	}
	return xxhash.Sum64(text)
}
