package main

import (
	"context"
	"fmt"
	"time"

	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/ingestd/ingestd/internal/orders"
)

// A pacedProducer sends the events that follow those of a loaded table, at a steady rate, to a topic of its own.
type pacedProducer struct {
	topic     string
	client    *kgo.Client
	generator *orders.Generator
	sent      int
}

// A liveTable is a copy of a loaded table, whose daemon also reads a pacedProducer's topic.
type liveTable struct {
	*trial
	*pacedProducer
	api listeners
}

func (b *benchmark) newLiveTable(ctx context.Context, name string, from loadedTable) (l liveTable, err error) {
	l.pacedProducer = &pacedProducer{topic: fmt.Sprint("feed_", b.trials), generator: orders.NewGenerator(from.topic.Options)}
	for range from.topic.events {
		l.generator.Next()
	}
	if l.trial, l.api, err = from.clone(ctx, name, l.pacedProducer.topic); err != nil {
		return l, err
	}
	if err := b.createTopics(ctx, partitions, l.pacedProducer.topic); err != nil {
		return l, err
	}
	l.client, err = b.producer(kgo.DefaultProduceTopic(l.pacedProducer.topic), kgo.ProducerLinger(0), kgo.MaxBufferedRecords(1<<20))
	if err != nil {
		return l, err
	}
	b.addCleanup(l.client.Close)
	return l, nil
}

// total is how many events the daemon has been given.
func (l liveTable) total() int { return l.trial.topic.events + l.sent }

// finish waits for the daemon to apply all, checks its table and indexes, and removes it.
func (l liveTable) finish(ctx context.Context, d *daemon) error {
	if err := d.awaitEvents(ctx, l.total()); err != nil {
		return err
	}
	if err := l.checkRows(ctx, digestOf(l.generator.Rows(), appendLine), "orders"); err != nil {
		return err
	}
	if err := runCommand(l.command(ctx, "verify"), nil); err != nil {
		return err
	}
	return d.discard(ctx)
}

// next makes a message, which must then be sent.
func (f *pacedProducer) next() *kgo.Record {
	e := f.generator.Next()
	f.sent++
	return &kgo.Record{Key: e.Key, Value: e.Value}
}

// run sends rate messages a second until next returns nil, and waits for the broker to have them all.
// acked, unless nil, is called for each acknowledged message.
func (f *pacedProducer) run(ctx context.Context, rate float64, next func() *kgo.Record, acked func(*kgo.Record)) error {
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
