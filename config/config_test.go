package config

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"reflect"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/cockroachdb/datadriven"
	"github.com/hashicorp/go-hclog"
)

func write(t testing.TB, path, text string) {
	t.Helper()
	if err := errors.Join(os.MkdirAll(filepath.Dir(path), 0o700), os.WriteFile(path, []byte(text), 0o600)); err != nil {
		t.Fatal(err)
	}
}

// loadText loads a.hcl in the current folder, and keeps only what the configuration means.
func loadText(t testing.TB, text string) (*Config, error) {
	t.Helper()
	write(t, "a.hcl", text)
	c, err := Load("a.hcl")
	if err == nil {
		c.files, c.places, c.Inputs = nil, nil, nil
	} else if !errors.As(err, new(*Error)) {
		t.Fatalf("not an *Error: %v", err)
	}
	return c, err
}

func mustLoad(t testing.TB, text string) *Config {
	t.Helper()
	c, err := loadText(t, text)
	if err != nil {
		t.Fatal(err)
	}
	return c
}

// declared follows the input of a `load` command, so that it moves no line. `load alone` goes without.
const declared = `
data_dir = "data"
source "file" "files" {}
table "orders" {
  column "id" { type = "bigint" }
  primary_key = ["id"]
}
`

func TestDiagnostics(t *testing.T) { testDiagnostics(t, "testdata/diagnostics") }

func TestDiagnosticsInSinks(t *testing.T) { testDiagnostics(t, "testdata/sinks") }

func testDiagnostics(t *testing.T, file string) {
	path, err := filepath.Abs(file)
	if err != nil {
		t.Fatal(err)
	}
	t.Chdir(t.TempDir())
	datadriven.RunTest(t, path, func(t *testing.T, d *datadriven.TestData) string {
		text := d.Input + "\n"
		if !d.HasArg("alone") {
			text += declared
		}
		c, err := loadText(t, text)
		if err != nil {
			return err.Error()
		}
		return strings.Join(append(c.Warnings, "ok"), "\n")
	})
}

// everyBlock has a comment wherever a setting can go.
const everyBlock = `data_dir = "data"
#root
log {
  #log
}
source "kafka" "main" {
  brokers = ["localhost:9092"]
  #kafka
}
source "nats" "edge" {
  url    = "nats://localhost:4222"
  stream = "CDC"
  #nats
}
source "file" "dump" {
  #file
}
table "orders" {
  column "id" { type = "bigint" }
  column "at" {
    type = "timestamptz"
    #column
  }
  primary_key = ["id"]
  index "by_time" {
    columns = ["at"]
    #index
  }
  check "positive" {
    sql = "id > 0"
    #check
  }
  #table
}
pipeline "orders" {
  source = "main"
  topics = ["orders"]
  format = "debezium"
  table  = "orders"
  #pipeline
}
`

func withSetting(block, setting string) (text string, line int) {
	before, after, _ := strings.Cut(everyBlock, "#"+block+"\n")
	return before + setting + "\n" + after, strings.Count(before, "\n") + 1
}

func TestEveryBlockRefusesWhatItDoesNotKnow(t *testing.T) {
	t.Chdir(t.TempDir())
	for _, block := range regexp.MustCompile(`#(\w+)`).FindAllStringSubmatch(everyBlock, -1) {
		for _, setting := range []string{"colour = true", "colour {}"} {
			text, line := withSetting(block[1], setting)
			if _, err := loadText(t, text); err == nil || !strings.HasPrefix(err.Error(), fmt.Sprintf("a.hcl:%d:", line)) {
				t.Errorf("%s in %s, on line %d: got %v", setting, block[1], line, err)
			}
		}
	}
}

// A setting is either refused at its line or changes the configuration, so this holds before and after one is built.
func TestNoSettingIsIgnored(t *testing.T) {
	t.Chdir(t.TempDir())
	plain := mustLoad(t, everyBlock)
	for block, settings := range map[string][]string{
		"root": {
			`memory = "1GiB"`,
			`api { http = "127.0.0.1:8620" }`,
			`api { postgres = "127.0.0.1:8632" }`,
			`join_index "wide" { sql = "SELECT a.id, b.at FROM orders a JOIN orders b ON a.id = b.id" }`,
			"trigger \"audit\" {\ntable = \"orders\"\nafter = \"update\"\nsql = \"ABORT 'no'\"\n}",
		},
		"log":    {`level = "debug"`, `format = "json"`},
		"kafka":  {`tls {}`, "sasl {\nmechanism = \"scram-sha-512\"\nusername = \"u\"\npassword = \"p\"\n}"},
		"column": {`from = "ts"`, `encoding = "micros"`, `generated = "now()"`, `nullable = false`, `default = "now()"`},
		"index":  {`unique = true`},
		"table":  {`range_filter = "at"`, "ttl {\ncolumn = \"at\"\nafter = \"90d\"\n}"},
		"pipeline": {
			`on_error = "dead_letter"`, `strategy = "insert_optimized"`, `order_by = "source"`, `key = ["at"]`,
			`source_table = "public.orders"`, `where = "id > 0"`, `mirror {}`,
		},
	} {
		for _, setting := range settings {
			text, line := withSetting(block, setting)
			switch c, err := loadText(t, text); {
			case err == nil && reflect.DeepEqual(c, plain):
				t.Errorf("%s is accepted and ignored", setting)
			case err != nil && !strings.Contains(err.Error(), fmt.Sprintf("a.hcl:%d:", line)):
				t.Errorf("%s is refused, but not at line %d: %v", setting, line, err)
			}
		}
	}
}

func TestFileReadsAlikeHoweverItWasSaved(t *testing.T) {
	t.Chdir(t.TempDir())
	text := strings.Replace(everyBlock, `"id > 0"`, "<<-SQL\n      id > 0\n      AND id < 9\n    SQL", 1)
	want := mustLoad(t, text)
	for name, saved := range map[string]string{
		"BOM and CRLF":    "\ufeff" + strings.ReplaceAll(text, "\n", "\r\n"),
		"CR":              strings.ReplaceAll(text, "\n", "\r"),
		"UTF-16":          "\xff\xfe" + strings.Join(strings.Split(text, ""), "\x00") + "\x00",
		"no last newline": strings.TrimSpace(text),
	} {
		if got, err := loadText(t, saved); err != nil || !reflect.DeepEqual(got, want) {
			t.Errorf("%s: got %+v, %v", name, got, err)
		}
	}
}

func TestFolderIsOneConfiguration(t *testing.T) {
	dir := t.TempDir()
	t.Setenv("INGESTD_TEST_LEVEL", "WARN")
	write(t, filepath.Join(dir, "a.hcl"), `pipeline "p" {
		source = "files"
		topics = [file("secrets/topic")]
		format = "json"
		table  = "ORDERS"
	}
	log { level = env("INGESTD_TEST_LEVEL") }`)
	write(t, filepath.Join(dir, "b.hcl"), declared)
	write(t, filepath.Join(dir, "secrets/topic"), "orders.jsonl \r\n\t\r\n")
	for _, ignored := range []string{".#a.hcl", "a.hcl~", "old/a.hcl"} {
		write(t, filepath.Join(dir, ignored), "not HCL")
	}
	c, err := Load(dir)
	if err != nil {
		t.Fatal(err)
	}
	p := c.Pipelines[0]
	if c.DataDir != filepath.Join(dir, "data") || p.Source.Dir != dir {
		t.Errorf("paths do not start at the folder: %q, %q", c.DataDir, p.Source.Dir)
	}
	if c.Log.Level != hclog.Warn || p.Table != "orders" || !slices.Equal(p.Topics, []string{"orders.jsonl"}) {
		t.Errorf("got %+v, %+v", c.Log, p)
	}

	write(t, filepath.Join(dir, "c.hcl"), "\n"+`source "file" "files" {}`)
	if _, err := Load(dir); err == nil || !regexp.MustCompile(`c.hcl:2:1: Duplicate source: .*b.hcl:3\b`).MatchString(err.Error()) {
		t.Errorf("a clash must name both files: %v", err)
	}
	if _, err := Load(filepath.Join(dir, "secrets")); err == nil || !strings.Contains(err.Error(), "holds no .hcl file") {
		t.Errorf("got %v", err)
	}
}

func TestErrorsQuoteNoSecret(t *testing.T) {
	t.Chdir(t.TempDir())
	for _, source := range []string{
		`source "kafka" "k" { brokers = ["user:s3cret@localhost:9092"] }`,
		`source "nats" "n" { url = "nats://user:s3cret@localhost" }`,
		`source "nats" "n" { url = "nats://user:s3cret@localhost }`,
		`source "nats" "n" { password = "s3cret" }`,
	} {
		if _, err := loadText(t, source+declared); err == nil || strings.Contains(err.Error(), "s3cret") {
			t.Errorf("%s: got %v", source, err)
		}
	}
}

// FuzzLoad checks that any text either loads whole or is refused with a place.
func FuzzLoad(f *testing.F) {
	f.Add(everyBlock)
	f.Add(declared + "pipeline \"p\" {\nsource = \"files\"\ntopics = [for n in [1, 2] : \"t${n}\"]\nformat = \"json\"\nrule = <<-SQL\n DELETE FROM orders\nSQL\n}\n")
	f.Add("data_dir = null\nmemory = \"1.5 GB\"\ntable \"t\" {\nprimary_key = [null]\n}")
	path := filepath.Join(f.TempDir(), "a.hcl")
	readsOutside := regexp.MustCompile(`(file|env)[^"]*\(`)
	f.Fuzz(func(t *testing.T, text string) {
		if readsOutside.MatchString(strings.ReplaceAll(text, "\x00", "")) {
			t.Skip()
		}
		write(t, path, text)
		c, err := Load(path)
		if err != nil {
			if !errors.As(err, new(*Error)) || !strings.Contains(err.Error(), path+":") {
				t.Fatalf("the error has no place: %v", err)
			}
			return
		}
		for _, p := range c.Pipelines {
			if p.Source.Kind == "" || p.Format == "" || len(p.Topics) == 0 {
				t.Errorf("an incomplete pipeline was accepted: %+v", p)
			}
		}
		for _, table := range c.Catalog.Tables {
			for _, at := range table.Key {
				if !table.Columns[at].NotNull {
					t.Errorf("the key of table %q can be NULL", table.Name)
				}
			}
		}
	})
}
