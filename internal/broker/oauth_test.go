package broker

import (
	"fmt"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/ingestd/ingestd/config"
)

func TestTokensAreRenewedBeforeTheyExpire(t *testing.T) {
	var status, issued atomic.Int64
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
		w.Header().Set("Content-Type", "application/json")
		if w.WriteHeader(int(status.Load())); status.Load() == http.StatusOK {
			_, _ = fmt.Fprintf(w, `{"access_token": "token%d", "expires_in": 100}`, issued.Add(1))
		}
	}))
	defer server.Close()
	i, began := newIssuer(config.OAuth{TokenURL: server.URL, ClientID: "a", ClientSecret: "b"}), time.Now()
	for _, step := range []struct {
		second, status int64
		want           string
		refusal        bool
	}{
		{0, 200, "token1", false},
		{20, 200, "token1", false},
		{55, 200, "token2", false},
		{110, 503, "token2", false},
		{160, 503, "HTTP status 503", false},
		{161, 200, "HTTP status 503", false}, // the issuer is left to rest
		{165, 200, "token3", false},
		{220, 401, "refused the client_id", true},
	} {
		status.Store(step.status)
		i.now = func() time.Time { return began.Add(time.Duration(step.second) * time.Second) }
		token, err := i.token(t.Context())
		if !strings.Contains(fmt.Sprint(token, err), step.want) || (AsAuthError(config.Auth{}, err) != nil) != step.refusal {
			t.Fatalf("%+v: got %q, %v", step, token, err)
		}
	}
}

func TestATokenFileIsReadHoweverItWasSaved(t *testing.T) {
	path := filepath.Join(t.TempDir(), "token")
	for _, content := range []string{"a.b", " a.b \r\n\r\n", "\ufeffa.b\n", "\xff\xfea\x00.\x00b\x00\r\x00\n\x00"} {
		if err := os.WriteFile(path, []byte(content), 0o600); err != nil {
			t.Fatal(err)
		}
		if token, err := readToken(path); token != "a.b" || err != nil {
			t.Errorf("%q gave %q, %v", content, token, err)
		}
	}
}
