package exec

import (
	"sync"

	"github.com/ingestd/ingestd/internal/kv"
	"github.com/ingestd/ingestd/internal/sql/plan"
	"github.com/ingestd/ingestd/internal/value"
)

// Prepared runs a query many times, possibly concurrently. For a brief one, compiling may cost more
// than running, so it pools the compiled machines.
type Prepared struct {
	plan *plan.Statement
	idle sync.Pool
}

type compiled struct {
	*machine
	run  step
	emit Rows
}

func (c *compiled) runOnce() error {
	defer c.reset()
	return c.run()
}

// Prepare returns a Prepared for s. It is compiled on first use.
func Prepare(s *plan.Statement) *Prepared { return &Prepared{plan: s} }

// Query is like the function [Query], without counts.
func (p *Prepared) Query(env Env, reader kv.Reader, emit Rows) error {
	c, _ := p.idle.Get().(*compiled)
	if c == nil {
		c = &compiled{machine: newMachine(p.plan, nil)}
		c.run = c.query(p.plan, func(row []value.Value) error { return c.emit(row) })
	}
	c.bind(env, reader)
	c.emit = emit
	err := c.runOnce()
	if err == nil && p.plan.Brief {
		c.bind(Env{}, nil)
		clear(c.env.Row)
		c.emit = nil
		p.idle.Put(c)
	}
	return err
}
