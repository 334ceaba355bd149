package exec

import (
	"sync"

	"github.com/ingestd/ingestd/internal/sqlerr"
)

// claimSlack is how far a statement may exceed its claim before the claim must grow. Small
// statements thus never touch the pool, and a large one cannot make them fail.
const claimSlack = 256 << 10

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

// cover grows the claim to the given size. If the pool cannot supply it, the statement must fail,
// and its claim is released at once, so that one of several competing statements can still finish.
func (c *Claim) cover(bytes int) error {
	if c == nil || bytes <= c.taken+claimSlack {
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
