package mirror

import (
	"strings"
	"testing"

	"github.com/ingestd/ingestd/internal/catalog"
	"github.com/ingestd/ingestd/internal/value"
)

// schemaOf returns a schema of nullable integers, with the marks of another entry.
func schemaOf(marks catalog.Migration, names string) catalog.Migration {
	for name := range strings.FieldsSeq(names) {
		marks.Fields = append(marks.Fields, catalog.Field{Name: name, Type: value.Integer})
	}
	return marks
}

// describe lists the columns: "a>b" was renamed, "+a" added, "?a" has unknown values and "-a" has vanished.
func describe(columns []*lineage) string {
	var words []string
	for _, l := range columns {
		word := strings.Join(append(l.formerly, l.name), ">")
		switch {
		case l.vanished:
			word = "-" + word
		case l.initial.Unknown():
			word = "?" + word
		case l.added:
			word = "+" + word
		}
		words = append(words, word)
	}
	return strings.Join(words, " ")
}

func TestWhatBecomesOfEachColumn(t *testing.T) {
	var (
		postgres    = catalog.Migration{At: catalog.Point{Time: 1}, Appends: true}
		snapshot    = catalog.Migration{At: catalog.Point{Time: 1, Snapshot: true}, Appends: true}
		mysql       = catalog.Migration{At: catalog.Point{Time: 1}}
		unordered   = catalog.Migration{}
		adopted     = catalog.Migration{Adopted: true}
		overlapping = catalog.Migration{At: catalog.Point{Time: 1}, Appends: true, Overlaps: true}
	)
	for _, c := range []struct {
		first, second     catalog.Migration
		from, to, columns string
	}{
		{postgres, postgres, "id a b", "id x b c", "id a>x b +c"},
		{postgres, postgres, "id a b", "id b a", "id ?b ?a"},
		{postgres, postgres, "id a b z", "id b c z", "id ?b ?c z"},
		{postgres, postgres, "id a b z", "id b z a", "id b z +a"},
		{postgres, postgres, "id a b", "id a x", "id a ?x"},
		{postgres, postgres, "id a b c", "id x c", "id ?x c"},
		{postgres, postgres, "id a", "id x a", "id ?x ?a"},
		{postgres, postgres, "id a", "id A", "id a>A"},
		{postgres, snapshot, "id a", "id g a", "id ?g a"},
		{mysql, mysql, "id a b", "id x b a", "id +x b a"},
		{mysql, mysql, "id a b", "id x b", "id ?x b"},
		{unordered, unordered, "id a b", "id b", "id b -a"},
		{adopted, postgres, "id stale a", "id a", "id a"},
		{adopted, postgres, "id a b", "id x b", "id ?x b"},
		{adopted, overlapping, "id a b", "id a", "id a b"},
	} {
		if got := describe(trace(history{schemaOf(c.first, c.from), schemaOf(c.second, c.to)})); got != c.columns {
			t.Errorf("from %s to %s: got %s, want %s", c.from, c.to, got, c.columns)
		}
	}
}

func TestDDLThatAdoptedRowsMayHaveSeenAltersNothing(t *testing.T) {
	for overlaps, want := range map[bool]string{true: "id a b", false: "id b>a"} {
		ddl := catalog.Migration{Overlaps: overlaps, Alterations: []catalog.Alteration{{From: "a"}, {From: "b", To: "a"}}}
		if got := describe(trace(history{schemaOf(catalog.Migration{Adopted: true}, "id a b"), ddl})); got != want {
			t.Errorf("with Overlaps %t: got %s, want %s", overlaps, got, want)
		}
	}
}
