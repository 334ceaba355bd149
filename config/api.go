package config

import (
	"crypto/tls"
	"net"
	"strconv"
	"strings"
	"time"
)

// API is the `api` block.
type API struct {
	// HTTP and Postgres are the addresses to listen on, or empty.
	HTTP, Postgres string
	// TLS, if not nil, is required of every client.
	TLS *tls.Config
	// Users is empty if clients need no password. Writes then says whether they may write.
	Users  map[string]User
	Writes bool
	// Hosts are the names, besides addresses and localhost, that an HTTP request may be sent to.
	Hosts []string
	// MaxConnections is for each listener. MaxRequest and MaxResult are in bytes.
	MaxConnections        int
	MaxRequest, MaxResult int64
	// Timeout bounds a statement, and IdleTimeout a transaction's wait for its next one.
	Timeout, IdleTimeout time.Duration
}

// User is a `user` block.
type User struct {
	Password string
	Writes   bool
}

func (b block) api() API {
	b, found := b.single("api",
		"http postgres writes allow_anonymous allow_plaintext hosts max_connections max_request max_result timeout idle_timeout", "tls", "user name")
	a := API{
		TLS:            b.serverTLS(),
		Users:          map[string]User{},
		Writes:         b.flag("writes", false),
		Hosts:          b.list("hosts"),
		MaxConnections: b.count("max_connections", 100, 100_000),
		MaxRequest:     b.size("max_request", 16<<20),
		MaxResult:      b.size("max_result", 64<<20),
		Timeout:        b.duration("timeout", 30*time.Second),
		IdleTimeout:    b.duration("idle_timeout", 5*time.Minute),
	}
	for _, raw := range b.named("user") {
		user := b.open(raw.Body, raw.DefRange, "password writes")
		user.require("password")
		if b.has("http") && strings.Contains(raw.Labels[0], ":") {
			b.fail(raw.LabelRanges[0], "Invalid user name", "HTTP's basic authentication cannot carry a name with a colon.")
		}
		a.Users[raw.Labels[0]] = User{Password: user.text("password"), Writes: user.flag("writes", a.Writes)}
	}
	for _, host := range a.Hosts {
		if strings.ContainsAny(host, "/:* ") {
			b.fail(b.at("hosts"), "Invalid host",
				"Write %q as a whole name with no scheme or port, such as \"ingestd.internal\". Addresses need not be listed.", host)
		}
	}
	anonymous := len(a.Users) == 0 && (a.TLS == nil || a.TLS.ClientCAs == nil)
	allowAnonymous := b.flag("allow_anonymous", false)
	allowPlaintext := b.flag("allow_plaintext", false)
	listen := func(name string) string {
		address, local := b.listenAddress(name)
		switch {
		case local:
		case anonymous && !allowAnonymous:
			b.fail(b.at(name), "Open to the network",
				"Other machines can reach this address. Add a user block with a password, or set allow_anonymous = true.")
		case anonymous, a.TLS != nil, allowPlaintext:
		case name == "http":
			b.refusePlaintext(name, "the users' passwords", "Add a tls block")
		default: // SCRAM sends no password
			b.warn(b.at(name), "With no tls block, rows cross the network as they are.")
		}
		return address
	}
	a.HTTP = listen("http")
	a.Postgres = listen("postgres")
	if found && !b.has("http") && !b.has("postgres") {
		b.fail(b.header, "Missing required argument", "An api block needs an address in http, postgres or both.")
	}
	if a.HTTP != "" && a.HTTP == a.Postgres && !strings.HasSuffix(a.HTTP, ":0") {
		b.fail(b.at("postgres"), "Address used twice", "Give http and postgres different ports.")
	}
	return a
}

// listenAddress reads a host and port, and reports whether it is unreachable from other machines.
func (b block) listenAddress(name string) (address string, local bool) {
	address = b.text(name)
	if address == "" {
		return "", true
	}
	_, port, err := net.SplitHostPort(address)
	if _, badPort := strconv.ParseUint(port, 10, 16); err != nil || badPort != nil {
		b.fail(b.at(name), "Invalid address", "Write it as a host and a port, such as \"127.0.0.1:8620\".")
		return "", true
	}
	return address, IsLoopback(address)
}
