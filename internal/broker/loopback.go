package broker

import (
	"net"
	"syscall"
	"time"

	"github.com/ingestd/ingestd/config"
)

func dialerOf(src config.Source, timeout time.Duration) *net.Dialer {
	if src.LoopbackOnly() {
		return loopbackDialer(timeout)
	}
	return &net.Dialer{Timeout: timeout}
}

// loopbackDialer is for a source that sends a secret without TLS. The configuration
// names only the seeds, and they may advertise brokers anywhere. The check is on the
// resolved address, before the socket connects.
func loopbackDialer(timeout time.Duration) *net.Dialer {
	return &net.Dialer{Timeout: timeout, Control: func(_, address string, _ syscall.RawConn) error {
		if config.IsLoopback(address) {
			return nil
		}
		return &AuthError{Cause: "the broker at " + address + " is beyond loopback, and without TLS the credentials would cross the network in the clear; " +
			"add a tls block, or set allow_plaintext = true"}
	}}
}
