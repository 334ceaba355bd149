package httpapi

import (
	"net/http"

	"github.com/ingestd/ingestd/internal/sqlerr"
)

func (c *call) health() error {
	c.end(`{"status":"ok"}`)
	return nil
}

func (s *service) isRecovering() bool {
	select {
	case <-s.Recovered:
		return false
	default:
		return s.Recovered != nil
	}
}

func (c *call) readiness() error {
	if c.isRecovering() {
		return newProblem(http.StatusServiceUnavailable, cannotConnectNow, "the daemon is recovering")
	}
	status, err := c.Database.Status()
	if err != nil {
		return err
	}
	away, behind := 0, 0
	for _, shard := range status.Shards {
		if shard.Away != "" {
			away++
		}
	}
	if away > 0 { // a probe is not authenticated, so it is told no address
		return newProblem(http.StatusServiceUnavailable, cannotConnectNow, "shards that are away: %d of %d", away, len(status.Shards))
	}
	for _, p := range status.Pipelines {
		if !p.CaughtUp {
			behind++
		}
	}
	if behind > 0 {
		return newProblem(http.StatusServiceUnavailable, cannotConnectNow, "pipelines that have yet to catch up: %d of %d", behind, len(status.Pipelines))
	}
	return c.health()
}

func (c *call) status() error {
	status, err := c.Database.Status()
	if err != nil {
		return err
	}
	return c.endJSON("", status, "")
}

func (c *call) tables() error {
	status, err := c.Database.Status()
	if err != nil {
		return err
	}
	return c.endJSON(`{"tables":`, status.Tables, "}")
}

func (c *call) describe() error {
	status, err := c.Database.Status()
	if err != nil {
		return err
	}
	for _, t := range status.Tables {
		if t.Name == c.request.PathValue("table") {
			return c.endJSON("", t, "")
		}
	}
	return c.unknownTable()
}

func (c *call) unknownTable() error {
	return unknownName(http.StatusNotFound, sqlerr.UndefinedTable, "table", c.request.PathValue("table"), c.Database.Catalog().TableNames())
}
