package scaffold

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/ingestd/ingestd/internal/catalog"
	"github.com/ingestd/ingestd/internal/value"
)

// Dump is what the output of pg_dump says of a database's tables.
type Dump struct {
	tables []*dumpTable
	// types has the enums and the domains, by their full names.
	types map[string]dumpType
}

type dumpTable struct {
	schema, name string
	columns      []dumpColumn
	key          []string
	indexes      []dumpIndex
}

type dumpColumn struct {
	name string
	dumpType
	// generated says that the source computes it, and does not log it.
	generated bool
}

// dumpType is how Debezium, with its default settings, sends a type of Postgres's.
type dumpType struct {
	typ      value.Type
	encoding catalog.Encoding
	// ambiguous names the type at the source, if what is sent for it depends on the connector.
	ambiguous string
	// isStruct says that it is sent as a map, a struct or a list, so that an array of it is json as a whole.
	isStruct bool
}

type dumpIndex struct {
	name string
	// columns is nil for an index that is more than a list of columns in order.
	columns []string
	unique  bool
}

// MaxDumpBytes is the size of the largest dump that is read.
const MaxDumpBytes = 64 << 20

// ParseDump reads the plain output of pg_dump. It passes over all but tables, types, keys and indexes.
func ParseDump(raw []byte) (*Dump, error) {
	if len(raw) > MaxDumpBytes {
		return nil, fmt.Errorf("it has over %d MiB; run pg_dump with --schema-only", MaxDumpBytes>>20)
	}
	sql, err := decode(raw)
	if err != nil {
		return nil, err
	}
	d := &Dump{types: map[string]dumpType{}}
	if err := eachStatement(sql, d.statement); err != nil {
		return nil, err
	}
	if d.tables == nil {
		return nil, errors.New("it has no CREATE TABLE, so it is not the output of pg_dump --schema-only")
	}
	return d, nil
}

func fullName(schema, name string) string { return cmp.Or(schema, "public") + "." + name }

func (d *Dump) table(full string) *dumpTable {
	if i := slices.IndexFunc(d.tables, func(t *dumpTable) bool { return fullName(t.schema, t.name) == full }); i >= 0 {
		return d.tables[i]
	}
	return nil
}

// find returns the table of that full name, or else the only one of that bare name, or nil.
func (d *Dump) find(full, bare string) *dumpTable {
	if d == nil {
		return nil
	}
	named := slices.DeleteFunc(slices.Clone(d.tables), func(t *dumpTable) bool { return t.name != bare })
	if len(named) == 1 {
		return named[0]
	}
	return d.table(full)
}

func (d *Dump) statement(s tokens) error {
	switch {
	case s.take("create", "table"), s.take("create", "unlogged", "table"):
		return d.createTable(s)
	case s.take("create", "type"):
		name := fullName(s.name())
		if s.take("as", "enum") {
			d.types[name] = dumpType{typ: text}
		}
	case s.take("create", "domain"):
		name := fullName(s.name())
		s.take("as")
		d.types[name] = d.typeOf(s)
	case s.take("create", "index"):
		d.createIndex(s, false)
	case s.take("create", "unique", "index"):
		d.createIndex(s, true)
	case s.take("alter", "table"):
		s.take("if", "exists")
		s.take("only")
		t := d.table(fullName(s.name()))
		switch {
		case t == nil:
		case s.take("add"):
			t.constraint(s)
		case s.take("replica", "identity", "using", "index") && t.key == nil:
			name := s.next()
			if i := slices.IndexFunc(t.indexes, func(x dumpIndex) bool { return x.name == name }); i >= 0 {
				t.key = t.indexes[i].columns
			}
		}
	}
	return nil
}

func (d *Dump) createTable(s tokens) error {
	t := new(dumpTable)
	s.take("if", "not", "exists")
	t.schema, t.name = s.name()
	if s.take("of") || s.take("partition", "of") {
		return nil // its columns are elsewhere, and its messages will have to tell
	}
	items := s.list()
	if items == nil {
		return fmt.Errorf("table %q has no list of columns that ends", t.name)
	}
	if s.take("inherits") {
		for _, name := range s.list() {
			if parent := d.table(fullName(name.name())); parent != nil {
				for _, c := range parent.columns {
					t.add(c)
				}
			}
		}
	}
	for _, item := range items {
		if len(item) == 0 || t.constraint(item) {
			continue
		}
		c := dumpColumn{name: item.next(), generated: item.has("generated", "always", "as", "(")}
		c.dumpType = d.typeOf(item)
		if item.has("primary", "key") {
			t.key = []string{c.name}
		}
		t.add(c)
	}
	d.tables = append(d.tables, t)
	return nil
}

func (t *dumpTable) add(c dumpColumn) {
	if c.name != "" && !slices.ContainsFunc(t.columns, func(other dumpColumn) bool { return other.name == c.name }) {
		t.columns = append(t.columns, c)
	}
}

// constraint reports whether s is one, and keeps what it says of keys.
func (t *dumpTable) constraint(s tokens) bool {
	var name string
	if s.take("constraint") {
		name = s.next()
	}
	switch {
	case s.take("primary", "key"):
		t.key = columnNames(s.list())
	case s.take("unique"):
		s.take("nulls", "not", "distinct")
		columns := columnNames(s.list())
		t.indexes = append(t.indexes, dumpIndex{cmp.Or(name, "by_"+strings.Join(columns, "_")), columns, true})
	default:
		return name != "" || s.take("check") || s.take("foreign") || s.take("not", "null") || s.take("exclude", "using")
	}
	return true
}

func (d *Dump) createIndex(s tokens, unique bool) {
	x := dumpIndex{name: s.next()}
	s.take("on")
	s.take("only")
	t := d.table(fullName(s.name()))
	method := "btree"
	if s.take("using") {
		method = s.next()
	}
	items := s.list()
	if method == "btree" || method == "hash" {
		x.columns = columnNames(items)
	}
	x.unique = unique && !s.has("where")
	if t != nil {
		t.indexes = append(t.indexes, x)
	}
}

// columnNames returns nil if an item is an expression. An order or an operator class is dropped.
func columnNames(items []tokens) (names []string) {
	for _, item := range items {
		if len(item) == 0 || item.has("(") {
			return nil
		}
		names = append(names, item.next())
	}
	return names
}
