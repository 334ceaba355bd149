package dedup

import (
	"bytes"
	"cmp"
	"slices"

	"github.com/ingestd/ingestd/internal/change"
	"github.com/ingestd/ingestd/internal/value"
)

// A connector that is killed in a snapshot takes another from the start, and sends no delete for a row
// that went in between. All rows of one snapshot share a position, and Debezium names each table's
// first and last row. Those edges tell the snapshots apart, and which of them were finished.

// snapshot is one of a table's snapshots, of which an edge has come.
type snapshot struct {
	position []byte
	time     uint64
	ended    bool
}

// compareSnapshots puts the time first, since positions can start again.
func compareSnapshots(a, b snapshot) int {
	return cmp.Or(cmp.Compare(a.time, b.time), bytes.Compare(a.position, b.position))
}

// Snapshots is how the snapshot of a message stands to the others of its table.
type Snapshots struct {
	// Others says that the table has had another. Later says that one of those is newer.
	Others, Later bool
	// Interrupted says that an older one has never come to its end.
	Interrupted bool
}

// MayBeResnapshot reports whether the message's table has had snapshot rows at several positions. It is no proof, as some producers give each row its own.
func (m *Message) MayBeResnapshot() bool { return m.table.resnapshot }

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
	own := snapshot{position: m.version.Position, time: uint64(m.version.Time), ended: edge == change.LastRow}
	var others []snapshot
	for _, known := range decodeSnapshots(record.Content) {
		if bytes.Equal(known.position, own.position) {
			own.ended = own.ended || known.ended
		} else {
			others = append(others, known)
		}
	}
	found.Others = len(others) > 0
	found.Later = slices.ContainsFunc(others, func(other snapshot) bool { return compareSnapshots(other, own) > 0 })
	found.Interrupted = slices.ContainsFunc(others, func(other snapshot) bool { return !other.ended })
	if edge == change.LastRow && !found.Later {
		others = nil
	}
	s.Put(key, Record{Content: encodeSnapshots(append(others, own))})
	return found, nil
}

func encodeSnapshots(all []snapshot) (b []byte) {
	for _, s := range all {
		b = appendNumbers(b, s.time, bit(s.ended), uint64(len(s.position)))
		b = append(b, s.position...)
	}
	return b
}

func decodeSnapshots(b []byte) (all []snapshot) {
	for len(b) > 0 {
		var time, ended, length uint64
		b = readNumbers(b, &time, &ended, &length)
		all = append(all, snapshot{position: b[:length], time: time, ended: ended != 0})
		b = b[length:]
	}
	return all
}

// Omission is why a stored row is not in a snapshot.
type Omission uint8

// The omissions.
const (
	// NotOmitted is in the snapshot, or may be newer than it, or is not of its source.
	NotOmitted Omission = iota
	// FromSnapshot came with an older snapshot.
	FromSnapshot
	// FromStream was last changed before the snapshot was taken.
	FromStream
)

// Omitted says whether a snapshot that has been applied whole lacks a stored row. spec must be InRow.
func (s *Stage) Omitted(spec *Spec, snapshot change.Version, rowKey []byte) (Omission, error) {
	c, _, err := s.readVersion(spec, rowKey)
	if err != nil {
		return NotOmitted, err
	}
	row := &c.last
	inSnapshot := bytes.Equal(row.Position, snapshot.Position)
	switch {
	case row.reopened || row.legacy || inSnapshot || !row.notAfter(change.Update, &version{Version: snapshot}):
		return NotOmitted, nil
	case row.Snapshot:
		return FromSnapshot, nil
	}
	return FromStream, nil
}
