//go:build interop && linux

package interop

import (
	"bytes"
	"fmt"
	"net/http/httptest"
	"os"
	"strings"
	"testing"
	"time"

	"github.com/twmb/franz-go/pkg/kadm"
	"github.com/twmb/franz-go/pkg/kgo"
)

// securedKafka has a listener for each authentication method, and a topic of two messages.
type securedKafka struct {
	*broker
	dir                          string
	oneWay, mutual, sasl, bearer string
	issuer                       issuer
	// between is a time after the first message and before the second.
	between time.Time
}

func startSecuredKafka(t *testing.T) *securedKafka {
	k := &securedKafka{dir: folder(t, "credentials"), issuer: newIssuer(t)}
	k.oneWay = freeAddress(t)
	k.mutual = freeAddress(t)
	k.sasl = freeAddress(t)
	k.bearer = freeAddress(t)
	for _, name := range []string{"server", "client", "other"} {
		selfSigned(t, k.dir, name)
	}
	keySet := "file://" + writeFile(t, k.dir, "keys.json", k.issuer.keySet())
	k.broker = startKafka(t, "secured", []string{"ONEWAY://" + k.oneWay, "MUTUAL://" + k.mutual, "SASL://" + k.sasl, "BEARER://" + k.bearer}, fmt.Sprintf(`
listener.security.protocol.map=PLAINTEXT:PLAINTEXT,CONTROLLER:PLAINTEXT,ONEWAY:SSL,MUTUAL:SSL,SASL:SASL_SSL,BEARER:SASL_SSL
authorizer.class.name=org.apache.kafka.metadata.authorizer.StandardAuthorizer
super.users=User:ANONYMOUS
ssl.keystore.type=PEM
ssl.keystore.location=%[1]s/server.pem
ssl.truststore.type=PEM
ssl.truststore.location=%[1]s/client.crt
connections.max.reauth.ms=3000
listener.name.mutual.ssl.client.auth=required
listener.name.sasl.sasl.enabled.mechanisms=PLAIN,SCRAM-SHA-256,SCRAM-SHA-512
listener.name.sasl.plain.sasl.jaas.config=%[2]s.plain.PlainLoginModule required user_ingestd="s3cret" user_guest="s3cret";
listener.name.sasl.scram-sha-256.sasl.jaas.config=%[2]s.scram.ScramLoginModule required;
listener.name.sasl.scram-sha-512.sasl.jaas.config=%[2]s.scram.ScramLoginModule required;
listener.name.bearer.sasl.enabled.mechanisms=OAUTHBEARER
listener.name.bearer.oauthbearer.sasl.jaas.config=%[2]s.oauthbearer.OAuthBearerLoginModule required;
listener.name.bearer.oauthbearer.sasl.server.callback.handler.class=%[2]s.oauthbearer.OAuthBearerValidatorCallbackHandler
sasl.oauthbearer.jwks.endpoint.url=%[3]s
sasl.oauthbearer.expected.audience=kafka
sasl.oauthbearer.expected.issuer=interop
sasl.oauthbearer.clock.skew.seconds=0
`, k.dir, "org.apache.kafka.common.security", keySet), "JDK_JAVA_OPTIONS=-Dorg.apache.kafka.sasl.oauthbearer.allowed.urls="+keySet)
	t.Cleanup(k.server.Kill)
	// This is the least that docs/sources.md asks for.
	rights, err := k.admin(t).CreateACLs(t.Context(), kadm.NewACLs().Allow("User:ingestd", "User:CN=client").Topics("rows").
		ResourcePatternType(kadm.ACLPatternLiteral).Operations(kadm.OpRead))
	check(t, err)
	for _, right := range rights {
		check(t, right.Err)
	}
	k.setPassword(t, kadm.ScramSha256, "s3cret")
	k.setPassword(t, kadm.ScramSha512, "s3cret")
	k.createTopic(t, "rows", 1)
	k.between = time.Now().Add(-time.Minute)
	k.write(t, 1, k.between.Add(-time.Millisecond))
	k.write(t, 2, k.between.Add(time.Millisecond))
	return k
}

func (k *securedKafka) setPassword(t *testing.T, mechanism kadm.ScramMechanism, password string) {
	t.Helper()
	altered, err := k.admin(t).AlterUserSCRAMs(t.Context(), nil, []kadm.UpsertSCRAM{{User: "ingestd", Mechanism: mechanism, Iterations: 4096, Password: password}})
	check(t, err)
	check(t, altered.Error())
}

func (k *securedKafka) write(t *testing.T, id int, at time.Time) {
	t.Helper()
	check(t, k.client(t).ProduceSync(t.Context(), &kgo.Record{Topic: "rows", Value: fmt.Appendf(nil, `{"id":%d}`, id), Timestamp: at}).FirstErr())
}

func (k *securedKafka) tls(authority, client string) string {
	return tlsBlock(k.dir, authority, client)
}

// tlsBlock names files that selfSigned wrote. The client may be empty.
func tlsBlock(dir, authority, client string) string {
	text := fmt.Sprintf("tls {\nca_file = \"%s/%s.crt\"\n", dir, authority)
	if client != "" {
		text += fmt.Sprintf("cert_file = \"%s/%s.pem\"\nkey_file = \"%[1]s/%[2]s.pem\"\n", dir, client)
	}
	return text + "}\n"
}

func saslBlock(mechanism, user, password string) string {
	return fmt.Sprintf("sasl {\nmechanism = %q\nusername = %q\npassword = %q\n}", mechanism, user, password)
}

func (k *securedKafka) password(mechanism, password string) string {
	return k.tls("server", "") + saslBlock(mechanism, "ingestd", password)
}

func (k *securedKafka) token(format string, args ...any) string {
	return k.tls("server", "") + "sasl {\nmechanism = \"oauthbearer\"\n" + fmt.Sprintf(format, args...) + "\n}"
}

func readerOf(t *testing.T, address, settings string) *daemon {
	return newDaemon(t, "signin", fmt.Sprintf(`log { level = "trace" }
source "kafka" "main" {
  brokers = [%q]
  %s
}
table "copy" {
  column "id" { type = "bigint" }
  primary_key = ["id"]
}
pipeline "copy" {
  source = "main"
  topics = ["rows"]
  format = "json"
  table  = "copy"
}
`, address, settings))
}

// discreetLog returns the daemon's log, and fails the test if that holds a secret.
func (d *daemon) discreetLog(t *testing.T) string {
	t.Helper()
	text, err := os.ReadFile(d.process.Log)
	check(t, err)
	if log := string(text); strings.Contains(log, "s3cret") || strings.Contains(log, tokenHeader) {
		t.Fatalf("%s holds a secret", d.process.Log)
	}
	return string(text)
}

func (d *daemon) mustHold(t *testing.T, ids string) {
	t.Helper()
	if got := fmt.Sprint(query[struct{ ID int }](t, d, `SELECT id FROM "copy" ORDER BY id`)); got != ids {
		t.Errorf("%s holds %s, want %s", d.name, got, ids)
	}
}

// mustGiveUp expects a run to the topics' ends to fail for that cause.
func (d *daemon) mustGiveUp(t *testing.T, cause string) {
	t.Helper()
	d.launch(t, "--until-caught-up")
	d.process.wait(t)
	if log := d.discreetLog(t); d.process.Cmd.ProcessState.ExitCode() != 1 || !strings.Contains(log, cause) {
		t.Errorf("got %v, want status 1 and %q in\n%s", d.process.Err(), cause, d.process.Tail())
	}
}

// awaitLine waits for a line of the event that holds the text.
func (d *daemon) awaitLine(t *testing.T, event, text string) {
	t.Helper()
	d.process.await(t, event, func() error {
		for line := range strings.Lines(d.discreetLog(t)) {
			if strings.Contains(line, "event="+event) {
				if !strings.Contains(line, text) {
					t.Fatalf("want %q in %s", text, line)
				}
				return nil
			}
		}
		return fmt.Errorf("there is no such line:\n%s", d.process.Tail())
	})
}

func TestAuthenticationToKafka(t *testing.T) {
	k := startSecuredKafka(t)
	endpoint := httptest.NewServer(k.issuer)
	defer endpoint.Close()
	flow := func(secret string) string {
		return k.token("token_url = %q\nclient_id = \"ingestd\"\nclient_secret = %q", endpoint.URL, secret)
	}
	const wrongPassword, wrongCertificate, wrongToken = "refused the username and password", "refused the client's certificate", "refused the token"
	for _, way := range []struct{ name, address, settings, refusal string }{
		{"TLS", k.oneWay, k.tls("server", ""), ""},
		{"no tls block", k.oneWay, "", "add a tls block"},
		{"the system's roots", k.oneWay, "tls {}", "the broker's certificate is not trusted"},
		{"another name", k.oneWay, strings.Replace(k.tls("server", ""), "}", "server_name = \"other\"\n}", 1), "the broker's certificate is not trusted"},
		{"mutual TLS", k.mutual, k.tls("server", "client"), ""},
		{"another authority", k.mutual, k.tls("other", "client"), "the broker's certificate is not trusted"},
		{"another client certificate", k.mutual, k.tls("server", "other"), wrongCertificate},
		{"no client certificate", k.mutual, k.tls("server", ""), wrongCertificate},
		{"PLAIN", k.sasl, k.password("plain", "s3cret"), ""},
		{"wrong PLAIN", k.sasl, k.password("plain", "not s3cret"), wrongPassword},
		{"SCRAM-SHA-256", k.sasl, k.password("scram-sha-256", "s3cret"), ""},
		{"wrong SCRAM-SHA-256", k.sasl, k.password("scram-sha-256", "not s3cret"), wrongPassword},
		{"SCRAM-SHA-512", k.sasl, k.password("scram-sha-512", "s3cret"), ""},
		{"wrong SCRAM-SHA-512", k.sasl, k.password("scram-sha-512", "not s3cret"), wrongPassword},
		{"unknown user", k.sasl, k.tls("server", "") + saslBlock("scram-sha-512", "nobody", "s3cret"), wrongPassword},
		{"no right to the topic", k.sasl, k.tls("server", "") + saslBlock("plain", "guest", "s3cret"), "TOPIC_AUTHORIZATION_FAILED"},
		{"SASL on an open port", k.address, saslBlock("scram-sha-512", "ingestd", "s3cret"), "does not take that SASL mechanism"},
		{"another mechanism", k.bearer, k.password("plain", "s3cret"), "does not take that SASL mechanism"},
		{"token", k.bearer, k.token("token = %q\nextensions = { cluster = \"one\" }", k.issuer.token(time.Hour)), ""},
		{"expired token", k.bearer, k.token("token = %q", k.issuer.token(-time.Hour)), wrongToken},
		{"another issuer's token", k.bearer, k.token("token = %q", newIssuer(t).token(time.Hour)), wrongToken},
		{"token file", k.bearer, k.token("token_file = %q", writeFile(t, k.dir, "token", k.issuer.token(time.Hour)+"\n")), ""},
		{"client credentials", k.bearer, flow("s3cret"), ""},
		{"wrong client credentials", k.bearer, flow("not s3cret"), "token_url refused the client_id and client_secret"},
	} {
		t.Run(way.name, func(t *testing.T) {
			d := readerOf(t, way.address, way.settings)
			if way.refusal == "" {
				d.catchUp(t)
				d.discreetLog(t)
				d.mustHold(t, "[{1} {2}]")
				return
			}
			d.mustGiveUp(t, way.refusal)
		})
	}

	// The broker only hangs up on these, as one that is going down does. So they are waited out, with a hint.
	for _, diagnostic := range []struct{ name, address, settings, hint string }{
		{"no sasl block", k.sasl, k.tls("server", ""), "is SASL missing?"},
		{"TLS on an open port", k.address, k.tls("server", ""), "is TLS misconfigured"},
	} {
		t.Run(diagnostic.name, func(t *testing.T) {
			d := readerOf(t, diagnostic.address, diagnostic.settings)
			d.launch(t)
			d.awaitLine(t, "source_down", diagnostic.hint)
		})
	}

	t.Run("start", func(t *testing.T) {
		for start, ids := range map[string]string{
			k.between.Format(time.RFC3339Nano): "[{2}]", "1960-01-01T00:00:00Z": "[{1} {2}]", "2999-01-01T00:00:00Z": "[]", "latest": "[]",
		} {
			d := readerOf(t, k.address, fmt.Sprintf("start = %q", start))
			d.catchUp(t)
			d.mustHold(t, ids)
		}
	})

	t.Run("while running", func(t *testing.T) {
		if testing.Short() {
			t.Skip("it waits for a token to expire")
		}
		renewing := readerOf(t, k.bearer, flow("s3cret"))
		revoked := readerOf(t, k.sasl, k.password("scram-sha-512", "s3cret"))
		for _, d := range []*daemon{renewing, revoked} {
			d.start(t)
			d.reach(t, k.ends(t, "rows"))
		}
		expired := time.After(issuedLife)
		k.setPassword(t, kadm.ScramSha512, "new s3cret")
		revoked.awaitLine(t, "halted", wrongPassword)
		config, err := os.ReadFile(revoked.config)
		check(t, err)
		check(t, os.WriteFile(revoked.config, bytes.Replace(config, []byte("s3cret"), []byte("new s3cret"), 1), 0o600))
		revoked.run(t, "reload")
		<-expired
		k.write(t, 3, time.Now())
		revoked.awaitLine(t, "resumed", "pipeline=copy")
		for _, d := range []*daemon{renewing, revoked} {
			d.reach(t, k.ends(t, "rows"))
			d.mustHold(t, "[{1} {2} {3}]")
			d.discreetLog(t)
		}
	})
}
