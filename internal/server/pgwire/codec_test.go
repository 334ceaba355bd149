package pgwire

import (
	"encoding/hex"
	"fmt"
	"math"
	"math/big"
	"reflect"
	"testing"
	"time"

	"github.com/jackc/pgx/v5/pgtype"

	"github.com/ingestd/ingestd/internal/sql/expr"
	"github.com/ingestd/ingestd/internal/sqlerr"
	"github.com/ingestd/ingestd/internal/value"
)

// samples have the text that PostgreSQL prints, and what pgx must read from the binary form.
var samples = []struct {
	kind   string
	oid    uint32
	text   string
	native any
}{
	{"boolean", 16, "t", true},
	{"smallint", 21, "-32768", int16(math.MinInt16)},
	{"integer", 23, "-2147483648", int32(math.MinInt32)},
	{"bigint", 20, "9223372036854775807", int64(math.MaxInt64)},
	{"real", 700, "0.1", float32(0.1)},
	{"double", 701, "-Infinity", math.Inf(-1)},
	{"double", 701, "1e+100", 1e100},
	{"decimal", 1700, "-12345.67890", pgtype.Numeric{Int: big.NewInt(-1234567890), Exp: -5, Valid: true}},
	{"decimal", 1700, "0.000000012", pgtype.Numeric{Int: big.NewInt(12), Exp: -9, Valid: true}},
	{"decimal", 1700, "100000000", pgtype.Numeric{Int: big.NewInt(1), Exp: 8, Valid: true}},
	{"decimal", 1700, "0.00", pgtype.Numeric{Int: big.NewInt(0), Exp: -2, Valid: true}},
	{"decimal", 1700, "NaN", pgtype.Numeric{NaN: true, Valid: true}},
	{"decimal", 1700, "-Infinity", pgtype.Numeric{InfinityModifier: pgtype.NegativeInfinity, Valid: true}},
	{"text", 25, "", ""},
	{"text", 25, " é\\ ", " é\\ "},
	{"bytea", 17, `\x00ff`, []byte{0, 255}},
	{"uuid", 2950, "01000000-0000-0000-0000-0000000000ff", [16]byte{0: 1, 15: 255}},
	{"date", 1082, "1969-12-31", time.Date(1969, 12, 31, 0, 0, 0, 0, time.UTC)},
	{"date", 1082, "0044-03-15 BC", time.Date(-43, 3, 15, 0, 0, 0, 0, time.UTC)},
	{"date", 1082, "-infinity", pgtype.NegativeInfinity},
	{"time", 1083, "24:00:00", pgtype.Time{Microseconds: value.MicrosPerDay, Valid: true}},
	{"timestamp", 1114, "2026-01-31 08:00:00.123456", time.Date(2026, 1, 31, 8, 0, 0, 123456000, time.UTC)},
	{"timestamp", 1114, "infinity", pgtype.Infinity},
	{"timestamptz", 1184, "1999-12-31 23:59:59.5+00", time.Date(1999, 12, 31, 23, 59, 59, 5e8, time.UTC)},
	{"json", 114, `{"a":[null]}`, map[string]any{"a": []any{nil}}},
	{"jsonb", 3802, `[true]`, []any{true}},
	{"oid", 26, "4294967295", uint32(math.MaxUint32)},
	{"name", 19, "é", "é"},
	{`"char"`, 18, "r", 'r'},
	{"int[]", 1007, "{-1,NULL}", []any{int32(-1), nil}},
	{"oid[]", 1028, "{7}", []any{uint32(7)}},
	{"text[]", 1009, `{"",NULL,"NULL","a\"b"}`, []any{"", nil, "NULL", `a"b`}},
	{"date[]", 1182, "{}", []any{}},
	{"jsonb[]", 3807, "{1}", []any{1.0}},
	{"interval", 1186, "1 year 2 mons -3 days +00:00:01", pgtype.Interval{Months: 14, Days: -3, Microseconds: 1e6, Valid: true}},
}

func TestEveryTypeInBothFormats(t *testing.T) {
	r := newRig(t)
	c := r.connect()
	for _, s := range samples {
		echo := func(data []byte, in, out int16) []byte {
			result := c.PgConn().ExecParams(t.Context(), "SELECT $1::"+s.kind, [][]byte{data}, nil, []int16{in}, []int16{out}).Read()
			r.must(result.Err)
			if f := result.FieldDescriptions[0]; f.DataTypeOID != s.oid || f.Format != out {
				t.Errorf("%s is described as %+v", s.kind, f)
			}
			return result.Rows[0][0]
		}
		binary := echo([]byte(s.text), 0, 1)
		if got := string(echo(binary, 1, 0)); got != s.text {
			t.Errorf("%s %q came back as %q", s.kind, s.text, got)
		}
		known, _ := c.TypeMap().TypeForOID(s.oid)
		got, err := known.Codec.DecodeValue(c.TypeMap(), s.oid, 1, binary)
		switch v := got.(type) {
		case time.Time:
			got = v.UTC()
		case pgtype.Numeric:
			if v.Int != nil && v.Int.Sign() == 0 {
				got = s.native // zeros have several forms
			}
		}
		if err != nil || !reflect.DeepEqual(got, s.native) {
			t.Errorf("pgx read %s %q as %#v, %v", s.kind, s.text, got, err)
		}
		written, err := c.TypeMap().Encode(s.oid, 1, s.native, []byte{})
		if _, modifier := s.native.(pgtype.InfinityModifier); !modifier && (err != nil || string(echo(written, 1, 0)) != s.text) {
			t.Errorf("%s %q from pgx was misread, %v", s.kind, s.text, err)
		}
		if echo(nil, 1, 1) != nil {
			t.Errorf("a NULL %s has a value", s.kind)
		}
	}
}

func TestDescription(t *testing.T) {
	r := newRig(t)
	s, err := r.connect().Prepare(t.Context(), "s", "SELECT price, code, NULL FROM t WHERE id = $1 AND name = $2 LIMIT $3")
	r.must(err)
	got := fmt.Sprint(s.ParamOIDs)
	for _, f := range s.Fields {
		got += fmt.Sprintf(" %d/%d", f.DataTypeOID, f.TypeModifier)
	}
	if want := "[20 25 20] 1700/786438 1043/9 25/-1"; got != want {
		t.Errorf("got %s, want %s", got, want)
	}
}

func TestBadParameters(t *testing.T) {
	unhex := func(s string) string {
		b, _ := hex.DecodeString(s)
		return string(b)
	}
	for _, bad := range []struct {
		oid    uint32
		format int16
		data   string
		code   sqlerr.Code
	}{
		{25, 0, "a\x00", "22021"}, {25, 1, "\xff", "22021"}, {114, 1, "{", "22P02"}, {114, 0, "\"\xff\"", "22021"}, {3802, 1, "{}", "22P03"},
		{21, 0, "32768", "22003"}, {23, 0, "1.5", "22P02"}, {23, 1, "abc", "22P03"}, {16, 1, "", "22P03"}, {2950, 1, "short", "22P03"},
		{1083, 1, unhex("ffffffffffffffff"), "22008"}, {1082, 1, unhex("7ffffffe"), "22008"}, {1114, 1, unhex("7ffffffffffffffe"), "22008"},
		{1007, 1, "", "22P03"}, {1007, 1, unhex("000000000000000000000019"), "42804"}, {1007, 1, unhex("000000020000000000000017"), "0A000"},
		{1007, 1, unhex("0000000100000000000000177fffffff00000001"), "22P03"}, {1007, 1, unhex("0000000100000000000000170000000100000005ffffffff"), "0A000"},
		{1007, 0, "{{1}}", "0A000"}, {1005, 0, "{32768}", "22003"}, {2249, 1, "", "0A000"},
		{1700, 1, unhex("00010000000000002710"), "22P03"}, {1700, 1, unhex("0002000000000000"), "22P03"}, {1700, 1, unhex("0000000012340000"), "22P03"},
	} {
		kind, _ := typeOfOID(bad.oid)
		if _, err := decode(kind, bad.format, []byte(bad.data), nil); sqlerr.CodeOf(err) != bad.code {
			t.Errorf("%+v: got %v", bad, err)
		}
	}
}

// FuzzParameter checks that whatever is accepted keeps its value through both formats.
func FuzzParameter(f *testing.F) {
	for _, s := range samples {
		kind, _ := typeOfOID(s.oid)
		v, _ := decode(kind, 0, []byte(s.text), nil)
		f.Add(s.oid, false, []byte(s.text))
		f.Add(s.oid, true, appendBinary(nil, v, kind))
	}
	f.Fuzz(func(t *testing.T, oid uint32, binary bool, data []byte) {
		kind, _ := typeOfOID(oid)
		var format int16
		if binary {
			format = 1
		}
		if kind.Kind == value.Null {
			return
		}
		v, err := decode(kind, format, append([]byte{}, data...), nil)
		if err != nil {
			if sqlerr.CodeOf(err) == "" {
				t.Fatalf("%v has no SQLSTATE", err)
			}
			return
		}
		again, err := decode(kind, 1, appendBinary([]byte{}, v, kind), nil)
		if got, want := string(expr.AppendOutput(nil, again, nil)), string(expr.AppendOutput(nil, v, nil)); err != nil || got != want {
			t.Fatalf("%q became %q, %v", want, got, err)
		}
	})
}

func TestParametersThatNameObjects(t *testing.T) {
	r := newRig(t)
	c := r.connect()
	for oid, text := range map[uint32]string{2205: "g", 2206: "integer", 2211: "{text,date}"} {
		echo := func(data []byte, in, out int16) []byte {
			result := c.PgConn().ExecParams(t.Context(), "SELECT $1", [][]byte{data}, []uint32{oid}, []int16{in}, []int16{out}).Read()
			r.must(result.Err)
			return result.Rows[0][0]
		}
		if got := string(echo(echo([]byte(text), 0, 1), 1, 0)); got != text {
			t.Errorf("%q of type %d came back as %q", text, oid, got)
		}
	}
}
