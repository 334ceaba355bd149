package pgwire

import (
	"fmt"
	"net"
	"testing"

	"github.com/jackc/pgx/v5/pgproto3"
)

func TestProtocolVersionIsNegotiated(t *testing.T) {
	r := newRig(t)
	for _, c := range []struct {
		major, minor uint32
		option, want string
	}{
		{3, 0, "application_name", "accepted"},
		{3, 1, "application_name", "accepted"},
		{3, 0, "_pq_.new", "3.0 without [_pq_.new]"},
		{3, 9999, "application_name", "3.2 without []"},
		{4, 0, "application_name", "0A000"},
		{2, 0, "application_name", "0A000"},
	} {
		socket, err := net.Dial("tcp", r.address)
		r.must(err)
		client := pgproto3.NewFrontend(socket, socket)
		client.Send(&pgproto3.StartupMessage{ProtocolVersion: c.major<<16 | c.minor, Parameters: map[string]string{"user": "ann", c.option: "x"}})
		r.must(client.Flush())
		message, err := client.Receive()
		r.must(err)
		var got string
		switch m := message.(type) {
		case *pgproto3.AuthenticationOk:
			got = "accepted"
		case *pgproto3.NegotiateProtocolVersion:
			got = fmt.Sprintf("%d.%d without %v", m.NewestMinorProtocol>>16, m.NewestMinorProtocol&0xffff, m.UnrecognizedOptions)
		case *pgproto3.ErrorResponse:
			got = m.Code
		}
		if got != c.want {
			t.Errorf("%+v: got %q", c, got)
		}
		r.must(socket.Close())
	}
}
