package apply

import (
	"bytes"
	"errors"
	"slices"

	"github.com/ingestd/ingestd/internal/change"
	"github.com/ingestd/ingestd/internal/kv"
	"github.com/ingestd/ingestd/internal/sql/exec"
	"github.com/ingestd/ingestd/internal/value"
	"github.com/ingestd/ingestd/operators/dedup"
)

// An SQL rule is written for a source in which a key has one row at a time. When a row arrives on a key
// before the old one has left, the rule gets "insert new, delete old", and a rule that keeps a row for
// each key would lose the new one. No event can be withheld from it, since it may be counting them.
//
// So the events are put in the order that the rule expects, after the fact. An arrival is applied as it
// comes, and a record keeps it together with the target row from before it. When an event of the old row
// follows, the target row is computed again from there: first that event, and then the arrival.
// Only the difference is written, so totals and triggers see each event once.

// sharedKey is the record of a target row whose source key several rows may share.
type sharedKey struct {
	// transaction and sourceKey are those of the Images of its events.
	transaction, sourceKey uint32
	// shape is the Images.Shape of its first arrival.
	shape uint16
	// base is the target row without the arrivals, or nil. resultCells is the hash of the one with them.
	base        value.Row
	resultCells uint32
	arrivals    []arrival
}

// arrival is a row that has come to the key in the transaction, and has not left.
type arrival struct {
	// text is the hash of the row as it was last sent.
	text uint32
	// twin says that it changed nothing. It may equal the old row, so the first of the two to leave counts as that one.
	twin bool
	// events are its insert, and any updates.
	events []change.Event
}

// maxSharedKeyEvents bounds a record, whose events are run again for each further one. Past it, events are applied as they come.
const maxSharedKeyEvents = 100

// readSharedKey returns nil unless a record is of the current message's transaction and source key.
func (w *Writer) readSharedKey(key []byte) (*sharedKey, error) {
	record, found, err := w.tx.Dedup().Get(key)
	if !found {
		return nil, err
	}
	in := fields(bytes.Clone(record.Content))
	s := &sharedKey{transaction: in.number(), sourceKey: in.number()}
	if !w.defers(s.transaction) || s.sourceKey != w.images.Key {
		return nil, nil
	}
	s.shape = uint16(in.number())
	s.resultCells = in.number()
	if s.base = in.bytes(); s.base != nil {
		s.base = w.target.table.Current(s.base)
	}
	for len(in) > 0 {
		a := arrival{text: in.number(), twin: in.flag()}
		for range in.number() {
			a.events = append(a.events, change.Event{Op: change.Op(in.number()), Partial: in.flag(), Row: in.bytes(), Before: in.bytes(), Meta: in.bytes()})
		}
		s.arrivals = append(s.arrivals, a)
	}
	return s, nil
}

// writeSharedKey stores a record, whose target row is now result. It erases one that is of no more use.
func (w *Writer) writeSharedKey(key []byte, s *sharedKey, result value.Row) {
	var out fields
	out.addNumbers(s.transaction, s.sourceKey, uint32(s.shape), hashCells(result))
	out.addBytes(s.base)
	events := 0
	for _, a := range s.arrivals {
		events += len(a.events)
		out.addNumbers(a.text)
		out.addFlag(a.twin)
		out.addNumbers(uint32(len(a.events)))
		for _, e := range a.events {
			out.addNumbers(uint32(e.Op))
			out.addFlag(e.Partial)
			out.addBytes(e.Row)
			out.addBytes(e.Before)
			out.addBytes(e.Meta)
		}
	}
	if events == 0 || events > maxSharedKeyEvents {
		w.tx.Erase(key)
		return
	}
	w.tx.Dedup().Put(key, dedup.Record{Expires: true, Content: out})
}

// targetKey returns the key of the one row that the rule looks up for the current event, or nil if there is no such one.
func (w *Writer) targetKey() []byte {
	if len(w.event.Hint.Keys) == 0 {
		return nil
	}
	key, others := exec.CutKey(w.event.Hint.Keys)
	if keyspace, _ := kv.Cut(key); len(others) > 0 || keyspace != w.target.table.Keyspace() {
		return nil
	}
	return key
}

// mayShareKeyUnderRule reports whether an event of an SQL rule may meet two rows on one source key. It spares nearly all.
func (w *Writer) mayShareKeyUnderRule() bool {
	if w.images.Transaction == 0 || !w.check.Apply || w.message.Repeated() {
		return false
	}
	if w.event.Op != change.Insert {
		return w.inDisplacingTransaction()
	}
	if w.images.Moved || w.followsDelete() {
		return true
	}
	key := w.targetKey()
	if !w.images.SameKey || key == nil {
		return false
	}
	row, err := w.tx.Get(key)
	return row != nil || err != nil // shareKeyUnderRule meets the error again
}

// shareKeyUnderRule is runRule for such an event.
func (w *Writer) shareKeyUnderRule() (exec.Changes, error) {
	rowKey := w.targetKey()
	key := w.recordKey(dedup.KindSharedKey, rowKey, nil)
	if rowKey == nil || key == nil {
		return w.runRule(&w.check)
	}
	s, err := w.readSharedKey(key)
	if err != nil {
		return exec.Changes{}, err
	}
	row, err := w.targetRow(rowKey)
	if err != nil {
		return exec.Changes{}, err
	}
	if s != nil && hashCells(row) != s.resultCells { // other keys write the target row too, so it is no copy of one
		w.tx.Erase(key)
		s = nil
	}
	switch {
	case w.event.Op == change.Insert:
		return w.arrive(key, rowKey, row, s)
	case s == nil:
		return w.runRule(&w.check)
	case !w.namesRowOf(s):
		w.tx.Erase(key)
		return w.runRule(&w.check)
	}
	return w.reorder(key, rowKey, row, s)
}

// namesRowOf reports whether the current event's old row tells which row of a shared key it is about. If not, events apply as they come.
func (w *Writer) namesRowOf(s *sharedKey) bool {
	images := w.images
	switch {
	case images.Before == 0 || w.hasOnlyKey(): // the source sends no old rows, so it cannot defer its checks
		return false
	case slices.ContainsFunc(s.arrivals, func(a arrival) bool { return a.text == images.Before }), w.provesOtherRow(s.shape):
		return true
	}
	// The target row shows that the key was in use, unless the rule keeps the rows of deleted keys.
	return s.base != nil && w.event.Op == change.Delete && w.message.OldRow() != dedup.LikelyFillers
}

// targetRow returns a copy of a stored row, or nil.
func (w *Writer) targetRow(key []byte) (value.Row, error) {
	row, err := w.target.table.Get(w.tx, key)
	return bytes.Clone(row), err
}

// arrive applies an insert, and adds it to its key's record, which may be nil. found is the target row.
func (w *Writer) arrive(key, rowKey []byte, found value.Row, s *sharedKey) (exec.Changes, error) {
	changes, err := w.runRule(&w.check)
	if err != nil {
		return changes, err
	}
	result, err := w.targetRow(rowKey)
	if err != nil {
		return changes, err
	}
	unchanged := result.SameCells(found)
	moved := w.images.Moved || w.followsDelete()
	wroteElsewhere := result == nil && changes.Inserts+changes.Updates > 0
	isResend := unchanged && !moved && !w.target.Format.Ordered // with no history to tell by, that is far more likely than a twin
	if isResend || wroteElsewhere {
		return changes, nil
	}
	if s == nil {
		s = &sharedKey{transaction: w.images.Transaction, sourceKey: w.images.Key, shape: w.images.Shape, base: found}
	}
	s.arrivals = append(s.arrivals, arrival{text: w.images.After, twin: unchanged && len(s.arrivals) == 0, events: []change.Event{w.event.Event}})
	w.noteDisplacing()
	w.writeSharedKey(key, s, result)
	return changes, nil
}

var errTrial = errors.New("the trial is over")

// reorder applies an update or a delete in its place among the key's events. current is the target row.
func (w *Writer) reorder(key, rowKey []byte, current value.Row, s *sharedKey) (exec.Changes, error) {
	var result value.Row
	err := w.tx.Atomic(func() (err error) {
		if result, err = w.replay(rowKey, current, s); err != nil {
			return err
		}
		return errTrial
	})
	if !errors.Is(err, errTrial) {
		return exec.Changes{}, err
	}
	w.writeSharedKey(key, s, result)
	if w.target.Dedup.Key != nil {
		w.commitVersion(&w.check, false)
	}
	changes, err := w.replaceTargetRow(rowKey, current, result)
	if err != nil {
		return changes, err
	}
	return changes, w.tx.FireTriggers()
}

// replay adds the current event to a record, runs the rule for the record's events from its base on,
// and returns the target row that they leave. The caller must roll its writes back.
func (w *Writer) replay(rowKey []byte, current value.Row, s *sharedKey) (result value.Row, err error) {
	if _, err := w.replaceTargetRow(rowKey, current, s.base); err != nil {
		return nil, err
	}
	i := slices.IndexFunc(s.arrivals, func(a arrival) bool { return a.text == w.images.Before })
	isDelete := w.event.Op == change.Delete
	if i >= 0 && s.arrivals[i].twin {
		s.arrivals[i].twin = false
		if isDelete {
			i = -1
		}
	}
	switch {
	case i < 0:
		err = w.foldIntoBase(rowKey, s, nil)
	case isDelete:
		err = w.foldIntoBase(rowKey, s, s.arrivals[i].events)
		s.arrivals = slices.Delete(s.arrivals, i, i+1)
	default:
		s.arrivals[i].text = w.images.After
		s.arrivals[i].events = append(s.arrivals[i].events, w.event.Event)
	}
	if err != nil {
		return nil, err
	}
	for n, a := range s.arrivals {
		if err := w.runEvents(a.events); err != nil {
			return nil, err
		}
		if n == i && !isDelete {
			w.countClauses()
		}
	}
	return w.targetRow(rowKey)
}

// foldIntoBase runs the rule for the current event, which is about the old row, or with earlier events about an arrival that leaves.
func (w *Writer) foldIntoBase(rowKey []byte, s *sharedKey, earlier []change.Event) error {
	if err := w.runEvents(append(slices.Clip(earlier), w.event.Event)); err != nil {
		return err
	}
	w.countClauses() // the trial's savepoint has not saved the counts, so they outlast it
	row, err := w.targetRow(rowKey)
	if err != nil {
		return err
	}
	if row == nil && earlier != nil { // the rule deletes a row with its key, so the one that it had was the old row's
		_, err := w.replaceTargetRow(rowKey, nil, s.base)
		return err
	}
	s.base = row
	return nil
}

func (w *Writer) runEvents(events []change.Event) error {
	for i := range events {
		if _, err := w.target.rule.Apply(&events[i], exec.Hint{}); err != nil {
			return err
		}
	}
	return nil
}

// replaceTargetRow writes the change between two rows of a key, either of which may be nil.
func (w *Writer) replaceTargetRow(key []byte, was, now value.Row) (changes exec.Changes, err error) {
	c := change.Row{Table: w.target.table, Old: was, New: now}
	switch {
	case was == nil && now == nil || was.SameCells(now):
		return changes, nil
	case was == nil:
		c.NewKey = key
		changes.Inserts++
	case now == nil:
		c.OldKey = key
		changes.Deletes++
	default:
		c.OldKey, c.NewKey = key, key
		changes.Updates++
	}
	return changes, w.tx.Apply(&c)
}
