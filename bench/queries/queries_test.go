package main

import (
	"bytes"
	"encoding/json"
	"io"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"go.uber.org/goleak"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func mustHave(t *testing.T, text string, parts ...string) {
	t.Helper()
	for _, part := range parts {
		if !strings.Contains(text, part) {
			t.Errorf("there is no %q in:\n%s", part, text)
		}
	}
}

// valuesOf returns each row's values of some columns, joined. Both are separated by spaces.
func valuesOf(t table, columns string) (values []string) {
	var positions []int
	for name := range strings.FieldsSeq(columns) {
		positions = append(positions, slices.IndexFunc(t.columns, func(c string) bool { return strings.HasPrefix(c, name+" ") }))
	}
	for r := range t.rows {
		var picked []string
		for _, i := range positions {
			picked = append(picked, r[i])
		}
		values = append(values, strings.Join(picked, " "))
	}
	return values
}

func TestKeysAreUniqueAndReferencesResolve(t *testing.T) {
	tables, keys := map[string]table{}, map[string]map[string]bool{}
	for _, table := range allTables(minScale) {
		tables[table.name], keys[table.name] = table, map[string]bool{}
		for _, key := range valuesOf(table, table.key) {
			if keys[table.name][key] {
				t.Fatalf("%s has the key %s twice", table.name, key)
			}
			keys[table.name][key] = true
		}
	}
	for name, want := range map[string]int{"nation": 25, "supplier": 10, "partsupp": 800, "orders": 1500, "purchases": 10_000} {
		if got := len(keys[name]); got != want {
			t.Errorf("%s has %d rows, want %d", name, got, want)
		}
	}
	for _, ref := range []struct{ from, columns, to string }{
		{"nation", "n_regionkey", "region"},
		{"supplier", "s_nationkey", "nation"},
		{"customer", "c_nationkey", "nation"},
		{"partsupp", "ps_partkey", "part"},
		{"partsupp", "ps_suppkey", "supplier"},
		{"orders", "o_custkey", "customer"},
		{"lineitem", "l_orderkey", "orders"},
		{"lineitem", "l_partkey l_suppkey", "partsupp"},
		{"purchases", "account_id", "accounts"},
		{"purchases", "product_id", "products"},
	} {
		for _, key := range valuesOf(tables[ref.from], ref.columns) {
			if !keys[ref.to][key] {
				t.Fatalf("%s refers to %s %s, which is missing", ref.from, ref.to, key)
			}
		}
	}
}

// The two files come from separate passes of the generator, so this also shows that it repeats itself.
func TestBothServersGetTheSameRows(t *testing.T) {
	for _, table := range allTables(minScale) {
		var copied, events bytes.Buffer
		must(t, table.writeCopy(&copied))
		must(t, table.writeJSON(&events))
		decoder := json.NewDecoder(&events)
		for line := range strings.Lines(copied.String()) {
			var event map[string]json.RawMessage
			must(t, decoder.Decode(&event))
			var values []string
			for _, column := range table.columns {
				name, _, _ := splitColumn(column)
				v := strings.Trim(string(event[name]), `"`)
				if string(event[name]) == "null" {
					v = null
				}
				values = append(values, v)
			}
			if got := strings.Join(values, "\t") + "\n"; got != line {
				t.Fatalf("%s: ingestd gets %q, and PostgreSQL %q", table.name, got, line)
			}
		}
		if decoder.More() {
			t.Errorf("%s: ingestd gets more rows", table.name)
		}
	}
}

func TestCompare(t *testing.T) {
	a, b, empty := []byte("a"), []byte("b"), []byte{}
	want := [][][]byte{{a, nil}, {b, empty}}
	for name, c := range map[string]struct {
		got             [][][]byte
		unordered, same bool
	}{
		"the same":            {got: want, same: true},
		"another order":       {got: [][][]byte{{b, empty}, {a, nil}}},
		"any order":           {got: [][][]byte{{b, empty}, {a, nil}}, unordered: true, same: true},
		"empty text for NULL": {got: [][][]byte{{a, empty}, {b, empty}}},
		"a missing row":       {got: want[:1]},
		"a repeated row":      {got: [][][]byte{{a, nil}, {b, empty}, {b, empty}}, unordered: true},
	} {
		q := query{unordered: c.unordered}
		if err := compare(q.lines(c.got), q.lines(want)); (err == nil) != c.same {
			t.Errorf("%s: got %v", name, err)
		}
	}
}

func TestSummary(t *testing.T) {
	var out strings.Builder
	r := newReport(&out, "app", 1)
	r.add(timing{name: "quick", ingestd: 1, postgres: 16})
	r.add(timing{name: "slow", ingestd: median([]time.Duration{100, 3, 5, 1}), postgres: 1})
	r.summarise()
	mustHave(t, out.String(), "Target met: a geometric mean of the ratios of at most 1 (0.50)", "**Target missed**: no ratio over 3 (4.00, for slow)")

	out.Reset()
	r.addFailure("broken")
	r.summarise()
	mustHave(t, out.String(), "1 of 3 queries", "**Target missed**: a geometric mean")
}

func TestChoose(t *testing.T) {
	valid := options{scale: 0.1, rounds: 1, timeout: time.Second, filter: "^tpch/"}
	chosen, err := valid.choose(nil)
	must(t, err)
	if len(chosen) != 1 || len(chosen[0].queries) != 22 {
		t.Errorf("got %v, want TPC-H's 22 queries", chosen)
	}
	for want, spoil := range map[string]func(*options){
		"-scale":   func(o *options) { o.scale = 0 },
		"-rounds":  func(o *options) { o.rounds = 0 },
		"-run":     func(o *options) { o.filter = "(" },
		"no query": func(o *options) { o.filter = "q23" },
	} {
		opts := valid
		spoil(&opts)
		if _, err := opts.choose(nil); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want an error about %s", err, want)
		}
	}
}

func TestAgainstPostgres(t *testing.T) {
	if os.Getenv("INGESTD_TEST_POSTGRES") == "" {
		t.Skip("INGESTD_TEST_POSTGRES names no server, so none may be installed")
	}
	// PostgreSQL may run as another user, who must reach its folder.
	dir := t.TempDir()
	must(t, os.Chmod(filepath.Dir(dir), 0o711))
	must(t, os.Chmod(dir, 0o711))
	opts := options{scale: 0.01, rounds: 1, timeout: time.Minute, keep: dir}
	chosen, err := opts.choose(nil)
	must(t, err)
	if err := run(t.Context(), opts, chosen, io.Discard, io.Discard); err != nil {
		t.Error(err)
	}

	// A second run reuses the data, and goes on after each kind of failure.
	var out, progress strings.Builder
	opts.explain = true
	err = run(t.Context(), opts, []set{{"faulty", []query{
		{name: "differs", sql: "SELECT version()"},
		{name: "refused", sql: "SELECT * FROM missing"},
		{name: "right", sql: "SELECT count(*) FROM nation"},
	}}}, &out, &progress)
	if err == nil {
		t.Fatal("the run did not fail")
	}
	mustHave(t, err.Error(), "faulty/differs: ingestd: wrong result: row 1", "faulty/refused: postgres:")
	mustHave(t, out.String(), "2 of 3 queries", "for right)", "Seq Scan on nation")
	if strings.Contains(progress.String(), "loading") {
		t.Error("the data was loaded again")
	}
}
