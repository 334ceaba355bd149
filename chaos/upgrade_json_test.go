package chaos

import (
	"bytes"
	"fmt"
	"os"
	"path/filepath"
	"testing"
)

const jsonArchive = "testdata/upgrades/json-1.zip"

const jsonHCL = `source "file" "files" {}

table "docs" {
  column "id" { type = "bigint" }
  column "doc" { type = "jsonb" }
  primary_key = ["id"]
  index "by_doc" { columns = ["doc"] }
}
table "owners" {
  column "id" { type = "bigint" }
  primary_key = ["id"]
}
join_index "owned" { sql = "SELECT d.id, d.doc FROM docs d JOIN owners o ON o.id = d.id" }

pipeline "mirror" {
  source = "files"
  topics = ["lists.jsonl"]
  format = "debezium"
  mirror { keys = { old = ["id"], fresh = ["id"] } }
}
`

func listEvent(table string, id int) string {
	return fmt.Sprintf(`{"schema":{"fields":[{"field":"after","fields":[{"field":"id","type":"int32"},`+
		`{"field":"list","type":"array","items":{"type":"int32"}},{"field":"doc","type":"string","name":"io.debezium.data.Json"}]}]},`+
		`"payload":{"op":"c","after":{"id":%d,"list":[%[1]d,null],"doc":"{}"},"source":{"connector":"postgresql","schema":"public","table":%q,"lsn":%[1]d}}}`+"\n", id, table)
}

func recordJSON(t *testing.T) {
	n := newNode(t, jsonHCL)
	n.binary = *releaseFlag
	n.appendTo("lists.jsonl", listEvent("old", 1))
	n.catchUp(0)
	n.query(`INSERT INTO docs VALUES (1, '{"b": 1, "a": 2}'); INSERT INTO owners VALUES (1)`)
	n.must(os.RemoveAll(n.beside("data/run")))
	pack(t, jsonArchive, filepath.Dir(n.config))
}

// Format 1 stored a declared jsonb as json, and a mirror gave json to arrays and to jsonb.
func TestTheJSONColumnsOfFormat1OpenUnchanged(t *testing.T) {
	if *releaseFlag != "" {
		recordJSON(t)
	}
	t.Parallel()
	n := unpack(t, jsonArchive)
	if _, log := n.exec(0, "run", "--until-caught-up"); bytes.Contains(log, []byte("schema_changed")) || bytes.Contains(log, []byte("fill_started")) {
		t.Errorf("it should find the schema as it is configured:\n%s", log)
	}
	n.appendTo("lists.jsonl", listEvent("old", 2)+listEvent("fresh", 3))
	n.catchUp(0)
	n.exec(0, "verify")
	for sql, want := range map[string]string{
		"SELECT doc FROM docs":                      `{"doc":{"b":1,"a":2}}`,
		"SELECT doc FROM owned":                     `{"doc":{"b":1,"a":2}}`,
		"SELECT sum((list->>0)::int) AS n FROM old": `{"n":3}`,
		"SELECT list[1] AS n FROM fresh":            `{"n":3}`,
	} {
		if got := string(bytes.TrimSpace(n.query(sql))); got != want {
			t.Errorf("%s gives %s, want %s", sql, got, want)
		}
	}
	type types struct{ Docs, Owned, OldList, OldDoc, FreshList, FreshDoc string }
	wantExactly(n, `SELECT pg_typeof(d.doc)::text AS docs, pg_typeof(w.doc)::text AS owned, pg_typeof(o.list)::text AS oldlist, pg_typeof(o.doc)::text AS olddoc,
		pg_typeof(f.list)::text AS freshlist, pg_typeof(f.doc)::text AS freshdoc FROM docs d, owned w, old o, fresh f WHERE o.id = 2`,
		[]types{{"jsonb", "jsonb", "json", "json", "integer[]", "jsonb"}})
}
