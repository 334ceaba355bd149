package config

// UpstreamAddress says how an upstream database is reached.
type UpstreamAddress struct {
	// URL may hold a password.
	URL string
	// AllowPlaintext lets the password go beyond loopback without TLS.
	AllowPlaintext bool
}

func (b block) upstreamAddress() UpstreamAddress {
	b.require("url")
	return UpstreamAddress{URL: b.text("url"), AllowPlaintext: b.flag("allow_plaintext", false)}
}
