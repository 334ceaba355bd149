package dedup

import (
	"bytes"
	"encoding/binary"

	"github.com/ingestd/ingestd/internal/catalog"
	"github.com/ingestd/ingestd/internal/change"
)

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

// notAfter reports whether v is provably the same change of a key as w, or an earlier one. op is v's operation.
func (v *version) notAfter(op change.Op, w *version) bool {
	// A lower position with a later time is of another log, after a failover or a restore.
	if !v.sameLog(w) || v.laterThan(w) {
		return false
	}
	order := bytes.Compare(v.Position, w.Position)
	// In a compressed transaction `row` starts again with each statement.
	const fileAndOffset = 16
	if v.Log == change.Binlog && !w.legacy && !w.Snapshot && !v.Snapshot {
		order = bytes.Compare(v.Position[:fileAndOffset], w.Position[:fileAndOffset])
	}
	switch {
	case v.Log == change.UntimedLog && order != 0:
		return false
	case v.Log == change.Binlog && w.legacy && v.lsn()+1 < w.lsn():
		return false // its time is only a bound, and a resend does not go back by whole files
	case v.Snapshot && !w.Snapshot:
		// A transaction that was open during the snapshot is not in it, though its changes stand lower.
		return order <= 0 || w.Log == change.PostgresLog && w.LastCommit >= v.lsn()
	case w.Snapshot && !v.Snapshot:
		return order < 0 && (v.LastCommit == 0 || v.inSnapshot(w))
	case order == 0:
		return v.Digest == w.Digest || w.legacy
	case v.Log != change.PostgresLog || v.Snapshot:
		return order < 0
	case order > 0:
		return v.commitOrder() < w.commitOrder() && (w.laterThan(v) || w.raced)
	case op != change.Insert || !w.deleted:
		return w.legacy || v.commitOrder() <= w.commitOrder()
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
	return v.LastCommit < snapshot.lsn() && (v.Time == 0 || snapshot.Time == 0 || snapshot.Time-v.Time > catalog.ClockSlack)
}

// beforeTruncate reports whether a truncate came after the change. A wrong answer either way leaves
// a wrong table, so this is a best judgement and not a proof. In doubt the later arrival wins: the
// truncate if the change is already stored, and otherwise the change. failover is the time of the
// last known failover.
func (v *version) beforeTruncate(truncate *version, failover int64, stored bool) bool {
	if v.Log == change.UntimedLog && !stored {
		return false
	}
	if v.Time != 0 && truncate.Time != 0 {
		gap := v.Time - truncate.Time
		acrossFailover := min(v.Time, truncate.Time) < failover && failover <= max(v.Time, truncate.Time)
		switch {
		case v.legacy || truncate.legacy:
			if gap > 0 && truncate.legacy || gap < 0 && v.legacy {
				return v.legacy
			}
		case v.reopened || v.Position == nil:
			return gap < 0
		case !v.sameLog(truncate) || acrossFailover: // each server has a clock of its own
			return gap < -catalog.ClockSlack || stored && gap < 0
		case v.Snapshot && stored: // its time is the connector's
		case gap > catalog.ClockSlack, gap > 0 && v.Log == change.PostgresLog && !v.Snapshot: // its time is that of its commit
			return false
		case gap < -catalog.ClockSlack && v.Log != change.Binlog: // there a statement can wait any time for the truncate's lock
			return true
		}
	}
	order := bytes.Compare(v.Position, truncate.Position)
	return order < 0 || order == 0 && v.Snapshot
}
