package servers

import (
	"math/rand/v2"
	"net"
	"sync/atomic"
	"time"

	"fmt"
)

// Server is a process that listens.
type Server struct {
	*Process
	Address string
}

// startPause is between attempts to reach a server that is starting.
const startPause = 50 * time.Millisecond

var (
	firstPort  = 10000 + rand.Int32N(20000)
	portsTried atomic.Int32
)

// FreeAddress returns a loopback address that nothing listens on. Its port is
// below those that Linux gives to outgoing connections, so none takes it while
// a server starts or restarts.
func FreeAddress() (address string, err error) {
	for range 1000 {
		port := firstPort + portsTried.Add(1)
		var listener net.Listener
		listener, err = net.Listen("tcp", fmt.Sprint("127.0.0.1:", port))
		if err == nil {
			return listener.Addr().String(), listener.Close()
		}
	}
	return "", fmt.Errorf("find a free port: %w", err)
}
