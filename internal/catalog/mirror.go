package catalog

import (
	"cmp"
	"slices"
	"strings"

	"github.com/ingestd/ingestd/internal/value"
)

// Mirror says which table at the source a table is a copy of. Tables share it, so it is replaced and never edited.
type Mirror struct {
	Pipeline uint32 `json:"pipeline"`
	// Source is the table's name with its schema. Bare is the one without, or else the one that it is to have here.
	Source string `json:"source"`
	Bare   string `json:"bare"`
	Topic  string `json:"topic"`
	// Merged lists the other source tables that the configuration gives the same name.
	Merged []MergedSource `json:"merged,omitempty"`
	// Shards is set if the connector has merged them. It has what each one's rows hold in the last column of the key.
	Shards map[string]string `json:"shards,omitempty"`
	// Parts lists the source table's partitions that have had events under their own names.
	Parts []MergedSource `json:"parts,omitempty"`
	// Formerly lists its earlier names, newest first. Original, if set, is the one that deduplication goes on knowing it by.
	Formerly []string `json:"formerly,omitempty"`
	Original string   `json:"original,omitempty"`
	// Suspected names the columns that are excluded because the table may be another under a new name.
	Suspected []string `json:"suspected,omitempty"`
	// ArraysAndJSONB says that columns get those types. A table that was made before they existed goes on taking json for both.
	ArraysAndJSONB bool `json:"arrays_and_jsonb,omitempty"`
	// Upstream is what the upstream's catalog has added to what the events tell.
	Upstream Upstream `json:"upstream,omitzero"`
	// History is in the source's order. It is empty until a table from data format 1 has had an event.
	History []Migration `json:"history,omitempty"`
	// Pending is the DDL of an online schema change, which takes effect when its copy of the table is swapped in.
	Pending []Migration `json:"pending,omitempty"`
}

// Upstream is what a database's catalog has said of a mirrored table.
type Upstream struct {
	// ID and Numbers identify the table, and the fields of its newest schema, whatever their names, where the database has such numbers.
	ID      uint64         `json:"id,omitempty"`
	Numbers map[string]int `json:"numbers,omitempty"`
	// Types has the true ones of the columns whose events give them another, by identity.
	Types map[string]Retype `json:"types,omitempty"`
	// Generated has the columns whose changes are not sent, and which are computed here instead.
	Generated []Column `json:"generated,omitempty"`
	// InParts says that the table's changes come under the names of its partitions. Root is set for a partition whose events go there.
	InParts bool   `json:"in_parts,omitempty"`
	Root    string `json:"root,omitempty"`
}

// Retype gives a column another type for as long as its events give it the type From.
type Retype struct {
	From     value.Type `json:"from"`
	To       value.Type `json:"to"`
	Encoding Encoding   `json:"encoding,omitempty"`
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

// Identity returns the name that deduplication knows the source table by.
func (m *Mirror) Identity() string { return cmp.Or(m.Original, m.Source) }

// Names returns every name under which the mirror's rows come or have come.
func (m *Mirror) Names() []string {
	names := append([]string{m.Source}, m.Formerly...)
	for _, s := range slices.Concat(m.Merged, m.Parts) {
		names = append(names, s.Source)
	}
	return names
}

// HasPart reports whether a source table is known as a partition of the mirror's.
func (m *Mirror) HasPart(source string) bool {
	return slices.ContainsFunc(m.Parts, func(s MergedSource) bool { return s.Source == source })
}

// OwnsTopic reports whether a topic is named after the mirror's source, so that it has no other table's events.
func (m *Mirror) OwnsTopic(topic string) bool {
	return slices.ContainsFunc(m.Names(), func(name string) bool { return strings.HasSuffix(topic, "."+name) })
}

// HadSnapshot reports whether the table is known to have begun with one.
func (m *Mirror) HadSnapshot() bool {
	return m.History == nil || slices.ContainsFunc(m.History, func(entry Migration) bool { return entry.At.Snapshot || entry.Adopted })
}

// Masks reports whether the connector has ever masked or cut the values of a column, or of one of its name.
func (m *Mirror) Masks(c *Column) bool {
	return slices.ContainsFunc(m.History, func(entry Migration) bool {
		return slices.ContainsFunc(entry.Fields, func(f Field) bool { return f.Masked && (f.Lineage == c.Identity() || f.Name == c.Name) })
	})
}

// HasHad reports whether any of the source's schemas has had a column.
func (m *Mirror) HasHad(column string) bool {
	return slices.ContainsFunc(m.History, func(entry Migration) bool {
		return slices.ContainsFunc(entry.Fields, func(f Field) bool { return f.Name == column })
	})
}

// CurrentName follows the source's renames from a name that no table has any more. It is for the commands that
// the log prints, which can be older than a rename. A name that is in use, or that several tables have had, stays.
func (c *Catalog) CurrentName(name string) string {
	if c.Table(name) != nil {
		return name
	}
	var heirs []string
	for _, t := range c.Tables {
		if t.Mirror != nil && slices.ContainsFunc(t.Mirror.Formerly, func(former string) bool { return BareName(former) == name }) {
			heirs = append(heirs, t.Name)
		}
	}
	if len(heirs) != 1 {
		return name
	}
	return heirs[0]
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

// announced carries over the renames, and the DDL of the tables that are still to come.
func (e *evolution) announced() {
	e.Next.Renames = slices.DeleteFunc(slices.Clone(e.stored.Renames), func(r Rename) bool { return e.Next.PipelineByID(r.Pipeline) == nil })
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

// SourceName returns the name, with its schema, of the one source table that the table copies. It is empty for any other table.
func (t *Table) SourceName() string {
	if m := t.Mirror; m != nil && m.Merged == nil && m.Shards == nil && strings.Contains(m.Source, ".") {
		return m.Source
	}
	return ""
}

// BareName returns a source table's name without its schema.
func BareName(source string) string { return source[strings.LastIndexByte(source, '.')+1:] }
