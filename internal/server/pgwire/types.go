package pgwire

import (
	"fmt"

	"github.com/jackc/pgx/v5/pgtype"

	"github.com/ingestd/ingestd/internal/value"
)

// wireType is a type as PostgreSQL knows it.
type wireType struct {
	oid uint32
	// size is that of the binary form, or -1 if it varies.
	size     int16
	modifier int32
	name     string
}

var (
	textType = value.Type{Kind: value.Text}
	boolType = value.Type{Kind: value.Bool}
)

var wireTypes = map[value.Type]wireType{
	boolType:                  {pgtype.BoolOID, 1, -1, "boolean"},
	value.Smallint:            {pgtype.Int2OID, 2, -1, "smallint"},
	value.Integer:             {pgtype.Int4OID, 4, -1, "integer"},
	value.Bigint:              {pgtype.Int8OID, 8, -1, "bigint"},
	{Kind: value.Real}:        {pgtype.Float4OID, 4, -1, "real"},
	{Kind: value.Double}:      {pgtype.Float8OID, 8, -1, "double precision"},
	{Kind: value.Decimal}:     {pgtype.NumericOID, -1, -1, "numeric"},
	textType:                  {pgtype.TextOID, -1, -1, "text"},
	{Kind: value.Bytes}:       {pgtype.ByteaOID, -1, -1, "bytea"},
	{Kind: value.UUID}:        {pgtype.UUIDOID, 16, -1, "uuid"},
	{Kind: value.Date}:        {pgtype.DateOID, 4, -1, "date"},
	{Kind: value.Time}:        {pgtype.TimeOID, 8, -1, "time without time zone"},
	{Kind: value.Timestamp}:   {pgtype.TimestampOID, 8, -1, "timestamp without time zone"},
	{Kind: value.TimestampTZ}: {pgtype.TimestamptzOID, 8, -1, "timestamp with time zone"},
	{Kind: value.JSON}:        {pgtype.JSONOID, -1, -1, "json"},
	value.JSONB:               {pgtype.JSONBOID, -1, -1, "jsonb"},
	{Kind: value.Interval}:    {pgtype.IntervalOID, 16, -1, "interval"},
}

// typesByOID has the types that a parameter may be declared as. The zero type is to be inferred.
var typesByOID = func() map[uint32]value.Type {
	types := map[uint32]value.Type{
		0: {}, pgtype.UnknownOID: {},
		pgtype.VarcharOID: textType, pgtype.BPCharOID: textType, pgtype.NameOID: textType,
	}
	for t, known := range wireTypes {
		types[known.oid] = t
	}
	return types
}()

// modifierBase is what PostgreSQL adds to a type's bounds.
const modifierBase = 4

func wireTypeOf(t value.Type) wireType {
	switch {
	case t.Kind == value.Null:
		t = textType
	case t.Kind == value.Text && t.Size > 0:
		return wireType{pgtype.VarcharOID, -1, t.Size + modifierBase, fmt.Sprintf("character varying(%d)", t.Size)}
	case t.Kind == value.Decimal && t.Size > 0:
		return wireType{pgtype.NumericOID, -1, t.Size<<16 | t.Scale + modifierBase, fmt.Sprintf("numeric(%d,%d)", t.Size, t.Scale)}
	}
	return wireTypes[t]
}
