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
	// doubt names the type at the source, if what is sent for it depends on the connector.
	doubt string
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

var (
	text     = value.Type{Kind: value.Text}
	jsonType = value.Type{Kind: value.JSON}
)

// afterType has the words that end a column's type.
var afterType = strings.Fields("not null default collate constraint generated check primary unique references compression")

// sentAs has the types that ingestd has no type of the same name for.
var sentAs = func() map[string]value.Type {
	types := map[string]value.Type{}
	for names, t := range map[string]value.Type{
		"bpchar,name,citext,xml,inet,cidr,macaddr,macaddr8,ltree,tsvector,int4range,int8range,numrange,tsrange,tstzrange,daterange": text,

		"hstore,point,geometry,geography,vector,halfvec,sparsevec": jsonType,
		"oid,bigserial":              value.Bigint,
		"serial":                     value.Integer,
		"smallserial":                value.Smallint,
		"bit,bit varying,varbit":     {Kind: value.Bytes},
		"time with time zone,timetz": {Kind: value.Time},
	} {
		for name := range strings.SplitSeq(names, ",") {
			types[name] = t
		}
	}
	return types
}()

func (d *Dump) typeOf(s tokens) dumpType {
	schema, first := s.name()
	words := []string{first}
	args := []string(nil)
	for len(s) > 0 && (s[0].quoted || !slices.Contains(afterType, s[0].text)) {
		switch {
		case s.take("[") || s.take("array"):
			return dumpType{typ: jsonType}
		case s[0] == token{text: "("}:
			for _, arg := range s.list() {
				args = append(args, arg.next())
			}
		default:
			words = append(words, s.next())
		}
	}
	if own, ok := d.types[fullName(schema, first)]; ok {
		return own
	}
	name := strings.Join(words, " ")
	list := strings.Join(args, ",")
	t, err := value.ParseType(name + "(" + list + ")")
	if err != nil {
		t, err = value.ParseType(name)
	}
	known, isKnown := sentAs[name]
	switch {
	case first == "interval":
		return dumpType{typ: value.Bigint, doubt: first}
	case name == "money":
		return dumpType{value.Type{Kind: value.Decimal, Size: 19, Scale: 2}, catalog.Base64, name}
	case name == "bit" && cmp.Or(list, "1") == "1":
		return dumpType{typ: value.Type{Kind: value.Bool}}
	case isKnown:
		return dumpType{typ: known}
	case err != nil:
		return dumpType{typ: text, doubt: name}
	case t.Kind == value.Date:
		return dumpType{typ: t, encoding: catalog.Days}
	case (t.Kind == value.Time || t.Kind == value.Timestamp) && len(list) == 1 && list <= "3":
		return dumpType{typ: t, encoding: catalog.Millis}
	case t.Kind == value.Time || t.Kind == value.Timestamp:
		return dumpType{typ: t, encoding: catalog.Micros}
	case t.Kind == value.Decimal && t.Size > 0:
		return dumpType{typ: t, encoding: catalog.Base64}
	}
	return dumpType{typ: t}
}
