package chaos

import (
	"net"
	"sync"
	"testing"
	"time"
)

// A link is what a proxy does to its connections. The zero link is sound.
type link struct {
	// cut closes connections, and stalled holds their bytes back.
	cut, stalled bool
	// delay comes before each read's bytes are passed on.
	delay time.Duration
	// lasts, unless zero, is the bytes in one direction after which a connection breaks.
	lasts int
}

// relayBytes is the most that a proxy passes on at once.
const relayBytes = 8 << 10

// A proxy stands between the daemon and one broker.
type proxy struct {
	net.Listener

	mu      sync.Mutex
	changed sync.Cond
	target  string
	link    link
	conns   map[net.Conn]bool
}

func startProxy(t *testing.T, target string) *proxy {
	t.Helper()
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	p := &proxy{Listener: listener, target: target, conns: map[net.Conn]bool{}}
	p.changed.L = &p.mu
	t.Cleanup(func() {
		_ = listener.Close()
		p.set(link{cut: true})
	})
	go func() {
		for {
			client, err := listener.Accept()
			if err != nil {
				return
			}
			server, err := p.dial()
			if err != nil {
				_ = client.Close()
				continue
			}
			go p.relay(client, server)
			go p.relay(server, client)
		}
	}()
	return p
}

// dial connects to the broker itself.
func (p *proxy) dial() (net.Conn, error) {
	p.mu.Lock()
	defer p.mu.Unlock()
	return net.Dial("tcp", p.target)
}

func (p *proxy) set(l link) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.link = l
	if l.cut {
		for conn := range p.conns {
			_ = conn.Close()
		}
	}
	p.changed.Broadcast()
}

func (p *proxy) relay(to, from net.Conn) {
	p.mu.Lock()
	p.conns[from] = true
	p.mu.Unlock()
	defer func() {
		p.mu.Lock()
		defer p.mu.Unlock()
		delete(p.conns, from)
		_ = from.Close()
		_ = to.Close()
	}()
	buf := make([]byte, relayBytes)
	passed := 0
	for {
		n, err := from.Read(buf)
		p.mu.Lock()
		for p.link.stalled {
			p.changed.Wait()
		}
		l := p.link
		p.mu.Unlock()
		passed += n
		if err != nil || l.cut || l.lasts > 0 && passed > l.lasts {
			return
		}
		time.Sleep(l.delay)
		if _, err := to.Write(buf[:n]); err != nil {
			return
		}
	}
}

// front returns a listener for a broker that is to give out the proxy's address as its own.
func (p *proxy) front() (net.Listener, error) {
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		return nil, err
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	p.target = listener.Addr().String()
	return fronted{listener, p.Addr()}, nil
}

type fronted struct {
	net.Listener
	addr net.Addr
}

func (f fronted) Addr() net.Addr { return f.addr }
