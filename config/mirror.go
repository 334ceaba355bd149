package config

import (
	"maps"
	"regexp"
	"slices"
	"strings"

	"github.com/ingestd/ingestd/internal/catalog"
	"github.com/ingestd/ingestd/internal/sql/syntax"
	"github.com/ingestd/ingestd/internal/suggest"
)

// Mirror is a `mirror` block. keys and rename are keyed by a source table's name, with or without
// its schema. indexes and columns are keyed by the local name, in lower case.
type Mirror struct {
	place         catalog.Place
	keys          map[string][]string
	rename        map[string]string
	declared      []string
	exclude       []string
	excludeTables []string
	origin        bool
	indexes       map[string][]*catalog.Index
	columns       map[string][]catalog.Column
}

func (d *decoder) mirror(pipeline block, place catalog.Place) *Mirror {
	b, found := pipeline.single("mirror", "keys rename declared exclude exclude_tables origin", "index name", "table name")
	if !found {
		return nil
	}
	m := &Mirror{
		place:         place,
		declared:      b.list("declared"),
		exclude:       b.columnPatterns("exclude"),
		excludeTables: b.tablePatterns("exclude_tables"),
		origin:        b.flag("origin", false),
		indexes:       map[string][]*catalog.Index{},
		columns:       map[string][]catalog.Column{},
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
		table := strings.ToLower(index.text("table"))
		x.ColumnNames = index.list("columns")
		for _, entry := range x.ColumnNames {
			if catalog.IsExpression(entry) {
				index.checkExpression("columns", entry)
			}
		}
		m.indexes[table] = append(m.indexes[table], x)
	})
	for _, raw := range b.named("table") {
		if m.Declares(raw.Labels[0]) {
			b.fail(raw.DefRange, "Needless settings", "Table %q is declared, so its own block has its columns.", raw.Labels[0])
		}
		m.columns[strings.ToLower(raw.Labels[0])] = d.open(raw.Body, raw.DefRange, "", "column name").mirroredColumns(place)
	}
	d.config.Catalog.HasMirror = true
	return m
}

// mirroredColumns reads the column blocks of a mirror's table block.
func (b block) mirroredColumns(place catalog.Place) (columns []catalog.Column) {
	for _, raw := range b.named("column") {
		b := b.open(raw.Body, raw.DefRange, "type encoding generated")
		c := b.column(raw.Labels[0])
		if c.Generated = b.text("generated"); c.Generated != "" {
			b.checkExpression("generated", c.Generated)
			b.config.places[place.Of("generated", c.Name)] = b.at("generated")
		}
		if b.has("generated") && b.has("encoding") {
			b.fail(b.at("encoding"), "Conflicting arguments", "A generated column is computed from its row, so it takes no encoding.")
		}
		columns = append(columns, c)
	}
	return columns
}

// checkExpression checks the syntax of SQL whose table has yet to come.
func (b block) checkExpression(setting, sql string) {
	if _, err := syntax.ParseExpr(sql); err != nil {
		b.fail(b.at(setting), "Invalid expression", "%q is no SQL expression: %v.", sql, err)
	}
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

// NameOf returns the name that a stored mirror's table is to have. One that rename gives it outlasts a rename at the source.
func (m *Mirror) NameOf(stored *catalog.Mirror) string {
	name, _ := m.Table(stored.Source, stored.Bare)
	for _, former := range stored.Formerly {
		if !m.Renames(stored.Source, stored.Bare) && m.Renames(former, catalog.BareName(former)) {
			name, _ = m.Table(former, catalog.BareName(former))
			break
		}
	}
	return name
}

// Shape returns what the configuration asks of the mirrored table t, whose local name is name.
// The settings for a former name still hold, unless another table of a catalog has that now.
func (m *Mirror) Shape(in *catalog.Catalog, t *catalog.Table, name string) catalog.Shape {
	names := []string{strings.ToLower(name)}
	for _, former := range t.Mirror.Formerly {
		bare := catalog.BareName(former)
		if other := in.Table(bare); (other == nil || other.Name == t.Name) && !slices.Contains(names, strings.ToLower(bare)) {
			names = append(names, strings.ToLower(bare))
		}
	}
	shape := catalog.Shape{
		Name:     name,
		Place:    m.place,
		Origin:   m.origin,
		Excluded: m.ExcludedOf(t.Mirror, name, slices.Concat(t.Streamed().Columns, asStreamed(t.Mirror.Upstream.Generated))),
	}
	for _, name := range names {
		shape.Indexes = append(shape.Indexes, m.indexes[name]...)
		shape.Columns = append(shape.Columns, m.columns[name]...)
	}
	return shape
}

// asStreamed returns the names of a source's generated columns, as columns that exclude can match.
func asStreamed(generated []catalog.Column) (columns []catalog.Column) {
	for _, c := range generated {
		columns = append(columns, catalog.Column{Name: c.Name})
	}
	return columns
}

// Awaited returns the names of the tables that have settings, and that a catalog lacks.
func (m *Mirror) Awaited(in *catalog.Catalog) (names []string) {
	for _, name := range slices.Concat(slices.Collect(maps.Keys(m.indexes)), slices.Collect(maps.Keys(m.columns))) {
		has := func(t *catalog.Table) bool {
			wasCalled := func(former string) bool { return strings.EqualFold(catalog.BareName(former), name) }
			return strings.EqualFold(t.Name, name) || t.Mirror != nil && slices.ContainsFunc(t.Mirror.Formerly, wasCalled)
		}
		if !slices.ContainsFunc(in.Tables, has) {
			names = append(names, name)
		}
	}
	slices.Sort(names)
	return slices.Compact(names)
}

// Excludes reports whether the mirror has columns that must not be stored. m may be nil.
func (m *Mirror) Excludes() bool { return m != nil && m.exclude != nil }

// LeavesOut reports whether the mirror excludes any column or table.
func (m *Mirror) LeavesOut() bool { return m.exclude != nil || m.excludeTables != nil }

// ExcludesTable reports whether exclude_tables matches a source table. m may be nil.
func (m *Mirror) ExcludesTable(source string) bool {
	return m != nil && slices.ContainsFunc(m.excludeTables, func(pattern string) bool { return matchesTable(pattern, source) })
}

// Confirms reports whether `rename` gives a table the name that it has anyway, which says that it is no other table under a new name.
func (m *Mirror) Confirms(table *catalog.Mirror, name string) bool {
	return name == table.Bare && m.Renames(table.Source, table.Bare)
}

// ExcludedOf is Excluded for all the sources of a mirrored table.
func (m *Mirror) ExcludedOf(sources *catalog.Mirror, name string, columns []catalog.Column) []string {
	var excluded []string
	for _, source := range sources.Names() {
		excluded = append(excluded, m.Excluded(source, name, columns)...)
	}
	if !m.Excludes() || m.Confirms(sources, name) {
		return excluded
	}
	isSuspected := func(column string) bool { return slices.Contains(sources.Suspected, column) }
	for _, c := range columns {
		if isSuspected(c.Name) || slices.ContainsFunc(c.Formerly, isSuspected) {
			excluded = append(excluded, c.Name)
		}
	}
	return excluded
}

// Excluded returns the names of the columns that must not be stored. A pattern may match either the
// table's name at the source or its local name, and any name that the column has had.
func (m *Mirror) Excluded(source, name string, columns []catalog.Column) (excluded []string) {
	for _, c := range columns {
		names := append([]string{c.Field()}, c.Formerly...)
		matchesAny := func(pattern string) bool {
			return slices.ContainsFunc(names, func(column string) bool { return matchesColumn(pattern, column, source, name) })
		}
		if c.FromEvents() && slices.ContainsFunc(m.exclude, matchesAny) {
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
