package config

import (
	"regexp"
	"slices"
	"strings"

	"github.com/ingestd/ingestd/internal/catalog"
	"github.com/ingestd/ingestd/internal/suggest"
)

// Mirror is a `mirror` block. keys and rename are keyed by a source table's name, with or without
// its schema. indexes is keyed by the local name.
type Mirror struct {
	keys     map[string][]string
	rename   map[string]string
	declared []string
	exclude  []string
	origin   bool
	indexes  map[string][]*catalog.Index
}

func (d *decoder) mirror(pipeline block, place catalog.Place) *Mirror {
	b, found := pipeline.single("mirror", "keys rename declared exclude origin", "index name")
	if !found {
		return nil
	}
	m := &Mirror{
		declared: b.list("declared"),
		exclude:  b.columnPatterns("exclude"),
		origin:   b.flag("origin", false),
		indexes:  map[string][]*catalog.Index{},
	}
	m.keys, _ = setting[map[string][]string](b, "keys", nil)
	m.rename, _ = setting[map[string]string](b, "rename", nil)
	for _, name := range m.rename {
		if name == "" || name[0] == '_' {
			b.fail(b.at("rename"), "Reserved name", "A table's name must not be empty or start with an underscore.")
		}
	}
	b.recordPlaces(place, "exclude")
	for _, name := range m.declared {
		if t := d.config.Catalog.Table(name); t != nil {
			if excluded := m.Excluded(name, name, t.Columns); excluded != nil {
				b.fail(b.at("exclude"), "Excluded column declared",
					"Table %q is declared with column %q, which this excludes. Remove one of the two.", name, excluded[0])
			}
		} else {
			b.fail(b.at("declared"), "Unknown table", "No table %q is declared. %s", name, suggest.Name(name, d.config.Catalog.TableNames()))
		}
	}
	b.indexes(place, "table", func(index block, x *catalog.Index) {
		index.require("table")
		table := index.text("table")
		x.ColumnNames = index.list("columns")
		m.indexes[table] = append(m.indexes[table], x)
	})
	d.config.Catalog.HasMirror = true
	return m
}

var onlineSchemaChange = regexp.MustCompile(`^_.+_(gho|ghc|ghk|del|new|old)$`)

// IsOnlineSchemaChange reports whether a source table is named as gh-ost and pt-online-schema-change name their own.
// A mirror leaves such a table out, unless it is renamed.
func IsOnlineSchemaChange(bare string) bool { return onlineSchemaChange.MatchString(bare) }

// bySourceName looks up the qualified name first, and then the bare one.
func bySourceName[V []string | string](m map[string]V, source, bare string) (V, bool) {
	if v, ok := m[source]; ok {
		return v, true
	}
	v, ok := m[bare]
	return v, ok
}

// Table returns the name of the table that mirrors one at the source, and whether it is a declared one.
func (m *Mirror) Table(source, bare string) (name string, declared bool) {
	name, _ = bySourceName(m.rename, source, bare)
	if name == "" {
		name = bare
	}
	i := slices.IndexFunc(m.declared, func(d string) bool { return strings.EqualFold(d, name) })
	if i >= 0 {
		return m.declared[i], true
	}
	return name, false
}

// Renames reports whether rename names a table at the source.
func (m *Mirror) Renames(source, bare string) bool {
	_, given := bySourceName(m.rename, source, bare)
	return given
}

// Key returns the key that is given for a table at the source. An empty one asks for a generated key.
func (m *Mirror) Key(source, bare string) (columns []string, given bool) {
	return bySourceName(m.keys, source, bare)
}

// Shape returns what the configuration asks of the mirrored table t, whose local name is name.
func (m *Mirror) Shape(t *catalog.Table, name string) catalog.Shape {
	return catalog.Shape{
		Name:     name,
		Indexes:  m.indexes[name],
		Origin:   m.origin,
		Excluded: m.ExcludedOf(t.Mirror, name, t.Columns),
	}
}

// Excludes reports whether the mirror has columns that must not be stored. m may be nil.
func (m *Mirror) Excludes() bool { return m != nil && m.exclude != nil }

// ExcludedOf is Excluded for all the sources of a mirrored table.
func (m *Mirror) ExcludedOf(sources *catalog.Mirror, name string, columns []catalog.Column) []string {
	excluded := m.Excluded(sources.Source, name, columns)
	for _, merged := range sources.Merged {
		excluded = append(excluded, m.Excluded(merged.Source, name, columns)...)
	}
	return excluded
}

// Excluded returns the names of the columns that must not be stored. A pattern may match either the
// table's name at the source or its local name, and any name that the column has had.
func (m *Mirror) Excluded(source, name string, columns []catalog.Column) (excluded []string) {
	for _, c := range columns {
		matchesColumn := func(pattern string) bool {
			dot := strings.LastIndex(pattern, ".")
			table, column := pattern[:dot], pattern[dot+1:]
			hasHad := slices.ContainsFunc(c.Formerly, func(former string) bool { return matches(column, former) })
			return (hasHad || matches(column, c.Field())) && (matchesTable(table, source) || matches(table, name))
		}
		if c.FromEvents() && slices.ContainsFunc(m.exclude, matchesColumn) {
			excluded = append(excluded, c.Name)
		}
	}
	return excluded
}

// UnmatchedPatterns returns the exclude patterns that name this table without wildcards but match none of its
// columns, which suggests a typo.
func (m *Mirror) UnmatchedPatterns(source, name string, columns []catalog.Column) (patterns []string) {
	for _, pattern := range m.exclude {
		table := pattern[:strings.LastIndex(pattern, ".")]
		alone := Mirror{exclude: []string{pattern}}
		namesTable := !strings.ContainsAny(table, "*?[") && (matchesTable(table, source) || matches(table, name))
		if columns != nil && namesTable && alone.Excluded(source, name, columns) == nil {
			patterns = append(patterns, pattern)
		}
	}
	return patterns
}

// Declares reports whether the mirror writes into a declared table. m may be nil.
func (m *Mirror) Declares(table string) bool { return m != nil && slices.Contains(m.declared, table) }
