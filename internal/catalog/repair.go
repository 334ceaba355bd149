package catalog

import (
	"slices"

	"github.com/ingestd/ingestd/internal/kv"
)

// Rebuild is a shadow copy of a table that is being loaded from the start of its topics while the
// live table stays in use.
type Rebuild struct {
	// Of identifies the live table. The shadow table and pipelines have the same names as the live
	// ones.
	Of        uint32     `json:"of"`
	Table     *Table     `json:"table"`
	Pipelines []Pipeline `json:"pipelines"`
}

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

// amend returns the change that edit makes to a copy of the catalog.
func (c *Catalog) amend(edit func(next *Catalog)) *Change {
	next := c.Clone()
	next.Version++
	edit(next)
	return c.ChangeTo(next)
}

// ChangeTo returns the change to a later catalog.
func (c *Catalog) ChangeTo(next *Catalog) *Change {
	kept := map[kv.Keyspace]bool{}
	for _, keyspace := range next.keyspaces() {
		kept[keyspace] = true
	}
	return &Change{Next: next, Dropped: slices.DeleteFunc(c.keyspaces(), func(s kv.Keyspace) bool { return kept[s] })}
}

func (c *Catalog) keyspaces() (keyspaces []kv.Keyspace) {
	tables, pipelines := c.Tables, c.Pipelines
	if r := c.Rebuild; r != nil {
		tables = append(slices.Clip(tables), r.Table)
		pipelines = slices.Concat(pipelines, r.Pipelines)
	}
	for _, p := range pipelines {
		keyspaces = append(keyspaces, p.Keyspace())
	}
	for _, t := range tables {
		keyspaces = append(keyspaces, t.Keyspaces()...)
	}
	for _, r := range c.Resyncs {
		keyspaces = append(keyspaces, r.Keyspace())
	}
	return keyspaces
}

func (c *Catalog) newID() uint32 {
	c.LastID++
	return c.LastID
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

// Writers returns the pipelines whose rule has the table as its target.
func (c *Catalog) Writers(t *Table) []Pipeline {
	return slices.DeleteFunc(slices.Clone(c.Pipelines), func(p Pipeline) bool { return p.Gone || p.Table != t.Name })
}

// StartRebuild returns the change that gives a table and its writers empty shadows.
func (c *Catalog) StartRebuild(t *Table) *Change {
	return c.amend(func(next *Catalog) {
		r := &Rebuild{Of: t.ID, Table: t.clone(), Pipelines: c.Writers(t)}
		r.Table.ID = next.newID()
		for _, index := range r.Table.Indexes {
			index.ID = next.newID()
		}
		for i := range r.Pipelines {
			r.Pipelines[i].ID = next.newID()
			r.Pipelines[i].Versions = next.newID()
		}
		next.Rebuild = r
	})
}

// EndRebuild returns the change that drops the shadow table and pipelines.
func (c *Catalog) EndRebuild() *Change { return c.amend(func(next *Catalog) { next.Rebuild = nil }) }

// Shadowed returns the catalog with the shadow table in place of the live one. The live pipelines
// keep their offsets, and take over the version records of their shadows.
func (c *Catalog) Shadowed() *Catalog {
	r := c.Rebuild
	next := c.Clone()
	next.Rebuild = nil
	next.Tables[slices.IndexFunc(c.Tables, func(t *Table) bool { return t.ID == r.Of })] = r.Table
	next.endResync(r.Of) // its seen keys belong to the table that is replaced
	for _, p := range r.Pipelines {
		next.Pipeline(p.Name).Versions = p.Versions
	}
	return next
}

// repairs carries over the resyncs and the rebuild that are still valid after the change.
func (e *evolution) repairs() {
	before, after := e.stored.TablesByID(), e.Next.TablesByID()
	for _, r := range e.stored.Resyncs {
		if after[r.Table] != nil {
			e.Next.Resyncs = append(e.Next.Resyncs, r)
		}
	}
	r := e.stored.Rebuild
	if r == nil {
		return
	}
	sameRule := func(a, b Pipeline) bool {
		return a.Name == b.Name && a.Settings == b.Settings && a.sameOrder(&b) && slices.Equal(a.Topics, b.Topics)
	}
	if t := after[r.Of]; t != nil && sameStored(t, before[r.Of]) && slices.EqualFunc(e.Next.Writers(t), r.Pipelines, sameRule) {
		e.Next.Rebuild = r
	} else {
		e.step("Give up the unfinished rebuild of table %q, as the table or its pipelines change.", r.Table.Name)
	}
}
