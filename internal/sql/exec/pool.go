package exec

import (
	"sync"

	"github.com/ingestd/ingestd/internal/sqlerr"
)

// claimStep is how much a claim takes of its pool at a time. Each has as much
// for free, so that no large query can make a small one fail.
const claimStep = 256 << 10

// Pool is the memory that statements share when they run at the same time.
type Pool struct {
	Limit int

	mu    sync.Mutex
	taken int
}

// Claim is one statement's or transaction's part of a pool. A nil Claim covers anything.
type Claim struct {
	Pool  *Pool
	taken int
}

// Cover grows the claim to so many bytes. If the pool cannot give them, the
// statement must end, and loses its part at once. So of several that need too
// much together, one goes on.
func (c *Claim) Cover(bytes int) error {
	if c == nil || bytes <= c.taken+claimStep {
		return nil
	}
	return c.grow(bytes)
}

func (c *Claim) grow(bytes int) error {
	p := c.Pool
	p.mu.Lock()
	defer p.mu.Unlock()
	p.taken -= c.taken
	c.taken = 0
	if p.taken+bytes > p.Limit {
		return sqlerr.New(sqlerr.OutOfMemory,
			"the queries and transactions under way need more than the %d MiB of memory that they share; try again, or raise `memory` in the configuration", p.Limit>>20)
	}
	p.taken += bytes
	c.taken = bytes
	return nil
}

// Release gives the claim's part back. It can be used again.
func (c *Claim) Release() {
	if c.taken > 0 {
		c.Pool.mu.Lock()
		defer c.Pool.mu.Unlock()
		c.Pool.taken -= c.taken
		c.taken = 0
	}
}
