// Package dedup keeps an event that is sent again, or that comes late, from being applied.
//
// It skips an event only on proof, of which there are two kinds:
//
//  1. The history has the event's fingerprint, so it is a repeat. This needs no key.
//     Events above a stream's watermarks are new without a look-up, and that is nearly all.
//  2. The event's key has that version or a later one. The default rule keeps that
//     version in the row's trailer, which it reads anyway. Other keys have version records.
//
// In doubt, the later arrival wins. All that the package remembers is in a keyspace of
// the pipeline's own, and is written in the transaction of the rows.
package dedup

import (
	"github.com/ingestd/ingestd/internal/kv"
)

// Txn is the transaction that the stage reads and writes.
type Txn interface {
	kv.Reader
	Put(key, value []byte)
	Erase(key []byte)
}

// Stage holds what is cached of the stored state. It is not safe for concurrent use.
type Stage struct {
	txn Txn
	// now is the wall clock in microseconds, from which records expire.
	now int64

	history history
	filter  recordFilter
	// hadEvents is what Start was told of each pipeline.
	hadEvents map[kv.Keyspace]bool
	// These caches are write-through, and a rollback clears them.
	pipelines map[kv.Keyspace]*pipelineState
	tables    map[tableID]*tableState
	lastTable *tableState
	// failedOver says that an event since the savepoint was the first of a new log.
	failedOver bool

	// Scratch buffers.
	key, value, trailer []byte
}

// New returns a stage that has nothing cached.
func New() *Stage {
	s := &Stage{
		hadEvents: map[kv.Keyspace]bool{},
		pipelines: map[kv.Keyspace]*pipelineState{},
		tables:    map[tableID]*tableState{},
	}
	s.history.reset()
	return s
}

// Bind sets the transaction and the time of the next events. Flush must have ended any earlier transaction.
func (s *Stage) Bind(txn Txn, now int64) { s.txn, s.now = txn, now }

// Savepoint is a point in the stage's history. Savepoints nest.
type Savepoint int

// Savepoint returns the present point, for RollbackTo. The caller takes one of the transaction too.
func (s *Stage) Savepoint() Savepoint {
	s.history.undoStart = len(s.history.undo)
	return Savepoint(s.history.undoStart)
}

// RollbackTo forgets the events since a savepoint. The caller rolls the transaction back too.
func (s *Stage) RollbackTo(to Savepoint) {
	s.history.rollbackTo(int(to))
	s.clearStateCache()
	s.failedOver = false
}

// ReleaseSavepoints makes every savepoint invalid.
func (s *Stage) ReleaseSavepoints() {
	s.history.releaseUndo()
	s.failedOver = false
}

// Flush writes the history of the transaction's events. Within a savepoint it must have been called just
// before that too, and a rollback must be followed by Forget.
func (s *Stage) Flush() { s.flushHistory() }

// Drop empties the caches, after keyspaces or tables have been dropped. It follows Flush.
func (s *Stage) Drop() {
	s.history.reset()
	s.clearStateCache()
}

// Forget empties all caches, so that only what the transaction holds counts.
func (s *Stage) Forget() {
	s.Drop()
	s.filter = recordFilter{}
}

// FailedOver reports, once, that an event showed its source's positions to have started again.
func (s *Stage) FailedOver() bool {
	failedOver := s.failedOver
	s.failedOver = false
	return failedOver
}
