package config

import (
	"errors"
	"slices"
	"strings"

	"github.com/hashicorp/hcl/v2"

	"github.com/ingestd/ingestd/internal/catalog"
	"github.com/ingestd/ingestd/internal/sqlerr"
	"github.com/ingestd/ingestd/internal/suggest"
	"github.com/ingestd/ingestd/internal/value"
)

func (d *decoder) table(raw *hcl.Block) {
	b := d.open(raw.Body, raw.DefRange,
		"primary_key range_filter origin renamed_from drop_columns partition_by co_partitioned", "column name", "index name", "check name", "ttl")
	t := &catalog.Table{Name: b.tableName(raw), RenamedFrom: b.text("renamed_from"), DropColumns: b.list("drop_columns")}
	place := catalog.Place{Block: "table", Name: t.Name}
	d.config.places[place] = raw.DefRange

	for _, column := range b.named("column") {
		b := d.open(column.Body, column.DefRange, "type nullable default encoding from generated renamed_from")
		c := b.column(column.Labels[0])
		c.NotNull = !b.flag("nullable", true)
		c.Default = b.text("default")
		c.RenamedFrom = b.text("renamed_from")
		d.config.places[place.Of("column", c.Name)] = column.DefRange
		d.config.places[place.Of("default", c.Name)] = b.at("default")
		c.Generated = b.text("generated")
		d.config.places[place.Of("generated", c.Name)] = b.at("generated")
		for _, other := range []string{"default", "encoding", "from"} {
			if b.has("generated") && b.has(other) {
				b.fail(b.at(other), "Conflicting arguments", "A generated column is computed from its row, so it takes no %s.", other)
			}
		}
		t.Columns = b.addColumn(t.Columns, c)
	}
	if n := len(t.Columns); n == 0 || n > catalog.MaxColumns {
		b.fail(raw.DefRange, "Wrong number of columns",
			"Table %q has %d. Give it from 1 to %d column blocks.", t.Name, n, catalog.MaxColumns)
	}

	origin := b.flag("origin", false)
	t.Key = b.columns("primary_key", t)

	b.recordPlaces(place, "primary_key")
	for _, at := range t.Key {
		t.Columns[at].NotNull = true
		if t.Columns[at].Generated != "" {
			b.fail(b.at("primary_key"), "Generated key",
				"Column %q is generated, and a delete brings too little to compute it. Give it a unique index instead, or compute the key in a rule.", t.Columns[at].Name)
		}
	}
	t.TTL = b.ttl(t)

	if name := b.text("range_filter"); name != "" {
		if at := b.position("range_filter", name, t); at >= 0 {
			t.Filter = &at
		}
	}
	b.recordPlaces(place, "range_filter")
	for _, name := range t.DropColumns {
		if t.Column(name) >= 0 {
			b.fail(b.at("drop_columns"), "Column still declared", "To drop column %q, remove its block too.", name)
		}
	}
	t.Indexes = b.indexes(place, "", func(index block, x *catalog.Index) { x.Columns = index.columns("columns", t) })
	b.placement(t, place)
	for _, raw := range b.named("check") {
		check := d.open(raw.Body, raw.DefRange, "sql")
		check.require("sql")
		d.config.places[place.Of("check", raw.Labels[0])] = check.at("sql")
		t.Checks = append(t.Checks, catalog.Check{Name: raw.Labels[0], SQL: check.text("sql")})
	}
	// Hidden columns are added last, so that no setting above can refer to them.
	if !b.has("primary_key") {
		t.GenerateKey()
	}
	if origin {
		t.AddOrigin()
	}
	d.config.Catalog.Tables = append(d.config.Catalog.Tables, t)
}

func (b block) ttl(t *catalog.Table) catalog.TTL {
	b, found := b.single("ttl", "column after")
	if !found {
		return catalog.TTL{}
	}
	b.require("column", "after")
	ttl := catalog.TTL{Column: b.text("column"), After: b.duration("after", 0)}
	if ttl.Column == "" {
		return ttl
	}
	if at := b.position("column", ttl.Column, t); at >= 0 {
		c := t.Columns[at]
		ttl.Column = c.Name
		if !slices.Contains([]value.Kind{value.Null, value.Date, value.Timestamp, value.TimestampTZ}, c.Type.Kind) {
			b.fail(b.at("column"), "Not a time",
				"Column %q has type %s, and ttl needs a date, a timestamp or a timestamptz. A generated column can make one of a number.", c.Name, c.Type)
		}
	}
	return ttl
}

// addColumn appends a column, with the field of the events that it is read from.
func (b block) addColumn(columns []catalog.Column, c catalog.Column) []catalog.Column {
	c.From = b.text("from")
	if i := slices.IndexFunc(columns, func(other catalog.Column) bool { return other.Field() == c.Field() }); i >= 0 {
		b.fail(b.at("from"), "Field read twice",
			"Columns %q and %q are both read from %q, and a field goes to one column.", columns[i].Name, c.Name, c.Field())
	}
	return append(columns, c)
}

// column reads the settings that table columns and event columns share.
func (b block) column(label string) catalog.Column {
	b.require("type")
	c := catalog.Column{Name: label}
	if strings.EqualFold(label, catalog.RowID) {
		b.fail(b.header, "Reserved name", "%s is the name of the generated key. Rename the column.", catalog.RowID)
	}
	if strings.HasPrefix(strings.ToLower(label), catalog.OriginPrefix) {
		b.fail(b.header, "Reserved name",
			"Columns whose names start with %s are those of origin = true. Rename the column.", catalog.OriginPrefix)
	}
	name := b.text("type")
	if name == "" {
		return c
	}
	var err error
	c.Type, err = value.ParseType(name)
	switch {
	case sqlerr.CodeOf(err) == sqlerr.UndefinedObject:
		base, _, _ := strings.Cut(strings.TrimRight(name, "[]"), "(")
		b.fail(b.at("type"), "Unknown type", "A column cannot have type %q. %s", name, suggest.Name(base, value.TypeNames()))
		return c
	case errors.Is(err, value.ErrDimensions):
		b.fail(b.at("type"), "Invalid type", "An array can have only one dimension. Use json for more.")
		return c
	case err != nil:
		b.fail(b.at("type"), "Invalid type", "The %v.", err)
		return c
	}
	var encodings []string
	for _, e := range catalog.Encodings(c.Type) {
		encodings = append(encodings, string(e))
	}
	if b.has("encoding") && encodings == nil {
		b.fail(b.at("encoding"), "Needless encoding",
			"Type %s takes no encoding. Only dates, times, intervals, bytea, decimal(p,s) and arrays of those do.", c.Type)
		return c
	}
	c.Encoding = catalog.Encoding(b.choice("encoding", encodings...))
	return c
}

// columns reads a list of a table's columns, and returns their positions.
func (b block) columns(name string, t *catalog.Table) []int {
	var positions []int
	for _, column := range b.list(name) {
		at := b.position(name, column, t)
		switch {
		case at < 0:
		case slices.Contains(positions, at):
			b.fail(b.at(name), "Duplicate entry", "%q lists %q twice. Remove one.", name, column)
		default:
			positions = append(positions, at)
		}
	}
	return positions
}

// position returns the position in t of the column that a setting names, or -1.
func (b block) position(setting, column string, t *catalog.Table) int {
	at := slices.IndexFunc(t.Columns, func(c catalog.Column) bool { return strings.EqualFold(c.Name, column) })
	if at < 0 {
		b.fail(b.at(setting), "Unknown column", "Table %q has no column %q. %s", t.Name, column, suggest.Name(column, catalog.Names(t.Columns)))
	}
	return at
}

func (b block) tableName(raw *hcl.Block) string {
	if strings.HasPrefix(raw.Labels[0], "_") {
		b.fail(raw.LabelRanges[0], "Reserved name", "Tables whose names start with an underscore are ingestd's own. Rename it.")
	}
	return raw.Labels[0]
}

// indexes reads the index blocks. settings lists any extra attributes, and columns is called to
// resolve each index's columns.
func (b block) indexes(table catalog.Place, settings string, columns func(block, *catalog.Index)) (indexes []*catalog.Index) {
	for _, raw := range b.named("index") {
		index := b.open(raw.Body, raw.DefRange, "columns unique "+settings)
		index.require("columns")
		x := &catalog.Index{Name: raw.Labels[0], Unique: index.flag("unique", false)}
		if strings.HasPrefix(x.Name, "_") {
			b.fail(raw.LabelRanges[0], "Reserved name", "Indexes whose names start with an underscore are ingestd's own. Rename it.")
		}
		columns(index, x)
		b.config.places[table.Of("index", x.Name)] = raw.DefRange
		indexes = append(indexes, x)
	}
	return indexes
}
