package pgwire

import (
	"encoding/binary"
	"math"
	"time"

	"github.com/jackc/pgx/v5/pgproto3"

	"github.com/ingestd/ingestd/internal/sql/expr"
	"github.com/ingestd/ingestd/internal/sql/wiretype"
	"github.com/ingestd/ingestd/internal/sqlerr"
	"github.com/ingestd/ingestd/internal/value"
)

// PostgreSQL counts time from 2000.
const (
	epochDays   = 10957
	epochMicros = epochDays * value.MicrosPerDay
)

// unknownOID is that of a parameter whose type the server is to infer, as is zero.
const unknownOID = 705

// jsonbVersion starts the binary form of jsonb, which is otherwise its text.
const jsonbVersion = 1

var (
	wire     = binary.BigEndian
	textType = value.Type{Kind: value.Text}
)

// typeOfOID returns the type that holds a parameter's values. The zero type is to be inferred.
func typeOfOID(oid uint32) (_ value.Type, known bool) {
	if oid == 0 || oid == unknownOID {
		return value.Type{}, true
	}
	t, known := wiretype.ByOID(oid)
	switch {
	case !known || t.IsArray && t.Type.Kind == value.Array:
		return value.Type{}, false
	case t.IsArray:
		return value.ArrayOf(t.Type), true
	}
	return t.Type, true
}

func appendBinary(dst []byte, v value.Value, t value.Type) []byte {
	n := v.Int()
	switch v.Kind() {
	case value.Bool:
		return append(dst, byte(n))
	case value.Int, value.Time:
		switch {
		case t.Size == 16:
			return wire.AppendUint16(dst, uint16(n))
		case t.Size == 32 || t.Alias != value.NoAlias: // the aliases are OIDs
			return wire.AppendUint32(dst, uint32(n))
		}
		return wire.AppendUint64(dst, uint64(n))
	case value.Real:
		return wire.AppendUint32(dst, math.Float32bits(float32(v.Float())))
	case value.Double:
		return wire.AppendUint64(dst, math.Float64bits(v.Float()))
	case value.Decimal:
		return appendNumeric(dst, v.Str())
	case value.Date:
		return wire.AppendUint32(dst, uint32(toEpoch(n, epochDays, math.MaxInt32)))
	case value.Timestamp, value.TimestampTZ:
		return wire.AppendUint64(dst, uint64(toEpoch(n, epochMicros, math.MaxInt64)))
	case value.JSON:
		if t == value.JSONB {
			dst = append(dst, jsonbVersion)
		}
		return expr.AppendOutput(dst, v, nil)
	case value.Text:
		if t == value.Char && v.Str() == "" {
			return append(dst, 0)
		}
	case value.Array:
		return appendArray(dst, v, t)
	case value.Record:
		return appendRecord(dst, v, t)
	case value.Interval:
		months, days, micros := v.Interval()
		return wire.AppendUint32(wire.AppendUint32(wire.AppendUint64(dst, uint64(micros)), uint32(days)), uint32(months))
	}
	return append(dst, v.Str()...)
}

func toEpoch(n, epoch, infinity int64) int64 {
	switch n {
	case value.Infinity:
		return infinity
	case -value.Infinity:
		return -infinity - 1
	}
	return n - epoch
}

func fromEpoch(kind value.Kind, n, epoch, infinity int64) (value.Value, error) {
	switch n {
	case infinity:
		return value.FromInt(kind, value.Infinity), nil
	case -infinity - 1:
		return value.FromInt(kind, -value.Infinity), nil
	}
	v := value.FromInt(kind, min(n, value.Infinity-1-epoch)+epoch) // what would overflow is out of range
	return v, value.CheckTime(v)
}

// decode checks a parameter, and returns a value that shares no memory with it.
func decode(t value.Type, format int16, data []byte, zone *time.Location) (value.Value, error) {
	switch {
	case data == nil:
		return value.Value{}, nil
	case format == pgproto3.TextFormat:
		return decodeText(t, data, zone)
	}
	return decodeBinary(t, data)
}

func decodeText(t value.Type, data []byte, zone *time.Location) (value.Value, error) {
	text := string(data)
	if err := checkText(text); err != nil {
		return value.Value{}, err
	}
	v, err := expr.FromTextIn(zone, t, text)
	if err != nil {
		return v, err
	}
	return t.Fit(v)
}

func malformed(t value.Type) error {
	return sqlerr.New(invalidBinary, "incorrect binary data format for type %s", t)
}

func decodeBinary(t value.Type, data []byte) (value.Value, error) {
	switch {
	case t == value.JSONB:
		if len(data) == 0 || data[0] != jsonbVersion {
			return value.Value{}, malformed(t)
		}
		return decodeText(t, data[1:], nil)
	case t == value.Char && string(data) == "\x00":
		return value.NewText(""), nil
	case t.Kind == value.Text || t.Kind == value.JSON:
		return decodeText(t, data, nil)
	case t.Kind == value.Array:
		return decodeArray(t, data)
	case t.Kind == value.Record:
		return value.Value{}, sqlerr.New(sqlerr.NotSupported, "a parameter cannot be a record")
	}
	return decodeScalar(t, data)
}

func decodeScalar(t value.Type, data []byte) (value.Value, error) {
	size := int(wiretype.Of(t).Size)
	if size > 0 && len(data) != size {
		return value.Value{}, malformed(t)
	}
	var n int64
	switch size {
	case 2:
		n = int64(int16(wire.Uint16(data)))
	case 4:
		n = int64(int32(wire.Uint32(data)))
	case 8, 16:
		n = int64(wire.Uint64(data))
	}
	switch t.Kind {
	case value.Bool:
		return value.NewBool(data[0] != 0), nil
	case value.Int:
		if t.Alias != value.NoAlias { // an OID has no sign
			n = int64(uint32(n))
		}
		return value.NewInt(n), nil
	case value.Real:
		return value.NewReal(math.Float32frombits(uint32(n))), nil
	case value.Double:
		return value.NewDouble(math.Float64frombits(uint64(n))), nil
	case value.Decimal:
		return decodeNumeric(data)
	case value.Time:
		v := value.FromInt(t.Kind, n)
		return v, value.CheckTime(v)
	case value.Date:
		return fromEpoch(t.Kind, n, epochDays, math.MaxInt32)
	case value.Timestamp, value.TimestampTZ:
		return fromEpoch(t.Kind, n, epochMicros, math.MaxInt64)
	case value.Interval:
		return value.NewInterval(int32(wire.Uint32(data[12:])), int32(wire.Uint32(data[8:])), n), nil
	}
	return value.FromString(t.Kind, string(data)), nil
}
