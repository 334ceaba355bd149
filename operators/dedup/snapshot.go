package dedup

import (
	"bytes"
	"cmp"
	"errors"
	"hash/crc32"
	"slices"

	"github.com/ingestd/ingestd/internal/catalog"
	"github.com/ingestd/ingestd/internal/change"
	"github.com/ingestd/ingestd/internal/value"
)

// A connector that is killed in a snapshot takes another from the start, and sends no delete for a row
// that went in between. All rows of one snapshot share a position, and Debezium names each table's
// first and last row. Those edges tell the snapshots apart, and which of them were finished.

// snapshot is one of a table's snapshots, of which an edge has come.
type snapshot struct {
	position []byte
	// time is that of its first row, once it has begun.
	time uint64
	// begun and ended say which of its edges have come.
	begun, ended bool
}

// compareSnapshots puts the time first, since positions can start again.
func compareSnapshots(a, b snapshot) int {
	return cmp.Or(cmp.Compare(a.time, b.time), bytes.Compare(a.position, b.position))
}

// Snapshots is how the snapshot of a message stands to what else its table has had.
type Snapshots struct {
	// Others says that the table has had another. Later says that one of those is newer.
	Others, Later bool
	// Again says that it has begun before, at the same position, and so has the same rows.
	Again bool
	// AfterChanges says that the table has had changes from before the snapshot. Emptied says that it has been truncated at some time.
	AfterChanges, Emptied bool
	// Interrupted has the positions of the others that have never come to their end.
	Interrupted [][]byte
	// Initial says that the table has had nothing but those, so this one takes their place. Any later one may be filtered.
	Initial bool
}

// MayBeResnapshot reports whether the message's table has had snapshot rows at several positions. It is no proof, as some producers give each row its own.
func (m *Message) MayBeResnapshot() bool { return m.table.resnapshot }

// ReadsRowAgain reports whether the message is a snapshot's row with no position, as an incremental snapshot's
// is, and its source table has had events before which may have brought the same row.
func (m *Message) ReadsRowAgain() bool {
	return m.version.Snapshot && m.version.Position == nil && m.version.Source == m.table.source && (m.table.snapshot != 0 || m.table.firstChange != nil)
}

func hashPosition(position []byte) uint32 { return crc32.ChecksumIEEE(position) | 1 }

func (st *stream) noteChange(v *version) {
	if !v.Snapshot {
		st.changedAt = max(st.changedAt, uint64(v.Time), 1)
	}
}

// noteSnapshotRow notes whether a row is of another snapshot than its table's first, and whether its partition has had changes before that.
func (s *Stage) noteSnapshotRow(spec *Spec, m *Message) error {
	table, hash := m.table, hashPosition(m.version.Position)
	switch {
	case hash == table.snapshot:
	case table.snapshot == 0:
		table.snapshot = hash
		s.putTable(spec, table)
	case spec.AllowsEqualRows && !spec.MergesSnapshots && !table.mixed:
		return ErrSecondSnapshot
	case !table.resnapshot:
		table.resnapshot = true
		s.putTable(spec, table)
	}
	if m.Stream == 0 || m.Scattered || m.Retried { // it has no place in a partition's order
		return nil
	}
	st, err := s.stream(streamID{spec.Keyspace, m.Stream})
	if err != nil || st.snapshot == uint64(hash) {
		return err
	}
	s.history.saveUndo(st)
	st.snapshot = uint64(hash)
	st.commitAtSnapshot = st.commit
	if m.version.lsn() < st.commit { // the positions have started again, so the earlier ones prove nothing
		st.commitAtSnapshot = 0
	}
	if st.changedAt != 0 {
		table.lateSnapshot = uint64(hash)
		table.changedUntil = max(table.changedUntil, st.changedAt)
		table.restored = m.version.Log == change.Binlog && binlogOffset(&m.version) < st.commit
		s.putTable(spec, table)
	}
	return nil
}

// afterChanges reports whether the table has provably had changes from before the message's snapshot: by a partition's order, or by their versions.
func (m *Message) afterChanges() bool {
	table, snapshot := m.table, &m.version
	if table.lateSnapshot == uint64(hashPosition(snapshot.Position)) {
		return true
	}
	var first version
	first.decode(table.firstChange, table.source)
	return first.Time != 0 && snapshot.Time-first.Time > catalog.ClockSlack && first.notAfter(change.Update, snapshot)
}

func snapshotsKey(spec *Spec, m *Message) []byte {
	return value.AppendKey(AppendKey(nil, spec.Keyspace, kindSnapshots, spec.Name), value.NewInt(int64(m.Source)))
}

// NoteEdge records the first or the last row of a snapshot, and compares that snapshot with the table's
// others. Admit must have seen the message, which must have a position. The last row of the newest
// snapshot drops the older ones.
func (s *Stage) NoteEdge(spec *Spec, m *Message, edge change.SnapshotEdge) (found Snapshots, err error) {
	key := snapshotsKey(spec, m)
	record, _, err := s.Get(key)
	if err != nil {
		return found, err
	}
	own := snapshot{position: m.version.Position, time: uint64(m.version.Time), begun: edge == change.FirstRow, ended: edge == change.LastRow}
	var others []snapshot
	for _, known := range decodeSnapshots(record.Content) {
		if !bytes.Equal(known.position, own.position) {
			others = append(others, known)
			continue
		}
		found.Again = own.begun && known.begun && own.time != known.time
		if known.begun {
			own.time = known.time
		}
		own.begun = own.begun || known.begun
		own.ended = own.ended || known.ended
	}
	// Both edges at one position show that the producer gives a snapshot only one. Rows at another are then
	// of a snapshot whose edges were never sent, or have been compacted away.
	unmarked := own.begun && own.ended && m.table.resnapshot && !m.table.mixed
	found.Others = len(others) > 0 || unmarked
	found.Later = slices.ContainsFunc(others, func(other snapshot) bool { return compareSnapshots(other, own) > 0 })
	found.AfterChanges = m.afterChanges()
	found.Emptied = m.table.emptied
	for _, other := range others {
		if !other.ended {
			found.Interrupted = append(found.Interrupted, bytes.Clone(other.position))
		}
	}
	found.Initial = len(found.Interrupted) == len(others) && !found.AfterChanges
	if edge == change.LastRow && !found.Later {
		others = nil
	}
	s.Put(key, Record{Content: encodeSnapshots(append(others, own))})
	return found, nil
}

func encodeSnapshots(all []snapshot) (b []byte) {
	for _, s := range all {
		b = appendNumbers(b, s.time, bit(s.ended)|bit(s.begun)<<1, uint64(len(s.position)))
		b = append(b, s.position...)
	}
	return b
}

func decodeSnapshots(b []byte) (all []snapshot) {
	for len(b) > 0 {
		var time, edges, length uint64
		b = readNumbers(b, &time, &edges, &length)
		all = append(all, snapshot{position: b[:length], time: time, ended: edges&1 != 0, begun: edges&2 != 0})
		b = b[length:]
	}
	return all
}

// ErrUnversioned says that a snapshot lacks a row of which nothing tells whether that source wrote it.
var ErrUnversioned = errors.New("the source has taken another snapshot, which lacks some rows that were stored before an upgrade or a reset of deduplication. " +
	`Nothing tells which source table or client wrote them. Set on_snapshot = "merge" and reload, and then resync the table`)

// Omitted reports whether a snapshot that has been applied whole lacks a stored row. If so, and
// the row came with an older snapshot, it also returns that one's position. spec must be InRow.
func (s *Stage) Omitted(spec *Spec, applied change.Version, rowKey []byte, pipelines []catalog.Pipeline) (omitted bool, olderSnapshot []byte, err error) {
	c, table, err := s.readVersion(spec, rowKey)
	if err != nil {
		return false, nil, err
	}
	row, snapshot := &c.last, &version{Version: applied}
	writer, encoded := cutTrailer(c.foreign)
	if c.foreign != nil {
		row.decode(encoded, 0)
	}
	switch {
	case slices.ContainsFunc(pipelines, func(p catalog.Pipeline) bool { return p.Keyspace() == writer }):
		return false, nil, nil
	case c.foreign != nil || row.legacy || row.Position == nil && !row.reopened:
		// The snapshot would have given it a version. If the pipeline has always kept those, it never wrote the row.
		if table.pipeline.hadEvents && (bytes.Compare(row.Position, snapshot.Position) < 0 || snapshot.laterThan(row)) {
			return false, nil, ErrUnversioned
		}
		return false, nil, nil
	case row.Source != snapshot.Source && row.Source != 0 && snapshot.Source != 0:
		return false, nil, nil
	case row.reopened: // an incremental snapshot wrote it
		return snapshot.laterThan(row), nil, nil
	case row.Snapshot:
		// Positions do not always rise from one snapshot to the next.
		older := !bytes.Equal(row.Position, snapshot.Position) && (snapshot.laterThan(row) || row.notAfter(change.Update, snapshot))
		return older, row.Position, nil
	}
	// After a restore the snapshot stands lower than the rows that were lost. A binlog's times alone
	// do not show that, since a statement can begin long before a snapshot and commit after it.
	lost := snapshot.Time-row.Time > catalog.ClockSlack && (row.Log != change.Binlog || table.restored)
	cameBefore := row.Time != 0 && uint64(row.Time) <= table.changedUntil && (lost || bytes.Compare(row.Position, snapshot.Position) < 0)
	return cameBefore || row.notAfter(change.Update, snapshot), nil, nil
}
