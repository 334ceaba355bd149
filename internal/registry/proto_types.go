package registry

import (
	"cmp"
	"slices"
	"strconv"
	"strings"

	"google.golang.org/protobuf/reflect/protoreflect"
)

// protoType is a type's Connect schema, and how to write a value of it.
type protoType struct {
	shape *shape
	write func(*writer, protoreflect.Value) error
}

// protoField is a field of a message.
type protoField struct {
	protoType
	descriptor protoreflect.FieldDescriptor
	label      string
}

// optional is false for a plain proto3 field, whose absence means its zero, and
// for one with a declared default.
func (f protoField) optional() bool { return f.descriptor.HasPresence() && !f.descriptor.HasDefault() }

func (f protoField) slot() slot { return slot{shape: f.shape, optional: f.optional()} }

func (f protoField) writeOf(w *writer, m protoreflect.Message) error {
	if err := w.check(); err != nil {
		return err
	}
	if f.optional() && !m.Has(f.descriptor) {
		w.raw("null")
		return nil
	}
	return f.write(w, m.Get(f.descriptor))
}

// protoBuilder makes the types under one root message.
type protoBuilder struct {
	// begun lets a message contain itself.
	begun    map[protoreflect.FullName]protoType
	defaults protoDefaults
	// ambiguous has the fields whose zero may stand for NULL.
	ambiguous map[protoreflect.FullName]bool
}

// defaultOf returns a field's default exactly as a body with that value is translated, or nothing.
func (b protoBuilder) defaultOf(f protoField) string {
	var w writer
	text, fits := b.defaults[f.descriptor.FullName()]
	switch {
	case f.descriptor.HasDefault():
		fits = f.write(&w, f.descriptor.Default()) == nil
	case !fits:
	case f.shape.kind == "string":
		fits = w.text(text) == nil
	case f.shape.kind == "boolean":
		w.bool(text == "true")
	default:
		fits = w.number(f.shape.kind, text)
	}
	if !fits {
		return ""
	}
	return string(w.buf)
}

// message makes each member of a oneof a field of its own, as the columns of a table are.
func (b protoBuilder) message(d protoreflect.MessageDescriptor, parameters map[string]string) protoType {
	if t, ok := wellKnown(d, parameters); ok {
		return t
	}
	if t, ok := b.begun[d.FullName()]; ok {
		return t
	}
	fields := make([]protoField, d.Fields().Len())
	t := protoType{&shape{kind: "struct", name: string(d.FullName())}, func(w *writer, v protoreflect.Value) error {
		w.open('{')
		for _, f := range fields {
			w.label(f.label)
			if err := f.writeOf(w, v.Message()); err != nil {
				return inField(string(f.descriptor.Name()), err)
			}
		}
		w.close('}')
		return nil
	}}
	b.begun[d.FullName()] = t
	for i := range fields {
		field := d.Fields().Get(i)
		fields[i] = b.field(field)
		s := fields[i].slot()
		s.field = string(field.Name())
		s.defaultJSON = b.defaultOf(fields[i])
		s.ambiguousZero = b.ambiguous[field.FullName()]
		t.shape.fields = append(t.shape.fields, s)
	}
	return t
}

func (b protoBuilder) field(d protoreflect.FieldDescriptor) protoField {
	f := protoField{descriptor: d, label: labelOf(string(d.Name()))}
	switch {
	case d.IsMap(), d.IsList() && isEntry(d.Message()):
		f.protoType = b.mapOf(d)
	case d.IsList():
		f.protoType = listOf(b.element(d))
	default:
		f.protoType = b.element(d)
	}
	return f
}

// element returns the type of a field, or of its elements if it is repeated.
func (b protoBuilder) element(d protoreflect.FieldDescriptor) protoType {
	parameters := fieldParameters(d)
	if d.Message() != nil {
		return b.message(d.Message(), parameters)
	}
	return scalar(d, parameters)
}

func scalar(d protoreflect.FieldDescriptor, parameters map[string]string) protoType {
	t := protoType{shape: &shape{}}
	put := func(kind string, write func(*writer, protoreflect.Value)) {
		t.shape.kind = kind
		t.write = func(w *writer, v protoreflect.Value) error {
			write(w, v)
			return nil
		}
	}
	signed := func(w *writer, v protoreflect.Value) { w.int(v.Int()) }
	unsigned := func(w *writer, v protoreflect.Value) { w.buf = strconv.AppendUint(w.buf, v.Uint(), 10) }
	switch d.Kind() {
	case protoreflect.BoolKind:
		put("boolean", func(w *writer, v protoreflect.Value) { w.bool(v.Bool()) })
	case protoreflect.Int32Kind, protoreflect.Sint32Kind, protoreflect.Sfixed32Kind:
		put("int32", signed)
	case protoreflect.Int64Kind, protoreflect.Sint64Kind, protoreflect.Sfixed64Kind:
		put("int64", signed)
	case protoreflect.Uint32Kind, protoreflect.Fixed32Kind:
		put("int64", unsigned)
	case protoreflect.Uint64Kind, protoreflect.Fixed64Kind: // no integer of Connect's holds these
		put("bytes", unsigned)
		t.shape.name = decimalName
		t.shape.parameters = map[string]string{scaleParameter: "0", precisionParameter: "20"}
	case protoreflect.FloatKind:
		put("float", func(w *writer, v protoreflect.Value) { w.float(v.Float(), 32) })
	case protoreflect.DoubleKind:
		put("double", func(w *writer, v protoreflect.Value) { w.float(v.Float(), 64) })
	case protoreflect.BytesKind:
		put("bytes", func(w *writer, v protoreflect.Value) { w.bytes(v.Bytes()) })
	case protoreflect.EnumKind:
		put("string", func(w *writer, v protoreflect.Value) {
			if symbol := d.Enum().Values().ByNumber(v.Enum()); symbol != nil {
				w.raw(`"` + string(symbol.Name()) + `"`)
			} else {
				w.raw(`"` + strconv.Itoa(int(v.Enum())) + `"`)
			}
		})
	default:
		t.shape.kind = "string"
		t.write = func(w *writer, v protoreflect.Value) error { return w.text(v.String()) }
	}
	t.shape.narrow(parameters["connect.type"])
	t.shape.name = cmp.Or(parameters["connect.name"], t.shape.name)
	for name, v := range parameters {
		if name != "connect.name" && name != "connect.type" {
			t.shape.setParameter(name, v)
		}
	}
	return t
}

func listOf(element protoType) protoType {
	return protoType{&shape{kind: "array", items: slot{shape: element.shape}}, func(w *writer, v protoreflect.Value) error {
		w.open('[')
		for i := range v.List().Len() {
			w.next()
			if err := element.write(w, v.List().Get(i)); err != nil {
				return err
			}
			if err := w.check(); err != nil {
				return err
			}
		}
		w.close(']')
		return nil
	}}
}

// isEntry reports whether a message is one that converters list in place of a map's entries.
func isEntry(d protoreflect.MessageDescriptor) bool {
	if d == nil || !strings.HasSuffix(string(d.Name()), "Entry") || d.Fields().Len() != 2 {
		return false
	}
	key, v := d.Fields().Get(0), d.Fields().Get(1)
	return key.Name() == "key" && v.Name() == "value" && key.Message() == nil && !key.IsList() && v.Cardinality() != protoreflect.Repeated
}

// mapOf writes a map in the order of its keys: as an object if they are strings, and else as a list of pairs.
func (b protoBuilder) mapOf(d protoreflect.FieldDescriptor) protoType {
	key, val := b.field(d.Message().Fields().Get(0)), b.field(d.Message().Fields().Get(1))
	s := &shape{kind: "map", keys: slot{shape: key.shape}, values: val.slot()}
	// The punctuation around the map, and before, within and after each entry.
	opener, closer := byte('['), byte(']')
	before, between, after := "[", ",", "]"
	if key.shape.kind == "string" {
		opener, closer = '{', '}'
		before, between, after = "", ":", ""
	}
	return protoType{s, func(w *writer, v protoreflect.Value) error {
		w.open(opener)
		for _, e := range entries(v, d.IsMap(), key, val) {
			w.label(before)
			if err := key.write(w, e.key); err != nil {
				return err
			}
			if err := w.check(); err != nil {
				return err
			}
			w.raw(between)
			if !e.value.IsValid() {
				w.raw("null")
			} else if err := val.write(w, e.value); err != nil {
				return err
			}
			w.raw(after)
		}
		w.close(closer)
		return nil
	}}
}

// protoEntry has an invalid value for null.
type protoEntry struct {
	order      string
	key, value protoreflect.Value
}

// entries returns those of a map, or of a list that stands for one, with the last value of each key.
func entries(v protoreflect.Value, isMap bool, key, val protoField) []protoEntry {
	var all []protoEntry
	if isMap {
		v.Map().Range(func(k protoreflect.MapKey, v protoreflect.Value) bool {
			all = append(all, protoEntry{k.String(), k.Value(), v})
			return true
		})
	} else {
		for i := v.List().Len() - 1; i >= 0; i-- {
			m := v.List().Get(i).Message()
			e := protoEntry{order: m.Get(key.descriptor).String(), key: m.Get(key.descriptor)}
			if !val.optional() || m.Has(val.descriptor) {
				e.value = m.Get(val.descriptor)
			}
			all = append(all, e)
		}
	}
	slices.SortStableFunc(all, func(x, y protoEntry) int { return cmp.Compare(x.order, y.order) })
	return slices.CompactFunc(all, func(x, y protoEntry) bool { return x.order == y.order })
}
