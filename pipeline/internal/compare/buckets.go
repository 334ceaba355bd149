package compare

import (
	"bytes"
	"context"
	"math/bits"

	"github.com/cespare/xxhash/v2"

	"github.com/ingestd/ingestd/checkpoint"
	"github.com/ingestd/ingestd/internal/kv"
	"github.com/ingestd/ingestd/internal/value"
	"github.com/ingestd/ingestd/pipeline/internal/commit"
)

// buckets finds where two sets of rows differ, in fixed memory and whatever their order. The source's rows are
// added to the bucket of their identity and the copy's are subtracted, so a bucket that is not zero has a difference.
type buckets []uint64

// newBuckets returns about as many as the table has rows, as far as memory allows.
func (c *comparison) newBuckets(ctx context.Context) (b buckets, err error) {
	err = c.read(ctx, func(v *commit.View) error {
		sizes, err := checkpoint.Sizes(v)
		rows := sizes[c.table.ID].Rows + sizes[c.table.ID].Blind
		for _, s := range c.sources {
			rows = max(rows, s.query.Table.Rows)
		}
		b = make(buckets, min(max(int(rows), 1024), max(c.maxBytes/16, 1)))
		return err
	})
	return b, err
}

func (b buckets) of(identity []byte) int {
	at, _ := bits.Mul64(xxhash.Sum64(identity), uint64(len(b)))
	return int(at)
}

// rowsPerView bounds how long one view of the store stays open.
const rowsPerView = 8192

// scanCopy visits the stored rows, in the table's layout. between is called, with no view open, after each run of them.
func (c *comparison) scanCopy(ctx context.Context, visit func(key []byte, row value.Row), between func() error) error {
	span := c.table.Keyspace().Range()
	for done := false; !done; {
		visited := 0
		err := c.read(ctx, func(v *commit.View) error {
			return v.Scan(span, func(key, row []byte) error {
				if visited++; visited > rowsPerView {
					span.Low = bytes.Clone(key)
					return kv.ErrStop
				}
				visit(key, c.table.Current(row))
				return ctx.Err()
			})
		})
		done = err == nil
		if err := kv.IgnoreStop(err); err != nil {
			return err
		}
		if err := between(); err != nil {
			return err
		}
	}
	return nil
}
