package apply

import (
	"bytes"
	"hash/crc32"
	"slices"

	"github.com/ingestd/ingestd/internal/change"
	"github.com/ingestd/ingestd/internal/sql/exec"
	"github.com/ingestd/ingestd/internal/value"
	"github.com/ingestd/ingestd/operators/dedup"
)

// When a row arrives on a key that is in use, the row that had it is displaced: it is set aside in a
// record, and the table shows the one that arrived. Each later event of that key in the same transaction
// is about one of the two, and its old row says which. If the displaced row leaves, the table stays as
// it is. If the other one leaves first, the displaced row gets its key back.

// displacement is the record of a key that rows share.
type displacement struct {
	// transaction is the Identity.Transaction of the row's arrival, and deferring its Images.Transaction.
	transaction, deferring uint32
	// arrivedText is the hash of the arrived row as it was sent, or zero if that cannot tell it from the others. arrivedCells is that of its cells.
	arrivedText, arrivedCells uint32
	// arrivedShape is the Images.Shape of its arrival.
	arrivedShape uint16
	// inserted says that it arrived by a plain insert.
	inserted bool
	// rows are the displaced ones, oldest first. There is none if `where` may have kept it out.
	rows []displacedRow
}

type displacedRow struct {
	// text is the hash of the row as it was last sent, or zero if that is not known.
	text uint32
	row  value.Row
}

// find returns the number of the displaced row that a hash describes. The oldest is the only one whose hash may be unknown.
func (d *displacement) find(text uint32) int {
	return max(0, slices.IndexFunc(d.rows, func(r displacedRow) bool { return r.text == text }))
}

func hashCells(row value.Row) uint32 {
	if row == nil {
		return 0
	}
	row, _ = row.CutTrailer()
	return crc32.ChecksumIEEE(row)
}

// readDisplacement returns nil if a key has none.
func (w *Writer) readDisplacement(key []byte) (*displacement, error) {
	if key == nil {
		return nil, nil
	}
	record, found, err := w.tx.Dedup().Get(key)
	if !found {
		return nil, err
	}
	in := fields(bytes.Clone(record.Content))
	d := &displacement{transaction: in.number(), deferring: in.number(), arrivedText: in.number(), arrivedCells: in.number(),
		arrivedShape: uint16(in.number()), inserted: in.flag()}
	for len(in) > 0 {
		d.rows = append(d.rows, displacedRow{text: in.number(), row: in.bytes()})
	}
	return d, nil
}

func (w *Writer) writeDisplacement(key []byte, d *displacement) {
	var out fields
	out.addNumbers(d.transaction, d.deferring, d.arrivedText, d.arrivedCells, uint32(d.arrivedShape))
	out.addFlag(d.inserted)
	for _, r := range d.rows {
		out.addNumbers(r.text)
		out.addBytes(r.row)
	}
	w.tx.Dedup().Put(key, dedup.Record{Expires: true, Content: out})
}

// defers reports whether the current message is of the transaction in which a source that defers its checks made a record.
func (w *Writer) defers(transaction uint32) bool {
	return transaction != 0 && transaction == w.images.Transaction
}

// noteDisplacing has the later events of the current transaction look for records.
func (w *Writer) noteDisplacing() {
	w.state.Displacing = new(w.message.Identity.Transaction)
	if !w.Retries {
		w.tx.Offset(w.state, w.batch.End.Partition).Displacing = w.images.Transaction
	}
}

// displace sets aside any row that has the key of the current event's.
func (w *Writer) displace() error {
	arriving := w.event.Row
	key := w.recordKey(dedup.KindDisplaced, w.keyOf(arriving), nil)
	stored, err := w.storedRow(arriving)
	if err != nil || key == nil || w.message.Repeated() {
		return err
	}
	d := &displacement{
		transaction:  w.message.Identity.Transaction,
		deferring:    w.images.Transaction,
		arrivedText:  w.images.After,
		arrivedCells: hashCells(arriving),
		arrivedShape: w.images.Shape,
		// moveRow may have taken Before away.
		inserted: w.event.Op == change.Insert && !w.arrivesFromAnotherKey(),
	}
	identical := stored.SameCells(arriving)
	// Without a deferring transaction no row gets its key back, so of two equal rows the first to leave must count as the displaced one.
	if identical && d.deferring == 0 || w.lacksSentValues() {
		d.arrivedText = 0
	}
	switch {
	case d.inserted && (identical || d.arrivedText == 0) && !w.target.Format.Ordered: // with no version to tell by, far more likely a resend than a twin
		return nil
	case stored == nil && (d.arrivedText == 0 || !w.mayBeKeptOut()):
		return nil
	case stored != nil:
		earlier, err := w.readDisplacement(key)
		if err != nil {
			return err
		}
		d.rows = []displacedRow{{row: stored}}
		if earlier != nil && w.defers(earlier.deferring) && len(earlier.rows) > 0 {
			d.rows = slices.Concat(earlier.rows, []displacedRow{{text: earlier.arrivedText, row: stored}})
		}
	}
	w.noteDisplacing()
	w.writeDisplacement(key, d)
	return nil
}

// lacksSentValues reports whether the current event's row lacks values that a later event's old row may have, so that their hashes can differ.
func (w *Writer) lacksSentValues() bool {
	e := &w.event
	if w.images.Transaction == 0 { // it may send only the columns that changed
		return e.Partial
	}
	return e.Partial && slices.ContainsFunc(e.Row.Cells(nil), isUnavailable)
}

// mayBeKeptOut reports whether the source can have a row at the current event's new key that the table lacks. MySQL
// checks a key as each row changes. So does a PostgreSQL table that sends only keys, since a deferrable key is no replica identity.
func (w *Writer) mayBeKeptOut() bool {
	return w.config.Where != "" && w.message.Decoded().Log != change.Binlog && !w.message.DeletesHaveOnlyKeys()
}

// departure is what it means for a key that the current event takes a row from it.
type departure struct {
	// wasDisplaced says that the row is not the one that the table shows. row is then that row, or nil if `where` has kept it out.
	wasDisplaced bool
	row          value.Row
	// successor is the displaced row that gets the key back, or nil.
	successor value.Row
}

// leave works out which row the current event takes from a key, and updates the key's record. late says that the key has a newer row.
func (w *Writer) leave(keyed value.Row, late bool) (departure, error) {
	key := w.recordKey(dedup.KindDisplaced, w.keyOf(keyed), nil)
	d, err := w.readDisplacement(key)
	if d == nil {
		return departure{}, err
	}
	if late && w.isRepeat(d) {
		return departure{}, nil
	}
	stored, err := w.storedRow(keyed)
	if err != nil {
		return departure{}, err
	}
	var left departure
	switch {
	case late || w.describesDisplaced(d, stored):
		left.wasDisplaced = true
		if len(d.rows) > 0 {
			left.row = w.takeRow(d, d.find(w.images.Before)).row
		}
	case w.describesArrived(d) && w.defers(d.deferring) && len(d.rows) > 0 && w.event.Op == change.Delete:
		successor := w.takeRow(d, len(d.rows)-1)
		left.successor = successor.row
		if successor.row.SameCells(stored) { // so the table stays as it is
			left = departure{wasDisplaced: true, row: successor.row}
		}
		d.arrivedText = successor.text
		d.arrivedCells = hashCells(successor.row)
	default: // the displaced rows were stale: the source no longer had them
		d.rows = nil
	}
	if len(d.rows) == 0 {
		w.tx.Erase(key)
	} else {
		w.writeDisplacement(key, d)
	}
	return left, nil
}

// isRepeat reports whether an event that is older than its key's row has been applied before, and is not the one that a displaced row waits for.
func (w *Writer) isRepeat(d *displacement) bool {
	if w.defers(d.deferring) && w.inDisplacingTransaction() { // a partition keeps its order
		return true
	}
	// It is about a row that had the key earlier still.
	return len(d.rows) > 0 && w.message.Predates(&w.target.Dedup, d.rows[0].row)
}

// takeRow removes a row from a displacement, and returns it in the table's present layout, without its version.
func (w *Writer) takeRow(d *displacement, i int) displacedRow {
	taken := d.rows[i]
	d.rows = slices.Delete(d.rows, i, i+1)
	taken.row, _ = w.target.table.Current(taken.row).CutTrailer()
	return taken
}

func (w *Writer) describesArrived(d *displacement) bool {
	return d.arrivedText != 0 && d.arrivedText == w.images.Before
}

// describesDisplaced reports whether the current event's old row is one of a key's displaced rows. stored is the row that the table shows.
func (w *Writer) describesDisplaced(d *displacement, stored value.Row) bool {
	images, version := w.images, w.message.Decoded()
	arrivedUnchanged := stored != nil && hashCells(stored) == d.arrivedCells
	mayBeArrived := w.hasOnlyKey() || images.Transaction != 0 && !w.provesOtherRow(d.arrivedShape)
	switch {
	case w.describesArrived(d):
		return false
	case len(d.rows) == 0 && (!arrivedUnchanged || mayBeArrived): // nothing shows that there was a row to keep out
		return false
	case d.inserted: // only a source that sends whole old rows can defer its checks that far
		return w.defers(d.deferring) && images.Before != 0 && !w.hasOnlyKey()
	case d.transaction == w.message.Identity.Transaction && (d.transaction != 0 || version.Position != nil):
		return true
	}
	// Not every producer tells transactions apart. But the row that arrived is unchanged, and is not the one described.
	return arrivedUnchanged && d.arrivedText != 0 && images.Before != 0 && version.Log == change.OtherLog && version.Position != nil
}

// updateOnSharedKey applies an update that keeps its key, in a transaction that has displaced some row.
func (w *Writer) updateOnSharedKey() (exec.Changes, error) {
	e, check := &w.event, &w.check
	key := w.recordKey(dedup.KindDisplaced, w.keyOf(e.Row), nil)
	d, err := w.readDisplacement(key)
	switch {
	case err != nil:
		return exec.Changes{}, err
	case d == nil || !w.defers(d.deferring):
		return w.runRule(check)
	case w.images.Before == 0: // the source sends no old rows, so it cannot defer its checks
		w.tx.Erase(key)
		return w.runRule(check)
	case d.arrivedText == 0 || w.describesArrived(d) || len(d.rows) == 0 && !w.provesOtherRow(d.arrivedShape):
		return w.updateArrived(key, d)
	}
	updated := displacedRow{text: w.images.After, row: e.Row}
	if len(d.rows) == 0 {
		d.rows = []displacedRow{updated}
	} else {
		i := d.find(w.images.Before)
		updated.row = fillRow(e.Row, w.target.table.Current(d.rows[i].row), value.Cell.Unsent)
		d.rows[i] = updated
	}
	w.writeDisplacement(key, d)
	return exec.Changes{}, w.advanceVersion(e.Row, check)
}

func (w *Writer) updateArrived(key []byte, d *displacement) (exec.Changes, error) {
	d.arrivedText = w.images.After
	d.arrivedCells = hashCells(w.event.Row)
	// Without versions a resend is applied again. It displaces the row that it once led to, and now leads there again.
	if !w.target.Format.Ordered && len(d.rows) == 1 && d.rows[0].row.SameCells(w.event.Row) {
		w.tx.Erase(key)
	} else {
		w.writeDisplacement(key, d)
	}
	return w.runRule(&w.check)
}
