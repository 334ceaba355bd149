package value

import (
	"bytes"
	"testing"
)

func widenType(t *testing.T, name string) Type {
	t.Helper()
	typ, err := ParseType(name)
	if err != nil {
		t.Fatal(err)
	}
	return typ
}

func TestWideningKeepsTheMostExtremeValues(t *testing.T) {
	for _, c := range []struct {
		from, to, was, want string
		sameKeys            bool
	}{
		{"smallint", "bigint", "-32768", "-32768", true},
		{"smallint", "decimal(5,0)", "-32768", "-32768", false},
		{"integer", "decimal(12,2)", "2147483647", "2147483647.00", false},
		{"integer", "double", "-2147483648", "-2147483648", false},
		{"bigint", "decimal(19,0)", "-9223372036854775808", "-9223372036854775808", false},
		{"bigint", "decimal", "9223372036854775807", "9223372036854775807", false},
		{"time", "interval", "24:00:00", "24:00:00", true},
		{"time", "interval", "00:00:00.000001", "00:00:00.000001", true},
		{"real", "double", "0.1", "0.10000000149011612", true},
		{"decimal(4,2)", "decimal(6,4)", "-99.99", "-99.9900", true},
		{"decimal(4,2)", "decimal(6,4)", "NaN", "NaN", true},
		{"decimal(4,2)", "decimal", "1.50", "1.50", true},
		{"varchar(2)", "varchar(3)", "éé", "éé", true},
		{"varchar(2)", "text", "", "", true},
		{"smallint[]", "bigint[]", "{-32768,NULL}", "{-32768,NULL}", true},
		{"integer[]", "decimal(12,2)[]", "{1,NULL,2}", "{1.00,NULL,2.00}", false},
		{"real[]", "double[]", "{0.1}", "{0.10000000149011612}", true},
		{"time[]", "interval[]", "{24:00:00,00:00:01}", "{24:00:00,00:00:01}", true},
		{"decimal(4,2)[]", "decimal(6,4)[]", "{1.5,2}", "{1.5000,2.0000}", true},
	} {
		from, to := widenType(t, c.from), widenType(t, c.to)
		was, err := Parse(from, c.was)
		if err != nil || !Widens(from, to) {
			t.Fatalf("%+v: it does not widen: %v", c, err)
		}
		now := Cell(AppendWidened(nil, AppendCell(nil, was), from, to)).Value(to.Kind)
		if now.String() != c.want {
			t.Errorf("%+v: got %s", c, now)
		}
		if same := bytes.Equal(AppendKey(nil, was), AppendKey(nil, now)); SameKeys(from, to) != c.sameKeys || same != c.sameKeys {
			t.Errorf("%+v: SameKeys says %t, and the keys %t", c, SameKeys(from, to), same)
		}
		if c.sameKeys && Ordinal(was) != Ordinal(now) {
			t.Errorf("%+v: a range filter would lose the row", c)
		}
		if !Cell(AppendWidened(nil, AppendCell(nil, Value{}), from, to)).IsNull() {
			t.Errorf("%+v: NULL has become a value", c)
		}
	}
}

func TestATypeThatLacksOneValueIsNotWider(t *testing.T) {
	for _, c := range [][2]string{
		{"bigint", "integer"}, {"bigint", "double"}, {"integer", "real"}, {"double", "real"}, {"double", "decimal"},
		{"smallint", "decimal(4,0)"}, {"integer", "decimal(11,2)"}, {"bigint", "decimal(18,0)"},
		{"decimal", "decimal(1000,500)"}, {"decimal(6,2)", "decimal(6,3)"}, {"decimal(6,2)", "decimal(9,1)"},
		{"text", "varchar(100)"}, {"varchar(3)", "varchar(2)"}, {"integer", "text"}, {"timestamp", "timestamptz"},
		{"interval", "time"}, {"bigint[]", "integer[]"}, {"integer", "integer[]"}, {"integer[]", "text[]"}, {"integer[]", "json"},
	} {
		if Widens(widenType(t, c[0]), widenType(t, c[1])) {
			t.Errorf("%s widens to %s", c[0], c[1])
		}
	}
}
