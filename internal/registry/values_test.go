package registry

import (
	"encoding/json"
	"fmt"
	"net/http"
	"strings"
	"testing"

	"github.com/twmb/franz-go/pkg/sr"

	"github.com/ingestd/ingestd/config"
	"github.com/ingestd/ingestd/internal/change"
	"github.com/ingestd/ingestd/internal/format"
)

// A stand-in is known by its bytes, so a default must be written exactly as a payload of that value is.
func TestDefaultsAreCarriedOver(t *testing.T) {
	r := newRig(t)
	check := func(value []byte, want string) {
		t.Helper()
		m, err := r.translate(change.Message{Value: value})
		must(t, err)
		var got struct {
			Schema struct {
				Fields []struct{ Default json.RawMessage }
			}
			Payload struct{ V json.RawMessage }
		}
		must(t, json.Unmarshal(m.Value, &got))
		if equal(t, string(got.Schema.Fields[0].Default), want); want != "" {
			equal(t, string(got.Payload.V), want)
		}
	}
	for _, c := range []struct{ typ, fallback, body, want string }{
		{`"long"`, `9007199254740993`, "\x82\x80\x80\x80\x80\x80\x80\x20", `9007199254740993`},
		{`["null","int"]`, `1`, "\x02\x02", `1`},
		{`"float"`, `1.0`, "\x00\x00\x80\x3f", `1`},
		{`"string"`, `"a<\u00e9"`, "\x08a<é", `"a<é"`},
		{`"bytes"`, `"\u00ff\u0000"`, "\x04\xff\x00", `"/wA="`},
		{`{"type":"array","items":"boolean"}`, `[true]`, "\x02\x01\x00", `[true]`},
		{`{"type":"map","values":"int"}`, `{"a":1}`, "\x02\x02a\x02\x00", `{"a":1}`},
		{`{"type":"record","name":"D","fields":[{"name":"scale","type":"int"},{"name":"value","type":"bytes"}]}`,
			`{"value":"\u0005","scale":1}`, "\x02\x02\x05", `{"scale":1,"value":"BQ=="}`},
		{`["null","int"]`, `null`, "\x00", ``},
		{`"int"`, `"unfit"`, "\x00", ``},
	} {
		schema := fmt.Sprintf(`{"type":"record","name":"R","fields":[{"name":"v","type":%s,"default":%s}]}`, c.typ, c.fallback)
		check(framed(r.add(sr.TypeAvro, schema), []byte(c.body)...), c.want)
	}
	for _, c := range []struct{ schema, text, want string }{
		{proto3(`int32 v = 1 [default = -1];`), `v: -1`, `-1`},
		{proto3(`optional string v = 1 [default = "new"];`), `v: "new"`, `"new"`},
		{proto3(`bool v = 1 [default = true];`), `v: true`, `true`},
		{proto3(`double v = 1 [default = 1.50];`), `v: 1.5`, `1.5`},
		{`syntax = "proto2"; message M { optional bytes v = 1 [default = "a"]; }`, ``, `"YQ=="`},
	} {
		check(framed(r.add(sr.TypeProtobuf, c.schema), protoBody(t, c.schema, c.text)...), c.want)
	}
	for property, want := range map[string]string{
		`{"type":"string","default":"a<b"}`:                          `"a<b"`,
		`{"oneOf":[{"type":"null"},{"type":"integer","default":1}]}`: `1`,
		`{"default":2,"oneOf":[{"type":"null"},{"type":"integer"}]}`: `2`,
	} {
		check(framed(r.add(sr.TypeJSON, `{"type":"object","properties":{"v":`+property+`}}`), []byte(`{"v":`+want+`}`)...), want)
	}
}

func TestAZeroThatMayBeNullIsRefused(t *testing.T) {
	r := newRig(t)
	envelope := func(columns, rest string) string {
		return `syntax = "proto3"; message Envelope { Value after = 1; string op = 2; ` + rest + ` message Value { int64 id = 1; ` + columns + ` } }`
	}
	decode := func(schema, text string, notNull bool) error {
		m, err := r.translate(change.Message{Value: framed(r.add(sr.TypeProtobuf, schema), protoBody(t, schema, text)...)})
		must(t, err)
		opts := orderOptions(t, "json")
		if strings.Contains(schema, "Envelope") {
			opts.Format = "debezium"
		}
		opts.Columns[0].NotNull, opts.Columns[1].NotNull = true, notNull
		_, err = format.New(opts).Decode(m)
		return err
	}
	const unset, nullables = `op: "c" after {}`, "optional int64 ts_ms = 3;"
	plain := envelope("int32 qty = 2;", "")
	wantError(t, decode(plain, unset, false), `column "qty"`, "optional.for.nullables")
	wantError(t, decode(envelope("string note = 2;", ""), unset, false), `column "note"`)
	wantError(t, decode(envelope("repeated int32 doc = 2;", nullables), unset, false), `column "doc"`)
	wantError(t, decode(`syntax = "proto3"; message Value { int64 id = 1; int32 qty = 2; }`, `id: 1`, false), `column "qty"`)

	must(t, decode(plain, `op: "c" after {qty: 1}`, false))
	must(t, decode(plain, unset, true))
	must(t, decode(envelope("int32 unread = 2;", ""), unset, false))
	must(t, decode(envelope("int32 qty = 2;", nullables), unset, false))
	must(t, decode(`syntax = "proto3"; message Order { int64 id = 1; int32 qty = 2; }`, `id: 1`, false))
	r.connect(config.Registry{URL: r.URL(), KeepZeros: true}, true)
	must(t, decode(plain, unset, false))
}

func TestAnUnsignedSourceTypeIsCarriedOver(t *testing.T) {
	r := newRig(t)
	const sourceType = `"connect.parameters":{"__debezium.source.column.type":"BIGINT UNSIGNED"}`
	protoSchema := proto3(`int64 id = 1; int64 rate = 2 [(confluent.field_meta) = {params: [{key: "__debezium.source.column.type", value: "BIGINT UNSIGNED"}]}];`)
	for _, value := range [][]byte{
		framed(r.add(sr.TypeAvro, `{"type":"record","name":"R","fields":[{"name":"id","type":"long"},{"name":"rate","type":{"type":"long",`+sourceType+`}}]}`), 2, 1),
		framed(r.add(sr.TypeJSON, `{"type":"object","properties":{"rate":{"type":"integer",`+sourceType+`}}}`), []byte(`{"id":1,"rate":-1}`)...),
		framed(r.add(sr.TypeProtobuf, protoSchema), protoBody(t, protoSchema, "id: 1 rate: -1")...),
	} {
		equal(t, r.decode("json", change.Message{Value: value}, 4), `insert 1 null null "18446744073709551615"`)
	}
}

func TestCiphertextDoesNotPassForAValue(t *testing.T) {
	r := newRig(t)
	const contract = `{"schema":"\"long\"","ruleSet":{"domainRules":[{"name":"pii","kind":%q,"mode":%q}]}}`
	r.answer(http.StatusOK, fmt.Sprintf(contract, "CONDITION", "WRITEREAD"))
	r.want(framed(1, 2), "1")
	r.answer(http.StatusOK, fmt.Sprintf(contract, "TRANSFORM", "WRITE"))
	r.want(framed(2, 2), "1")
	r.answer(http.StatusOK, fmt.Sprintf(contract, "TRANSFORM", "WRITEREAD"))
	r.wantError(framed(3, 2), `the rule "pii"`, "on_read_rule")
	r.connect(config.Registry{URL: r.URL(), IgnoreReadRules: true}, true)
	r.want(framed(3, 2), "1")
}
