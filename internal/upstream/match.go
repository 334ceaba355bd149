package upstream

import (
	"maps"
	"slices"

	"github.com/ingestd/ingestd/internal/catalog"
)

// Match returns, for each column of a copy of the table, the one that it is a copy of, or nil.
// A column that has been renamed since its last event is found by its number.
func (t *Table) Match(in *catalog.Table) []*Column {
	var known catalog.Upstream
	if in.Mirror != nil && in.Mirror.Upstream.ID == t.ID {
		known = in.Mirror.Upstream
	}
	numbered := slices.Collect(maps.Values(known.Numbers))
	matches := make([]*Column, len(in.Columns))
	for at, c := range in.Columns {
		if !c.Replaced && c.FromEvents() {
			matches[at] = t.Numbered(known.Numbers[c.Name])
		}
	}
	for at, c := range in.Columns {
		name := c.Field()
		if slices.ContainsFunc(known.Generated, func(g catalog.Column) bool { return g.Name == c.Name && g.Generated == c.Generated }) {
			name = c.Name
		} else if c.Replaced || !c.FromEvents() {
			continue
		}
		// One that is known by another name may be excluded.
		if namesake := t.Column(name); matches[at] == nil && namesake != nil && !slices.Contains(matches, namesake) && !slices.Contains(numbered, namesake.Number) {
			matches[at] = namesake
		}
	}
	return matches
}

// Numbered returns the column that has a number, or nil.
func (t *Table) Numbered(number int) *Column {
	if at := slices.IndexFunc(t.Columns, func(c Column) bool { return c.Number == number }); at >= 0 && number != 0 {
		return &t.Columns[at]
	}
	return nil
}
