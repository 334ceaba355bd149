// Loader puts the orders topic into PostgreSQL as fast as we know how: ingestd's
// own decoder, two connections that share out the partitions, and sorted batches
// sent as binary arrays, each in one transaction with its offsets. A batch is
// decoded while the one before it is being written.
package main

import (
	"cmp"
	"context"
	"flag"
	"fmt"
	"log"
	"maps"
	"math"
	"os"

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
	follow             bool
}

func main() {
	var o options
	flag.StringVar(&o.url, "postgres", "", "the URL of a database with the tables orders and offsets")
	flag.StringVar(&o.broker, "broker", "", "the broker's address")
	flag.StringVar(&o.topic, "topic", orders.Topic, "the topic")
	flag.IntVar(&o.partitions, "partitions", 8, "how many the topic has")
	flag.IntVar(&o.batch, "batch", 50_000, "events in a transaction")
	flag.BoolVar(&o.follow, "follow", false, "go on past the topic's end, and print each partition and offset that is committed")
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
	starts := map[int32]int64{}
	for p := int32(share); int(p) < o.partitions; p += connections {
		starts[p] = from[p]
	}

	l := &loader{conn: conn, decoder: format.New(format.Options{Format: "debezium", Columns: columns, Version: 1, Key: []int{0}})}
	if o.follow {
		err = l.follow(ctx, o, starts)
	} else {
		err = l.drain(ctx, o, starts)
	}
	return cmp.Or(l.writing.Wait(), err)
}

// loader is one connection's work.
type loader struct {
	conn    *pgx.Conn
	decoder *format.Decoder
	message change.Message
	batch   batch
	writing errgroup.Group
}

func (l *loader) add(r *kgo.Record) error {
	l.message.Key = r.Key
	l.message.Value = r.Value
	result, err := l.decoder.Decode(&l.message)
	if err != nil {
		return fmt.Errorf("partition %d, offset %d: %w", r.Partition, r.Offset, err)
	}
	l.batch.add(r.Partition, r.Offset, result.Events)
	return nil
}

// send starts writing the batch once the one before it is written. It prints report after the commit.
func (l *loader) send(ctx context.Context, report []byte) error {
	statements := l.batch.take()
	if err := l.writing.Wait(); err != nil {
		return err
	}
	l.writing.Go(func() error {
		err := l.conn.PgConn().ExecBatch(ctx, statements).Close()
		if err == nil {
			_, err = os.Stdout.Write(report)
		}
		return err
	})
	return nil
}

// drain sends full batches until the topic's end.
func (l *loader) drain(ctx context.Context, o options, starts map[int32]int64) error {
	from := maps.Clone(starts)
	for p := range int32(o.partitions) {
		if _, own := starts[p]; !own {
			from[p] = math.MaxInt64 // past the end, so that it is not read
		}
	}
	err := drain.Topic(ctx, o.broker, o.topic, from, func(r *kgo.Record) error {
		if err := l.add(r); err != nil || len(l.batch.changes) < o.batch {
			return err
		}
		return l.send(ctx, nil)
	})
	if err != nil {
		return err
	}
	return l.send(ctx, nil)
}

// follow sends whatever each poll brings, so that batches grow only as it falls behind. It returns only with an error.
func (l *loader) follow(ctx context.Context, o options, starts map[int32]int64) error {
	offsets := map[int32]kgo.Offset{}
	for partition, offset := range starts {
		offsets[partition] = kgo.NewOffset().At(offset)
	}
	client, err := kgo.NewClient(kgo.SeedBrokers(o.broker), kgo.ConsumePartitions(map[string]map[int32]kgo.Offset{o.topic: offsets}))
	if err != nil {
		return err
	}
	defer client.Close()
	for {
		fetches := client.PollRecords(ctx, o.batch)
		if err := fetches.Err(); err != nil {
			return err
		}
		for r := range fetches.RecordsAll() {
			if err := l.add(r); err != nil {
				return err
			}
		}
		var report []byte
		for partition, next := range l.batch.next {
			report = fmt.Appendln(report, partition, next)
		}
		if err := l.send(ctx, report); err != nil {
			return err
		}
	}
}
