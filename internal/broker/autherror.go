package broker

import (
	"crypto/tls"
	"errors"
	"net"
	"strings"

	"github.com/nats-io/nats.go"
	"github.com/twmb/franz-go/pkg/kerr"

	"github.com/ingestd/ingestd/config"
)

// AuthError is an authentication failure whose cause is a credential or a certificate.
type AuthError struct {
	Cause string
	// Retriable says that the credential is renewed while the daemon runs, so a later try may work.
	Retriable bool
	err       error
}

func (r *AuthError) Error() string {
	if r.err == nil {
		return r.Cause
	}
	return r.Cause + ": " + r.err.Error()
}

// AsAuthError returns err as an authentication failure, or nil if it is any other error.
func AsAuthError(s config.Auth, err error) *AuthError {
	if known, ok := errors.AsType[*AuthError](err); ok {
		return known
	}
	r := &AuthError{err: err}
	alert, _ := errors.AsType[*net.OpError](err)
	switch {
	case errors.Is(err, kerr.SaslAuthenticationFailed), errors.Is(err, nats.ErrAuthorization):
		r.Cause = "the broker " + rejectionCause(s)
		r.Retriable = s.OAuth.TokenFile != "" || s.OAuth.TokenURL != "" || s.Mechanism == "aws-msk-iam" && s.AWS.AccessKeyID == ""
	case errors.Is(err, nats.ErrAuthExpired), errors.Is(err, nats.ErrAuthRevoked), errors.Is(err, nats.ErrAccountAuthExpired):
		r.Cause = "the credentials have expired or were revoked"
	case errors.Is(err, kerr.UnsupportedSaslMechanism), errors.Is(err, kerr.IllegalSaslState):
		r.Cause = "the broker does not take that SASL mechanism on this port"
	case errors.As(err, new(*tls.CertificateVerificationError)):
		r.Cause = "the broker's certificate is not trusted; check ca_file and server_name in the source's tls block"
	case errors.As(err, new(tls.RecordHeaderError)), errors.Is(err, nats.ErrSecureConnWanted):
		r.Cause = "the broker does not speak TLS on this port"
	case err != nil && strings.Contains(err.Error(), "speaking to a tls endpoint"): // the client has no type for it
		r.Cause = "the broker speaks only TLS on this port; add a tls block to the source"
	case alert != nil && alert.Op == "remote error" && strings.Contains(alert.Err.Error(), "certificate"):
		r.Cause = "the broker refused the client's certificate; check cert_file and key_file in the source's tls block"
	default:
		return nil
	}
	return r
}

// rejectionCause completes "the broker ..." for the kind of credential that is configured.
func rejectionCause(s config.Auth) string {
	switch {
	case s.Mechanism == "oauthbearer":
		return "refused the token, which may have expired, or its extensions"
	case s.Mechanism == "aws-msk-iam":
		return "refused the AWS credentials; check the keys, the region, and that their policy allows kafka-cluster:Connect"
	case s.Username != "":
		return "refused the username and password"
	case s.Token != "":
		return "refused the token"
	case s.NKeySeed != "":
		return "refused the NKey"
	case s.Credentials != "":
		return "refused the credentials_file, which may have expired"
	}
	return "wants credentials, and refused any that the url or the client's certificate holds"
}
