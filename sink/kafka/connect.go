package kafka

import (
	"encoding/base64"
	"encoding/json"
	"math/big"
	"strconv"
	"strings"

	"github.com/ingestd/ingestd/internal/value"
	"github.com/ingestd/ingestd/sink/outbound"
)

// schema is one of Kafka Connect's, as its JSON converter writes it.
type schema struct {
	Type       string            `json:"type"`
	Fields     []schema          `json:"fields,omitempty"`
	Items      *schema           `json:"items,omitempty"`
	Optional   bool              `json:"optional"`
	Name       string            `json:"name,omitempty"`
	Version    int               `json:"version,omitempty"`
	Parameters map[string]string `json:"parameters,omitempty"`
	Field      string            `json:"field,omitempty"`
}

var schemaOfKind = map[value.Kind]schema{
	value.Bool:        {Type: "boolean"},
	value.Real:        {Type: "float"},
	value.Double:      {Type: "double"},
	value.Text:        {Type: "string"},
	value.Bytes:       {Type: "bytes"},
	value.UUID:        {Type: "string", Name: "io.debezium.data.Uuid", Version: 1},
	value.JSON:        {Type: "string", Name: "io.debezium.data.Json", Version: 1},
	value.Date:        {Type: "int32", Name: "io.debezium.time.Date", Version: 1},
	value.Time:        {Type: "int64", Name: "io.debezium.time.MicroTime", Version: 1},
	value.Timestamp:   {Type: "int64", Name: "io.debezium.time.MicroTimestamp", Version: 1},
	value.TimestampTZ: {Type: "string", Name: "io.debezium.time.ZonedTimestamp", Version: 1},
	value.Interval:    {Type: "string", Name: "io.debezium.time.Interval", Version: 1}, // MicroDuration would lose months and days
	value.Decimal: {Type: "struct", Name: "io.debezium.data.VariableScaleDecimal", Version: 1,
		Fields: []schema{{Type: "int32", Field: "scale"}, {Type: "bytes", Field: "value"}}},
}

// sourceTypeParameter is where Debezium names a column's type at the source. Nothing else tells jsonb from json.
const sourceTypeParameter = "__debezium.source.column.type"

func schemaOf(t value.Type) schema {
	switch {
	case t.Kind == value.Array:
		items := schemaOf(t.Element())
		items.Optional = true
		array := schema{Type: "array", Items: &items}
		if t.Element() == value.JSONB {
			array.Parameters = map[string]string{sourceTypeParameter: "_JSONB"}
		}
		return array
	case t == value.JSONB:
		s := schemaOfKind[value.JSON]
		s.Parameters = map[string]string{sourceTypeParameter: "JSONB"}
		return s
	case t.Kind == value.Int:
		return schema{Type: "int" + strconv.Itoa(int(t.Size))}
	case t.Kind == value.Decimal && t.Size > 0:
		return schema{Type: "bytes", Name: "org.apache.kafka.connect.data.Decimal", Version: 1,
			Parameters: map[string]string{"scale": strconv.Itoa(int(t.Scale)), "connect.decimal.precision": strconv.Itoa(int(t.Size))}}
	}
	return schemaOfKind[t.Kind]
}

// schemas returns the Connect schemas of a table's keys and envelopes. Every column
// outside the key is optional, as an update may leave it out.
func schemas(t *outbound.Table) (key, envelope []byte) {
	var columns, keyColumns []schema
	for at, c := range t.Columns {
		s := schemaOf(c.Type)
		s.Field = c.Name
		s.Optional = !t.InKey(at)
		columns = append(columns, s)
	}
	for _, at := range t.Key {
		keyColumns = append(keyColumns, columns[at])
	}
	name := "ingestd." + t.Name
	text := func(field string) schema { return schema{Type: "string", Field: field} }
	// Marshalling strings and numbers cannot fail.
	key, _ = json.Marshal(schema{Type: "struct", Name: name + ".Key", Fields: keyColumns})
	envelope, _ = json.Marshal(schema{Type: "struct", Name: name + ".Envelope", Fields: []schema{
		{Type: "struct", Name: name + ".Value", Optional: true, Field: "before", Fields: columns},
		{Type: "struct", Name: name + ".Value", Optional: true, Field: "after", Fields: columns},
		{Type: "struct", Name: "ingestd.Source", Field: "source", Fields: []schema{
			text("connector"), text("name"), text("db"), text("table"), text("snapshot"), {Type: "int64", Field: "lsn"},
		}},
		text("op"),
		{Type: "int64", Optional: true, Field: "ts_ms"},
	}})
	return key, envelope
}

// infinities has the numbers that Debezium sends for minus and plus infinity.
var infinities = map[value.Kind][2]int64{
	value.Date:      {-2147472691, 2146033979},
	value.Timestamp: {-9223372036832400000, 9223372036825200000},
}

// appendConnect writes a value in the form that its type's schema names.
func appendConnect(dst []byte, v value.Value, t value.Type) []byte {
	switch v.Kind() {
	case value.Decimal:
		return appendDecimal(dst, v.Str(), t)
	case value.Interval:
		dst = value.AppendISOInterval(append(dst, '"'), v)
		return append(dst, '"')
	case value.Date, value.Time, value.Timestamp:
		n := v.Int()
		switch n {
		case -value.Infinity:
			n = infinities[v.Kind()][0]
		case value.Infinity:
			n = infinities[v.Kind()][1]
		}
		return strconv.AppendInt(dst, n, 10)
	}
	return value.AppendJSON(dst, v)
}

// appendDecimal writes the digits as a big-endian two's complement integer. Connect has
// no form for what is not a number, so that goes as text that cannot pass for base64.
func appendDecimal(dst []byte, text string, t value.Type) []byte {
	whole, fraction, _ := strings.Cut(text, ".")
	padding := strings.Repeat("0", max(int(t.Scale)-len(fraction), 0))
	n, finite := new(big.Int).SetString(whole+fraction+padding, 10)
	if !finite {
		if text == "Infinity" {
			text = "+Infinity"
		}
		return value.AppendQuoted(dst, text)
	}
	size := n.BitLen()/8 + 1
	if n.Sign() < 0 {
		n.Add(n, new(big.Int).Lsh(big.NewInt(1), uint(8*size)))
	}
	if t.Size == 0 {
		dst = append(dst, `{"scale":`...)
		dst = strconv.AppendInt(dst, int64(len(fraction)), 10)
		dst = append(dst, `,"value":`...)
	}
	dst = append(dst, '"')
	dst = base64.StdEncoding.AppendEncode(dst, n.FillBytes(make([]byte, size)))
	dst = append(dst, '"')
	if t.Size == 0 {
		dst = append(dst, '}')
	}
	return dst
}
