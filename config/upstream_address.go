package config

import (
	"cmp"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"net"
	"net/url"
	"os"
	"slices"
	"strconv"
	"strings"

	"github.com/go-sql-driver/mysql"
	"github.com/jackc/pgx/v5/pgconn"
)

// UpstreamAddress says how an upstream database is reached. No error of its methods quotes the URL.
type UpstreamAddress struct {
	// URL may hold a password.
	URL string
	// AllowPlaintext lets the password go beyond loopback without TLS.
	AllowPlaintext bool
}

func (b block) upstreamAddress() UpstreamAddress {
	b.require("url")
	a := UpstreamAddress{URL: b.text("url"), AllowPlaintext: b.flag("allow_plaintext", false)}
	var err error
	if a.IsMySQL() {
		_, err = a.MySQL()
	} else {
		_, err = a.Postgres()
	}
	var leak *plaintextError
	switch {
	case a.URL == "":
	case errors.As(err, &leak):
		b.refusePlaintext("url", "the password", "Add "+leak.parameter+" to the url")
	case err != nil:
		b.fail(b.at("url"), "Invalid url", "It cannot be used: %s.", err)
	}
	return a
}

// plaintextError refuses to send a password without TLS, which the parameter would turn on.
type plaintextError struct{ parameter string }

func (e *plaintextError) Error() string {
	return "without TLS, the password would cross the network in the clear; add " + e.parameter + " to the url, or set allow_plaintext = true"
}

var (
	errUpstreamScheme = errors.New("the url must begin with postgres://, postgresql://, mysql:// or mariadb://")
	errUpstreamURL    = errors.New("the url is not of the form scheme://user:password@host:port/database, with special characters percent-encoded")
)

// Place returns the server and the database that the URL names, and nothing secret.
func (a UpstreamAddress) Place() string {
	u, err := url.Parse(a.URL)
	if err != nil {
		return "unknown"
	}
	query := u.Query()
	return strings.Join([]string{u.Host, u.Path, query.Get("host"), query.Get("port"), query.Get("dbname"), query.Get("socket")}, " ")
}

// IsMySQL reports whether the URL names MySQL or MariaDB.
func (a UpstreamAddress) IsMySQL() bool {
	return strings.HasPrefix(a.URL, "mysql://") || strings.HasPrefix(a.URL, "mariadb://")
}

// splitsPassword reports whether an unescaped character seems to end the password early. Its
// parts would be taken for a port or a database, which errors do quote.
func (a UpstreamAddress) splitsPassword() bool {
	_, rest, _ := strings.Cut(a.URL, "://")
	end := strings.IndexAny(rest, "/?#")
	if end < 0 {
		return strings.Count(rest, "@") > 1
	}
	beforeValues, _, _ := strings.Cut(rest[end:], "=")
	return strings.Count(rest[:end], "@") > 1 || strings.Contains(beforeValues, "@")
}

// Postgres returns the settings of a connection to PostgreSQL. It reads the files and the
// environment that libpq would, so it is called for each connection.
func (a UpstreamAddress) Postgres() (*pgconn.Config, error) {
	if !strings.HasPrefix(a.URL, "postgres://") && !strings.HasPrefix(a.URL, "postgresql://") {
		return nil, errUpstreamScheme
	}
	if a.splitsPassword() {
		return nil, errUpstreamURL
	}
	c, err := pgconn.ParseConfig(a.URL)
	if err != nil { // whose text may hold the password
		return nil, errors.New("the url is malformed, has an invalid parameter, or names a file that cannot be read")
	}
	if !a.AllowPlaintext && PostgresLeaks(c) {
		return nil, &plaintextError{"sslmode=verify-full"}
	}
	return c, nil
}

var mysqlParameters = []string{"tls", "tls_ca", "tls_cert", "tls_key", "socket"}

// MySQL returns the settings of a connection to MySQL or MariaDB. It reads the files that the URL names.
func (a UpstreamAddress) MySQL() (*mysql.Config, error) {
	if !a.IsMySQL() {
		return nil, errUpstreamScheme
	}
	u, err := url.Parse(a.URL)
	if err != nil || a.splitsPassword() {
		return nil, errUpstreamURL
	}
	parameters, err := url.ParseQuery(u.RawQuery)
	if err != nil {
		return nil, errUpstreamURL
	}
	for name := range parameters {
		if !slices.Contains(mysqlParameters, name) {
			return nil, errors.New("the url has a parameter that is none of " + strings.Join(mysqlParameters, ", "))
		}
	}
	port := cmp.Or(u.Port(), "3306")
	socket := parameters.Get("socket")
	if _, err := strconv.ParseUint(port, 10, 16); err != nil || u.Hostname() == "" && socket == "" {
		return nil, errUpstreamURL
	}

	c := mysql.NewConfig()
	c.User = u.User.Username()
	c.Passwd, _ = u.User.Password()
	c.DBName = strings.TrimPrefix(u.Path, "/")
	c.Net = "tcp"
	c.Addr = net.JoinHostPort(u.Hostname(), port)
	if socket != "" {
		c.Net = "unix"
		c.Addr = socket
	}
	if c.TLS, err = mysqlTLS(u.Hostname(), parameters); err != nil {
		return nil, err
	}
	c.AllowFallbackToPlaintext = parameters.Get("tls") == "preferred"

	// The server chooses the authentication method, so none of them makes up for TLS.
	encrypted := c.TLS != nil && !c.AllowFallbackToPlaintext
	if !a.AllowPlaintext && c.Passwd != "" && !encrypted && socket == "" && !IsLoopback(c.Addr) {
		return nil, &plaintextError{"tls=true"}
	}
	return c, nil
}

// mysqlTLS returns nil for a connection without TLS. Naming a file implies tls=true.
func mysqlTLS(host string, parameters url.Values) (*tls.Config, error) {
	authority := parameters.Get("tls_ca")
	hasCertificate := parameters.Has("tls_cert") || parameters.Has("tls_key")
	c := &tls.Config{ServerName: host, MinVersion: tls.VersionTLS12}
	switch mode := parameters.Get("tls"); {
	case !slices.Contains([]string{"", "true", "false", "skip-verify", "preferred"}, mode):
		return nil, errors.New("the url's tls must be true, false, skip-verify or preferred")
	case mode == "true", mode == "" && (authority != "" || hasCertificate):
	case authority != "", mode == "false" && hasCertificate:
		return nil, errors.New("the url names a file for TLS that would go unused; set tls=true")
	case mode == "", mode == "false":
		return nil, nil
	default:
		c.InsecureSkipVerify = true
	}
	if authority != "" {
		c.RootCAs = x509.NewCertPool()
		pem, err := os.ReadFile(authority)
		if err != nil || !c.RootCAs.AppendCertsFromPEM(pem) {
			return nil, errors.New("the url's tls_ca is not a readable file of PEM certificates")
		}
	}
	if hasCertificate {
		pair, err := tls.LoadX509KeyPair(parameters.Get("tls_cert"), parameters.Get("tls_key"))
		if err != nil {
			return nil, errors.New("the url's tls_cert and tls_key are not readable PEM files of a certificate and its key")
		}
		c.Certificates = []tls.Certificate{pair}
	}
	return c, nil
}
