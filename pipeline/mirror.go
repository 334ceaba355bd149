package pipeline

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/ingestd/ingestd/config"
	"github.com/ingestd/ingestd/internal/catalog"
	"github.com/ingestd/ingestd/internal/change"
	"github.com/ingestd/ingestd/internal/format"
	"github.com/ingestd/ingestd/internal/registry"
	"github.com/ingestd/ingestd/internal/source"
	"github.com/ingestd/ingestd/internal/sql/plan"
)

// withMirrored returns the catalog that a configuration asks for, with the tables
// that mirrors have made. They stay until they are dropped, or a declared one takes their place.
func withMirrored(c *config.Config, stored *catalog.Catalog) (*catalog.Catalog, error) {
	wanted := c.Catalog.Clone()
	for _, t := range stored.Tables {
		if t.Mirror == nil || slices.Contains(wanted.DropTables, t.Name) {
			continue
		}
		shape := catalog.Shape{Name: t.Name}
		for _, p := range c.Pipelines {
			if owner := stored.PipelineByID(t.Mirror.Pipeline); p.Mirror != nil && owner != nil &&
				(owner.Name == p.Name || owner.Name == c.Catalog.Pipeline(p.Name).RenamedFrom) {
				if wants, _ := p.Mirror.Table(t.Mirror.Source, t.Mirror.Bare); wanted.Table(wants) == nil {
					shape.Name = wants
				}
				shape = p.Mirror.Shape(t, shape.Name)
				if err := excludesKey(shape.Excluded, t.Names(t.Key)); err != nil {
					return nil, &catalog.Diagnostic{Place: catalog.Place{Block: "pipeline", Name: p.Name}.Of("exclude", ""), Summary: "Key excluded",
						Detail: fmt.Sprintf("Table %q is stored, and %v.", t.Name, err)}
				}
			}
		}
		if wanted.Table(shape.Name) == nil {
			table, waiting := t.Wanted(shape)
			wanted.Tables, wanted.Waiting = append(wanted.Tables, table), append(wanted.Waiting, waiting...)
		}
	}
	return wanted, nil
}

func excludesKey(excluded, key []string) error {
	for _, column := range excluded {
		if slices.ContainsFunc(key, func(k string) bool { return strings.EqualFold(k, column) }) {
			return fmt.Errorf("exclude names %q, which is part of its key; narrow the pattern, or leave the table out", column)
		}
	}
	return nil
}

// mirror finds the route of each message of a pipeline that mirrors its tables,
// and makes and extends those on the way. It runs before decoding, in order.
type mirror struct {
	*feed
	describer  *format.Describer
	translator *registry.Translator
	// bySchema caches what follow said of a schema on a topic, and byTable has each table's newest route.
	bySchema map[describedIn]routed
	byTable  map[string]*route
	// ahead says that messages have been routed which the applier may not have had yet.
	ahead bool
}

// errAhead says that a change of a table has to wait for the messages before it.
var errAhead = errors.New("the mirror is ahead of the applier")

type describedIn struct {
	schema *format.Schema
	topic  string
}

type routed struct {
	table string
	err   error
}

// maxSchemas bounds the cache, for a source whose schemas never repeat.
const maxSchemas = 4096

// tableError says that a table cannot follow its source. It stops that table, whatever on_error says.
type tableError struct{ error }

// newMirror returns nil for a pipeline that is none.
func newMirror(f *feed) *mirror {
	if f.config.Mirror == nil {
		return nil
	}
	m := &mirror{feed: f, describer: format.NewDescriber(f.config.Format), bySchema: map[describedIn]routed{}, byTable: map[string]*route{}}
	m.describer.Unread = m.unread
	if f.registry != nil {
		m.translator = f.registry.NewTranslator()
	}
	return m
}

// unread reports whether no table will be given a column of a schema, or with no name any of its columns.
func (m *mirror) unread(s *format.Schema, column string) bool {
	name, declared := m.config.Mirror.Table(s.Table, s.Name)
	return declared || !m.config.Takes(s.Table) || column != "" && m.config.Mirror.Excluded(s.Table, name, []catalog.Column{{Name: column}}) != nil
}

// routeAll sets the routes of a delivery's messages, up to any that must wait for those before it. Its own error is the pipeline's.
func (m *mirror) routeAll(ctx context.Context, messages []change.Message, d *delivery) error {
	d.routeOf = make([]uint16, len(messages))
	for i := range messages {
		r, err := m.routeOne(&messages[i])
		if cause := cmp.Or(ctx.Err(), context.Cause(m.shard.life)); cause != nil {
			return cause
		}
		if errors.Is(err, errAhead) {
			d.routeOf = d.routeOf[:i]
			return nil
		}
		if m.ahead = m.awaitsTables && !m.retries; err != nil {
			d.fault(i, err)
		}
		if r != nil {
			if !slices.Contains(d.routes, r) {
				d.routes = append(d.routes, r)
			}
			d.routeOf[i] = uint16(slices.Index(d.routes, r))
		}
	}
	return nil
}

func (m *mirror) routeOne(message *change.Message) (_ *route, err error) {
	if m.translator != nil {
		if message, err = m.translator.Translate(message); err != nil {
			return nil, err
		}
	}
	if message.Value == nil {
		return m.routeTombstone(message)
	}
	schema, err := m.describer.Describe(message)
	if schema == nil || err != nil || !m.config.Takes(schema.Table) {
		return nil, err
	}
	key := describedIn{schema, message.Topic}
	known, ok := m.bySchema[key]
	if !ok {
		// A truncate has no key to make a table by.
		if name, _ := m.config.Mirror.Table(schema.Table, schema.Name); m.shard.catalog.Load().Table(name) == nil {
			if result, _ := format.New(m.route.format).Decode(message); result.Truncate {
				return nil, nil
			}
		}
		if len(m.bySchema) >= maxSchemas {
			clear(m.bySchema)
		}
		if known.table, known.err = m.follow(schema, message.Topic); errors.Is(known.err, errAhead) {
			return nil, errAhead
		}
		if known.err != nil {
			known.err = tableError{fmt.Errorf("table %q cannot be mirrored: %w", schema.Table, known.err)}
		}
		m.bySchema[key] = known
	}
	return m.byTable[known.table], known.err
}

// routeTombstone goes by the topic, since a tombstone names no table.
func (m *mirror) routeTombstone(message *change.Message) (*route, error) {
	topic := message.Topic
	// On NATS a message has a key only where each key has a subject of its own.
	subjectPerKey := m.config.Source.Kind == config.NATS && len(message.Key) > 0
	sameTopic := func(other string) bool {
		return other == topic || subjectPerKey && slices.ContainsFunc(m.config.Topics, func(entry string) bool {
			return source.Matches(config.NATS, entry, topic) && source.Matches(config.NATS, entry, other)
		})
	}
	var tables []string
	for key, known := range m.bySchema {
		if sameTopic(key.topic) && known.err == nil {
			tables = append(tables, known.table)
		}
	}
	for _, t := range m.shard.catalog.Load().Tables {
		if t.Mirror != nil && t.Mirror.Pipeline == m.id && sameTopic(t.Mirror.Topic) {
			tables = append(tables, t.Name)
		}
	}
	if name, declared := m.config.Mirror.Table(topic, topic[strings.LastIndex(topic, ".")+1:]); declared {
		tables = append(tables, name)
	}
	slices.Sort(tables)
	switch tables = slices.Compact(tables); len(tables) {
	case 0:
		return nil, nil
	case 1:
		err := m.refresh(tables[0])
		return m.byTable[tables[0]], err
	}
	return nil, errors.New("the tombstone follows no delete, and its topic has several tables, so it does not say which row to delete")
}

// refresh gives a table a route in its present layout.
func (m *mirror) refresh(table string) error {
	c := m.shard.catalog.Load().Catalog
	if r := m.byTable[table]; r != nil && r.format.Version == c.Table(table).Version {
		return nil
	}
	r, err := newRoute(plan.Context{Catalog: c}, m.config, table)
	if err == nil {
		m.byTable[table] = r
	}
	return err
}

// follow returns the table of a schema, after making room in it.
func (m *mirror) follow(schema *format.Schema, topic string) (table string, err error) {
	name, declared := m.config.Mirror.Table(schema.Table, schema.Name)
	if declared {
		if excluded := m.config.Mirror.Excluded(schema.Table, name, m.shard.catalog.Load().Table(name).Columns); excluded != nil {
			return "", fmt.Errorf("table %q is declared with column %q, which exclude names; remove one of the two", name, excluded[0])
		}
		return name, m.refresh(name)
	}
	for _, pattern := range m.config.Mirror.Missed(schema.Table, name, schema.Columns) {
		m.log.Warn("the configuration may not mean this", "event", "config_warning",
			"warning", fmt.Sprintf("exclude has %q, but table %q has no such column at the source.", pattern, schema.Table))
	}
	next, err := m.extended(m.shard.catalog.Load().Catalog, name, schema, topic)
	if next != nil && m.ahead {
		return "", errAhead
	}
	if next != nil {
		err = m.shard.do(func(b *batch) error {
			next, err := m.extended(b.catalog, name, schema, topic)
			if next == nil {
				return err
			}
			// The table is put among the stored ones, where it is taken for one that a mirror has made.
			made := b.catalog.Clone()
			made.Tables = append(slices.DeleteFunc(made.Tables, func(t *catalog.Table) bool { return t.Name == name }), next)
			wanted, err := define(m.whole, made, b.shard.opts.Now())
			if err != nil {
				return err
			}
			change, err := b.shard.evolveTo(m.whole, wanted, b.catalog, b)
			if err != nil {
				return err
			}
			return b.changeCatalog(change)
		})
	}
	if err != nil {
		return "", err
	}
	return name, m.refresh(name)
}

// extended returns the table that can hold a schema's rows, or nil if the catalog's can.
func (m *mirror) extended(c *catalog.Catalog, name string, schema *format.Schema, topic string) (*catalog.Table, error) {
	key, given := m.config.Mirror.Key(schema.Table, schema.Name)
	if !given {
		key = schema.Key
	} else if key == nil {
		key = []string{}
	}
	var t *catalog.Table
	if i := slices.IndexFunc(c.Tables, func(t *catalog.Table) bool { return strings.EqualFold(t.Name, name) }); i >= 0 {
		t = c.Tables[i]
	}
	rename := fmt.Sprintf("give it another with rename = { %q = \"…\" } in the mirror block", schema.Table)
	switch {
	case slices.Contains(m.whole.Catalog.DropTables, name):
		return nil, fmt.Errorf("drop_tables lists %q; take it out of that list, or leave its topic out", name)
	case t == nil && (name == "" || name[0] == '_'):
		return nil, fmt.Errorf("a table cannot have the name %q; %s", name, rename)
	case t == nil && key == nil:
		return nil, fmt.Errorf("its messages have no key; add keys = { %q = [\"id\"] } to the mirror block, with its key's columns, or with none for a table that only grows", schema.Name)
	case t != nil && t.Mirror == nil:
		return nil, fmt.Errorf("its name clashes with the declared table %q; %s, or write into that table with declared = [%[1]q]", t.Name, rename)
	case t != nil && (t.Name != name || t.Mirror.Source != schema.Table || m.ownedElsewhere(c, t)):
		return nil, fmt.Errorf("its name clashes with table %q, which mirrors %q from topic %q; %s", t.Name, t.Mirror.Source, t.Mirror.Topic, rename)
	}
	excluded := m.config.Mirror.Excluded(schema.Table, name, schema.Columns)
	if err := excludesKey(excluded, key); err != nil {
		return nil, err
	}
	columns := slices.DeleteFunc(slices.Clone(schema.Columns), func(c catalog.Column) bool { return slices.Contains(excluded, c.Name) })
	if t == nil && len(columns) == 0 {
		return nil, errors.New("exclude names all its columns; leave the table out with source_table")
	}
	next, err := catalog.Follow(t, columns, key)
	if err != nil {
		return nil, fmt.Errorf("%w; declare table %q with columns that fit and list it under `declared` in the mirror block, or drop it with drop_tables and read its topic again", err, name)
	}
	if next == t && t.Mirror.Pipeline == m.id {
		return nil, nil
	}
	next = new(*next)
	next.Name, next.Mirror = name, &catalog.Mirror{Pipeline: m.id, Source: schema.Table, Bare: schema.Name, Topic: topic}
	return next, nil
}

func (m *mirror) ownedElsewhere(c *catalog.Catalog, t *catalog.Table) bool {
	owner := c.PipelineByID(t.Mirror.Pipeline)
	return owner != nil && owner.ID != m.id && !owner.Gone
}
