package wal

import (
	"fmt"

	"github.com/ingestd/ingestd/internal/pages"
)

// Batch collects the records that one fsync makes durable, and holds their
// operation counter. The zero Batch is empty.
type Batch struct {
	// frames has one page for each frame, with room for its header in front.
	frames  pages.Arena
	spilled spilledFrames
	counts
}

// counts is the part of a batch that a savepoint copies.
type counts struct {
	records [typeCount]int
	// pending is the operation counter: the primary upsert's deletes and inserts
	// that are not on disk yet.
	pending int
}

// Savepoint is a point in a batch. Savepoints nest.
type Savepoint struct {
	counts
	frames  int
	lastLen int // of the last frame
}

// AddOps adds to the operation counter the operations that the primary upsert has made.
func (b *Batch) AddOps(ops int) { b.pending += ops }

// Add appends a copy of the record.
func (b *Batch) Add(r Record) {
	var scratch [16]byte
	head := r.appendHead(scratch[:0])
	size := len(head) + len(r.Old) + len(r.New)
	start := 0
	if !b.frames.Fits(size) {
		start = frameHeaderLen // the record opens a new frame
	}
	dst, _, _ := b.frames.Alloc(start + size)
	start += copy(dst[start:], head)
	start += copy(dst[start:], r.Old)
	copy(dst[start:], r.New)
	b.records[r.Type]++
}

// Savepoint returns the current point, for RollbackTo.
func (b *Batch) Savepoint() Savepoint {
	inMemory, spilled := b.frames.Pages, b.spilled.frames
	at := Savepoint{counts: b.counts, frames: len(spilled) + len(inMemory)}
	if len(inMemory) > 0 {
		at.lastLen = len(inMemory[len(inMemory)-1])
	} else if len(spilled) > 0 {
		at.lastLen = spilled[len(spilled)-1].length
	}
	return at
}

// RollbackTo drops the records added since a savepoint, and restores the
// operation counter. Later savepoints become invalid.
func (b *Batch) RollbackTo(to Savepoint) {
	b.counts = to.counts
	inMemory := to.frames - len(b.spilled.frames)
	b.frames.Truncate(max(inMemory, 0))
	if inMemory > 0 {
		b.frames.Pages[inMemory-1] = b.frames.Pages[inMemory-1][:to.lastLen]
	} else {
		b.spilled.truncate(to.frames, to.lastLen)
	}
}

// Bytes returns the memory that the batch holds.
func (b *Batch) Bytes() int { return b.frames.Bytes() }

// EncodedBytes returns the bytes that the batch takes in the WAL.
func (b *Batch) EncodedBytes() int { return b.frames.Used() + b.spilled.bytes }

// Len returns the number of records.
func (b *Batch) Len() int {
	total := 0
	for _, n := range b.records {
		total += n
	}
	return total
}

// Deletes reports whether a record is a delete.
func (b *Batch) Deletes() bool { return b.records[Delete] > 0 }

// settle subtracts the operations of the records, which have reached the disk.
// If the counter is not zero then, the WAL and the batch's writes disagree, and
// the batch must not reach the store.
func (b *Batch) settle() {
	made := b.pending
	for t, n := range b.records {
		b.pending -= n * Type(t).Ops()
	}
	if b.pending != 0 {
		panic(fmt.Sprintf("wal: a batch made %d operations, but its records count %d", made, made-b.pending))
	}
}
