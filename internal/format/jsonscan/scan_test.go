package jsonscan

import (
	"bytes"
	"encoding/json"
	"slices"
	"strconv"
	"strings"
	"testing"
	"unicode/utf8"
)

// FuzzAgainstEncodingJSON scans two texts with one Object, so that what it
// remembers of the first is tried on the second.
func FuzzAgainstEncodingJSON(f *testing.F) {
	seeds := []string{
		`{"a":1,"b":{"a":"x\n\u00e9\ud83d\ude00"},"c":[1.5e-3,true,null,{}]}`,
		` { "a" : -0 , "b" : { } } `, `{"a":1,"a":"a string longer than a word"}`, `{"\u0061":12345678901234}`,
		`{"a":01}`, `{"a":1,}`, `{,"a":1}`, `{"a":"é\q"}`, `{"a":1.}`, `{"a":1}x`, `[1 2]`, `[ 1 , [ ] ,"]" ]`, `{"a":"` + "\t" + `"}`, ``, `{"a":tru}`,
	}
	for i, seed := range seeds {
		f.Add([]byte(seeds[max(i-1, 0)]), []byte(seed))
	}
	f.Fuzz(func(t *testing.T, first, second []byte) {
		outer, inner := NewObject("a", "b"), NewObject("a")
		outer.Nest(1, inner)
		for _, text := range [][]byte{first, second} {
			if bytes.HasPrefix(text, []byte("\ufeff")) || bytes.Count(text, []byte("["))+bytes.Count(text, []byte("{")) > maxDepth {
				return
			}
			v, err := outer.Scan(text)
			if json.Valid(text) != (err == nil) {
				t.Fatalf("%q: encoding/json says valid=%v, Scan says %v", text, json.Valid(text), err)
			}
			sameParts(t, v)
			if v.Kind() == Members {
				sameMember(t, text, "a", outer.Get(0))
				if b := outer.Get(1); b.Kind() == Members {
					sameMember(t, b.Raw, "a", inner.Get(0))
				}
			}
		}
	})
}

// sameParts puts a container together again from what its iterator yields.
func sameParts(t *testing.T, v Value) {
	if v.Kind() < Array {
		return
	}
	var parts [][]byte
	for element := range v.Elements() {
		parts = append(parts, element.Raw)
	}
	for name, member := range v.Members() {
		parts = append(parts, slices.Concat(name.Raw, []byte(":"), member.Raw))
	}
	var got, want bytes.Buffer
	err := json.Compact(&got, slices.Concat(v.Raw[:1], bytes.Join(parts, []byte(",")), v.Raw[len(v.Raw)-1:]))
	if err != nil || json.Compact(&want, v.Raw) != nil || got.String() != want.String() {
		t.Fatalf("%q has the parts %q: %v", v.Raw, parts, err)
	}
}

func sameMember(t *testing.T, object []byte, name string, got Value) {
	var members map[string]json.RawMessage
	if err := json.Unmarshal(object, &members); err != nil {
		t.Fatal(err)
	}
	want, ok := members[name]
	if !ok {
		want = members[strings.ToUpper(name)]
	}
	if !bytes.Equal(got.Raw, want) {
		t.Fatalf("%q: got member %q, want %q", object, got.Raw, want)
	}
	if got.Kind() == Absent {
		return
	}
	var number int64
	if n, ok := got.Int(); ok && (json.Unmarshal(want, &number) != nil || n != number) {
		t.Fatalf("%q reads as %d", want, n)
	}
	var text string
	if got.Kind() == String && json.Unmarshal(want, &text) == nil {
		// encoding/json replaces what is not Unicode, which Text refuses.
		read, err := got.Text(new([]byte))
		if err == nil && string(read) != text || err != nil && !strings.ContainsRune(text, utf8.RuneError) {
			t.Fatalf("%q reads as %q, %v", want, read, err)
		}
	}
}

func TestNestingIsBounded(t *testing.T) {
	nested := func(n int) []byte { return []byte(strings.Repeat("[", n) + strings.Repeat("]", n)) }
	if _, err := NewObject().Scan(nested(maxDepth)); err != nil {
		t.Error(err)
	}
	if _, err := NewObject().Scan(nested(maxDepth + 1)); err == nil || !strings.Contains(err.Error(), "deeper than 512") {
		t.Errorf("got %v", err)
	}
}

func TestIntReadsEveryLength(t *testing.T) {
	for _, digits := range []string{"918273645546372819", "999999999999999999", "100000000000000001"} {
		for n := range 17 {
			for _, text := range []string{digits[:n+2], "-" + digits[:n+1]} {
				if got, ok := (Value{Raw: []byte(text), Plain: true}).Int(); !ok || strconv.FormatInt(got, 10) != text {
					t.Errorf("%s reads as %d, %t", text, got, ok)
				}
			}
		}
	}
}

func TestCheckedValuesAreWalkedAtAnyDepth(t *testing.T) {
	deep := strings.Repeat("[", 4*maxDepth) + `"]\"}"` + strings.Repeat("]", 4*maxDepth)
	var got []string
	for element := range (Value{Raw: []byte("[" + deep + ",1]")}).Elements() {
		got = append(got, string(element.Raw))
	}
	if !slices.Equal(got, []string{deep, "1"}) {
		t.Errorf("got %.20q", got)
	}
}
