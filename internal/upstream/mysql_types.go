package upstream

import (
	"slices"
	"strconv"
	"strings"

	"github.com/ingestd/ingestd/internal/catalog"
	"github.com/ingestd/ingestd/internal/value"
)

var mysqlFamilies = map[string]family{
	"tinyint": intFamily, "smallint": intFamily, "mediumint": intFamily, "int": intFamily, "bigint": intFamily, "year": intFamily,
	"float": realFamily, "double": doubleFamily, "decimal": decimalFamily, "bit": bitsFamily,
	"char": textFamily, "varchar": textFamily, "tinytext": textFamily, "text": textFamily, "mediumtext": textFamily, "longtext": textFamily,
	"enum": enumFamily, "set": setFamily, "json": jsonFamily, "uuid": uuidFamily,
	"binary": binaryFamily, "varbinary": binaryFamily,
	"tinyblob": binaryFamily, "blob": binaryFamily, "mediumblob": binaryFamily, "longblob": binaryFamily,
	"date": dateFamily, "time": intervalFamily, "datetime": timestampFamily, "timestamp": instantFamily,
	"geometry": geometryFamily, "point": geometryFamily, "linestring": geometryFamily, "polygon": geometryFamily,
	"multipoint": geometryFamily, "multilinestring": geometryFamily, "multipolygon": geometryFamily,
	"geomcollection": geometryFamily, "geometrycollection": geometryFamily,
}

// mysqlIntegers has the types that hold each integer, signed and unsigned.
var mysqlIntegers = map[string]struct{ signed, unsigned value.Type }{
	"tinyint":   {value.Smallint, value.Smallint},
	"smallint":  {value.Smallint, value.Integer},
	"mediumint": {value.Integer, value.Integer},
	"year":      {value.Integer, value.Integer},
	"int":       {value.Integer, value.Bigint},
	"bigint":    {value.Bigint, value.UnsignedBigint},
}

// exactCharsets are those that Java, which decodes the binlog's bytes, maps to Unicode as the server does.
var exactCharsets = []string{"utf8mb4", "utf8mb3", "utf8", "ascii", "latin1"}

// mysqlColumn describes a column by the name of its type and its whole declaration, such as decimal(10,2) unsigned.
func mysqlColumn(typeName, declared, charset string) Column {
	n := native{family: mysqlFamilies[typeName], mysql: true, charset: charset}
	_, inside, _ := strings.Cut(declared, "(")
	inside = inside[:max(0, strings.LastIndexByte(inside, ')'))]
	first, second, _ := strings.Cut(inside, ",")
	size, _ := strconv.Atoi(first)
	scale, _ := strconv.Atoi(second)

	switch typeName {
	case "bit", "binary":
		n.length = size
	case "enum", "set":
		// A label that has the separator in it makes this too many, which does no harm.
		n.length = strings.Count(inside, "','") + 1
		// A connector takes the labels from DDL, and keeps some of its escapes.
		n.loose = strings.ContainsAny(strings.ReplaceAll(strings.TrimSuffix(strings.TrimPrefix(inside, "'"), "'"), "','", ""), `,'\?`)
	case "float": // a snapshot reads the server's text, which has six digits, and the binlog has them all
		n.loose = true
	case "double": // likewise for the digits beyond a declared scale
		n.loose = second != ""
	case "uuid": // MariaDB's, which the binlog has as bytes
		n.loose = true
	}
	if charset != "" && !slices.Contains(exactCharsets, charset) {
		n.loose = true
	}

	c := Column{SourceType: declared, Type: n.plainType(), native: n}
	switch {
	case n.family == intFamily && strings.Contains(declared, "unsigned"):
		c.Type = mysqlIntegers[typeName].unsigned
		if c.Type == value.UnsignedBigint {
			c.Encoding = catalog.Unsigned
		}
	case n.family == intFamily:
		c.Type = mysqlIntegers[typeName].signed
	case n.family == decimalFamily:
		c.Type = decimalType(size, scale)
	}
	return c
}
