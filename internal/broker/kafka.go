// Package broker opens connections to Kafka and NATS, and routes their
// libraries' logs into ours.
package broker

import (
	"context"
	"crypto/tls"
	"fmt"
	"net"
	"slices"
	"time"

	"github.com/hashicorp/go-hclog"
	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/ingestd/ingestd/config"
)

const (
	clientName       = "ingestd"
	kafkaDialTimeout = 10 * time.Second
)

// Kafka returns a client for the source's cluster. It connects on first use.
func Kafka(src config.Source, log hclog.Logger, opts ...kgo.Opt) (*kgo.Client, error) {
	client, err := kgo.NewClient(slices.Concat([]kgo.Opt{
		kgo.SeedBrokers(src.Brokers...),
		kgo.ClientID(clientName),
		kgo.Dialer(func(ctx context.Context, network, address string) (net.Conn, error) {
			return dialKafka(ctx, src, network, address)
		}),
		kgo.DisableClientMetrics(),
		kgo.WithLogger(kafkaLogger{libraryLogger(log, "kafka")}),
	}, kafkaAuth(src), opts)...)
	if err != nil {
		return nil, fmt.Errorf("source %q: %w", src.Name, err)
	}
	return client, nil
}

func dialKafka(ctx context.Context, src config.Source, network, address string) (net.Conn, error) {
	ctx, cancel := context.WithTimeout(ctx, kafkaDialTimeout)
	defer cancel()
	plain, err := dialerOf(src, kafkaDialTimeout).DialContext(ctx, network, address)
	if err != nil {
		return nil, err
	}
	conn := &patientConn{Conn: plain}
	if src.Auth.TLS == nil {
		return conn, nil
	}
	settings := src.Auth.TLS.Clone()
	if settings.ServerName == "" {
		settings.ServerName, _, _ = net.SplitHostPort(address) // it has just been dialled
	}
	secure := tls.Client(conn, settings)
	if err := secure.HandshakeContext(ctx); err != nil {
		_ = plain.Close() // the handshake's error says more
		return nil, err
	}
	return secure, nil
}

// libraryLogger returns the logger for a client library's own lines. They are
// written at debug level and below: libraries complain at every retry, and the
// caller reports each failure once.
func libraryLogger(log hclog.Logger, name string) hclog.Logger {
	return log.Named(name).With("event", "library")
}

type kafkaLogger struct {
	log hclog.Logger
}

func (l kafkaLogger) Level() kgo.LogLevel {
	switch {
	case l.log.IsTrace():
		return kgo.LogLevelDebug
	case l.log.IsDebug():
		return kgo.LogLevelInfo
	default:
		return kgo.LogLevelNone
	}
}

func (l kafkaLogger) Log(level kgo.LogLevel, msg string, keyvals ...any) {
	if level == kgo.LogLevelDebug {
		l.log.Trace(msg, keyvals...)
	} else {
		l.log.Debug(msg, keyvals...)
	}
}
