package config

import (
	"crypto/tls"
	"crypto/x509"
)

// tls reads a client's tls block. It trusts the system's roots unless ca_file is set.
func (b block) tls() *tls.Config {
	b, found := b.single("tls", "ca_file cert_file key_file server_name")
	if !found {
		return nil
	}
	c := &tls.Config{MinVersion: tls.VersionTLS12, ServerName: b.text("server_name"), RootCAs: b.roots("ca_file")}
	if b.has("cert_file") || b.has("key_file") {
		b.require("cert_file", "key_file")
	}
	c.Certificates = b.certificates()
	return c
}

func (b block) certificates() []tls.Certificate {
	cert, key := b.file("cert_file"), b.file("key_file")
	if cert == nil || key == nil {
		return nil
	}
	pair, err := tls.X509KeyPair(cert, key)
	if err != nil {
		b.fail(b.at("cert_file"), "Invalid certificate",
			"cert_file and key_file are not a certificate and its unencrypted key in PEM form: %v.", err)
	}
	return []tls.Certificate{pair}
}

// roots reads the CA certificates in the file that a setting names, or returns nil.
func (b block) roots(name string) *x509.CertPool {
	content := b.file(name)
	if content == nil {
		return nil
	}
	pool := x509.NewCertPool()
	if !pool.AppendCertsFromPEM(content) {
		b.fail(b.at(name), "Invalid certificate", "The file holds no certificate in PEM form.")
	}
	return pool
}

// serverTLS reads the tls block. With client_ca_file, every client must present a certificate.
func (b block) serverTLS() *tls.Config {
	b, found := b.single("tls", "cert_file key_file client_ca_file")
	if !found {
		return nil
	}
	b.require("cert_file", "key_file")
	c := &tls.Config{MinVersion: tls.VersionTLS12, Certificates: b.certificates(), ClientCAs: b.roots("client_ca_file")}
	if c.ClientCAs != nil {
		c.ClientAuth = tls.RequireAndVerifyClientCert
	}
	return c
}
