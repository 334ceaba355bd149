package pgwire

import (
	"math"

	"github.com/ingestd/ingestd/internal/sql/wiretype"
	"github.com/ingestd/ingestd/internal/sqlerr"
	"github.com/ingestd/ingestd/internal/value"
)

// A binary array is three words: its number of dimensions, whether it has a NULL, and its elements' OID. Each
// dimension's length and lower bound follow, and then the elements as cells. An empty array has no dimension.
const (
	arrayHeadBytes = 12
	dimensionBytes = 8
	// nullLength is the length of a cell that is NULL.
	nullLength = math.MaxUint32
)

func appendArray(dst []byte, v value.Value, t value.Type) []byte {
	element := t.Element()
	var count, hasNull uint32
	for e := range v.Elements() {
		count++
		if e.IsNull() {
			hasNull = 1
		}
	}
	dimensions := min(count, 1)
	dst = appendWords(dst, dimensions, hasNull, wiretype.Of(element).ID())
	if dimensions > 0 {
		dst = appendWords(dst, count, uint32(v.FirstIndex()))
	}
	for e := range v.Elements() {
		dst = appendBinaryCell(dst, e, element)
	}
	return dst
}

// appendRecord writes the number of fields, and then each one's OID and cell.
func appendRecord(dst []byte, v value.Value, t value.Type) []byte {
	dst = wire.AppendUint32(dst, uint32(v.Len()))
	fields := t.Fields()
	for field := range v.Elements() {
		var fieldType value.Type
		if len(fields) > 0 {
			fieldType = fields[0].Type
			fields = fields[1:]
		}
		if fieldType.Kind == value.Null {
			fieldType = widestTypeOf(field)
		}
		dst = appendBinaryCell(wire.AppendUint32(dst, wiretype.Of(fieldType).ID()), field, fieldType)
	}
	return dst
}

// widestTypeOf returns a type that holds a value whose own is not known.
func widestTypeOf(v value.Value) value.Type {
	switch {
	case v.IsNull() || v.Unsent():
		return textType
	case v.Kind() == value.Int:
		return value.Bigint
	case v.Kind() == value.Array:
		for element := range v.Elements() {
			if !element.IsNull() {
				return value.ArrayOf(widestTypeOf(element))
			}
		}
		return value.ArrayOf(textType)
	}
	return value.Type{Kind: v.Kind()}
}

func appendWords(dst []byte, words ...uint32) []byte {
	for _, word := range words {
		dst = wire.AppendUint32(dst, word)
	}
	return dst
}

// appendBinaryCell writes a value after its length.
func appendBinaryCell(dst []byte, v value.Value, t value.Type) []byte {
	dst = wire.AppendUint32(dst, nullLength)
	if v.IsNull() || v.Unsent() {
		return dst
	}
	return closeCell(appendBinary(dst, v, t), len(dst))
}

// closeCell fills in the length of the value from start on.
func closeCell(dst []byte, start int) []byte {
	wire.PutUint32(dst[start-4:], uint32(len(dst)-start))
	return dst
}

func decodeArray(t value.Type, data []byte) (value.Value, error) {
	if len(data) < arrayHeadBytes {
		return value.Value{}, malformed(t)
	}
	dimensions := wire.Uint32(data)
	if sent, known := typeOfOID(wire.Uint32(data[8:])); !known || sent != t.Element() {
		return value.Value{}, sqlerr.New(sqlerr.DatatypeMismatch, "the elements of the binary array are not of type %s", t.Element())
	}
	data = data[arrayHeadBytes:]
	array := value.NewArray()
	if t == value.Int2Vector || t == value.OIDVector {
		array = value.NewVector()
	}
	var count uint32
	switch {
	case dimensions == 0:
	case dimensions > 1:
		return value.Value{}, value.ErrDimensions
	case len(data) < dimensionBytes:
		return value.Value{}, malformed(t)
	default:
		count = wire.Uint32(data)
		if count > 0 && int64(wire.Uint32(data[4:])) != array.FirstIndex() {
			return value.Value{}, sqlerr.New(sqlerr.NotSupported, "the lower bound of an array must be %d", array.FirstIndex())
		}
		data = data[dimensionBytes:]
	}
	packed, err := decodeElements(t, count, data)
	return array.WithElements(packed), err
}

// decodeElements returns them packed.
func decodeElements(t value.Type, count uint32, data []byte) (packed []byte, err error) {
	for range count {
		if len(data) < 4 {
			return nil, malformed(t)
		}
		length := wire.Uint32(data)
		data = data[4:]
		var element value.Value
		if length != nullLength {
			if int64(length) > int64(len(data)) {
				return nil, malformed(t)
			}
			if element, err = decodeBinary(t.Element(), data[:length]); err != nil {
				return nil, err
			}
			data = data[length:]
		}
		packed = value.Pack(packed, element)
		if len(packed) > maxRetained { // a short numeric can have many digits
			return nil, errRetainsTooMuch
		}
	}
	if len(data) > 0 {
		return nil, malformed(t)
	}
	return packed, nil
}
