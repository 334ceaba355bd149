package config

import (
	"fmt"
	"os"
	"strings"
	"testing"
)

func TestSecretsStayOnLoopbackWithoutTLS(t *testing.T) {
	t.Chdir(t.TempDir())
	t.Setenv("PGPASSFILE", "absent")
	t.Setenv("PGPASSWORD", "")
	t.Setenv("PGSSLMODE", "")
	write(t, "user.creds", "s3cret")

	// Each block ends in a place for allow_plaintext.
	sasl := func(mechanism, settings string) string {
		return fmt.Sprintf("sasl {\nmechanism = %q\n%s\n}", mechanism, settings)
	}
	kafka := func(brokers, settings string) string {
		return fmt.Sprintf("source \"kafka\" \"k\" {\nbrokers = [%s]\n%s\n%%s\n}", brokers, settings)
	}
	nats := func(url, settings string) string {
		return fmt.Sprintf("source \"nats\" \"n\" {\nurl = %q\nstream = \"S\"\n%s\n%%s\n}", url, settings)
	}
	registry := func(url, settings string) string {
		return fmt.Sprintf("source \"kafka\" \"k\" {\nbrokers = [\"localhost\"]\nschema_registry {\nurl = %q\n%s\n%%s\n}\n}", url, settings)
	}
	sink := func(kind, settings string) string {
		return fmt.Sprintf("sink %q \"s\" {\ntable = \"orders\"\n%s\n%%s\n}", kind, settings)
	}
	postgres := func(url string) string { return sink("postgres", fmt.Sprintf("url = %q", url)) }
	api := func(listener string) string {
		return "api {\n" + listener + "\nuser \"u\" { password = \"s3cret\" }\n%s\n}"
	}
	snapshots := func(endpoint string) string {
		return fmt.Sprintf("snapshots {\nurl = \"s3://b\"\nendpoint = %q\n%%s\n}", endpoint)
	}
	const (
		remote   = `"kafka.example:9092"`
		password = "username = \"u\"\npassword = \"s3cret\""
		client   = "client_id = \"u\"\nclient_secret = \"s3cret\"\n"
	)
	refused := func(t *testing.T, block string) {
		t.Helper()
		_, err := loadText(t, fmt.Sprintf(block, "")+declared)
		if err == nil || !strings.Contains(err.Error(), "allow_plaintext = true") || strings.Contains(err.Error(), "s3cret") {
			t.Errorf("%s\ngot %v", block, err)
		}
		mustLoad(t, fmt.Sprintf(block, "allow_plaintext = true")+declared)
	}
	for _, block := range []string{
		kafka(remote, sasl("plain", password)),
		kafka(`"localhost:9092", "[2001:db8::1]:9092"`, sasl("plain", password)),
		kafka(`"localhost.example"`, sasl("plain", password)),
		kafka(remote, sasl("oauthbearer", `token = "s3cret"`)),
		kafka(remote, sasl("aws-msk-iam", "")),
		kafka(remote, "tls {}\n"+sasl("oauthbearer", client+`token_url = "http://login.example/token"`)),
		nats("nats://nats.example", password),
		nats("nats.example:4222", `token = "s3cret"`),
		nats("ws://nats.example", `credentials_file = "user.creds"`),
		nats("nats://u:s3cret@nats.example", ""),
		nats("s3cret@nats.example", ""),
		nats("nats://localhost, nats://nats.example", password),
		registry("http://registry.example", password),
		sink("kafka", "topic = \"out\"\nbrokers = ["+remote+"]\n"+sasl("plain", password)),
		postgres("postgres://u:s3cret@db.example/d"),
		postgres("postgres://u:s3cret@db.example/d?sslmode=allow"),
		postgres("host=localhost,db.example password=s3cret sslmode=disable"),
		api(`http = "0.0.0.0:8620"`),
		api(`http = ":8620"`),
		snapshots("http://storage.example"),
	} {
		refused(t, block)
	}
	for _, block := range []string{
		kafka(remote, ""),
		kafka(remote, "tls {}\n"+sasl("plain", password)),
		kafka(remote, sasl("scram-sha-512", password)),
		kafka(remote, sasl("plain", password+"\nallow_plaintext = true")),
		kafka(`"LOCALHOST", "127.0.0.2:9092", "[::1]:9092"`, sasl("plain", password)),
		kafka(remote, "tls {}\n"+sasl("oauthbearer", client+`token_url = "http://localhost/token"`)),
		nats("nats://nats.example", ""),
		nats("nats://nats.example", `nkey_seed = "s3cret"`),
		nats("nats://nats.example", password+"\ntls {}"),
		nats("tls://u:s3cret@a.example,tls://b.example", ""),
		nats("wss://nats.example", password),
		nats("nats://u:s3cret@127.0.0.1", ""),
		registry("http://registry.example", ""),
		registry("https://registry.example", password),
		registry("http://localhost:8081", password),
		postgres("postgres://u@db.example/d"),
		postgres("postgres://u:s3cret@a.example,b.example/d?sslmode=require"),
		postgres("host=/run/postgresql,::1 password=s3cret"),
		api(`http = "127.0.0.1:8620"`),
		api(`postgres = "0.0.0.0:8632"`),
		snapshots("http://127.0.0.1:9000"),
		snapshots("https://storage.example"),
	} {
		mustLoad(t, fmt.Sprintf(block, "")+declared)
	}

	t.Run("password in the environment", func(t *testing.T) {
		t.Setenv("PGPASSWORD", "s3cret")
		refused(t, postgres("postgres://u@db.example/d"))
	})
	t.Run("password in a password file", func(t *testing.T) {
		if err := os.WriteFile("pgpass", []byte("*:*:*:*:s3cret\n"), 0o600); err != nil {
			t.Fatal(err)
		}
		refused(t, postgres("postgres://u@db.example/d?passfile=pgpass"))
	})
}
