// Package checkpoint keeps the store and the log in step.
//
// A batch's rows, offsets and log position enter the store in one atomic write,
// and only after its commit record is on disk. So whatever a crash leaves of the
// store is the state after some batch, says which, and is not ahead of the log.
// Recover replays the later batches as row changes. Rules never run again, so
// their clocks and generated keys come out the same.
//
// Take flushes the store, and only then cuts the log, at a position that had
// landed before the flush began.
package checkpoint

import (
	"errors"
	"fmt"

	"github.com/ingestd/ingestd/internal/catalog"
	"github.com/ingestd/ingestd/internal/overlay"
	"github.com/ingestd/ingestd/sink"
	"github.com/ingestd/ingestd/wal"
)

// Redoer makes the writes of logged changes again.
type Redoer interface {
	Redo(table *catalog.Table, r wal.Record) error
}

// Recovery says what Recover found.
type Recovery struct {
	Catalog *catalog.Catalog
	LSN     uint64
	// Batches and Records count what the store lacked.
	Batches, Records int
}

// replayBytes is how much of the log is gathered before it lands, since small
// batches land faster together.
const replayBytes = 8 << 20

// Recover opens the log, and brings the store up to its end. begin returns a
// Redoer that writes to the given overlay.
func Recover(store *sink.Store, opts wal.Options, begin func(*overlay.Overlay) Redoer) (*wal.Log, Recovery, error) {
	var found Recovery
	reader := store.Latest()
	position, err := LSN(reader)
	if err == nil {
		found.Catalog, err = Catalog(reader, nil)
	}
	if err = errors.Join(err, reader.Close()); err != nil {
		return nil, found, err
	}
	log, err := wal.Open(opts, position)
	if err != nil {
		return nil, found, err
	}

	r := &replay{store: store, begin: begin, found: found, tables: found.Catalog.TablesByID()}
	r.found.LSN = log.Last()
	if err := errors.Join(log.Read(position, r.record), r.closeReader()); err != nil {
		return nil, found, errors.Join(err, log.Close())
	}
	return log, r.found, nil
}

// replay applies the log's records to the store.
type replay struct {
	store  *sink.Store
	begin  func(*overlay.Overlay) Redoer
	found  Recovery
	tables map[uint32]*catalog.Table

	// These are nil between landings.
	reader *sink.Reader
	writes *overlay.Overlay
	txn    Redoer
}

func (r *replay) closeReader() (err error) {
	if r.reader != nil {
		err, r.reader = r.reader.Close(), nil
	}
	return err
}

func (r *replay) record(position uint64, record wal.Record) error {
	if r.found.Records++; r.reader == nil {
		r.reader = r.store.Latest()
		r.writes = overlay.New(r.reader, nil)
		r.txn = r.begin(r.writes)
	}
	switch table := r.tables[record.Table]; {
	case record.Type == wal.Commit:
		return r.commit(position, record)
	case table == nil && record.Type.Ops() > 0:
		return fmt.Errorf("batch %d of the log changes table %d, which the store lacks: they do not belong together", position, record.Table)
	default:
		return r.txn.Redo(table, record)
	}
}

func (r *replay) commit(position uint64, record wal.Record) error {
	commit, err := DecodeCommit(record.New)
	if err != nil {
		return err
	}
	if commit.Catalog != nil {
		r.found.Catalog, r.tables = commit.Catalog, commit.Catalog.TablesByID()
	}
	commit.Write(r.writes, position)
	if r.found.Batches++; position < r.found.LSN && r.writes.Bytes() < replayBytes {
		return nil
	}
	r.writes.Close()
	defer r.writes.Release()
	return errors.Join(r.closeReader(), r.store.Apply(r.writes, func() error { return nil }))
}

// Take makes the store durable, drops the log that it no longer needs up to held, and
// returns the position that a recovery would now start after, at the earliest.
func Take(store *sink.Store, log *wal.Log, held uint64) (uint64, error) {
	reader := store.Latest()
	position, err := LSN(reader)
	if err = errors.Join(err, reader.Close()); err != nil {
		return 0, err
	}
	if err := store.Flush(); err != nil {
		return 0, err
	}
	return position, log.Trim(min(position, held))
}
