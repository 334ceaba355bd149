package awscreds

import (
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"
)

// isolate has the chain find only the shared file that it returns, and ask no other host.
func isolate(t *testing.T) (configFile string) {
	for _, variable := range os.Environ() {
		if name, _, _ := strings.Cut(variable, "="); strings.HasPrefix(name, "AWS_") {
			t.Setenv(name, "")
		}
	}
	dir := t.TempDir()
	configFile = filepath.Join(dir, "config")
	t.Setenv("AWS_EC2_METADATA_DISABLED", "true")
	t.Setenv("AWS_CONFIG_FILE", configFile)
	t.Setenv("AWS_SHARED_CREDENTIALS_FILE", filepath.Join(dir, "credentials"))
	return configFile
}

func write(t *testing.T, path, content string) {
	t.Helper()
	if err := os.WriteFile(path, []byte(content), 0o600); err != nil {
		t.Fatal(err)
	}
}

func TestRotatedKeysAreReadAgain(t *testing.T) {
	file := isolate(t)
	chain := Chain{Profile: "team"}
	for _, id := range []string{"OLD", "NEW"} {
		write(t, file, "[profile team]\naws_access_key_id="+id+"\naws_secret_access_key=secret\n")
		chain.reloadAt = chain.reloadAt.Add(-reloadInterval - time.Second)
		if creds, err := chain.Retrieve(t.Context()); err != nil || creds.AccessKeyID != id {
			t.Errorf("got key %q and error %v, want %q", creds.AccessKeyID, err, id)
		}
	}
}

func TestAFailedProcessIsNotQuoted(t *testing.T) {
	write(t, isolate(t), "[default]\ncredential_process=echo s3cret\n")
	_, err := new(Chain).Retrieve(t.Context())
	if err == nil || err.Error() != "the profile's credential_process failed" {
		t.Errorf("got %v", err)
	}
}
