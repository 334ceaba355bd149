package apply

import (
	"bytes"
	"errors"
	"fmt"

	"github.com/ingestd/ingestd/checkpoint"
	"github.com/ingestd/ingestd/config"
	"github.com/ingestd/ingestd/internal/change"
	"github.com/ingestd/ingestd/internal/source"
	"github.com/ingestd/ingestd/operators/dedup"
	"github.com/ingestd/ingestd/pipeline/internal/commit"
	"github.com/ingestd/ingestd/pipeline/internal/halt"
	"github.com/ingestd/ingestd/pipeline/internal/maintain"
)

// A second snapshot sends every row again, and says nothing of those that have gone since the first.
// A copy takes its rows as they come, and after the last one deletes those that it lacks. An SQL rule
// and a table with no key would count the rows twice, so they halt.

// checkSnapshot looks at a message that may be the first or the last row of a snapshot.
// It returns the truncation that is to follow the message, or nil.
func (w *Writer) checkSnapshot() (*checkpoint.Truncation, error) {
	t, edge, version := w.target, w.batch.Messages[w.index].Edge, w.message.Decoded()
	if !version.Snapshot || !t.Format.Ordered || w.Retries {
		return nil, nil
	}
	merges := t.Dedup.MergesSnapshots || t.resync != nil
	if !merges && w.message.ReadsRowAgain() {
		return nil, w.refuseRowsTwice()
	}
	if edge == change.NoEdge || version.Position == nil {
		return nil, nil
	}
	snapshots, err := w.tx.Dedup().NoteEdge(&t.Dedup, &w.message, edge)
	if err != nil || merges {
		return nil, err
	}
	isSecond := snapshots.Others || snapshots.AfterChanges
	if snapshots.Again || t.Dedup.AllowsEqualRows && snapshots.AfterChanges && !snapshots.Emptied || t.Format.Rule && isSecond {
		if err := w.refuseRowsTwice(); err != nil {
			return nil, err
		}
	}
	// In a cluster each edge reaches only the shard of its row.
	if edge != change.LastRow || t.Format.Rule || t.table.Keyless() || w.tx.Catalog().Shards > 0 {
		return nil, nil
	}
	// The other partitions may still hold rows of this snapshot, and the edges of the others.
	if w.mode == MayWait && (isSecond || w.message.MayBeResnapshot()) && len(w.tablePartitions()) > 1 {
		return nil, commit.ErrWait
	}
	if !isSecond || snapshots.Later {
		return nil, nil
	}
	if t.Dedup.InRow && t.Dedup.Column == dedup.BySource {
		snapshot := &checkpoint.Snapshot{Source: version.Source, Whole: w.config.OnSnapshot == config.ReplaceRows}
		// A snapshot whose last row became a dead letter only looks interrupted.
		if snapshots.Initial && w.state.DeadLetters == 0 {
			snapshot.Replaces = snapshots.Interrupted
		}
		return &checkpoint.Truncation{
			Pipeline:  w.Pipeline.ID,
			Table:     t.table.ID,
			Versions:  t.Dedup.Keyspace,
			Watermark: bytes.Clone(version.Position),
			Time:      version.Time,
			Server:    version.Server,
			Snapshot:  snapshot,
		}, nil
	}
	return nil, halt.Setting(fmt.Errorf("%v, and table %q may keep rows that were deleted before it; "+
		`set on_snapshot = "merge" and reload, and then resync the table`, dedup.ErrSecondSnapshot, t.table.Name))
}

// refuseRowsTwice returns the error of a snapshot whose rows have come before, or nil if they only replace themselves.
func (w *Writer) refuseRowsTwice() error {
	switch {
	case w.target.Format.Rule:
		return &source.LostError{Position: w.position(), Reason: fmt.Sprintf("%v, whose rows the rule would see a second time. "+
			`If that does its table no harm, set on_snapshot = "merge" and reload`, dedup.ErrSecondSnapshot)}
	case w.target.Dedup.AllowsEqualRows:
		return w.refuseKeylessSnapshot()
	}
	return nil
}

// replaceRows deletes the rows that the snapshot which the current message ends does not have.
func (w *Writer) replaceRows(truncation checkpoint.Truncation) error {
	if w.mode != InTransaction {
		maintain.StartTruncation(w.tx, truncation)
		return nil
	}
	err := maintain.TruncateNow(w.tx, truncation, w.target.table) // the rest of the source transaction cannot wait for it
	if maintain.InDoubt(err) {
		return halt.Setting(err)
	}
	return err
}

// refuseKeylessSnapshot halts a pipeline whose table has no key, and would store a snapshot's rows twice.
func (w *Writer) refuseKeylessSnapshot() error {
	reason := fmt.Sprintf("%v, and table %q has no primary key, so its rows would be stored twice", dedup.ErrSecondSnapshot, w.target.table.Name)
	if w.config.Mirror != nil { // a recovery cannot rebuild one table of a mirror
		return halt.Table(errors.New(reason + "; pause the pipeline, empty the table with DELETE, run `ingestd guard reset`, " +
			"move its topic's offsets to where this snapshot begins, and resume"))
	}
	return &source.LostError{Position: w.position(), Reason: reason}
}
