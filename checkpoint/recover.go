package checkpoint

import (
	"errors"
	"fmt"

	"github.com/ingestd/ingestd/internal/catalog"
	"github.com/ingestd/ingestd/internal/overlay"
	"github.com/ingestd/ingestd/sink"
	"github.com/ingestd/ingestd/wal"
)

// Redoer repeats the writes that a WAL record describes.
type Redoer interface {
	Redo(table *catalog.Table, r wal.Record) error
}

// Recovery says what Recover found.
type Recovery struct {
	Catalog *catalog.Catalog
	// LSN is that of the last batch in the WAL.
	LSN uint64
	// Batches and Records count what was replayed.
	Batches, Records int
}

// replayBytes is how much of the WAL is accumulated before it is applied to
// the store, since small batches are applied faster together.
const replayBytes = 8 << 20

// Recover opens the WAL, and brings the store up to its end. begin returns a
// Redoer that writes to the given overlay.
func Recover(store *sink.Store, opts wal.Options, begin func(*overlay.Overlay) Redoer) (*wal.Log, Recovery, error) {
	var found Recovery
	reader := store.Latest()
	lsn, err := LSN(reader)
	if err == nil {
		found.Catalog, err = Catalog(reader)
	}
	err = errors.Join(err, reader.Close())
	if err != nil {
		return nil, found, err
	}
	log, err := wal.Open(opts, lsn)
	if err != nil {
		return nil, found, err
	}

	r := &replay{store: store, begin: begin, found: found, tables: map[uint32]*catalog.Table{}}
	r.found.LSN = log.LastLSN()
	err = log.Read(lsn, r.record)
	err = errors.Join(err, r.closeReader())
	if err != nil {
		if r.writes != nil {
			r.writes.Release()
		}
		return nil, found, errors.Join(err, log.Close())
	}
	return log, r.found, nil
}

// replay applies the WAL's records to the store.
type replay struct {
	store *sink.Store
	begin func(*overlay.Overlay) Redoer
	found Recovery
	// tables has those of the catalog that have been asked for.
	tables map[uint32]*catalog.Table

	// These hold the batches that have been replayed but not yet applied. reader
	// is nil when there are none.
	reader *sink.Reader
	writes *overlay.Overlay
	redoer Redoer
}

func (r *replay) record(lsn uint64, record wal.Record) error {
	r.found.Records++
	if r.reader == nil {
		r.reader = r.store.Latest()
		r.writes = overlay.New(r.reader, nil)
		r.redoer = r.begin(r.writes)
	}
	switch table := r.table(record.Table); {
	case record.Type == wal.Commit:
		return r.commit(lsn, record)
	case table == nil && record.Type.Ops() > 0:
		return fmt.Errorf("batch %d of the WAL changes table %d, which the store lacks: they do not belong together", lsn, record.Table)
	default:
		return r.redoer.Redo(table, record)
	}
}

func (r *replay) table(id uint32) *catalog.Table {
	t, known := r.tables[id]
	if !known {
		t = r.found.Catalog.TableOrShadow(id)
		r.tables[id] = t
	}
	return t
}

func (r *replay) commit(lsn uint64, record wal.Record) error {
	commit, err := DecodeCommit(record.New)
	if err != nil {
		return err
	}
	if commit.Catalog != nil {
		r.found.Catalog = commit.Catalog.ApplyTo(r.found.Catalog)
		clear(r.tables)
	}
	commit.Write(r.writes, lsn)
	r.found.Batches++
	if lsn < r.found.LSN && r.writes.Bytes() < replayBytes && !r.writes.Spilled() {
		return nil
	}
	r.writes.Close()
	defer r.writes.Release()
	closeErr := r.closeReader()
	// The batches are durable in the WAL already, so there is nothing to wait for.
	applyErr := r.store.Apply(r.writes, func() error { return nil })
	return errors.Join(closeErr, applyErr)
}

func (r *replay) closeReader() error {
	if r.reader == nil {
		return nil
	}
	err := r.reader.Close()
	r.reader = nil
	return err
}
