package dedup

import (
	"bytes"

	"github.com/ingestd/ingestd/internal/change"
)

// A truncate reaches one partition only. Its version is kept, so that the older events
// of other partitions are skipped, and the rows' versions say which rows it deletes.

// truncated reports whether the table's last truncate came after a change.
func (table *tableState) truncated(v *version) bool {
	t := &table.truncate
	if t.Position == nil {
		return false
	}
	if v.Position == nil {
		orderedByTime := v.Snapshot && v.Time != 0 && t.Time != 0 && !t.legacy
		if !orderedByTime {
			return false
		}
	}
	sameSource := v.Source == t.Source || v.Source == 0 || t.Source == 0
	return sameSource && v.beforeTruncate(t, table.pipeline.failover, false)
}

// Doubts are the reasons why a truncate may be unsafe to apply.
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
	pipeline := m.table.pipeline
	return Doubts{
		Mixed:       m.table.mixed,
		Untracked:   pipeline.hadEvents,
		Unversioned: pipeline.unversioned && m.version.Time <= pipeline.since,
	}
}

// Truncate keeps the version of a truncate that has a position, and reports whether it is newer than the last.
func (s *Stage) Truncate(spec *Spec, m *Message) bool {
	last := &m.table.truncate
	if last.Position != nil && !last.beforeTruncate(&m.version, m.table.pipeline.failover, true) {
		return false
	}
	last.decode(bytes.Clone(m.Version), m.Source)
	s.putVersion(AppendKey(nil, spec.Keyspace, kindTruncate, spec.Name), m.Version, false)
	return true
}

// Emptied records that a truncate is deleting a table's rows, so that a new snapshot is no error.
func (s *Stage) Emptied(spec *Spec, m *Message) {
	m.table.snapshot = 0
	m.table.emptied = true
	s.putTable(spec, m.table)
}

// Takes reports whether a truncate deletes a stored row, and if so erases the row's version record. spec must be InRow.
func (s *Stage) Takes(spec *Spec, truncate change.Version, rowKey []byte) (bool, error) {
	c, table, err := s.readVersion(spec, rowKey)
	if err != nil || !c.last.beforeTruncate(&version{Version: truncate}, table.pipeline.failover, true) {
		return false, err
	}
	if c.inRecord { // the truncate's version now keeps older events out
		s.txn.Erase(c.RecordKey)
	}
	return true, nil
}

// readVersion returns a check whose last is the version of a stored row. spec must be InRow.
func (s *Stage) readVersion(spec *Spec, rowKey []byte) (*Check, *tableState, error) {
	table, err := s.table(spec)
	if err != nil {
		return nil, nil, err
	}
	c := &Check{RowKey: rowKey}
	encoded, err := s.readLast(spec, table, c)
	if !c.inRecord {
		c.last.decode(encoded, table.source)
	}
	return c, table, err
}
