package catalog

import (
	"fmt"
	"slices"

	"github.com/ingestd/ingestd/internal/kv"
)

// Backfill is an index, or with no Index a join index, that is being filled.
type Backfill struct {
	Table *Table
	Index *Index
	// From is the table whose rows the fill reads.
	From *Table
}

func (f Backfill) String() string {
	if f.Index == nil {
		return fmt.Sprintf("join index %q", f.Table.Name)
	}
	return fmt.Sprintf("index %q of table %q", f.Index.Name, f.Table.Name)
}

// Keyspace returns the space that is being filled.
func (f Backfill) Keyspace() kv.Keyspace {
	if f.Index == nil {
		return f.Table.Keyspace()
	}
	return f.Index.Keyspace()
}

// Backfills lists what is being filled, in the order of the work.
func (c *Catalog) Backfills() (fills []Backfill) {
	for _, t := range c.Tables {
		if t.Backfilling() {
			fills = append(fills, Backfill{Table: t, From: c.Table(t.Join.Sides[0])})
		}
		for _, index := range t.Indexes {
			if index.Backfilling {
				fills = append(fills, Backfill{t, index, t})
			}
		}
	}
	return fills
}

// Backfilling reports whether the table is a join index that does not have all its rows yet.
func (t *Table) Backfilling() bool { return t.Join != nil && t.Join.Backfilling }

// Kept reports whether a join index follows the changes of its sides. One that
// is being filled does so once its turn has come, as it may need the fills before it.
func (c *Catalog) Kept(join *Table) bool {
	return !join.Backfilling() || c.Backfills()[0].Table == join
}

// Backfilled returns the change that ends a fill. If it failed, what it was filling
// is dropped, with the join indexes that wait for their turn and may need it.
func (c *Catalog) Backfilled(f Backfill, failure error) *Change {
	next := c.Clone()
	next.Version++
	t := next.Table(f.Table.Name)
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
			c.fail(join, fmt.Sprintf("%s could not be filled", cause))
		}
	}
}

// Keyspaces returns the spaces of the table's rows and of its indexes.
func (t *Table) Keyspaces() []kv.Keyspace {
	spaces := []kv.Keyspace{t.Keyspace()}
	for _, index := range t.Indexes {
		spaces = append(spaces, index.Keyspace())
	}
	return spaces
}
