// Package tuning lets tests shrink a shard's buffers, so that a few events take the paths that otherwise need millions.
package tuning

import "time"

// Sizes replace those that a shard would work out from its memory.
type Sizes struct {
	// Cache, Queue and Batch are the bytes of the store's cache, of the events that wait, and of a batch.
	Cache, Queue, Batch int
	// Ingest is the bytes from which a batch lands as table files.
	Ingest int
	// Segment is the bytes of a log segment, and Replay those of the log between checkpoints.
	Segment, Replay int
	// KeptRecords is how many records the log keeps, however old.
	KeptRecords int
	// Slice is the time that a client's write has in the applier.
	Slice time.Duration
}
