package broker

import (
	"errors"
	"fmt"
	"math"
	"net"
	"net/url"
	"slices"
	"strings"
	"time"

	"github.com/hashicorp/go-hclog"
	"github.com/nats-io/nats.go"

	"github.com/ingestd/ingestd/config"
)

const (
	natsDialTimeout = 5 * time.Second
	// The answers to pings can be far behind messages, so they are not counted. They only see that a sound connection is never silent.
	natsPingEvery = 10 * time.Second
	natsSilence   = 3 * natsPingEvery
)

// natsDialer implements nats.CustomDialer.
type natsDialer struct {
	dialer *net.Dialer
	link   *Link
}

func (d natsDialer) Dial(network, address string) (net.Conn, error) {
	conn, err := d.dialer.Dial(network, address)
	if err != nil {
		return nil, err
	}
	return &patientConn{Conn: conn, received: &d.link.received, silence: natsSilence}, nil
}

// ErrBadURL stands in for the errors of URL parsing, which quote the URL and so
// its password.
var ErrBadURL = errors.New("the url is not of the form nats://[user:password@]host[:port]; " +
	"percent-encode any punctuation in the password")

// NATS connects to the source's server. The connection reconnects forever, and while
// it is down requests fail instead of queueing. What it receives counts towards link.
func NATS(src config.Source, log hclog.Logger, link *Link, opts ...nats.Option) (*nats.Conn, error) {
	for server := range strings.SplitSeq(src.URL, ",") {
		if !validURL(strings.TrimSpace(server)) {
			return nil, ErrBadURL
		}
	}
	auth, err := natsAuth(src)
	if err != nil {
		return nil, err
	}
	log = libraryLogger(log, "nats")
	conn, err := nats.Connect(src.URL, slices.Concat([]nats.Option{
		nats.Name(clientName),
		nats.Timeout(natsDialTimeout),
		nats.SetCustomDialer(natsDialer{dialerOf(src, natsDialTimeout), link}),
		nats.PingInterval(natsPingEvery),
		nats.MaxPingsOutstanding(math.MaxInt32),
		nats.MaxReconnects(-1),
		nats.ReconnectWait(250 * time.Millisecond),
		nats.ReconnectBufSize(-1),
		nats.IgnoreAuthErrorAbort(),
		nats.ErrorHandler(func(_ *nats.Conn, _ *nats.Subscription, err error) {
			log.Debug("connection error", "error", err)
		}),
		nats.ReconnectHandler(func(conn *nats.Conn) {
			log.Debug("reconnected", "server", conn.ConnectedAddr())
		}),
	}, auth, opts)...)
	if err != nil {
		return nil, fmt.Errorf("connect: %w", err)
	}
	return conn, nil
}

// validURL also refuses a URL whose password a stray '/', '?' or '#' has cut in
// two, because the first part would be dialled, and so logged, as an address.
func validURL(server string) bool {
	if !strings.Contains(server, "://") {
		server = "nats://" + server
	}
	u, err := url.Parse(server)
	return err == nil && u.Host != "" && !strings.Contains(u.Path+u.RawQuery+u.Fragment, "@")
}
