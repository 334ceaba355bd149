package format

import (
	"cmp"
	"encoding/binary"
	"slices"
	"strings"

	"github.com/zeebo/xxh3"

	"github.com/ingestd/ingestd/internal/catalog"
	"github.com/ingestd/ingestd/internal/change"
	"github.com/ingestd/ingestd/internal/format/jsonscan"
	"github.com/ingestd/ingestd/internal/value"
)

// describeImages fills in the result's Images, apart from the row hashes. Either row may be nil.
func (o *origin) describeImages(m *change.Message, code byte, before, after *image) {
	images, version, row := &o.result.Images, &o.result.Version, cmp.Or(after, before)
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
		images.Key = shortHash(m.Key)
	}
	images.SameKey = code == 'c' && o.hasSourceKey(m, row)
	if !o.opts.ReadsOldRows {
		return
	}
	if before == nil {
		images.Shape = uint16(row.Shape()) | 1
	} else if o.fromPostgres() || !o.convert.placeholder.isIn(before.whole.Raw) {
		images.Shape = uint16(before.Shape()) | 1
	}
	if code == 'd' && before.schema == nil && !images.OnlyKey && o.fromPostgres() {
		images.Rest = o.hashOutsideKey(m, before)
	}
}

// hasUnreadValue reports whether a row has a value outside the source's key, in a field that the pipeline has no column for.
func (o *origin) hasUnreadValue(m *change.Message, row *image) bool {
	inKey := o.inKey(m, row)
	for name, member := range row.whole.Members() {
		text := value.View(name.Str())
		isRead := slices.ContainsFunc(o.opts.Columns, func(c catalog.Column) bool { return strings.EqualFold(c.Name, text) })
		if member.Kind() > jsonscan.Null && !isRead && !inKey(text) && !o.info.added(name.Str()) {
			return true
		}
	}
	return false
}

// hashOutsideKey is never zero.
func (o *origin) hashOutsideKey(m *change.Message, row *image) uint16 {
	inKey := o.inKey(m, row)
	if len(m.Key) == 0 && o.opts.KeyNamesRows {
		inKey = func(name string) bool {
			return slices.ContainsFunc(o.opts.Key, func(at int) bool { return strings.EqualFold(o.opts.Columns[at].Name, name) })
		}
	}
	o.name = o.name[:0]
	for name, member := range row.whole.Members() {
		if text := name.Str(); !o.info.added(text) && !inKey(value.View(text)) {
			o.name = append(append(o.name, member.Raw...), ',')
		}
	}
	return uint16(xxh3.Hash(o.name)) | 1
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
	isGiven := len(m.Key) == 0 && o.opts.KeyNamesRows
	for at, column := range o.opts.Columns {
		if !isGiven && inKey(column.Name) != slices.Contains(o.opts.Key, at) {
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
