package pipeline

import (
	"context"
	"slices"

	"github.com/ingestd/ingestd/checkpoint"
	"github.com/ingestd/ingestd/internal/catalog"
	"github.com/ingestd/ingestd/internal/change"
	"github.com/ingestd/ingestd/internal/overlay"
	"github.com/ingestd/ingestd/internal/sql/exec"
	"github.com/ingestd/ingestd/internal/value"
	"github.com/ingestd/ingestd/operators"
	"github.com/ingestd/ingestd/sink"
	"github.com/ingestd/ingestd/wal"
)

// batch is what one fsync commits. It implements exec.Txn.
type batch struct {
	*applier
	*operators.Txn
	reader  *sink.Reader
	writes  *overlay.Overlay
	records wal.Batch
	commit  checkpoint.Commit
	// changed lists the pipelines whose state the batch changed.
	changed []*pipelineState
	// messages counts those applied. A batch takes one however large, or nothing would move.
	messages int
	cut      bool
	// reserved is room for the copies that the store makes of its largest message.
	reserved int
	// atomic says that a source transaction is being applied, which no batch may end within.
	atomic bool
	env    exec.Env
	// isDraft says that it is a client's own, beside the applier, and has all its changes in drafted.
	isDraft      bool
	drafted      []change.Row
	draftedBytes int

	reshaped *shape // what it leaves, if it changes that
	empty    bool   // it changed nothing, so it is not logged
	after    []func()
	told     []func()      // log a change of catalog
	landed   chan struct{} // closed when it has landed, or the shard has failed
}

func (a *applier) begin(previous *batch) *batch {
	b := &batch{applier: a, reader: a.shard.store.Latest(), landed: make(chan struct{})}
	var below *overlay.Overlay
	if previous != nil {
		below = previous.writes
	}
	b.writes = overlay.New(b.reader, below)
	b.Txn = operators.Begin(b.writes, &b.records)
	b.KeepTrailer = func(t *catalog.Table, row []value.Cell, trailer []byte) {
		b.dedup.KeepTrailer(t, row, trailer, b.catalog.Pipelines)
	}
	b.dedup.Bind(b.Txn, a.shard.opts.Now().UnixMicro())
	return b
}

// Savepoint sets the point that Rollback returns to.
func (b *batch) Savepoint() {
	b.Txn.Savepoint()
	b.dedup.Savepoint()
}

// Rollback undoes the writes since Savepoint, and forgets their events.
func (b *batch) Rollback() {
	b.Txn.Rollback()
	b.dedup.Rollback()
}

func (b *batch) full() bool { return b.Bytes()+b.reserved >= b.shard.budget.batch }

// spent reports whether the batch takes no more messages, and notes that one was turned away.
func (b *batch) spent() bool {
	b.cut = b.cut || b.messages > 0 && b.full()
	return b.cut
}

// Prefetch implements exec.Txn. It leaves most of the batch's room for writes.
func (b *batch) Prefetch(keys [][]byte, mostlyNew bool) error {
	room := b.shard.budget.batch/2 - b.writes.FetchedBytes()
	if len(keys) == 0 || room <= 0 {
		return nil
	}
	return b.writes.Prefetch(keys, mostlyNew, b.shard.opts.Workers, room)
}

// bind returns the surroundings of the statements that come next, and gives them to their triggers too.
func (b *batch) bind(ctx context.Context) exec.Env {
	b.binding, b.origin = b.binding+1, change.Origin{}
	b.env = exec.Env{
		Origin: &b.origin, Context: ctx, Now: b.shard.opts.Now().UnixMicro(), NextRowID: b.nextRowID, Random: b.random, MemoryLimit: b.shard.budget.statement,
	}
	b.Bind(b.derived, b.env, b)
	return b.env
}

func (b *batch) nextRowID() int64 {
	if b.commit.RowID == 0 {
		b.shard.advanceRowID(b.shard.opts.Now().UnixMicro())
	}
	b.commit.RowID = b.shard.nextRowID()
	return b.commit.RowID
}

// afterLanding has f called once the batch is durable and can be read.
func (b *batch) afterLanding(f func()) { b.after = append(b.after, f) }

// close ends the batch with its commit record.
func (b *batch) close() error {
	b.Savepoint()
	b.dedup.Flush()
	if len(b.commit.Dropped) > 0 {
		b.dedup.Drop()
	}
	for _, state := range b.changed {
		state.commitTo(b)
	}
	b.commit.Sizes = map[uint32]change.Size{}
	for table, growth := range b.Growth() {
		b.sizes[table] = b.sizes[table].Plus(growth)
		b.commit.Sizes[table] = b.sizes[table]
	}
	b.empty = b.records.Len() == 0 && len(b.changed) == 0 && b.commit.Catalog == nil && b.commit.Truncations == nil
	if b.commit.Catalog != nil || b.commit.Truncations != nil {
		b.reshaped = &shape{b.catalog, slices.Clone(b.sweeps)}
	}
	if !b.empty {
		b.position++
		b.commit.Write(b.writes, b.position)
		b.records.Add(wal.Record{Type: wal.Commit, New: b.commit.Encode()})
	}
	if b.logged += int64(b.records.Size()); b.logged >= b.shard.budget.replay {
		b.logged = 0
		b.afterLanding(func() { signal(b.shard.logFull) })
	}
	b.writes.Close()
	return b.reader.Close()
}

// land logs the batch and puts it in the store. It runs beside the applier, so
// it leaves the applier's state alone.
func (b *batch) land() {
	defer close(b.landed)
	s := b.shard
	if b.reshaped != nil {
		s.shape.Store(nil)
	}
	if !b.empty {
		if err := s.store.Apply(b.writes, func() error { return s.log.Append(&b.records) }); err != nil {
			s.end(err)
			return
		}
	}
	if b.reshaped != nil {
		s.shape.Store(b.reshaped)
	}
	if b.commit.Catalog != nil {
		// Those who wait for the catalog go on after its log lines, and its job's caller after both.
		for _, f := range b.told {
			f()
		}
		s.publish(b.commit.Catalog)
	}
	for _, f := range b.after {
		f()
	}
	close(*s.landing.Swap(new(make(chan struct{}))))
}
