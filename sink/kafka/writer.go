package kafka

import (
	"context"
	"time"

	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/ingestd/ingestd/sink/outbound"
)

// writer has the changes of one partition.
type writer struct {
	*sink
	partition int32
	snapshot  bool
	changes   int64
}

var fromUpdate = []kgo.RecordHeader{{Key: "ingestd.from_update", Value: []byte("true")}}

func (w *writer) Store(ctx context.Context, page []outbound.Change) error {
	// A snapshot of any size must not time out, so it is committed in parts. A part's bookmark
	// has no LSN, so after a failure the snapshot starts again.
	if w.snapshot && time.Since(w.began) > w.TransactionTimeout/2 {
		if err := w.Commit(ctx, nil, outbound.Bookmark{Sequence: w.sequence}); err != nil {
			return err
		}
		if err := w.begin(); err != nil {
			return err
		}
	}
	for i := range page {
		c := &page[i]
		r := &kgo.Record{Topic: w.Topic, Partition: w.partition, Key: w.encoder.key(c), Value: w.encoder.change(c, w.began)}
		if c.FromUpdate {
			r.Headers = fromUpdate
		}
		w.sequence = max(w.sequence, c.Sequence)
		w.changes++
		w.send(ctx, r)
		if w.unflushed >= flushBytes {
			if err := w.flush(ctx); err != nil {
				return err
			}
		}
	}
	return nil
}

func (w *writer) Finish(ctx context.Context) (outbound.Fragment, error) {
	return outbound.Fragment{Changes: w.changes}, w.flush(ctx)
}
