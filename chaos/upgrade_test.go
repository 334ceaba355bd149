package chaos

import (
	"bytes"
	"flag"
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"testing"
	"time"
)

var releaseFlag = flag.String("release", "", "write the archives in testdata/upgrades of the tests that run with this `binary`, of a release that writes data format 1")

const versionsArchive = "testdata/upgrades/versions-1.zip"

const versionsHCL = `source "file" "files" {}

table "items" {
  column "id" { type = "bigint" }
  column "v" { type = "text" }
  primary_key = ["id"]
}
table "counts" {
  column "name" { type = "text" }
  column "n" { type = "bigint" }
  primary_key = ["name"]
}
trigger "audit" {
  table = "items"
  after = "update"
  sql   = "INSERT INTO counts VALUES ('trigger', 1) ON CONFLICT (name) DO UPDATE SET n = n + 1"
}
pipeline "items" {
  source   = "files"
  topics   = ["postgres.jsonl"]
  format   = "debezium"
  table    = "items"
  order_by = "source"
}
pipeline "counts" {
  source   = "files"
  topics   = ["postgres.jsonl"]
  format   = "debezium"
  order_by = "source"
  key      = ["id"]
  column "id" { type = "bigint" }
  rule = "INSERT INTO counts SELECT _op, 1 FROM event ON CONFLICT (name) DO UPDATE SET n = n + 1"
}
pipeline "mirror" {
  source   = "files"
  topics   = ["mysql.jsonl"]
  format   = "debezium"
  order_by = "source"
  mirror { keys = { big = ["id"] } }
}
`

func postgresEvent(op string, id int, v string, lastCommit, lsn int) string {
	return fmt.Sprintf(`{"op":%q,"before":{"id":%d},"after":{"id":%[2]d,"v":%q},"source":{"table":"items","ts_ms":%d,"lsn":%d,"sequence":"[\"%[4]d\",\"%[5]d\"]"}}`+"\n",
		op, id, v, lastCommit, lsn)
}

// mysqlEvent has an unsigned key, which format 1 stored as a bigint.
func mysqlEvent(v string, file, pos, millis int) string {
	return fmt.Sprintf(`{"schema":{"fields":[{"field":"after","fields":[{"field":"id","type":"int64","parameters":{"__debezium.source.column.type":"BIGINT UNSIGNED"}},`+
		`{"field":"v","type":"string"}]}]},"payload":{"op":"u","after":{"id":1,"v":%q},"source":{"table":"big","file":"log.%d","pos":%d,"row":0,"ts_ms":%d}}}`+"\n", v, file, pos, millis)
}

var (
	flushedEvents = postgresEvent("r", 1, "read", 0, 100) + postgresEvent("r", 2, "read", 0, 100) + postgresEvent("u", 1, "first", 110, 120)
	// The two updates are of a long transaction, which others committed during.
	loggedEvents = postgresEvent("u", 1, "second", 200, 140) + postgresEvent("u", 1, "third", 200, 150) + postgresEvent("c", 3, "new", 210, 220) + postgresEvent("d", 2, "", 230, 260)
	mysqlEvents  = mysqlEvent("first", 7, 100, 1000) + mysqlEvent("second", 7, 200, 2000)
)

func recordVersions(t *testing.T) {
	n := newNode(t, versionsHCL)
	n.binary = *releaseFlag
	n.appendTo("postgres.jsonl", flushedEvents)
	n.appendTo("mysql.jsonl", mysqlEvents)
	n.catchUp(0)
	n.exec(0, "backup", n.beside("backup"))
	d := n.follow()
	n.appendTo("postgres.jsonl", loggedEvents)
	for string(n.query("SELECT (SELECT count(*) FROM counts WHERE name = 'delete') = 1 AND NOT EXISTS (SELECT 1 FROM items WHERE id = 2) AS done")) != `{"done":true}`+"\n" {
		time.Sleep(10 * time.Millisecond)
	}
	n.must(d.cmd.Process.Kill())
	<-d.exited
	n.must(os.RemoveAll(n.beside("data/run")))
	pack(t, versionsArchive, filepath.Dir(n.config))
}

// The archive's store was killed with its last events only in the WAL. Its backup is from before those.
func TestVersionRecordsOfFormat1StillDeduplicate(t *testing.T) {
	if *releaseFlag != "" {
		recordVersions(t)
	}
	t.Parallel()
	type item struct {
		ID int
		V  string
	}
	type count struct {
		Name string
		N    int
	}
	for _, from := range []string{"store", "backup"} {
		t.Run(from, func(t *testing.T) {
			n := unpack(t, versionsArchive)
			if from == "backup" {
				n.must(os.RemoveAll(n.beside("data")))
				n.exec(0, "restore", n.beside("backup"))
			}
			_, log := n.exec(0, "run", "--until-caught-up")
			if replayed := regexp.MustCompile(`"recovered_batches":[1-9]`).Match(log); replayed != (from == "store") || bytes.Contains(log, []byte("schema_changed")) {
				t.Errorf("only the store should replay its WAL, and neither change its schema:\n%s", log)
			}
			if format := n.read("data/FORMAT"); format == "ingestd data format 1\n" {
				t.Errorf("an older ingestd would still open it: %s", format)
			}
			for range 2 {
				wantExactly(n, "SELECT * FROM items ORDER BY id", []item{{1, "third"}, {3, "new"}})
				wantExactly(n, "SELECT * FROM counts ORDER BY name", []count{{"delete", 1}, {"insert", 3}, {"trigger", 3}, {"update", 3}})
				wantExactly(n, "SELECT * FROM big", []item{{1, "second"}})
				n.appendTo("postgres.jsonl", flushedEvents+loggedEvents)
				n.appendTo("mysql.jsonl", mysqlEvents)
				n.catchUp(0)
			}

			// The insert waited for the delete, and so stands lower. MySQL has failed over.
			n.appendTo("postgres.jsonl", postgresEvent("c", 2, "again", 270, 250)+postgresEvent("u", 1, "fourth", 280, 290))
			n.appendTo("mysql.jsonl", mysqlEvent("third", 1, 4, 3000))
			n.catchUp(0)
			wantExactly(n, "SELECT * FROM items ORDER BY id", []item{{1, "fourth"}, {2, "again"}, {3, "new"}})
			wantExactly(n, "SELECT * FROM counts ORDER BY name", []count{{"delete", 1}, {"insert", 4}, {"trigger", 4}, {"update", 4}})
			wantExactly(n, "SELECT * FROM big", []item{{1, "third"}})
		})
	}
}
