// Package mirror makes and extends tables from the schemas in a pipeline's messages, and finds each message's route.
//
// It runs before decoding, in the order of the messages, since a message is decoded into its table's layout.
// So it changes the catalog ahead of the events that are still on their way to the applier. That is
// harmless, as a table only grows, unless the change starts a trigger: see ErrAhead.
package mirror

import (
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/hashicorp/go-hclog"

	"github.com/ingestd/ingestd/config"
	"github.com/ingestd/ingestd/internal/catalog"
	"github.com/ingestd/ingestd/internal/change"
	"github.com/ingestd/ingestd/internal/format"
	"github.com/ingestd/ingestd/internal/source"
	"github.com/ingestd/ingestd/internal/sql/plan"
	"github.com/ingestd/ingestd/pipeline/internal/commit"
	"github.com/ingestd/ingestd/pipeline/internal/halt"
	"github.com/ingestd/ingestd/pipeline/internal/route"
)

// ErrAhead says that a table has to change, and that the messages before this one must be applied first.
// Otherwise which of them fire a trigger that the change starts would depend on how they were read.
var ErrAhead = errors.New("the mirror is ahead of the applier")

// maxSchemas bounds the cache, for a source whose schemas never repeat.
const maxSchemas = 4096

// Mirror routes the messages of one pipeline. It is not safe for concurrent use.
type Mirror struct {
	engine    *commit.Engine
	pipeline  *route.Pipeline
	config    *config.Pipeline
	log       hclog.Logger
	describer *format.Describer
	// tableless decodes a message without regard to its table.
	tableless *format.Decoder

	// bySchema caches the table of each schema, and byTable has each table's newest route.
	bySchema map[topicSchema]target
	byTable  map[string]*route.Route
}

type topicSchema struct {
	topic  string
	schema *format.Schema
}

// target is the table of a schema, or why it has none.
type target struct {
	table string
	err   error
}

// New returns the mirror of a pipeline that has a mirror block. base is its route for messages about no table.
func New(e *commit.Engine, p *route.Pipeline, base *route.Route, log hclog.Logger) *Mirror {
	m := &Mirror{
		engine:    e,
		pipeline:  p,
		config:    p.Config,
		log:       log,
		describer: format.NewDescriber(p.Config.Format),
		tableless: format.New(base.Format),
		bySchema:  map[topicSchema]target{},
		byTable:   map[string]*route.Route{},
	}
	m.describer.Unread = m.unread
	return m
}

// unread reports whether no table will be given a column of a schema, or with no name any of its columns.
func (m *Mirror) unread(s *format.Schema, column string) bool {
	name, declared := m.config.Mirror.Table(s.Table, s.Name)
	if declared || !m.config.MatchesSourceTable(s.Table) {
		return true
	}
	return column != "" && m.config.Mirror.Excluded(s.Table, name, []catalog.Column{{Name: column}}) != nil
}

// Route returns the route of a plain message, or nil if it is about no table. With ahead it returns ErrAhead rather than change a table.
func (m *Mirror) Route(message *change.Message, ahead bool) (*route.Route, error) {
	if message.Value == nil {
		return m.routeTombstone(message)
	}
	schema, err := m.describer.Describe(message)
	if err != nil || schema == nil || !m.config.MatchesSourceTable(schema.Table) {
		return nil, err
	}
	key := topicSchema{message.Topic, schema}
	if known, ok := m.bySchema[key]; ok {
		return m.byTable[known.table], known.err
	}
	if m.truncatesMissingTable(message, schema) {
		return nil, nil
	}
	table, err := m.follow(schema, message.Topic, ahead)
	if errors.Is(err, ErrAhead) {
		return nil, err
	}
	if err != nil {
		err = halt.Table(fmt.Errorf("table %q cannot be mirrored: %w", schema.Table, err))
	}
	if len(m.bySchema) >= maxSchemas {
		clear(m.bySchema)
	}
	m.bySchema[key] = target{table, err}
	return m.byTable[table], err
}

// truncatesMissingTable finds the message that cannot make its table, since a truncate has no key.
func (m *Mirror) truncatesMissingTable(message *change.Message, schema *format.Schema) bool {
	name, _ := m.config.Mirror.Table(schema.Table, schema.Name)
	if m.engine.Catalog().Table(name) != nil {
		return false
	}
	result, _ := m.tableless.Decode(message) // decoding reports any error
	return result.Truncate
}

// routeTombstone goes by the topic, since a tombstone names no table.
func (m *Mirror) routeTombstone(message *change.Message) (*route.Route, error) {
	tables := m.tablesOfTopic(message)
	switch len(tables) {
	case 0:
		return nil, nil
	case 1:
		err := m.refreshRoute(tables[0])
		return m.byTable[tables[0]], err
	}
	return nil, errors.New("the tombstone follows no delete, and its topic has several tables, so it does not say which row to delete")
}

func (m *Mirror) tablesOfTopic(message *change.Message) (tables []string) {
	topic := message.Topic
	// On NATS a message has a key only where each key has a subject of its own.
	subjectPerKey := m.config.Source.Kind == config.NATS && len(message.Key) > 0
	sameTopic := func(other string) bool {
		return other == topic || subjectPerKey && slices.ContainsFunc(m.config.Topics, func(pattern string) bool {
			return source.Matches(config.NATS, pattern, topic) && source.Matches(config.NATS, pattern, other)
		})
	}
	for key, known := range m.bySchema {
		if sameTopic(key.topic) && known.err == nil {
			tables = append(tables, known.table)
		}
	}
	for _, t := range m.engine.Catalog().Tables {
		if t.Mirror != nil && t.Mirror.Pipeline == m.pipeline.ID && sameTopic(t.Mirror.Topic) {
			tables = append(tables, t.Name)
		}
	}
	lastPart := topic[strings.LastIndex(topic, ".")+1:]
	if name, declared := m.config.Mirror.Table(topic, lastPart); declared {
		tables = append(tables, name)
	}
	slices.Sort(tables)
	return slices.Compact(tables)
}

// refreshRoute gives a table a route in its present layout.
func (m *Mirror) refreshRoute(table string) error {
	c := m.engine.Catalog()
	if r := m.byTable[table]; r != nil && r.Format.Version == c.Table(table).Version {
		return nil
	}
	r, err := route.New(plan.Context{Catalog: c}, m.config, table)
	if err != nil {
		return err
	}
	m.byTable[table] = r
	return nil
}
