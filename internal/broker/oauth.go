package broker

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/url"
	"os"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/twmb/franz-go/pkg/sasl"
	"github.com/twmb/franz-go/pkg/sasl/oauth"
	"golang.org/x/oauth2"
	"golang.org/x/oauth2/clientcredentials"
	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/transform"

	"github.com/ingestd/ingestd/config"
)

const maxTokenBytes = 1 << 20

// newBearer returns OAUTHBEARER. The client asks it for a token at each new
// connection, and before the end of a session that the broker has limited.
func newBearer(c config.OAuth) sasl.Mechanism {
	next := func(context.Context) (string, error) { return cleanToken(c.Token, "token", false) }
	switch {
	case c.TokenFile != "":
		next = func(context.Context) (string, error) { return readToken(c.TokenFile) }
	case c.TokenURL != "":
		next = newIssuer(c).token
	}
	return oauth.Oauth(func(ctx context.Context) (oauth.Auth, error) {
		token, err := next(ctx)
		return oauth.Auth{Token: token, Extensions: c.Extensions}, err
	})
}

// cleanToken refuses characters that could inject another field into the SASL message.
func cleanToken(token, origin string, mayPass bool) (string, error) {
	token = strings.TrimSpace(token)
	if token == "" || len(token) > maxTokenBytes || strings.ContainsFunc(token, func(r rune) bool { return r <= ' ' || r > '~' }) {
		return "", &AuthError{Cause: origin + " holds no bearer token, which is one word of printable ASCII", Retriable: mayPass}
	}
	return token, nil
}

// readToken reads a token file, which may start with a BOM. It is read anew each time,
// because it may be rotated.
func readToken(path string) (string, error) {
	unreadable := func(err error) error { return &AuthError{Cause: "cannot read token_file", Retriable: true, err: err} }
	file, err := os.Open(path)
	if err != nil {
		return "", unreadable(err)
	}
	defer func() { _ = file.Close() }() // nothing was written
	decoded := transform.NewReader(file, unicode.BOMOverride(transform.Nop))
	content, err := io.ReadAll(io.LimitReader(decoded, 2*maxTokenBytes))
	if err != nil {
		return "", unreadable(err)
	}
	return cleanToken(string(content), "token_file", true)
}

const (
	// maxTokenReuse bounds how long a revoked token goes on being presented.
	maxTokenReuse = time.Minute
	// issuerBackoff is the wait after a request that failed or gave a token with no expiry.
	issuerBackoff = 2 * time.Second
)

// issuer gets tokens by the client credentials flow.
type issuer struct {
	flow   clientcredentials.Config
	client *http.Client
	now    func() time.Time

	mu            sync.Mutex
	last          string
	renew, expiry time.Time
	err           error // of the last request
}

func newIssuer(c config.OAuth) *issuer {
	transport := http.DefaultTransport.(*http.Transport).Clone()
	transport.TLSClientConfig = &tls.Config{MinVersion: tls.VersionTLS12, RootCAs: c.Roots}
	transport.DisableKeepAlives = true
	return &issuer{
		flow: clientcredentials.Config{TokenURL: c.TokenURL, ClientID: c.ClientID, ClientSecret: c.ClientSecret, Scopes: c.Scopes},
		// A redirect would take the secret to an address that nobody configured.
		client: &http.Client{Transport: transport, CheckRedirect: func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse }},
		now:    time.Now,
	}
}

// token renews a token by half of its life at the latest. While the issuer is
// out of reach, the old one serves for the other half.
func (i *issuer) token(ctx context.Context) (string, error) {
	i.mu.Lock()
	defer i.mu.Unlock()
	if !i.now().Before(i.renew) {
		i.refresh(ctx)
	}
	if i.err != nil && (errors.As(i.err, new(*AuthError)) || !i.now().Before(i.expiry)) {
		return "", i.err
	}
	return cleanToken(i.last, "the answer of token_url", false)
}

func (i *issuer) refresh(ctx context.Context) {
	ctx, cancel := context.WithTimeout(context.WithValue(ctx, oauth2.HTTPClient, i.client), credentialsTimeout)
	defer cancel()
	token, err := i.flow.Token(ctx)
	now := i.now()
	i.renew = now.Add(issuerBackoff)
	if err != nil {
		i.err = issuerError(err)
		return
	}
	i.last = token.AccessToken
	i.expiry = now
	i.err = nil
	if !token.Expiry.IsZero() {
		life := time.Until(token.Expiry)
		i.renew = now.Add(min(life/2, maxTokenReuse))
		i.expiry = now.Add(life)
	}
}

// oauthErrors are the codes of RFC 6749, section 5.2.
var oauthErrors = []string{"invalid_request", "invalid_client", "invalid_grant", "unauthorized_client", "unsupported_grant_type", "invalid_scope"}

// issuerError never quotes an answer, which could echo the secret. It wraps
// nothing, so that a failure here does not pass for one with the broker.
func issuerError(err error) error {
	if untrusted, ok := errors.AsType[*tls.CertificateVerificationError](err); ok {
		return &AuthError{Cause: "the certificate of token_url is not trusted; check token_ca_file", err: untrusted}
	}
	if unreached, ok := errors.AsType[*url.Error](err); ok {
		return fmt.Errorf("cannot reach token_url: %s", unreached.Err.Error())
	}
	answer, ok := errors.AsType[*oauth2.RetrieveError](err)
	if !ok {
		return errors.New("the answer of token_url holds no token")
	}
	status := answer.Response.StatusCode
	detail := fmt.Sprint("HTTP status ", status)
	if slices.Contains(oauthErrors, answer.ErrorCode) {
		detail += ", " + answer.ErrorCode
	}
	switch {
	case status >= 500, status == http.StatusTooManyRequests, status == http.StatusRequestTimeout:
		return fmt.Errorf("token_url answered with %s", detail)
	case answer.ErrorCode != "", status == http.StatusBadRequest, status == http.StatusUnauthorized, status == http.StatusForbidden:
		return &AuthError{Cause: fmt.Sprintf("token_url refused the client_id and client_secret, or the scopes (%s)", detail)}
	}
	return &AuthError{Cause: fmt.Sprintf("token_url answered with %s; check that it is a token endpoint", detail), Retriable: true}
}
