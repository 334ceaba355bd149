package registry

import (
	"bytes"
	"encoding/binary"
	"encoding/json"
	"fmt"
	"os"
	"strings"
	"testing"
	"time"

	"github.com/hashicorp/go-hclog"
	"github.com/twmb/avro"
	"github.com/twmb/franz-go/pkg/sr"
	"github.com/twmb/franz-go/pkg/sr/srfake"
	"google.golang.org/protobuf/encoding/prototext"
	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/types/dynamicpb"

	"github.com/ingestd/ingestd/config"
	"github.com/ingestd/ingestd/internal/change"
)

// rig is a registry on loopback with a client.
type rig struct {
	*srfake.Registry
	t          testing.TB
	client     *Client
	translator *Translator
	log        bytes.Buffer
	subjects   int
}

func newRig(t testing.TB, opts ...srfake.Option) *rig {
	r := &rig{Registry: srfake.New(opts...), t: t}
	t.Cleanup(r.Close)
	r.connect(config.Registry{URL: r.URL()}, false)
	return r
}

func (r *rig) connect(c config.Registry, bounded bool) {
	r.client = New(c, bounded, hclog.New(&hclog.LoggerOptions{Output: &r.log, JSONFormat: true}))
	r.client.remote.timing = timing{retry: time.Millisecond, maxRetry: time.Millisecond, giveUp: 10 * time.Millisecond}
	r.translator = r.client.NewTranslator()
}

// register returns the schema's id, and a reference to it that lacks a name.
func (r *rig) register(kind sr.SchemaType, text string, references ...sr.SchemaReference) (int, sr.SchemaReference) {
	r.t.Helper()
	r.subjects++
	subject := fmt.Sprint("dir/s", r.subjects)
	id, version, err := r.RegisterSchema(subject, sr.Schema{Type: kind, Schema: text, References: references})
	must(r.t, err)
	return id, sr.SchemaReference{Subject: subject, Version: version}
}

func (r *rig) add(kind sr.SchemaType, text string, references ...sr.SchemaReference) int {
	r.t.Helper()
	id, _ := r.register(kind, text, references...)
	return id
}

func (r *rig) shared(kind sr.SchemaType, name, text string, references ...sr.SchemaReference) sr.SchemaReference {
	r.t.Helper()
	_, ref := r.register(kind, text, references...)
	ref.Name = name
	return ref
}

func (r *rig) translate(m change.Message) (*change.Message, error) {
	r.t.Helper()
	must(r.t, r.client.Fetch(r.t.Context(), []change.Message{m}))
	return r.translator.Translate(&m)
}

// want checks a value's payload, and returns its schema in short.
func (r *rig) want(value []byte, payload string) string {
	r.t.Helper()
	return r.wantMessage(change.Message{Value: value}, payload)
}

func (r *rig) wantMessage(message change.Message, payload string) string {
	r.t.Helper()
	m, err := r.translate(message)
	must(r.t, err)
	var got struct {
		Schema  connectSchema
		Payload json.RawMessage
	}
	if must(r.t, json.Unmarshal(m.Value, &got)); string(got.Payload) != payload {
		r.t.Errorf("got  %s\nwant %s", got.Payload, payload)
	}
	return got.Schema.String()
}

func (r *rig) wantError(value []byte, parts ...string) {
	r.t.Helper()
	_, err := r.translate(change.Message{Value: value})
	wantError(r.t, err, parts...)
}

type connectSchema struct {
	Type, Name, Field   string
	Optional            bool
	Parameters          map[string]string
	Fields              []connectSchema
	Items, Keys, Values *connectSchema
}

func (s connectSchema) String() string {
	out := s.Type
	if s.Field != "" {
		out = s.Field + "=" + out
	}
	if s.Name != "" && s.Fields == nil {
		out += ":" + s.Name[strings.LastIndexByte(s.Name, '.')+1:]
	}
	if scale := s.Parameters[scaleParameter]; scale != "" {
		out += "(" + s.Parameters[precisionParameter] + "," + scale + ")"
	}
	for _, part := range []*connectSchema{s.Items, s.Keys, s.Values} {
		if part != nil {
			s.Fields = append(s.Fields, *part)
		}
	}
	if s.Fields != nil {
		out += fmt.Sprint(s.Fields)
	}
	if s.Optional {
		out += "?"
	}
	return out
}

func framed(id int, body ...byte) []byte {
	return append(binary.BigEndian.AppendUint32([]byte{0}, uint32(id)), body...)
}

// avroBody has the library encode a value.
func avroBody(t testing.TB, schema string, v any) []byte {
	t.Helper()
	s, err := avro.Parse(schema)
	must(t, err)
	body, err := s.Encode(v)
	must(t, err)
	return body
}

// protoBody encodes the text form of a schema's first message type, after its path.
func protoBody(t testing.TB, schema, text string) []byte {
	t.Helper()
	file, _, err := parseProto(schema, nil)
	must(t, err)
	m := dynamicpb.NewMessage(file.Messages().Get(0))
	must(t, prototext.Unmarshal([]byte(text), m))
	body, err := proto.MarshalOptions{}.MarshalAppend([]byte{0}, m)
	must(t, err)
	return body
}

func testdata(t testing.TB, name string) string {
	text, err := os.ReadFile("testdata/" + name)
	must(t, err)
	return string(text)
}

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func equal(t testing.TB, got, want string) {
	t.Helper()
	if got != want {
		t.Errorf("got  %s\nwant %s", got, want)
	}
}

func wantError(t testing.TB, err error, parts ...string) {
	t.Helper()
	for _, part := range parts {
		if err == nil || !strings.Contains(err.Error(), part) {
			t.Errorf("got the error %v, want one with %q", err, part)
		}
	}
}
