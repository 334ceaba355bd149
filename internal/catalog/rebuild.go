package catalog

import (
	"slices"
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

// Writers returns the pipelines whose rule has the table as its target.
func (c *Catalog) Writers(t *Table) []Pipeline {
	return slices.DeleteFunc(slices.Clone(c.Pipelines), func(p Pipeline) bool { return p.Removed || p.Table != t.Name })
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
	next := c.fork()
	next.Rebuild = nil
	next.Tables[slices.IndexFunc(c.Tables, func(t *Table) bool { return t.ID == r.Of })] = r.Table
	next.endResync(r.Of) // its seen keys belong to the table that is replaced
	next.endDrift(r.Of)
	for _, p := range r.Pipelines {
		next.Pipeline(p.Name).Versions = p.Versions
	}
	return next
}
