package pgwire

import (
	"encoding/binary"
	"math"

	"github.com/jackc/pgx/v5/pgproto3"
	"github.com/jackc/pgx/v5/pgtype"

	"github.com/ingestd/ingestd/internal/sql/expr"
	"github.com/ingestd/ingestd/internal/sqlerr"
	"github.com/ingestd/ingestd/internal/value"
)

// PostgreSQL counts time from 2000.
const (
	epochDays   = 10957
	epochMicros = epochDays * value.MicrosPerDay
)

var wire = binary.BigEndian

func appendBinary(dst []byte, v value.Value, t value.Type) []byte {
	n := v.Int()
	switch v.Kind() {
	case value.Bool:
		return append(dst, byte(n))
	case value.Int, value.Time:
		switch t {
		case value.Smallint:
			return wire.AppendUint16(dst, uint16(n))
		case value.Integer:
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
			dst = append(dst, 1) // the version
		}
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
func decode(oid uint32, format int16, data []byte) (value.Value, error) {
	t := typesByOID[oid]
	switch {
	case data == nil:
		return value.Value{}, nil
	case format == pgproto3.TextFormat:
	case oid == pgtype.JSONBOID:
		if len(data) == 0 || data[0] != 1 {
			return value.Value{}, malformed(t)
		}
		data = data[1:] // the version
	case t.Kind != value.Text && t.Kind != value.JSON:
		return decodeBinary(t, data)
	}
	text := string(data)
	if err := checkText(text); err != nil {
		return value.Value{}, err
	}
	v, err := expr.FromText(t, text)
	if err != nil {
		return v, err
	}
	return t.Fit(v)
}

func malformed(t value.Type) error {
	return sqlerr.New(invalidBinary, "incorrect binary data format for type %s", t)
}

func decodeBinary(t value.Type, data []byte) (value.Value, error) {
	size := int(wireTypes[t].size)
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
