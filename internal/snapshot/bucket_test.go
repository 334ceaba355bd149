package snapshot

import (
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/ingestd/ingestd/config"
)

func TestCredentialsComeFromTheDefaultChain(t *testing.T) {
	// The chain must find only what this test gives it, and ask no other host.
	for _, variable := range os.Environ() {
		if name, _, _ := strings.Cut(variable, "="); strings.HasPrefix(name, "AWS_") {
			t.Setenv(name, "")
		}
	}
	dir := t.TempDir()
	t.Setenv("AWS_EC2_METADATA_DISABLED", "true")
	t.Setenv("AWS_CONFIG_FILE", filepath.Join(dir, "config"))
	t.Setenv("AWS_SHARED_CREDENTIALS_FILE", filepath.Join(dir, "credentials"))

	headers := make(chan http.Header, 1)
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		headers <- r.Header
		w.WriteHeader(http.StatusNoContent)
	}))
	defer server.Close()
	mustSignWith := func(wantID, wantToken string) {
		t.Helper()
		b, err := openBucket(&config.Snapshots{Bucket: "bucket", Endpoint: server.URL, Region: "test"}, "shard-1")
		check(t, err)
		check(t, b.remove(t.Context(), "object"))
		header := <-headers
		_, credential, _ := strings.Cut(header.Get("Authorization"), "Credential=")
		id, _, _ := strings.Cut(credential, "/")
		if token := header.Get("X-Amz-Security-Token"); id != wantID || token != wantToken {
			t.Errorf("signed with key %q and token %q, want %q and %q", id, token, wantID, wantToken)
		}
	}

	mustSignWith("", "")
	check(t, os.WriteFile(filepath.Join(dir, "credentials"), []byte("[default]\naws_access_key_id=FILE\naws_secret_access_key=secret\n"), 0o600))
	mustSignWith("FILE", "")
	t.Setenv("AWS_ACCESS_KEY_ID", "ENV")
	t.Setenv("AWS_SECRET_ACCESS_KEY", "secret")
	t.Setenv("AWS_SESSION_TOKEN", "token")
	mustSignWith("ENV", "token")
}
