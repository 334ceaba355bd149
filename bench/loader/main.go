// Loader puts the orders topic into PostgreSQL as fast as we know how: ingestd's
// own decoder, two connections that share out the partitions, and sorted batches
// sent as binary arrays, each in one transaction with its offsets. A batch is
// decoded while the one before it is being written.
package main

import (
	"context"
	"flag"
	"fmt"
	"log"
	"math"

	"github.com/jackc/pgx/v5"
	"github.com/twmb/franz-go/pkg/kgo"
	"golang.org/x/sync/errgroup"

	"github.com/ingestd/ingestd/bench/internal/drain"
	"github.com/ingestd/ingestd/internal/change"
	"github.com/ingestd/ingestd/internal/format"
	"github.com/ingestd/ingestd/internal/orders"
)

const connections = 2

type options struct {
	url, broker, topic string
	partitions, batch  int
}

func main() {
	var o options
	flag.StringVar(&o.url, "postgres", "", "the URL of a database with the tables orders and offsets")
	flag.StringVar(&o.broker, "broker", "", "the broker's address")
	flag.StringVar(&o.topic, "topic", orders.Topic, "the topic")
	flag.IntVar(&o.partitions, "partitions", 8, "how many the topic has")
	flag.IntVar(&o.batch, "batch", 50_000, "events in a transaction")
	flag.Parse()
	if o.url == "" || o.broker == "" {
		log.Fatal("give -postgres and -broker")
	}
	tasks, ctx := errgroup.WithContext(context.Background())
	for share := range connections {
		tasks.Go(func() error { return o.load(ctx, share) })
	}
	if err := tasks.Wait(); err != nil {
		log.Fatal(err)
	}
}

// load applies one connection's share of the partitions, from their stored offsets.
func (o options) load(ctx context.Context, share int) error {
	conn, err := pgx.Connect(ctx, o.url)
	if err != nil {
		return err
	}
	defer func() { _ = conn.Close(ctx) }()
	// While its statistics lag, the planner would scan the table for a batch's deletes.
	if _, err := conn.Exec(ctx, "SET enable_seqscan = off"); err != nil {
		return err
	}
	from := make(map[int32]int64)
	var partition int32
	var next int64
	rows, _ := conn.Query(ctx, "SELECT partition, next FROM offsets")
	_, err = pgx.ForEachRow(rows, []any{&partition, &next}, func() error {
		from[partition] = next
		return nil
	})
	if err != nil {
		return err
	}
	for p := range o.partitions {
		if p%connections != share {
			from[int32(p)] = math.MaxInt64 // past the end, so that another connection's partition is not read
		}
	}

	var writing errgroup.Group
	var b batch
	send := func() error {
		statements := b.take()
		if err := writing.Wait(); err != nil {
			return err
		}
		writing.Go(func() error { return conn.PgConn().ExecBatch(ctx, statements).Close() })
		return nil
	}
	decoder := format.New(format.Options{Format: "debezium", Columns: columns, Version: 1, Key: []int{0}})
	var message change.Message
	err = drain.Topic(ctx, o.broker, o.topic, from, func(r *kgo.Record) error {
		message.Key = r.Key
		message.Value = r.Value
		result, err := decoder.Decode(&message)
		if err != nil {
			return fmt.Errorf("partition %d, offset %d: %w", r.Partition, r.Offset, err)
		}
		b.add(r.Partition, r.Offset, result.Events)
		if len(b.changes) < o.batch {
			return nil
		}
		return send()
	})
	if err == nil {
		err = send()
	}
	if failed := writing.Wait(); failed != nil {
		return failed
	}
	return err
}
