// Package wiretype says how PostgreSQL knows ingestd's types: by OID, size and name.
package wiretype

import (
	"fmt"
	"slices"

	"github.com/ingestd/ingestd/internal/value"
)

// Base is one of PostgreSQL's types, and the array of it.
type Base struct {
	OID, ArrayOID uint32
	// Name is that in pg_type, and SQL the one that format_type gives.
	Name, SQL string
	// Size is that of the binary form, or -1 if it varies.
	Size int16
	// Category is pg_type's typcategory.
	Category byte
	// Type is what holds its values here.
	Type value.Type
}

func of(k value.Kind) value.Type { return value.Type{Kind: k} }

// All lists the types. Where several have one Type, values are sent as the first.
var All = []Base{
	{16, 1000, "bool", "boolean", 1, 'B', of(value.Bool)},
	{17, 1001, "bytea", "bytea", -1, 'U', of(value.Bytes)},
	{18, 1002, "char", `"char"`, 1, 'Z', value.Char},
	{19, 1003, "name", "name", 64, 'S', value.Name},
	{20, 1016, "int8", "bigint", 8, 'N', value.Bigint},
	{21, 1005, "int2", "smallint", 2, 'N', value.Smallint},
	{22, 1006, "int2vector", "int2vector", -1, 'A', value.Int2Vector},
	{23, 1007, "int4", "integer", 4, 'N', value.Integer},
	{24, 1008, "regproc", "regproc", 4, 'N', value.RegProc},
	{25, 1009, "text", "text", -1, 'S', of(value.Text)},
	{26, 1028, "oid", "oid", 4, 'N', value.OID},
	{30, 1013, "oidvector", "oidvector", -1, 'A', value.OIDVector},
	{114, 199, "json", "json", -1, 'U', of(value.JSON)},
	{700, 1021, "float4", "real", 4, 'N', of(value.Real)},
	{701, 1022, "float8", "double precision", 8, 'N', of(value.Double)},
	{1042, 1014, "bpchar", "character", -1, 'S', of(value.Text)},
	{varcharOID, 1015, "varchar", "character varying", -1, 'S', of(value.Text)},
	{1082, 1182, "date", "date", 4, 'D', of(value.Date)},
	{1083, 1183, "time", "time without time zone", 8, 'D', of(value.Time)},
	{1114, 1115, "timestamp", "timestamp without time zone", 8, 'D', of(value.Timestamp)},
	{1184, 1185, "timestamptz", "timestamp with time zone", 8, 'D', of(value.TimestampTZ)},
	{1186, 1187, "interval", "interval", 16, 'T', of(value.Interval)},
	{numericOID, 1231, "numeric", "numeric", -1, 'N', of(value.Decimal)},
	{2205, 2210, "regclass", "regclass", 4, 'N', value.RegClass},
	{2206, 2211, "regtype", "regtype", 4, 'N', value.RegType},
	{2249, 2287, "record", "record", -1, 'P', of(value.Record)},
	{2950, 2951, "uuid", "uuid", 16, 'U', of(value.UUID)},
	{3802, 3807, "jsonb", "jsonb", -1, 'U', value.JSONB},
	{4089, 4090, "regnamespace", "regnamespace", 4, 'N', value.RegNamespace},
	{4096, 4097, "regrole", "regrole", 4, 'N', value.RegRole},
}

const varcharOID, numericOID = 1043, 1700

// modifierBase is what PostgreSQL adds to a type's bounds.
const modifierBase = 4

// Type is a Base or the array of one, with its bounds.
type Type struct {
	*Base
	IsArray bool
	// Modifier is -1 for none.
	Modifier int32
}

// Of returns how a type is sent. One that is unknown is sent as text.
func Of(t value.Type) Type {
	plain := t
	switch {
	case t.Kind == value.Array && t != value.Int2Vector && t != value.OIDVector:
		element := Of(t.Element())
		element.IsArray = true
		return element
	case t.Kind == value.Null:
		plain = of(value.Text)
	case t.Kind == value.Record:
		plain = of(value.Record)
	case t.Kind == value.Text && t.Size > 0:
		return withModifier(varcharOID, t.Size)
	case t.Kind == value.Decimal && t.Size > 0:
		return withModifier(numericOID, t.Size<<16|t.Scale)
	}
	return Type{Base: &All[slices.IndexFunc(All, func(b Base) bool { return b.Type == plain })], Modifier: -1}
}

func withModifier(oid uint32, bounds int32) Type {
	t, _ := ByOID(oid)
	t.Modifier = bounds + modifierBase
	return t
}

// ByOID returns the type that has an OID.
func ByOID(oid uint32) (_ Type, known bool) {
	i := slices.IndexFunc(All, func(b Base) bool { return b.OID == oid || b.ArrayOID == oid })
	if i < 0 {
		return Type{}, false
	}
	return Type{Base: &All[i], IsArray: All[i].ArrayOID == oid, Modifier: -1}, true
}

// ID returns the OID of the type, which is the Base's ArrayOID for an array.
func (t Type) ID() uint32 {
	if t.IsArray {
		return t.ArrayOID
	}
	return t.OID
}

// String is format_type.
func (t Type) String() string {
	name := t.SQL
	switch bounds := t.Modifier - modifierBase; {
	case bounds < 0:
	case t.OID == numericOID:
		name += fmt.Sprintf("(%d,%d)", bounds>>16, bounds&0xffff)
	default:
		name += fmt.Sprintf("(%d)", bounds)
	}
	if t.IsArray {
		name += "[]"
	}
	return name
}
