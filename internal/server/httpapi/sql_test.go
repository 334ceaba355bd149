package httpapi

import (
	"encoding/json"
	"net/url"
	"path/filepath"
	"strings"
	"testing"

	"github.com/ingestd/ingestd/internal/value"
)

func TestSQL(t *testing.T) {
	r := start(t, notes)
	r.sql("INSERT INTO notes VALUES ($1, $2), (2, $3)", json.Number("9007199254740993"), "a", nil).is(`{"columns":[],"rows":[],"affected":2}`)
	r.sql("SELECT id, body, body, 1 AS body_2 FROM notes WHERE id > $1", "2").is(
		`{"columns":[{"name":"id","type":"bigint"},{"name":"body","type":"text"},{"name":"body_3","type":"text"},{"name":"body_2","type":"integer"}],` +
			`"rows":[{"id":9007199254740993,"body":"a","body_3":"a","body_2":1}]}`)
	r.sql("SELECT $1::decimal d, $2::bytea b, $3::json j, $4::timestamptz at, $5::double f", json.Number("1.10"), "AP8=", []int{1}, "2026-01-31 09:00:00.50+01", "NaN").
		has(`[{"d":"1.10","b":"AP8=","j":[1],"at":"2026-01-31T08:00:00.5Z","f":"NaN"}]`)
	r.sql("SELECT $1::text::interval i, $2::interval j", "1 day", "PT90M").has(`[{"i":"1 day","j":"01:30:00"}]`)
	r.sql("SELECT $1::date[] d, $2::text[] t, $3::jsonb[] j", []any{"2026-01-31", nil}, `{a,"b c"}`, []any{[]int{1}, "s"}).
		has(`{"name":"d","type":"date[]"}`, `{"name":"j","type":"jsonb[]"}`, `[{"d":["2026-01-31",null],"t":["a","b c"],"j":[[1],"s"]}]`)
	r.sql("SELECT id FROM notes WHERE id = ANY($1)", []int{2, 3}).has(`"rows":[{"id":2}]`)
	r.sql("SELECT $1::int[]", [][]int{{1}}).fails(400, "0A000")
	r.sql("DELETE FROM notes WHERE id = 2 RETURNING body").has(`"rows":[{"body":null}],"affected":1}`)
	r.do("POST", "/v1/sql", `{"sql":"SELECT $1 s","params":["\ud83d\ude00\\ud800"]}`).has(`{"s":"😀\\ud800"}`)

	r.sql("SELECT nope FROM notes").fails(400, "42703").has(`"position":8`)
	r.sql("").fails(400, "42601")
	r.sql("DELETE FROM notes; SELECT 1").fails(400, "42601")
	r.sql("SELECT $1").fails(400, "42P02")
	r.sql("SELECT 1", 1).fails(400, "42P02")
	r.sql("SELECT * FROM notes WHERE id = $1", 1.5).fails(400, "22P02").has("$1: ")
	r.sql("SELECT $1", []int{}).fails(400, "42804")
	r.sql("INSERT INTO notes VALUES (1, 'b'), (1, 'c')").fails(409, "23505")
	r.sql("SELECT 1 / n FROM (VALUES (1), (0)) v (n)").fails(400, "22012") // after a first row
	for _, body := range []string{``, `[]`, `{"query":"SELECT 1"}`, `{"sql":"SELECT 1"}}`, `{"sql":"SELECT 1","params":1}`} {
		r.do("POST", "/v1/sql", body).fails(400, protocolViolation)
	}
	for _, text := range []string{"\xff", `\ud800`, `\uDC00\uD800`} {
		r.do("POST", "/v1/sql", `{"sql":"SELECT $1","params":["`+text+`"]}`).fails(400, "22021")
	}
	r.sql("SELECT count(*) n FROM notes").has(`{"n":1}`)
}

func TestWaitingForAnOffset(t *testing.T) {
	r := start(t, notesFromFile)
	r.get("/healthz").ok()
	r.get("/readyz").fails(503, cannotConnectNow)
	wait := "wait=" + url.QueryEscape("notes.jsonl:0:0")
	r.set(`timeout = "20ms"`)
	r.get("/v1/tables/notes/row?key=1&"+wait).fails(504, queryCanceled).has("notes.jsonl")
	r.set()
	r.get("/v1/status?wait="+url.QueryEscape(filepath.Join("a:b", "c")+":0:0")).fails(400, "42704").has("a:b")

	answers := make(chan reply)
	go func() { answers <- r.get("/v1/tables/notes/row?key=1&" + wait) }()
	go func() { answers <- r.do("POST", "/v1/sql?"+wait, `{"sql":"SELECT * FROM notes"}`) }()
	r.put("notes.jsonl", `{"id":1,"body":"mine"}`+"\n")
	r.shard.Ingest(false)
	for range 2 {
		(<-answers).ok().has(`{"id":1,"body":"mine"}`)
	}
	r.eventually(func() bool { return r.get("/readyz").status == 200 })
}

func FuzzRequest(f *testing.F) {
	f.Add([]byte(`{"sql":"SELECT $1","params":["\ud83d\ude00", 1, null, {"a":[]}]}`))
	f.Fuzz(func(t *testing.T, body []byte) {
		request, err := decodeRequest(body)
		if err != nil {
			return
		}
		for _, raw := range request.Params {
			v, _ := readValue(value.Type{Kind: value.Text}, raw)
			if sent := strings.ToLower(string(raw)); strings.Contains(v.Str(), "\ufffd") && !strings.Contains(sent, "\ufffd") && !strings.Contains(sent, `\ufffd`) {
				t.Errorf("%s was read as %q", raw, v)
			}
		}
	})
}
