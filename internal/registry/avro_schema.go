package registry

import (
	"encoding/json"
	"fmt"
	"slices"
	"strconv"
	"strings"

	"github.com/twmb/avro"
)

type avroKind uint8

const (
	avroNull avroKind = iota
	avroBoolean
	avroInt
	avroLong
	avroFloat
	avroDouble
	avroBytes
	avroString
	avroFixed
	avroFixedUUID
	avroEnum
	avroRecord
	avroArray
	avroMap
	avroOption // a union of one type, with or without null
	avroUnion
)

// avroKinds gives each type's kind, and Connect's word for it.
var avroKinds = map[string]struct {
	kind    avroKind
	connect string
}{
	"null":    {avroNull, "string"},
	"boolean": {avroBoolean, "boolean"},
	"int":     {avroInt, "int32"},
	"long":    {avroLong, "int64"},
	"float":   {avroFloat, "float"},
	"double":  {avroDouble, "double"},
	"bytes":   {avroBytes, "bytes"},
	"string":  {avroString, "string"},
	"fixed":   {avroFixed, "bytes"},
	"enum":    {avroEnum, "string"},
	"record":  {avroRecord, "struct"},
	"error":   {avroRecord, "struct"},
	"array":   {avroArray, "array"},
	"map":     {avroMap, "map"},
	"union":   {avroUnion, "struct"},
}

// avroLogicalNames is by type and logical type. On any other type a logical type means nothing.
var avroLogicalNames = map[[2]string]string{
	{"bytes", "decimal"}:               decimalName,
	{"fixed", "decimal"}:               decimalName,
	{"fixed", "duration"}:              "ingestd.AvroDuration",
	{"string", "uuid"}:                 uuidName,
	{"int", "date"}:                    dateName,
	{"int", "time-millis"}:             "io.debezium.time.Time",
	{"long", "time-micros"}:            "io.debezium.time.MicroTime",
	{"long", "timestamp-millis"}:       "io.debezium.time.Timestamp",
	{"long", "timestamp-micros"}:       "io.debezium.time.MicroTimestamp",
	{"long", "timestamp-nanos"}:        "io.debezium.time.NanoTimestamp",
	{"long", "local-timestamp-millis"}: "io.debezium.time.Timestamp",
	{"long", "local-timestamp-micros"}: "io.debezium.time.MicroTimestamp",
	{"long", "local-timestamp-nanos"}:  "io.debezium.time.NanoTimestamp",
}

// avroType is how to read one type.
type avroType struct {
	kind avroKind
	slot slot
	// members are a record's fields or a union's branches.
	members []avroMember
	element *avroType
	symbols []string // quoted
	size    int
}

type avroMember struct {
	*avroType
	name, label string
}

func newAvroCodec(text string, references []reference) (codec, error) {
	var cache avro.SchemaCache
	for _, ref := range references {
		if _, err := parseAvro(&cache, ref.text); err != nil {
			return nil, fmt.Errorf("its reference %q: %w", ref.name, err)
		}
	}
	schema, err := parseAvro(&cache, text)
	if err != nil {
		return nil, err
	}
	b := avroBuilder{named: map[string]*avroType{}}
	c := &avroCodec{root: b.build(schema.Root(), "")}
	if b.err != nil {
		return nil, b.err
	}
	c.prefix, err = payloadPrefix(c.root.slot)
	return c, err
}

func parseAvro(cache *avro.SchemaCache, text string) (*avro.Schema, error) {
	tree, err := parseJSON(text)
	if err != nil {
		return nil, err
	}
	pruneAvro(tree)
	pruned, err := json.Marshal(tree)
	if err != nil {
		return nil, err
	}
	return cache.Parse(string(pruned), avro.WithLaxNames(nil))
}

// pruneAvro hides from the parser what registries let pass although it breaks the
// specification: defaults, which need not fit their types, and the logical type
// beside a Connect name, whose scale may be negative.
func pruneAvro(tree any) {
	switch node := tree.(type) {
	case []any:
		for _, item := range node {
			pruneAvro(item)
		}
	case map[string]any:
		if fallback, ok := node["default"]; ok {
			text, _ := json.Marshal(fallback) // it was JSON
			node[avroDefaultProperty] = string(text)
			delete(node, "default")
		}
		if node["connect.name"] != nil && node["connect.parameters"] != nil {
			delete(node, "logicalType")
		}
		for _, name := range []string{"type", "fields", "items", "values"} {
			pruneAvro(node[name])
		}
	}
}

type avroBuilder struct {
	named map[string]*avroType
	err   error
}

func qualify(namespace, name string) string {
	if namespace == "" || strings.Contains(name, ".") {
		return name
	}
	return namespace + "." + name
}

func (b *avroBuilder) build(n *avro.SchemaNode, namespace string) *avroType {
	kind, ok := avroKinds[n.Type]
	if !ok {
		for _, name := range []string{qualify(namespace, n.Type), n.Type} {
			if t := b.named[name]; t != nil {
				return t
			}
		}
		b.err = fmt.Errorf("the type %q is used before it is defined", n.Type)
	}
	s := &shape{kind: kind.connect, name: avroLogicalNames[[2]string{n.Type, n.LogicalType}]}
	t := &avroType{kind: kind.kind, slot: slot{shape: s, optional: kind.kind == avroNull}, size: n.Size}
	if s.name == decimalName {
		s.parameters = map[string]string{scaleParameter: strconv.Itoa(n.Scale), precisionParameter: strconv.Itoa(n.Precision)}
	}
	fullName := qualify(n.Namespace, n.Name)
	switch t.kind {
	case avroFixed:
		b.named[fullName] = t
		if n.LogicalType == "uuid" && n.Size == 16 {
			t.kind = avroFixedUUID
			s.kind = "string"
			s.name = uuidName
		}
	case avroEnum:
		b.named[fullName] = t
		for _, symbol := range n.Symbols {
			t.symbols = append(t.symbols, quote(symbol))
		}
	case avroRecord:
		b.named[fullName] = t
		s.name = fullName
		namespace := fullName[:max(strings.LastIndexByte(fullName, '.'), 0)]
		for i := range n.Fields {
			field := b.build(&n.Fields[i].Type, namespace)
			t.add(n.Fields[i].Name, field)
			s.fields[i].defaultJSON = field.defaultOf(n.Fields[i].Props)
		}
	case avroArray:
		t.element = b.build(n.Items, namespace)
		s.items = t.element.slot
	case avroMap:
		t.element = b.build(n.Values, namespace)
		s.keys = slot{shape: &shape{kind: "string"}}
		s.values = t.element.slot
	case avroUnion:
		b.union(t, n.Branches, namespace)
		return t
	}
	s.annotate(n.Props)
	return t
}

func (t *avroType) add(name string, member *avroType) {
	t.members = append(t.members, avroMember{member, name, labelOf(name)})
	if t.kind == avroRecord || member.kind != avroNull {
		t.slot.fields = append(t.slot.fields, slot{shape: member.slot.shape, optional: member.slot.optional || t.kind == avroUnion, field: name})
	}
}

// union follows Confluent's converter: a choice of types is a struct with a field
// for each, named after it, of which one is set.
func (b *avroBuilder) union(t *avroType, branches []avro.SchemaNode, namespace string) {
	t.slot.name = "io.confluent.connect.avro.Union"
	for i := range branches {
		n := &branches[i]
		branch := b.build(n, namespace)
		full := n.Type
		if n.Name != "" {
			full = qualify(n.Namespace, n.Name)
		}
		name := full[strings.LastIndexByte(full, '.')+1:]
		if slices.ContainsFunc(t.members, func(m avroMember) bool { return m.name == name }) {
			name = full
		}
		t.add(name, branch)
		t.slot.optional = t.slot.optional || branch.kind == avroNull
	}
	if len(t.slot.fields) == 1 {
		t.kind = avroOption
		t.slot.shape = t.slot.fields[0].shape
	}
}
