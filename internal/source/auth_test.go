package source

import (
	"context"
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"encoding/pem"
	"fmt"
	"net"
	"net/url"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/hashicorp/go-hclog"
	"github.com/nats-io/jwt/v2"
	"github.com/nats-io/nats-server/v2/server"
	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"
	"github.com/nats-io/nkeys"
	"github.com/twmb/franz-go/pkg/kerr"
	"github.com/twmb/franz-go/pkg/kfake"
	"github.com/twmb/franz-go/pkg/kmsg"

	"github.com/ingestd/ingestd/config"
	"github.com/ingestd/ingestd/internal/broker"
)

func orFail[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}

// selfSigned writes NAME.pem and NAME.key, a certificate for loopback that is its own authority.
func selfSigned(t *testing.T, dir, name string) (tls.Certificate, *x509.CertPool) {
	key := orFail(ecdsa.GenerateKey(elliptic.P256(), rand.Reader))
	template := &x509.Certificate{
		NotAfter: time.Now().Add(time.Hour), IPAddresses: []net.IP{net.IPv4(127, 0, 0, 1)}, IsCA: true, BasicConstraintsValid: true,
		KeyUsage: x509.KeyUsageCertSign | x509.KeyUsageDigitalSignature,
	}
	template.Subject.CommonName = name
	cert := pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: orFail(x509.CreateCertificate(rand.Reader, template, template, &key.PublicKey, key))})
	private := pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: orFail(x509.MarshalPKCS8PrivateKey(key))})
	put(t, dir, name+".pem", cert)
	put(t, dir, name+".key", private)
	pool := x509.NewCertPool()
	pool.AppendCertsFromPEM(cert)
	return orFail(tls.X509KeyPair(cert, private)), pool
}

func put(t *testing.T, dir, name string, content []byte) {
	if err := os.WriteFile(filepath.Join(dir, name), content, 0o600); err != nil {
		t.Fatal(err)
	}
}

func mutualTLS(t *testing.T, dir string) *tls.Config {
	cert, _ := selfSigned(t, dir, "server")
	_, clients := selfSigned(t, dir, "client")
	selfSigned(t, dir, "other")
	return &tls.Config{Certificates: []tls.Certificate{cert}, ClientCAs: clients, ClientAuth: tls.RequireAndVerifyClientCert}
}

func tlsBlock(authority, client string) string {
	return fmt.Sprintf("tls {\nca_file = \"%s.pem\"\ncert_file = \"%s.pem\"\nkey_file = \"%[2]s.key\"\n}", authority, client)
}

func loadSource(t *testing.T, dir, kind, settings string) config.Source {
	t.Helper()
	put(t, dir, "a.hcl", fmt.Appendf(nil, `data_dir = "data"
		source %q "main" {
		%s
		}
		pipeline "p" {
		  source = "main"
		  topics = ["absent"]
		  format = "json"
		  mirror {}
		}`, kind, settings))
	return orFail(config.Load(filepath.Join(dir, "a.hcl"))).Pipelines[0].Source
}

// authenticates expects the error that asking the source for a topic that it lacks
// ends in, and no secret in it or in the fullest log.
func authenticates(t *testing.T, dir, kind, settings, want string) {
	t.Helper()
	var book logBook
	log := hclog.New(&hclog.LoggerOptions{Output: &book, Level: hclog.Trace})
	r := New(Options{Source: loadSource(t, dir, kind, settings), Pipeline: "p", Topics: []string{"absent"}, Bounded: true, Log: log})
	defer r.Close()
	ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
	defer cancel()
	if _, err := r.Start(ctx, nil); err == nil || !strings.Contains(err.Error(), want) || strings.Contains(err.Error()+book.String(), "s3cret") {
		t.Errorf("%s\n got %v\nwant %s\n%s", settings, err, want, &book)
	}
}

const (
	authenticated   = `source "main" has no `
	wrongPassword   = "refused the username and password"
	untrustedBroker = "certificate is not trusted"
)

func TestAuthenticationToKafka(t *testing.T) {
	dir := t.TempDir()
	var cluster *kfake.Cluster
	start := func(opts ...kfake.Opt) string {
		cluster = orFail(kfake.NewCluster(append(opts, kfake.NumBrokers(1))...))
		t.Cleanup(cluster.Close)
		return fmt.Sprintf("brokers = [%q]\n", cluster.ListenAddrs()[0])
	}
	secured := start(kfake.TLS(mutualTLS(t, dir)))
	authenticates(t, dir, "kafka", secured+tlsBlock("server", "client"), authenticated)
	authenticates(t, dir, "kafka", secured+tlsBlock("other", "client"), untrustedBroker)
	authenticates(t, dir, "kafka", secured+tlsBlock("server", "other"), "refused the client's certificate")

	const sasl = "sasl {\nmechanism = %q\nusername = \"ingestd\"\npassword = %q\n}"
	for _, mechanism := range []string{"PLAIN", "SCRAM-SHA-256", "SCRAM-SHA-512"} {
		guarded := start(kfake.EnableSASL(), kfake.Superuser(mechanism, "ingestd", "s3cret"))
		authenticates(t, dir, "kafka", guarded+fmt.Sprintf(sasl, mechanism, "s3cret"), authenticated)
	}

	// kfake hangs up on a wrong password, where Kafka answers. So this gives Kafka's answer.
	refusing := start(kfake.EnableSASL(), kfake.Superuser("PLAIN", "ingestd", "s3cret"))
	cluster.ControlKey(int16(kmsg.SASLAuthenticate), func(r kmsg.Request) (kmsg.Response, error, bool) {
		cluster.KeepControl()
		answer := r.ResponseKind().(*kmsg.SASLAuthenticateResponse)
		answer.ErrorCode = kerr.SaslAuthenticationFailed.Code
		return answer, nil, true
	})
	authenticates(t, dir, "kafka", refusing+fmt.Sprintf(sasl, "plain", "not s3cret"), wrongPassword)
}

func TestAuthenticationToNATS(t *testing.T) {
	dir := t.TempDir()
	start := func(opts server.Options) string {
		opts.Host, opts.Port, opts.JetStream, opts.StoreDir, opts.NoLog, opts.NoSigs = "127.0.0.1", server.RANDOM_PORT, true, t.TempDir(), true, true
		s := orFail(server.NewServer(&opts))
		s.Start()
		t.Cleanup(s.Shutdown)
		if !s.ReadyForConnections(time.Minute) {
			t.Fatal("the server did not start")
		}
		return fmt.Sprintf("url = \"nats://%s\"\nstream = \"CDC\"\n", s.Addr())
	}
	secured := start(server.Options{TLSConfig: mutualTLS(t, dir), TLSVerify: true, TLSTimeout: 30})
	authenticates(t, dir, "nats", secured+tlsBlock("server", "client"), authenticated)
	authenticates(t, dir, "nats", secured+tlsBlock("other", "client"), untrustedBroker)
	authenticates(t, dir, "nats", secured+tlsBlock("server", "other"), "refused the client's certificate")

	user, stranger := orFail(nkeys.CreateUser()), orFail(nkeys.CreateUser())
	operator, account, system := orFail(nkeys.CreateOperator()), orFail(nkeys.CreateAccount()), orFail(nkeys.CreateAccount())
	accounts := new(server.MemAccResolver)
	for _, pair := range []nkeys.KeyPair{account, system} {
		claims := jwt.NewAccountClaims(orFail(pair.PublicKey()))
		if pair == account {
			claims.Limits.DiskStorage, claims.Limits.MemoryStorage = jwt.NoLimit, jwt.NoLimit
		}
		if err := accounts.Store(claims.Subject, orFail(claims.Encode(operator))); err != nil {
			t.Fatal(err)
		}
	}
	for name, issuer := range map[string]nkeys.KeyPair{"right.creds": account, "wrong.creds": orFail(nkeys.CreateAccount())} {
		put(t, dir, name, orFail(jwt.FormatUserConfig(orFail(jwt.NewUserClaims(orFail(user.PublicKey())).Encode(issuer)), orFail(user.Seed()))))
	}
	trusted := orFail(jwt.DecodeOperatorClaims(orFail(jwt.NewOperatorClaims(orFail(operator.PublicKey())).Encode(operator))))

	for _, way := range []struct{ server, setting, right, wrong, cause string }{
		{start(server.Options{Username: "ingestd", Password: "s3cret"}), "username = \"ingestd\"\npassword = %q", "s3cret", "not s3cret", wrongPassword},
		{start(server.Options{Authorization: "s3cret"}), "token = %q", "s3cret", "not s3cret", "refused the token"},
		{start(server.Options{Nkeys: []*server.NkeyUser{{Nkey: orFail(user.PublicKey())}}}), "nkey_seed = %q", string(orFail(user.Seed())), string(orFail(stranger.Seed())), "refused the NKey"},
		{
			start(server.Options{TrustedOperators: []*jwt.OperatorClaims{trusted}, AccountResolver: accounts, SystemAccount: orFail(system.PublicKey())}),
			"credentials_file = %q", "right.creds", "wrong.creds", "refused the credentials_file",
		},
	} {
		authenticates(t, dir, "nats", way.server+fmt.Sprintf(way.setting, way.right), authenticated)
		authenticates(t, dir, "nats", way.server+fmt.Sprintf(way.setting, way.wrong), way.cause)
		authenticates(t, dir, "nats", way.server, "wants credentials")
	}
}

func TestNATSPasswordRevokedWhileReading(t *testing.T) {
	opts := &server.Options{
		Host: "127.0.0.1", Port: server.RANDOM_PORT, JetStream: true, StoreDir: t.TempDir(), NoLog: true, NoSigs: true,
		Username: "ingestd", Password: "s3cret",
	}
	var s *server.Server
	restart := func(password string) {
		if s != nil {
			opts.Port = s.Addr().(*net.TCPAddr).Port
			s.Shutdown()
			s.WaitForShutdown()
		}
		opts.Password = password
		s = orFail(server.NewServer(opts.Clone()))
		if s.Start(); !s.ReadyForConnections(time.Minute) {
			t.Fatal("the server did not start")
		}
	}
	restart("s3cret")
	defer func() { s.Shutdown() }()
	conn := orFail(nats.Connect(s.ClientURL(), nats.UserInfo("ingestd", "s3cret")))
	orFail(orFail(jetstream.New(conn)).CreateStream(t.Context(), jetstream.StreamConfig{Name: "CDC", Subjects: []string{"a"}}))
	conn.Close()

	src := config.Source{Kind: config.NATS, Name: "main", URL: s.ClientURL(), Stream: "CDC", Auth: config.Auth{Username: "ingestd", Password: "s3cret"}}
	c := open(t, src, live, "a").start()
	restart("another")
	c.eventually("the cause is logged", func() bool { return strings.Contains(c.log.String(), wrongPassword) })
	restart("s3cret")
	c.eventually("the source is back", func() bool { return strings.HasSuffix(strings.Join(c.log.events(), " "), "source_up") })
}

// relabelled is a listener on loopback that gives its address as 0.0.0.0. That is
// not a loopback address, and yet a dial to it reaches the same listener.
type relabelled struct{ net.Listener }

func (l relabelled) Addr() net.Addr {
	return &net.TCPAddr{IP: net.IPv4zero, Port: l.Listener.Addr().(*net.TCPAddr).Port}
}

const beyondLoopback = "is beyond loopback"

func TestKafkaSeedAdvertisesABrokerBeyondLoopback(t *testing.T) {
	listener := orFail(net.Listen("tcp", "127.0.0.1:0"))
	cluster := orFail(kfake.NewCluster(kfake.NumBrokers(1), kfake.SeedTopics(1, "a"), kfake.EnableSASL(), kfake.Superuser("PLAIN", "ingestd", "s3cret"),
		kfake.ListenFn(func(string, string) (net.Listener, error) { return relabelled{listener}, nil })))
	defer cluster.Close()
	src := config.Source{
		Kind: config.Kafka, Name: "main", Brokers: []string{listener.Addr().String()},
		Auth: config.Auth{Mechanism: "plain", Username: "ingestd", Password: "s3cret"},
	}
	r := New(Options{Source: src, Pipeline: "p", Topics: []string{"a"}, Bounded: true, Log: hclog.NewNullLogger()})
	defer r.Close()
	if _, err := r.Start(t.Context(), nil); err == nil || !strings.Contains(err.Error(), beyondLoopback) {
		t.Errorf("got %v", err)
	}
}

func TestNATSSeedAdvertisesAServerBeyondLoopback(t *testing.T) {
	start := func(advertise string, routes []*url.URL) *server.Server {
		s := orFail(server.NewServer(&server.Options{
			Host: "127.0.0.1", Port: server.RANDOM_PORT, NoLog: true, NoSigs: true, Authorization: "s3cret", ClientAdvertise: advertise,
			Cluster: server.ClusterOpts{Name: "c", Host: "127.0.0.1", Port: server.RANDOM_PORT}, Routes: routes,
		}))
		t.Cleanup(s.Shutdown)
		if s.Start(); !s.ReadyForConnections(time.Minute) {
			t.Fatal("the server did not start")
		}
		return s
	}
	seed := start("", nil)
	start("0.0.0.0", server.RoutesFromStr("nats://"+seed.ClusterAddr().String())) // with its own port, as for relabelled
	src := config.Source{Kind: config.NATS, URL: "nats://" + seed.Addr().String(), Auth: config.Auth{Token: "s3cret"}}
	outcomes := make(chan string, 1)
	tell := func(outcome string) {
		select {
		case outcomes <- outcome:
		default:
		}
	}
	conn := orFail(broker.NATS(src, hclog.NewNullLogger(), new(broker.Link),
		nats.ReconnectHandler(func(*nats.Conn) { tell("reconnected") }),
		nats.ReconnectErrHandler(func(_ *nats.Conn, err error) {
			if refusal := broker.AsAuthError(src.Auth, err); refusal != nil {
				tell(refusal.Error())
			}
		})))
	defer conn.Close()
	for began := time.Now(); len(conn.DiscoveredServers()) == 0; time.Sleep(10 * time.Millisecond) {
		if time.Since(began) > 20*time.Second {
			t.Fatal("the seed advertised no server")
		}
	}
	seed.Shutdown()
	select {
	case outcome := <-outcomes:
		if !strings.Contains(outcome, beyondLoopback) {
			t.Error(outcome)
		}
	case <-time.After(20 * time.Second):
		t.Error("the advertised server was never tried")
	}
}
