package main

import (
	"context"
	"fmt"
	"time"

	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/ingestd/ingestd/internal/orders"
)

// A feed sends the events that follow those of a loaded table, at a steady rate, to a topic of its own.
type feed struct {
	topic     string
	client    *kgo.Client
	generator *orders.Generator
	sent      int
}

// newFeed goes on after the first events of the standard workload.
func (b *benchmark) newFeed(ctx context.Context, after int) (f *feed, err error) {
	b.trials++
	f = &feed{topic: fmt.Sprint("feed_", b.trials), generator: orders.NewGenerator(standard.Options)}
	for range after {
		f.generator.Next()
	}
	if err := b.createTopics(ctx, partitions, f.topic); err != nil {
		return nil, err
	}
	f.client, err = b.producer(kgo.DefaultProduceTopic(f.topic), kgo.ProducerLinger(0), kgo.MaxBufferedRecords(1<<20))
	if err != nil {
		return nil, err
	}
	b.addCleanup(f.client.Close)
	return f, nil
}

// table is the digest of what all the events so far should leave.
func (f *feed) table() digest { return digestOf(f.generator.Rows(), appendLine) }

// next makes a message, which must then be sent.
func (f *feed) next() *kgo.Record {
	e := f.generator.Next()
	f.sent++
	return &kgo.Record{Key: e.Key, Value: e.Value}
}

// run sends rate messages a second until next returns nil, and waits for the broker to have them all.
// acked, unless nil, is called for each acknowledged message.
func (f *feed) run(ctx context.Context, rate float64, next func() *kgo.Record, acked func(*kgo.Record)) error {
	ctx, fail := context.WithCancelCause(ctx)
	defer fail(nil)
	began := time.Now()
	sent := 0
	for ctx.Err() == nil {
		now := time.Now()
		done := func(r *kgo.Record, err error) {
			if err != nil {
				fail(err)
			} else if acked != nil {
				acked(r)
			}
		}
		for ; float64(sent) <= rate*now.Sub(began).Seconds(); sent++ {
			r := next()
			if r == nil {
				if err := f.client.Flush(ctx); err != nil {
					fail(err)
				}
				return context.Cause(ctx)
			}
			f.client.Produce(ctx, r, done)
		}
		time.Sleep(time.Millisecond)
	}
	return context.Cause(ctx)
}
