package chaos

import (
	"archive/zip"
	"bytes"
	"errors"
	"flag"
	"fmt"
	"io/fs"
	"maps"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"
)

var (
	recordFlag = flag.Bool("record", false, "write the archive of the current data format, in TestEachDataFormatOpensWhole")
	freezeFlag = flag.String("freeze", "", "write the archive of the examples for this release, in TestEachReleasesExamplesStillLoad")
)

const (
	formatsDir  = "testdata/formats"
	releasesDir = "testdata/releases"
)

// keptHCL is what an archive stores. It takes more columns, which come after the first rows.
const keptHCL = `memory = "128MiB"
source "file" "files" {}

table "things" {
  column "id" { type = "bigint" }
  column "kind" { type = "integer" }
  column "version" { type = "smallint" }
  column "ok" { type = "boolean" }
  column "ratio" { type = "real" }
  column "weight" { type = "double" }
  column "amount" { type = "decimal" }
  column "price" { type = "decimal(8,2)" }
  column "name" { type = "text" }
  column "blob" { type = "bytea" }
  column "tag" { type = "uuid" }
  column "day" { type = "date" }
  column "hour" { type = "time" }
  column "seen" { type = "timestamp" }
  column "at" { type = "timestamptz" }
  column "doc" { type = "json" }
  column "parsed" { type = "jsonb" }
  column "sizes" { type = "integer[]" }
  column "prices" { type = "decimal(8,2)[]" }
  column "labels" { type = "text[]" }
  %s
  primary_key = ["id"]
  index "by_name" {
    columns = ["name"]
    unique  = true
  }
  index "by_all" { columns = ["ok", "version", "kind", "ratio", "weight", "amount", "price", "blob", "tag", "day", "hour", "seen", "at"] }
  index "by_arrays" { columns = ["sizes", "prices", "labels"] }
}

table "kinds" {
  column "kind" { type = "integer" }
  column "label" { type = "text" }
  primary_key = ["kind"]
}

table "readings" {
  column "id" { type = "bigint" }
  column "n" { type = "bigint" }
  column "pad" { type = "text" }
  primary_key  = ["id"]
  range_filter = "n"
}

table "audit" {
  column "id" { type = "bigint" }
}

trigger "audit" {
  table = "things"
  after = "update"
  sql   = "INSERT INTO audit VALUES (new.id)"
}

join_index "labelled" {
  sql = "SELECT t.id, t.name, k.label FROM things t LEFT JOIN kinds k ON t.kind = k.kind"
}

pipeline "things" {
  source   = "files"
  topics   = ["things.jsonl"]
  format   = "json"
  table    = "things"
  order_by = "version"
  on_error = "dead_letter"
}
`

// keptQueries read all of it. An archive has its own copy of them, with the rows that they gave.
const keptQueries = `SELECT * FROM things ORDER BY id;
SELECT id FROM things WHERE name = 'thing 2';
SELECT * FROM kinds ORDER BY kind;
SELECT * FROM labelled ORDER BY id;
SELECT * FROM audit;
SELECT * FROM _dead_letters ORDER BY "offset";
SELECT count(*), sum(n), sum(length(pad)) AS pad FROM readings;
SELECT id FROM readings WHERE n BETWEEN 50 AND 52 ORDER BY id`

func thing(id, version int) string {
	return fmt.Sprintf(`{"id":%d,"version":%d,"kind":%d,"ok":true,"ratio":0.5,"weight":-1e300,"amount":"12345678901234567890.001","price":"-3.10",`+
		`"name":"thing %[1]d","blob":"AP8=","tag":"123e4567-e89b-12d3-a456-426614174000","day":"2026-01-31","hour":"08:00:00.5",`+
		`"seen":"1969-12-31T23:59:59.999999","at":"2026-01-31T08:00:00Z","doc":{"é":[1,null]},`+
		`"parsed":{"b":1,"a":2},"sizes":[%[1]d,null,-70000],"prices":["-3.10"],"labels":["","é"]}`+"\n", id, version, id%3)
}

func (n *node) appendTo(name, text string) {
	n.t.Helper()
	file, err := os.OpenFile(n.beside(name), os.O_APPEND|os.O_CREATE|os.O_WRONLY, 0o600)
	n.must(err)
	_, err = file.WriteString(text)
	n.must(errors.Join(err, file.Close()))
}

func (n *node) read(name string) string {
	n.t.Helper()
	text, err := os.ReadFile(n.beside(name))
	n.must(err)
	return string(text)
}

// archiveName is that of the archive for the node's data format.
func (n *node) archiveName() string {
	words := strings.Fields(n.read("data/FORMAT"))
	return filepath.Join(formatsDir, words[len(words)-1]+".zip")
}

func pack(t *testing.T, archive, dir string) {
	t.Helper()
	var packed bytes.Buffer
	w := zip.NewWriter(&packed)
	if err := errors.Join(w.AddFS(os.DirFS(dir)), w.Close(), os.MkdirAll(filepath.Dir(archive), 0o755), os.WriteFile(archive, packed.Bytes(), 0o644)); err != nil {
		t.Fatal(err)
	}
}

// unpack returns a node whose folder has the archive's files.
func unpack(t *testing.T, archive string) *node {
	t.Helper()
	n := newNode(t)
	r, err := zip.OpenReader(archive)
	n.must(err)
	n.must(errors.Join(os.Remove(n.config), os.CopyFS(filepath.Dir(n.config), r), r.Close()))
	return n
}

func archives(t *testing.T, dir string) []string {
	t.Helper()
	all, err := filepath.Glob(filepath.Join(dir, "*.zip"))
	if len(all) == 0 {
		t.Fatalf("%s has no archive: %v", dir, err)
	}
	return all
}

func recordFormat(t *testing.T) {
	n := newNode(t, fmt.Sprintf(keptHCL, ""))
	n.appendTo("things.jsonl", thing(1, 5)+thing(2, 5)+`{"id":3,"version":1}`+"\n"+`{"id":"bad"}`+"\n"+thing(4, 5)+thing(2, 6))
	n.catchUp(0)
	var rows []string
	for i := range 1000 {
		rows = append(rows, fmt.Sprintf("(%d, %[1]d, repeat('x', 1000))", i))
	}
	// At the least memory, this batch is large enough to be ingested as table files.
	n.query("INSERT INTO readings VALUES " + strings.Join(rows, ","))
	n.query("INSERT INTO kinds VALUES (1, 'one'); DELETE FROM things WHERE id = 4")

	// The kill leaves all of this only in the WAL.
	n.configure(fmt.Sprintf(keptHCL, "column \"added\" {\n type = \"text\"\n default = \"'later'\"\n}"))
	d := n.follow()
	n.appendTo("things.jsonl", thing(5, 1)+thing(5, 2)+"{\n")
	d.awaitEvents(9)
	n.query("INSERT INTO kinds VALUES (2, 'two'); DELETE FROM readings WHERE id = 51")
	n.appendTo("queries.sql", keptQueries)
	n.appendTo("rows.jsonl", string(n.query(keptQueries)))
	n.must(d.cmd.Process.Kill())
	<-d.exited
	n.must(os.RemoveAll(n.beside("data/run")))
	pack(t, n.archiveName(), filepath.Dir(n.config))
}

// TestEachDataFormatOpensWhole keeps the promise that an upgrade needs no export.
func TestEachDataFormatOpensWhole(t *testing.T) {
	if *recordFlag {
		recordFormat(t)
	}
	t.Parallel()
	fresh := newNode(t)
	fresh.query("SELECT 1")
	if _, err := os.Stat(fresh.archiveName()); err != nil {
		t.Errorf("the current format has no archive; run this test with -record: %v", err)
	}
	for _, archive := range archives(t, formatsDir) {
		t.Run(filepath.Base(archive), func(t *testing.T) {
			n := unpack(t, archive)
			_, log := n.exec(0, "run", "--until-caught-up")
			if !regexp.MustCompile(`"recovered_batches":[1-9]`).Match(log) || bytes.Contains(log, []byte("schema_changed")) || bytes.Contains(log, []byte("fill_started")) {
				t.Errorf("it should replay its WAL, and find the schema as it is configured:\n%s", log)
			}
			if got, want := string(n.query(n.read("queries.sql"))), n.read("rows.jsonl"); got != want {
				t.Errorf("the rows are\n%s\nand they were\n%s", got, want)
			}
			n.exec(0, "verify")
			n.exec(0, "wal", "dump", "--format", "json")
			if plan := n.query("EXPLAIN ANALYZE SELECT id FROM readings WHERE n = 500"); !regexp.MustCompile(`[1-9]\d* blocks skipped`).Match(plan) {
				t.Errorf("the range filter skips nothing:\n%s", plan)
			}

			// Only its version record keeps the deleted row from coming back with an old event.
			n.appendTo("things.jsonl", thing(4, 4)+thing(1, 6))
			if got := lastLine(t, n.catchUp(0), "things", "progress"); got.Events != 11 || got.Skipped != 1 || got.DeadLetters != 2 {
				t.Errorf("the totals are %+v, want 11 events, 1 skipped and 2 dead letters", got.totals)
			}
			type row struct{ ID int }
			wantExactly(n, "SELECT id FROM labelled ORDER BY id", []row{{1}, {2}, {3}, {5}})
			wantExactly(n, "SELECT id FROM audit", []row{{2}, {5}, {1}})
		})
	}
}

func TestANewerDataFormatIsRefusedUntouched(t *testing.T) {
	t.Parallel()
	n := unpack(t, archives(t, formatsDir)[0])
	n.must(os.WriteFile(n.beside("data/FORMAT"), []byte("ingestd data format 999\n"), 0o600))
	files := func() map[string]string {
		all := map[string]string{}
		n.must(fs.WalkDir(os.DirFS(filepath.Dir(n.config)), "data", func(path string, entry fs.DirEntry, err error) error {
			if err == nil && !entry.IsDir() {
				all[path] = n.read(path)
			}
			return err
		}))
		return all
	}
	before := files()
	for _, command := range [][]string{{"run"}, {"sql", "DELETE FROM things"}, {"compact"}} {
		if _, log := n.exec(1, command[0], command[1:]...); !bytes.Contains(log, []byte("data format 999")) {
			t.Errorf("%s does not name the format:\n%s", command[0], log)
		}
	}
	if !maps.Equal(before, files()) {
		t.Error("the data directory has changed")
	}
}

// TestEachReleasesExamplesStillLoad keeps the promise that an upgrade needs no change of the configuration.
func TestEachReleasesExamplesStillLoad(t *testing.T) {
	if *freezeFlag != "" {
		if used, _ := filepath.Glob("../examples/*/data"); used != nil {
			t.Fatalf("remove %q first", used)
		}
		pack(t, filepath.Join(releasesDir, *freezeFlag+".zip"), "../examples")
	}
	t.Parallel()
	for _, archive := range archives(t, releasesDir) {
		t.Run(filepath.Base(archive), func(t *testing.T) {
			n := unpack(t, archive)
			examples, err := filepath.Glob(n.beside("*/ingestd.hcl"))
			if len(examples) == 0 {
				t.Fatalf("it has no example: %v", err)
			}
			for _, n.config = range examples {
				n.exec(0, "validate")
				n.exec(0, "test")
			}
		})
	}
}
