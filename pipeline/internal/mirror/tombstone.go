package mirror

import (
	"errors"
	"slices"
	"strings"

	"github.com/ingestd/ingestd/config"
	"github.com/ingestd/ingestd/internal/catalog"
	"github.com/ingestd/ingestd/internal/change"
	"github.com/ingestd/ingestd/internal/source"
	"github.com/ingestd/ingestd/pipeline/internal/route"
)

// routeTombstone goes by the topic, since a tombstone names no table.
func (m *Mirror) routeTombstone(message *change.Message) (*route.Route, error) {
	tables := m.tablesOfTopic(message)
	switch len(tables) {
	case 0:
		return nil, nil
	case 1:
		to, err := m.targetOf(tables[0], noEntry)
		return to.route, err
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
	for table, topics := range m.topics {
		if slices.ContainsFunc(topics, sameTopic) {
			tables = append(tables, table)
		}
	}
	for _, t := range m.engine.Catalog().Tables {
		if t.Mirror == nil || t.Mirror.Pipeline != m.pipeline.ID {
			continue
		}
		others := slices.Concat(t.Mirror.Merged, t.Mirror.Parts)
		isRenamed := t.Mirror.Formerly != nil && strings.HasSuffix(topic, "."+t.Mirror.Source)
		if isRenamed || sameTopic(t.Mirror.Topic) && t.Mirror.Upstream.Root == "" || slices.ContainsFunc(others, func(s catalog.MergedSource) bool { return sameTopic(s.Topic) }) {
			tables = append(tables, t.Name)
		}
	}
	if name, declared := m.config.Mirror.Table(topic, catalog.BareName(topic)); declared {
		tables = append(tables, name)
	}
	slices.Sort(tables)
	return slices.Compact(tables)
}
