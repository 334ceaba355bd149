package daemon

import (
	"github.com/hashicorp/go-hclog"

	"github.com/ingestd/ingestd/config"
	"github.com/ingestd/ingestd/sink/kafka"
	"github.com/ingestd/ingestd/sink/outbound"
	"github.com/ingestd/ingestd/sink/postgres"
)

func newSink(c *config.Sink, log hclog.Logger) outbound.Sink {
	if c.Kafka != nil {
		return kafka.New(c, log)
	}
	return postgres.New(c)
}
