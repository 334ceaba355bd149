package session

import (
	"fmt"
	"sync"
	"time"

	"github.com/ingestd/ingestd/internal/bounded"
	"github.com/ingestd/ingestd/internal/catalog"
	"github.com/ingestd/ingestd/internal/sql/expr"
	"github.com/ingestd/ingestd/internal/sql/syntax"
	"github.com/ingestd/ingestd/internal/value"
)

// planCache keeps short queries prepared, since many drivers send a statement's text anew for each run, and planning
// a brief one takes longer than running it. All clients share it. It is safe for concurrent use.
type planCache struct {
	limit int

	mu sync.Mutex
	// catalog is the one that all entries were prepared under.
	catalog *catalog.Catalog
	entries map[planKey]*Prepared
}

// planKey is all that a plan depends on besides the catalog.
type planKey struct {
	text, params string
	// end tells apart the statements of one text.
	end  int
	zone *time.Location
}

// A plan takes up to about cachedPlanBytes if its text has no more than maxCachedText.
const maxCachedText, cachedPlanBytes = 1 << 10, 64 << 10

func (c *planCache) get(key planKey, current *catalog.Catalog) *Prepared {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.catalog != current {
		return nil
	}
	return c.entries[key]
}

func (c *planCache) put(key planKey, p *Prepared) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if made := p.planned.Load(); made.catalog != c.catalog {
		c.catalog = made.catalog
		c.entries = map[planKey]*Prepared{}
	}
	bounded.Put(c.entries, key, p, c.limit)
}

// PrepareText is Prepare for a PostgreSQL client's statement that was parsed from a text. It may use an earlier plan.
func (x *Executor) PrepareText(text string, statement syntax.Statement, params []value.Type, client expr.Session) (*Prepared, error) {
	if len(text) > maxCachedText {
		return x.Prepare(statement, params, client)
	}
	key := planKey{text: text, end: statement.Head().End, zone: client.Zone()}
	if len(params) > 0 {
		key.params = fmt.Sprint(params)
	}
	now := x.engine.Now()
	if cached := x.plans.get(key, x.engine.Catalog()); cached != nil && now.UnixNano() <= cached.dueAt.Load() {
		return cached.forClient(client), nil
	}
	p, err := x.Prepare(statement, params, client)
	if err != nil {
		return nil, err
	}
	p.expire(now) // which starts its time
	if p.planned.Load().Brief {
		x.plans.put(key, p.forClient(nil))
	}
	return p, nil
}

// forClient returns a copy that has the same plan.
func (p *Prepared) forClient(client expr.Session) *Prepared {
	other := newPrepared(p.written)
	other.Params, other.Columns, other.described, other.client = p.Params, p.Columns, p.described, client
	other.planned.Store(p.planned.Load())
	other.dueAt.Store(p.dueAt.Load())
	return other
}
