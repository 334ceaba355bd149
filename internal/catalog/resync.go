package catalog

import (
	"slices"

	"github.com/ingestd/ingestd/internal/kv"
)

// Resync tracks which of a table's rows the source has sent again.
type Resync struct {
	Table uint32 `json:"table"`
	// SeenKeys identifies the keyspace that holds those rows' keys. Since is when the resync began,
	// in microseconds.
	SeenKeys uint32 `json:"marks"`
	Since    int64  `json:"since"`
}

// Keyspace returns the keyspace of the seen keys.
func (r *Resync) Keyspace() kv.Keyspace { return kv.NewKeyspace(r.SeenKeys, false) }

// AppendSeenKey appends the key that records that a row has been seen.
func (r *Resync) AppendSeenKey(dst, rowKey []byte) []byte {
	_, primary := kv.Cut(rowKey)
	return append(r.Keyspace().Append(dst), primary...)
}

// ResyncOf returns the resync of a table, or nil.
func (c *Catalog) ResyncOf(t *Table) *Resync {
	if i := slices.IndexFunc(c.Resyncs, func(r Resync) bool { return r.Table == t.ID }); i >= 0 {
		return &c.Resyncs[i]
	}
	return nil
}

// StartResync returns the change that starts a resync of a table, replacing any that is under way.
func (c *Catalog) StartResync(t *Table, now int64) *Change {
	return c.amend(func(next *Catalog) {
		next.endResync(t.ID)
		next.Resyncs = append(next.Resyncs, Resync{Table: t.ID, SeenKeys: next.newID(), Since: now})
	})
}

// EndResync returns the change that forgets a table's resync.
func (c *Catalog) EndResync(t *Table) *Change {
	return c.amend(func(next *Catalog) { next.endResync(t.ID) })
}

func (c *Catalog) endResync(table uint32) {
	c.Resyncs = slices.DeleteFunc(c.Resyncs, func(r Resync) bool { return r.Table == table })
}
