package config

import (
	"encoding/pem"
	"fmt"
	"net/http/httptest"
	"strings"
	"testing"
)

func TestUpstreamURL(t *testing.T) {
	t.Chdir(t.TempDir())
	t.Setenv("PGPASSFILE", "absent")
	t.Setenv("PGPASSWORD", "")
	t.Setenv("PGSSLMODE", "")
	server := httptest.NewTLSServer(nil)
	server.Close()
	write(t, "ca.pem", string(pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: server.Certificate().Raw})))

	const pipeline = "pipeline \"p\" {\nsource = \"files\"\ntopics = [\"a.jsonl\"]\nformat = \"debezium\"\ntable = \"orders\"\nupstream {\nurl = %q\nallow_plaintext = %t\n}\n}"
	const plaintext = "allow_plaintext = true"
	for url, want := range map[string]string{
		"postgres://u:s3cret@localhost/d":                        "",
		"postgresql://u:s3cret@db.example/d?sslmode=verify-full": "",
		"postgres://u@db.example/d":                              "",
		"postgres:///d?host=/run/postgresql&user=me@example":     "",
		"mysql://u:s3cret@[::1]:3307":                            "",
		"mysql://u:s3cret@db.example/d?tls=true":                 "",
		"mariadb://u:s3cret@db.example?tls_ca=ca.pem":            "",
		"mysql://u:s3cret@db.example?tls=skip-verify":            "",
		"mysql://u:s3cret@/d?socket=/run/mysqld.sock":            "",

		"postgres://u:s3cret@db.example/d":              plaintext,
		"postgres://db.example/d?password=s3cret":       plaintext,
		"mysql://u:s3cret@db.example/d":                 plaintext,
		"mariadb://u:s3cret@db.example/d?tls=preferred": plaintext,

		"oracle://u:s3cret@localhost/d":                        "must begin with",
		"host=localhost password=s3cret":                       "must begin with",
		"postgres://u:s3cret@localhost/d?sslmode=s3cret":       "invalid parameter",
		"postgres://u:12/s3cret@localhost/d":                   "percent-encoded",
		"postgres://u:a@s3cret@localhost/d":                    "percent-encoded",
		"mysql://u:12#s3cret@localhost/d":                      "percent-encoded",
		"mysql://u:s3cret@localhost:99999":                     "percent-encoded",
		"mysql://u:s3cret@tcp(localhost:3306)/d":               "percent-encoded",
		"mysql://u:s3cret@/d":                                  "percent-encoded",
		"mysql://localhost?s3cret":                             "none of tls",
		"mysql://localhost?tls=s3cret":                         "tls must be",
		"mysql://localhost?tls_ca=s3cret":                      "tls_ca is not",
		"mysql://localhost?tls_cert=ca.pem":                    "tls_key are not",
		"mysql://localhost?tls=skip-verify&tls_ca=ca.pem":      "unused",
		"mysql://u:s3cret@db.example?tls=false&tls_key=ca.pem": "unused",
	} {
		_, err := loadText(t, fmt.Sprintf(pipeline, url, false)+declared)
		if (err == nil) != (want == "") || err != nil && (!strings.Contains(err.Error(), want) || strings.Contains(err.Error(), "s3cret")) {
			t.Errorf("%s: got %v, want %q", url, err, want)
		}
		if want == plaintext {
			mustLoad(t, fmt.Sprintf(pipeline, url, true)+declared)
		}
	}
}

func TestUpstreamMySQLSettings(t *testing.T) {
	c, err := UpstreamAddress{URL: "mysql://u:p%40%2F@db.example/shop?tls=true"}.MySQL()
	if err != nil {
		t.Fatal(err)
	}
	if c.User != "u" || c.Passwd != "p@/" || c.Addr != "db.example:3306" || c.DBName != "shop" {
		t.Errorf("got %+v", c)
	}
	if c.TLS.ServerName != "db.example" || c.TLS.InsecureSkipVerify || c.AllowFallbackToPlaintext {
		t.Errorf("tls=true does not verify the server: %+v", c.TLS)
	}
}
