package format

import (
	"bytes"
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"

	"github.com/ingestd/ingestd/internal/catalog"
	"github.com/ingestd/ingestd/internal/format/jsonscan"
	"github.com/ingestd/ingestd/internal/value"
)

// fieldSchema is what a schema says of a value that its JSON does not.
type fieldSchema struct {
	// kind is what the value stands for, or Null if it stands for itself.
	kind value.Kind
	form form
	// scale is that of a decimal that comes as bytes, or the length of a string of bits.
	scale int32
	// unit is that of a date, a time or an interval that comes as a number.
	unit catalog.Encoding
	// unsignedBits is the width of an unsigned integer, whose upper half may come as negative numbers.
	unsignedBits uint8
	// signUnknown is set on a 64-bit column of a key's schema, to which Debezium never adds the source's type.
	signUnknown bool
	// boolean says that the field is one. MySQL's is a TINYINT, which a snapshot sends as an integer.
	boolean bool
	// ambiguousZero says that the producer writes NULL as the type's zero.
	ambiguousZero bool
	// labels are those of an enum or a set that comes as a number.
	labels []string
	// items is for an array's elements or a map's values, and members for a struct's.
	// They are nil unless something in there has a logical type.
	items   *fieldSchema
	members map[string]*fieldSchema
}

// form is a way of writing a value that its kind does not imply.
type form uint8

const (
	littleEndianBits form = iota + 1
	calendarFields
	durationFields
	avroDuration
	enumIndex
	setMask
)

// noSchema says nothing.
var noSchema fieldSchema

func (f *fieldSchema) logical() bool {
	return f.kind != value.Null || f.items != nil || f.members != nil
}

var logicalTypes = map[string]fieldSchema{
	"org.apache.kafka.connect.data.Date":      {kind: value.Date, unit: catalog.Days},
	"org.apache.kafka.connect.data.Time":      {kind: value.Time, unit: catalog.Millis},
	"org.apache.kafka.connect.data.Timestamp": {kind: value.Timestamp, unit: catalog.Millis},
	connectDecimal:                              {kind: value.Decimal},
	"io.debezium.time.Date":                     {kind: value.Date, unit: catalog.Days},
	"io.debezium.time.Time":                     {kind: value.Time, unit: catalog.Millis},
	"io.debezium.time.MicroTime":                {kind: value.Time, unit: catalog.Micros},
	"io.debezium.time.NanoTime":                 {kind: value.Time, unit: catalog.Nanos},
	"io.debezium.time.Timestamp":                {kind: value.Timestamp, unit: catalog.Millis},
	"io.debezium.time.MicroTimestamp":           {kind: value.Timestamp, unit: catalog.Micros},
	"io.debezium.time.NanoTimestamp":            {kind: value.Timestamp, unit: catalog.Nanos},
	"io.debezium.time.IsoDate":                  {kind: value.Date},
	"io.debezium.time.IsoTime":                  {kind: value.Time},
	"io.debezium.time.IsoTimestamp":             {kind: value.Timestamp},
	"io.debezium.time.ZonedTime":                {kind: value.Time}, // always in UTC
	"io.debezium.time.ZonedTimestamp":           {kind: value.TimestampTZ},
	"io.debezium.time.StructuredDate":           {kind: value.Date, form: calendarFields},
	"io.debezium.time.StructuredTime":           {kind: value.Time, form: calendarFields},
	"io.debezium.time.StructuredTimestamp":      {kind: value.Timestamp, form: calendarFields},
	"io.debezium.time.StructuredZonedTime":      {kind: value.Text, form: calendarFields}, // keeps its offset
	"io.debezium.time.StructuredZonedTimestamp": {kind: value.TimestampTZ, form: calendarFields},
	"io.debezium.time.StructuredDuration":       {kind: value.Interval, form: durationFields},
	"io.debezium.time.MicroDuration":            {kind: value.Interval, unit: catalog.Micros},
	"io.debezium.time.Interval":                 {kind: value.Interval},
	"ingestd.AvroDuration":                      {kind: value.Interval, form: avroDuration}, // the registry's name, as Connect has none
	"io.debezium.data.VariableScaleDecimal":     {kind: value.Decimal},
	"io.debezium.data.Json":                     {kind: value.JSON},
	"io.debezium.data.Uuid":                     {kind: value.UUID},
	"io.debezium.data.Bits":                     {kind: value.Bytes, form: littleEndianBits},
}

const connectDecimal = "org.apache.kafka.connect.data.Decimal"

// connectTypes has the column types of the values that stand for themselves.
var connectTypes = map[string]value.Type{
	"int8": value.Smallint, "int16": value.Smallint, "int32": value.Integer, "int64": value.Bigint,
	"float": {Kind: value.Real}, "float32": {Kind: value.Real}, "double": {Kind: value.Double}, "float64": {Kind: value.Double},
	"boolean": {Kind: value.Bool}, "string": {Kind: value.Text}, "bytes": {Kind: value.Bytes},
	"array": {Kind: value.JSON}, "map": {Kind: value.JSON}, "struct": {Kind: value.JSON},
}

// connectSchema is a schema as Kafka Connect's JSON converter writes it.
type connectSchema struct {
	Type, Name, Field string
	Optional          bool
	Default           json.RawMessage
	Fields            []connectSchema
	Items, Values     *connectSchema
	Keys              *struct{ Type string }
	Parameters        struct {
		Scale, Length string
		Precision     string `json:"connect.decimal.precision"`
		// The column's type at the source, as Debezium and TiCDC give it.
		SourceType string `json:"__debezium.source.column.type"`
		TiDBType   string `json:"tidb_type"`
		// Debezium sets these where it masks or cuts a column's values.
		Masked, TruncateLength string
	}
	// AmbiguousZero is set by the registry's translation of Protobuf.
	AmbiguousZero bool `json:"ingestd.ambiguous_zero"`
}

// field fails only for a decimal with no scale.
func (s *connectSchema) field() (f fieldSchema, ok bool) {
	name := s.Name
	if strings.HasPrefix(name, "io.debezium.time.Structured") { // the name may end in the precision
		name = strings.TrimRight(name, "0123456789_.")
	}
	f = logicalTypes[name]
	switch items := cmp.Or(s.Items, s.Values); {
	case name == connectDecimal:
		scale, err := strconv.ParseInt(s.Parameters.Scale, 10, 32)
		f.scale = int32(scale)
		return f, err == nil
	case f.form == littleEndianBits:
		if length, err := strconv.ParseUint(s.Parameters.Length, 10, 16); err == nil {
			f.scale = int32(length)
		}
	case f.logical():
	case items != nil && (s.Keys == nil || s.Keys.Type == "string"): // any other map is a list of pairs
		inner, ok := items.field()
		if inner.logical() {
			f.items = &inner
		}
		return f, ok
	default:
		for _, member := range s.Fields {
			inner, ok := member.field()
			if !ok {
				return f, false
			}
			if inner.logical() {
				if f.members == nil {
					f.members = map[string]*fieldSchema{}
				}
				f.members[member.Field] = &inner
			}
		}
	}
	return f, true
}

// columnType returns the type that holds all of a field's values. Its kind is Null if there is none.
func (s *connectSchema) columnType(f *fieldSchema) value.Type {
	if s.Name == connectDecimal {
		if t, err := value.ParseType(fmt.Sprintf("decimal(%s,%d)", s.Parameters.Precision, f.scale)); err == nil {
			return t
		}
	}
	if f.kind != value.Null {
		return value.Type{Kind: f.kind}
	}
	return connectTypes[s.Type]
}

// scalarElement describes the elements of an array, unless they are arrays, maps or structs themselves.
func (s *connectSchema) scalarElement(array *fieldSchema, sourceType string) *sourceColumn {
	if s.Type != "array" || s.Items == nil || array.kind != value.Null {
		return nil
	}
	f := cmp.Or(array.items, &noSchema)
	t := s.Items.columnType(f)
	if t.Kind == value.Null || t.Kind == value.JSON && f.kind != value.JSON {
		return nil
	}
	return &sourceColumn{typ: t, fieldSchema: *f, sourceType: sourceType}
}

// sourceColumn is one column of a table at the source.
type sourceColumn struct {
	name string
	typ  value.Type
	fieldSchema
	// fallback is the JSON of its default, or nil.
	fallback []byte
	optional bool
	masked   bool
	// logicalType is the name of its Connect schema.
	logicalType string
	// sourceType is the name of its type at the source, or of its elements' type, if the schema gives it.
	sourceType string
	// element describes those of an array of scalars, and is nil for anything else.
	element *sourceColumn
}

// rowSchema is what a message says of the columns of its rows.
type rowSchema struct {
	name    string
	columns []sourceColumn
	// fields has what it says of each of the decoder's columns, and hasField whether it has them at all.
	fields   []*fieldSchema
	hasField []bool
	// described has a Describer's answers, by table and key.
	described map[string]*Schema
}

func (s *rowSchema) field(column int) *fieldSchema {
	if s == nil {
		return &noSchema
	}
	return s.fields[column]
}

// column returns the column of that name, or else one that differs only in case, or nil.
func (s *rowSchema) column(name string) *sourceColumn {
	if s == nil {
		return nil
	}
	i := slices.IndexFunc(s.columns, func(c sourceColumn) bool { return c.name == name })
	if i < 0 {
		i = slices.IndexFunc(s.columns, func(c sourceColumn) bool { return strings.EqualFold(c.name, name) })
	}
	if i < 0 {
		return nil
	}
	return &s.columns[i]
}

// isFiller reports whether Debezium would write v for a column that Postgres did not send.
func (s *rowSchema) isFiller(name []byte, v jsonscan.Value) bool {
	if c := s.column(value.View(name)); c != nil && v.Kind() != jsonscan.Null && (c.optional || c.fallback != nil) {
		if same := bytes.Equal(v.Raw, c.fallback); same || c.optional {
			return same
		}
	}
	switch string(v.Raw) {
	case `null`, `false`, `0`, `0.0`, `""`, `[]`, `{}`, `"{}"`, `"0"`, `"AA=="`, `{"scale":0,"value":"AA=="}`,
		`"00000000-0000-0000-0000-000000000000"`, `"00:00:00Z"`, `"1970-01-01Z"`, `"1970-01-01T00:00:00Z"`, `"1970-01-01T00:00:00.000000Z"`:
		return true
	}
	return false
}

func parseRowSchema(schema jsonscan.Value) (*rowSchema, error) { return parseConnect(schema, false) }

func parseEnvelopeSchema(schema jsonscan.Value) (*rowSchema, error) {
	return parseConnect(schema, true)
}

func parseConnect(schema jsonscan.Value, envelope bool) (*rowSchema, error) {
	var s connectSchema
	if json.Unmarshal(schema.Raw, &s) != nil {
		return nil, errors.New("`schema` is not a Kafka Connect schema")
	}
	row, fields := &rowSchema{name: s.Name}, s.Fields
	if envelope {
		fields = nil
		for _, f := range s.Fields {
			if f.Fields != nil && (f.Field == "after" || f.Field == "before" && fields == nil) {
				fields = f.Fields
			}
		}
	} else if _, scalar := logicalTypes[s.Name]; scalar { // a key of one column, which has no name
		s.Field = ""
		fields = []connectSchema{s}
	}
	for _, f := range fields {
		field, ok := f.field()
		if !ok {
			return nil, fmt.Errorf("`schema` gives no scale for the decimal %q", f.Field)
		}
		c := sourceColumn{name: f.Field, typ: f.columnType(&field), fieldSchema: field, fallback: f.Default, optional: f.Optional}
		c.ambiguousZero = f.AmbiguousZero
		c.boolean = f.Type == "boolean"
		c.masked = f.Parameters.Masked != "" || f.Parameters.TruncateLength != ""
		c.logicalType = f.Name
		c.sourceType = strings.TrimPrefix(f.Parameters.SourceType, "_") // as PostgreSQL names an array type
		c.element = f.scalarElement(&field, c.sourceType)
		c.learnSign(cmp.Or(f.Parameters.SourceType, f.Parameters.TiDBType), strings.HasSuffix(s.Name, ".Key"))
		row.columns = append(row.columns, c)
	}
	return row, nil
}
