package daemon

import (
	"context"
	"fmt"
	"net"
	"sync"

	"github.com/hashicorp/go-hclog"

	"github.com/ingestd/ingestd/config"
	"github.com/ingestd/ingestd/internal/server"
	"github.com/ingestd/ingestd/internal/server/httpapi"
	"github.com/ingestd/ingestd/internal/server/pgwire"
)

// endpoint is one of the addresses that a configuration may open.
type endpoint struct {
	protocol, address string
	serve             server.Serve
	listener          net.Listener
}

type endpoints []endpoint

// listen opens the configured addresses, so that one that is taken stops the daemon before it does anything.
func listen(api *config.API) (open endpoints, err error) {
	for _, e := range []endpoint{
		{protocol: "http", address: api.HTTP, serve: httpapi.Serve},

		{protocol: "postgres", address: api.Postgres, serve: pgwire.Serve},
	} {
		if e.address == "" {
			continue
		}
		if e.listener, err = net.Listen("tcp", e.address); err != nil {
			open.close()
			return nil, fmt.Errorf("api.%s: %w", e.protocol, err)
		}
		open = append(open, e)
	}
	return open, nil
}

func (open endpoints) close() {
	for _, e := range open {
		_ = e.listener.Close() // serving has usually closed it
	}
}

// serve starts the listener of a protocol, if there is one.
func (open endpoints) serve(ctx context.Context, protocol string, tasks *sync.WaitGroup, o server.Options) {
	for _, e := range open {
		if e.protocol == protocol {
			tasks.Go(func() { e.serve(ctx, e.listener, o) })
		}
	}
}

func (open endpoints) logAddresses(log hclog.Logger) {
	for _, e := range open {
		log.Info("listening", "event", "listening", "protocol", e.protocol, "address", e.listener.Addr().String())
	}
}

// comingDatabase is one that is still recovering when it is handed out.
type comingDatabase struct{ server.Database }
