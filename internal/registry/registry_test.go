package registry

import (
	"context"
	"encoding/base64"
	"errors"
	"fmt"
	"net/http"
	"regexp"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/twmb/franz-go/pkg/sr"
	"github.com/twmb/franz-go/pkg/sr/srfake"

	"github.com/ingestd/ingestd/config"
	"github.com/ingestd/ingestd/internal/change"
)

const translatedOne = `{"schema":{"type":"int64","optional":false},"payload":1}`

func (r *rig) events() string {
	return strings.Join(regexp.MustCompile(`registry_\w+`).FindAllString(r.log.String(), -1), " ")
}

// answer has the registry give one answer to every request.
func (r *rig) answer(status int, body string) {
	r.ClearInterceptors()
	r.Intercept(func(w http.ResponseWriter, _ *http.Request) bool {
		w.WriteHeader(status)
		fmt.Fprint(w, body)
		return true
	})
}

func (r *rig) fetch(id int) error {
	return r.client.Fetch(r.t.Context(), []change.Message{{Value: framed(id)}})
}

func TestFraming(t *testing.T) {
	r := newRig(t)
	id, ref := r.register(sr.TypeAvro, `"long"`)
	stored, _ := r.GetSchema(ref.Subject, ref.Version)
	guid, err := new(sr.ConfluentHeader).AppendEncodeGUID(nil, stored.GUID, nil)
	must(t, err)
	headers := func(id []byte) []change.Header {
		return []change.Header{{Name: "__key_schema_id", Value: framed(99)}, {Name: "__key_schema_id", Value: id}, {Name: "__value_schema_id", Value: id}}
	}
	for _, m := range []change.Message{
		{Key: framed(id, 2), Value: framed(id, 2)},
		{Key: append(guid[:17:17], 2), Value: append(guid[:17:17], 2)},
		{Key: []byte{2}, Value: []byte{2}, Headers: headers(guid)},
		{Key: []byte{2}, Value: []byte{2}, Headers: headers(framed(id))},
	} {
		got, err := r.translate(m)
		must(t, err)
		equal(t, string(got.Key)+string(got.Value), translatedOne+translatedOne)
	}

	tombstone, err := r.translate(change.Message{Key: []byte{2}, Headers: headers(guid), Offset: 7})
	if must(t, err); tombstone.Value != nil || tombstone.Offset != 7 || string(tombstone.Key) != translatedOne {
		t.Errorf("got %+v", tombstone)
	}
	plain, err := r.translate(change.Message{Key: []byte{0, 0, 0, 0, 0, 0, 0, 5}, Value: []byte(`{"a":1}`)})
	must(t, err)
	equal(t, string(plain.Key)+string(plain.Value), "\x00\x00\x00\x00\x00\x00\x00\x05"+`{"a":1}`)

	_, err = r.translate(change.Message{Value: []byte{2}, Headers: headers([]byte("x"))})
	wantError(t, err, "__value_schema_id holds no schema id")
}

func TestOutageIsWaitedOutAndLoggedOnce(t *testing.T) {
	r := newRig(t)
	id := r.add(sr.TypeAvro, `{"type":"array","items":"E"}`, r.shared(sr.TypeAvro, "E", `{"type":"enum","name":"E","symbols":["A"]}`))
	var failures, roots atomic.Int32
	r.Intercept(func(w http.ResponseWriter, req *http.Request) bool {
		if strings.HasPrefix(req.URL.Path, "/schemas/") {
			roots.Add(1)
		}
		if !strings.HasPrefix(req.URL.Path, "/subjects/") {
			return false
		}
		switch failures.Add(1) {
		case 1:
			w.WriteHeader(http.StatusServiceUnavailable)
		case 2:
			w.WriteHeader(http.StatusTooManyRequests)
		case 3:
			fmt.Fprint(w, "<html>")
		case 4:
			fmt.Fprint(w, "{}")
		case 5, 6:
			panic(http.ErrAbortHandler)
		default:
			return false
		}
		return true
	})
	var fetchers sync.WaitGroup
	for range 4 {
		fetchers.Go(func() {
			if err := r.fetch(id); err != nil {
				t.Error(err)
			}
		})
	}
	fetchers.Wait()
	r.want(framed(id, 2, 0, 0), `["A"]`)
	if equal(t, r.events(), "registry_down registry_up"); roots.Load() != 1 {
		t.Errorf("the schema was fetched %d times", roots.Load())
	}
}

func TestOutageEndsOnlyByContextOrBound(t *testing.T) {
	r := newRig(t)
	r.answer(http.StatusBadGateway, "")
	ctx, cancel := context.WithTimeout(t.Context(), 50*time.Millisecond)
	defer cancel()
	if err := r.client.Fetch(ctx, []change.Message{{Key: framed(1)}}); !errors.Is(err, context.DeadlineExceeded) {
		t.Errorf("got %v", err)
	}
	r.connect(config.Registry{URL: r.URL()}, true)
	wantError(t, r.fetch(1), "out of reach", "502")
}

func TestCredentials(t *testing.T) {
	r := newRig(t, srfake.WithAuth("Basic "+base64.StdEncoding.EncodeToString([]byte("me:secret"))))
	id := r.add(sr.TypeAvro, `"long"`)
	withUser := strings.Replace(r.URL(), "//", "//me:secret@", 1)
	for _, c := range []config.Registry{{URL: r.URL(), Username: "me", Password: "secret"}, {URL: withUser}} {
		r.connect(c, true)
		r.want(framed(id, 2), "1")
	}
	r.connect(config.Registry{URL: r.URL(), Username: "me", Password: "secret2"}, false)
	refused := r.fetch(id)
	wantError(t, refused, "refused the credentials")

	r.connect(config.Registry{URL: withUser}, true)
	r.answer(http.StatusInternalServerError, "you sent secret")
	down := r.fetch(id)
	r.connect(config.Registry{URL: withUser + "\x00"}, true)
	malformed := r.fetch(id)
	wantError(t, malformed, "not an http or https URL")
	if said := fmt.Sprint(refused, down, malformed, r.log.String()); strings.Contains(said, "secret") {
		t.Errorf("the password is in %s", said)
	}
}

func TestUnknownIDIsTheMessagesErrorUntilItIsKnown(t *testing.T) {
	r := newRig(t)
	r.wantError(framed(5, 2), "the message's value", "does not know schema 5")
	r.SeedSchema("late", 1, 5, sr.Schema{Schema: `"long"`})
	r.want(framed(5, 2), "1")
}

func TestWrongAnswersAreNoMessagesFault(t *testing.T) {
	r := newRig(t)
	r.answer(http.StatusNotFound, `{"error_code":404}`)
	wantError(t, r.fetch(1), "404", "check that it is the url")
	r.answer(http.StatusOK, strings.Repeat(" ", maxAnswerBytes+1))
	wantError(t, r.fetch(1), "more than 16 MiB")
}

func TestUnusableSchemaIsTheMessagesError(t *testing.T) {
	r := newRig(t)
	id := 0
	for answer, want := range map[string]string{
		`{"schema":"{\"type\":\"nope\"}"}`:                           "nope",
		`{"schema":"message {","schemaType":"PROTOBUF"}`:             "syntax error",
		`{"schema":"import \"a.proto\";","schemaType":"PROTOBUF"}`:   `"a.proto" is not among its references`,
		`{"schema":"{\"$ref\":\"other.json\"}","schemaType":"JSON"}`: `"other.json" is not among its references`,
		`{"schema":"x","schemaType":"XML"}`:                          `its type is "XML"`,
	} {
		r.answer(http.StatusOK, answer)
		id++
		r.wantError(framed(id, 0), "cannot be used", want)
	}
	r.ClearInterceptors()
	r.Intercept(func(w http.ResponseWriter, req *http.Request) bool {
		if req.URL.Path != "/schemas/ids/99" {
			return false
		}
		fmt.Fprint(w, `{"schema":"\"E\"","references":[{"name":"E","subject":"gone","version":1}]}`)
		return true
	})
	r.wantError(framed(99, 0), `subject "gone"`)
}
