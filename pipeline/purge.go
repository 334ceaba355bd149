package pipeline

import (
	"bytes"
	"cmp"
	"context"

	"github.com/ingestd/ingestd/internal/catalog"
	"github.com/ingestd/ingestd/internal/change"
	"github.com/ingestd/ingestd/internal/value"
)

// purge deletes many rows of a table in bounded chunks, each row as a statement of
// its own. The search is made outside the applier, which looks at each row again.
type purge struct {
	shard *Shard
	table uint32
	// doomed reports whether a row, as it is now, is still to go.
	doomed func(b *batch, t *catalog.Table, key []byte, row value.Row) (bool, error)

	keys [][]byte
	// deleted and refused count rows, and refusal is why a trigger or a join index kept the first.
	deleted, refused int64
	refusal          error
}

const (
	rowsPerPurge = 4096
	// rowsPerPrefetch bounds what is read in vain when triggers fill a chunk early.
	rowsPerPrefetch = 512
)

// add takes the key of a row that may have to go.
func (p *purge) add(ctx context.Context, key []byte) error {
	if p.keys = append(p.keys, bytes.Clone(key)); len(p.keys) < rowsPerPurge {
		return nil
	}
	return p.flush(ctx)
}

func (p *purge) flush(ctx context.Context) (err error) {
	for len(p.keys) > 0 && err == nil {
		if err = ctx.Err(); err == nil {
			err = p.shard.await(ctx, func() error { return p.shard.do(p.chunk) })
		}
	}
	return err
}

func (p *purge) chunk(b *batch) error {
	t := b.catalog.TablesByID()[p.table]
	if t == nil {
		p.keys = nil
		return nil
	}
	if b.awaitsSweep([]*catalog.Table{t}) {
		return errHeld
	}
	b.bind(context.Background())
	start := b.Bytes()
	for n := 0; len(p.keys) > 0 && b.Bytes()-start <= b.shard.budget.batch/16; n, p.keys = n+1, p.keys[1:] {
		if n%rowsPerPrefetch == 0 {
			before := b.Bytes()
			if err := b.Prefetch(p.keys[:min(rowsPerPrefetch, len(p.keys))], false); err != nil {
				return err
			}
			start += b.Bytes() - before
		}
		row, err := t.Get(b, p.keys[0])
		doomed := false
		if row != nil {
			doomed, err = p.doomed(b, t, p.keys[0], row)
		}
		if doomed {
			b.Savepoint()
			err = b.retire(t, p.keys[0], row)
		}
		switch {
		case isEventError(err):
			b.Rollback()
			p.refused, p.refusal = p.refused+1, cmp.Or(p.refusal, err)
		case err != nil:
			return err
		case doomed:
			p.deleted++
		}
	}
	return nil
}

// retire deletes a row, and lets its version expire as after any delete.
func (b *batch) retire(t *catalog.Table, key []byte, row value.Row) error {
	if err := b.dedup.Retire(t, row, b.catalog.Pipelines); err != nil {
		return err
	}
	if err := b.Apply(&change.Row{Table: t, Old: row, OldKey: key}); err != nil {
		return err
	}
	return b.FireTriggers()
}
