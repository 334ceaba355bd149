package pgwire

import (
	"crypto/ed25519"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"io"
	"net"
	"strings"
	"testing"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgproto3"

	"github.com/ingestd/ingestd/config"
)

// endless takes far longer than any test over a table of a thousand rows.
const endless = "SELECT count(*) FROM t a, t b, t c, t d"

func TestUsers(t *testing.T) {
	r := newRig(t)
	anonymous := r.connect()
	r.reload(func(a *config.API) {
		a.Users = map[string]config.User{"ann": {Password: "pä,ss=", Writes: true}, "bob": {Password: "bell\a"}}
	})
	r.ask(anonymous, "SELECT 1", "FATAL 28000")
	for _, settings := range []string{"password=wrong", "user=eve password=pä,ss=", "user=bob password=pä,ss="} {
		_, err := r.dial(settings)
		r.refused(err, "28P01")
	}
	ann, bob := r.connect("password=pä,ss= require_auth=scram-sha-256"), r.connect("user=bob password=bell\a")
	r.insertRows(ann, 1)
	for _, sql := range []string{"DELETE FROM t", "EXPLAIN ANALYZE DELETE FROM t"} {
		r.ask(bob, sql, "ERROR 25006, I")
	}
	r.ask(bob, "BEGIN READ WRITE; DELETE FROM t", "BEGIN, ERROR 25006, E")

	r.ask(ann, "BEGIN; DELETE FROM t", "BEGIN, DELETE 1, T")
	r.reload(func(a *config.API) {
		a.Users = map[string]config.User{"ann": {Password: "pä,ss="}, "bob": {Password: "new"}}
	})
	r.ask(ann, "COMMIT", "ERROR 25006, default_transaction_read_only=on, I")
	r.ask(ann, "SELECT count(*) FROM t", "[1], SELECT 1, I")
	r.ask(bob, "ROLLBACK", "FATAL 28000")
}

// It has kept no record of its queries, so its commit could not check them.
func TestAGrantDoesNotReachATransactionThatHasRead(t *testing.T) {
	r := newRig(t)
	r.reload(func(a *config.API) { a.Writes = false })
	c := r.connect()
	r.ask(c, "BEGIN ISOLATION LEVEL SERIALIZABLE; SELECT count(*) FROM t", "BEGIN, [0], SELECT 1, T")
	r.reload(func(a *config.API) { a.Writes = true })
	r.ask(c, "INSERT INTO t (id) VALUES (1)", "ERROR 25006, default_transaction_read_only=off, E")
	r.ask(c, "ROLLBACK; INSERT INTO t (id) VALUES (1)", "ROLLBACK, INSERT 0 1, I")
}

// selfSigned returns a certificate, and the authorities that vouch for it alone.
func (r *rig) selfSigned() ([]tls.Certificate, *x509.CertPool) {
	public, private, err := ed25519.GenerateKey(nil)
	r.must(err)
	template := &x509.Certificate{NotAfter: time.Now().Add(time.Hour)}
	raw, err := x509.CreateCertificate(rand.Reader, template, template, public, private)
	r.must(err)
	leaf, err := x509.ParseCertificate(raw)
	r.must(err)
	authorities := x509.NewCertPool()
	authorities.AddCert(leaf)
	return []tls.Certificate{{Certificate: [][]byte{raw}, PrivateKey: private}}, authorities
}

func TestTLSIsDemanded(t *testing.T) {
	r := newRig(t)
	own, _ := r.selfSigned()
	plain := r.connect()
	r.reload(func(a *config.API) { a.TLS = &tls.Config{Certificates: own} })
	r.ask(plain, "SELECT 1", "FATAL 28000")
	_, err := r.dial("sslmode=disable")
	r.refused(err, "28000")
	r.ask(r.connect("sslmode=require"), "SELECT 1", "[1], SELECT 1, I")
}

func TestAReloadEndsTheSessionOfACertificateNoLongerTrusted(t *testing.T) {
	r := newRig(t)
	own, others := r.selfSigned()
	client, trusted := r.selfSigned()
	demand := func(authorities *x509.CertPool) {
		r.reload(func(a *config.API) {
			a.TLS = &tls.Config{Certificates: own, ClientCAs: authorities, ClientAuth: tls.RequireAndVerifyClientCert}
		})
	}
	demand(trusted)
	settings, err := pgx.ParseConfig("postgres://ann@" + r.address + "?sslmode=require")
	r.must(err)
	settings.TLSConfig.Certificates = client
	c, err := pgx.ConnectConfig(t.Context(), settings)
	r.must(err)
	defer func() { _ = c.Close(t.Context()) }()
	demand(trusted)
	r.ask(c, "SELECT 1", "[1], SELECT 1, I")
	demand(others)
	r.ask(c, "SELECT 1", "FATAL 28000")
}

func TestStartupSettings(t *testing.T) {
	r := newRig(t)
	c := r.connect(`TimeZone=Asia/Tokyo max_protocol_version=3.2 options='-c application_name=a\\ b --statement-timeout=9s'`)
	r.ask(c, "RESET ALL; SHOW TimeZone; SHOW application_name; SHOW statement_timeout", "RESET, [Asia/Tokyo], SHOW, [a b], SHOW, [9s], SHOW, I")
	_, err := r.dial("client_encoding=LATIN1")
	r.refused(err, "0A000")
}

func TestNoAnswerButToTheProtocol(t *testing.T) {
	r := newRig(t)
	r.reload(func(a *config.API) { a.IdleTimeout = 50 * time.Millisecond })
	startup, err := (&pgproto3.StartupMessage{ProtocolVersion: pgproto3.ProtocolVersion30, Parameters: map[string]string{"user": "ann"}}).Encode(nil)
	r.must(err)
	for _, request := range []string{"POST / HTTP/1.1\r\nHost: localhost\r\n\r\n" + string(startup), "", string(startup[:9])} {
		socket, err := net.Dial("tcp", r.address)
		r.must(err)
		_, err = io.WriteString(socket, request)
		r.must(err)
		if answer, _ := io.ReadAll(socket); len(answer) > 0 {
			t.Errorf("%q was answered with %q", request, answer)
		}
		r.must(socket.Close())
	}
}

func TestCancelWhenFull(t *testing.T) {
	r := newRig(t)
	r.reload(func(a *config.API) { a.MaxConnections, a.Timeout = 1, time.Hour })
	c := r.connect()
	_, err := r.dial("")
	r.refused(err, "53300")
	r.insertRows(c, 1000)
	r.must(c.PgConn().CancelRequest(t.Context())) // of nothing
	r.db.onRun.Store(new(func() { _ = c.PgConn().CancelRequest(t.Context()) }))
	r.ask(c, endless, "ERROR 57014, I")

	r.db.onRun.Store(new(func() {
		key := append([]byte{}, c.PgConn().SecretKey()...)
		key[0]++
		request, _ := (&pgproto3.CancelRequest{ProcessID: c.PgConn().PID(), SecretKey: key}).Encode(nil)
		if socket, err := net.Dial("tcp", r.address); err == nil {
			_, _ = socket.Write(request)
			_, _ = io.ReadAll(socket)
			_ = socket.Close()
		}
	}))
	r.ask(c, "SELECT count(*) FROM t a, t b WHERE a.id < 10", "[9000], SELECT 1, I")
}

func TestLimits(t *testing.T) {
	r := newRig(t)
	c, idle := r.connect(), r.connect()
	r.insertRows(c, 1000)
	r.ask(c, "SET statement_timeout = 10; "+endless, "SET, ERROR 57014, I")
	r.ask(c, "SELECT count(*) FROM t a, t b WHERE a.id < 10", "[9000], SELECT 1, I")

	r.reload(func(a *config.API) { a.IdleTimeout, a.MaxRequest = 10*time.Millisecond, 100 })
	r.ask(idle, "BEGIN; DELETE FROM t", "BEGIN, DELETE 1000, T")
	r.exchange(idle, "FATAL 25P03")
	r.ask(c, "SELECT count(*) FROM t", "[1000], SELECT 1, I")
	r.ask(c, "SELECT '"+strings.Repeat("x", 1<<20)+"'", "FATAL 54000")
}

func TestSlowReader(t *testing.T) {
	r := newRig(t)
	r.reload(func(a *config.API) { a.MaxResult, a.Timeout = 1<<40, time.Hour })
	writer := r.connect()
	r.insertRows(writer, 1000)
	stall := func() {
		client := r.connect().PgConn().Frontend()
		for range 200 { // more than any socket holds, even if each is cut short by the timeout
			client.Send(&pgproto3.Query{String: "SELECT id, repeat('x', 1000000) FROM t"})
		}
		r.must(client.Flush())
		_, err := client.Receive()
		r.must(err)
	}
	stall()
	for range 20 {
		r.ask(writer, "UPDATE t SET price = price + 1", "UPDATE 1000, I")
	}

	// One that does not read loses its place.
	r.reload(func(a *config.API) { a.MaxConnections, a.Timeout = 3, 300*time.Millisecond })
	stall()
	for _, err := r.dial(""); err != nil; _, err = r.dial("") {
		if codeOf(err) != "53300" {
			t.Fatal(err)
		}
		time.Sleep(50 * time.Millisecond)
	}
}

func TestPanicEndsOnlyItsConnection(t *testing.T) {
	r := newRig(t)
	c, other := r.connect(), r.connect()
	r.db.onRun.Store(new(func() { panic("bug") }))
	r.ask(c, "SELECT 1", "FATAL XX000")
	r.ask(other, "SELECT 1", "[1], SELECT 1, I")
}
