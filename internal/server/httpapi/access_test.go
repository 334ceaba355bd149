package httpapi

import (
	"bufio"
	"context"
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"encoding/base64"
	"encoding/pem"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/ingestd/ingestd/internal/server"
	"github.com/ingestd/ingestd/internal/value"
	"github.com/ingestd/ingestd/pipeline/session"
)

const insertion = `{"sql":"UPSERT INTO notes VALUES (1, 'a')"}`

func as(name, password string) []string {
	return []string{"Authorization", "Basic " + base64.StdEncoding.EncodeToString([]byte(name+":"+password))}
}

func TestUsers(t *testing.T) {
	r := start(t, notes)
	r.set()
	for _, sql := range []string{"DELETE FROM notes", "EXPLAIN ANALYZE DELETE FROM notes", "INSERT INTO notes VALUES (1, 'a') RETURNING id"} {
		r.sql(sql).fails(403, readOnly)
	}
	r.sql("EXPLAIN DELETE FROM notes").ok()

	r.set(`user "reader" { password = "se:crét" }`, "user \"writer\" {\npassword = \"hunter2\"\nwrites = true\n}")
	for _, wrong := range [][]string{as("reader", "hunter2"), as("reader", ""), as("hunter2", "x"), as("", ""), as("write", "rhunter2")} {
		r.get("/v1/status", wrong...).fails(401, invalidPassword)
	}
	for _, route := range routes {
		if got := r.do(route.method, route.path, ""); route.path == "/healthz" || route.path == "/readyz" {
			got.ok()
		} else if got.fails(401, invalidAuthorization).header.Get("WWW-Authenticate") == "" {
			t.Errorf("%s does not say how to authenticate", route.path)
		}
	}
	r.get("/v1/status", as("reader", "se:crét")...).ok()
	r.do("POST", "/v1/sql", insertion, as("reader", "se:crét")...).fails(403, readOnly)
	r.do("POST", "/v1/sql", insertion, as("writer", "hunter2")...).ok()
	r.set(`user "reader" { password = "new" }`)
	r.get("/v1/status", as("writer", "hunter2")...).fails(401, invalidPassword)
	if log := r.logged(); !strings.Contains(log, "event=http_refused") || strings.Contains(log, "hunter2") {
		t.Errorf("the log is %q", log)
	}
}

// The names are only written into headers: every request goes to the rig's own port.
func TestWebPagesAreRefused(t *testing.T) {
	r := start(t, notes)
	r.set("writes = true", `hosts = ["db.test"]`)
	for _, header := range [][]string{
		{"Host", "page.test"}, {"Host", "localhost.page.test:80"}, {"Host", "127.0.0.1.page.test"}, {"Host", "sub.db.test"},
		{"Origin", "https://page.test"}, {"Origin", "null"}, {"Origin", "http://" + r.address},
		{"Sec-Fetch-Site", "cross-site"}, {"Sec-Fetch-Site", "same-site"},
	} {
		r.do("POST", "/v1/sql", insertion, header...).fails(403, insufficientPrivilege)
		r.get("/v1/tables/notes/rows", header...).fails(403, insufficientPrivilege)
		r.get("/metrics", header...).fails(403, insufficientPrivilege)
	}
	for _, kind := range []string{"", "text/plain", "text/plain; application/json", "application/x-www-form-urlencoded", "multipart/form-data"} {
		r.do("POST", "/v1/sql", insertion, "Content-Type", kind).fails(415, protocolViolation)
	}
	for name := range r.do("OPTIONS", "/v1/sql", "", "Origin", "https://page.test").fails(403, insufficientPrivilege).header {
		if strings.HasPrefix(name, "Access-Control") {
			t.Errorf("a preflight got %s", name)
		}
	}
	for _, header := range [][]string{{"Host", "LOCALHOST:1"}, {"Host", "[::1]:1"}, {"Host", "DB.test.:1"}, {"Sec-Fetch-Site", "none"}} {
		r.get("/v1/tables/notes/rows", header...).is(`{"rows":[],"next":null}`)
	}
	r.do("POST", "/v1/sql", insertion, "Content-Type", "application/json; charset=utf-8").ok()
}

// selfSigned writes NAME.pem and NAME.key, a certificate for loopback that is its own authority.
func (r *rig) selfSigned(name string) tls.Certificate {
	key := must(ecdsa.GenerateKey(elliptic.P256(), rand.Reader))
	template := &x509.Certificate{NotAfter: time.Now().Add(time.Hour), IPAddresses: []net.IP{net.IPv4(127, 0, 0, 1)}}
	template.Subject.CommonName = name
	public := pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: must(x509.CreateCertificate(rand.Reader, template, template, &key.PublicKey, key))})
	private := pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: must(x509.MarshalPKCS8PrivateKey(key))})
	r.put(name+".pem", string(public))
	r.put(name+".key", string(private))
	return must(tls.X509KeyPair(public, private))
}

func TestTLSFollowsReloads(t *testing.T) {
	r, roots := start(t, notes), x509.NewCertPool()
	roots.AddCert(r.selfSigned("server").Leaf)
	own, _ := r.selfSigned("client"), r.selfSigned("other")
	demand := func(more string) { r.set("tls {\ncert_file = \"server.pem\"\nkey_file = \"server.key\"", more, "}") }
	refused := func() {
		t.Helper()
		r.get("/v1/status").fails(403, invalidAuthorization) // on the connection that is open
		if got, err := r.try(r.request("GET", "/v1/status", "")); err == nil && got.status != 400 {
			t.Errorf("a new connection got %d", got.status)
		}
	}
	connect := func(certificates ...tls.Certificate) {
		r.scheme, r.client = "https", &http.Client{Transport: &http.Transport{TLSClientConfig: &tls.Config{RootCAs: roots, Certificates: certificates}}}
		r.get("/v1/status").ok()
	}
	r.get("/v1/status").ok()
	demand("")
	refused()
	connect()
	demand(`client_ca_file = "client.pem"`)
	refused()
	connect(own)
	demand(`client_ca_file = "client.pem"`)
	r.get("/v1/status").ok()
	r.get("/v1/status").ok()
	demand(`client_ca_file = "other.pem"`)
	refused()
}

func TestSizes(t *testing.T) {
	r := start(t, notes)
	r.set("writes = true", `max_request = "1KiB"`, `max_result = "1KiB"`)
	long := `{"sql":"SELECT 1` + strings.Repeat(" ", 1024-len(`{"sql":"SELECT 1"}`)) + `"}`
	r.do("POST", "/v1/sql", long).ok()
	r.do("POST", "/v1/sql", long+" ").fails(413, "54000")
	chunked := r.request("POST", "/v1/sql", long+" ")
	chunked.ContentLength = -1
	must(r.try(chunked)).fails(413, "54000")

	r.sql("INSERT INTO notes VALUES (1, repeat('a', 600)), (2, repeat('b', 600)) RETURNING *").fails(422, "54000").has(`"affected":2`)
	r.sql("SELECT * FROM notes").fails(422, "54000")
	r.get("/v1/tables/notes/rows").fails(422, "54000")
	r.pagesEqual("/v1/tables/notes/rows?gt=1", 1, "SELECT * FROM notes WHERE id = 2")
}

// send opens a connection of its own, and writes to it.
func (r *rig) send(text string) *bufio.Reader {
	conn := must(net.Dial("tcp", r.address))
	r.Cleanup(func() { check(conn.Close()) })
	check(conn.(*net.TCPConn).SetReadBuffer(64 << 10))
	must(io.WriteString(conn, text))
	return bufio.NewReader(conn)
}

func post(body string) string {
	return fmt.Sprintf("POST /v1/sql HTTP/1.1\r\nHost: localhost\r\nContent-Type: application/json\r\nContent-Length: %d\r\n\r\n%s", len(body), body)
}

func (r *rig) firstLine(from *bufio.Reader, want string) {
	if r.Helper(); !strings.Contains(must(from.ReadString('\n')), want) {
		r.Errorf("the status is not %s", want)
	}
}

func TestSlowClients(t *testing.T) {
	r := start(t, notes)
	r.set(`timeout = "30ms"`)
	r.firstLine(r.send(strings.TrimSuffix(post(insertion), "}")), "408")
	thousand := "(VALUES (0)" + strings.Repeat(", (0)", 999) + ")"
	r.sql(fmt.Sprintf("SELECT count(*) FROM %s a, %[1]s b, %[1]s c, %[1]s d", thousand)).fails(504, queryCanceled)

	// A client that asks for more than the buffers hold, and does not read, is cut off.
	r.firstLine(r.send(strings.Repeat("GET /v1/openapi.json HTTP/1.1\r\nHost: localhost\r\n\r\n", 1200)), "200")
	r.eventually(func() bool {
		got, err := r.try(r.request("GET", "/metrics", ""))
		return err == nil && strings.Contains(got.body, "\ningestd_http_connections 1\n")
	})

	// Two answers that are not read take all the room for large ones, and hold up nothing else.
	r.set("writes = true", `max_result = "13MiB"`)
	query := `{"sql":"SELECT repeat('a', 12000) FROM ` + thousand + ` v"}`
	r.firstLine(r.send(post(query)), "200")
	r.firstLine(r.send(post(query)), "200")
	r.do("POST", "/v1/sql", query).fails(503, "53200")
	r.do("POST", "/v1/sql", insertion).ok()
}

func TestMaxConnections(t *testing.T) {
	r := start(t, notes)
	r.set("max_connections = 1")
	r.firstLine(r.send("GET /v1/status HTTP/1.1\r\nHost: localhost\r\n\r\n"), "200")
	r.get("/v1/status").fails(503, tooManyConnections)
	r.get("/healthz").ok()
	r.set("max_connections = 10")
	r.get("/v1/status").ok()

	r.set("max_connections = 1")
	for range spareConnections {
		r.send("")
	}
	if _, err := r.send("").ReadByte(); !errors.Is(err, io.EOF) {
		t.Errorf("a connection past the spare ones got %v", err)
	}
}

// stalling is a database whose statements end only with their context, or else fail.
type stalling struct {
	server.Database
	entered chan struct{}
	left    atomic.Bool
}

func (s *stalling) Run(ctx context.Context, p *session.Prepared, _ []value.Value, _ session.Results) error {
	if p.Writes {
		return errors.New("cannot write /some/path")
	}
	close(s.entered)
	<-ctx.Done()
	s.left.Store(true)
	return ctx.Err()
}

func TestFailingAndStopping(t *testing.T) {
	db := &stalling{entered: make(chan struct{})}
	r := startWith(t, notes, func(shard server.Database) server.Database { db.Database = shard; return db })
	if got := r.sql("DELETE FROM notes").fails(500, internalError); strings.Contains(got.body, "/some/path") || !strings.Contains(r.logged(), "/some/path") {
		t.Errorf("the cause belongs in the log alone: %s%s", got.body, r.logged())
	}
	silent, answer := r.send(""), make(chan reply)
	go func() { answer <- r.sql("SELECT 1") }()
	<-db.entered
	if r.stop(); !db.left.Load() {
		t.Error("Serve returned with the database in use")
	}
	(<-answer).fails(503, adminShutdown)
	if _, err := silent.ReadByte(); err == nil {
		t.Error("a connection is still open")
	}
}

func TestOnlyProbesAreAnsweredDuringRecovery(t *testing.T) {
	recovered := make(chan struct{})
	r := startRecovering(t, notes, func(db server.Database) server.Database { return db }, recovered)
	answer := make(chan reply)
	go func() { answer <- r.sql("SELECT 1") }()
	r.get("/healthz").ok()
	r.get("/readyz").fails(503, cannotConnectNow).has("recovering")
	select {
	case early := <-answer:
		t.Fatalf("a statement was answered with %s", early.body)
	default:
	}
	close(recovered)
	(<-answer).ok()
}
