// Package pgwire serves a database over PostgreSQL's wire protocol.
//
// A connection is one goroutine, which reads a message, acts on it, and appends
// its answer to a buffer. The buffer is written at a Sync or a Flush, or when it
// is full. A connection holds no lock of the database's, only a snapshot, so a
// client that is slow delays nobody else.
package pgwire

import (
	"context"
	"crypto/rand"
	"crypto/subtle"
	"errors"
	"net"
	"sync"
	"sync/atomic"
	"time"

	"github.com/jackc/pgx/v5/pgproto3"

	"github.com/ingestd/ingestd/internal/server"
	"github.com/ingestd/ingestd/internal/sqlerr"
)

// spareConnections is the room beyond max_connections for cancel requests, and for telling a client that there is no room.
const spareConnections = 64

// service is what the connections of one listener share.
type service struct {
	server.Options
	saltKey string
	// lastRefusal is the second in which one was last logged.
	lastRefusal atomic.Int64

	mu       sync.Mutex
	sessions map[uint32]*conn
	lastID   uint32
}

// Serve is a server.Serve.
func Serve(ctx context.Context, listener net.Listener, o server.Options) {
	s := &service{Options: o, saltKey: rand.Text(), sessions: map[uint32]*conn{}}
	var (
		tasks sync.WaitGroup
		open  atomic.Int64
	)
	defer tasks.Wait()
	context.AfterFunc(ctx, func() { _ = listener.Close() })
	for {
		socket, err := listener.Accept()
		switch {
		case errors.Is(err, net.ErrClosed):
			return
		case err != nil: // such as a lack of file descriptors, which passes
			time.Sleep(50 * time.Millisecond)
		case open.Load() >= int64(o.API().MaxConnections)+spareConnections:
			s.logRefusal(tooManyConnections, socket)
			_ = socket.Close()
		default:
			open.Add(1)
			tasks.Go(func() {
				defer open.Add(-1)
				stopClosing := context.AfterFunc(ctx, func() { _ = socket.Close() })
				defer stopClosing()
				newConn(ctx, s, socket).serve()
			})
		}
	}
}

// refusals are the reasons that are logged. They quote nothing that the client sent,
// since a mistyped user name may be a password.
var refusals = map[sqlerr.Code]string{
	invalidAuthorization: "no TLS, no user name, or credentials that a reload has changed",
	invalidPassword:      "wrong user or password",
	tooManyConnections:   "max_connections",
}

func (s *service) logRefusal(code sqlerr.Code, socket net.Conn) {
	reason := refusals[code]
	if reason == "" {
		return
	}
	now := time.Now().Unix()
	previous := s.lastRefusal.Swap(now)
	if previous != now {
		s.Log.Warn("a Postgres client was refused", "event", "postgres_refused", "reason", reason, "client", socket.RemoteAddr().String())
	}
}

// admit registers an authenticated client, and gives it the key for cancel requests.
func (s *service) admit(c *conn) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	if len(s.sessions) >= c.api.MaxConnections {
		return sqlerr.New(tooManyConnections, "too many clients: api.max_connections is %d", c.api.MaxConnections)
	}
	for c.id == 0 || s.sessions[c.id] != nil {
		s.lastID++
		c.id = s.lastID % (1 << 31) // pg_backend_pid is a signed integer
	}
	_, _ = rand.Read(c.secret[:]) // it cannot fail
	s.sessions[c.id] = c
	return nil
}

func (s *service) release(c *conn) {
	s.mu.Lock()
	defer s.mu.Unlock()
	delete(s.sessions, c.id)
}

func (s *service) cancel(request *pgproto3.CancelRequest) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if c := s.sessions[request.ProcessID]; c != nil && subtle.ConstantTimeCompare(c.secret[:], request.SecretKey) == 1 {
		c.canceler.interrupt()
	}
}
