package registry

import (
	"bytes"
	"encoding/json"
	"errors"
	"math/big"
	"strconv"
	"time"

	"google.golang.org/protobuf/encoding/protojson"
	"google.golang.org/protobuf/reflect/protoreflect"
)

// wellKnown returns the type of a message that stands for a single value. A
// schema may define its own under the same name, so the fields must match too.
func wellKnown(d protoreflect.MessageDescriptor, parameters map[string]string) (protoType, bool) {
	name := string(d.FullName())
	switch {
	case name == "google.protobuf.Timestamp" && hasFields(d, protoreflect.Int64Kind, protoreflect.Int32Kind):
		// As text, because no 64-bit count has both its nanoseconds and its years.
		return protoType{&shape{kind: "string", name: zonedTimestampName}, writeTimestamp}, true
	case name == "google.type.Date" && hasFields(d, protoreflect.Int32Kind, protoreflect.Int32Kind, protoreflect.Int32Kind):
		return protoType{&shape{kind: "int32", name: dateName}, writeDate}, true
	case name == "google.type.TimeOfDay" && hasFields(d, protoreflect.Int32Kind, protoreflect.Int32Kind, protoreflect.Int32Kind, protoreflect.Int32Kind):
		return protoType{&shape{kind: "int64", name: "io.debezium.time.NanoTime"}, writeTimeOfDay}, true
	case name == "confluent.type.Decimal" && hasFields(d, protoreflect.BytesKind, protoreflect.Uint32Kind, protoreflect.Int32Kind):
		return decimalType(parameters), true
	case d.ParentFile().Path() == "google/protobuf/struct.proto" && !d.IsMapEntry():
		return protoType{&shape{kind: "string", name: "io.debezium.data.Json"}, writeStruct}, true
	case isWrapper(d):
		inner := scalar(d.Fields().Get(0), parameters)
		return protoType{inner.shape, func(w *writer, v protoreflect.Value) error { return inner.write(w, nth(v, 0)) }}, true
	}
	return protoType{}, false
}

func hasFields(d protoreflect.MessageDescriptor, kinds ...protoreflect.Kind) bool {
	if d.Fields().Len() != len(kinds) {
		return false
	}
	for i, kind := range kinds {
		if f := d.Fields().Get(i); f.Kind() != kind || f.IsList() {
			return false
		}
	}
	return true
}

// nth returns a message's field by its place in the declaration.
func nth(v protoreflect.Value, i int) protoreflect.Value {
	return v.Message().Get(v.Message().Descriptor().Fields().Get(i))
}

func writeTimestamp(w *writer, v protoreflect.Value) error {
	const first, last = -62135596800, 253402300799 // the years 1 to 9999
	seconds, nanos := nth(v, 0).Int(), nth(v, 1).Int()
	if seconds < first || seconds > last || nanos < 0 || nanos >= 1e9 {
		return errors.New("the timestamp is out of range")
	}
	w.buf = time.Unix(seconds, nanos).UTC().AppendFormat(w.buf, `"`+time.RFC3339Nano+`"`)
	return nil
}

func writeDate(w *writer, v protoreflect.Value) error {
	year, month, day := int(nth(v, 0).Int()), time.Month(nth(v, 1).Int()), int(nth(v, 2).Int())
	t := time.Date(year, month, day, 0, 0, 0, 0, time.UTC)
	if year < 1 || year > 9999 || t.Month() != month || t.Day() != day || t.Year() != year {
		return errors.New("the date is not a whole date of the years 1 to 9999")
	}
	w.int(t.Unix() / (24 * 60 * 60))
	return nil
}

func writeTimeOfDay(w *writer, v protoreflect.Value) error {
	hours, minutes, seconds, nanos := nth(v, 0).Int(), nth(v, 1).Int(), nth(v, 2).Int(), nth(v, 3).Int()
	if min(hours, minutes, seconds, nanos) < 0 || hours > 24 || minutes > 59 || seconds > 60 || nanos >= 1e9 {
		return errors.New("the time of day is out of range")
	}
	w.int(((hours*60+minutes)*60+seconds)*1e9 + nanos)
	return nil
}

func writeStruct(w *writer, v protoreflect.Value) error {
	text, err := protojson.Marshal(v.Message().Interface())
	var compact bytes.Buffer // the library varies its spacing on purpose
	if err != nil || json.Compact(&compact, text) != nil {
		return errors.New("the value has no form in JSON")
	}
	return w.text(compact.String())
}

// decimalType has the scale of the field's option, or without one that of each value.
func decimalType(parameters map[string]string) protoType {
	scale, err := strconv.ParseInt(parameters["scale"], 10, 32)
	if err != nil {
		s := &shape{kind: "struct", name: variableDecimalName, fields: []slot{
			{shape: &shape{kind: "int32"}, field: "scale"}, {shape: &shape{kind: "bytes"}, field: "value"},
		}}
		return protoType{s, func(w *writer, v protoreflect.Value) error {
			w.raw(`{"scale":`)
			w.int(nth(v, 2).Int())
			w.raw(`,"value":`)
			w.bytes(unscaled(v))
			w.raw("}")
			return nil
		}}
	}
	s := &shape{kind: "bytes", name: decimalName, parameters: map[string]string{scaleParameter: strconv.FormatInt(scale, 10)}}
	if precision := parameters["precision"]; precision != "" {
		s.parameters[precisionParameter] = precision
	}
	return protoType{s, func(w *writer, v protoreflect.Value) error {
		b, err := rescale(unscaled(v), scale-nth(v, 2).Int())
		w.bytes(b)
		return err
	}}
}

func unscaled(decimal protoreflect.Value) []byte {
	if b := nth(decimal, 0).Bytes(); len(b) > 0 {
		return b
	}
	return []byte{0}
}

// maxRescale bounds both the digits that a decimal is shifted by and its bytes.
const maxRescale = 1000

// rescale multiplies a two's complement integer by a power of ten, and never rounds.
func rescale(b []byte, digits int64) ([]byte, error) {
	if digits == 0 {
		return b, nil
	}
	errScale := errors.New("the decimal does not fit the scale that its field declares")
	if max(digits, -digits) > maxRescale || len(b) > maxRescale {
		return nil, errScale
	}
	wrap := func(size int) *big.Int { return new(big.Int).Lsh(big.NewInt(1), uint(8*size)) }
	n := new(big.Int).SetBytes(b)
	if b[0] >= 0x80 {
		n.Sub(n, wrap(len(b)))
	}
	power := new(big.Int).Exp(big.NewInt(10), big.NewInt(max(digits, -digits)), nil)
	if digits > 0 {
		n.Mul(n, power)
	} else {
		_, remainder := n.QuoRem(n, power, new(big.Int))
		if remainder.Sign() != 0 {
			return nil, errScale
		}
	}
	size := n.BitLen()/8 + 1
	return n.Mod(n, wrap(size)).FillBytes(make([]byte, size)), nil
}
