package jsonrow

import (
	"slices"
	"testing"

	"github.com/ingestd/ingestd/internal/value"
)

var row = []value.Value{value.NewInt(1), value.NewText("x"), {}, value.NewBool(true)}

func TestRepeatedNamesAreNumbered(t *testing.T) {
	got := New([]string{"a", "a", "a_2"}).Append(nil, row)
	if want := `{"a":1,"a_3":"x","a_2":null}`; string(got) != want {
		t.Errorf("got %s, want %s", got, want)
	}
}

func TestAppendSelected(t *testing.T) {
	keys := Keys{"a", `"b"`, "c"}
	for want, columns := range map[string][]int{
		`[{}`:                     nil,
		`[{"a":1,"c":null}`:       {0, 2},
		`[{"\"b\"":"x","c":null}`: {1, 2},
	} {
		got := keys.AppendSelected([]byte("["), row, func(column int) bool { return slices.Contains(columns, column) })
		if string(got) != want {
			t.Errorf("got %s, want %s", got, want)
		}
	}
}
