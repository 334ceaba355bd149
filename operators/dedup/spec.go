package dedup

import (
	"crypto/sha256"
	"fmt"
	"strings"

	"github.com/cespare/xxhash/v2"

	"github.com/ingestd/ingestd/internal/catalog"
	"github.com/ingestd/ingestd/internal/change"
	"github.com/ingestd/ingestd/internal/kv"
	"github.com/ingestd/ingestd/internal/value"
)

// Spec says how a pipeline's events for one table are told apart and ordered.
type Spec struct {
	Keyspace kv.Keyspace
	// Name identifies the table, also before a mirror has made it. Table is nil until then.
	Name  int64
	Table *catalog.Table
	// Columns are the events' columns. Key lists those that make up the key under which
	// versions are kept. It is nil if the events have no key.
	Columns []catalog.Column
	Key     []int
	// Column is the index of the column that orders a key's events, or BySource.
	Column int
	// ReadsOldRows says that an SQL rule or a `where` applies, to which it matters whether a delete has more than its key.
	ReadsOldRows bool
	// InRow says that the default rule applies the events, and that Key is the table's.
	InRow bool
	// AllowsEqualRows says that the table has no key, so one statement can insert the same row twice.
	AllowsEqualRows bool
	// MergesSnapshots says that a second snapshot is applied even to such a table.
	MergesSnapshots bool
}

// SpecOfRows returns the Spec of a table whose rows hold their own versions, for the pipeline that owns keyspace.
func SpecOfRows(keyspace kv.Keyspace, t *catalog.Table) *Spec {
	return &Spec{Keyspace: keyspace, Name: TableName(t), Table: t, Columns: t.Columns, Key: t.Key, Column: BySource, InRow: true}
}

// TableName returns a table's Name in a Spec.
func TableName(t *catalog.Table) int64 {
	if t.Mirror != nil {
		return MirroredName(t.Mirror.Identity())
	}
	return int64(t.ID)
}

// MirroredName returns the Name of a mirror's table. It comes from the name at the source, since a truncate can arrive before the table is made.
func MirroredName(source string) int64 { return int64(xxhash.Sum64String(source) | 1<<63) }

// BySource is the Column of events that the source's positions order.
const BySource = -1

// AppendRecordKey appends the key of a row's version record.
func (spec *Spec) AppendRecordKey(dst []byte, cells []value.Cell) ([]byte, error) {
	start := len(dst)
	dst = AppendKey(dst, spec.Keyspace, kindVersion, int64(spec.Table.ID))
	for _, at := range spec.Key {
		if cells[at].Unsent() {
			return dst[:start], fmt.Errorf("column %q is part of the pipeline's key, but the event has no value for it", spec.Columns[at].Name)
		}
		dst = value.AppendKey(dst, cells[at].Value(spec.Columns[at].Type.Kind))
	}
	return shorten(dst, start), nil
}

// shorten keeps the key that begins at start within the store's limit.
func shorten(dst []byte, start int) []byte {
	if longest := start + kv.MaxKeyBytes/2; len(dst) > longest {
		sum := sha256.Sum256(dst[longest:])
		return append(dst[:longest], sum[:]...)
	}
	return dst
}

// keyValues returns the encoded key columns of a row's key. The key of its version record ends in the same bytes.
func keyValues(rowKey []byte) []byte {
	_, values := kv.Cut(rowKey)
	if kv.Filtered(rowKey) {
		return values[:len(values)-1]
	}
	return values
}

func (spec *Spec) recordKeyOf(rowKey []byte) []byte {
	key := AppendKey(make([]byte, 0, 16+len(rowKey)), spec.Keyspace, kindVersion, int64(spec.Table.ID))
	return shorten(append(key, keyValues(rowKey)...), 0)
}

// AppendValue appends the value of the column that orders events, which may be nothing.
func (spec *Spec) AppendValue(dst []byte, op change.Op, cells []value.Cell) []byte {
	v := cells[spec.Column].Value(spec.Columns[spec.Column].Type.Kind)
	// In a delete that has only the key, Debezium gives a NOT NULL column with no default its type's zero.
	isFiller := op == change.Delete && v.Int() == 0 && strings.Trim(v.Str(), "0.") == ""
	if v.IsNull() || v.Unsent() || isFiller {
		return dst
	}
	return value.AppendKey(dst, v)
}
