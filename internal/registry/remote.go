package registry

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"net"
	"net/http"
	"net/url"
	"strings"
	"time"

	"github.com/hashicorp/go-hclog"
	"github.com/twmb/franz-go/pkg/sr"

	"github.com/ingestd/ingestd/config"
)

const (
	requestTimeout = 10 * time.Second
	maxAnswerBytes = 16 << 20
	maxRedirects   = 10
)

// pace holds a client's intervals.
type pace struct {
	// retry is the wait after a failed request. It doubles up to maxRetry.
	retry, maxRetry time.Duration
	// patience is how long an outage lasts before a bounded client gives up.
	patience time.Duration
	// unknown is how long the registry's word that it lacks an id is good for.
	unknown time.Duration
}

var defaultPace = pace{retry: 100 * time.Millisecond, maxRetry: 2 * time.Second, patience: 30 * time.Second, unknown: time.Second}

// document is a schema as the registry gives it. Unlike the library's type it
// leaves out all that is not needed, so that news in the rest cannot fail a request.
type document struct {
	Text       string               `json:"schema"`
	Type       string               `json:"schemaType"`
	References []sr.SchemaReference `json:"references"`
}

// remote asks a registry. It is not safe for concurrent use.
type remote struct {
	client  *sr.Client
	err     error  // why there is no client
	name    string // the URL without credentials
	bounded bool
	pace    pace
	log     hclog.Logger
	down    time.Time // zero unless registry_down was the last line
}

func newRemote(c config.Registry, bounded bool, log hclog.Logger) *remote {
	u, err := url.Parse(c.URL)
	if err != nil || u.Host == "" || u.Scheme != "http" && u.Scheme != "https" {
		return &remote{err: errors.New("the schema registry's url is not an http or https URL")}
	}
	if c.Username == "" && u.User != nil {
		c.Username = u.User.Username()
		c.Password, _ = u.User.Password()
	}
	u.User = nil
	if log == nil {
		log = hclog.NewNullLogger()
	}
	r := &remote{name: u.String(), bounded: bounded, pace: defaultPace, log: log.With("registry", u.String())}
	opts := []sr.ClientOpt{
		sr.URLs(r.name), sr.UserAgent("ingestd"),
		sr.HTTPClient(&http.Client{Timeout: requestTimeout, Transport: newTransport(c.TLS), CheckRedirect: checkRedirect(c)}),
		// A version that was deleted is still needed by the messages and schemas that name it.
		sr.DefaultParams(sr.ShowDeleted),
	}
	if c.Username != "" || c.Password != "" {
		opts = append(opts, sr.BasicAuth(c.Username, c.Password))
	}
	r.client, r.err = sr.NewClient(opts...)
	return r
}

var errPlaintextRedirect = errors.New("it redirects to plain http, where the credentials would cross the network in the clear; " +
	"give its https url, or set allow_plaintext = true in the schema_registry block")

// checkRedirect is needed because net/http keeps the credentials on a redirect to the same host, whatever its scheme.
func checkRedirect(c config.Registry) func(*http.Request, []*http.Request) error {
	return func(next *http.Request, earlier []*http.Request) error {
		switch {
		case c.LeaksTo(next.URL.String()):
			return errPlaintextRedirect
		case len(earlier) >= maxRedirects:
			return fmt.Errorf("stopped after %d redirects", maxRedirects)
		}
		return nil
	}
}

type limitedTransport struct{ http.RoundTripper }

func newTransport(c *tls.Config) limitedTransport {
	if c == nil {
		return limitedTransport{http.DefaultTransport}
	}
	own := http.DefaultTransport.(*http.Transport).Clone()
	own.TLSClientConfig = c.Clone()
	return limitedTransport{own}
}

func (t limitedTransport) RoundTrip(req *http.Request) (*http.Response, error) {
	resp, err := t.RoundTripper.RoundTrip(req)
	if err == nil {
		resp.Body = http.MaxBytesReader(nil, resp.Body, maxAnswerBytes)
	}
	return resp, err
}

// get returns the schema at a path, or nil if the registry says that there is none.
func (r *remote) get(ctx context.Context, path string) (*document, error) {
	if r.err != nil {
		return nil, r.err
	}
	began := time.Now()
	for wait := r.pace.retry; ; wait = min(2*wait, r.pace.maxRetry) {
		doc, outage, err := r.try(ctx, path)
		switch {
		case ctx.Err() != nil:
			return nil, ctx.Err()
		case !outage:
			if !r.down.IsZero() {
				r.log.Info("the schema registry is back", "event", "registry_up", "down_seconds", int64(time.Since(r.down).Seconds()))
				r.down = time.Time{}
			}
			return doc, err
		case r.down.IsZero():
			r.down = time.Now()
			r.log.Warn("the schema registry is out of reach; retrying", "event", "registry_down", "error", err)
		}
		if r.bounded && time.Since(began) >= r.pace.patience {
			// Not wrapped: a request's timeout must not pass for the end of the caller's context.
			return nil, fmt.Errorf("the schema registry at %s has been out of reach for %s: %s", r.name, r.pace.patience, err.Error())
		}
		select {
		case <-time.After(wait):
		case <-ctx.Done():
			return nil, ctx.Err()
		}
	}
}

// try asks once. Its errors never quote an answer, which could echo the credentials.
func (r *remote) try(ctx context.Context, path string) (doc *document, outage bool, err error) {
	doc = &document{}
	err = r.client.Do(ctx, http.MethodGet, path, nil, doc)
	answer, answered := errors.AsType[*sr.ResponseError](err)
	alert, _ := errors.AsType[*net.OpError](err)
	switch {
	case err == nil && doc.Text == "":
		return nil, true, errors.New("the answer holds no schema")
	case err == nil:
		return doc, false, nil
	case errors.Is(err, errPlaintextRedirect):
		return nil, false, fmt.Errorf("the schema registry at %s cannot be used: %w", r.name, errPlaintextRedirect)
	case errors.As(err, new(*http.MaxBytesError)):
		return nil, false, fmt.Errorf("the schema registry at %s answered %s with more than %d MiB", r.name, path, maxAnswerBytes>>20)
	case errors.As(err, new(*tls.CertificateVerificationError)):
		return nil, false, fmt.Errorf("the certificate of the schema registry at %s is not trusted; check ca_file and server_name in the schema_registry's tls block: %w", r.name, err)
	case alert != nil && alert.Op == "remote error" && strings.Contains(alert.Err.Error(), "certificate"):
		return nil, false, fmt.Errorf("the schema registry at %s refused the client's certificate; check cert_file and key_file in the schema_registry's tls block: %w", r.name, alert)
	case !answered:
		return nil, true, err
	}
	switch status := answer.StatusCode; {
	case status >= 500, status == http.StatusTooManyRequests, status == http.StatusRequestTimeout:
		return nil, true, fmt.Errorf("HTTP status %d", status)
	case status == http.StatusUnauthorized, status == http.StatusForbidden:
		return nil, false, fmt.Errorf("the schema registry at %s refused the credentials for %s (HTTP status %d); check its username and password, and that user's rights",
			r.name, path, status)
	case status == http.StatusNotFound && answer.ErrorCode/100 == http.StatusNotFound:
		// Only a registry's own codes count: any web server says 404 to a wrong URL.
		return nil, false, nil
	}
	return nil, false, fmt.Errorf("%s answered %s with HTTP status %d; check that it is the url of a schema registry", r.name, path, answer.StatusCode)
}
