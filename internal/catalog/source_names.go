package catalog

import "slices"

// Rename is a change of a table's name at a mirror's source.
type Rename struct {
	Pipeline uint32 `json:"pipeline"`
	From     string `json:"from"`
	To       string `json:"to"`
	At       Point  `json:"at,omitzero"`
	// Statement is a hash that tells the copies of its DDL, or zero.
	Statement uint64 `json:"statement,omitempty"`
}

// PresentName returns the name that a source table has now, given the one that it had at a point.
func (c *Catalog) PresentName(pipeline uint32, source string, at *Point) string {
	for i := range c.Renames {
		if r := &c.Renames[i]; r.Pipeline == pipeline && r.From == source && !r.At.Before(at) {
			source = r.To
		}
	}
	return source
}

// WasRenamed reports whether any source table has given up a name.
func (c *Catalog) WasRenamed(pipeline uint32, source string) bool {
	return slices.ContainsFunc(c.Renames, func(r Rename) bool { return r.Pipeline == pipeline && r.From == source })
}

// FormerNames returns those of the source table that has a name now, newest first.
func (c *Catalog) FormerNames(pipeline uint32, source string) (names []string) {
	for _, r := range slices.Backward(c.Renames) {
		switch {
		case r.Pipeline != pipeline:
		case r.To == source:
			source = r.From
			names = append(names, source)
		case r.From == source: // the name was another table's until then
			return names
		}
	}
	return names
}

// WithRename returns a copy of the catalog that knows of a rename, and has any DDL that was announced under the new name.
func (c *Catalog) WithRename(r Rename, bare string) *Catalog {
	next := c.fork()
	next.Version++
	next.Renames = append(slices.Clip(c.Renames), r)
	if known := c.AnnouncedOf(r.Pipeline, r.From); known != nil {
		moved := *known
		moved.Source = r.To
		moved.Bare = bare
		replaced := c.AnnouncedOf(r.Pipeline, r.To)
		next.Announced = append(slices.DeleteFunc(slices.Clone(c.Announced), func(m *Mirror) bool { return m == known || m == replaced }), &moved)
	}
	return next
}

// MirrorOf returns the table into which a pipeline copies a source table, or nil.
func (c *Catalog) MirrorOf(pipeline uint32, source string) *Table {
	for _, t := range c.Tables {
		if t.Mirror != nil && t.Mirror.Pipeline == pipeline && t.Mirror.Copies(source) {
			return t
		}
	}
	return nil
}
