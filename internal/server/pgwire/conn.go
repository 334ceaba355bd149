package pgwire

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"runtime"
	"runtime/debug"
	"time"

	"github.com/jackc/pgx/v5/pgproto3"

	"github.com/ingestd/ingestd/config"
	"github.com/ingestd/ingestd/internal/sqlerr"
)

// flushAt is how much output waits for a Sync.
const flushAt = 64 << 10

// conn is a client's session. One goroutine owns it; a cancel request reaches only
// its canceler.
//
// The extended query protocol keeps these invariants:
//
//  1. After an error, every message but Sync, Flush and Terminate is discarded until
//     the next Sync. See skipUntilSync.
//  2. Outside a BEGIN block, all statements up to a Sync form one implicit transaction,
//     which is committed before ReadyForQuery is sent.
//  3. An Execute runs only once the next message has been read. If that is a Sync, the
//     statement ends an implicit transaction, and commits before its command tag is
//     sent; if it is also the first, it needs no transaction at all. The look-ahead
//     cannot deadlock, as a client awaits no answer before a Sync or a Flush.
//  4. Portals end with their transaction, except cursors WITH HOLD that it commits.
//     Prepared statements outlive it.
//  5. retained equals the sum over the statements, portals and savepoints, so they
//     leave only through dropStatement, dropPortal and keepSavepoints.
type conn struct {
	*service
	socket net.Conn
	in     *pgproto3.Backend
	out    []byte
	// writeErr is the first failure to write. Once it is set, the connection ends.
	writeErr error
	// readDeadline says whether the socket has one, which saves clearing it for every message.
	readDeadline bool
	canceler     canceler

	id     uint32
	secret [4]byte
	identity
	api      *config.API
	settings settings
	tx       transaction

	statements map[string]*statement
	portals    map[string]*portal
	// lastPortal is the serial number of the last one opened.
	lastPortal int64
	// retained is the weight of the statements, portals and savepoints.
	retained int64
	// inScript says that the statement that is running came with others in one query string.
	inScript bool
	rows     rowWriter
	// text is the SQL that an error of the current message would point into.
	text string
	// skipUntilSync is set when a message of the extended protocol fails.
	skipUntilSync bool
}

func newConn(ctx context.Context, s *service, socket net.Conn) *conn {
	return &conn{service: s, socket: socket, api: s.API(), canceler: canceler{parent: ctx}, statements: map[string]*statement{}, portals: map[string]*portal{}}
}

func (c *conn) serve() {
	err := c.recoverPanic(func() error {
		defer c.release(c)
		defer c.canceler.close()
		defer c.dropPortals(func(*portal) bool { return true })
		defer c.rollback()
		if err := c.handshake(); err != nil {
			return err
		}
		return c.messageLoop()
	})
	if code := sqlerr.CodeOf(err); code != "" {
		c.logRefusal(code, c.socket)
		c.send(response("FATAL", err, ""))
		c.linger()
	}
	_ = c.socket.Close()
}

// recoverPanic turns a panic into an error, so that a bug ends only its own connection.
func (c *conn) recoverPanic(run func() error) (err error) {
	defer func() {
		if r := recover(); r != nil {
			cause := fmt.Sprintf("%T", r) // only the runtime's own messages are sure to hold no row
			if e, ok := r.(runtime.Error); ok {
				cause = e.Error()
			}
			c.Log.Error("a Postgres connection met a bug and was closed", "event", "postgres_panic", "error", cause, "stack", string(debug.Stack()))
			c.out = nil
			err = sqlerr.New(internalError, "internal error: see the server's log")
		}
	}()
	return run()
}

// linger flushes a fatal error and drains the input. Closing with input unread would
// reset the connection, and the client would lose the error.
func (c *conn) linger() {
	if err := c.flush(); err != nil {
		return
	}
	half, ok := c.socket.(interface{ CloseWrite() error })
	if !ok {
		return
	}
	if err := half.CloseWrite(); err != nil {
		return
	}
	_ = c.socket.SetReadDeadline(time.Now().Add(time.Second))
	_, _ = io.Copy(io.Discard, c.socket)
}

// messageLoop handles messages, and returns the error that ends the connection.
func (c *conn) messageLoop() error {
	message, err := c.receive()
	for err == nil {
		execute, ok := message.(*pgproto3.Execute)
		if !ok || c.skipUntilSync {
			err = c.handle(message)
			if err == nil {
				message, err = c.receive()
			}
			continue
		}
		// Look ahead, as invariant 3 says. The next receive reuses the message's memory,
		// so its fields are copied first.
		name := execute.Portal
		limit := int32(execute.MaxRows)
		message, err = c.receive()
		if err == nil {
			_, last := message.(*pgproto3.Sync)
			executeErr := c.execute(name, int64(limit), last)
			c.reportError(executeErr)
			c.skipUntilSync = executeErr != nil
		}
	}
	return err
}

func (c *conn) handle(message pgproto3.FrontendMessage) error {
	c.text = ""
	switch message.(type) {
	case *pgproto3.Terminate:
		return io.EOF
	case *pgproto3.Sync:
		c.skipUntilSync = false
		return c.ready()
	case *pgproto3.Flush:
		return c.flush()
	}
	if c.skipUntilSync {
		return nil
	}
	var err error
	switch m := message.(type) {
	case *pgproto3.Query:
		c.reportError(c.query(m.String))
		return c.ready()
	case *pgproto3.FunctionCall:
		c.reportError(sqlerr.New(sqlerr.NotSupported, "the function call message is not supported"))
		return c.ready()
	case *pgproto3.Parse:
		err = c.parse(m)
	case *pgproto3.Bind:
		err = c.bind(m)
	case *pgproto3.Describe:
		err = c.describe(m)
	case *pgproto3.Close:
		err = c.close(m)
	case *pgproto3.CopyData, *pgproto3.CopyDone, *pgproto3.CopyFail: // what follows a COPY that was refused
	default:
		return sqlerr.New(protocolViolation, "unexpected message")
	}
	c.reportError(err)
	c.skipUntilSync = err != nil
	return nil
}

// reportError sends err to the client and aborts the transaction. It does nothing for nil.
func (c *conn) reportError(err error) {
	if err == nil {
		return
	}
	c.send(response("ERROR", err, c.text))
	c.abort()
}

func (c *conn) warn(code sqlerr.Code, message string) {
	if c.setting("client_min_messages") != "error" {
		c.send((*pgproto3.NoticeResponse)(response("WARNING", sqlerr.New(code, "%s", message), "")))
	}
}

var (
	readyIdle   = &pgproto3.ReadyForQuery{TxStatus: 'I'}
	readyInside = &pgproto3.ReadyForQuery{TxStatus: 'T'}
	readyFailed = &pgproto3.ReadyForQuery{TxStatus: 'E'}
)

// ready ends an implicit transaction, and hands the turn to the client.
func (c *conn) ready() error {
	status := readyIdle
	switch {
	case c.tx.failed:
		status = readyFailed
	case c.tx.explicit:
		status = readyInside
	default:
		c.text = ""
		c.reportError(c.commit())
	}
	c.reportSettings()
	c.send(status)
	return c.flush()
}

// receive reads the next message, and applies any reload before it is handled. Only an
// open transaction has an idle timeout, because it holds a snapshot.
func (c *conn) receive() (pgproto3.FrontendMessage, error) {
	if c.writeErr != nil {
		return nil, c.writeErr
	}
	if inside := c.tx.explicit || c.tx.work != nil; inside || c.readDeadline {
		var deadline time.Time
		c.readDeadline = inside
		if inside {
			deadline = time.Now().Add(c.limit("idle_in_transaction_session_timeout", c.api.IdleTimeout))
		}
		if err := c.socket.SetReadDeadline(deadline); err != nil {
			return nil, err
		}
	}
	c.in.SetMaxBodyLen(int(c.API().MaxRequest))
	message, err := c.in.Receive()
	if err == nil {
		return message, c.applyReload()
	}
	if tooLong, ok := errors.AsType[*pgproto3.ExceededMaxBodyLenErr](err); ok {
		return nil, sqlerr.New(sqlerr.LimitExceeded, "a message of %d bytes is larger than api.max_request, which is %d", tooLong.ActualBodyLen, tooLong.MaxExpectedBodyLen)
	}
	if errors.Is(err, os.ErrDeadlineExceeded) {
		return nil, sqlerr.New(idleInTransaction, "terminating connection due to idle-in-transaction timeout")
	}
	if _, network := errors.AsType[net.Error](err); network || errors.Is(err, io.ErrUnexpectedEOF) {
		return nil, err
	}
	return nil, sqlerr.New(protocolViolation, "%s", err)
}

func (c *conn) send(message pgproto3.BackendMessage) {
	out, err := message.Encode(c.out)
	if err != nil {
		c.writeErr = err
		return
	}
	c.out = out
	_ = c.flushIfFull() // the next receive returns it
}

// flushIfFull flushes a buffer that is full.
func (c *conn) flushIfFull() error {
	if len(c.out) < flushAt {
		return nil
	}
	return c.flush()
}

// flush gives the client the statement timeout to take each part of the output.
func (c *conn) flush() error {
	rest := c.out
	for len(rest) > 0 && c.writeErr == nil {
		part := rest[:min(len(rest), 4*flushAt)]
		c.writeErr = c.socket.SetWriteDeadline(time.Now().Add(c.api.Timeout))
		if c.writeErr == nil {
			_, c.writeErr = c.socket.Write(part)
		}
		rest = rest[len(part):]
	}
	c.out = c.out[:0]
	if cap(c.out) > 4*flushAt { // one large row should not pin its memory
		c.out = nil
	}
	return c.writeErr
}
