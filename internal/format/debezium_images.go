package format

import (
	"encoding/binary"
	"slices"

	"github.com/ingestd/ingestd/internal/change"
	"github.com/ingestd/ingestd/internal/format/jsonscan"
)

// describeImages fills in the result's Images, apart from the row hashes. row is the new row, or else the old.
func (o *origin) describeImages(m *change.Message, code byte, row *image) {
	images, version := &o.result.Images, &o.result.Version
	// MySQL checks a key as each row changes, so two rows never share one.
	if version.Snapshot || row == nil || o.convert.literal || o.source.Get(sourcePos).Kind() != jsonscan.Absent {
		return
	}
	if code != 'u' {
		images.Serial = o.serial(m)
	}
	if o.source.Get(sourceTransaction).Kind() <= jsonscan.Null {
		return
	}
	images.Transaction = o.result.Identity.Transaction
	if o.fromPostgres() { // its identifiers wrap context, and all of a transaction has the time of its commit
		images.Transaction ^= uint32(version.Time) * 0x9e3779b1
	}
	if o.opts.Rule {
		images.Key = o.hashKey(m, row)
	}
	images.SameKey = code == 'c' && o.hasSourceKey(m, row)
}

// serial returns the first number of the current change's position, or zero.
func (o *origin) serial(m *change.Message) uint64 {
	position := o.result.Version.Position
	if position == nil && !o.opts.Ordered {
		position, _ = o.position(m)
	}
	if position == nil {
		return 0
	}
	return binary.BigEndian.Uint64(position)
}

// hasSourceKey reports whether the table's key has the columns of the source's. It looks at one message of each source table.
func (o *origin) hasSourceKey(m *change.Message, row *image) bool {
	if o.sameKeyKnown && o.sameKeyOf == o.result.Table {
		return o.sameKey
	}
	inKey := o.inKey(m, row)
	o.sameKey = o.opts.Key != nil
	for at, column := range o.opts.Columns {
		if inKey(column.Name) != slices.Contains(o.opts.Key, at) {
			o.sameKey = false
		}
	}
	o.sameKeyKnown = true
	o.sameKeyOf = o.result.Table
	return o.sameKey
}

// edgeOf reads the member `snapshot` of a snapshot's row.
func edgeOf(snapshot jsonscan.Value) change.SnapshotEdge {
	switch {
	case snapshot.Is("first"), snapshot.Is("first_in_data_collection"):
		return change.FirstRow
	case snapshot.Is("last"), snapshot.Is("last_in_data_collection"):
		return change.LastRow
	}
	return change.NoEdge
}
