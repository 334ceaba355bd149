package catalog

import (
	"fmt"
	"slices"

	"github.com/ingestd/ingestd/internal/kv"
)

// Backfill is the building of an index from existing rows. With a nil Index, Table is a join index
// that is being built.
type Backfill struct {
	Table *Table
	Index *Index
	// From is the table whose rows the backfill scans.
	From *Table
}

func (f Backfill) String() string {
	if f.Index == nil {
		return fmt.Sprintf("join index %q", f.Table.Name)
	}
	return fmt.Sprintf("index %q of table %q", f.Index.Name, f.Table.Name)
}

// Keyspace returns the keyspace that the backfill writes.
func (f Backfill) Keyspace() kv.Keyspace {
	if f.Index == nil {
		return f.Table.Keyspace()
	}
	return f.Index.Keyspace()
}

// Backfills lists the unfinished backfills, in the order that they run.
func (c *Catalog) Backfills() (backfills []Backfill) {
	for _, t := range c.Tables {
		if t.Backfilling() {
			backfills = append(backfills, Backfill{Table: t, From: c.Table(t.Join.Sides[0])})
		}
		for _, index := range t.Indexes {
			if index.Backfilling {
				backfills = append(backfills, Backfill{t, index, t})
			}
		}
	}
	return backfills
}

// Backfilling reports whether the table is a join index that does not have all its rows yet.
func (t *Table) Backfilling() bool { return t.Join != nil && t.Join.Backfilling }

// Maintained reports whether a join index is maintained as its sides change. One that is being backfilled
// is maintained only once it is first in line, since it may depend on the backfills before it.
// An index of whole rows does not count: no join uses one, and an event can put one in front at any moment.
func (c *Catalog) Maintained(join *Table) bool {
	if !join.Backfilling() {
		return true
	}
	return c.backfillsInLine()[0].Table == join
}

func (c *Catalog) backfillsInLine() []Backfill {
	return slices.DeleteFunc(c.Backfills(), func(f Backfill) bool { return f.Index != nil && f.Index.Hashed })
}

// CheckMaintained returns an error if the next catalog keeps a half-built join index, but would let it miss changes.
func (c *Catalog) CheckMaintained(next *Catalog) error {
	for _, join := range c.Tables {
		if !join.Backfilling() || !c.Maintained(join) {
			continue
		}
		if kept := next.TableByID(join.ID); kept != nil && !next.Maintained(kept) {
			return fmt.Errorf("join index %q would miss changes while it waited for %s, which is a bug in ingestd", join.Name, next.Backfills()[0])
		}
	}
	return nil
}

// Backfilled returns the change that ends a backfill. If failure is not nil, the index is dropped,
// together with the queued join indexes that may depend on it.
func (c *Catalog) Backfilled(f Backfill, failure error) *Change {
	next := c.fork()
	next.Version++
	t := next.edit(f.Table.Name)
	at := slices.Index(f.Table.Indexes, f.Index)
	switch {
	case failure == nil && f.Index == nil:
		t.Join.Backfilling = false
	case failure == nil:
		t.Indexes[at].Backfilling = false
	case f.Index == nil:
		next.fail(t, failure.Error())
	default:
		t.Indexes = slices.Delete(t.Indexes, at, at+1)
		next.Failures = append(slices.Clip(next.Failures), BackfillFailure{t.Name, f.Index.Name, failure.Error()})
		next.failJoinsOf(t, f)
	}
	return c.ChangeTo(next)
}

func (c *Catalog) fail(join *Table, reason string) {
	c.Tables = slices.DeleteFunc(c.Tables, func(t *Table) bool { return t == join })
	c.Failures = append(slices.Clip(c.Failures), BackfillFailure{Table: join.Name, Error: reason})
	c.failJoinsOf(join, Backfill{Table: join})
}

func (c *Catalog) failJoinsOf(t *Table, cause Backfill) {
	for _, join := range c.JoinsOf(t) {
		if join.Backfilling() && c.Table(join.Name) != nil {
			c.fail(join, fmt.Sprintf("%s could not be backfilled", cause))
		}
	}
}
