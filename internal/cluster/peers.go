package cluster

import (
	"context"
	"crypto/ed25519"
	"crypto/pbkdf2"
	"crypto/rand"
	"crypto/sha256"
	"crypto/tls"
	"crypto/x509"
	"crypto/x509/pkix"
	"errors"
	"net"
	"net/rpc"
	"sync"
	"time"

	"github.com/ingestd/ingestd/config"
)

// peers is a node's connections to the other daemons, each of which carries many calls at once.
type peers struct {
	tls *tls.Config

	mu      sync.Mutex
	clients map[string]*rpc.Client
}

// newPeers sets up mutual TLS with a key derived from the cluster's secret, so that
// both ends of a connection prove that they know the secret.
func newPeers(c *config.Cluster) (*peers, error) {
	const name = "ingestd-cluster"
	seed, err := pbkdf2.Key(sha256.New, c.Secret, []byte(name+" "+c.Name), 50_000, ed25519.SeedSize)
	if err != nil {
		return nil, err
	}
	key := ed25519.NewKeyFromSeed(seed)
	// Each daemon's copy of the authority signs a certificate that the others' copies accept.
	never := time.Date(9999, 1, 1, 0, 0, 0, 0, time.UTC)
	authority := &x509.Certificate{Subject: pkix.Name{CommonName: name}, SubjectKeyId: []byte(name), NotAfter: never, IsCA: true, BasicConstraintsValid: true}
	der, err := x509.CreateCertificate(rand.Reader, authority, authority, key.Public(), key)
	if err == nil {
		authority, err = x509.ParseCertificate(der)
	}
	if err == nil {
		der, err = x509.CreateCertificate(rand.Reader, &x509.Certificate{DNSNames: []string{name}, NotAfter: never}, authority, key.Public(), key)
	}
	if err != nil {
		return nil, err
	}
	roots := x509.NewCertPool()
	roots.AddCert(authority)
	return &peers{clients: map[string]*rpc.Client{}, tls: &tls.Config{
		MinVersion: tls.VersionTLS13, ServerName: name, RootCAs: roots, ClientCAs: roots, ClientAuth: tls.RequireAndVerifyClientCert,
		Certificates: []tls.Certificate{{Certificate: [][]byte{der}, PrivateKey: key}}, NextProtos: []string{"ingestd/1"},
	}}, nil
}

// Service is exported only for net/rpc.
type Service struct {
	ctx    context.Context
	answer func(context.Context, *Request, *Response)
}

// Do answers a request.
func (s Service) Do(req *Request, resp *Response) error {
	s.answer(s.ctx, req, resp)
	return nil
}

// maxHandshakes bounds the connections that are not yet authenticated.
const maxHandshakes = 64

func (p *peers) serve(ctx context.Context, listener net.Listener, answer func(context.Context, *Request, *Response)) {
	var conns sync.WaitGroup
	defer conns.Wait()
	stopClosing := context.AfterFunc(ctx, func() { _ = listener.Close() })
	defer stopClosing()
	handshakes := make(chan struct{}, maxHandshakes)
	for ctx.Err() == nil {
		raw, err := listener.Accept()
		if err != nil {
			sleep(ctx, 10*time.Millisecond) // closed, or out of descriptors for now
			continue
		}
		handshakes <- struct{}{}
		conns.Go(func() {
			ctx, cancel := context.WithCancel(ctx)
			defer cancel()
			context.AfterFunc(ctx, func() { _ = raw.Close() })
			conn := tls.Server(raw, p.tls)
			server := rpc.NewServer()
			timer := time.AfterFunc(requestTimeout, cancel)
			err := conn.HandshakeContext(ctx)
			timer.Stop()
			<-handshakes
			if err != nil {
				return
			}
			if err := server.Register(Service{ctx, answer}); err != nil {
				return
			}
			server.ServeConn(conn)
		})
	}
}

func (p *peers) client(ctx context.Context, address string) (*rpc.Client, error) {
	p.mu.Lock()
	client := p.clients[address]
	p.mu.Unlock()
	if client != nil {
		return client, nil
	}
	ctx, cancel := context.WithTimeout(ctx, requestTimeout)
	defer cancel()
	conn, err := (&tls.Dialer{Config: p.tls}).DialContext(ctx, "tcp", address)
	if errors.As(err, new(*tls.CertificateVerificationError)) {
		err = errors.New("its owner has another cluster secret")
	}
	if err != nil {
		return nil, err
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.clients[address] == nil {
		p.clients[address] = rpc.NewClient(conn)
	} else {
		_ = conn.Close() // another call was first
	}
	return p.clients[address], nil
}

var errNoAnswer = errors.New("its owner does not answer")

// call sends a request to a daemon. It drops the connection if the call fails, or if
// ctx ends with errNoAnswer, so that the next call dials again.
func (p *peers) call(ctx context.Context, address string, req *Request) (*Response, error) {
	client, err := p.client(ctx, address)
	if err != nil {
		return nil, err
	}
	resp := new(Response)
	done := make(chan error, 1)
	go func() { done <- client.Call("Service.Do", req, resp) }()
	select {
	case err = <-done:
	case <-ctx.Done():
		err = context.Cause(ctx)
		if !errors.Is(err, errNoAnswer) {
			return nil, err
		}
	}
	if err == nil {
		return resp, nil
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.clients[address] == client {
		delete(p.clients, address)
		go func() { _ = client.Close() }() // it has failed already
	}
	return nil, err
}

func (p *peers) close() {
	p.mu.Lock()
	defer p.mu.Unlock()
	for _, client := range p.clients {
		_ = client.Close() // nothing is under way
	}
}
