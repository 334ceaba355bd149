package mirror

import (
	"strings"

	"github.com/ingestd/ingestd/config"
	"github.com/ingestd/ingestd/internal/change"
	"github.com/ingestd/ingestd/internal/format"
	"github.com/ingestd/ingestd/pipeline/internal/route"
)

// advise warns, once a run for each setting, of those that the connector lacks for a faithful copy.
func (m *Mirror) advise(table string, lacks []format.Lack) {
	for _, lack := range lacks {
		if !m.advised[lack.Setting] {
			m.advised[lack.Setting] = true
			m.log.Warn("the connector lacks a setting that a faithful copy needs", "event", "connector_setting", "table", table, "setting", lack.Setting, "effect", lack.Effect)
		}
	}
}

// adviseOnSchema looks at the first message of a schema.
func (m *Mirror) adviseOnSchema(table string, s *format.Schema, topic string) {
	m.advise(table, m.describer.SchemaLacks())
	prefix, isDebeziums := strings.CutSuffix(topic, "."+s.Table)
	if isDebeziums && m.describer.Point().Binlog && m.config.Source.Kind == config.Kafka && !route.Reads(m.config, prefix) {
		m.advise(table, []format.Lack{{
			Setting: "include.schema.changes=true, with the topic " + prefix + " among the pipeline's",
			Effect:  "renames cannot be told from drops, and more columns are withheld",
		}})
	}
}

// adviseOnRow looks at every message.
func (m *Mirror) adviseOnRow(t *followed) {
	switch m.describer.Op() {
	case change.Update:
		t.sendsOnlyKeys = m.describer.LacksOldRow()
	case change.Delete:
		if t.sendsOnlyKeys {
			t.sendsOnlyKeys = false // one look after each update is enough
			m.advise(t.Name, m.describer.KeyOnlyDeleteLacks())
		}
	}
}
