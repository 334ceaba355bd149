package dedup

import (
	"bytes"
	"crypto/sha256"
	"fmt"
	"iter"
	"slices"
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
	// Columns are those of the events. Key is the positions of those that have a version, or nil if none do.
	Columns []catalog.Column
	Key     []int
	// Column is the position of the one that orders a key's events, or BySource.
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

// SpecOfRows returns the Spec of a table whose rows hold their own versions, as of the pipeline that has a keyspace.
func SpecOfRows(keyspace kv.Keyspace, t *catalog.Table) *Spec {
	return &Spec{Keyspace: keyspace, Name: TableName(t), Table: t, Columns: t.Columns, Key: t.Key, Column: BySource, InRow: true}
}

// TableName returns a table's Name in a Spec.
func TableName(t *catalog.Table) int64 {
	if t.Mirror != nil {
		return MirroredName(t.Mirror.Source)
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

// keyValues returns the part of a row's key that its version record's key ends in.
func keyValues(rowKey []byte) []byte {
	_, values := kv.Cut(rowKey)
	if kv.Filtered(rowKey) {
		return values[:len(values)-1]
	}
	return values
}

func (spec *Spec) recordKeyOf(rowKey []byte) []byte {
	return shorten(append(AppendKey(make([]byte, 0, 16+len(rowKey)), spec.Keyspace, kindVersion, int64(spec.Table.ID)), keyValues(rowKey)...), 0)
}

// AppendValue appends the value of the column that orders events, which may be nothing.
func (spec *Spec) AppendValue(dst []byte, op change.Op, cells []value.Cell) []byte {
	v := cells[spec.Column].Value(spec.Columns[spec.Column].Type.Kind)
	// In a delete that has only the key, Debezium gives a NOT NULL column with no default its type's zero.
	standIn := op == change.Delete && v.Int() == 0 && strings.Trim(v.Str(), "0.") == ""
	if v.IsNull() || v.Unsent() || standIn {
		return dst
	}
	return value.AppendKey(dst, v)
}

// Message is what the stage needs of a message.
type Message struct {
	// Stream is a hash of its partition, its source and its table.
	Stream uint64
	// Identity has only its Transaction unless the message needs the history.
	Identity change.Identity
	// Version is encoded by AppendVersion, or empty. Source is the part that it lacks.
	Version []byte
	Source  uint32
	// KeyHash is that of the message's key, or zero.
	KeyHash uint64
	// Update and Delete say what it does. NoBefore is as in a decoder's result.
	Update, Delete, NoBefore bool
	// Scattered says that a copy of it can come in any partition, so that its stream is the whole topic.
	Scattered bool
	// Ahead yields the stream's next messages that are at hand. MayWait says that more can be waited for.
	Ahead   iter.Seq[*change.Identity]
	MayWait bool
	// Retried says that it is a dead letter, which is known not to have been applied.
	Retried bool

	version  version
	sighting sighting
	facts    *tableFacts
}

// Decoded returns the message's version.
func (m *Message) Decoded() *change.Version { return &m.version.Version }

// Repeated reports whether Admit has found the message to be a repeat.
func (m *Message) Repeated() bool { return m.sighting != fresh }

// DeletesHaveOnlyKeys reports whether the last update of the message's table came without its old row.
func (m *Message) DeletesHaveOnlyKeys() bool { return m.facts.noBefore }

// Admit notes a message, and reports whether its events are to be checked one by one. If not, all are skipped.
func (s *Stage) Admit(spec *Spec, m *Message) (bool, error) {
	facts, err := s.table(spec)
	if err != nil {
		return false, err
	}
	m.version.decode(m.Version, m.Source)
	m.facts = facts
	m.sighting = fresh
	if err := s.learn(spec, facts, m); err != nil {
		return false, err
	}
	switch {
	case m.Identity.Known():
		m.sighting, err = s.observe(spec, facts.pipeline, m)
	case m.version.sequenced():
		err = s.follow(spec, facts.pipeline, m)
	}
	if err != nil {
		return false, err
	}
	if spec.Key != nil {
		return true, nil
	}
	return s.admitKeyless(spec, m)
}

// admitKeyless skips repeats, except those of a key that an event with no position has deleted. That
// event may have been a repeat itself, and then the key's later events must bring the row back.
func (s *Stage) admitKeyless(spec *Spec, m *Message) (bool, error) {
	if m.KeyHash == 0 {
		return m.sighting == fresh, nil
	}
	pipeline := m.facts.pipeline
	switch {
	case m.sighting != fresh:
		_, found, err := s.Get(AppendKey(nil, spec.Keyspace, kindTombstone, int64(m.KeyHash)))
		return found, err
	case m.Identity.Known():
		s.noteVersioned(spec.Keyspace, pipeline)
	case m.Delete && pipeline.versioned:
		s.Put(AppendKey(nil, spec.Keyspace, kindTombstone, int64(m.KeyHash)), Record{Expires: true})
	}
	return true, nil
}

func (s *Stage) noteVersioned(space kv.Keyspace, facts *pipelineFacts) {
	if !facts.versioned || !facts.stored {
		facts.versioned = true
		s.putPipeline(space, facts)
	}
}

// Check is the version check of one key, from Compare until Commit.
type Check struct {
	// Row and Op are the event's. Value is what AppendValue gave for it.
	Row   value.Row
	Op    change.Op
	Value []byte
	// Moves says that the row comes from another key. It is needed only under a column.
	Moves bool
	// RowKey is needed for a Spec that is InRow, and RecordKey for any other.
	RowKey, RecordKey []byte

	// Apply is set by Compare. It says that the event is neither late nor a repeat.
	Apply bool

	// Stored is set by Compare if it has read the row: nil for none, and in any layout.
	Stored *value.Row

	stored     value.Row
	last, next version
	// encoded is next, where that is the message's version as it came.
	encoded     []byte
	usualSource uint32
	// unversioned says that nothing is read or written for the event.
	unversioned bool
	// inRecord says that last came from a record. foreign is the row's trailer if that is another pipeline's.
	inRecord bool
	foreign  []byte
}

// Compare decides on an event of a message that Admit has let through, under a Spec that has a Key.
func (s *Stage) Compare(spec *Spec, m *Message, c *Check) error {
	v, pipeline := &m.version, m.facts.pipeline
	c.Stored, c.encoded = nil, nil
	// An incremental snapshot's row has no position, but its time tells it from those before a truncate.
	hasVersion := v.Position != nil || c.Value != nil || v.Snapshot && v.Time != 0 && spec.Column == BySource
	if c.unversioned = !hasVersion && !pipeline.versioned; c.unversioned {
		c.Apply = true
		return nil
	}
	s.noteVersioned(spec.Keyspace, pipeline)
	last, err := s.readLast(spec, m.facts, c)
	if err != nil {
		return err
	}
	if c.Apply = spec.InRow && spec.Column == BySource && m.plainlyFollows(last); c.Apply && !c.inRecord {
		c.encoded = m.Version
		return nil
	}
	if !c.inRecord {
		c.last.decode(last, m.facts.source)
	}
	c.next = *v
	c.next.value = c.Value
	if spec.Column == BySource {
		c.Apply = s.compareSource(spec, m, c)
	} else {
		c.Apply = compareColumn(m, c)
	}
	return nil
}

// plainlyFollows spares nearly every event the whole comparison. It holds for a new change of
// a log that is in the order of its commits, if it is later than the encoded version, or there is none.
func (m *Message) plainlyFollows(last []byte) bool {
	v := &m.version
	return m.sighting == fresh && commitOf(v) != 0 && v.Source == m.facts.source && m.facts.truncate.Position == nil &&
		(last == nil || v.Time > timeOf(last) && timeOf(last) != 0)
}

// readLast returns the encoded version in a key's row. If there is none it reads any version record into c.last.
func (s *Stage) readLast(spec *Spec, facts *tableFacts, c *Check) (encoded []byte, err error) {
	c.inRecord, c.foreign, c.usualSource = false, nil, facts.source
	if spec.InRow {
		row, err := s.txn.Get(c.RowKey)
		if err != nil {
			return nil, err
		}
		if c.stored, c.Stored = row, &c.stored; row != nil {
			_, trailer := value.Row(row).CutTrailer()
			if space, encoded := cutTrailer(trailer); space == spec.Keyspace {
				return encoded, nil
			}
			c.foreign = trailer
		}
	}
	if spec.InRow && !s.mayHaveRecord(spec, c.RowKey) {
		return nil, nil
	}
	r, found, err := s.Get(c.recordKey(spec))
	if c.inRecord = found; found {
		c.last.fromRecord(r, spec.Column != BySource, facts)
	}
	return nil, err
}

// cutTrailer splits a row's trailer into the keyspace of the pipeline that wrote it, and the version.
func cutTrailer(trailer []byte) (kv.Keyspace, []byte) {
	if len(trailer) == 0 {
		return kv.State, nil
	}
	return kv.Cut(trailer)
}

func (c *Check) recordKey(spec *Spec) []byte {
	if c.RecordKey == nil && spec.InRow {
		c.RecordKey = spec.recordKeyOf(c.RowKey)
	}
	return c.RecordKey
}

func (s *Stage) compareSource(spec *Spec, m *Message, c *Check) bool {
	v, last, pipeline := &m.version, &c.last, m.facts.pipeline
	if m.facts.truncated(v) {
		return false
	}
	c.next.raced = c.Op == change.Insert && last.deleted && v.lsn() < last.lsn()
	switch {
	case v.Position == nil:
		c.keepPosition()
		c.next.reopened = c.Op == change.Delete || spec.InRow
		return true
	case last.reopened && (m.Repeated() || last.bare || !m.Identity.Known()):
		c.next.replaying = true
		return true
	case m.sighting == repeat && !last.replaying:
		return false
	case last.bare && pipeline.failover != 0 && v.Time >= pipeline.failover:
		return true
	case last.bare && v.Log == change.Binlog && !v.Snapshot && bytes.Equal(v.Position, last.Position) && c.changesRow(spec):
		return true // the rest of a compressed transaction
	case v.notAfter(c.Op, last):
		return false
	}
	// Such a snapshot may be a repeat too, as the history does not have it.
	c.next.replaying = m.sighting == repeat || v.Snapshot && last.Position != nil && (!last.Snapshot || last.replaying)
	// Where the stream's order cannot show a failover, a key's can. But an insert's LSN can run against that.
	if commitOf(v) == 0 && c.Op != change.Insert && !last.Snapshot && v.sameLog(last) && v.laterThan(last) && bytes.Compare(v.Position, last.Position) < 0 {
		s.noteFailover(spec.Keyspace, pipeline, last.Time, v.Time)
	}
	return true
}

// changesRow reports whether the event is known to leave another row than the stored one.
func (c *Check) changesRow(spec *Spec) bool {
	if !spec.InRow || c.stored == nil || c.Op == change.Delete {
		return spec.InRow && c.last.deleted != (c.Op == change.Delete)
	}
	if c.stored.Version() != c.Row.Version() {
		return false
	}
	stored := c.stored.Cells(nil)
	for at, cell := range c.Row.Cells(nil) {
		if !cell.Unsent() && !bytes.Equal(cell, stored[at]) {
			return true
		}
	}
	return false
}

// keepPosition has an event with no position keep the key's, so that late events stay out.
func (c *Check) keepPosition() {
	time := c.next.Time
	c.next = c.last
	c.next.Time = max(time, c.last.Time)
	c.next.replaying = false
	if c.last.bare { // its time is only a bound
		c.next.Time = time
	}
}

func compareColumn(m *Message, c *Check) bool {
	v, last := &m.version, &c.last
	if m.sighting == repeat && !last.reopened && !last.replaying {
		return false
	}
	c.next.replaying = m.sighting == repeat
	c.next.reopened = v.Position == nil && c.Op == change.Delete
	if c.Value == nil {
		if v.notAfter(c.Op, last) {
			return false
		}
		c.next.value = last.value
		return true
	}
	if bytes.Compare(c.Value, last.value) >= 0 { // a column gives an order, and does not tell repeats
		return true
	}
	// The column's value is no proof against an event that the source's log has after the key's last.
	switch newer := v.Position != nil && !v.notAfter(c.Op, last) && !bytes.Equal(v.Position, last.Position); {
	case !newer:
		return false
	case c.Op == change.Delete && v.Log == change.PostgresLog:
		// With only the key in `before`, the value is the column's default. Nothing in the event says so.
		c.next.value = last.value
		return true
	case c.Moves: // the key's value is that of another row
		return true
	default: // a row that is inserted again starts again
		return c.Op == change.Insert && last.deleted && last.Position != nil
	}
}

// Trailer returns what the row of an event that is applied must end in, or nil. It is valid until the next call.
func (s *Stage) Trailer(spec *Spec, c *Check) []byte {
	if c.unversioned || !spec.InRow {
		return nil
	}
	s.trailer = c.appendNext(spec.Keyspace.Append(s.trailer[:0]))
	return s.trailer
}

func (c *Check) appendNext(dst []byte) []byte {
	if c.encoded != nil {
		return append(dst, c.encoded...)
	}
	return appendVersion(dst, &c.next, c.usualSource)
}

// Commit remembers an event that has been applied. stored says that it left a row that has the trailer.
func (s *Stage) Commit(spec *Spec, c *Check, stored bool, pipelines []catalog.Pipeline) {
	if c.unversioned || stored && !c.inRecord && c.foreign == nil {
		return
	}
	key := c.recordKey(spec)
	s.spill(key, c.foreign, false, pipelines)
	switch {
	case !stored:
		s.putVersion(key, c.appendNext(nil), spec.InRow || c.Op == change.Delete)
	case c.inRecord:
		s.txn.Erase(key)
	}
}

func (s *Stage) putVersion(key, encoded []byte, expires bool) {
	s.filter.add(key)
	s.Put(key, Record{Expires: expires, Content: encoded, flags: flagVersion})
}

// spill moves the version in a trailer to a record of the pipeline that wrote it. key is the record's in any keyspace.
func (s *Stage) spill(key, trailer []byte, expires bool, pipelines []catalog.Pipeline) {
	space, encoded := cutTrailer(trailer)
	if trailer != nil && slices.ContainsFunc(pipelines, func(p catalog.Pipeline) bool { return p.Keyspace() == space }) {
		_, rest := kv.Cut(key)
		s.putVersion(append(space.Append(nil), rest...), encoded, expires)
	}
}

// KeepTrailer keeps the version of a row that no event has deleted, for as long as that of any deleted row.
func (s *Stage) KeepTrailer(t *catalog.Table, row []value.Cell, trailer []byte, pipelines []catalog.Pipeline) {
	spec := Spec{Table: t, Columns: t.Columns, Key: t.Key}
	key, _ := spec.AppendRecordKey(nil, row) // a stored row has its key
	s.spill(key, trailer, true, pipelines)
}

// Retire has the version records of a row that is being purged expire, as after any delete.
func (s *Stage) Retire(t *catalog.Table, row value.Row, pipelines []catalog.Pipeline) error {
	_, trailer := row.CutTrailer()
	owner, _ := cutTrailer(trailer)
	for _, p := range pipelines {
		spec := Spec{Keyspace: p.Keyspace(), Table: t, Columns: t.Columns, Key: t.Key}
		if p.Table != t.Name && p.Table != "" || spec.Keyspace == owner {
			continue
		}
		facts, err := s.pipeline(spec.Keyspace)
		if err != nil {
			return err
		}
		if !facts.versioned {
			continue
		}
		key, _ := spec.AppendRecordKey(nil, row.Cells(nil)) // a stored row has its key
		r, found, err := s.Get(key)
		if err != nil {
			return err
		}
		if found {
			r.Expires = true
			s.Put(key, r)
		}
	}
	return nil
}

// Predates reports whether the message is provably no later than the version in a stored row.
func (m *Message) Predates(spec *Spec, row value.Row) bool {
	_, trailer := row.CutTrailer()
	space, encoded := cutTrailer(trailer)
	if space != spec.Keyspace || spec.Column != BySource {
		return false
	}
	var stored version
	stored.decode(encoded, m.facts.source)
	return m.version.notAfter(change.Delete, &stored)
}

// Collided reports whether the key was left in the very transaction of an event that comes too late for it.
// Then there is no telling whether it was this event's row that left, or one that had the key before.
func (c *Check) Collided(m *Message) bool {
	v := &m.version
	return !m.Repeated() && c.last.deleted && v.Log != change.Binlog && v.Time != 0 && v.Time == c.last.Time && !bytes.Equal(v.Position, c.last.Position)
}
