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
	// raced says that it is of an insert that stands lower than the delete before it.
	raced bool
	// bare says that it is of data format 1, which kept only the position. Its Time is then an upper bound.
	bare bool
	// postgres is the memory of a decoded Position.
	postgres [9]byte
}

// An encoded version is a byte of these flags and the time. A byte of extras comes next if the flags say so,
// and then what it lists, in that order. The position is last: for PostgreSQL a varint and half the digest, and otherwise its bytes.
// Every row of the default rule holds one, so the usual one is short.
const (
	logMask        = 0b11
	versionSnap    = 1 << 2
	versionExtras  = 1 << 3
	commitMask     = 0b11 << 4
	commitFirst    = 1 << 4
	commitBelowLSN = 2 << 4 // then its value orders nothing
	commitAboveLSN = 3 << 4 // by a varint, which comes just before the position
	versionReopen  = 1 << 6
	versionReplay  = 1 << 7
)

// The extras.
const (
	extraSource = 1 << iota // left out where it is the first that its table had
	extraDigest             // left out of a change streamed from PostgreSQL, whose LSN all but identifies it
	extraServer
	extraValue
	extraRaced
	extraHalf // the last byte of PostgreSQL's position is one
)

// AppendVersion appends a version as Message.Version holds it, which is without its source.
func AppendVersion(dst []byte, v *change.Version) []byte {
	return appendVersion(dst, &version{Version: *v}, v.Source)
}

func appendVersion(dst []byte, v *version, usualSource uint32) []byte {
	postgres := v.Log == change.PostgresLog && v.Position != nil
	lsn := v.lsn()
	extras := bit(v.Source != usualSource)*extraSource | bit(v.Digest != 0 && (!postgres || v.Snapshot))*extraDigest |
		bit(v.Server != 0)*extraServer | bit(v.value != nil)*extraValue |
		bit(v.raced)*extraRaced | bit(postgres && v.Position[8] != 0)*extraHalf
	flags := uint64(v.Log) | bit(v.Snapshot)*versionSnap | bit(extras != 0)*versionExtras | bit(v.reopened)*versionReopen | bit(v.replaying)*versionReplay
	switch {
	case v.LastCommit == 0:
	case v.LastCommit == change.FirstCommit:
		flags |= commitFirst
	case v.LastCommit <= lsn:
		flags |= commitBelowLSN
	default:
		flags |= commitAboveLSN
	}
	dst = binary.AppendUvarint(append(dst, byte(flags)), uint64(v.Time))
	if extras != 0 {
		dst = append(dst, byte(extras))
	}
	if extras&extraSource != 0 {
		dst = binary.LittleEndian.AppendUint32(dst, v.Source)
	}
	if extras&extraDigest != 0 {
		dst = binary.LittleEndian.AppendUint32(dst, v.Digest)
	}
	if extras&extraServer != 0 {
		dst = binary.LittleEndian.AppendUint32(dst, v.Server)
	}
	if extras&extraValue != 0 {
		dst = append(binary.AppendUvarint(dst, uint64(len(v.value))), v.value...)
	}
	if flags&commitMask == commitAboveLSN {
		dst = binary.AppendUvarint(dst, v.LastCommit-lsn)
	}
	if postgres {
		return binary.LittleEndian.AppendUint16(binary.AppendUvarint(dst, lsn), uint16(v.Digest))
	}
	return append(dst, v.Position...)
}

// decode shares b's memory, and v's own. No bytes are the zero version.
func (v *version) decode(b []byte, usualSource uint32) {
	*v = version{}
	if v.Source = usualSource; len(b) == 0 {
		return
	}
	flags := b[0]
	millis, width := binary.Uvarint(b[1:])
	b = b[1+width:]
	v.Log, v.Snapshot, v.Time = change.LogKind(flags&logMask), flags&versionSnap != 0, int64(millis)
	v.reopened, v.replaying = flags&versionReopen != 0, flags&versionReplay != 0
	if flags&versionExtras != 0 {
		b = v.decodeExtras(b[0], b[1:])
	}
	var aboveLSN uint64
	switch flags & commitMask {
	case commitFirst:
		v.LastCommit = change.FirstCommit
	case commitBelowLSN:
		v.LastCommit = 1
	case commitAboveLSN:
		aboveLSN, width = binary.Uvarint(b)
		b = b[width:]
	}
	switch {
	case len(b) == 0:
	case v.Log != change.PostgresLog:
		v.Position = b
	default:
		lsn, width := binary.Uvarint(b)
		v.Digest |= uint32(binary.LittleEndian.Uint16(b[width:]))
		binary.BigEndian.PutUint64(v.postgres[:], lsn)
		if v.Position = v.postgres[:]; aboveLSN != 0 {
			v.LastCommit = lsn + aboveLSN
		}
	}
}

func timeOf(encoded []byte) int64 {
	millis, _ := binary.Uvarint(encoded[1:])
	return int64(millis)
}

func (v *version) decodeExtras(extras byte, b []byte) (rest []byte) {
	for i, into := range [...]*uint32{&v.Source, &v.Digest, &v.Server} {
		if extras&(1<<i) != 0 {
			*into, b = binary.LittleEndian.Uint32(b), b[4:]
		}
	}
	if extras&extraValue != 0 {
		length, width := binary.Uvarint(b)
		v.value, b = b[width:][:length], b[width:][length:]
	}
	if v.raced = extras&extraRaced != 0; extras&extraHalf != 0 {
		v.postgres[8] = 1
	}
	return b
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
	case v.Log == change.UntimedLog && order != 0:
		return false
	case v.Log == change.Binlog && w.bare && v.lsn()+1 < w.lsn():
		return false // its time is only a bound, and a resend does not go back by whole files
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
		return v.commitOrder() < w.commitOrder() && (w.laterThan(v) || w.raced)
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

// beforeTruncate reports whether a truncate came after the change. Either mistake would leave a wrong table, so this is the
// best judgement and not a proof. In doubt the later arrival wins, which with stored is the truncate. failover is the time of the last one known.
func (v *version) beforeTruncate(truncate *version, failover int64, stored bool) bool {
	if v.Log == change.UntimedLog && !stored {
		return false
	}
	if v.Time != 0 && truncate.Time != 0 {
		gap := v.Time - truncate.Time
		acrossFailover := min(v.Time, truncate.Time) < failover && failover <= max(v.Time, truncate.Time)
		switch {
		case v.bare || truncate.bare:
			if gap > 0 && truncate.bare || gap < 0 && v.bare {
				return v.bare
			}
		case v.reopened || v.Position == nil:
			return gap < 0
		case !v.sameLog(truncate) || acrossFailover: // each server has a clock of its own
			return gap < -clockSlack || stored && gap < 0
		case v.Snapshot && stored: // its time is the connector's
		case gap > clockSlack, gap > 0 && v.Log == change.PostgresLog && !v.Snapshot: // its time is that of its commit
			return false
		case gap < -clockSlack && v.Log != change.Binlog: // there a statement can wait any time for the truncate's lock
			return true
		}
	}
	order := bytes.Compare(v.Position, truncate.Position)
	return order < 0 || order == 0 && v.Snapshot
}
