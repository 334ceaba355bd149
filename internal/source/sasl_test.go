package source

import (
	"context"
	"crypto/sha256"
	"encoding/json"
	"encoding/pem"
	"fmt"
	"net/http"
	"net/http/httptest"
	"net/url"
	"os"
	"path/filepath"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/aws/aws-sdk-go-v2/aws"
	v4 "github.com/aws/aws-sdk-go-v2/aws/signer/v4"
	"github.com/twmb/franz-go/pkg/kerr"
	"github.com/twmb/franz-go/pkg/kmsg"

	"github.com/ingestd/ingestd/internal/broker/brokertest"
)

// guardedKafka stands in for a broker with a mechanism that kfake lacks. Its
// sessions are so short that the client authenticates again before each request.
// It returns the start of a source's settings, up to the inside of its sasl block.
func guardedKafka(t *testing.T, mechanism, welcome string, accepts func(message []byte) bool) (*brokertest.KafkaBroker, string) {
	b := brokertest.StartKafka(t, 1, "a")
	b.Cluster().ControlKey(int16(kmsg.SASLHandshake), func(r kmsg.Request) (kmsg.Response, error, bool) {
		b.Cluster().KeepControl()
		answer := r.ResponseKind().(*kmsg.SASLHandshakeResponse)
		if r.(*kmsg.SASLHandshakeRequest).Mechanism != mechanism {
			answer.ErrorCode = kerr.UnsupportedSaslMechanism.Code
		}
		return answer, nil, true
	})
	b.Cluster().ControlKey(int16(kmsg.SASLAuthenticate), func(r kmsg.Request) (kmsg.Response, error, bool) {
		b.Cluster().KeepControl()
		answer := r.ResponseKind().(*kmsg.SASLAuthenticateResponse)
		answer.SASLAuthBytes, answer.SessionLifetimeMillis = []byte(welcome), 1010
		if !accepts(r.(*kmsg.SASLAuthenticateRequest).SASLAuthBytes) {
			answer.ErrorCode = kerr.SaslAuthenticationFailed.Code
		}
		return answer, nil, true
	})
	return b, fmt.Sprintf("brokers = [%q]\nsasl {\nmechanism = %q\n", b.Addrs()[0], strings.ReplaceAll(mechanism, "_", "-"))
}

func TestAuthenticationWithABearerToken(t *testing.T) {
	dir := t.TempDir()
	_, head := guardedKafka(t, "OAUTHBEARER", "", func(message []byte) bool {
		return string(message) == "n,,\x01auth=Bearer s3cret\x01cluster=one\x01\x01"
	})
	issuer := httptest.NewTLSServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		w.Header().Set("Content-Type", "application/json")
		switch id, secret, _ := r.BasicAuth(); {
		case r.URL.Path == "/moved":
			http.Redirect(w, r, "/", http.StatusTemporaryRedirect)
		case id == "ingestd" && secret == "s3cret" && r.FormValue("grant_type") == "client_credentials" && r.FormValue("scope") == "read list":
			_, _ = fmt.Fprint(w, `{"access_token": "s3cret", "expires_in": 60}`)
		default:
			w.WriteHeader(http.StatusUnauthorized)
			_, _ = fmt.Fprint(w, `{"error": "invalid_client", "error_description": "no client has the secret not s3cret"}`)
		}
	}))
	defer issuer.Close()
	put(t, dir, "issuer.pem", pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: issuer.Certificate().Raw}))
	put(t, dir, "token", []byte("s3cret\n"))
	selfSigned(t, dir, "other")
	flow := func(path, secret, authority string) string {
		return fmt.Sprintf("token_url = %q\nclient_id = \"ingestd\"\nclient_secret = %q\nscopes = [\"read\", \"list\"]\ntoken_ca_file = %q",
			issuer.URL+path, secret, authority)
	}
	for settings, want := range map[string]string{
		`token = "s3cret"`:                     authenticated,
		`token = "old-s3cret"`:                 "refused the token",
		`token = "s3cret\u0001cluster=two"`:    "holds no bearer token",
		`token_file = "token"`:                 authenticated,
		`token_file = "absent"`:                "cannot read token_file",
		flow("/", "s3cret", "issuer.pem"):      authenticated,
		flow("/", "not s3cret", "issuer.pem"):  "token_url refused the client_id and client_secret, or the scopes (HTTP status 401, invalid_client)",
		flow("/", "s3cret", "other.pem"):       "the certificate of token_url is not trusted",
		flow("/moved", "s3cret", "issuer.pem"): "HTTP status 307",
	} {
		authenticates(t, dir, "kafka", head+settings+"\nextensions = { cluster = \"one\" }\n}", want)
	}
}

func TestTokenExpiresWhileReading(t *testing.T) {
	dir := t.TempDir()
	var valid atomic.Value
	valid.Store("first")
	b, head := guardedKafka(t, "OAUTHBEARER", "", func(message []byte) bool {
		return strings.Contains(string(message), "Bearer "+valid.Load().(string)+"\x01")
	})
	put(t, dir, "token", []byte("first"))
	renewed := open(t, loadSource(t, dir, "kafka", head+"token_file = \"token\"\n}"), live, "a").start()
	fixed := open(t, loadSource(t, dir, "kafka", head+"token = \"first\"\n}"), live, "a").start()

	valid.Store("second")
	_, err := fixed.readToError()
	wantError(t, err, "refused the token")
	renewed.eventually("the cause is logged", func() bool { return strings.Contains(renewed.log.String(), "refused the token") })
	publish(t, b, "a", "1")
	put(t, dir, "token", []byte("second"))
	wantValues(t, renewed.read(1), "1")
	renewed.eventually("the source is back", func() bool { return strings.Contains(renewed.log.String(), "source_up") })
}

// signedBy checks a message's signature as MSK does, with AWS's own signer.
func signedBy(keys aws.Credentials, region string, message []byte) bool {
	var fields map[string]string
	if json.Unmarshal(message, &fields) != nil || fields["version"] != "2020_10_22" || fields["action"] != "kafka-cluster:Connect" {
		return false
	}
	when, err := time.Parse("20060102T150405Z", fields["x-amz-date"])
	if err != nil {
		return false
	}
	query := url.Values{"Action": {fields["action"]}, "X-Amz-Expires": {fields["x-amz-expires"]}}
	request := &http.Request{Method: http.MethodGet, URL: &url.URL{Scheme: "kafka", Host: fields["host"], Path: "/", RawQuery: query.Encode()}}
	signed, _, err := v4.NewSigner().PresignHTTP(context.Background(), keys, request, fmt.Sprintf("%x", sha256.Sum256(nil)), "kafka-cluster", region, when)
	return err == nil && orFail(url.Parse(signed)).Query().Get("X-Amz-Signature") == fields["x-amz-signature"]
}

func TestAuthenticationWithIAM(t *testing.T) {
	dir := t.TempDir()
	// The chain must find only what this test gives it, and ask no other host.
	for _, variable := range os.Environ() {
		if name, _, _ := strings.Cut(variable, "="); strings.HasPrefix(name, "AWS_") {
			t.Setenv(name, "")
		}
	}
	t.Setenv("AWS_EC2_METADATA_DISABLED", "true")
	t.Setenv("AWS_CONFIG_FILE", filepath.Join(dir, "config"))
	t.Setenv("AWS_SHARED_CREDENTIALS_FILE", filepath.Join(dir, "credentials"))
	put(t, dir, "credentials", []byte("[team]\naws_access_key_id=AKID\naws_secret_access_key=s3cret\naws_session_token=a+b/s3cret=\n"))
	put(t, dir, "config", []byte("[profile broken]\ncredential_process=echo s3cret\n"))

	keys := aws.Credentials{AccessKeyID: "AKID", SecretAccessKey: "s3cret", SessionToken: "a+b/s3cret="}
	_, head := guardedKafka(t, "AWS_MSK_IAM", `{"version":"2020_10_22"}`, func(message []byte) bool { return signedBy(keys, "eu-west-1", message) })
	try := func(settings, want string) {
		t.Helper()
		authenticates(t, dir, "kafka", head+settings+"\n}", want)
	}
	const (
		static  = "access_key_id = \"AKID\"\nsession_token = \"a+b/s3cret=\"\nsecret_access_key = "
		refused = "refused the AWS credentials"
	)
	try(static+`"s3cret"`, "set AWS_REGION")
	t.Setenv("AWS_REGION", "us-east-1")
	try(static+`"s3cret"`, refused)
	t.Setenv("AWS_REGION", "eu-west-1")
	try(static+`"s3cret"`, authenticated)
	try(static+`"not s3cret"`, refused)
	try(`profile = "team"`, authenticated)
	try(`profile = "absent"`, "found no AWS credentials")
	try(`profile = "broken"`, "credential_process failed")
	try("", "found no AWS credentials")
	t.Setenv("AWS_ACCESS_KEY_ID", keys.AccessKeyID)
	t.Setenv("AWS_SECRET_ACCESS_KEY", keys.SecretAccessKey)
	t.Setenv("AWS_SESSION_TOKEN", keys.SessionToken)
	try("", authenticated)
}
