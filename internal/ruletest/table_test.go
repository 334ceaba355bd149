package ruletest

import (
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/ingestd/ingestd/internal/value"
)

// newTable takes columns as "name type", and rows as an expected file holds them.
func newTable(t testing.TB, columns []string, key []int, rows string) *table {
	t.Helper()
	made := &table{key: key}
	for _, column := range columns {
		name, typeName, _ := strings.Cut(column, " ")
		typ, err := value.ParseType(typeName)
		if err != nil {
			t.Fatal(err)
		}
		made.names, made.types = append(made.names, name), append(made.types, typ)
	}
	for _, e := range mustParse(t, made, rows) {
		made.rows = append(made.rows, e.row)
	}
	return made
}

func mustParse(t testing.TB, in *table, text string) []expectation {
	t.Helper()
	expected, err := in.parseExpected(text)
	if err != nil {
		t.Fatal(err)
	}
	return expected
}

func TestValuesAreComparedByType(t *testing.T) {
	for _, c := range []struct{ typ, stored, same, other string }{
		{"bigint", `9007199254740993`, `"9007199254740993"`, `9007199254740992`},
		{"decimal(12,2)", `"12.50"`, `12.5`, `"12.51"`},
		{"decimal", `"1.000"`, `"1"`, `"1.0000000000000000001"`},
		{"double", `"NaN"`, `"nan"`, `0`},
		{"real", `0.1`, `1e-1`, `0.11`},
		{"text", `"é"`, `"\u00e9"`, `"e"`},
		{"text", `null`, `null`, `""`},
		{"bytea", `"AP8="`, `"\\x00ff"`, `"AP4="`},
		{"timestamptz", `"2026-01-31T08:00:00Z"`, `"2026-01-31 09:00:00.000+01:00"`, `"2026-01-31T08:00:00.000001Z"`},
		{"json", `{"a":1,"b":[2]}`, `{"b": [2.0], "a": 1}`, `{"a":1,"b":["2"]}`},
		{"decimal[]", `["1.50",null]`, `"{1.5,NULL}"`, `[null,1.5]`},
		{"text[]", `[]`, `"{}"`, `null`},
		{"jsonb[]", `[{"a":1,"b":2},[1]]`, `[{"b":2,"a":1.0},[1]]`, `[{"a":1},[1]]`},
		{"json", `9007199254740993`, `9007199254740993.0`, `9007199254740992`},
	} {
		line := func(v string) string { return `{"v":` + v + `}` }
		in := newTable(t, []string{"v " + c.typ}, nil, line(c.stored))
		if got := in.compare(mustParse(t, in, line(c.same))); got != nil {
			t.Errorf("%s: %s differs from %s: %q", c.typ, c.stored, c.same, got)
		}
		if in.compare(mustParse(t, in, line(c.other))) == nil {
			t.Errorf("%s: %s passes for %s", c.typ, c.stored, c.other)
		}
	}
}

func TestJSONNullMatchesWhatIsPrintedForIt(t *testing.T) {
	in := newTable(t, []string{"v json"}, nil, "")
	in.rows = []row{{value.FromString(value.JSON, "null")}}
	if got := in.compare(mustParse(t, in, string(in.print(nil)))); got != nil {
		t.Error(got)
	}
}

func TestInvisibleDifferenceIsSpeltOut(t *testing.T) {
	in := newTable(t, []string{"id int", "name text"}, []int{0}, `{"id":1,"name":"é b"}`)
	got := in.compare(mustParse(t, in, "{\"id\":1,\"name\":\"é\u00a0b\"}"))
	if want := []string{`changed {"id":1} (line 1): name is "é b", expected "é\u00a0b"`}; !slices.Equal(got, want) {
		t.Errorf("got %q, want %q", got, want)
	}
}

func TestLongDifferenceIsAbridged(t *testing.T) {
	got := newTable(t, []string{"n int"}, nil, strings.Repeat("{\"n\":1}\n", maxLines+5)).compare(nil)
	if len(got) != maxLines+1 || got[maxLines] != "… and 5 more" {
		t.Errorf("got %q", got)
	}
}

// Each line is made from a row of its own, so a pairing exists, however many other rows the line fits.
func TestPartialLinesFindTheirRows(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 2))
	for range 500 {
		in := newTable(t, []string{"a int", "b int", "c int"}, nil, "")
		var expected []expectation
		for line := range 1 + random.IntN(12) {
			whole, partial := make(row, 3), make(row, 3)
			for at := range whole {
				whole[at], partial[at] = value.NewInt(random.Int64N(2)), value.Missing(value.Absent)
				if random.IntN(2) == 0 {
					partial[at] = whole[at]
				}
			}
			in.rows, expected = append(in.rows, whole), slices.Insert(expected, random.IntN(line+1), expectation{line, partial})
		}
		if got := in.compare(expected); got != nil {
			t.Fatalf("rows\n%s%q", in.print(nil), got)
		}
		if got := in.compare(expected[1:]); len(got) != 1 || !strings.HasPrefix(got[0], "extra") {
			t.Fatalf("with a line less: %q", got)
		}
		if got := in.compare(append(expected, expected[0])); len(got) != 1 || !strings.HasPrefix(got[0], "missing") {
			t.Fatalf("with a line twice: %q", got)
		}
	}
}

func TestBadLines(t *testing.T) {
	in := newTable(t, []string{"id int", "name text"}, nil, "")
	for text, want := range map[string]string{
		"\n{\"nane\":1}":      `2: the table has no column "nane". Did you mean "name"?`,
		`{"id":null,"id":1}`:  `1: column "id" is given twice`,
		`{"name":7}`:          `1: column "name": the line has a number, where the column's type is text`,
		`{"id":1.5}`:          `1: column "id": the value has a fraction`,
		`[{"id":1}]`:          `1: each line must be one JSON object`,
		`{"id":1} {"id":2}`:   `1: each line must be one JSON object`,
		"{\"name\":\"\xe9\"}": `1: the text is not valid UTF-8`,
	} {
		if _, err := in.parseExpected(text); err == nil || !strings.HasPrefix(err.Error(), want) {
			t.Errorf("%q: got %v, want %s", text, err, want)
		}
	}
}

func TestTextReadsAlikeHoweverItWasSaved(t *testing.T) {
	path := filepath.Join(t.TempDir(), "file")
	for _, saved := range []string{"é\n1", "\xef\xbb\xbfé\r\n1", "é\r1", "\xff\xfe\xe9\x00\r\x00\n\x001\x00"} {
		if err := os.WriteFile(path, []byte(saved), 0o600); err != nil {
			t.Fatal(err)
		}
		if got, err := readText(path); got != "é\n1" || err != nil {
			t.Errorf("%q: got %q, %v", saved, got, err)
		}
	}
}

// FuzzExpected checks that what --update writes for some rows passes for them.
func FuzzExpected(f *testing.F) {
	f.Add(`{"i":1,"d":"1.50","f":1e300,"s":"\u0000","b":"AA==","t":"2026-01-31T08:00:00Z","j":{"a":[null]},"y":true}` + "\n{}")
	f.Fuzz(func(t *testing.T, text string) {
		in := newTable(t, []string{"i bigint", "d decimal", "f double", "s text", "b bytea", "t timestamptz", "j json", "y boolean"}, nil, "")
		expected, err := in.parseExpected(text)
		if err != nil {
			return
		}
		for _, e := range expected {
			in.rows = append(in.rows, e.row)
		}
		if got := in.compare(mustParse(t, in, string(in.print(nil)))); got != nil {
			t.Errorf("%q", got)
		}
	})
}
