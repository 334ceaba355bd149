package dedup

import (
	"bytes"

	"github.com/ingestd/ingestd/internal/change"
)

// A truncate reaches one partition only. Its version is kept, so that the older events
// of other partitions are skipped, and the rows' versions say which of them it takes.

// truncated reports whether the table's last truncate came after a change.
func (facts *tableFacts) truncated(v *version) bool {
	t := &facts.truncate
	if t.Position == nil || v.Position == nil && (v.Time == 0 || t.Time == 0 || t.bare || !v.Snapshot) {
		return false
	}
	return (v.Source == t.Source || v.Source == 0 || t.Source == 0) && v.beforeTruncate(t, facts.pipeline.failover, false)
}

// Doubts are what stands in the way of a truncate.
type Doubts struct {
	// Mixed says that the table has had events of several sources.
	Mixed bool
	// Untracked says that it has had events whose sources were not noted.
	Untracked bool
	// Unversioned says that events with no version may have come after the truncate.
	Unversioned bool
}

// Doubts judges a truncate that Admit has seen.
func (m *Message) Doubts() Doubts {
	pipeline := m.facts.pipeline
	return Doubts{Mixed: m.facts.mixed, Untracked: pipeline.hadEvents, Unversioned: pipeline.unversioned && m.version.Time <= pipeline.since}
}

// Truncate keeps the version of a truncate that has a position, and reports whether it is newer than the last.
func (s *Stage) Truncate(spec *Spec, m *Message) bool {
	last := &m.facts.truncate
	if last.Position != nil && !last.beforeTruncate(&m.version, m.facts.pipeline.failover, true) {
		return false
	}
	last.decode(bytes.Clone(m.Version), m.Source)
	s.putVersion(AppendKey(nil, spec.Keyspace, kindTruncate, spec.Name), m.Version, false)
	return true
}

// Emptied notes that a truncate is taking a table's rows, so that a snapshot may follow.
func (s *Stage) Emptied(spec *Spec, m *Message) {
	if m.facts.snapshot != 0 {
		m.facts.snapshot = 0
		s.putTable(spec, m.facts)
	}
}

// Takes reports whether a truncate takes a stored row, whose version it then forgets. spec must be InRow.
func (s *Stage) Takes(spec *Spec, truncate change.Version, rowKey []byte) (bool, error) {
	c, facts, err := s.readVersion(spec, rowKey)
	if err != nil || !c.last.beforeTruncate(&version{Version: truncate}, facts.pipeline.failover, true) {
		return false, err
	}
	if c.inRecord { // the truncate's version stands for it
		s.txn.Erase(c.RecordKey)
	}
	return true, nil
}

// readVersion returns a check whose last is the version of a stored row. spec must be InRow.
func (s *Stage) readVersion(spec *Spec, rowKey []byte) (*Check, *tableFacts, error) {
	facts, err := s.table(spec)
	if err != nil {
		return nil, nil, err
	}
	c := &Check{RowKey: rowKey}
	encoded, err := s.readLast(spec, facts, c)
	if !c.inRecord {
		c.last.decode(encoded, facts.source)
	}
	return c, facts, err
}
