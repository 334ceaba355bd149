package broker

import (
	"context"
	"errors"
	"net"
	"sync"
	"sync/atomic"
	"time"
)

// A large answer takes long on a slow link, and asking again would only start it over. So connections time out on silence, not on duration.

// patientConn starts a read deadline afresh whenever some bytes arrive.
type patientConn struct {
	net.Conn
	// received, unless nil, counts them.
	received *atomic.Int64
	// silence, unless zero, is how long a read may wait while no deadline is set.
	silence time.Duration

	mu sync.Mutex
	// wait is how far off the deadline was when it was set, and hasDeadline says that one is.
	wait        time.Duration
	hasDeadline bool
}

func (c *patientConn) SetDeadline(t time.Time) error {
	if err := c.SetWriteDeadline(t); err != nil {
		return err
	}
	return c.SetReadDeadline(t)
}

func (c *patientConn) SetReadDeadline(t time.Time) error {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.hasDeadline = !t.IsZero()
	c.wait = time.Until(t)
	return c.Conn.SetReadDeadline(t)
}

func (c *patientConn) Read(b []byte) (int, error) {
	if c.silence > 0 {
		c.awaitAtMost(c.silence)
	}
	n, err := c.Conn.Read(b)
	if c.received != nil {
		c.received.Add(int64(n))
	}
	if n > 0 {
		c.extendDeadline()
	}
	return n, err
}

func (c *patientConn) awaitAtMost(wait time.Duration) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if !c.hasDeadline {
		_ = c.Conn.SetReadDeadline(time.Now().Add(wait)) // on a closed connection the read fails too
	}
}

func (c *patientConn) extendDeadline() {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.hasDeadline && c.wait > 0 {
		_ = c.Conn.SetReadDeadline(time.Now().Add(c.wait)) // on a closed connection the next read fails too
	}
}

// Link counts what some NATS connections receive. It is safe for concurrent use.
type Link struct{ received atomic.Int64 }

// Received returns the bytes so far.
func (l *Link) Received() int64 { return l.received.Load() }

const (
	// busyRate is more bytes a second than pings and polls bring.
	busyRate = 5000
	// maxPatience ends the wait for an answer that has been lost while others keep the link busy.
	maxPatience = 10 * time.Minute
)

// WithTimeout is context.WithTimeout, except that the time begins again for as long as the link is busy, since the answer may be among what it is bringing.
func (l *Link) WithTimeout(ctx context.Context, timeout time.Duration) (context.Context, context.CancelFunc) {
	ctx, stop := context.WithTimeout(ctx, maxPatience)
	ctx, cancel := context.WithCancelCause(ctx)
	var check func(before int64)
	var timer atomic.Pointer[time.Timer]
	check = func(before int64) {
		timer.Store(time.AfterFunc(timeout, func() {
			if now := l.Received(); float64(now-before) >= busyRate*timeout.Seconds() && ctx.Err() == nil {
				check(now)
			} else {
				cancel(context.DeadlineExceeded)
			}
		}))
	}
	check(l.Received())
	return timeoutContext{ctx}, func() {
		timer.Load().Stop()
		cancel(context.Canceled)
		stop()
	}
}

// timeoutContext reports its cause, so that a timeout reads as one.
type timeoutContext struct{ context.Context }

func (c timeoutContext) Err() error {
	if err := c.Context.Err(); err == nil || !errors.Is(context.Cause(c.Context), context.DeadlineExceeded) {
		return err
	}
	return context.DeadlineExceeded
}
