package change

// Images is what tells apart two rows that share a key. A source that checks keys only at the end of a
// statement or a transaction can have two, and then only an event's old row says which one it is about.
type Images struct {
	// Serial is the change's LSN or SCN, which the two halves of a change of key share, or zero.
	Serial uint64
	// Before and After are hashes of the rows as they were sent, or zero where there is none.
	Before, After uint32
	// Transaction is a hash of the source transaction. It is zero unless the source can defer
	// a key's check, names its transactions, and sends all of a key's events to one partition.
	Transaction uint32
	// Key is a hash of the message's key, or zero. It is set only for an SQL rule.
	Key uint32
	// Shape is a hash of the names in the old row, or in the new one of an insert. Two rows' hashes tell nothing unless
	// their shapes are equal. It is zero for an old row with a placeholder, and unless the pipeline reads old rows.
	Shape uint16
	// Rest is a hash of a delete's values outside the key, where only other events can tell whether those are fillers. It is zero otherwise.
	Rest uint16
	// Moved says that a header shows the event to be the insert of a change of key.
	Moved bool
	// OnlyKey says that it is a delete whose old row has no other value, so that Before describes no row.
	OnlyKey bool
	// SameKey says that it is an insert, and that the table's key is the source's.
	SameKey bool
}

// SnapshotEdge is where a row stands among those of its table in a snapshot.
type SnapshotEdge uint8

// The edges. Debezium has named them since 2.0.
const (
	NoEdge SnapshotEdge = iota
	FirstRow
	LastRow
)
