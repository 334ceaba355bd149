package registry

import (
	"fmt"
	"maps"
	"slices"
)

// Logical names.
const (
	decimalName         = "org.apache.kafka.connect.data.Decimal"
	variableDecimalName = "io.debezium.data.VariableScaleDecimal"
	dateName            = "io.debezium.time.Date"
	zonedTimestampName  = "io.debezium.time.ZonedTimestamp"
	uuidName            = "io.debezium.data.Uuid"

	scaleParameter     = "scale"
	precisionParameter = "connect.decimal.precision"
)

// shape is a Kafka Connect schema. Shapes may share parts, and contain themselves.
type shape struct {
	// kind is the type as the JSON converter spells it.
	kind, name          string
	parameters          map[string]string
	fields              []slot
	items, keys, values slot
}

// slot is one use of a shape, as a field, an element or the root, with what is
// particular to that use.
type slot struct {
	*shape
	optional bool
	field    string
	// defaultJSON is the JSON of a field's default, written as a payload with that value is, or empty.
	defaultJSON string
	// ambiguousZero says that the producer writes NULL as the type's zero.
	ambiguousZero bool
}

// narrow applies `connect.type`, by which converters annotate integers that their encoding has no type for.
func (s *shape) narrow(connectType string) {
	if s.kind == "int32" && (connectType == "int8" || connectType == "int16") {
		s.kind = connectType
	}
}

// annotate applies the `connect.` properties of an Avro or JSON schema.
func (s *shape) annotate(properties map[string]any) {
	if name, ok := properties["connect.name"].(string); ok {
		s.name = name
	}
	connectType, _ := properties["connect.type"].(string)
	s.narrow(connectType)
	parameters, _ := properties["connect.parameters"].(map[string]any)
	for name, v := range parameters {
		s.setParameter(name, fmt.Sprint(v))
	}
}

func (s *shape) setParameter(name, v string) {
	if s.parameters == nil {
		s.parameters = map[string]string{}
	}
	s.parameters[name] = v
}

const (
	// Connect's form spells a type out at every use, so it can be exponentially
	// larger than its source. It loses its deepest levels until it fits.
	maxSchemaBytes = 2 << 20
	maxSchemaDepth = 16
	// minSchemaDepth reaches the columns of an envelope.
	minSchemaDepth = 2
)

// payloadPrefix returns all that comes before the payload of a message of this shape.
func payloadPrefix(root slot) (string, error) {
	for depth := maxSchemaDepth; depth >= minSchemaDepth; depth /= 2 {
		w := schemaWriter{limit: depth}
		w.raw(`{"schema":`)
		w.slot(root)
		if len(w.buf) <= maxSchemaBytes {
			w.raw(`,"payload":`)
			return string(w.buf), nil
		}
	}
	return "", fmt.Errorf("in Kafka Connect's form it is over the limit of %d MiB", maxSchemaBytes>>20)
}

// schemaWriter writes a Connect schema as JSON.
type schemaWriter struct {
	writer
	limit  int      // the depth at which types lose their parts
	within []*shape // the types that enclose the one being written
}

func (w *schemaWriter) slot(s slot) {
	if len(w.buf) > maxSchemaBytes {
		return
	}
	w.raw(`{"type":"` + s.kind + `"`)
	// Connect has no form for a type within itself, so that is left without its parts.
	if len(w.within) < w.limit && !slices.Contains(w.within, s.shape) {
		w.within = append(w.within, s.shape)
		w.parts(s.shape)
		w.within = w.within[:len(w.within)-1]
	}
	w.label(`"optional":`)
	w.bool(s.optional)
	if s.name != "" {
		w.label(`"name":` + quote(s.name))
	}
	if len(s.parameters) > 0 {
		w.label(`"parameters":{`)
		for _, name := range slices.Sorted(maps.Keys(s.parameters)) {
			w.label(labelOf(name) + quote(s.parameters[name]))
		}
		w.raw("}")
	}
	if s.defaultJSON != "" {
		w.label(`"default":` + s.defaultJSON)
	}
	if s.ambiguousZero {
		w.label(`"ingestd.ambiguous_zero":true`)
	}
	if s.field != "" {
		w.label(`"field":` + quote(s.field))
	}
	w.raw("}")
}

func (w *schemaWriter) parts(s *shape) {
	switch s.kind {
	case "struct":
		w.label(`"fields":[`)
		for _, f := range s.fields {
			w.next()
			w.slot(f)
		}
		w.raw("]")
	case "array":
		w.label(`"items":`)
		w.slot(s.items)
	case "map":
		w.label(`"keys":`)
		w.slot(s.keys)
		w.label(`"values":`)
		w.slot(s.values)
	}
}
