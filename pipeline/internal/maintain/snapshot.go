package maintain

import (
	"bytes"
	"errors"
	"slices"

	"github.com/ingestd/ingestd/checkpoint"
	"github.com/ingestd/ingestd/internal/change"
	"github.com/ingestd/ingestd/operators"
	"github.com/ingestd/ingestd/operators/dedup"
	"github.com/ingestd/ingestd/pipeline/internal/commit"
)

// errSnapshotInDoubt says that a second snapshot lacks a row, which may have been deleted or filtered out.
var errSnapshotInDoubt = errors.New("the source has taken another snapshot, which lacks some of the stored rows. " +
	"Either they were deleted while the connector was away, or the snapshot was filtered. " +
	`Set on_snapshot = "replace" to delete them, or "merge" to keep them, and reload`)

// InDoubt reports whether an error says that only the operator can tell what to do with the rows that a snapshot lacks.
func InDoubt(err error) bool {
	return errors.Is(err, errSnapshotInDoubt) || errors.Is(err, dedup.ErrUnversioned)
}

// deleteIfOmitted deletes a row that a snapshot lacks. Its triggers fire, since the source has deleted it by a statement.
func deleteIfOmitted(tx *commit.Tx, truncation *checkpoint.Truncation, spec *dedup.Spec, row operators.StoredRow) (deleted bool, err error) {
	snapshot := truncation.Snapshot
	version := change.Version{Position: truncation.Watermark, Time: truncation.Time, Server: truncation.Server, Source: snapshot.Source, Snapshot: true}
	omitted, olderSnapshot, err := tx.Dedup().Omitted(spec, version, row.Key, tx.Catalog().Pipelines)
	if err != nil || !omitted {
		return false, err
	}
	isReplaced := slices.ContainsFunc(snapshot.Replaces, func(position []byte) bool { return bytes.Equal(position, olderSnapshot) })
	if !snapshot.Whole && !isReplaced {
		return false, errSnapshotInDoubt
	}
	return true, deleteRow(tx, spec.Table, row.Key, row.Row)
}
