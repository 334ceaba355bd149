package catalog

import (
	"cmp"
	"fmt"
	"slices"
	"strings"
)

// Mirror says which table at the source a table is a copy of. Tables share it, so it is replaced and never edited.
type Mirror struct {
	Pipeline uint32 `json:"pipeline"`
	// Source is the table's name with its schema, and Bare without.
	Source string `json:"source"`
	Bare   string `json:"bare"`
	Topic  string `json:"topic"`
	// Merged lists the other source tables that the configuration gives the same name.
	Merged []MergedSource `json:"merged,omitempty"`
	// History is in the source's order. It is empty until a table from data format 1 has had an event.
	History []Migration `json:"history,omitempty"`
	// Pending is the DDL of an online schema change, which takes effect when its copy of the table is swapped in.
	Pending []Migration `json:"pending,omitempty"`
}

// MergedSource is a further source of a mirrored table.
type MergedSource struct {
	Source string `json:"source"`
	Topic  string `json:"topic"`
}

// Copies reports whether a source table is one of the mirror's.
func (m *Mirror) Copies(source string) bool {
	return m.Source == source || slices.ContainsFunc(m.Merged, func(s MergedSource) bool { return s.Source == source })
}

// HasHad reports whether any of the source's schemas has had a column.
func (m *Mirror) HasHad(column string) bool {
	return slices.ContainsFunc(m.History, func(entry Migration) bool {
		return slices.ContainsFunc(entry.Fields, func(f Field) bool { return f.Name == column })
	})
}

// AnnouncedOf returns what a pipeline has read of a source table that it has not made, or nil.
func (c *Catalog) AnnouncedOf(pipeline uint32, source string) *Mirror {
	if i := slices.IndexFunc(c.Announced, func(m *Mirror) bool { return m.Pipeline == pipeline && m.Source == source }); i >= 0 {
		return c.Announced[i]
	}
	return nil
}

// Announce returns the change that replaces what AnnouncedOf returns.
func (c *Catalog) Announce(m *Mirror) *Change {
	known := c.AnnouncedOf(m.Pipeline, m.Source)
	return c.amend(func(next *Catalog) {
		next.Announced = append(slices.DeleteFunc(slices.Clone(c.Announced), func(other *Mirror) bool { return other == known }), m)
	})
}

// announced carries over the DDL of the tables that are still to come.
func (e *evolution) announced() {
	for _, m := range e.stored.Announced {
		isMade := slices.ContainsFunc(e.Next.Tables, func(t *Table) bool {
			return t.Mirror != nil && t.Mirror.Pipeline == m.Pipeline && t.Mirror.Copies(m.Source)
		})
		if !isMade && e.Next.PipelineByID(m.Pipeline) != nil {
			e.Next.Announced = append(e.Next.Announced, m)
		}
	}
}

// Identity is what a column is known by from one catalog to the next.
func (c *Column) Identity() string { return cmp.Or(c.Lineage, c.Name) }

// FromEvents reports whether the default rule takes the column's value from each event.
func (c *Column) FromEvents() bool { return !c.Computed() && (!c.Hidden || c.Lineage != "") }

// Lineage returns the position of the column of that identity, or -1.
func (t *Table) Lineage(identity string) int {
	return slices.IndexFunc(t.Columns, func(c Column) bool { return c.FromEvents() && c.Identity() == identity })
}

// Withholds reports whether a column of another version of the table, or one of its name, is withheld. t may be nil.
func (t *Table) Withholds(other *Column) bool {
	return t != nil && slices.ContainsFunc(t.Columns, func(c Column) bool {
		return c.Withheld != "" && (c.Identity() == other.Identity() || c.Name == other.Name)
	})
}

// Configured returns the position of the column that a configuration means by a name, which may be a former one, or -1.
func (t *Table) Configured(name string) int {
	same := func(other string) bool { return strings.EqualFold(other, name) }
	if at := slices.IndexFunc(t.Columns, func(c Column) bool { return same(c.Name) }); at >= 0 {
		return at
	}
	return slices.IndexFunc(t.Columns, func(c Column) bool { return !c.Replaced && slices.ContainsFunc(c.Formerly, same) })
}

// Shape is what a configuration asks of a mirrored table.
type Shape struct {
	Name    string
	Indexes []*Index
	Origin  bool
	// Excluded names columns that the table must not have. None is part of its key.
	Excluded []string
}

// Wanted returns the stored mirror table t with shape applied. An index on a column that t does not
// serve is left out, and described in waiting.
func (t *Table) Wanted(shape Shape) (wanted *Table, waiting []string) {
	name := shape.Name
	key := t.Names(t.Key)
	wanted = t.clone()
	wanted.Name = name
	wanted.RenamedFrom = t.Name
	wanted.Indexes = nil
	wanted.DropColumns = shape.Excluded
	wanted.Key = nil
	wanted.Columns = slices.DeleteFunc(wanted.Columns, func(c Column) bool {
		return c.Origin != "" || slices.Contains(shape.Excluded, c.Name)
	})
	for _, column := range key {
		wanted.Key = append(wanted.Key, wanted.Column(column))
	}
	if shape.Origin {
		wanted.AddOrigin()
	}
	for _, index := range shape.Indexes {
		x := *index
		for _, column := range x.ColumnNames {
			x.Columns = append(x.Columns, wanted.Configured(column))
		}
		unserved := func(at int) bool { return at < 0 || wanted.Columns[at].Withheld != "" || wanted.Columns[at].Replaced }
		if i := slices.IndexFunc(x.Columns, unserved); i >= 0 {
			waiting = append(waiting, fmt.Sprintf("Index %q waits for table %q to have a column %q.", x.Name, name, x.ColumnNames[i]))
		} else {
			wanted.Indexes = append(wanted.Indexes, &x)
		}
	}
	return wanted, waiting
}
