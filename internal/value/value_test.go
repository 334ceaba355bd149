package value

import (
	"bytes"
	"fmt"
	"math/big"
	"strings"
	"testing"
	"time"

	"pgregory.net/rapid"
)

func mustType(t testing.TB, name string) Type {
	t.Helper()
	typ, err := ParseType(name)
	if err != nil {
		t.Fatal(err)
	}
	return typ
}

func TestParse(t *testing.T) {
	for _, c := range [][3]string{
		{"bigint", "9223372036854775807", "9223372036854775807"},
		{"bigint", "9223372036854775808", "!out of range"},
		{"INT", "1.0", "1"},
		{"int", "12e2", "1200"},
		{"int", "1.5", "!fraction"},
		{"smallint", "32768", "!out of range"},
		{"numeric(12, 2)", "1.5", "1.50"},
		{"decimal(12,2)", "1.500", "1.50"},
		{"decimal(12,2)", "1.505", "!more digits"},
		{"decimal(3,2)", "10", "!out of range"},
		{"decimal(2,2)", "-.5", "-0.50"},
		{"decimal", "-0.00", "0.00"},
		{"decimal", "1.2345678901234567890123456789E+30", "1234567890123456789012345678900"},
		{"decimal", "1e999999999", "!out of range"},
		{"decimal", "NEGATIVE_INFINITY", "-Infinity"},
		{"real", "3.14", "3.14"},
		{"real", "1e39", "!out of range"},
		{"double precision", "1e-400", "!out of range"},
		{"double", "1e15", "1e+15"},
		{"varchar(2)", "éé", "éé"},
		{"varchar(2)", "abc", "!too long"},
		{"text", "\xff", "!UTF-8"},
		{"bytea", `\x00ff`, "AP8="},
		{"uuid", "B68A35A7-17AD-35B3-AF2A-AE46EDB4545A", "b68a35a7-17ad-35b3-af2a-ae46edb4545a"},
		{"date", "2017-09-15Z", "2017-09-15"},
		{"date", "2026-02-29", "!out of range"},
		{"date", "2026-01-31 08:00", "!time of day"},
		{"date", "01/02/2024", "!invalid"},
		{"date", "0044-03-15 BC", "0044-03-15 BC"},
		{"time", "24:00:00", "24:00:00"},
		{"timestamp(3)", "2026-01-31 08:00:00.120", "2026-01-31T08:00:00.12"},
		{"timestamp", "2026-01-31T08:00:00+01", "!time zone"},
		{"timestamp", "2026-01-31T08:00:00.0000001", "!finer"},
		{"timestamp", "-infinity", "-infinity"},
		{"timestamp with time zone", "9999-12-31T23:30:00-0100", "10000-01-01T00:30:00Z"},
		{"timestamptz", "2026-01-31T08:00:00", "!no zone"},
		{"interval(3)", "1.5 months 2 hours ago", "-1 mons -15 days -02:00:00"},
		{"interval", "P1Y-2M3DT-4H-5M-6.78S", "10 mons 3 days -04:05:06.78"},
		{"interval", "-838:59:59", "-838:59:59"},
		{"interval", "0.1 days", "02:24:00"},
		{"interval", "00:00:01.000000000000000000000", "00:00:01"},
		{"interval", "00:00:00.0000001", "!finer"},
		{"interval", "1.55 years", "!no whole months"},
		{"interval", "2562047788:00:54.775808", "!out of range"},
		{"interval", "1 day 1 day", "!invalid"},
		{"text[]", `{ a b , "c,\"" ,NULL,"null",\{,""}`, `{"a b","c,\"",NULL,"null","{",""}`},
		{"varchar(1) []", "{a,bc}", "!too long"},
		{"numeric(3,1)[]", "{1}", "{1.0}"},
		{"int[]", "{1,}", "!written as"},
		{"int[]", "{{1}}", "!one dimension"},
		{"jsonb", `{ "a" : [1, 2.50] }`, `{"a":[1,2.50]}`},
	} {
		v, err := Parse(mustType(t, c[0]), c[1])
		if want, fails := strings.CutPrefix(c[2], "!"); fails {
			if err == nil || !strings.Contains(err.Error(), want) {
				t.Errorf("%s %q: got %v, %v; want an error with %q", c[0], c[1], v, err, want)
			}
		} else if err != nil || v.String() != want {
			t.Errorf("%s %q: got %v, %v; want %s", c[0], c[1], v, err, want)
		}
	}
}

func TestTimestampsAgreeWithTheTimePackage(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		micros := rapid.Int64Range(-62135596800e6, 253402300799e6).Draw(t, "micros")
		want := time.UnixMicro(micros).UTC().Format(time.RFC3339Nano)
		if got := FromInt(TimestampTZ, micros).String(); got != want {
			t.Fatalf("got %s, want %s", got, want)
		}
	})
}

func drawValue(t *rapid.T, typ Type) Value {
	k := typ.Kind
	if rapid.IntRange(0, 9).Draw(t, "null") == 5 {
		return Value{}
	}
	switch k {
	case Array:
		elements := make([]Value, rapid.IntRange(0, 3).Draw(t, "length"))
		for i := range elements {
			elements[i] = drawValue(t, typ.Element())
		}
		return NewArray(elements...)
	case Bool:
		return NewBool(rapid.Bool().Draw(t, "bool"))
	case Real:
		return NewReal(rapid.Float32().Draw(t, "real"))
	case Double:
		return NewDouble(rapid.Float64().Draw(t, "double"))
	case Decimal:
		v, _ := parseDecimal(rapid.StringMatching(`-?[019]{1,3}(\.[019]{1,3})?(e-?[0-9]{1,3})?|NaN|-?Infinity`).Draw(t, "decimal"))
		return v
	case Text:
		return NewText(rapid.StringMatching(`[\x00\x01aé"]{0,4}`).Draw(t, "text"))
	case Bytes:
		return FromString(k, string(rapid.SliceOfN(rapid.SampledFrom([]byte{0, 1, 0xff}), 0, 200).Draw(t, "bytes")))
	case UUID:
		return FromString(k, string(rapid.SliceOfN(rapid.Byte(), 16, 16).Draw(t, "uuid")))
	case JSON:
		return FromString(k, fmt.Sprintf("[%d]", rapid.Int().Draw(t, "json")))
	case Interval:
		return NewInterval(rapid.Int32().Draw(t, "months"), rapid.Int32().Draw(t, "days"), rapid.Int64().Draw(t, "micros"))
	case Date:
		return FromInt(k, rapid.Int64Range(firstDay, lastDay).Draw(t, "days"))
	case Time:
		return FromInt(k, rapid.Int64Range(0, MicrosPerDay).Draw(t, "micros"))
	case Timestamp, TimestampTZ:
		return FromInt(k, rapid.Int64Range(firstDay*MicrosPerDay, lastDay*MicrosPerDay).Draw(t, "micros"))
	}
	return NewInt(rapid.Int64().Draw(t, "int"))
}

func TestEveryTypeKeepsItsOrderAndItsValue(t *testing.T) {
	var types []Type
	for k := Bool; k <= Interval; k++ {
		types = append(types, Type{Kind: k}, ArrayOf(Type{Kind: k}))
	}
	for _, typ := range types {
		k := typ.Kind
		t.Run(typ.String(), rapid.MakeCheck(func(t *rapid.T) {
			a, b := drawValue(t, typ), drawValue(t, typ)
			keyA, keyB := AppendKey(nil, a), AppendKey(nil, b)
			if got, want := bytes.Compare(keyA, keyB), Compare(a, b); got != want {
				t.Fatalf("keys of %v and %v compare %d, the values %d", a, b, got, want)
			}
			x, okA := new(big.Rat).SetString(a.String())
			y, okB := new(big.Rat).SetString(b.String())
			if k >= Int && k <= Decimal && okA && okB && x.Cmp(y) != Compare(a, b) {
				t.Fatalf("%v and %v compare %d", a, b, Compare(a, b))
			}
			if rest := SkipKey(append(keyA, keyB...), typ); !bytes.Equal(rest, keyB) {
				t.Fatalf("skipping %x left %x, want %x", keyA, rest, keyB)
			}
			if KeyHolds(typ) {
				if back, _ := CutKey(keyA, typ); back != a {
					t.Fatalf("the key of %v reads as %v", a, back)
				}
			}
			cells := Row(AppendRow(nil, 300, []Value{a, Missing(Absent), b})).Cells(nil)
			if len(cells) != 3 || cells[0].Value(k) != a || cells[1].Value(k).Kind() != Absent || cells[2].Value(k) != b {
				t.Fatalf("the row of %v and %v reads %x", a, b, cells)
			}
			row := make([]Value, 3)
			if Row(AppendRow(nil, 300, []Value{a, a, b})).Decode(row, []int{0, 2}, []Kind{k, k}); row[0] != a || !row[1].IsNull() || row[2] != b {
				t.Fatalf("the row of %v and %v decodes as %v", a, b, row)
			}
			if back, err := Parse(typ, a.String()); !a.IsNull() && (err != nil || back != a) {
				t.Fatalf("%v reads back as %v, %v", a, back, err)
			}
		}))
	}
}

func FuzzParse(f *testing.F) {
	f.Add("decimal(5,2)", "-1.5e1")
	f.Add("timestamptz", "2026-01-31 08:00:00.5+05:30")
	f.Add("text[]", `{a,"b \"c",NULL}`)
	f.Add("json", `{"a": 1}`)
	f.Fuzz(func(t *testing.T, name, text string) {
		typ, err := ParseType(name)
		if err != nil {
			return
		}
		v, err := Parse(typ, text)
		if err != nil {
			return
		}
		if back, err := Parse(typ, v.String()); err != nil || Compare(v, back) != 0 {
			t.Fatalf("%s %q prints as %v, which reads as %v, %v", typ, text, v, back, err)
		}
	})
}
