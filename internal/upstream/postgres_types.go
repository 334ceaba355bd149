package upstream

import (
	"context"

	"github.com/ingestd/ingestd/internal/value"
)

const (
	numericOID = 1700
	jsonbOID   = 3802
)

// postgresTypeList leaves out the row types and their arrays, of which each table has a pair.
const postgresTypeList = `
SELECT json_build_object(
	'id', t.oid::int8, 'name', t.typname, 'schema', n.nspname, 'qualified', format_type(t.oid, -1), 'class', t.typtype,
	'base', t.typbasetype::int8, 'modifier', t.typtypmod, 'element', CASE WHEN e.typarray = t.oid THEN e.oid::int8 END)
FROM pg_type t JOIN pg_namespace n ON n.oid = t.typnamespace LEFT JOIN pg_type e ON e.oid = t.typelem
WHERE t.typtype <> 'c' AND e.typtype IS DISTINCT FROM 'c'`

// postgresType is a row of postgresTypeList.
type postgresType struct {
	ID, Base, Element              uint32
	Name, Schema, Qualified, Class string
	Modifier                       int
}

type postgresTypes map[uint32]postgresType

func (db *postgres) types(ctx context.Context) (postgresTypes, error) {
	list, err := queryJSON[postgresType](ctx, db, postgresTypeList)
	types := postgresTypes{}
	for _, t := range list {
		types[t.ID] = t
	}
	return types, err
}

// postgresFamilies has the base types, of the server and of its common extensions.
var postgresFamilies = map[string]family{
	"bool": boolFamily, "int2": intFamily, "int4": intFamily, "int8": intFamily, "oid": intFamily,
	"float4": realFamily, "float8": doubleFamily, "numeric": decimalFamily, "money": moneyFamily,
	"text": textFamily, "varchar": textFamily, "bpchar": textFamily, "citext": textFamily, "ltree": textFamily, "xml": textFamily,
	"inet": textFamily, "cidr": textFamily, "macaddr": textFamily, "macaddr8": textFamily,
	"int4range": textFamily, "int8range": textFamily, "numrange": textFamily,
	"daterange": textFamily, "tsrange": textFamily, "tstzrange": textFamily,
	"uuid": uuidFamily, "json": jsonFamily, "jsonb": jsonFamily, "hstore": hstoreFamily, "bytea": byteaFamily,
	"bit": bitsFamily, "varbit": bitsFamily, "point": pointFamily,
	"date": dateFamily, "time": timeFamily, "timetz": zonedTimeFamily,
	"timestamp": timestampFamily, "timestamptz": instantFamily, "interval": intervalFamily,
}

// modifierHeader is added to the bounds of a type to make its modifier.
const modifierHeader = 4

// describe returns the type that holds the values of one of PostgreSQL's, and how they are read.
func (types postgresTypes) describe(oid uint32, modifier int) (value.Type, native) {
	t := types[oid]
	if t.Class == "d" {
		held, n := types.describe(t.Base, t.Modifier)
		if types[n.oid].Class == "e" { // the operators of enums do not take a domain
			n.cast = types[n.oid].Qualified
		}
		return held, n
	}
	n := native{oid: oid, operators: "pg_catalog"}
	if t.Element != 0 {
		held, element := types.describe(t.Element, modifier)
		n.array = true
		n.family = element.family
		n.length = element.length
		n.loose = element.loose || types[t.Element].Class == "d"
		if element.array {
			n.family = unknownFamily
		}
		if n.family == unknownFamily || n.family == hstoreFamily || n.family == pointFamily {
			return n.plainType(), n
		}
		return value.ArrayOf(held), n
	}
	switch {
	case t.Class == "e":
		n.family = enumFamily
	case t.Class == "b", t.Schema == "pg_catalog":
		n.family = postgresFamilies[t.Name]
		n.operators = t.Schema
	}
	if n.family == unknownFamily {
		return value.Type{}, n
	}
	switch t.Name {
	case "tstzrange": // its text is in the connector's time zone
		n.loose = true
	case "bit":
		n.length = max(modifier, 0)
	}
	switch {
	case n.family == jsonFamily && t.Name == "jsonb":
		return value.JSONB, n
	case n.family == intFamily && t.Name == "int2":
		return value.Smallint, n
	case n.family == intFamily && t.Name == "int4":
		return value.Integer, n
	case n.family == decimalFamily && modifier >= modifierHeader:
		bounds := modifier - modifierHeader
		return decimalType(bounds>>16, bounds&0xffff), n
	}
	return n.plainType(), n
}
