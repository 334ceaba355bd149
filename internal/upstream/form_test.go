package upstream

import (
	"bytes"
	"testing"

	"github.com/ingestd/ingestd/internal/value"
)

func sameJSON(t *testing.T, f Form, a, b string) bool {
	t.Helper()
	x, err := value.Parse(jsonType, a)
	must(t, err)
	y, err := value.Parse(jsonType, b)
	must(t, err)
	return bytes.Equal(f.AppendCanonical(nil, x), f.AppendCanonical(nil, y))
}

func TestMySQLJSONIsEqualInBothSpellings(t *testing.T) {
	for _, test := range []struct {
		a, b string
		same bool
	}{
		{`[2e23, true]`, `[199999999999999983222784, true]`, true},
		{`{"a\"": "2020-01-02 03:04:00.000000"}`, `{"a\"": "2020-01-02 03:04:00"}`, true},
		{`"-838:02:03.500000"`, `"-838:02:03.5"`, true},
		{`"base64:type15:/w\nE="`, `"/wE="`, true},
		{`"01:02:03.500000"`, `"01:02:03.05"`, false},
		{`"1.50"`, `"1.5"`, false},
		{`["\\", 1]`, `["\\", 10]`, false},
		{`-0.1`, `0.1`, false},
	} {
		if sameJSON(t, respelled, test.a, test.b) != test.same || sameJSON(t, Exact, test.a, test.b) {
			t.Errorf("%+v is judged otherwise", test)
		}
	}
}

func FuzzRespell(f *testing.F) {
	f.Add(`{"a\\": [1e400, "01:02:03.0", false]}`)
	f.Fuzz(func(t *testing.T, text string) {
		doc, err := value.Parse(jsonType, text)
		if err == nil && sameJSON(t, respelled, "["+doc.Str()+",1]", "["+doc.Str()+",2]") {
			t.Error("what follows the document is lost")
		}
	})
}
