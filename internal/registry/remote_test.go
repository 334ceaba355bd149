package registry

import (
	"crypto/tls"
	"crypto/x509"
	"fmt"
	"net/http"
	"net/http/httptest"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/ingestd/ingestd/config"
)

func TestRegistryWithItsOwnAuthority(t *testing.T) {
	server := httptest.NewTLSServer(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
		_, _ = fmt.Fprint(w, `{"schema": "\"int\""}`)
	}))
	defer server.Close()
	c := config.Registry{URL: server.URL}
	if _, err := newRemote(c, true, nil).get(t.Context(), "/schemas/ids/1", ""); err == nil || !strings.Contains(err.Error(), "is not trusted") {
		t.Errorf("with the system's roots: %v", err)
	}
	c.TLS = &tls.Config{RootCAs: x509.NewCertPool()}
	c.TLS.RootCAs.AddCert(server.Certificate())
	if doc, err := newRemote(c, true, nil).get(t.Context(), "/schemas/ids/1", ""); err != nil || doc.Text != `"int"` {
		t.Errorf("got %v, %v", doc, err)
	}
}

func TestCredentialsFollowNoRedirectToPlaintext(t *testing.T) {
	var reached atomic.Int32
	target := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
		reached.Add(1)
		_, _ = fmt.Fprint(w, `{"schema": "\"int\""}`)
	}))
	defer target.Close()
	// 0.0.0.0 is not a loopback address, and yet a dial to it reaches the target.
	front := httptest.NewServer(http.RedirectHandler(strings.Replace(target.URL, "127.0.0.1", "0.0.0.0", 1), http.StatusTemporaryRedirect))
	defer front.Close()
	c := config.Registry{URL: front.URL, Username: "me", Password: "secret"}
	_, err := newRemote(c, true, nil).get(t.Context(), "/schemas/ids/1", "")
	if wantError(t, err, "redirects to plain http", "allow_plaintext"); reached.Load() != 0 {
		t.Error("the redirect was followed")
	}
	c.AllowPlaintext = true
	must(t, checkRedirect(c)(httptest.NewRequest(http.MethodGet, "http://registry.example", nil), nil))
}
