package broker

import (
	"time"

	"github.com/nats-io/nats.go"
	"github.com/nats-io/nkeys"
	"github.com/twmb/franz-go/pkg/kgo"
	"github.com/twmb/franz-go/pkg/sasl/plain"
	"github.com/twmb/franz-go/pkg/sasl/scram"

	"github.com/ingestd/ingestd/config"
)

// credentialsTimeout bounds the fetching of a token or keys. It is shorter than
// the timeout of the request that waits for them, so that its error is the one reported.
const credentialsTimeout = 8 * time.Second

func kafkaAuth(src config.Source) (opts []kgo.Opt) {
	s := src.Auth
	user := scram.Auth{User: s.Username, Pass: s.Password}
	switch s.Mechanism {
	case "plain":
		opts = append(opts, kgo.SASL(plain.Auth{User: s.Username, Pass: s.Password}.AsMechanism()))
	case "scram-sha-256":
		opts = append(opts, kgo.SASL(user.AsSha256Mechanism()))
	case "scram-sha-512":
		opts = append(opts, kgo.SASL(user.AsSha512Mechanism()))
	case "oauthbearer":
		opts = append(opts, kgo.SASL(newBearer(s.OAuth)))
	case "aws-msk-iam":
		opts = append(opts, kgo.SASL(newIAM(s.AWS, src.Brokers)))
	}
	return opts
}

func natsAuth(src config.Source) (opts []nats.Option, err error) {
	s := src.Auth
	if s.TLS != nil {
		opts = append(opts, nats.Secure(s.TLS.Clone()))
	}
	switch {
	case s.Username != "":
		return append(opts, nats.UserInfo(s.Username, s.Password)), nil
	case s.Token != "":
		return append(opts, nats.Token(s.Token)), nil
	case s.NKeySeed == "" && s.Credentials == "":
		return opts, nil
	}
	pair, err := nkeys.ParseDecoratedUserNKey([]byte(s.NKeySeed + s.Credentials))
	if err != nil {
		return nil, &AuthError{Cause: "the nkey_seed or the credentials_file holds no user's NKey seed"}
	}
	if s.Credentials == "" {
		public, err := pair.PublicKey()
		return append(opts, nats.Nkey(public, pair.Sign)), err
	}
	return append(opts, nats.UserJWT(func() (string, error) { return nkeys.ParseDecoratedJWT([]byte(s.Credentials)) }, pair.Sign)), nil
}
