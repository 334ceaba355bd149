package pgwire

import (
	"bytes"
	"cmp"
	"crypto/hmac"
	"crypto/rand"
	"crypto/sha256"
	"crypto/tls"
	"io"
	"slices"
	"strings"
	"time"

	"github.com/jackc/pgx/v5/pgproto3"
	"github.com/xdg-go/scram"

	"github.com/ingestd/ingestd/internal/server"
	"github.com/ingestd/ingestd/internal/sqlerr"
)

const (
	handshakeTimeout = 10 * time.Second
	maxAuthBytes     = 4096
	scramMechanism   = "SCRAM-SHA-256"
	scramIterations  = 4096
)

// identity is who a client is, and how it authenticated.
type identity struct {
	user, database string
	// password is the one that it proved to know, or nil if none was asked for.
	password *string
	// encryption is nil for a connection in the clear.
	encryption *tls.ConnectionState
}

// handshake negotiates encryption, authenticates the client and starts its session.
func (c *conn) handshake() error {
	c.readDeadline = true
	if err := c.socket.SetDeadline(time.Now().Add(min(handshakeTimeout, c.api.IdleTimeout))); err != nil {
		return err
	}
	startup, err := c.negotiate()
	if err != nil {
		return err
	}
	c.user = startup.Parameters["user"]
	c.database = cmp.Or(startup.Parameters["database"], c.user)
	switch {
	case c.api.TLS != nil && c.encryption == nil:
		return sqlerr.New(invalidAuthorization, "this server demands TLS: connect with sslmode=verify-full or sslmode=require")
	case c.user == "" || checkText(c.user+" "+c.database) != nil:
		return sqlerr.New(invalidAuthorization, "the startup packet needs a user name, and its names must be UTF-8")
	}
	var unknown []string
	for name := range startup.Parameters {
		if strings.HasPrefix(name, "_pq_.") {
			unknown = append(unknown, name)
			delete(startup.Parameters, name)
		}
	}
	if version := min(startup.ProtocolVersion, pgproto3.ProtocolVersion32); unknown != nil || version != startup.ProtocolVersion {
		slices.Sort(unknown)
		c.send(&pgproto3.NegotiateProtocolVersion{NewestMinorProtocol: version, UnrecognizedOptions: unknown})
	}
	if len(c.api.Users) > 0 {
		if err := c.authenticate(); err != nil {
			return err
		}
	}
	if err := c.admit(c); err != nil {
		return err
	}
	c.send(&pgproto3.AuthenticationOk{})
	if err := c.startSettings(startup.Parameters); err != nil {
		return err
	}
	c.send(&pgproto3.BackendKeyData{ProcessID: c.id, SecretKey: c.secret[:]})
	return c.ready()
}

// negotiate reads up to the startup message. What is not this protocol, such as HTTP, gets no answer.
func (c *conn) negotiate() (*pgproto3.StartupMessage, error) {
	for range 3 { // a request for each kind of encryption may come first
		message, err := c.receiveStartup()
		if err != nil {
			return nil, err
		}
		switch m := message.(type) {
		case *pgproto3.StartupMessage:
			return m, nil
		case *pgproto3.CancelRequest: // most clients send it in the clear
			c.cancel(m)
			return nil, io.EOF
		case *pgproto3.SSLRequest:
			if c.api.TLS != nil && c.encryption == nil {
				if err := c.encrypt(); err != nil {
					return nil, err
				}
				continue
			}
		}
		if _, err := io.WriteString(c.socket, "N"); err != nil {
			return nil, err
		}
	}
	return nil, sqlerr.New(protocolViolation, "expected a startup message")
}

// receiveStartup reads a message of the kind that opens a connection. pgproto3 refuses the minor
// versions that it does not know, though their startup messages are alike, so it is shown 3.0.
func (c *conn) receiveStartup() (pgproto3.FrontendMessage, error) {
	const maxBytes, requestMajor = 10_000, 1234 // the latter stands for a request to encrypt or cancel
	var head [8]byte
	if _, err := io.ReadFull(c.socket, head[:]); err != nil {
		return nil, err
	}
	length, version := wire.Uint32(head[:]), wire.Uint32(head[4:])
	switch major := version >> 16; {
	case major == 3:
		wire.PutUint32(head[4:], pgproto3.ProtocolVersion30)
	case major != requestMajor && length <= maxBytes:
		return nil, sqlerr.New(sqlerr.NotSupported, "unsupported frontend protocol %d.%d: server supports 3.0 to 3.2", major, version&0xffff)
	}
	// A new reader each time, so that nothing sent in the clear counts as encrypted.
	c.in = pgproto3.NewBackend(io.MultiReader(bytes.NewReader(head[:]), c.socket), nil)
	message, err := c.in.ReceiveStartupMessage()
	if startup, ok := message.(*pgproto3.StartupMessage); ok {
		startup.ProtocolVersion = version
	}
	return message, err
}

func (c *conn) encrypt() error {
	if _, err := io.WriteString(c.socket, "S"); err != nil {
		return err
	}
	secure := tls.Server(c.socket, c.api.TLS)
	err := secure.Handshake()
	c.socket = secure
	c.encryption = new(secure.ConnectionState())
	return err
}

// authenticate runs SCRAM. An unknown user gets a random password and the same
// exchange, so that a client cannot tell which users exist.
func (c *conn) authenticate() error {
	user, known := c.api.Users[c.user]
	if !known {
		user.Password = rand.Text()
	}
	verifier, err := scram.SHA256.NewServer(func(string) (scram.StoredCredentials, error) { return c.credentials(user.Password) })
	if err != nil {
		return err
	}
	conversation := verifier.NewConversation()
	c.in.SetMaxBodyLen(maxAuthBytes)
	reply, err := c.challenge(&pgproto3.AuthenticationSASL{AuthMechanisms: []string{scramMechanism}}, pgproto3.AuthTypeSASL)
	if err != nil {
		return err
	}
	answer, refusal := conversation.Step(reply)
	if refusal == nil {
		if reply, err = c.challenge(&pgproto3.AuthenticationSASLContinue{Data: []byte(answer)}, pgproto3.AuthTypeSASLContinue); err != nil {
			return err
		}
		answer, refusal = conversation.Step(reply)
	}
	if refusal != nil || !conversation.Valid() || !known {
		return sqlerr.New(invalidPassword, "password authentication failed for user %q", c.user)
	}
	c.password = &user.Password
	c.send(&pgproto3.AuthenticationSASLFinal{Data: []byte(answer)})
	return nil
}

func (c *conn) credentials(password string) (scram.StoredCredentials, error) {
	client, err := scram.SHA256.NewClient("", password, "")
	if err != nil { // clients too take a password as it is if SASLprep refuses it
		if client, err = scram.SHA256.NewClientUnprepped("", password, ""); err != nil {
			return scram.StoredCredentials{}, err
		}
	}
	salt := hmac.New(sha256.New, []byte(c.saltKey))
	salt.Write([]byte(c.user))
	return client.GetStoredCredentialsWithError(scram.KeyFactors{Salt: string(salt.Sum(nil)[:16]), Iters: scramIterations})
}

func (c *conn) challenge(question pgproto3.BackendMessage, step uint32) (string, error) {
	c.send(question)
	if err := c.flush(); err != nil {
		return "", err
	}
	if err := c.in.SetAuthType(step); err != nil {
		return "", err
	}
	message, err := c.in.Receive()
	if err != nil {
		return "", err
	}
	switch m := message.(type) {
	case *pgproto3.SASLInitialResponse:
		if m.AuthMechanism == scramMechanism {
			return string(m.Data), nil
		}
	case *pgproto3.SASLResponse:
		return string(m.Data), nil
	}
	return "", sqlerr.New(protocolViolation, "expected a response of %s", scramMechanism)
}

// applyReload adopts reloaded API settings. It ends the session if they would not
// admit this client.
func (c *conn) applyReload() error {
	api := c.API()
	if api == c.api {
		return nil
	}
	c.api = api
	c.settings.unreported = true
	user, known := api.Users[c.user]
	samePassword := known && c.password != nil && *c.password == user.Password
	if len(api.Users) > 0 && !samePassword || !server.MeetsTLS(c.encryption, api.TLS) {
		return sqlerr.New(invalidAuthorization, "the server's credentials have changed: connect again")
	}
	return nil
}

func (c *conn) mayWrite() bool {
	if len(c.api.Users) == 0 {
		return c.api.Writes
	}
	return c.api.Users[c.user].Writes
}
