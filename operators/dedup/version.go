package dedup

import (
	"bytes"
	"encoding/binary"
	"time"

	"github.com/ingestd/ingestd/internal/change"
)

// version is what is known of a key's last event.
type version struct {
	change.Version
	// value is that of the column which orders events, in its key encoding, or nil.
	value []byte
	// deleted says that the key has no row.
	deleted bool
	// reopened says that an event with no position came last. It may have been a repeat
	// that set the row back, so the repeats that follow it must be applied again.
	reopened bool
	// replaying says that such repeats are being applied.
	replaying bool
	// bare says that it is of data format 1, which kept only the position. Its Time is then an upper bound.
	bare bool
}

// An encoded version is a byte of these flags, the source and the digest, the time and the
// server, the last commit and the column's value if it has them, and the position.
const (
	logMask        = 0b11
	versionSnap    = 1 << 2
	versionReopen  = 1 << 3
	versionReplay  = 1 << 4
	versionValue   = 1 << 5
	commitMask     = 0b11 << 6
	commitFirst    = 1 << 6
	commitBelowLSN = 2 << 6 // as nearly always, and then its value orders nothing
	commitAboveLSN = 3 << 6
)

// AppendVersion appends the encoding of a version that Message.Version holds.
func AppendVersion(dst []byte, v *change.Version) []byte {
	return (&version{Version: *v}).appendTo(dst)
}

func (v *version) appendTo(dst []byte) []byte {
	flags := byte(v.Log) | byte(bit(v.Snapshot))*versionSnap | byte(bit(v.reopened))*versionReopen |
		byte(bit(v.replaying))*versionReplay | byte(bit(v.value != nil))*versionValue
	switch {
	case v.LastCommit == 0:
	case v.LastCommit == change.FirstCommit:
		flags |= commitFirst
	case v.LastCommit <= v.lsn():
		flags |= commitBelowLSN
	default:
		flags |= commitAboveLSN
	}
	dst = binary.LittleEndian.AppendUint64(append(dst, flags), uint64(v.Source)<<32|uint64(v.Digest))
	dst = binary.AppendUvarint(binary.AppendUvarint(dst, uint64(v.Time)), uint64(v.Server))
	if flags&commitMask == commitAboveLSN {
		dst = binary.AppendUvarint(dst, v.LastCommit)
	}
	if v.value != nil {
		dst = append(binary.AppendUvarint(dst, uint64(len(v.value))), v.value...)
	}
	return append(dst, v.Position...)
}

// decode shares b's memory. No bytes are the zero version.
func (v *version) decode(b []byte) {
	if *v = (version{}); len(b) == 0 {
		return
	}
	flags, hashes := b[0], binary.LittleEndian.Uint64(b[1:])
	millis, width := binary.Uvarint(b[9:])
	b = b[9+width:]
	server, width := binary.Uvarint(b)
	b = b[width:]
	v.Log, v.Snapshot = change.LogKind(flags&logMask), flags&versionSnap != 0
	v.reopened, v.replaying = flags&versionReopen != 0, flags&versionReplay != 0
	v.Source, v.Digest, v.Time, v.Server = uint32(hashes>>32), uint32(hashes), int64(millis), uint32(server)
	switch flags & commitMask {
	case commitFirst:
		v.LastCommit = change.FirstCommit
	case commitBelowLSN:
		v.LastCommit = 1
	case commitAboveLSN:
		v.LastCommit, width = binary.Uvarint(b)
		b = b[width:]
	}
	if flags&versionValue != 0 {
		length, width := binary.Uvarint(b)
		v.value, b = b[width:][:length], b[width:][length:]
	}
	if len(b) > 0 {
		v.Position = b
	}
}

// DecodeVersion reads what AppendVersion wrote, and shares its memory.
func DecodeVersion(b []byte) change.Version {
	var v version
	v.decode(b)
	return v.Version
}

func (v *version) lsn() uint64 {
	if len(v.Position) < 8 {
		return 0
	}
	return binary.BigEndian.Uint64(v.Position)
}

// sequenced reports whether PostgreSQL has named the commit before the change's own.
func (v *version) sequenced() bool { return v.LastCommit != 0 && v.LastCommit != change.FirstCommit }

// commitOrder is an LSN that the change's commit came after. Where changes
// are sequenced it rises in the order of commits, which their own LSNs do not.
func (v *version) commitOrder() uint64 {
	if v.sequenced() {
		return max(v.LastCommit, v.lsn())
	}
	return v.lsn()
}

// sameLog reports whether the positions of two versions can be compared.
func (v *version) sameLog(w *version) bool {
	agree := func(a, b uint32) bool { return a == b || a == 0 || b == 0 }
	return v.Position != nil && len(v.Position) == len(w.Position) && agree(v.Source, w.Source) && agree(v.Server, w.Server)
}

func (v *version) laterThan(w *version) bool { return w.Time != 0 && v.Time > w.Time }

// clockSlack is how far, in milliseconds, times can contradict the order of one log. A snapshot has
// the connector's clock and not the database's, and a binlog may have the times at which statements began.
const clockSlack = int64(time.Minute / time.Millisecond)

// notAfter reports whether a change of a key is provably w, or came before it.
func (v *version) notAfter(op change.Op, w *version) bool {
	// A lower position with a later time is of another log, after a failover or a restore.
	if !v.sameLog(w) || v.laterThan(w) {
		return false
	}
	order := bytes.Compare(v.Position, w.Position)
	// In a compressed transaction `row` starts again with each statement.
	const fileAndOffset = 16
	if v.Log == change.Binlog && !w.bare && !w.Snapshot && !v.Snapshot {
		order = bytes.Compare(v.Position[:fileAndOffset], w.Position[:fileAndOffset])
	}
	switch {
	case v.Snapshot && !w.Snapshot:
		// A transaction that was open during the snapshot is not in it, though its changes stand lower.
		return order <= 0 || w.Log == change.PostgresLog && w.LastCommit >= v.lsn()
	case w.Snapshot && !v.Snapshot:
		return order < 0 && (v.LastCommit == 0 || v.inSnapshot(w))
	case order == 0:
		return v.Digest == w.Digest || w.bare
	case v.Log != change.PostgresLog || v.Snapshot:
		return order < 0
	case order > 0:
		return v.commitOrder() < w.commitOrder() && w.laterThan(v)
	case op != change.Insert || !w.deleted:
		return w.bare || v.commitOrder() <= w.commitOrder()
	}
	// An insert can write its row, wait at the unique index, and commit after a delete that stands higher.
	if v.sequenced() {
		return v.commitOrder() <= w.commitOrder()
	}
	return v.Time == 0 || v.Time != w.Time
}

// inSnapshot reports whether a PostgreSQL change that stands below a snapshot was committed before it.
// The sequence only says what a commit came after, so it takes the times to prove that.
func (v *version) inSnapshot(snapshot *version) bool {
	return v.LastCommit < snapshot.lsn() && (v.Time == 0 || snapshot.Time == 0 || snapshot.Time-v.Time > clockSlack)
}

// beforeTruncate reports whether a truncate came after the change. Either mistake would leave a wrong
// table, so this is the best judgement and not a proof. failover is the time of the last one known.
func (v *version) beforeTruncate(truncate *version, failover int64) bool {
	if v.Time != 0 && truncate.Time != 0 {
		gap := v.Time - truncate.Time
		acrossFailover := min(v.Time, truncate.Time) < failover && failover <= max(v.Time, truncate.Time)
		switch {
		case v.bare || truncate.bare:
			if gap > 0 && truncate.bare || gap < 0 && v.bare {
				return v.bare
			}
		case v.reopened || !v.sameLog(truncate) || acrossFailover:
			return gap < 0
		case gap > clockSlack:
			return false
		case gap < -clockSlack && v.Log != change.Binlog: // there a statement can wait any time for the truncate's lock
			return true
		}
	}
	order := bytes.Compare(v.Position, truncate.Position)
	return order < 0 || order == 0 && v.Snapshot
}
