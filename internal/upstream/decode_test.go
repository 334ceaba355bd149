package upstream

import (
	"encoding/json"
	"errors"
	"strings"
	"testing"
	"unicode/utf8"

	"github.com/ingestd/ingestd/internal/value"
)

// columnOf returns a column of one of PostgreSQL's types, or after "my " of one of MySQL's.
func columnOf(declared string) *Column {
	if declared, ok := strings.CutPrefix(declared, "my "); ok {
		name, _, _ := strings.Cut(strings.Fields(declared)[0], "(")
		c := mysqlColumn(name, declared, "")
		c.native.notNull = strings.HasSuffix(declared, "not null")
		return &c
	}
	name, isArray := strings.CutSuffix(declared, "[]")
	types := postgresTypes{1: {Name: name, Class: "b"}, 2: {Element: 1}}
	oid := uint32(1)
	if isArray {
		oid = 2
	}
	c := &Column{}
	c.Type, c.native = types.describe(oid, -1)
	return c
}

var decodings = []struct {
	source, as, text, want string
	form                   Form
}{
	{"int8", "smallint", "32768", "<unavailable>", Exact},
	{"numeric", "decimal(3,1)", "1.25", "<unavailable>", Exact},
	{"numeric", "text", "NaN", "NAN", Loose},
	{"float4", "double", "0.1", "0.1", Loose},
	{"timetz", "time", "01:00:00+05:30", "19:30:00", Exact},
	{"interval", "interval", "1 year -2 days +03:00:00", "1 year -2 days +03:00:00", Exact},
	{"interval", "bigint", "", "", Unreadable},
	{"bytea", "text", "", "", Unreadable},
	{"tstzrange", "text", "empty", "empty", Loose},
	{"tsvector", "text", "'a'", "'a'", Loose},
	{"varbit", "bytea", "100000001", "AQE=", Padded},
	{"int4[]", "json", "[0:1][1:1]={{1},{NULL}}", "[[1],[null]]", Exact},
	{"text[]", "json", `{"NULL","a\"\\",""}`, `["NULL","a\"\\",""]`, Exact},
	{"numeric[]", "json", "{1.50}", `["1.50"]`, Loose},
	{"int4[]", "bigint[]", "{1,NULL}", "{1,NULL}", Exact},
	{"int4[]", "smallint[]", "{32768}", "<unavailable>", Exact},
	{"int4[]", "integer[]", "{{1},{2}}", "<unavailable>", Exact},
	{"int4[]", "integer[]", "[0:1]={1,2}", "<unavailable>", Exact},
	{"int4[]", "date[]", "", "", Unreadable},
	{"numeric[]", "decimal(4,2)[]", "{1.5}", "{1.50}", Exact},
	{"bytea[]", "bytea[]", `{"\\x00ff"}`, "{AP8=}", Exact},
	{"timestamptz[]", "timestamptz[]", `{"2020-01-01 01:02:03.5+02"}`, "{2019-12-31T23:02:03.5Z}", Exact},
	{"jsonb[]", "jsonb[]", `{"{\"a\": 1}"}`, `{"{\"a\":1}"}`, Exact},
	{"jsonb", "jsonb", `{"a": 1}`, `{"a":1}`, Exact},
	{"hstore", "json", `"a"=>NULL, "b, "=>"\""`, `{"a":null,"b, ":"\""}`, Exact},
	{"point", "json", "(1,2)", `{"x":1,"y":2,"wkb":"AQEAAAAAAAAAAADwPwAAAAAAAABA","srid":null}`, Loose},
	{"my bigint unsigned", "decimal(20,0)", "18446744073709551615", "18446744073709551615", Exact},
	{"my bigint unsigned", "bigint", "18446744073709551615", "<unavailable>", Exact},
	{"my tinyint(1)", "boolean", "2", "true", Exact},
	{"my date", "date", "2020-01-00", "<unknown>", Exact},
	{"my date not null", "date", "0000-00-00", "<unavailable>", Exact},
	{"my date", "date", "2021-02-30", "<unavailable>", Exact},
	{"my date", "date", "0000-01-02", "0001-01-02 BC", Exact},
	{"my timestamp", "timestamp", "2020-01-02 03:04:05", "2020-01-02T03:04:05", Loose},
	{"my time", "time", "25:00:00", "<unavailable>", Exact},
	{"my enum('a','b')", "text", "a", "a", Exact},
	{"my enum('a,b')", "text", "a,b", "a,b", Loose},
	{"my geometry", "json", "\x01\x00\x00\x00\x01", `{"wkb":"AQ==","srid":1}`, Loose},
}

func TestDecoding(t *testing.T) {
	for _, test := range decodings {
		as, err := value.ParseType(test.as)
		must(t, err)
		decode, form := newDecoder(columnOf(test.source), as)
		got := &collector{rows: [][]value.Value{{value.NewText("")}}}
		if form != Unreadable {
			got.rows = nil
			p := page{decoders: []decoder{decode}, visit: got.visit}
			p.add([][]byte{[]byte(test.text)})
			must(t, p.flush())
		}
		if form != test.form || got.lines()[0] != test.want {
			t.Errorf("%+v: got %q of form %d", test, got.lines()[0], form)
		}
	}
}

func TestKeysThatCannotBeRestoredAreRefused(t *testing.T) {
	for source, key := range map[string]value.Value{
		"text":    value.NewInt(7), // it could be 007
		"numeric": value.NewDouble(1e18),
		"varbit":  value.FromString(value.Bytes, "\x01"),
		"int4[]":  value.FromString(value.JSON, "[1]"),
	} {
		if texts, err := sourceTexts(columnOf(source), key); !errors.Is(err, errOneWay) {
			t.Errorf("%s: got %q, %v", source, texts, err)
		}
	}
}

func FuzzDecoders(f *testing.F) {
	for i, test := range decodings {
		f.Add(uint8(i), test.text)
	}
	f.Fuzz(func(t *testing.T, which uint8, text string) {
		test := decodings[int(which)%len(decodings)]
		as, err := value.ParseType(test.as)
		must(t, err)
		decode, form := newDecoder(columnOf(test.source), as)
		if form == Unreadable {
			return
		}
		v, err := decode(text)
		if err == nil && !v.IsNull() && (v.Kind() != as.Kind || v.Kind() == value.JSON && !json.Valid([]byte(v.Str()))) {
			t.Errorf("%s as %s: got %s %q", test.source, as, v.Kind(), v)
		}
	})
}

func FuzzQuotedItems(f *testing.F) {
	f.Add("NULL", `a"\, {}=>`)
	f.Fuzz(func(t *testing.T, a, b string) {
		if !utf8.ValidString(a) || !utf8.ValidString(b) {
			return
		}
		escape := strings.NewReplacer(`\`, `\\`, `"`, `\"`).Replace
		array, err := decodeArray(`{"`+escape(a)+`","`+escape(b)+`"}`, parser(value.Type{Kind: value.Text}))
		must(t, err)
		var list [2]string
		must(t, json.Unmarshal([]byte(array.Str()), &list))
		hstore, err := decodeHstore(`"` + escape(a) + `"=>"` + escape(b) + `"`)
		must(t, err)
		var pairs map[string]string
		must(t, json.Unmarshal([]byte(hstore.Str()), &pairs))
		if list != [2]string{a, b} || len(pairs) != 1 || pairs[a] != b {
			t.Errorf("got %s and %s", array, hstore)
		}
	})
}

func FuzzMySQLColumn(f *testing.F) {
	f.Add("enum", "enum('a','b)')")
	f.Add("decimal", "decimal(10,2) unsigned")
	f.Fuzz(func(t *testing.T, name, declared string) {
		c := mysqlColumn(name, declared, "")
		if _, form := newDecoder(&c, c.Type); (form == Unreadable) != (c.Type == value.Type{}) {
			t.Errorf("a column of type %s has form %d", c.Type, form)
		}
	})
}
