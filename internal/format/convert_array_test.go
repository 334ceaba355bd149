package format_test

import (
	"strings"
	"testing"
)

var arrayConversions = []conversion{
	{"integer[]", "", `[ 1, null,"3"]`, `[1,null,3]`},
	{"integer[]", "", `[]`, `[]`},
	{"integer[]", "", `null`, `null`},
	{"integer[]", "", `"{1,NULL}"`, `[1,null]`},
	{"integer[]", "", `"[1, null]"`, `[1,null]`},
	{"text[]", "", `"[\"a\\nb\",\"c\\td\"]"`, `["a\nb","c\td"]`},
	{"text[]", "", `["NULL","","{a}","\u00e9"]`, `["NULL","","{a}","é"]`},
	{"boolean[]", "", `[true,0]`, `[true,false]`},
	{"double[]", "", `[0.1,"NaN"]`, `[0.1,"NaN"]`},
	{"decimal(4,2)[]", "", `[1.5]`, `["1.50"]`},
	{"decimal(6,2)[]/base64", "", `["MDk="]`, `["123.45"]`},
	{"date[]/days", "", `[1,"2"]`, `["1970-01-02","1970-01-03"]`},
	{"timestamptz[]/utc", "", `"{\"2026-01-31 08:00:00\"}"`, `["2026-01-31T08:00:00Z"]`},
	{"jsonb[]", "", `[{"a": 1},[2],null]`, `[{"a":1},[2],null]`},

	{"date[]", `"items":{"name":"dbz.time.Date"}`, `[1,null,-2147472692]`, `["1970-01-02",null,"infinity"]`},
	{"decimal[]", `"items":{"name":"connect.Decimal","parameters":{"scale":"2"}}`, `["MDk="]`, `["123.45"]`},
	{"jsonb[]", `"items":{"name":"dbz.data.Json"}`, `["{\"a\": 1}","2"]`, `[{"a":1},2]`},

	{"smallint[]", "", `[1,32768]`, `!element 2: value out of range`},
	{"varchar(2)[]", "", `"{abc}"`, `!too long`},
	{"text[]", "", `[12345]`, `!element 1: the event has a number`},
	{"date[]", "", `[20484]`, `!add an encoding`},
	{"integer[]", "", `12345`, `!the event has a number, where the column's type is integer[]`},
	{"integer[]", "", `[[1],[2]]`, `!only one dimension; give the column the type json`},
	{"integer[]", "", `"{{1},{2}}"`, `!only one dimension; give the column the type json`},
	{"integer[]", "", `"[0:1]={1,2}"`, `!cannot be given bounds; give the column the type json`},
}

func TestArrays(t *testing.T) {
	for _, c := range arrayConversions {
		c.check(t, "debezium")
		c.check(t, "json")
	}
}

func TestAnArrayCannotOutgrowItsBound(t *testing.T) {
	elements := strings.Repeat("1e100000,", 1000) + "1"
	for _, sent := range []string{"[" + elements + "]", `"{` + elements + `}"`} {
		conversion{"decimal[]", "", sent, "!at most 64 MiB"}.check(t, "json")
	}
}

func TestThePlaceholderOfAnArrayIsUnavailable(t *testing.T) {
	for _, c := range []conversion{
		{"text[]", "", `[ "__debezium_unavailable_value" ]`, "unavailable"},
		{"jsonb[]", `"items":{"name":"dbz.data.Json"}`, `["__debezium_unavailable_value"]`, "unavailable"},
		{"integer[]", "", `"__debezium_unavailable_value"`, "unavailable"},
		{"bytea[]", "", `["X19kZWJleml1bV91bmF2YWlsYWJsZV92YWx1ZQ=="]`, "unavailable"},
		{"uuid[]", "", `["b68a35a7-17ad-35b3-af2a-ae46edb4545a"]`, "unavailable"},
		{"bigint[]", "", placeholderNumbers, "unavailable"},
		{"date[]", `"items":{"name":"dbz.time.Date"}`, placeholderNumbers, "unavailable"},
		{"text[]", "", `["__debezium_unavailable_value","a"]`, `["__debezium_unavailable_value","a"]`},
	} {
		c.check(t, "debezium")
	}
}
