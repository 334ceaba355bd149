package format_test

import (
	"fmt"
	"strings"
	"testing"

	"github.com/ingestd/ingestd/internal/catalog"
	"github.com/ingestd/ingestd/internal/format"
)

// conversion is one value on its way into a column.
type conversion struct {
	// column is a type, then perhaps a slash and an encoding. schema is a logical type, then perhaps
	// a slash and a scale or a length; or else the members of a field's schema.
	column, schema, sent string
	// want is the value as JSON, or an exclamation mark and a part of the error.
	want string
}

func (c conversion) message(formatName, column string) string {
	message := fmt.Sprintf(`{"id":1,%q:%s}`, column, c.sent)
	if formatName == "debezium" {
		message = `{"op":"c","after":` + message + `}`
	}
	if c.schema == "" {
		return message
	}
	field := c.schema
	if name, scale, _ := strings.Cut(c.schema, "/"); field[0] != '"' {
		field = fmt.Sprintf(`"name":%q,"parameters":{"scale":%q,"length":%[2]q}`, name, scale)
	}
	schema := fmt.Sprintf(`"fields":[{"field":%q,%s}]`, column, longNames.Replace(field))
	if formatName == "debezium" {
		schema = `"fields":[{"field":"after",` + schema + `}]`
	}
	return `{"schema":{` + schema + `},"payload":` + message + `}`
}

var longNames = strings.NewReplacer("dbz.", "io.debezium.", "connect.D", "org.apache.kafka.connect.data.D", "connect.T", "org.apache.kafka.connect.data.T")

func (c conversion) check(t *testing.T, formatName string) {
	t.Helper()
	typeName, encoding, _ := strings.Cut(c.column, "/")
	opts := options(t, formatName, "id bigint", "v "+typeName)
	opts.Columns[1].Encoding = catalog.Encoding(encoding)
	got := decode(format.New(opts), opts, "", c.message(formatName, "v"))
	got = strings.TrimSuffix(strings.TrimPrefix(got, "insert 1 "), " partial")
	if !matches(got, c.want) {
		t.Errorf("%s, %s into %s with schema %q:\n got %s\nwant %s", formatName, c.sent, c.column, c.schema, got, c.want)
	}
	if sent := strings.Trim(c.sent, `"`); got[0] == '!' && len(sent) > 3 && strings.Contains(got, sent) {
		t.Errorf("the error shows the value: %s", got)
	}
}

func TestConversionsOfEveryFormat(t *testing.T) {
	for _, c := range []conversion{
		{"bigint", "", `null`, `null`},
		{"bigint", "", `9223372036854775807`, `9223372036854775807`},
		{"bigint", "", `-9223372036854775808`, `-9223372036854775808`},
		{"bigint", "", `9007199254740993.0`, `9007199254740993`},
		{"bigint", "", `1e3`, `1000`},
		{"bigint", "", `"42"`, `42`},
		{"bigint", "", `9223372036854775808`, `!out of range`},
		{"bigint", "", `1.25`, `!column "v": the value has a fraction`},
		{"bigint", "", `"many"`, `!invalid input syntax for type bigint`},
		{"bigint", "", `true`, `!the event has a boolean, where the column's type is bigint`},
		{"bigint", "", `[1]`, `!the event has an array`},
		{"smallint", "", `32767`, `32767`},
		{"smallint", "", `32768`, `!out of range`},
		{"double", "", `0.1`, `0.1`},
		{"double", "", `7`, `7`},
		{"double", "", `"NaN"`, `"NaN"`},
		{"real", "", `1e39`, `!out of range`},
		{"boolean", "", `true`, `true`},
		{"boolean", "", `false`, `false`},
		{"boolean", "", `1`, `true`},
		{"boolean", "", `0`, `false`},
		{"boolean", "", `"t"`, `true`},
		{"boolean", "", `2`, `!the event has a number`},

		{"decimal", "", `12345678901234567890.123456789`, `"12345678901234567890.123456789"`},
		{"decimal", "", `"NEGATIVE_INFINITY"`, `"-Infinity"`},
		{"decimal", "", `{"value":"AQ=="}`, `!the event has an object`},
		{"decimal(6,2)", "", `1.5`, `"1.50"`},
		{"decimal(6,2)", "", `"1234"`, `"1234.00"`},
		{"decimal(6,2)", "", `1.505`, `!more digits after the point`},
		{"decimal(6,2)", "", `10000`, `!out of range`},
		{"decimal(6,2)/base64", "", `"MDk="`, `"123.45"`},
		{"decimal(6,2)/base64", "", `"z8c="`, `"-123.45"`},
		{"decimal(6,2)/base64", "", `"AIA="`, `"1.28"`},
		{"decimal(6,2)/base64", "", `"gA=="`, `"-1.28"`},
		{"decimal(6,2)/base64", "", `"1.50"`, `!not the base64 of a decimal`},
		{"decimal(6,2)/base64", "", `""`, `!not the base64 of a decimal`},

		{"text", "", `" a\n\u00e9\ud83d\ude00"`, `" a\né😀"`},
		{"text", "", `""`, `""`},
		{"text", "", `"\ud83d"`, `!column "v"`},
		{"text", "", "\"\xff\"", `!not valid Unicode`},
		{"text", "", `1234`, `!the event has a number, where the column's type is text`},
		{"varchar(2)", "", `"éé"`, `"éé"`},
		{"varchar(2)", "", `"secret"`, `!too long`},
		{"bytea", "", `"+/8="`, `"+/8="`},
		{"bytea", "", `"-_8="`, `"+/8="`},
		{"bytea", "", `"secret!"`, `!not base64`},
		{"bytea/hex", "", `"fbff"`, `"+/8="`},
		{"bytea/hex", "", `"\\xfbff"`, `"+/8="`},
		{"uuid", "", `"B68A35A7-17AD-35B3-AF2A-AE46EDB4545B"`, `"b68a35a7-17ad-35b3-af2a-ae46edb4545b"`},
		{"uuid", "", `"b68a35a7"`, `!invalid input syntax`},
		{"json", "", `{"a": [1.10, null]}`, `{"a":[1.10,null]}`},
		{"json", "", `12`, `12`},
		{"json", "", `"words"`, `"words"`},

		{"date", "", `"2026-01-31"`, `"2026-01-31"`},
		{"date", "", `"2017-09-15Z"`, `"2017-09-15"`},
		{"date", "", `"2026-02-30"`, `!column "v"`},
		{"date", "", `20484`, `!add an encoding to the column, one of ["days"]`},
		{"date/days", "", `20484`, `"2026-01-31"`},
		{"date/days", "", `-1`, `"1969-12-31"`},
		{"date/days", "", `-2147472692`, `"infinity"`},
		{"date/days", "", `2146033979`, `"infinity"`},
		{"date/days", "", `-2147472691`, `"-infinity"`},
		{"date/days", "", `1.5`, `!column "v"`},
		{"date/days", "", `99999999999`, `!out of range`},
		{"time/millis", "", `3600001`, `"01:00:00.001"`},
		{"time/seconds", "", `86400`, `"24:00:00"`},
		{"time/seconds", "", `86401`, `!out of range`},
		{"time/micros", "", `9223372036854775807`, `!out of range`},
		{"timestamp", "", `"2026-01-31 08:00:00.120"`, `"2026-01-31T08:00:00.12"`},
		{"timestamp/seconds", "", `1769846400`, `"2026-01-31T08:00:00"`},
		{"timestamp/seconds", "", `1769846400.123456`, `"2026-01-31T08:00:00.123456"`},
		{"timestamp/seconds", "", `1769846400.1234567`, `!finer than a microsecond`},
		{"timestamp/seconds", "", `1769846400123456`, `!out of range for type timestamp, read as seconds`},
		{"timestamp/millis", "", `-0.5`, `"1969-12-31T23:59:59.9995"`},
		{"timestamp/micros", "", `9223372036825200000`, `"infinity"`},
		{"timestamp/micros", "", `-9223372036832400000`, `"-infinity"`},
		{"timestamp/nanos", "", `9223372036854775807`, `"infinity"`},
		{"timestamp/nanos", "", `-9223372036854775808`, `"-infinity"`},
		{"timestamp/nanos", "", `1769846400123456000`, `"2026-01-31T08:00:00.123456"`},
		{"timestamp/nanos", "", `1769846400123456789`, `!digits finer than a microsecond`},
		{"timestamptz", "", `"2026-01-31T09:00:00+01:00"`, `"2026-01-31T08:00:00Z"`},
		{"timestamptz", "", `"2026-01-31T08:00:00"`, `!if it is in UTC, add encoding = "utc"`},
		{"timestamptz/utc", "", `"2026-01-31T08:00:00"`, `"2026-01-31T08:00:00Z"`},
		{"timestamptz/utc", "", `1769846400`, `!one of ["seconds" "millis" "micros" "nanos"]`},
		{"timestamp/seconds", "", `1.769846400123E9`, `"2026-01-31T08:00:00.123"`},
		{"timestamp/seconds", "", `"1769846400"`, `"2026-01-31T08:00:00"`},
		{"date/days", "", `"-1"`, `"1969-12-31"`},
		{"date", "", `"31/01/2026"`, `!invalid input syntax for type date; the form is YYYY-MM-DD`},
		{"timestamp", "", `"1769846400"`, `!the form is YYYY-MM-DDThh:mm:ss[.ffffff], and for a number add an encoding`},
		{"date/days", "", `2932896`, `"9999-12-31"`},
		{"date/days", "", `-622191233`, `"infinity"`},
		{"date/days", "", `-625821272`, `"-infinity"`},
		{"timestamp/micros", "", `253402300799999999`, `"9999-12-31T23:59:59.999999"`},
		{"real", "", `"-Infinity"`, `"-Infinity"`},
		{"timestamptz/millis", "", `1769846400000`, `"2026-01-31T08:00:00Z"`},
	} {
		c.check(t, "json")
		c.check(t, "debezium")
	}
}

func TestPlainRowsKnowNoneOfDebeziumsForms(t *testing.T) {
	for _, c := range []conversion{
		{"text", "", `"__debezium_unavailable_value"`, `"__debezium_unavailable_value"`},
		{"json", "", `"{\"a\":1}"`, `"{\"a\":1}"`},
		{"decimal", "", `{"scale":2,"value":"MDk="}`, `!the event has an object`},
	} {
		c.check(t, "json")
	}
}

func TestDebeziumsConversions(t *testing.T) {
	const placeholderBytes = `"X19kZWJleml1bV91bmF2YWlsYWJsZV92YWx1ZQ=="`
	for _, c := range []conversion{
		{"text", "", `"__debezium_unavailable_value"`, `unavailable`},
		{"json", "dbz.data.Json", `"__debezium_unavailable_value"`, `unavailable`},
		{"bytea", "", placeholderBytes, `unavailable`},
		{"text", "", placeholderBytes, placeholderBytes},
		{"json", "", `"{\"a\": 1}"`, `{"a":1}`},
		{"json", "dbz.data.Json", `"[1, 2]"`, `[1,2]`},
		{"json", "dbz.data.Json", `"{secret"`, `!invalid input syntax`},

		{"decimal(6,2)", "", `"MDk="`, `!add encoding = "base64"`},
		{"decimal", "connect.Decimal/3", `"MDk="`, `"12.345"`},
		{"decimal", "connect.Decimal/-2", `"/w=="`, `"-100"`},
		{"decimal", "connect.Decimal/2", `1.5`, `"1.5"`},
		{"decimal(6,3)/base64", "connect.Decimal/2", `"MDk="`, `"123.450"`},
		{"decimal(6,2)", "connect.Decimal/3", `"MDk="`, `!more digits after the point`},
		{"bigint", "connect.Decimal/0", `"f/////////8="`, `9223372036854775807`},
		{"double", "connect.Decimal/2", `"MDk="`, `123.45`},
		{"text", "connect.Decimal/2", `"MDk="`, `"123.45"`},
		{"decimal", "connect.Decimal", `"MDk="`, "!`schema` gives no scale for the decimal \"v\""},
		{"decimal", "", `{"scale":2,"value":"MDk="}`, `"123.45"`},
		{"decimal", "", `{"scale":-2147483648,"value":"AQ=="}`, `!out of range`},
		{"decimal", "", `{"scale":0,"value":"` + strings.Repeat("AAAA", 1<<15) + `"}`, `!not the base64 of a decimal`},

		{"date", "dbz.time.Date", `20484`, `"2026-01-31"`},
		{"date", "connect.Date", `20484`, `"2026-01-31"`},
		{"time", "dbz.time.Time", `1000`, `"00:00:01"`},
		{"time", "connect.Time", `1000`, `"00:00:01"`},
		{"time", "dbz.time.MicroTime", `1000`, `"00:00:00.001"`},
		{"time", "dbz.time.NanoTime", `1000`, `"00:00:00.000001"`},
		{"timestamp", "dbz.time.Timestamp", `1000`, `"1970-01-01T00:00:01"`},
		{"timestamp", "connect.Timestamp", `1000`, `"1970-01-01T00:00:01"`},
		{"timestamp", "dbz.time.MicroTimestamp", `1000`, `"1970-01-01T00:00:00.001"`},
		{"timestamp", "dbz.time.NanoTimestamp", `1000`, `"1970-01-01T00:00:00.000001"`},
		{"timestamp/seconds", "dbz.time.Timestamp", `1000`, `"1970-01-01T00:00:01"`},
		{"timestamptz", "dbz.time.Timestamp", `1000`, `"1970-01-01T00:00:01Z"`},
		{"timestamptz", "dbz.time.ZonedTimestamp", `"-infinity"`, `"-infinity"`},
		{"timestamp", "dbz.time.Date", `1`, `"1970-01-02T00:00:00"`},
		{"date", "dbz.time.Timestamp", `86400000`, `"1970-01-02"`},
		{"date", "dbz.time.Timestamp", `86400001`, `!column "v"`},
		{"timestamp", "dbz.time.Time", `1000`, `!column "v"`},
	} {
		c.check(t, "debezium")
	}
}

var logicalConversions = []conversion{
	{"date", "dbz.time.IsoDate", `"2017-09-15Z"`, `"2017-09-15"`},
	{"time", "dbz.time.IsoTime", `"04:05:11.789Z"`, `"04:05:11.789"`},
	{"time", "dbz.time.ZonedTime", `"04:05:11Z"`, `"04:05:11"`},
	{"timestamp", "dbz.time.IsoTimestamp", `"2019-07-09T02:28:57.123456Z"`, `"2019-07-09T02:28:57.123456"`},
	{"timestamp", "dbz.time.IsoTimestamp", `"+292278994-08-16T23:00:00Z"`, `"infinity"`},
	{"timestamptz", "dbz.time.ZonedTimestamp", `"+10000-01-01T00:00:00.000000Z"`, `"10000-01-01T00:00:00Z"`},
	{"timestamptz", "dbz.time.ZonedTimestamp", `"-0043-03-15T12:00:00Z"`, `"0044-03-15T12:00:00Z BC"`},
	{"timestamp", "dbz.time.NanoTimestamp", `1000000100`, `!keep all digits in a text column`},
	{"text", "dbz.time.NanoTimestamp", `1000000100`, `"1970-01-01T00:00:01.0000001"`},
	{"text", "dbz.time.NanoTimestamp", `-1`, `"1969-12-31T23:59:59.999999999"`},
	{"text", "dbz.time.Date", `1`, `"1970-01-02"`},

	{"date", "dbz.time.StructuredDate", `{"year":2026,"month":1,"day":31,"specialValue":null}`, `"2026-01-31"`},
	{"date", "dbz.time.StructuredDate", `{"year":0,"month":1,"day":31}`, `"0001-01-31 BC"`},
	{"date", "dbz.time.StructuredDate", `{"year":null,"specialValue":"NEGATIVE_INFINITY"}`, `"-infinity"`},
	{"date", "dbz.time.StructuredDate", `{"year":2026,"month":2,"day":30}`, `!out of range`},
	{"date", "dbz.time.StructuredDate", `{}`, `!the event has an object`},
	{"time", "dbz.time.StructuredTime", `{"hour":8,"minute":5,"second":0,"picoseconds":120000000000,"precision":2}`, `"08:05:00.12"`},
	{"timestamp", "dbz.time.StructuredTimestamp", `{"year":9999,"month":12,"day":31,"hour":8,"minute":5,"second":1,"nanos":1000}`, `"9999-12-31T08:05:01.000001"`},
	{"timestamptz", "dbz.time.StructuredZonedTimestamp", `{"year":2026,"month":1,"day":31,"hour":8,"offsetSeconds":-5400}`, `"2026-01-31T09:30:00Z"`},
	{"text", "dbz.time.StructuredZonedTime", `{"hour":8,"minute":5,"second":10,"nanos":0,"offsetSeconds":7200}`, `"08:05:10+02:00"`},
	{"text", "dbz.time.StructuredDuration", `{"years":1,"months":2,"days":3,"hours":4,"minutes":5,"seconds":6,"nanos":780000000}`, `"P1Y2M3DT4H5M6.78S"`},
	{"text", "dbz.time.StructuredDuration", `{"seconds":-1,"nanos":250000000}`, `"P0Y0M0DT0H0M-0.75S"`},
	{"text", "dbz.time.Interval", `"P1Y2M3DT4H5M6.78S"`, `"P1Y2M3DT4H5M6.78S"`},
	{"bigint", "dbz.time.MicroDuration", `86400000000`, `86400000000`},

	{"bytea", "dbz.data.Bits/12", `"xwc="`, `"xwc="`},
	{"integer", "dbz.data.Bits/12", `"xwc="`, `1991`},
	{"text", "dbz.data.Bits/12", `"xwc="`, `"011111000111"`},
	{"text", "dbz.data.VariableScaleDecimal", `{"scale":2,"value":"MDk="}`, `"123.45"`},
	{"json", "dbz.data.geometry.Geometry", `{"wkb":"AQ==","srid":null}`, `{"wkb":"AQ==","srid":null}`},

	{"json", `"items":{"type":"int32"}`, `[1, null]`, `[1,null]`},
	{"json", `"items":{"name":"dbz.time.Date"}`, `[ 1 , null,-2147472692]`, `["1970-01-02",null,"infinity"]`},
	{"json", `"items":{"name":"dbz.time.Date"}`, `[ ]`, `[]`},
	{"json", `"items":{"name":"dbz.time.Date"}`, `[true]`, `!column "v": the event has a boolean`},
	{"json", `"items":{"name":"dbz.time.Date"}`, placeholderNumbers, `unavailable`},
	{"json", `"items":{"items":{"name":"dbz.time.MicroTime"}}`, `[[1],[2]]`, `[["00:00:00.000001"],["00:00:00.000002"]]`},
	{"json", `"items":{"name":"connect.Decimal","parameters":{"scale":"2"}}`, `["MDk=",1.50]`, `["123.45","1.50"]`},
	{"json", `"items":{"name":"dbz.data.VariableScaleDecimal"}`, `[{"scale":1,"value":"AQ=="}]`, `["0.1"]`},
	{"json", `"items":{"name":"dbz.data.Json"}`, `["{\"a\": 1}","2"]`, `[{"a":1},2]`},
	{"json", `"items":{"name":"dbz.time.ZonedTimestamp"}`, `["2026-01-31T08:00:00.100000Z"]`, `["2026-01-31T08:00:00.1Z"]`},
	{"json", `"keys":{"type":"string"},"values":{"name":"dbz.time.Date"}`, `{"a":1}`, `{"a":"1970-01-02"}`},
	{"json", `"fields":[{"field":"b","name":"dbz.time.Date"}]`, `{"a":1,"b":1}`, `{"a":1,"b":"1970-01-02"}`},
}

func TestLogicalTypes(t *testing.T) {
	for _, c := range logicalConversions {
		c.check(t, "debezium")
		c.check(t, "json")
	}
}

const placeholderNumbers = `[95,95,100,101,98,101,122,105,117,109,95,117,110,97,118,97,105,108,97,98,108,101,95,118,97,108,117,101]`

// These would overwrite the stored value of a json column.
func TestThePlaceholdersOfArraysAndHstoreAreUnavailable(t *testing.T) {
	for _, sent := range []string{
		`[ "__debezium_unavailable_value" ]`,
		`["X19kZWJleml1bV91bmF2YWlsYWJsZV92YWx1ZQ=="]`,
		`["b68a35a7-17ad-35b3-af2a-ae46edb4545a"]`,
		placeholderNumbers,
		`{"__debezium_unavailable_value":"__debezium_unavailable_value"}`,
		`"{\"__debezium_unavailable_value\":\"__debezium_unavailable_value\"}"`,
	} {
		conversion{"json", "", sent, "unavailable"}.check(t, "debezium")
	}
	conversion{"json", "", `["__debezium_unavailable_value","a"]`, `["__debezium_unavailable_value","a"]`}.check(t, "debezium")
}

func TestAnotherPlaceholder(t *testing.T) {
	opts := options(t, "debezium", "id bigint", "name text", "x bytea", "j json")
	for _, opts.Placeholder = range []string{"??>", "hex:3f3f3e"} {
		const unavailable = `update 1 unavailable unavailable unavailable partial`
		checkAll(t, opts, []example{
			{``, `{"op":"u","after":{"id":1,"name":"??>","x":"Pz8+","j":[63,63,62]}}`, unavailable},
			{``, `{"op":"u","after":{"id":1,"name":"??>","x":"Pz8-","j":["3f3f3e"]}}`, unavailable},
			{``, `{"op":"u","after":{"id":1,"name":"__debezium_unavailable_value","x":null,"j":[]}}`, `update 1 "__debezium_unavailable_value" null []`},
		})
	}
}
