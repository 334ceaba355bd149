package httpapi

import (
	"context"
	"encoding/json"
	"io"
	"net"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/cockroachdb/pebble/v2/vfs"
	"github.com/hashicorp/go-hclog"

	"github.com/ingestd/ingestd/config"
	"github.com/ingestd/ingestd/internal/budget"
	"github.com/ingestd/ingestd/internal/server"
	"github.com/ingestd/ingestd/internal/sqlerr"
	"github.com/ingestd/ingestd/pipeline"
)

func must[T any](v T, err error) T {
	check(err)
	return v
}

func check(err error) {
	if err != nil {
		panic(err)
	}
}

const notes = `
table "notes" {
  column "id" { type = "bigint" }
  column "body" { type = "text" }
  primary_key = ["id"]
  index "by_body" { columns = ["body"] }
}
`

const notesFromFile = notes + `
source "file" "files" {}
pipeline "notes" {
  source = "files"
  topics = ["notes.jsonl"]
  format = "json"
  table  = "notes"
}
`

// rig is a shard with a server on a loopback port. It lets anyone write until told otherwise.
type rig struct {
	*testing.T
	dir, address, scheme string
	shard                *pipeline.Shard
	api                  atomic.Pointer[config.API]
	client               *http.Client
	// stop returns once Serve has.
	stop func()

	mu  sync.Mutex
	log strings.Builder
}

func start(t *testing.T, hcl string) *rig {
	return startWith(t, hcl, func(db server.Database) server.Database { return db })
}

func startWith(t *testing.T, hcl string, wrap func(server.Database) server.Database) *rig {
	return startRecovering(t, hcl, wrap, nil)
}

func startRecovering(t *testing.T, hcl string, wrap func(server.Database) server.Database, recovered chan struct{}) *rig {
	r := &rig{T: t, dir: t.TempDir(), scheme: "http", client: &http.Client{Transport: new(http.Transport)}}
	r.put("notes.jsonl", "")
	r.shard = must(pipeline.Open(pipeline.Options{FS: vfs.NewMem(), Dir: "shard", Budget: budget.Of(128 << 20), Workers: 1, Log: hclog.NewNullLogger(), Now: time.Now}))
	check(r.shard.Configure(r.load(hcl)))
	r.set("writes = true")
	listener := must(net.Listen("tcp", "127.0.0.1:0"))
	r.address = listener.Addr().String()
	ctx, cancel := context.WithCancel(t.Context())
	var serving sync.WaitGroup
	serving.Go(func() {
		Serve(ctx, listener, server.Options{Database: wrap(r.shard), Recovered: recovered, API: r.api.Load, Log: hclog.New(&hclog.LoggerOptions{Output: r}), Version: "v0"})
	})
	r.stop = func() { cancel(); serving.Wait() }
	t.Cleanup(func() { r.client.CloseIdleConnections(); r.stop(); check(r.shard.Close()) })
	return r
}

func (r *rig) Write(line []byte) (int, error) {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.log.Write(line)
}

func (r *rig) logged() string {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.log.String()
}

func (r *rig) put(name, text string) {
	check(os.WriteFile(filepath.Join(r.dir, name), []byte(text), 0o600))
}

func (r *rig) load(hcl string) *config.Config {
	r.put("a.hcl", "data_dir = \"data\"\n"+hcl)
	return must(config.Load(r.dir))
}

// set replaces the settings of the api block, as a reload does.
func (r *rig) set(settings ...string) {
	r.api.Store(&r.load("api {\nhttp = \"127.0.0.1:0\"\n" + strings.Join(settings, "\n") + "\n}\n").API)
}

type reply struct {
	t      *testing.T
	status int
	header http.Header
	body   string
}

// request takes headers as names and values in turn.
func (r *rig) request(method, path, body string, headers ...string) *http.Request {
	request := must(http.NewRequest(method, r.scheme+"://"+r.address+path, strings.NewReader(body)))
	request.Header.Set("Content-Type", "application/json")
	for ; len(headers) > 0; headers = headers[2:] {
		if request.Header.Set(headers[0], headers[1]); headers[0] == "Host" {
			request.Host = headers[1]
		}
	}
	return request
}

func (r *rig) try(request *http.Request) (reply, error) {
	response, err := r.client.Do(request)
	if err != nil {
		return reply{}, err
	}
	defer func() { check(response.Body.Close()) }()
	body, err := io.ReadAll(response.Body)
	return reply{r.T, response.StatusCode, response.Header, strings.TrimSpace(string(body)) + "\n"}, err
}

func (r *rig) do(method, path, body string, headers ...string) reply {
	return must(r.try(r.request(method, path, body, headers...)))
}

func (r *rig) get(path string, headers ...string) reply { return r.do("GET", path, "", headers...) }

func (r *rig) sql(sql string, params ...any) reply {
	return r.do("POST", "/v1/sql", string(must(json.Marshal(map[string]any{"sql": sql, "params": params}))))
}

func (r reply) ok() reply {
	if r.t.Helper(); r.status != http.StatusOK {
		r.t.Fatalf("status %d: %s", r.status, r.body)
	}
	return r
}

func (r reply) is(want string) {
	if r.t.Helper(); r.ok().body != want+"\n" {
		r.t.Errorf("got  %swant %s", r.body, want)
	}
}

func (r reply) has(parts ...string) {
	r.t.Helper()
	for _, part := range parts {
		if !strings.Contains(r.body, part) {
			r.t.Errorf("no %s in %s", part, r.body)
		}
	}
}

func (r reply) fails(status int, code sqlerr.Code) reply {
	r.t.Helper()
	var got struct{ Error problem }
	if err := json.Unmarshal([]byte(r.body), &got); err != nil || r.status != status || got.Error.Code != code || got.Error.Message == "" {
		r.t.Errorf("want %d and %s, got %d: %.300s", status, code, r.status, r.body)
	}
	return r
}

type page struct {
	Rows []json.RawMessage
	Next string
}

func (r reply) page() (p page) {
	r.t.Helper()
	check(json.Unmarshal([]byte(r.ok().body), &p))
	return p
}

func (p page) rows() (all []string) {
	for _, row := range p.Rows {
		all = append(all, string(row))
	}
	return all
}

// eventually is for what no request can wait for.
func (r *rig) eventually(done func() bool) {
	r.Helper()
	for giveUp := time.Now().Add(time.Minute); !done(); time.Sleep(2 * time.Millisecond) {
		if time.Now().After(giveUp) {
			r.Fatal("it never came about")
		}
	}
}
