package syntax

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"reflect"
	"slices"
	"strings"
	"testing"

	"github.com/cockroachdb/datadriven"

	"github.com/ingestd/ingestd/internal/sqlerr"
)

// dump prints the fields of a tree that are set, without offsets. With short,
// expressions are printed by Format.
func dump(v reflect.Value, short bool) string {
	switch node := v.Interface().(type) {
	case Ident:
		var f formatter
		f.name(node)
		return f.String()
	case Expr:
		if short {
			return "`" + Format(node) + "`"
		}
	}
	var parts []string
	switch v.Kind() {
	case reflect.Interface:
		return v.Elem().Type().Elem().Name() + dump(v.Elem(), short)
	case reflect.Pointer:
		return dump(v.Elem(), short)
	case reflect.Slice:
		for i := range v.Len() {
			parts = append(parts, dump(v.Index(i), short))
		}
		return "[" + strings.Join(parts, " ") + "]"
	case reflect.Struct:
		for _, field := range reflect.VisibleFields(v.Type()) {
			if f := v.FieldByIndex(field.Index); !field.Anonymous && (field.Name != "End" || f.Kind() == reflect.Struct) && !f.IsZero() {
				parts = append(parts, field.Name+":"+dump(f, short))
			}
		}
		return "{" + strings.Join(parts, " ") + "}"
	}
	return fmt.Sprint(v.Interface())
}

func tree[T any](node T, short bool) string { return dump(reflect.ValueOf(&node).Elem(), short) }

func describe(err error) string {
	e, _ := errors.AsType[*sqlerr.Error](err)
	return fmt.Sprintf("%s at %d: %s", e.Code, e.Pos-1, e.Message)
}

// TestParse runs each line of a case: "parse" prints a statement's tree,
// "format" an expression's canonical text, and "tree" its tree.
func TestParse(t *testing.T) {
	for _, path := range caseFiles(t) {
		datadriven.RunTest(t, path, func(t *testing.T, d *datadriven.TestData) string {
			var out strings.Builder
			for line := range strings.SplitSeq(d.Input, "\n") {
				if d.Cmd == "parse" {
					for s, err := range Script(line) {
						if err != nil {
							fmt.Fprintln(&out, describe(err))
						} else {
							fmt.Fprintln(&out, tree(s, true))
						}
					}
					continue
				}
				switch e, err := ParseExpr(line); {
				case err != nil:
					fmt.Fprintln(&out, describe(err))
				case d.Cmd == "tree":
					fmt.Fprintln(&out, tree(e, false))
				default:
					checkRoundTrip(t, e)
					fmt.Fprintln(&out, Format(e))
				}
			}
			return out.String()
		})
	}
}

func caseFiles(t testing.TB) []string {
	paths, err := filepath.Glob("testdata/*.txt")
	if err != nil || len(paths) == 0 {
		t.Fatalf("no test cases: %v", err)
	}
	return paths
}

func checkRoundTrip(t *testing.T, e Expr) {
	t.Helper()
	text := Format(e)
	again, err := ParseExpr(text)
	if sqlerr.CodeOf(err) == sqlerr.TooComplex {
		return // parentheses that Format adds count as levels
	}
	if err != nil {
		t.Fatalf("%s does not parse: %v", text, err)
	}
	if want, got := tree(e, false), tree(again, false); got != want {
		t.Fatalf("%s parses to\n%s\nwant\n%s", text, got, want)
	}
}

func TestScriptOffsets(t *testing.T) {
	text := byteOrderMark + "-- first\r\nSELECT ';'\r\n;; /* a /* nested */ ; */ (VALUES (1)) ;\rSELECT 'oops"
	var got []string
	for s, err := range Script(text) {
		if err != nil {
			got = append(got, describe(err))
		} else {
			got = append(got, text[s.Pos():s.Head().End])
		}
	}
	want := []string{"SELECT ';'", "(VALUES (1))", fmt.Sprintf("42601 at %d: unterminated quoted string", len(text)-5)}
	if !slices.Equal(got, want) {
		t.Errorf("got %q, want %q", got, want)
	}
}

func TestComplete(t *testing.T) {
	for text, want := range map[string]bool{
		"": false, "SELECT 1": false, "SELECT 1; -- done": true, "SELECT ';": false, "SELECT 1; SELECT": false,
		"SELECT 1 /* ; ": false, "SELECT `;": true, `SELECT E'\';`: false,
	} {
		if got := Complete(text); got != want {
			t.Errorf("Complete(%q) = %v", text, got)
		}
	}
}

func TestDepthLimit(t *testing.T) {
	r := strings.Repeat
	shapes := map[string]func(n int) string{
		"parentheses": func(n int) string { return "SELECT " + r("(", n) + "1" + r(")", n) },
		"sum":         func(n int) string { return "SELECT 1" + r("+1", n) },
		"casts":       func(n int) string { return "SELECT 1" + r("::int", n) },
		"not":         func(n int) string { return "SELECT " + r("NOT ", n) + "true" },
		"calls":       func(n int) string { return "SELECT " + r("f(", n) + r(")", n) },
		"joins":       func(n int) string { return "SELECT 1 FROM t" + r(" CROSS JOIN t", n) },
		"commas":      func(n int) string { return "SELECT 1 FROM t" + r(", t", n) },
		"sources":     func(n int) string { return "SELECT 1 FROM " + r("(", n) + "t" + r(")", n) },
		"queries":     func(n int) string { return r("(", n) + "SELECT 1" + r(")", n) },
		"short sums on top of each other": func(n int) string {
			return "SELECT " + r("(", n/10) + "1" + r(r("+1", 9)+")", n/10)
		},
	}
	for name, shape := range shapes {
		if _, err := Parse(shape(MaxDepth - 10)); err != nil {
			t.Errorf("%s within the limit: %v", name, err)
		}
		for _, n := range []int{MaxDepth + 10, MaxTokens / 4} {
			if _, err := Parse(shape(n)); sqlerr.CodeOf(err) != sqlerr.TooComplex {
				t.Errorf("%s of %d: got %v", name, n, err)
			}
		}
	}
	if _, err := Parse("VALUES (1+1)" + r(", (1+1)", 10*MaxDepth)); err != nil {
		t.Errorf("a long list is not deep: %v", err)
	}
}

func TestLengthLimit(t *testing.T) {
	statement := func(n int) string { return "SELECT '" + strings.Repeat("x", n-9) + "'" }
	if _, err := Parse(statement(MaxLength)); err != nil {
		t.Errorf("at the limit: %v", err)
	}
	long := statement(MaxLength + 1)
	if _, err := Parse(long); sqlerr.CodeOf(err) != sqlerr.LimitExceeded {
		t.Errorf("Parse: got %v", err)
	}
	if _, err := ParseExpr(long); sqlerr.CodeOf(err) != sqlerr.LimitExceeded {
		t.Errorf("ParseExpr: got %v", err)
	}
	var codes []sqlerr.Code
	for _, err := range Script("SELECT 1;" + long) {
		codes = append(codes, sqlerr.CodeOf(err))
	}
	if want := []sqlerr.Code{"", sqlerr.LimitExceeded}; !slices.Equal(codes, want) {
		t.Errorf("Script: got %q, want %q", codes, want)
	}
}

func TestWalk(t *testing.T) {
	e, err := ParseExpr(`CASE a WHEN -b THEN c::int ELSE d + e END BETWEEN f(g ORDER BY h) FILTER (WHERE i) AND j
		OR k IN (l) OR m LIKE n ESCAPE o OR p IN (SELECT inside) OR skipped(q)`)
	if err != nil {
		t.Fatal(err)
	}
	var got string
	Walk(e, func(e Expr) bool {
		if ref, ok := e.(*ColumnRef); ok {
			got += ref.Name.Name
		}
		call, ok := e.(*Call)
		return !ok || call.Name != "skipped"
	})
	if want := "abcdeghijklmnop"; got != want {
		t.Errorf("visited %s, want %s", got, want)
	}
}

func TestIdentKeepsItsSpelling(t *testing.T) {
	e, err := ParseExpr(`Orders."Total"`)
	if err != nil {
		t.Fatal(err)
	}
	ref := e.(*ColumnRef)
	if ref.Table.Name != "Orders" || !ref.Table.Matches("ORDERS") || !ref.Name.Matches("Total") || ref.Name.Matches("total") {
		t.Errorf("got %+v", ref)
	}
}

func FuzzParse(f *testing.F) {
	for _, path := range caseFiles(f) {
		data, err := os.ReadFile(path)
		if err != nil {
			f.Fatal(err)
		}
		for block := range strings.SplitSeq(string(data), "\n\n") {
			input, _, _ := strings.Cut(block, "\n----")
			for line := range strings.SplitSeq(input, "\n") {
				f.Add(line)
			}
		}
	}
	f.Fuzz(func(t *testing.T, text string) {
		if _, err := Parse(text); err != nil {
			if e, ok := errors.AsType[*sqlerr.Error](err); !ok || e.Pos < 1 || e.Pos > len(text)+1 {
				t.Fatalf("error without a place in the text: %#v", err)
			}
		}
		if e, err := ParseExpr("(" + text + ")"); err == nil {
			checkRoundTrip(t, e)
		}
	})
}
