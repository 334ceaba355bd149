package format_test

import (
	"fmt"
	"strings"
	"testing"

	"github.com/ingestd/ingestd/internal/change"
	"github.com/ingestd/ingestd/internal/format"
)

func schemaText(s *format.Schema, err error) string {
	if err != nil {
		return "!" + err.Error()
	}
	if s == nil {
		return "nothing"
	}
	var columns []string
	for _, c := range s.Columns {
		columns = append(columns, c.Name+" "+c.Type.String())
	}
	return fmt.Sprintf("%s %s (%s) key %v", s.Table, s.Name, strings.Join(columns, ", "), s.Key)
}

func typed(fields, rest string) string {
	return `{"schema":{"name":"p.s.u.Envelope","fields":[{"field":"after","fields":[` + longNames.Replace(fields) + `]}]},"payload":{` + rest + `}}`
}

const (
	twoFields = `{"field":"a","type":"int32"},{"field":"b","type":"string"}`
	inserted  = `"op":"c","after":{},"source":{"schema":"s","table":"t"}`
)

var descriptions = []example{
	{`{"b":"x","a":1}`, typed(twoFields, inserted), `s.t t (a integer, b text) key [b a]`},
	{`{"schema":{},"payload":{"a":1}}`, typed(twoFields, inserted), `s.t t (a integer, b text) key [a]`},
	{`{"a":1,"__dbz__physicalTableIdentifier":"x"}`, typed(twoFields, inserted), `s.t t (a integer, b text, __dbz__physicalTableIdentifier text) key [a __dbz__physicalTableIdentifier]`},
	{`{"a":1,"c":2}`, typed(twoFields, inserted), `s.t t (a integer, b text) key []`},
	{`1`, typed(twoFields, `"op":"d"`), `s.u u (a integer, b text) key []`},
	{``, `{"schema":{"name":"p.s.v.Value","fields":[` + twoFields + `,{"field":"__deleted","type":"string"}]},"payload":{"__deleted":"false"}}`,
		`s.v v (a integer, b text) key []`},
	{``, `{"op":"t","source":{"schema":"s","table":"t"}}`, `s.t t () key []`},
	{`1`, ``, `nothing`},
	{``, `{"ts_ms":1}`, `nothing`},
	{``, `{` + inserted + `}`, `!set value.converter.schemas.enable=true`},
	{``, `{"schema":null,"payload":{` + inserted + `}}`, `!does not say what types its columns have`},
	{``, typed(`{"field":"a","type":"int128"}`, inserted), `!gives column "a" a type that ingestd does not know`},
	{``, typed(twoFields+","+twoFields, inserted), `!two named "a"`},
}

func described(d *format.Describer, e example) (*format.Schema, error) {
	return d.Describe(&change.Message{Topic: "p.w.rows", Key: []byte(e.key), Value: append([]byte(nil), e.message...)})
}

func TestDescribe(t *testing.T) {
	for name, examples := range map[string][]example{
		"debezium": descriptions,
		"json": {
			{``, `{"schema":{"fields":[` + twoFields + `]},"payload":{}}`, `w.rows rows (a integer, b text) key []`},
			{``, `{"a":1}`, `!does not say what types`},
		},
		"canal": {
			{``, canal("INSERT", `"data":[{}],"pkNames":["a"],"mysqlType":{"a":"int(11) unsigned","b":"DECIMAL(8, 2)","c":"bit(1)","d":"bigint zerofill",`+
				`"e":"enum('unsigned')","f":"datetime(3)","g":"point","h":"json","i":"double precision"}`),
				`d.t t (a bigint, b decimal(8,2), c boolean, d decimal(20,0), e text, f timestamp, g bytea, h json, i double) key [a]`},
			{``, canal("INSERT", `"data":[{}]`), `!declare its table`},
			{``, `{"isDdl":true,"type":"ALTER","table":"t"}`, `nothing`},
		},
		"maxwell": {{``, maxwell("insert", `"data":{}`), `!declare its table`}},
	} {
		d := format.NewDescriber(name)
		for _, e := range examples {
			s, err := described(d, e)
			if got := schemaText(s, err); !matches(got, e.want) {
				t.Errorf("%s | %s:\n got %s\nwant %s", e.key, e.message, got, e.want)
			}
			if again, _ := described(d, e); again != s {
				t.Errorf("%s was described anew", e.message)
			}
		}
	}
}

func TestDescribeGivesExactTypes(t *testing.T) {
	d := format.NewDescriber("debezium")
	for field, want := range map[string]string{
		`"type":"int8"`: "smallint", `"type":"int64"`: "bigint", `"type":"float"`: "real", `"type":"double"`: "double",
		`"type":"boolean"`: "boolean", `"type":"bytes"`: "bytea", `"type":"array","items":{"name":"dbz.time.Date"}`: "date[]",
		`"type":"array","items":{"type":"int32"}`: "integer[]", `"type":"array","items":{"type":"string","name":"dbz.data.Json"}`: "json[]",
		`"type":"array","items":{"name":"connect.Decimal","parameters":{"scale":"2","connect.decimal.precision":"6"}}`: "decimal(6,2)[]",
		`"type":"array","items":{"type":"array","items":{"type":"int32"}}`:                                             "json", `"type":"array","items":{"type":"struct"}`: "json",
		`"type":"array"`: "json", `"type":"map","keys":{"type":"string"},"values":{"type":"int32"}`: "json",
		`"name":"dbz.data.Json","parameters":{"__debezium.source.column.type":"JSONB"}`:                           "jsonb",
		`"type":"array","items":{"name":"dbz.data.Json"},"parameters":{"__debezium.source.column.type":"_JSONB"}`: "jsonb[]",
		`"name":"connect.Decimal","parameters":{"scale":"2","connect.decimal.precision":"12"}`:                    "decimal(12,2)",
		`"name":"connect.Decimal","parameters":{"scale":"-2","connect.decimal.precision":"5"}`:                    "decimal",
		`"name":"connect.Decimal","parameters":{"scale":"0"}`:                                                     "decimal",

		`"type":"struct","name":"dbz.data.VariableScaleDecimal"`: "decimal", `"type":"struct","name":"dbz.data.geometry.Point"`: "json",
		`"name":"dbz.data.Uuid"`: "uuid", `"name":"dbz.data.Json"`: "json", `"type":"string","name":"dbz.data.Enum"`: "text",
		`"name":"dbz.time.IsoDate"`: "date", `"name":"dbz.time.MicroTime"`: "time", `"name":"connect.Timestamp"`: "timestamp",
		`"name":"dbz.time.ZonedTimestamp"`: "timestamptz", `"type":"int64","name":"dbz.time.MicroDuration"`: "interval",
	} {
		if got := schemaText(described(d, example{message: typed(`{"field":"v",`+field+`}`, inserted)})); got != "s.t t (v "+want+") key []" {
			t.Errorf("%s gave %s, want %s", field, got, want)
		}
	}
}

func TestARepeatedSchemaIsDescribedWithoutAllocating(t *testing.T) {
	d, m := format.NewDescriber("debezium"), &change.Message{Key: []byte(descriptions[1].key), Value: []byte(descriptions[1].message)}
	if n := testing.AllocsPerRun(10, func() { _, _ = d.Describe(m) }); n > 0 {
		t.Errorf("it allocates %v times", n)
	}
}

func TestDetect(t *testing.T) {
	for message, want := range map[string]string{
		envelopes[0].message: "debezium", flattened[0].message: "debezium", descriptions[0].message: "debezium",
		canalMessages[0].message: "canal", maxwellMessages[0].message: "maxwell", oggMessages[0].message: "ogg",
		`{"id":1}`: "json", `{"op":"c","type":"table-lamp"}`: "json", `{"schema":{},"payload":{"id":1}}`: "json",
		`null`: "", `{"ts_ms":1}`: "", `not JSON`: "", canalMessages[5].message: "", maxwellMessages[5].message: "",
	} {
		if got := format.Detect(&change.Message{Value: []byte(message)}); got != want {
			t.Errorf("%s is taken for %q, not %q", message, got, want)
		}
	}
}
