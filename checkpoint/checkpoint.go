// Package checkpoint keeps the store and the WAL in step.
//
// A batch's rows, offsets and LSN enter the store in one atomic write,
// and only after its commit record is on disk. So whatever a crash leaves of the
// store is the state after some batch, says which, and is not ahead of the WAL.
// Recover replays the later batches as row changes. Rules never run again, so
// their clocks and generated keys come out the same.
//
// Take flushes the store, and only then trims the WAL, up to an LSN that had
// been applied before the flush began.
package checkpoint

import (
	"errors"

	"github.com/ingestd/ingestd/sink"
	"github.com/ingestd/ingestd/wal"
)

// Stored returns an LSN that is durable in the store without a flush, or zero.
func Stored(store *sink.Store) (uint64, error) {
	reader, err := store.Durable()
	if reader == nil || err != nil {
		return 0, err
	}
	lsn, err := LSN(reader)
	return lsn, errors.Join(err, reader.Close())
}

// Take makes the store durable, and trims the WAL up to what the store holds, but
// keeps the batches after the LSN retained. It returns the LSN that is now durable
// in the store: a recovery replays nothing at or before it.
func Take(store *sink.Store, log *wal.Log, retained uint64) (uint64, error) {
	reader := store.Latest()
	lsn, err := LSN(reader)
	err = errors.Join(err, reader.Close())
	if err != nil {
		return 0, err
	}
	if err := store.Flush(); err != nil {
		return 0, err
	}
	return lsn, log.Trim(min(lsn, retained))
}
