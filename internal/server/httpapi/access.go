package httpapi

import (
	"cmp"
	"crypto/sha256"
	"crypto/subtle"
	"net/http"
	"net/netip"
	"net/url"
	"slices"
	"strings"

	"github.com/ingestd/ingestd/internal/server"
)

var (
	errTooManyConnections = newProblem(http.StatusServiceUnavailable, tooManyConnections, "there are more connections than max_connections allows")
	errStaleTLS           = newProblem(http.StatusForbidden, invalidAuthorization, "this connection does not meet the tls block as it now is; connect again")
	errWebPage            = newProblem(http.StatusForbidden, insufficientPrivilege, "requests from web pages are refused")
	errUnknownHost        = newProblem(http.StatusForbidden, insufficientPrivilege, "the request was sent to an unknown host name; use an address, or add the name to hosts in the api block")
	errNoCredentials      = newProblem(http.StatusUnauthorized, invalidAuthorization, "send a user name and password with basic authentication")
	errWrongCredentials   = newProblem(http.StatusUnauthorized, invalidPassword, "the user name or the password is wrong")
)

// admit decides whether to answer, and whether the client may write.
func (c *call) admit(probe bool) error {
	accepted := c.request.Context().Value(admissionKey{}).(admission)
	tlsChanged := accepted.tls != c.api.TLS
	if accepted.spare || tlsChanged {
		c.writer.Header().Set("Connection", "close")
	}
	var refusal *problem
	switch {
	case tlsChanged && !server.MeetsTLS(c.request.TLS, c.api.TLS):
		refusal = errStaleTLS
	case probe:
	case accepted.spare:
		refusal = errTooManyConnections
	case fromWebPage(c.request.Header):
		refusal = errWebPage
	case !c.knownHost():
		refusal = errUnknownHost
	default:
		refusal = c.authenticate()
		if refusal != nil {
			c.writer.Header().Set("WWW-Authenticate", `Basic realm="ingestd", charset="UTF-8"`)
		}
	}
	if refusal == nil {
		return nil
	}
	if refusal != errNoCredentials { // many clients first ask without them
		c.logRefusal(c.request.RemoteAddr + ": " + refusal.Message)
	}
	return refusal
}

// fromWebPage goes by the headers that a browser sets and a page cannot. No page is served
// here, so no origin is trusted. An address that the user typed has the site "none".
func fromWebPage(h http.Header) bool {
	return len(h.Values("Origin")) > 0 || cmp.Or(h.Get("Sec-Fetch-Site"), "none") != "none"
}

// knownHost defeats DNS rebinding, in which a page's own name comes to stand for this machine.
func (c *call) knownHost() bool {
	host := hostName(c.request.Host)
	if _, err := netip.ParseAddr(host); err == nil {
		return true
	}
	is := func(known string) bool { return host != "" && strings.EqualFold(hostName(known), host) }
	return is("localhost") || is(c.api.HTTP) || slices.ContainsFunc(c.api.Hosts, is)
}

func hostName(address string) string {
	return strings.TrimSuffix((&url.URL{Host: address}).Hostname(), ".")
}

// authenticate checks the credentials against every user in constant time, so that
// timing reveals neither names nor passwords.
func (c *call) authenticate() *problem {
	if len(c.api.Users) == 0 {
		c.writes = c.api.Writes
		return nil
	}
	name, password, given := c.request.BasicAuth()
	if !given {
		return errNoCredentials
	}
	refusal := errWrongCredentials
	offered := digest(name, password)
	for name, user := range c.api.Users {
		if subtle.ConstantTimeCompare(offered, digest(name, user.Password)) == 1 {
			refusal = nil
			c.writes = user.Writes
		}
	}
	return refusal
}

func digest(name, password string) []byte {
	a := sha256.Sum256([]byte(name))
	b := sha256.Sum256([]byte(password))
	return append(a[:], b[:]...)
}
