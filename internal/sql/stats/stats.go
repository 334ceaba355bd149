// Package stats samples tables, so that the optimiser can tell how many rows a condition keeps.
//
// Statistics are not stored. They are gathered when a query first needs them, in a few milliseconds
// whatever the table's size, and again once the table has changed much or they have grown old.
package stats

import (
	"sync"
	"time"

	"github.com/ingestd/ingestd/internal/bounded"
	"github.com/ingestd/ingestd/internal/catalog"
	"github.com/ingestd/ingestd/internal/kv"
	"github.com/ingestd/ingestd/internal/value"
)

// Table is the statistics of a table. It is immutable.
type Table struct {
	// Sample is rows from all over the table, with long values cut or absent.
	Sample []value.Row
	// Distinct is how many values each column has.
	Distinct []float64
	// Clustered says which columns rise with the primary key, so that an index on one leads to rows that lie together.
	Clustered []bool
	// RowBytes is the mean size of a row.
	RowBytes float64

	// keys, in order, have about the same number of rows between them.
	keys [][]byte

	version uint32
	rows    int64
	takenAt time.Time
}

// Splits returns the keys that cut the table into about so many equal parts.
func (t *Table) Splits(parts int) [][]byte { return Splits(t.keys, parts) }

// Splits returns those of some sorted keys that cut them into about so many equal parts.
func Splits(keys [][]byte, parts int) (splits [][]byte) {
	parts = min(parts, len(keys))
	for i := 1; i < parts; i++ {
		splits = append(splits, keys[i*len(keys)/parts])
	}
	return splits
}

// maxAge lets updates, which leave the count of rows as it is, come to show.
const maxAge = 5 * time.Minute

func (t *Table) describes(table *catalog.Table, rows int64, now time.Time) bool {
	return t.version == table.Version && max(rows-t.rows, t.rows-rows) <= t.rows/4 && now.Sub(t.takenAt) < maxAge
}

// MaxBytes is about the most memory that one table's statistics take.
const MaxBytes = 256 << 10

// Cache keeps the statistics of a shard's tables. It is safe for concurrent use.
type Cache struct {
	limit int

	mu     sync.Mutex
	tables map[uint32]*Table
}

// NewCache returns a cache for so many tables.
func NewCache(tables int) *Cache { return &Cache{limit: tables, tables: map[uint32]*Table{}} }

// Of returns the statistics of a table that has so many rows, and gathers them from a reader if need be.
func (c *Cache) Of(r kv.Reader, table *catalog.Table, rows int64, now time.Time) (*Table, error) {
	c.mu.Lock()
	t := c.tables[table.ID]
	c.mu.Unlock()
	if t != nil && t.describes(table, rows, now) {
		return t, nil
	}
	t, err := gather(r, table, rows)
	if err != nil {
		return nil, err
	}
	t.takenAt = now
	c.mu.Lock()
	defer c.mu.Unlock()
	bounded.Put(c.tables, table.ID, t, c.limit)
	return t, nil
}
