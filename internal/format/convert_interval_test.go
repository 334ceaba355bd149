package format_test

import (
	"fmt"
	"strings"
	"testing"

	"github.com/ingestd/ingestd/internal/format"
)

func TestIntervalsOfEveryFormat(t *testing.T) {
	for _, c := range []conversion{
		{"interval", "", `"1 year 2 mons -3 days +04:05:06.78"`, `"1 year 2 mons -3 days +04:05:06.78"`},
		{"interval", "", `"P1Y2M-3DT4H5M6.78S"`, `"1 year 2 mons -3 days +04:05:06.78"`},
		{"interval", "", `"-838:59:59.000000"`, `"-838:59:59"`},
		{"interval", "", `"00:00:00.1234567"`, `!finer than a microsecond`},
		{"interval", "", `"soon"`, `!invalid input syntax for type interval; the forms are`},
		{"interval", "", `3600`, `!add an encoding to the column, one of ["seconds" "millis" "micros" "nanos"]`},
		{"interval", "", `"3600"`, `!add an encoding to the column`},
		{"interval/seconds", "", `-1.5`, `"-00:00:01.5"`},
		{"interval/millis", "", `"3600"`, `"00:00:03.6"`},
		{"interval/micros", "", `9223372036854775807`, `"2562047788:00:54.775807"`},
		{"interval/nanos", "", `-1000`, `"-00:00:00.000001"`},
		{"interval/nanos", "", `-1`, `!finer than a microsecond`},
		{"interval/seconds", "", `9223372036854775807`, `!out of range for type interval`},
		{"time", "", `"-01:30:00"`, `!declare the column as interval`},
		{"time/micros", "", `360000000000`, `!declare the column as interval`},

		{"interval", "dbz.time.MicroDuration", `-90000000001`, `"-25:00:00.000001"`},
		{"interval", "dbz.time.MicroDuration", `8.64E10`, `"24:00:00"`},
		{"interval", "dbz.time.Interval", `"P0Y-1M0DT0H0M-0.5S"`, `"-1 mons -00:00:00.5"`},
		{"interval", "dbz.time.Interval", `"P0Y0M0DT0H0M6.099999999S"`, `"00:00:06.1"`},
		{"interval", "dbz.time.Interval", `"P0Y0M-1DT0H-1M-0.000000999S"`, `"-1 days -00:01:00.000001"`},
		{"interval", "dbz.time.Interval", `"P0Y0M0DT0H0M6.099999998S"`, `!finer than a microsecond`},
		{"interval", "dbz.time.StructuredDuration", `{"years":1,"days":3,"seconds":-1,"nanos":250000000}`, `"1 year 3 days -00:00:00.75"`},
		{"interval", "ingestd.AvroDuration", `"DgAAAAMAAADcBQAA"`, `"1 year 2 mons 3 days 00:00:01.5"`},
		{"interval", "ingestd.AvroDuration", `"/////wAAAAAAAAAA"`, `!out of range`},
		{"interval", "ingestd.AvroDuration", `"AAAA"`, `!not the base64 of an Avro duration`},
		{"bytea", "ingestd.AvroDuration", `"DgAAAAMAAADcBQAA"`, `"DgAAAAMAAADcBQAA"`},
		{"interval", "dbz.time.MicroTime", `-3020399000000`, `"-838:59:59"`},
		{"interval", "dbz.time.NanoTime", `360000000000000`, `"100:00:00"`},
		{"interval", "connect.Time", `1000`, `"00:00:01"`},
		{"interval", "dbz.time.IsoTime", `"04:05:11.789Z"`, `"04:05:11.789"`},
		{"interval", "dbz.time.MicroTimestamp", `1000`, `!column "v"`},
		{"time", "dbz.time.MicroTime", `-1`, `!declare the column as interval`},

		{"json", `"items":{"name":"dbz.time.MicroDuration"}`, `[1,null]`, `[1,null]`},
		{"json", `"items":{"name":"dbz.time.Interval"}`, `["P0Y0M1DT0H0M0S"]`, `["P0Y0M1DT0H0M0S"]`},
		{"json", `"items":{"name":"dbz.time.StructuredDuration"}`, `[{"days":1}]`, `["P0Y0M1DT0H0M0S"]`},
	} {
		c.check(t, "json")
		c.check(t, "debezium")
	}
}

func TestLegalValuesThatDebeziumSends(t *testing.T) {
	for _, c := range []conversion{
		{"smallint", `"type":"boolean"`, `true`, `1`},
		{"bigint", `"type":"boolean"`, `false`, `0`},
		{"smallint", `"type":"int16"`, `true`, `!the event has a boolean`},
		{"decimal", `"type":"boolean"`, `true`, `!the event has a boolean`},
		{"date", "dbz.time.StructuredDate", `{"year":2020,"month":0,"day":1}`, `null`},
		{"timestamp", "dbz.time.StructuredTimestamp", `{"year":0,"month":0,"day":0,"hour":0}`, `null`},
		{"timestamptz", "dbz.time.ZonedTimestamp", `"0000-00-00T00:00:00Z"`, `null`},
		{"text", "dbz.time.NanoTime", `86399999999900`, `"23:59:59.9999999"`},
		{"text", "dbz.time.ZonedTimestamp", `"2026-01-31T08:00:00.1234567+01:00"`, `"2026-01-31T08:00:00.1234567+01:00"`},
		{"text", "dbz.time.StructuredTimestamp", `{"year":2026,"month":1,"day":31,"hour":8,"nanos":100}`, `"2026-01-31T08:00:00.0000001"`},
		{"json", `"items":{"name":"dbz.time.NanoTimestamp"}`, `[100,1000]`, `["1970-01-01T00:00:00.0000001","1970-01-01T00:00:00.000001"]`},
	} {
		c.check(t, "debezium")
	}
}

func TestLegalValuesOfMySQL(t *testing.T) {
	for _, c := range []struct{ declared, column, sent, want string }{
		{"date", "date", `"2020-00-01"`, `null`},
		{"date", "date", `"2020-05-00"`, `null`},
		{"date", "date", `"0000-01-31"`, `"0001-01-31 BC"`},
		{"date", "date", `"2020-05-001"`, `!invalid input syntax`},
		{"datetime(3)", "timestamp", `"2020-00-00 10:00:00.500"`, `null`},
		{"datetime", "timestamp", `"0000-00-00 10:00:00"`, `null`},
		{"datetime", "timestamptz", `"2020-05-01 10:00:00-00:00"`, `"2020-05-01T10:00:00Z"`},
		{"time(1)", "interval", `"-00:00:00.5"`, `"-00:00:00.5"`},
		{"time", "interval", `"838:59:59"`, `"838:59:59"`},
	} {
		row := `{"id":1,"v":` + c.sent + `}`
		for name, message := range map[string]string{
			"canal":   canal("INSERT", fmt.Sprintf(`"data":[%s],"mysqlType":{"v":%q}`, row, c.declared)),
			"maxwell": maxwell("insert", `"data":`+row),
		} {
			opts := options(t, name, "id bigint", "v "+c.column)
			got := decode(format.New(opts), opts, "", message)
			got = strings.TrimSuffix(strings.TrimPrefix(got, "insert 1 "), " in d.t")
			if !matches(got, c.want) {
				t.Errorf("%s, %s into %s: got %s, want %s", name, c.sent, c.column, got, c.want)
			}
		}
	}
}

func TestCanalsEmptyJSONIsTheDocumentNull(t *testing.T) {
	checkAll(t, options(t, "canal", "id bigint", "v json"), []example{
		{``, canal("INSERT", `"data":[{"id":"1","v":""}],"mysqlType":{"v":"json"}`), `insert 1 null in d.t`},
	})
}

func TestAMirrorsTimesHoldAllThatTheDatabaseHas(t *testing.T) {
	for _, c := range []struct{ source, logical, want string }{
		{`"connector":"mysql"`, "MicroTime", "interval/micros"},
		{`"connector":"mariadb"`, "NanoTime", "interval/nanos"},
		{`"file":"bin.000001","pos":4`, "Time", "interval/millis"},
		{`"connector":"mysql"`, "NanoTimestamp", "timestamp/nanos"},
		{`"connector":"postgresql"`, "MicroTime", "time/micros"},
		{`"connector":"postgresql"`, "NanoTime", "time/nanos"},
		{`"connector":"postgresql"`, "ZonedTimestamp", "timestamptz/"},
		{`"connector":"postgresql"`, "Interval", "interval/"},
		{`"connector":"postgresql"`, "MicroDuration", "interval/micros"},
		{`"connector":"ingestd","lsn":1`, "MicroTime", "time/micros"},
		{`"connector":"sqlserver"`, "NanoTimestamp", "text/nanos"},
		{`"connector":"sqlserver"`, "NanoTime", "text/nanos"},
		{`"connector":"sqlserver"`, "ZonedTimestamp", "text/nanos"},
		{`"connector":"sqlserver"`, "IsoTimestamp", "text/nanos"},
		{`"connector":"sqlserver"`, "IsoDate", "date/"},
		{`"connector":"sqlserver"`, "MicroTimestamp", "timestamp/micros"},
		{`"connector":"postgresql"`, "StructuredDuration", "interval/"},
		{`"connector":"oracle"`, "StructuredDuration", "text/nanos"},
		{`"name":"mysql"`, "MicroTime", "time/micros"},
		{`"name":"other"`, "NanoTimestamp", "text/nanos"},
	} {
		message := typed(`{"field":"v","name":"dbz.time.`+c.logical+`"}`, `"op":"c","after":{},"source":{"table":"t",`+c.source+`}`)
		s, err := described(format.NewDescriber("debezium"), example{message: message})
		if err != nil {
			t.Fatal(err)
		}
		if got := fmt.Sprintf("%s/%s", s.Columns[0].Type, s.Columns[0].Encoding); got != c.want {
			t.Errorf("%s from %s gave %s, want %s", c.logical, c.source, got, c.want)
		}
	}
	message := canal("INSERT", `"data":[{}],"mysqlType":{"v":"time(3)"}`)
	if got := schemaText(described(format.NewDescriber("canal"), example{message: message})); got != "d.t t (v interval) key []" {
		t.Errorf("Canal's TIME gave %s", got)
	}
}
