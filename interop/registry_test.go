//go:build interop && linux

package interop

import (
	"crypto/tls"
	"crypto/x509"
	"fmt"
	"io"
	"log"
	"net/http"
	"net/http/httptest"
	"path/filepath"
	"testing"

	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/ingestd/ingestd/internal/broker/brokertest"
)

// The registry is a stand-in, with one schema, that demands a client's certificate and a password.
func TestAuthenticationToARegistry(t *testing.T) {
	dir := t.TempDir()
	pairs := map[string]tls.Certificate{}
	for _, name := range []string{"server", "client", "other"} {
		selfSigned(t, dir, name)
		pair, err := tls.LoadX509KeyPair(filepath.Join(dir, name+".crt"), filepath.Join(dir, name+".pem"))
		check(t, err)
		pairs[name] = pair
	}
	registry := httptest.NewUnstartedServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if user, password, _ := r.BasicAuth(); user != "ingestd" || password != "s3cret" {
			w.WriteHeader(http.StatusUnauthorized)
			return
		}
		_, _ = fmt.Fprintf(w, `{"schema":%q}`, `{"type":"record","name":"row","fields":[{"name":"id","type":"long"}]}`)
	}))
	registry.Config.ErrorLog = log.New(io.Discard, "", 0)
	registry.TLS = &tls.Config{Certificates: []tls.Certificate{pairs["server"]}, ClientAuth: tls.RequireAndVerifyClientCert, ClientCAs: x509.NewCertPool()}
	registry.TLS.ClientCAs.AddCert(pairs["client"].Leaf)
	registry.StartTLS()
	defer registry.Close()

	b := brokertest.StartKafka(t, 1, "rows")
	check(t, b.Client.ProduceSync(t.Context(), &kgo.Record{Topic: "rows", Value: []byte{0, 0, 0, 0, 1, 14}}).FirstErr()) // schema 1, and 7 in zigzag form
	reader := func(password, authority, client string) *daemon {
		return readerOf(t, b.Addrs()[0], fmt.Sprintf("schema_registry {\nurl = %q\nusername = \"ingestd\"\npassword = %q\n%s}",
			registry.URL, password, tlsBlock(dir, authority, client)))
	}
	d := reader("s3cret", "server", "client")
	d.catchUp(t)
	d.discreetLog(t)
	d.mustHold(t, "[{7}]")
	reader("not s3cret", "server", "client").mustGiveUp(t, "refused the credentials")
	reader("s3cret", "other", "client").mustGiveUp(t, "is not trusted")
	reader("s3cret", "server", "other").mustGiveUp(t, "refused the client's certificate")
}
