package registry

import (
	"bytes"
	"encoding/binary"
	"encoding/json"
	"fmt"
	"math"
	"strings"
	"testing"

	"github.com/twmb/franz-go/pkg/sr"
	"pgregory.net/rapid"

	"github.com/ingestd/ingestd/internal/change"
)

const avroList = `{"type":"record","name":"a.N","fields":[{"name":"next","type":["null","N"]}]}`

func TestAvroTypes(t *testing.T) {
	r := newRig(t)
	logical := func(base, name string) string { return fmt.Sprintf(`{"type":%q,"logicalType":%q}`, base, name) }
	for _, c := range []struct {
		schema           string
		body             []byte
		payload, connect string
	}{
		{`"long"`, avroBody(t, `"long"`, int64(math.MinInt64)), "-9223372036854775808", "int64"},
		{`"boolean"`, []byte{1}, "true", "boolean"},
		{`"float"`, avroBody(t, `"float"`, float32(0.1)), "0.1", "float"},
		{`"double"`, avroBody(t, `"double"`, math.NaN()), `"NaN"`, "double"},
		{`"double"`, avroBody(t, `"double"`, math.Inf(1)), `"Infinity"`, "double"},
		{`"bytes"`, []byte("abc"), `"YWJj"`, "bytes"},
		{`{"type":"int","connect.type":"int8"}`, []byte{1}, "-1", "int8"},
		{`["null",{"type":"bytes","logicalType":"decimal","precision":5,"scale":2}]`, []byte{2, 2, 0xff}, `"/w=="`, "bytes:Decimal(5,2)?"},
		{`{"type":"fixed","name":"F","size":2,"logicalType":"decimal","precision":4}`, []byte{0, 1}, `"AAE="`, "bytes:Decimal(4,0)"},
		{`[{"type":"bytes","logicalType":"decimal","precision":5,"scale":-2,"connect.name":"` + decimalName + `","connect.parameters":{"scale":"-2"}}]`,
			[]byte{0, 2, 1}, `"AQ=="`, "bytes:Decimal(,-2)"},
		{`{"type":"fixed","name":"U","size":16,"logicalType":"uuid"}`, bytes.Repeat([]byte{0xab}, 16), `"abababab-abab-abab-abab-abababababab"`, "string:Uuid"},
		{`{"type":"fixed","name":"D","size":12,"logicalType":"duration"}`, []byte{0: 14, 4: 3, 8: 0xdc, 9: 5, 11: 0}, `"DgAAAAMAAADcBQAA"`, "bytes:AvroDuration"},
		{`{"type":"long","connect.name":"io.debezium.time.MicroDuration"}`, []byte{1}, "-1", "int64:MicroDuration"},
		{logical("int", "date"), []byte{2}, "1", "int32:Date"},
		{logical("long", "time-micros"), []byte{2}, "1", "int64:MicroTime"},
		{logical("long", "timestamp-nanos"), []byte{2}, "1", "int64:NanoTimestamp"},
		{logical("long", "local-timestamp-millis"), []byte{2}, "1", "int64:Timestamp"},
		{logical("long", "date"), []byte{2}, "1", "int64"},
		{`{"type":"array","items":["int","null"]}`, []byte{2, 2, 1, 4, 0, 6, 0}, "[null,3]", "array[int32?]"},
		{`{"type":"map","values":"int"}`, []byte{4, 2, 'a', 2, 2, '"', 4, 0}, `{"a":1,"\"":2}`, "map[string int32]"},
		{`["null","int","string"]`, []byte{4, 2, 'x'}, `{"int":null,"string":"x"}`, "struct[int=int32? string=string?]?"},
		{`["null","int","string"]`, []byte{0}, "null", "struct[int=int32? string=string?]?"},
		{avroList, []byte{2, 0}, `{"next":{"next":null}}`, "struct[next=struct:N?]"},
		{`{"type":"record","name":"R","fields":[{"name":"a-b","type":"int","default":"x"}]}`, []byte{0}, `{"a-b":0}`, "struct[a-b=int32]"},
	} {
		equal(t, r.want(framed(r.add(sr.TypeAvro, c.schema), c.body...), c.payload), c.connect)
	}
}

func TestAvroReferences(t *testing.T) {
	r := newRig(t)
	day := r.shared(sr.TypeAvro, "x.Day", `{"type":"record","name":"Day","namespace":"x","fields":[{"name":"d","type":{"type":"int","logicalType":"date"}}]}`)
	span := r.shared(sr.TypeAvro, "x.Span", `{"type":"record","name":"x.Span","fields":[{"name":"from","type":"Day"}]}`, day)
	id := r.add(sr.TypeAvro, `{"type":"record","name":"y.R","fields":[{"name":"s","type":"x.Span"},{"name":"to","type":"x.Day"}]}`, span, day)
	equal(t, r.want(framed(id, 2, 4), `{"s":{"from":{"d":1}},"to":{"d":2}}`), "struct[s=struct[from=struct[d=int32:Date]] to=struct[d=int32:Date]]")
}

func TestAvroBadBodies(t *testing.T) {
	r := newRig(t)
	huge := binary.AppendVarint(nil, math.MaxInt64)
	for _, c := range []struct {
		schema string
		body   []byte
		want   string
	}{
		{avroList, []byte{2}, `field "next": the Avro body ends too soon`},
		{avroList, []byte{0, 0}, "1 bytes more"},
		{avroList, []byte{4}, "branch of a union"},
		{avroList, bytes.Repeat([]byte{2}, 1000), "nests deeper"},
		{`"string"`, huge, "ends too soon"},
		{`"string"`, []byte{1}, "negative"},
		{`"string"`, avroBody(t, `"string"`, strings.Repeat("\x00", 3<<20)), "over the limit of 16 MiB"},
		{`"int"`, huge, "more than 32 bits"},
		{`"long"`, bytes.Repeat([]byte{0xff}, 11), "more than 64 bits"},
		{`"boolean"`, []byte{2}, "neither 0 nor 1"},
		{`{"type":"array","items":"null"}`, huge, "over the limit of 16 MiB"},
	} {
		r.wantError(framed(r.add(sr.TypeAvro, c.schema), c.body...), c.want)
	}
}

func TestSchemaThatDoublesAtEachLevelIsCutShort(t *testing.T) {
	schema := `{"type":"record","name":"R0","fields":[]}`
	for i := 1; i <= 40; i++ {
		schema = fmt.Sprintf(`{"type":"record","name":"R%d","fields":[{"name":"a","type":["null",%s]},{"name":"b","type":["null","R%d"]}]}`, i, schema, i-1)
	}
	r := newRig(t)
	r.want(framed(r.add(sr.TypeAvro, schema), 0, 0), `{"a":null,"b":null}`)
}

func TestAvroReadsWhatTheLibraryWrites(t *testing.T) {
	const schema = `{"type":"record","name":"R","fields":[{"name":"N","type":"long"},{"name":"F","type":"double"},
		{"name":"S","type":["null","string"]},{"name":"B","type":"bytes"},{"name":"M","type":{"type":"map","values":{"type":"array","items":"int"}}}]}`
	type record struct {
		N int64
		F float64
		S *string
		B []byte
		M map[string][]int32
	}
	r := newRig(t)
	id := r.add(sr.TypeAvro, schema)
	rapid.Check(t, func(rt *rapid.T) {
		want := rapid.Make[record]().Draw(rt, "record")
		m, err := r.translate(change.Message{Value: framed(id, avroBody(t, schema, want)...)})
		var got struct{ Payload record }
		if err == nil {
			err = json.Unmarshal(m.Value, &got)
		}
		wantJSON, _ := json.Marshal(want)
		if gotJSON, _ := json.Marshal(got.Payload); err != nil || !bytes.Equal(gotJSON, wantJSON) {
			rt.Fatalf("got %s, %v; want %s", gotJSON, err, wantJSON)
		}
	})
}
